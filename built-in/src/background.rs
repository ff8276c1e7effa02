//! Requests that nobody waits for, made to fill the cache.

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex};

use ringroad_plugins::{Bytes, Request, Result, Transaction, Url};

use crate::syntax::lock;

/// The URLs that are being fetched, on all cores.
#[derive(Clone, Default)]
pub struct UnderWay(Arc<Mutex<BTreeSet<Vec<u8>>>>);

/// Why a fetch is not begun.
pub enum Declined {
    Duplicate,
    TooMany,
}

/// One URL's place in [`UnderWay`].
pub struct Ticket(UnderWay, Vec<u8>);

impl UnderWay {
    pub fn enter(&self, url: &Url, most: usize) -> Result<Ticket, Declined> {
        let (mut all, url) = (lock(&self.0), url.to_bytes());
        match all.len() < most {
            _ if all.contains(&url) => Err(Declined::Duplicate),
            true => Ok(Ticket(self.clone(), url)).inspect(|ticket| _ = all.insert(ticket.1.clone())),
            false => Err(Declined::TooMany),
        }
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        lock(&self.0.0).remove(&self.1);
    }
}

/// A GET of all of `url`, with the client's other headers.
pub fn request_like(transaction: &Transaction, url: Url) -> Result<Request> {
    let mut request = Request::new("GET", url)?;
    request.fields = transaction.request().fields.clone();
    let is_condition = |name: &[u8]| name.get(..3).is_some_and(|start| start.eq_ignore_ascii_case(b"If-"));
    request.fields.retain(|name, _| !is_condition(name) && !name.eq_ignore_ascii_case(b"Range"));
    request.fields.set("Host", request.url.authority())?;
    Ok(request)
}

/// Makes the request as the transaction's client, reads its response to the end, and tells `then` the status.
pub fn fetch(
    plugin: &'static str,
    transaction: &Transaction,
    request: Request,
    then: impl FnOnce(Option<u16>) + 'static,
) {
    let (core, client) = (transaction.core(), transaction.client());
    transaction.core().spawn(plugin, async move {
        let read = async {
            let (response, mut body) = core.fetch(request, Bytes::new(), Some(client)).await?;
            while body.next().await?.is_some() {}
            Result::<_>::Ok(response.status())
        };
        then(read.await.ok());
        Ok(())
    });
}
