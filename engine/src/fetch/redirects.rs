//! Following an origin's redirects on the client's behalf.

use bytes::Bytes;
use ringroad_config::RedirectAction;
use ringroad_http::{Form, Framing, Limits, Method, Name, NotStored, Request};

use super::connect::resolve;
use super::{Answer, Failure, Purpose, upstream};
use crate::client::Visit;
use crate::plugins::Body;
use crate::transaction::Transaction;

/// The first answer that is no redirect, or one that is not to be followed.
pub async fn follow(visit: Visit<'_>, purpose: Purpose<'_>, mut answer: Answer) -> Result<Answer, Failure> {
    let (shard, records) = (visit.shard, &visit.transaction.records);
    let mut latest = None;
    for _ in 0..records.http_number_of_redirections {
        let sent = match &mut answer.body {
            Body::Origin(body) if matches!(answer.response.status, 301 | 302 | 307 | 308) => body.request_copy().await,
            _ => None,
        };
        let Some(next) = redirected(latest.as_ref().unwrap_or(visit.transaction), &answer, sent) else { break };
        let address = resolve(&next, next.route.host()).await?[0];
        match records.http_redirect_actions.action_for(address, shard.node.has_address(address)) {
            RedirectAction::Follow => drop(answer.body.take_whole()),
            RedirectAction::Return => break,
            RedirectAction::Reject => return Err(Failure::Forbidden),
        }
        let was_logged_in = answer.is_logged_in;
        drop(answer);
        shard.telemetry.metrics.increment(ringroad_telemetry::Metric::RedirectsFollowed);
        answer = upstream::ask(Visit { transaction: latest.insert(next), ..visit }, purpose).await?;
        answer.is_logged_in |= was_logged_in;
        // The redirect may have been for this client alone.
        answer.unstorable =
            answer.unstorable.or((!records.http_redirect_use_orig_cache_key).then_some(NotStored::Redirected));
    }
    Ok(answer)
}

/// The request that a redirect asks for, if it can be made. `sent` is a body that was not read ahead.
fn redirected(transaction: &Transaction, answer: &Answer, sent: Option<Bytes>) -> Option<Transaction> {
    let (status, route) = (answer.response.status, &transaction.route);
    let location = answer.response.fields.only(Name::Location).filter(|_| matches!(status, 301..=303 | 307 | 308))?;
    let base =
        parse(&[route.scheme().as_str().as_bytes(), b"://", route.host_field(), route.path_and_query()].concat())?;
    let mut next = transaction.clone();
    if let Some(body) = sent {
        (next.request.framing, next.body) = (Framing::Length(body.len() as u64), Some(body));
    }
    // RFC 9110 section 15.4.4.
    if status == 303 && next.request.method != Method::Head {
        next.request.make_plain_get();
        next.request.fields.remove(Name::ContentType);
        next.body = None;
    }
    if !next.is_replayable() {
        return None;
    }
    if let Some(sibling) = base.sibling(location) {
        next.route = route.with_origin_path(sibling.path_and_query());
        return Some(next).filter(|next| !next.route.path_and_query().contains(&b' '));
    }
    let location = location.split(|&byte| byte == b'#').next()?;
    let scheme = if location.starts_with(b"//") { format!("{}:", route.scheme().as_str()) } else { String::new() };
    let target = parse(&[scheme.as_bytes(), location].concat())?;
    matches!(target.form, Form::HttpUrl | Form::HttpsUrl).then_some(())?;
    next.route.go_to(&target, !next.records.http_redirect_host_no_port);
    (next.is_redirected, next.has_left_site) = (true, true);
    Some(next)
}

fn parse(url: &[u8]) -> Option<Request> {
    let (mut request, head) = (Request::default(), [b"GET ", url, b" HTTP/1.0\r\n\r\n"].concat());
    (request.parse(&head, &Limits::default()) == Ok(Some(head.len()))).then_some(request)
}
