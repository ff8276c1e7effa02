//! Plugins that read a request's body: intercepts, and transforms of the request.

use std::cell::Cell;
use std::rc::Rc;

use bytes::Bytes;
use futures_lite::FutureExt;
use ringroad_http::{Framing, Name, Response, Version, decimal};
use ringroad_plugins::Reader;
use ringroad_plugins::host::Intercept;
use ringroad_ring as ring;

use super::body::{failure_of, silence_of};
use super::conduit::Conduit;
use super::fetch::server_request;
use super::{Body, Run, has_body, transforms};
use crate::client::{Client, Visit};
use crate::fetch::{Answer, ClientFault, Failure, Purpose, Role, fields_for_origin};
use crate::shard::{exchanged_since, now};
use crate::transaction::Transaction;

/// How it goes with the client's body while plugins read it.
#[derive(Default)]
pub struct Upload {
    pub fault: Cell<Option<ClientFault>>,
    is_awaited: Cell<bool>,
    has_moved: Cell<bool>,
}

pub async fn ask_intercept(
    visit: Visit<'_>,
    purpose: Purpose<'_>,
    intercept: &Intercept,
    upload: &Rc<Upload>,
) -> Result<Answer, Failure> {
    let (Visit { shard, transaction, .. }, run, requested) = (visit, Run::of(visit.transaction), now());
    let fields = fields_for_origin(shard, transaction, purpose, Role::Origin);
    let mut request = server_request(transaction, purpose, Role::Origin, Version::Http11, fields).await?;
    request.fields.remove("Expect");
    let (body, heard) = (request_body(visit, upload), silence_of(transaction));
    let silent = async {
        ring::sleep(heard).await;
        // A client that is slow with its body has a limit of its own.
        while upload.has_moved.take() || upload.is_awaited.get() {
            ring::sleep(heard).await;
        }
        Err(Failure::Silent)
    };
    let answered = async { intercept.answer(&run.handle, request, body).await.map_err(failure_of) };
    let (head, mut body) = answered.or(silent).await?;
    let stated = head.fields.inner().only(Name::ContentLength).and_then(decimal);
    let mut response = head.to_engine();
    response.fields.remove_hop_by_hop();
    if !response.fields.has(Name::Date) {
        shard.with_date(|date| response.fields.add(Name::Date, date));
    }
    if !body.is_complete() {
        // The task that writes the body may have all of it at hand.
        ring::yield_now().await;
    }
    let len = match (has_body(transaction, &response), stated) {
        (false, _) => stated.or(std::mem::replace(&mut body, Bytes::new().into()).total_len().filter(|&len| len > 0)),
        (true, Some(len)) if body.remaining_len() != stated => {
            body = Reader::produced_by(async move |writer| {
                writer.declare_len(len);
                body.pass_to(&writer).await
            });
            stated
        }
        (true, _) => body.remaining_len(),
    };
    let exchanged = exchanged_since(requested);
    Ok(Answer::new(response, len, Body::piped(body, transaction), exchanged))
}

/// Gives whoever has the transformed body to upload, unless the transaction has all of it.
pub async fn transform_request(
    visit: Visit<'_>,
    transaction: &mut Transaction,
    upload: &Rc<Upload>,
) -> Result<Option<Rc<dyn Client>>, Failure> {
    let transforms = Run::of(transaction).state().choices.borrow().request_transforms.clone();
    if transforms.is_empty() || transaction.request.framing.is_empty() {
        return Ok(None);
    }
    let mut output = transforms::start(transaction, &transforms, request_body(visit, upload)).await?;
    transaction.request.fields.remove(Name::Expect);
    transaction.request.framing = output.total_len().map_or(Framing::Chunked, Framing::Length);
    transaction.body = output.is_complete().then(|| output.take(usize::MAX));
    let conduit = Conduit { input: Cell::new(Some(output)), client: visit.client.cloned(), ..Conduit::default() };
    Ok(Some(Rc::new(conduit)))
}

fn request_body(visit: Visit<'_>, upload: &Rc<Upload>) -> Reader {
    let (transaction, records) = (visit.transaction, &visit.transaction.records);
    let Some(client) = visit.client.filter(|_| !transaction.is_replayable()).cloned() else {
        return transaction.body.clone().unwrap_or_default().into();
    };
    if transaction.request.expects_continue() && !records.http_send_100_continue_response {
        client.send_interim(transaction, &Response::new(100));
    }
    let (len, around, upload) =
        (transaction.request.framing.length(), Run::of(transaction).surroundings.clone(), upload.clone());
    let (patience, mut room) =
        (transaction.silence(records.http_transaction_no_activity_timeout_in), records.http_max_post_size);
    Reader::produced_by(async move |writer| {
        len.inspect(|&len| writer.declare_len(len));
        loop {
            upload.is_awaited.set(true);
            let received = if around.is_over() { Err(ClientFault::Gone) } else { client.receive_body(patience).await };
            upload.is_awaited.set(false);
            upload.has_moved.set(true);
            let received = received.and_then(|block| {
                let len = block.as_ref().map_or(0, Bytes::len) as u64;
                room = room.map(|room| room.checked_sub(len).ok_or(ClientFault::TooLarge)).transpose()?;
                Ok(block)
            });
            match received.inspect_err(|&why| upload.fault.set(Some(why)))? {
                Some(block) => writer.send(block).await?,
                None => return Ok(()),
            }
        }
    })
}
