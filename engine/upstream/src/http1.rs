//! An origin or a parent that speaks HTTP/1: sends it a request, and reads the head of its response.

use std::rc::Rc;

use bytes::Buf;
use ringroad_config::{Records, SendHttp11, SessionMatch};
use ringroad_http::{self as http, Framing, HeadScanner, Limits, Malformed, Method, Name, NotStored};
use ringroad_http::{Timestamp, Version, push_decimal, push_field};
use ringroad_telemetry::Milestone;
use ringroad_txn::{FetchError, Request, Timeouts, Tunnel, UpstreamConnection, exchanged_since, now};

use crate::answer::{Answer, Body, mend_status};
use crate::body::{OriginBody, Reuse};
use crate::connect::{ConnectionReuse, Link, judge_answer, obtain, socket_settings};
use crate::credentials::sharing_after;
use crate::fetch::{Fetch, Hop, Naming, Role};
use crate::meter::Meter;
use crate::pool::{OriginConnection, Sharing};
use crate::request;
use crate::server::{AttemptError, Versions};

pub const INTERIM_LIMIT: usize = 16;

pub async fn exchange(
    fetch: &Fetch,
    hop: &Hop<'_>,
    meter: Meter,
    mut connection: Rc<OriginConnection>,
) -> Result<Answer, AttemptError> {
    let txn = &fetch.txn;
    let is_plain_tunnel = matches!(txn.tunnel.get(), Some(Tunnel::Connect | Tunnel::Blind))
        && hop.role != Role::ParentProxy
        && (!txn.records().http_forward_connect_method || txn.sni_route().is_some());
    let (requested, version) = (now(), version_for(fetch, &connection));
    note_connection(fetch, &meter, &connection, version);
    if !is_plain_tunnel {
        connection = send_head(fetch, hop, &meter, connection, version).await.inspect_err(|it| meter.note_error(it))?;
    }
    txn.log.mark(Milestone::UpstreamBeginWrite);
    let mut body = OriginBody::new(meter, connection, fetch);
    let response = match is_plain_tunnel {
        true => Ok(http::Response::new(200)).inspect(|_| body.meter.log.update(|it| it.status = 200)),
        false => match body.receive().await {
            Ok(0) | Err(FetchError::Closed) => {
                body.meter.note_error(&FetchError::Closed);
                return Err(AttemptError::Unanswered);
            }
            Ok(_) => await_final_head(fetch, &mut body).await,
            Err(error) => Err(error),
        },
    };
    judge_answer(fetch, hop, body.connection.address, response.as_ref().map(|it| it.status).map_err(|it| *it));
    let response = response.inspect_err(|error| body.meter.note_error(error))?;
    body.meter.note("response head");
    if version == Version::Http10 && response.version == Version::Http11 {
        fetch.upstreams.core.health.note_speaks_1_1(body.connection.address);
    }
    Ok(accept(fetch, response, body, requested)?)
}

/// Queues the request's head on `connection`, or on another if a hook wants other settings for the socket.
async fn send_head(
    fetch: &Fetch,
    hop: &Hop<'_>,
    meter: &Meter,
    mut connection: Rc<OriginConnection>,
    version: Version,
) -> Result<Rc<OriginConnection>, FetchError> {
    let before = fetch.txn.records();
    request::prepare(fetch, hop.role, version).await?;
    let records = fetch.txn.records();
    if !Rc::ptr_eq(&before, &records) && socket_settings(&before) != socket_settings(&records) {
        let (link, _) = Box::pin(obtain(fetch, hop, ConnectionReuse::New, Versions::Http1)).await?;
        let Link::Http1(other) = link else { return Err(FetchError::Connect) };
        connection = other;
        note_connection(fetch, meter, &connection, version);
    }
    let request = fetch.txn.server_request.borrow();
    let request = request.as_deref().ok_or(FetchError::Plugin)?;
    if request.version == Version::Http10 && fetch.framing == Framing::Chunked {
        return Err(FetchError::NeedsLength);
    }
    connection.stream.write_with(|out| {
        let start = out.len();
        render(fetch, hop, request, &records, out);
        meter.log.update(|exchange| exchange.request.head_bytes = (out.len() - start) as u64);
    });
    Ok(connection)
}

fn note_connection(fetch: &Fetch, meter: &Meter, connection: &OriginConnection, version: Version) {
    let reuses = connection.uses.replace(connection.uses.get().saturating_add(1));
    if meter.core.telemetry.is_logging() || fetch.txn.plugins.chain.is_active() {
        let (socket, address, tls) = (connection.stream.socket(), connection.address, connection.stream.negotiated());
        let (local, descriptor) = (*connection.local.get_or_init(|| socket.local_address().ok()), socket.descriptor());
        meter.log.connection.replace(Some(UpstreamConnection { version, address, local, descriptor, reuses, tls }));
    }
}

/// The framing is always our own statement, never the client's or a plugin's text.
fn render(fetch: &Fetch, hop: &Hop<'_>, request: &Request, records: &Records, out: &mut Vec<u8>) {
    let client_url = (hop.naming == Naming::ClientUrl).then(|| fetch.txn.pristine_url());
    let url = client_url.as_deref().unwrap_or(&request.url);
    out.extend_from_slice(request.method_bytes());
    out.push(b' ');
    if fetch.method() == Method::Connect {
        out.extend_from_slice(format!("{}:{}", fetch.request.url.host(), fetch.request.url.port()).as_bytes());
    } else {
        if request.names_whole_url && !url.host_bytes().is_empty() {
            url.write_origin(out);
        }
        out.extend_from_slice(url.path_and_query());
    }
    let is_old = request.version == Version::Http10;
    out.extend_from_slice(if is_old { b" HTTP/1.0\r\n" } else { b" HTTP/1.1\r\n" });
    match hop.naming {
        Naming::Usual => {
            push_field(out, "Host", request.headers().get(Name::Host).unwrap_or(&fetch.request.host_header()))
        }
        Naming::OwnHost => push_field(out, "Host", hop.host),
        Naming::ClientUrl => push_field(out, "Host", url.authority()),
    }
    for field in request.headers().iter().filter(|field| !field.name.starts_with(b"@")) {
        if !matches!(field.known, Some(Name::Host | Name::ContentLength | Name::TransferEncoding)) {
            push_field(out, field.name, field.value);
        }
    }
    match fetch.framing {
        Framing::Length(len) => {
            out.extend_from_slice(b"Content-Length: ");
            push_decimal(out, len);
            out.extend_from_slice(b"\r\n");
        }
        Framing::Chunked => push_field(out, "Transfer-Encoding", "chunked"),
        Framing::None | Framing::UntilClose => {}
    }
    match records.http_keep_alive_enabled_out {
        true if is_old => push_field(out, "Connection", "keep-alive"),
        false if fetch.txn.tunnel.get().is_none() => push_field(out, "Connection", "close"),
        _ => {}
    }
    out.extend_from_slice(b"\r\n");
}

fn version_for(fetch: &Fetch, connection: &OriginConnection) -> Version {
    let is_new = match fetch.txn.records().http_send_http11_requests {
        _ if fetch.txn.tunnel.get().is_some() => true,
        SendHttp11::Always => true,
        SendHttp11::Never => false,
        SendHttp11::IfBothHttp11 if fetch.txn.client_version() == Version::Http10 => false,
        SendHttp11::IfOriginHttp11 | SendHttp11::IfBothHttp11 => {
            fetch.upstreams.core.health.speaks_1_1(connection.address)
        }
    };
    if is_new { Version::Http11 } else { Version::Http10 }
}

fn accept(
    fetch: &Fetch,
    mut response: http::Response,
    mut body: Box<OriginBody>,
    requested: Timestamp,
) -> Result<Answer, FetchError> {
    let (framing, len) = match fetch.txn.opens_tunnel(response.status) {
        true => (Framing::UntilClose, None),
        false => (
            Framing::of_response(&response, fetch.method()).map_err(FetchError::Malformed)?,
            Framing::of_response(&response, Method::Get).ok().and_then(Framing::length),
        ),
    };
    let sharing = body.connection.sharing.get().max(sharing_after(fetch, &response.fields));
    body.connection.sharing.set(sharing);
    body.set_framing(framing, reuse_of(fetch, &response, sharing));
    body.is_refused = response.status >= 300;
    mend_status(fetch, &mut response, len);
    let (is_logged_in, unstorable) = (sharing == Sharing::LoggedIn, body.is_garbled.then_some(NotStored::Garbled));
    let answer = Answer::new(&fetch.txn, response, len, Body::Origin(body), exchanged_since(requested));
    Ok(Answer { is_logged_in, unstorable, ..answer })
}

fn reuse_of(fetch: &Fetch, response: &http::Response, sharing: Sharing) -> Reuse {
    let records = fetch.txn.records();
    let is_personal = sharing != Sharing::Anyone
        || records.http_attach_server_session_to_client
        || records.http_server_session_sharing_match == SessionMatch::Never;
    match records.http_keep_alive_enabled_out && response.keeps_alive() {
        false => Reuse::Never,
        true if is_personal => Reuse::ByClient(fetch.txn.peer.clone()),
        true => Reuse::ByAnyone(records.idle_timeout(records.http_keep_alive_no_activity_timeout_out)),
    }
}

pub fn head_limits(records: &Records) -> Limits {
    Limits {
        field_bytes: records.http_header_field_max_size,
        head_bytes: records.http_response_header_max_size,
        ..Limits::default()
    }
}

/// Interim responses go to the client whose fetch it is.
async fn await_final_head(fetch: &Fetch, body: &mut OriginBody) -> Result<http::Response, FetchError> {
    let (txn, limits) = (&fetch.txn, head_limits(&fetch.txn.records()));
    txn.log.mark(Milestone::UpstreamFirstRead);
    for _ in 0..=INTERIM_LIMIT {
        let response = await_head(body, &limits).await?;
        txn.log.mark(Milestone::UpstreamHeadRead);
        match response.status {
            101 if txn.opens_tunnel(101) && response.fields.lists(Name::Upgrade, "websocket") => return Ok(response),
            101 => return Err(FetchError::Status(101)),
            100..200 => fetch.relay_interim(response),
            _ => return Ok(response),
        }
    }
    Err(FetchError::Malformed(Malformed::HeadTooLarge))
}

async fn await_head(body: &mut OriginBody, limits: &Limits) -> Result<http::Response, FetchError> {
    let (mut response, mut scanner) = (http::Response::default(), HeadScanner::default());
    loop {
        if scanner.worth_parsing(&body.input, limits)
            && let Some(head) = response.parse_and_mend(&body.input, limits).map_err(FetchError::Malformed)?
        {
            body.input.advance(head.head_bytes);
            body.meter.log.update(|it| (it.status, it.response.head_bytes) = (response.status, head.head_bytes as u64));
            body.is_garbled |= head.may_forbid_storing;
            return Ok(response);
        }
        if body.receive().await? == 0 {
            return Err(FetchError::Closed);
        }
    }
}
