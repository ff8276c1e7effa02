//! A request that a plugin makes, which takes the same way through the client machine as any other.

use std::cell::Cell;
use std::net::SocketAddr;
use std::rc::Rc;

use bytes::Bytes;
use ringroad_config::Scheme;
use ringroad_http::{Form, Framing, Method, Name};
use ringroad_plugins::{Error, Reader, Request, Response, Result};
use ringroad_ring as ring;

use super::conduit::Conduit;
use crate::client::{self, Client};
use crate::memory::Admission;
use crate::peer::Peer;
use crate::shard::{Shard, patience};

const DEPTH_LIMIT: u8 = 4;
/// On one core, at one time.
const COUNT_LIMIT: usize = 4096;

thread_local!(static UNDER_WAY: Rc<()> = Rc::new(()));

pub async fn fetch(
    shard: Rc<Shard>,
    head: Request,
    body: Bytes,
    from: SocketAddr,
    depth: u8,
) -> Result<(Response, Reader)> {
    let counted = UNDER_WAY.with(Rc::clone);
    if depth > DEPTH_LIMIT {
        return Err(format!("sub-requests may nest {DEPTH_LIMIT} deep").into());
    } else if Rc::strong_count(&counted) > COUNT_LIMIT {
        return Err(Error::new(format_args!("a core may have {COUNT_LIMIT} sub-requests under way")).with_status(503));
    }
    let mut peer =
        Peer::new(shard.telemetry.next_id(), from, shard.node.listening.first().copied().unwrap_or(from), None);
    peer.depth = depth;
    let (mut transaction, url, mut fields) = (shard.begin(&Rc::new(peer)), &head.url, head.fields.to_engine());
    fields.remove(Name::Upgrade);
    let mut request =
        ringroad_http::Request::default().remade(head.method(), url.host().as_bytes(), url.path_and_query(), fields);
    request.form = if url.scheme() == Scheme::Https { Form::HttpsUrl } else { Form::HttpUrl };
    request.is_over_tls = url.scheme() == Scheme::Https;
    request.port = Some(url.port()).filter(|&port| port != url.scheme().default_port());
    if request.method == Method::Connect {
        return Err("a sub-request cannot open a tunnel".into());
    } else if !body.is_empty() || matches!(request.method, Method::Post | Method::Put | Method::Push) {
        (request.framing, transaction.body) = (Framing::Length(body.len() as u64), Some(body.clone()));
    }
    transaction.request = request;
    let (question, answer) = ring::oneshot();
    let reader = Reader::produced_by(async move |writer| {
        let (input, head) = (Cell::new(Some(body.into())), Cell::new(Some(question)));
        let client: Rc<dyn Client> = Rc::new(Conduit { input, head, output: Some(writer), ..Conduit::default() });
        let (_held, limit) = ((counted, shard.busy.clone()), transaction.records.http_transaction_active_timeout_in);
        let admission = Admission::ask(&shard, transaction.request.fields.footprint_bytes());
        ring::timeout(patience(limit), client::respond(&shard, &mut transaction, &client, admission)).await;
        shard.spares.give_back(transaction);
        // A body that has been finished stays so.
        Err(Error::new("the sub-request's response was cut short").with_status(502))
    });
    Ok((answer.await.ok_or_else(|| Error::new("the sub-request was not answered in time").with_status(504))?, reader))
}
