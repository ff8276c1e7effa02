//! An origin or a parent that speaks HTTP/2: sends it a request, and reads the head of its response.
//!
//! Each connection has a task that moves its frames, and sends all that a turn's requests have queued in one write.
//! A request has a [`Place`] on a connection, and then a stream, whose response that task puts into an inbox.

mod body;
mod connection;
mod driver;
mod inbox;
mod pool;
mod settings;
mod stream;
mod upload;
mod window;

use std::borrow::Cow;
use std::rc::Rc;

use ringroad_config::Scheme;
use ringroad_http::{self as http, Framing, Name, Version};
use ringroad_http2::{BodyTimeouts, Field, Follows};
use ringroad_telemetry::Milestone;
use ringroad_txn::{FetchError, Request, exchanged_since, now};
use smallvec::SmallVec;

pub use self::body::StreamBody;
pub use self::connection::Place;
pub use self::driver::begin;
use self::inbox::Inbox;
pub use self::pool::{SharedPool, Turn};
use self::stream::Stream;
use crate::answer::{Answer, Body, mend_status};
use crate::connect::{judge_answer, socket_settings};
use crate::fetch::{Fetch, Hop, Naming};
use crate::http1::head_limits;
use crate::meter::Meter;
use crate::server::AttemptError;
use crate::{credentials, request};

pub async fn exchange(fetch: &Fetch, hop: &Hop<'_>, meter: Meter, place: Place) -> Result<Answer, AttemptError> {
    let (txn, requested, before) = (&fetch.txn, now(), fetch.txn.records());
    if meter.core.telemetry.is_logging() || txn.plugins.chain.is_active() {
        meter.log.connection.replace(Some(place.describe()));
    }
    // Hooks see a message of HTTP/1.1, as they do with a client of HTTP/2.
    request::prepare(fetch, hop.role, Version::Http11).await.inspect_err(|it| meter.note_error(it))?;
    let records = txn.records();
    if !Rc::ptr_eq(&before, &records) && socket_settings(&before) != socket_settings(&records) {
        return Err(AttemptError::NeedsOtherSocket);
    }
    let stream = send_head(fetch, hop, &meter, &place).inspect_err(|error| meter.note_error(&error.cause()))?;
    txn.log.mark(Milestone::UpstreamBeginWrite);
    let (address, mut body) = (place.address(), StreamBody::new(meter, place, stream, fetch));
    let response = await_final_head(fetch, &mut body).await.inspect_err(|error| body.meter.note_error(&error.cause()));
    judge_answer(fetch, hop, address, response.as_ref().map(|it| it.status).map_err(|error| error.cause()));
    let (mut response, len) = (response?, body.whole_len());
    body.meter.note("response head");
    mend_status(fetch, &mut response, len);
    Ok(Answer::new(txn, response, len, Body::Stream(body), exchanged_since(requested)))
}

/// The framing is always our own statement, never the client's or a plugin's text.
fn send_head(fetch: &Fetch, hop: &Hop<'_>, meter: &Meter, place: &Place) -> Result<Rc<Stream>, AttemptError> {
    let (records, request) = (fetch.txn.records(), fetch.txn.server_request.borrow());
    let request = request.as_deref().ok_or(FetchError::Plugin)?;
    if credentials::logs_in(request.headers()) {
        return Err(AttemptError::NeedsHttp1);
    }
    let client_url = (hop.naming == Naming::ClientUrl).then(|| fetch.txn.pristine_url());
    let url = client_url.as_deref().unwrap_or(&request.url);
    let names_url = client_url.is_some() || request.names_whole_url && !url.host_bytes().is_empty();
    let authority = if names_url { url.authority().into_bytes().into() } else { host_of(fetch, hop, request) };
    let scheme = if names_url { url.scheme() } else { hop.scheme };
    let (mut len, mut list) = (itoa::Buffer::new(), SmallVec::<[Field<'_>; 24]>::new());
    list.extend([
        Field::known(":method", request.method_bytes()),
        Field::known(":scheme", if scheme == Scheme::Https { b"https" } else { b"http" }),
        Field::known(":authority", &authority),
        Field::known(":path", url.path_and_query()),
    ]);
    let mut head_bytes = request.method_bytes().len()
        + url.path_and_query().len()
        + authority.len()
        + "  HTTP/1.1\r\nHost: \r\n\r\n".len();
    for field in request.headers().iter().filter(|field| !field.name.starts_with(b"@")) {
        list.push(match field.known {
            Some(Name::Host | Name::ContentLength) => continue,
            Some(name) if name.is_connection_specific() => continue,
            Some(name) => Field::known(name.lower_case(), field.value.trim_ascii()),
            None => Field::new(field.name, field.value.trim_ascii()),
        });
        head_bytes += field.name.len() + field.value.len() + ": \r\n".len();
    }
    if let Framing::Length(stated) = fetch.framing {
        list.push(Field::known("content-length", len.format(stated).as_bytes()));
    }
    // Trailers reach such a client, and a gRPC server wants to be told so.
    if fetch.txn.received.get().version == Version::Http2 && !records.http_drop_chunked_trailers {
        list.push(Field::known("te", b"trailers"));
    }
    let whole = fetch.body.as_ref().map(|body| [body]);
    let follows = match &whole {
        Some(whole) => Follows::Body(whole, BodyTimeouts::ENDLESS),
        None if fetch.framing.is_empty() => Follows::Nothing,
        None => Follows::Writes(BodyTimeouts::ENDLESS),
    };
    let stream = place.request(&list, follows, Inbox::new(fetch.method(), head_limits(&records)), &records);
    meter.log.update(|it| {
        (it.request.head_bytes, it.request.body_bytes) = (head_bytes as u64, whole.map_or(0, |[it]| it.len() as u64));
    });
    stream.ok_or(AttemptError::Refused)
}

fn host_of<'a>(fetch: &'a Fetch, hop: &Hop<'a>, request: &'a Request) -> Cow<'a, [u8]> {
    match request.headers().get(Name::Host) {
        _ if hop.naming == Naming::OwnHost => hop.host.as_bytes().into(),
        Some(host) => host.into(),
        None => fetch.request.host_header(),
    }
}

/// Interim responses go to the client whose fetch it is.
async fn await_final_head(fetch: &Fetch, body: &mut StreamBody) -> Result<http::Response, AttemptError> {
    loop {
        let (response, head_bytes) = body.next_head().await?;
        fetch.txn.log.mark_first(Milestone::UpstreamFirstRead);
        fetch.txn.log.mark(Milestone::UpstreamHeadRead);
        body.meter.log.update(|it| (it.status, it.response.head_bytes) = (response.status, head_bytes as u64));
        if !response.is_interim() {
            return Ok(response);
        }
        fetch.relay_interim(response);
    }
}
