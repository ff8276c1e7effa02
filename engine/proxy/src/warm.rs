//! Fetching a URL only so that it is stored, for `ringroad ctl cache warm`.

use std::cell::Cell;
use std::rc::Rc;

use bytes::Bytes;
use ringroad_ring as ring;
use ringroad_txn::{CacheStatus, Detail, Outcome, PipeClient, Reader};

use crate::context::{Proxy, RequestContext};
use crate::explain::request_for;
use crate::operator::local_request;
use crate::steps::{Progress, serve};

/// What has become of a URL.
pub enum Warmed {
    /// It was in the cache, and fresh.
    Cached,
    /// It has been fetched or revalidated.
    Stored,
    /// It cannot be stored, for this reason in the words of `Cache-Status`.
    NotStored(&'static str),
    /// It could not be fetched, for this reason.
    Failed(String),
}

/// Sends a GET through all the steps, as a client on loopback would. `headers` are lines such as `Accept: */*`.
pub async fn warm(proxy: &Rc<Proxy>, url: &str, headers: &[String]) -> Warmed {
    let cx = match request_for(url, headers) {
        Ok(request) => Rc::new(local_request(proxy, request, |_| {})),
        Err(cause) => return Warmed::Failed(cause),
    };
    let ((question, answer), served) = (ring::oneshot(), cx.clone());
    let mut body = Reader::produced_by(async move |writer| {
        let (input, head) = (Cell::new(Some(Bytes::new().into())), Cell::new(Some(question)));
        served.txn.client.replace(Some(Rc::new(PipeClient {
            input,
            head,
            output: Some(writer),
            ..PipeClient::default()
        })));
        if let Progress::Wait(rest) = serve(&served) {
            rest.await;
        }
        // A body that has been finished stays so.
        Err("the response was cut short".into())
    });
    let Some(response) = answer.await else { return Warmed::Failed("there was no response".into()) };
    let warmed = judge(&cx, response.status());
    // What is not stored is not read, since it may have no end.
    if !matches!(warmed, Warmed::Cached | Warmed::Stored) {
        return warmed;
    }
    loop {
        match body.next().await {
            Ok(Some(_)) => {}
            Ok(None) => return warmed,
            Err(error) => return Warmed::Failed(error.to_string()),
        }
    }
}

fn judge(cx: &RequestContext, status: u16) -> Warmed {
    let Outcome { status: how, stored, collapsed, detail, .. } = cx.txn.log.outcome.get();
    match (how, detail) {
        _ if status >= 400 => Warmed::Failed(format!("status {status}")),
        (_, Some(Detail::StaleOnError)) => {
            Warmed::Failed("the origin has failed, and only a stale copy is stored".into())
        }
        (CacheStatus::Hit(_), _) => Warmed::Cached,
        _ if stored || collapsed => Warmed::Stored,
        (_, Some(detail)) => Warmed::NotStored(detail.token()),
        (CacheStatus::Local, None) => Warmed::NotStored("answered-by-the-proxy"),
        (_, None) => Warmed::NotStored("passed"),
    }
}
