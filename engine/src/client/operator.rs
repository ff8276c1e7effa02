//! A URL that the operator names, routed as a client's GET would be, plugins and all, but past the access rules.

use std::net::{Ipv4Addr, SocketAddr};
use std::rc::Rc;

use super::{Client, Refusal, prepare};
use crate::inspect::{receiving_port, request_for};
use crate::peer::Peer;
use crate::plugins::{self, Conduit};
use crate::shard::Shard;
use crate::transaction::Transaction;

/// `fields` are lines such as `Accept-Encoding: gzip`.
pub async fn route_for_operator(shard: &Rc<Shard>, url: &str, fields: &[String]) -> Result<Box<Transaction>, Refusal> {
    let request = request_for(url, fields).map_err(|cause| Refusal::new(400, cause))?;
    let here = |port| SocketAddr::from((Ipv4Addr::LOCALHOST, port));
    let port = receiving_port(&shard.settings().config, &request);
    let mut peer = Peer::new(shard.telemetry.next_id(), here(0), here(port), None);
    peer.is_operator = true;
    let (mut transaction, client): (_, Rc<dyn Client>) = (shard.begin(&Rc::new(peer)), Rc::new(Conduit::default()));
    transaction.request = request;
    let prepared = prepare(shard, &mut transaction, &client).await;
    plugins::detach(&mut transaction, client.traffic());
    match prepared? {
        Some(_) => Err(Refusal::new(400, "the proxy answers for this URL itself")),
        None => Ok(transaction),
    }
}
