//! Sends a request to one origin or parent, and reads the head of its response.

use std::rc::Rc;

use bytes::Buf;
use ringroad_config::{SendHttp11, SessionMatch};
use ringroad_http::{
    ContentRange, Exchanged, Fields, Framing, HeadScanner, Limits, Malformed, Method, Name, NotStored, Policy,
    Response, Rewrites, Stored, Version,
};
use ringroad_telemetry::Milestone;

use super::body::Reuse;
use super::connect::{Freshness, obtain};
use super::credentials::sharing_after;
use super::pool::Sharing;
use super::request::{fields_for_origin, render};
use super::upstream::{self, Hop, Role};
use super::{Failure, Link, OriginBody, Purpose, redirects};
use crate::account::Metering;
use crate::client::Visit;
use crate::plugins::{self, Body};
use crate::shard::{exchanged_since, now};
use crate::transaction::{Transaction, Tunnel};

const INTERIM_LIMIT: usize = 16;

pub struct Answer {
    /// Without `Content-Length` and hop-by-hop fields, and with a `Date`.
    pub response: Response,
    /// The body's length if the head tells it; for HEAD, the length that it would have.
    pub len: Option<u64>,
    pub body: Body,
    pub exchanged: Exchanged,
    /// Set if the way that it came keeps it out of the cache.
    pub unstorable: Option<NotStored>,
    /// What plugins have changed in the request since the cache lookup.
    pub rewrites: Option<Rc<Rewrites>>,
    /// Whether it came on a connection that a user has logged in on.
    pub is_logged_in: bool,
    /// Whether a plugin has set a `Cache-Control` that keeps it from being shared, whatever the origin says.
    pub is_restricted: bool,
}

impl Answer {
    pub fn new(response: Response, len: Option<u64>, body: Body, exchanged: Exchanged) -> Self {
        Self {
            response,
            len,
            body,
            exchanged,
            unstorable: None,
            rewrites: None,
            is_logged_in: false,
            is_restricted: false,
        }
    }

    /// `stored` with the headers that this answer brings for the same body.
    pub fn applied_to(&self, stored: &Stored) -> Response {
        let mut response = stored.updated_by(&self.response);
        if self.is_restricted {
            response.fields.remove(Name::CdnCacheControl);
        }
        response
    }

    /// The transaction's policy, for the request as the origin got it.
    pub fn policy<'a>(&'a self, transaction: &'a Transaction) -> Policy<'a> {
        let policy = transaction.policy().with_rewrites(self.rewrites.as_deref());
        if self.is_logged_in { policy.logged_in() } else { policy }
    }
}

/// A failure with one origin or parent.
pub struct Setback {
    pub failure: Failure,
    /// Whether the request may have reached it.
    pub was_sent: bool,
}

/// The response of whichever parent or origin answers, after any redirects that are followed.
pub async fn exchange(visit: Visit<'_>, purpose: Purpose<'_>) -> Result<Answer, Failure> {
    if visit.transaction.plugged.is_some() {
        return Box::pin(plugins::exchange(visit, purpose)).await;
    }
    let answer = upstream::ask(visit, purpose).await?;
    match visit.transaction.records.http_number_of_redirections {
        1.. if answer.response.fields.has(Name::Location) => Box::pin(redirects::follow(visit, purpose, answer)).await,
        _ => Ok(answer),
    }
}

pub async fn ask_hop(visit: Visit<'_>, purpose: Purpose<'_>, hop: &Hop<'_>) -> Result<Answer, Setback> {
    let Visit { shard, transaction, client } = visit;
    let (records, request) = (&transaction.records, &transaction.request);
    let fields = fields_for_origin(shard, transaction, purpose, hop.role);
    let may_reuse =
        transaction.tunnel.is_none() && (request.method != Method::Post || records.http_keep_alive_post_out);
    let mut wanted = if may_reuse { Freshness::MayReuse } else { Freshness::New };
    loop {
        let meter = Metering::begin(shard, transaction, hop.host, hop.port, hop.role != Role::Origin);
        let unsent = |failure| {
            meter.note_failure(failure);
            Setback { failure, was_sent: false }
        };
        let (mut link, freshness) = obtain(visit, hop, wanted).await.map_err(unsent)?;
        let is_plain_tunnel = matches!(transaction.tunnel, Some(Tunnel::Connect | Tunnel::Blind))
            && hop.role != Role::ParentProxy
            && (!records.http_forward_connect_method || transaction.sni_rule.is_some());
        let (requested, address, version) = (now(), link.address, version_for(visit, &link));
        let (mut head_bytes, mut changed) = (0, None);
        if !is_plain_tunnel {
            if version == Version::Http10 && request.framing == Framing::Chunked {
                return Err(unsent(Failure::NeedsLength));
            }
            if transaction.plugged.is_some() {
                let sent = Box::pin(plugins::send_request(visit, (purpose, hop), link, (version, &fields))).await;
                (link, changed, head_bytes) = sent.map_err(unsent)?;
            } else {
                link.stream.write_with(|out| {
                    let start = out.len();
                    render(transaction, hop.role, version, &fields, out);
                    head_bytes = out.len() - start;
                });
            }
        }
        transaction.ledger.mark(Milestone::UpstreamBeginWrite);
        meter.note_sent(&link, version, changed.as_ref().unwrap_or(&fields), head_bytes);
        let mut body = OriginBody::new(meter, link, plugins::current(visit).transaction, client);
        let response = match is_plain_tunnel {
            true => Ok(Response::new(200)).inspect(|response| body.meter.note_head(response, 0)),
            false => match body.receive().await {
                // An origin may close an idle connection just as it is reused (RFC 9112 section 9.3.1).
                Ok(0) | Err(Failure::Closed) if transaction.is_repeatable() && freshness == Freshness::MayReuse => {
                    wanted = Freshness::New;
                    continue;
                }
                Ok(0) => Err(Failure::Closed),
                Ok(_) => await_final_head(visit, &mut body).await,
                Err(failure) => Err(failure),
            },
        };
        let sent = changed.as_ref().unwrap_or(&fields);
        let mut answer = response
            .inspect_err(|&failure| body.meter.note_failure(failure))
            .and_then(|response| accept(visit, sent, response, body, exchanged_since(requested)))
            .map_err(|failure| Setback { failure, was_sent: true })?;
        if matches!(purpose, Purpose::Fill { range: Some(_), .. }) && is_part_with_status_200(&answer) {
            answer.response.set_status(206);
        }
        if version == Version::Http10 && answer.response.version == Version::Http11 {
            shard.health.note_speaks_1_1(address);
        }
        return Ok(answer);
    }
}

/// Some origins answer a range with the right bytes and the wrong status.
fn is_part_with_status_200(Answer { response, len, .. }: &Answer) -> bool {
    response.status == 200 && ContentRange::of(&response.fields).is_some_and(|range| range.fits(*len))
}

fn version_for(visit: Visit<'_>, link: &Link) -> Version {
    let is_new = match visit.transaction.records.http_send_http11_requests {
        _ if visit.transaction.tunnel.is_some() => true,
        SendHttp11::Always => true,
        SendHttp11::Never => false,
        SendHttp11::IfBothHttp11 if visit.transaction.request.version == Version::Http10 => false,
        SendHttp11::IfOriginHttp11 | SendHttp11::IfBothHttp11 => visit.shard.health.speaks_1_1(link.address),
    };
    if is_new { Version::Http11 } else { Version::Http10 }
}

fn accept(
    visit: Visit<'_>,
    sent: &Fields,
    mut response: Response,
    mut body: Box<OriginBody>,
    exchanged: Exchanged,
) -> Result<Answer, Failure> {
    let transaction = visit.transaction;
    let (framing, len) = match transaction.opens_tunnel(&response) {
        true => (Framing::UntilClose, None),
        false => (
            Framing::of_response(&response, transaction.request.method).map_err(Failure::Malformed)?,
            Framing::of_response(&response, Method::Get).ok().and_then(Framing::length),
        ),
    };
    let sharing = body.link.sharing.get().max(sharing_after(transaction, sent, &response.fields));
    body.link.sharing.set(sharing);
    body.expect(framing, reuse_of(transaction, &response, sharing));
    body.is_refused = response.status >= 300;
    response.fields.remove_hop_by_hop();
    response.fields.remove(Name::ContentLength);
    if !response.fields.has(Name::Date) {
        visit.shard.with_date(|date| response.fields.add(Name::Date, date));
    }
    let (is_logged_in, unstorable) = (sharing == Sharing::LoggedIn, body.is_garbled.then_some(NotStored::Garbled));
    Ok(Answer { is_logged_in, unstorable, ..Answer::new(response, len, Body::Origin(body), exchanged) })
}

fn reuse_of(transaction: &Transaction, response: &Response, sharing: Sharing) -> Reuse {
    let records = &transaction.records;
    let is_personal = sharing != Sharing::Anyone
        || records.http_attach_server_session_to_client
        || records.http_server_session_sharing_match == SessionMatch::Never;
    match records.http_keep_alive_enabled_out && response.keeps_alive() {
        false => Reuse::Never,
        true if is_personal => Reuse::ByClient(transaction.peer.clone()),
        true => Reuse::ByAnyone(transaction.silence(records.http_keep_alive_no_activity_timeout_out)),
    }
}

/// Interim responses go to the client whose fetch it is.
async fn await_final_head(visit: Visit<'_>, body: &mut OriginBody) -> Result<Response, Failure> {
    let records = &visit.transaction.records;
    let limits = Limits {
        field_bytes: records.http_header_field_max_size,
        head_bytes: records.http_response_header_max_size,
        ..Limits::default()
    };
    visit.transaction.ledger.mark(Milestone::UpstreamFirstRead);
    for _ in 0..=INTERIM_LIMIT {
        let mut response = await_head(body, &limits).await?;
        visit.transaction.ledger.mark(Milestone::UpstreamHeadRead);
        match response.status {
            101 if visit.transaction.opens_tunnel(&response) && response.fields.lists(Name::Upgrade, "websocket") => {
                return Ok(response);
            }
            101 => return Err(Failure::Status(101)),
            100..200 => {
                response.fields.remove_hop_by_hop();
                response.fields.remove(Name::ContentLength);
                visit.client.inspect(|client| client.send_interim(visit.transaction, &response));
            }
            _ => return Ok(response),
        }
    }
    Err(Failure::Malformed(Malformed::HeadTooLarge))
}

async fn await_head(body: &mut OriginBody, limits: &Limits) -> Result<Response, Failure> {
    let (mut response, mut scanner) = (Response::default(), HeadScanner::default());
    loop {
        if scanner.worth_parsing(&body.input, limits)
            && let Some(head) = response.parse_and_mend(&body.input, limits).map_err(Failure::Malformed)?
        {
            body.input.advance(head.head_bytes);
            body.meter.note_head(&response, head.head_bytes);
            body.is_garbled |= head.may_forbid_storing;
            return Ok(response);
        }
        if body.receive().await? == 0 {
            return Err(Failure::Closed);
        }
    }
}
