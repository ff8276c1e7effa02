//! The two connections: their addresses, sockets and TLS, and the choice of a parent.

use std::net::{IpAddr, SocketAddr};

use ringroad_plugins::{Mark, Result, TlsFacts, Transaction, Url};

use super::{Api, Call};

pub const IPV4: i64 = 2;
pub const IPV6: i64 = 10;

pub(super) fn define(api: &mut Api) {
    define_client(api);
    define_server(api);
    define_parent(api);
    define_marks(api, "mark", |call| Ok(Mark::Firewall(call.integer(1)?)));
    define_marks(api, "tos", |call| Ok(Mark::TypeOfService(call.integer(1)?)));
    define_marks(api, "dscp", |call| {
        Ok(Mark::TypeOfService(call.integer::<u8>(1)?.checked_mul(4).ok_or("a DSCP is at most 63")?))
    });
}

fn define_client(api: &mut Api) {
    let client = |transaction: &Transaction| Some(transaction.connection().client);
    define_address(api, "client_request.client_addr", client);
    api.define("http.get_ssn_remote_addr", move |call| Ok(spread(client(call.transaction()?))));
    api.define("client_request.client_addr.get_incoming_port", |call| {
        Ok(call.transaction()?.connection().local.port())
    });
    api.define("client_request.client_addr.get_verified_addr", |call| {
        let verified = call.transaction()?.verified_client();
        Ok((verified.map(|ip| ip.to_string()), verified.map(family)))
    });
    api.define("client_request.client_addr.set_verified_addr", |call| {
        call.transaction()?.set_verified_client(address(call)?);
        Ok(())
    });
    api.define("http.get_client_fd", |call| Ok(call.transaction()?.connection().descriptor));
    api.define("http.get_client_protocol_stack", |call| {
        Ok(mlua::Variadic::from(call.transaction()?.connection().protocols))
    });
    api.define("client_request.get_ssl_reused", |call| {
        Ok(u8::from(call.transaction()?.connection().tls.is_some_and(|tls| tls.is_resumed)))
    });
    let mut fact = |name: &str, get: fn(TlsFacts) -> &'static str| {
        api.define(format!("client_request.get_ssl_{name}"), move |call| {
            Ok(call.transaction()?.connection().tls.map_or("-", get))
        });
    };
    fact("protocol", |tls| tls.version);
    fact("cipher", |tls| tls.cipher);
    fact("curve", |tls| tls.group);
}

fn define_server(api: &mut Api) {
    let name = |function: &str| format!("server_request.server_addr.{function}");
    let origin = |transaction: &Transaction| transaction.server().filter(|it| !it.is_parent).map(|it| it.address);
    define_address(api, "server_request.server_addr", origin);
    api.define(name("get_nexthop_addr"), |call| Ok(spread(call.transaction()?.server().map(|it| it.address))));
    api.define(name("get_nexthop_port"), |call| Ok(call.transaction()?.server().map(|it| it.address.port())));
    api.define(name("get_nexthop_name"), |call| Ok(call.transaction()?.server().map(|it| it.name)));
    api.define(name("get_outgoing_port"), |call| {
        Ok(call.transaction()?.server().and_then(|it| Some(it.local?.port())))
    });
    api.define("http.get_server_fd", |call| Ok(call.transaction()?.server().and_then(|it| it.descriptor)));
    api.define(name("set_addr"), |call| {
        call.transaction()?.set_server_address(SocketAddr::new(address(call)?, call.integer(2)?));
        Ok(())
    });
    api.define(name("set_outgoing_addr"), |call| {
        call.transaction()?.set_outgoing_address(address(call)?);
        Ok(())
    });
}

fn define_parent(api: &mut Api) {
    api.define("http.get_parent_proxy", |call| {
        Ok(call.transaction()?.parent().map_or((None, -1), |(host, port)| (Some(host), i32::from(port))))
    });
    api.define("http.set_parent_proxy", |call| call.transaction()?.set_parent(&call.text(1)?, call.integer(2)?));
    api.define("http.get_next_hop_strategy", |call| Ok(call.transaction()?.strategy()));
    api.define("http.set_next_hop_strategy", |call| {
        let name = Some(call.text(1)?).filter(|name| !name.is_empty() && name != "null");
        call.tolerate(call.transaction()?.set_strategy(name.as_deref()))
    });
    api.define("http.get_parent_selection_url", |call| {
        call.string_or_nil(call.transaction()?.parent_selection_url().map(|url| url.to_bytes()))
    });
    api.define("http.set_parent_selection_url", |call| {
        let (transaction, url) = (call.transaction()?, Url::parse(call.bytes(1)?));
        call.tolerate(url.map(|url| transaction.set_parent_selection_url(url)))
    });
}

fn define_marks(api: &mut Api, kind: &str, mark: fn(&Call<'_>) -> Result<Mark>) {
    api.define(format!("http.client_packet_{kind}_set"), move |call| {
        call.tolerate(call.transaction()?.mark_client(mark(call)?))
    });
    api.define(format!("http.server_packet_{kind}_set"), move |call| {
        call.transaction()?.mark_server(mark(call)?);
        Ok(())
    });
}

fn define_address(api: &mut Api, owner: &str, get: fn(&Transaction) -> Option<SocketAddr>) {
    api.define(format!("{owner}.get_addr"), move |call| Ok(spread(get(call.transaction()?))));
    api.define(format!("{owner}.get_ip"), move |call| Ok(spread(get(call.transaction()?)).0));
    api.define(format!("{owner}.get_port"), move |call| Ok(get(call.transaction()?).map(|it| it.port())));
}

/// The address, the port and the family.
fn spread(address: Option<SocketAddr>) -> (Option<String>, Option<u16>, Option<i64>) {
    let ip = address.map(|address| address.ip().to_canonical());
    (ip.map(|ip| ip.to_string()), address.map(|it| it.port()), ip.map(family))
}

pub fn family(address: IpAddr) -> i64 {
    if address.is_ipv4() { IPV4 } else { IPV6 }
}

fn address(call: &Call<'_>) -> Result<IpAddr> {
    let text = call.text(1)?;
    Ok(text.parse().map_err(|_| format!("{text:?} is not an IP address"))?)
}
