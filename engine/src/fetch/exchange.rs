//! Sends a request to the origin and reads the head of its response.

use bytes::Buf;
use ringroad_http::{Exchanged, Framing, HeadScanner, Limits, Malformed, Method, Name, Response};

use super::connect::{check_destination, connect};
use super::request::{fields_for_origin, render};
use super::{Failure, OriginBody, Purpose};
use crate::client::Visit;
use crate::hooks::Point;
use crate::shard::now;

const INTERIM_LIMIT: usize = 16;

pub struct Answer {
    /// Without `Content-Length` and hop-by-hop fields, and with a `Date`.
    pub response: Response,
    /// The body's length if the head tells it; for HEAD, the length that it would have.
    pub len: Option<u64>,
    pub body: OriginBody,
    pub exchanged: Exchanged,
}

pub async fn exchange(visit: Visit<'_>, purpose: Purpose<'_>) -> Result<Answer, Failure> {
    let Visit { shard, transaction, client } = visit;
    let (records, request) = (&transaction.records, &transaction.request);
    let mut fields = fields_for_origin(shard, transaction, purpose);
    shard.node.hooks.run(Point::SendRequest(transaction, &mut fields)).await;
    let is_private = records.http_auth_server_session_private && request.fields.has(Name::Authorization);
    let may_reuse =
        records.http_keep_alive_enabled_out && (request.method != Method::Post || records.http_keep_alive_post_out);
    let mut pooled = may_reuse.then(|| shard.pool.take(transaction.route.origin())).flatten();
    loop {
        // An origin may close an idle connection just as it is reused (RFC 9112 section 9.3.1).
        let may_retry = pooled.is_some() && request.method.is_idempotent() && request.framing.is_empty();
        let link = match pooled.take() {
            Some(link) => check_destination(shard, transaction, link.address).map(|()| link)?,
            None => Box::pin(connect(shard, transaction)).await?,
        };
        link.stream.write_with(|out| render(transaction, &fields, out));
        let (requested, mut body) = (now(), OriginBody::new(shard, link, transaction, client));
        body.reuse = body.reuse.filter(|_| !is_private);
        match body.receive().await {
            Ok(0) | Err(Failure::Closed) if may_retry => continue,
            Ok(0) => return Err(Failure::Closed),
            received => received?,
        };
        let mut response = await_final_head(visit, &mut body).await?;
        let framing = Framing::of_response(&response, request.method).map_err(Failure::Malformed)?;
        let len = Framing::of_response(&response, Method::Get).ok().and_then(Framing::length);
        let challenged = records.http_auth_server_session_private && response.fields.has(Name::WwwAuthenticate);
        body.reuse = body.reuse.filter(|_| response.keeps_alive() && !challenged);
        body.expect(framing);
        response.fields.remove_hop_by_hop();
        response.fields.remove(Name::ContentLength);
        if !response.fields.has(Name::Date) {
            shard.with_date(|date| response.fields.append(Name::Date.text(), date));
        }
        let exchanged = Exchanged { requested, received: now() };
        shard.node.hooks.run(Point::ReadResponse(transaction, &mut response)).await;
        return Ok(Answer { response, len, body, exchanged });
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
    for _ in 0..=INTERIM_LIMIT {
        let mut response = await_head(body, &limits).await?;
        match response.status {
            // `Upgrade` is never sent.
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
            && let Some(len) = response.parse(&body.input, limits).map_err(Failure::Malformed)?
        {
            body.input.advance(len);
            return Ok(response);
        }
        if body.receive().await? == 0 {
            return Err(Failure::Closed);
        }
    }
}
