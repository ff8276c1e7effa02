//! Requests that were meant for another address: from a `tr-in` port, or through SOCKS.

use std::net::SocketAddr;

use ringroad_config::ClientTarget;
use ringroad_http::Form;
use ringroad_net::socks::Host;

use super::route::Target;
use crate::fetch;
use crate::transaction::Transaction;

/// Gives the target's name to a request that has none. Returns the host that the request names.
pub fn name_host(transaction: &mut Transaction, target: SocketAddr) -> Box<[u8]> {
    let request = &mut transaction.request;
    if request.host().is_empty() && request.form == Form::Path {
        let (method, host) = (String::from_utf8_lossy(request.method_text()), Host::Address(target.ip()).to_string());
        *request = request.remade(&method, host.as_bytes(), request.path_and_query(), request.fields.clone());
        request.port = Some(target.port());
    }
    request.host().into()
}

/// Applies `use_client_target_addr` to a routed request that named `host`.
pub async fn choose_target(transaction: &mut Transaction, address: SocketAddr, host: &[u8]) {
    let route = &transaction.route;
    if route.rule.is_some() || route.host().as_bytes() != host || transaction.request.form == Form::Authority {
        return;
    }
    let is_trusted = match transaction.records.http_use_client_target_addr {
        ClientTarget::Ignored => return,
        // Whoever has another port of the host does not speak for this one.
        _ if route.port() != address.port() => false,
        ClientTarget::Trusted => true,
        ClientTarget::Verified => {
            fetch::resolve(transaction, route.host()).await.is_ok_and(|known| known.contains(&address.ip()))
        }
    };
    transaction.route.target = Some(Target { address, is_trusted });
}
