//! Records whose text is a small language.

use std::net::IpAddr;

use ringroad_config::RedirectAction::{Follow, Reject, Return};
use ringroad_config::{AclSubject, Family, Forwarded, ProxyProtocolOut, Records, SessionMatch};

use crate::folder::Folder;

fn with(name: &str, value: &str) -> Records {
    let mut records = Records::default();
    records.set(&format!("proxy.config.{name}"), value).unwrap();
    records
}

fn ip(text: &str) -> IpAddr {
    text.parse().unwrap()
}

#[test]
fn by_default_only_redirects_to_routable_addresses_are_followed() {
    let actions = Records::default().http_redirect_actions;

    for inner in ["127.0.0.2", "0.0.0.0", "::", "10.1.1.1", "100.64.0.1", "::ffff:10.0.0.1", "169.254.1.1", "fd00::1"] {
        assert_eq!(actions.action_for(ip(inner), false), Return, "{inner}");
    }
    assert_eq!(actions.action_for(ip("192.0.2.1"), false), Follow);
    assert_eq!(actions.action_for(ip("192.0.2.1"), true), Return);
}

#[test]
fn self_comes_before_a_class_and_default_after_it() {
    let actions = with("http.redirect.actions", "default:reject,loopback:follow,self:return").http_redirect_actions;

    assert_eq!(actions.action_for(ip("127.0.0.1"), true), Return);
    assert_eq!(actions.action_for(ip("127.0.0.2"), false), Follow);
    assert_eq!(actions.action_for(ip("192.0.2.1"), false), Reject);
}

#[test]
fn lists_become_what_they_describe() {
    let ports = with("http.connect_ports", "443 8000-8001").http_connect_ports;
    assert_eq!([443, 444, 8001].map(|port| ports.contains(port)), [true, false, true]);
    assert!(with("http.connect_ports", "*").http_connect_ports.contains(25));
    assert!(!with("http.connect_ports", "NULL").http_connect_ports.contains(443));

    let peers = with("http.proxy_protocol_allowlist", "10.0.0.0/8,::1").http_proxy_protocol_allowlist;
    assert_eq!(["10.2.3.4", "::1", "11.0.0.1"].map(|peer| peers.contains(ip(peer))), [true, true, false]);
    assert!(Records::default().http_proxy_protocol_allowlist.contains(ip("11.0.0.1")));

    let forwarded = Forwarded { client: true, by_uuid: true, proto: true, ..Forwarded::default() };
    assert_eq!(with("http.insert_forwarded", "for | by=UUID:proto").http_insert_forwarded, Some(forwarded));
    assert_eq!(with("acl.subjects", "PROXY,PEER").acl_subjects, AclSubject::Proxied);
    assert_eq!(with("http.proxy_protocol_out", "2").http_proxy_protocol_out, Some(ProxyProtocolOut::Version2));
    let sharing = with("http.server_session_sharing.match", "hostonly,sni").http_server_session_sharing_match;
    assert_eq!(sharing, SessionMatch::Host);
}

#[test]
fn families_follow_the_listed_order() {
    let order = |value, client| with("hostdb.ip_resolve", value).hostdb_ip_resolve.for_client(ip(client));

    assert_eq!(order("NULL", "::1"), [Family::V4, Family::V6]);
    assert_eq!(order("client", "::1"), [Family::V6, Family::V4]);
    assert_eq!(order("client;only", "::ffff:192.0.2.1"), [Family::V4]);
}

#[test]
fn malformed_lists_are_refused() {
    for (name, value) in [
        ("http.redirect.actions", "routable:maybe"),
        ("http.connect_ports", "9-1"),
        ("http.proxy_protocol_allowlist", "10.0.0"),
        ("http.insert_forwarded", "by"),
        ("hostdb.ip_resolve", "only"),
        ("dns.nameservers", "ns.test"),
    ] {
        assert!(Records::default().set(&format!("proxy.config.{name}"), value).is_err(), "{name}");
    }
}

#[test]
fn a_port_may_be_blind_or_take_the_proxy_protocol() {
    let line = "CONFIG proxy.config.http.server_ports STRING 80 81:blind 82:pp";

    let ports = Folder::with("records.config", line).clean().ports;

    let options: Vec<_> = ports.iter().map(|port| (port.blind, port.proxy_protocol)).collect();
    assert_eq!(options, [(false, false), (true, false), (false, true)]);
}

#[test]
fn only_a_peer_on_loopback_or_on_the_list_may_name_a_client_on_loopback() {
    let believes = |list: &str, peer: &str, client: &str| {
        let mut records = ringroad_config::Records::default();
        records.set("proxy.config.http.proxy_protocol_allowlist", list).unwrap();
        records.http_proxy_protocol_allowlist.believes(peer.parse().unwrap(), client.parse().unwrap())
    };

    assert!(!believes("none", "192.0.2.1", "127.0.0.9") && !believes("none", "192.0.2.1", "::1"));
    assert!(believes("none", "::1", "127.0.0.1") && believes("192.0.2.0/24", "192.0.2.1", "127.0.0.1"));
    assert!(believes("none", "192.0.2.1", "203.0.113.9"));
}
