//! What the origin is told about the client, and what is kept from it.

use std::fmt::Write;
use std::net::IpAddr;

use ringroad_config::{ClientIpField, Forwarded, Records};
use ringroad_http::{Fields, Name};
use ringroad_txn::{Txn, protocol_tag};

pub fn identify(txn: &Txn, records: &Records, fields: &mut Fields) {
    let address = txn.peer.address_text();
    anonymise(records, fields);
    match records.http_insert_client_ip {
        _ if records.http_anonymize_remove_client_ip => {}
        ClientIpField::Never => {}
        ClientIpField::IfMissing if fields.has(Name::ClientIp) => {}
        ClientIpField::IfMissing | ClientIpField::Always => fields.set(Name::ClientIp, address),
    }
    if records.http_insert_squid_x_forwarded_for {
        extend_list(fields, Name::XForwardedFor, address.as_bytes());
    }
    // RFC 8470 section 5.1.
    if txn.peer.is_early() && fields.named("Early-Data").next().is_none() {
        fields.append("Early-Data", "1");
    }
    if let Some(wanted) = records.http_insert_forwarded {
        extend_list(fields, Name::Forwarded, forwarded(txn, records, wanted).as_bytes());
    }
}

fn anonymise(records: &Records, fields: &mut Fields) {
    let chosen = [
        (records.http_anonymize_remove_from, "from"),
        (records.http_anonymize_remove_referer, "referer"),
        (records.http_anonymize_remove_user_agent || records.http_global_user_agent_header.is_some(), "user-agent"),
        (records.http_anonymize_remove_cookie, "cookie"),
        (records.http_anonymize_remove_client_ip, "client-ip"),
    ];
    let chosen = chosen.into_iter().filter_map(|(is_chosen, name)| is_chosen.then_some(name));
    for name in chosen.chain(records.http_anonymize_other_header_list.iter().map(|name| &**name)) {
        fields.retain(|field| !field.name.eq_ignore_ascii_case(name.as_bytes()));
    }
    records.http_global_user_agent_header.as_ref().inspect(|agent| fields.append("User-Agent", agent.as_bytes()));
}

/// RFC 7239, and Traffic Server's `connection` parameter.
fn forwarded(txn: &Txn, records: &Records, wanted: Forwarded) -> String {
    let ((source, destination), is_tls) = (txn.peer.original_ends(), txn.peer.tls.is_some());
    let node = |address: IpAddr| if address.is_ipv6() { format!("\"[{address}]\"") } else { address.to_string() };
    let host = txn.pristine_url().authority();
    let version = if txn.peer.is_quic() { "/3" } else { &protocol_tag(txn.client_version())[4..] };
    let scheme = [["http", "https"], ["ws", "wss"]][usize::from(txn.is_websocket())][usize::from(is_tls)];
    let parameters = [
        (wanted.client, "for", node(source.ip())),
        (wanted.by_unknown, "by", "unknown".into()),
        (wanted.by_server_name, "by", records.proxy_name.to_string()),
        (wanted.by_uuid, "by", format!("_{}", txn.host.process_telemetry().uuid())),
        (wanted.by_ip, "by", node(destination.ip())),
        (wanted.proto, "proto", scheme.into()),
        (wanted.host && !host.is_empty(), "host", if host.contains(':') { format!("\"{host}\"") } else { host }),
        (wanted.connection_compact, "connection", scheme.into()),
        (wanted.connection_standard, "connection", format!("{}{version}", if is_tls { "https" } else { "http" })),
        (wanted.connection_full, "connection", txn.peer.protocols(txn.client_version()).collect::<Vec<_>>().join("-")),
    ];
    parameters.iter().filter(|(is_wanted, ..)| *is_wanted).fold(String::new(), |mut text, (_, name, value)| {
        let separator = if text.is_empty() { "" } else { ";" };
        let _ = write!(text, "{separator}{name}={value}");
        text
    })
}

/// Keeps the list on one line: many origins read only the first.
pub fn extend_list(fields: &mut Fields, name: Name, member: &[u8]) {
    if fields.has(name) {
        let list = fields.lines(name).chain([member]).collect::<Vec<_>>().join(&b", "[..]);
        fields.set(name, list);
    } else {
        fields.add(name, member);
    }
}
