//! Sends a request's body on its stream, as fast as the origin's window lets it go.

use std::future::poll_fn;
use std::rc::Rc;
use std::task::Poll;

use futures_lite::FutureExt;
use ringroad_http2::Code;
use ringroad_ring as ring;
use ringroad_txn::{ClientError, FetchError, UpstreamLog};

use super::connection::Connection;
use super::stream::Stream;
use crate::request_body::RequestBody;

/// With more than this queued on the stream, the client is not read.
const BACKLOG_BYTES: usize = 32 << 10;

/// Ends with the body, or with the stream.
pub async fn upload(body: Rc<RequestBody>, connection: Rc<Connection>, stream: Rc<Stream>, log: Rc<UpstreamLog>) {
    let closes =
        poll_fn(|context| if stream.is_closed.get() { Poll::Ready(Ok(())) } else { stream.writer.wait(context) });
    let sent = closes.or(send(&body, &connection, &stream, &log)).await;
    stream.awaits_client.set(false);
    // Another timeout applies now.
    stream.reader.wake();
    // A client may stop uploading when the origin has declined, and still wants the rest of that answer.
    if let Some(error) = sent.err().filter(|_| !stream.inbox.borrow().is_declining()) {
        connection.reset(&stream, Code::CANCEL, FetchError::Client(error).into());
    }
}

async fn send(
    body: &RequestBody,
    connection: &Connection,
    stream: &Stream,
    log: &UpstreamLog,
) -> Result<(), ClientError> {
    loop {
        stream.awaits_client.set(true);
        let block = body.next().await?;
        stream.awaits_client.set(false);
        stream.last_moved.set(ring::now());
        let Some(bytes) = block else { break };
        log.update(|exchange| exchange.request.body_bytes += bytes.len() as u64);
        connection.change(|session| session.write(stream.id, &bytes));
        let level_bytes = if connection.core.budget.is_low() { 0 } else { BACKLOG_BYTES };
        poll_fn(|context| match connection.session.borrow_mut().has_room(stream.id, level_bytes) {
            true => Poll::Ready(()),
            false => stream.writer.wait(context),
        })
        .await;
        stream.last_moved.set(ring::now());
    }
    let trailers = body.trailers();
    let fields = trailers.iter().flat_map(|trailers| trailers.fields().iter());
    connection.change(|session| session.end(stream.id, fields.map(|field| (field.name, field.value))));
    Ok(())
}
