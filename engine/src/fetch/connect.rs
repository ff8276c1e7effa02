//! Finding and opening a connection to a transaction's origin.

use std::net::{IpAddr, SocketAddr};
use std::rc::Rc;

use ringroad_config::Scheme;
use ringroad_net::Stream;
use ringroad_ring as ring;

use super::Failure;
use super::pool::Link;
use crate::shard::{Shard, patience};
use crate::transaction::Transaction;

pub async fn resolve(shard: &Shard, transaction: &Transaction) -> Result<Rc<[IpAddr]>, Failure> {
    let (records, host) = (&transaction.records, String::from_utf8_lossy(transaction.route.host()));
    let addresses =
        shard.resolver.resolve(&host, patience(records.hostdb_lookup_timeout), records.hostdb_timeout).await;
    addresses.ok().filter(|addresses| !addresses.is_empty()).ok_or(Failure::Unresolved)
}

/// Tries each of the origin's addresses in turn.
pub async fn connect(shard: &Shard, transaction: &Transaction) -> Result<Rc<Link>, Failure> {
    let (records, route) = (&transaction.records, &transaction.route);
    if route.scheme() == Scheme::Https {
        return Err(Failure::NeedsTls);
    }
    let addresses = resolve(shard, transaction).await?;
    let attempts = (records.http_connect_attempts_max_retries as usize).saturating_add(1).max(addresses.len());
    let mut failure = Failure::Unreachable;
    for &address in addresses.iter().cycle().take(attempts) {
        let address = SocketAddr::new(address.to_canonical(), route.port());
        check_destination(shard, transaction, address)?;
        if !shard.node.has_room_for_connection() {
            return Err(Failure::Throttled);
        }
        let counted = shard.node.origin_connections.add();
        failure = match ring::timeout(patience(records.http_connect_attempts_timeout), Stream::connect(address)).await {
            Some(Ok(stream)) => {
                return Ok(Rc::new(Link { stream, address, origin: route.origin().into(), _counted: counted }));
            }
            Some(Err(_)) => Failure::Unreachable,
            None => Failure::Silent,
        };
    }
    Err(failure)
}

pub fn check_destination(shard: &Shard, transaction: &Transaction, address: SocketAddr) -> Result<(), Failure> {
    // The kernel takes the unspecified address for this host.
    let is_local = address.ip().is_loopback() || address.ip().is_unspecified();
    let is_own = |own: &SocketAddr| {
        let is_any = own.ip().is_unspecified() && own.is_ipv4() == address.is_ipv4();
        own.port() == address.port() && (own.ip() == address.ip() || is_any && is_local)
    };
    if !shard.node.config.access.outbound(address.ip()).allows(transaction.request.method_text()) {
        Err(Failure::Forbidden)
    } else if transaction.records.http_max_proxy_cycles == 0 && shard.node.listening.iter().any(is_own) {
        Err(Failure::Loop)
    } else {
        Ok(())
    }
}
