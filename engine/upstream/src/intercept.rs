//! Plugins that read a request's body: intercepts, which answer in the origin's place, and transforms of the request.

use std::cell::Cell;
use std::rc::Rc;

use bytes::Bytes;
use futures_lite::FutureExt;
use ringroad_http::{self as http, Framing, Method, Name, Version, decimal};
use ringroad_ring as ring;
use ringroad_txn::{ClientError, FetchError, Intercept, PipeClient, Reader, Response, Timeouts, exchanged_since, now};

use crate::answer::{Answer, Body, Upstream};
use crate::fetch::{Fetch, Role};
use crate::request;

impl Upstream for Intercept {
    async fn send(&self, fetch: &Fetch) -> Result<Answer, FetchError> {
        let (txn, requested) = (&fetch.txn, now());
        request::prepare(fetch, Role::Origin, Version::Http11).await?;
        let mut request = txn.server_request.borrow().as_deref().cloned().ok_or(FetchError::Plugin)?;
        request.headers_mut().remove(Name::Expect);
        let (body, idle_timeout) = (request_body(fetch), txn.records().origin_idle_timeout());
        let times_out = async {
            ring::sleep(idle_timeout).await;
            // A client that is slow with its body has a timeout of its own.
            while fetch.upload.get().is_some_and(|upload| upload.has_moved.take() || upload.is_awaited.get()) {
                ring::sleep(idle_timeout).await;
            }
            Err(FetchError::Timeout)
        };
        let (mut head, mut body) = async { Ok(self.call(txn, request, body).await?) }.or(times_out).await?;
        head.accept_edits(head.headers().mark());
        if !body.is_complete() {
            // The task that writes the body may have all of it at hand.
            ring::yield_now().await;
        }
        let stated = head.headers().only(Name::ContentLength).and_then(decimal);
        let len = match (fetch.method() != Method::Head && head.allows_body(), stated) {
            (false, _) => {
                stated.or(std::mem::replace(&mut body, Bytes::new().into()).total_len().filter(|&len| len > 0))
            }
            (true, Some(len)) if body.remaining_len() != stated => {
                body = Reader::produced_by(async move |writer| {
                    writer.declare_len(len);
                    body.pass_to(&writer).await
                });
                stated
            }
            (true, _) => body.remaining_len(),
        };
        head.state_len(len);
        Ok(Answer::new(txn, head.into_parsed(), len, Body::of_plugin(body, txn), exchanged_since(requested)))
    }
}

/// Puts the transforms of the request, if there are any, between the client's body and the fetch.
pub async fn transform_request(fetch: &mut Fetch) -> Result<(), FetchError> {
    let transforms = fetch.txn.plugins.choices.borrow().request_transforms.clone();
    if transforms.is_empty() || fetch.framing.is_empty() {
        return Ok(());
    }
    let mut output = fetch.txn.start_transforms(&transforms, request_body(fetch)).await?;
    Rc::make_mut(&mut fetch.request).headers_mut().remove(Name::Expect);
    fetch.framing = output.total_len().map_or(Framing::Chunked, Framing::Length);
    fetch.body = output.is_complete().then(|| output.take(usize::MAX));
    let pipe = PipeClient { input: Cell::new(Some(output)), interim: fetch.client.take(), ..PipeClient::default() };
    fetch.client = Some(Rc::new(pipe));
    Ok(())
}

fn request_body(fetch: &Fetch) -> Reader {
    let Some(client) = fetch.client.clone().filter(|_| !fetch.is_replayable()) else {
        return fetch.body.clone().unwrap_or_default().into();
    };
    let (txn, records) = (Rc::clone(&fetch.txn), fetch.txn.records());
    if txn.expects_continue() && fetch.request.headers().has(Name::Expect) && !records.http_send_100_continue_response {
        fetch.send_interim(&Response::from_parsed(http::Response::new(100)));
    }
    let (len, upload) = (fetch.framing.length(), fetch.upload.get_or_init(Rc::default).clone());
    let (idle_timeout, mut room) = (records.client_idle_timeout(), records.http_max_post_size);
    Reader::produced_by(async move |writer| {
        len.inspect(|&len| writer.declare_len(len));
        loop {
            upload.is_awaited.set(true);
            // The client's connection may have moved on to another request.
            let received =
                if txn.client().is_none() { Err(ClientError::Gone) } else { client.receive_body(idle_timeout).await };
            upload.is_awaited.set(false);
            upload.has_moved.set(true);
            let received = received.and_then(|block| {
                let len = block.as_ref().map_or(0, Bytes::len) as u64;
                room = room.map(|room| room.checked_sub(len).ok_or(ClientError::TooLarge)).transpose()?;
                Ok(block)
            });
            match received.inspect_err(|&error| upload.error.set(Some(error)))? {
                Some(block) => writer.send(block).await?,
                None => return Ok(()),
            }
        }
    })
}
