//! `ssl_multicert.config` and `sni.yaml`, as far as reading them goes.

use crate::folder::Folder;

fn with(name: &str, text: &str) -> Folder {
    Folder::with("records.config", "CONFIG proxy.config.http.server_ports STRING 443:ssl").and(name, text)
}

#[track_caller]
fn assert_error(name: &str, text: &str, line: u32, cause: &str) {
    let (config, problems) = with(name, text).load();
    let said = problems.iter().map(ToString::to_string).collect::<Vec<_>>().join("\n");
    assert!(
        config.is_none() && said.starts_with(&format!("{name}:{line}: ")) && said.contains(cause),
        "{text}: {said}"
    );
}

#[test]
fn a_bad_rule_is_an_error_with_its_line() {
    for (rule, cause) in [
        ("fqdn: 'a.test:443', verify_client: STRICT", "can never match"),
        ("fqdn: '(a|b).test', verify_client: STRICT", "can never match"),
        ("fqdn: .a.test, verify_client: STRICT", "can never match"),
        ("http2: on", "\"fqdn\" is missing"),
        ("fqdn: a, verify_clients: STRICT", "did you mean \"verify_client\""),
        ("fqdn: a, verify_client: STRICTER", "did you mean \"STRICT\""),
        ("fqdn: a, ip_allow: 10.0.0.300", "not an address"),
        ("fqdn: a, ip_allow: '@gone'", "does not exist"),
        ("fqdn: a, ip_allow: []", "missing"),
        ("fqdn: '*.a', tunnel_route: '$2.b:1'", "a wildcard that fqdn does not have"),
        ("fqdn: a, tunnel_route: 'b:{port}'", "{inbound_local_port}"),
    ] {
        assert_error("sni.yaml", &format!("sni:\n- {{{rule}}}"), 2, cause);
    }
}

#[test]
fn a_bad_certificate_line_is_an_error_with_its_line() {
    for (line, cause) in [
        ("ssl_cert_name=a,b ssl_key_name=a", "as many files"),
        ("ssl_cert_name=a dest_ip=a.test", "not *, an address"),
        ("ssl_cert_name=a ssl_key_dialog=ask", "builtin or exec"),
    ] {
        assert_error("ssl_multicert.config", &format!("# sites\n{line}"), 2, cause);
    }
}

#[test]
fn the_first_rule_in_the_file_wins_and_the_empty_name_has_its_own() {
    let rules = "sni:\n- fqdn: b.a.test\n- fqdn: '*.A.test'\n- fqdn: c.a.test\n- fqdn: ''\n- fqdn: '*'\n";

    let config = with("sni.yaml", rules).warns(&["sni.yaml:4: this rule has no effect"]);

    let names = ["b.a.test", "c.a.test.", "x.y.a.test", "", "a.test"];
    assert_eq!(names.map(|name| config.tls.sni.position(name, 443).unwrap()), [0, 1, 1, 3, 4]);
}

#[test]
fn a_route_is_filled_in_from_the_name_and_the_ports() {
    let target = |route: &str, name| {
        let config = with("sni.yaml", &format!("sni: [{{fqdn: '*.bar.*.com', tunnel_route: '{route}'}}]")).clean();
        let target = config.tls.sni.rules()[0].route.as_ref().unwrap().target(name, 4443, None);
        target.map(|(host, port)| format!("{host} {port}")).unwrap_or_default()
    };

    assert_eq!(target("$2.some.$1.net", "bob.bar.example.com"), "example.some.bob.net 4443");
    assert_eq!(target("[::1]:$1", "81.bar.x.com"), "[::1] 81");
    assert_eq!(target("", "a.bar.b.com"), "a.bar.b.com 4443");
    assert_eq!(
        target("host:$1", "x.bar.y.com") + &target("$1:1", "a:b.bar.y.com") + &target("a:{proxy_protocol_port}", ""),
        ""
    );
}

#[test]
fn overlapping_ranges_allow_exactly_their_addresses() {
    let rules = "sni: [{fqdn: a, ip_allow: ['10.0.0.5-10.0.0.6, ::1', 10.0.0.0/29, 10.0.0.7-10.0.0.9, 10.0.0.12]}]";
    let config = with("sni.yaml", rules).clean();

    let allowed = (0..16).filter(|last| config.tls.sni.rules()[0].allows([10, 0, 0, *last].into()));

    assert!(allowed.eq((0..=9).chain([12])) && config.tls.sni.rules()[0].allows("::1".parse().unwrap()));
}
