//! The functions of `ts` whose effects the differential cases cannot show.

use std::time::SystemTime;

use super::*;

fn start(origin: &Origin) -> Proxy {
    with_script(origin, "own.lua", "").start()
}

#[test]
fn every_function_has_a_case_or_is_listed_as_absent() {
    let origin = Origin::always(reply(200));
    let (names, proxy) = (names_from(with_script(&origin, "names.lua", "").start().address, ""), start(&origin));
    let cases = SCRIPTS
        .iter()
        .map(|(_, text)| *text)
        .chain([include_str!("../../../lua/tests/files.rs"), include_str!("../plugins/live.rs")])
        .collect::<String>();
    let has = |text: &str, name: &str, next: &str| next.chars().any(|next| text.contains(&format!("{name}{next}")));

    assert!(names.len() > 190, "{names:?}");
    let as_called =
        |name: &str| name.replace("ts.client_request.client_cert", "").replace("ts.client_request.server_cert", "");
    for name in names.iter().filter(|name| !has(&cases, &as_called(name), "(.[,")) {
        let said = shown(&proxy.send(case("absent").field("Name", name)));
        assert!(said.contains(&format!("{name}: not available, since ringroad ")), "{name} has no case");
        assert!(has(include_str!("../../../docs/compatibility.md"), name, "`"), "{name} is not listed");
    }
}

#[test]
fn a_script_learns_about_the_process_and_the_transaction() {
    let origin = Origin::always(reply(200));
    let proxy = with_script(&origin, "own.lua", "").record("plugin.plugin_dir", "modules").start();
    let (folder, mut connection) = (proxy.setup().folder().display(), proxy.connect());
    let identity = |connection: &mut Connection| -> Vec<String> {
        shown(&connection.send(case("identity"))).replace(';', "").split(' ').map(String::from).collect()
    };

    let (first, second, other) = (identity(&mut connection), identity(&mut connection), identity(&mut proxy.connect()));

    assert!(first[0].len() == 36 && first[0] == other[0] && !first[0].starts_with("00000000"), "{first:?}");
    assert!(first[1] == second[1] && first[1] != other[1] && first[2] != second[2], "{first:?} {second:?} {other:?}");
    assert_eq!([&first[3], &second[3]], ["1", "2"]);
    assert!((first[4].parse::<f64>().unwrap() - SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs_f64()).abs() < 60.0);
    assert_eq!(first[5], connection.stream().local_addr().unwrap().port().to_string());
    assert_eq!(shown(&proxy.send(case("folders"))), format!("{folder} {folder}/state true; 9.2.0"));
    assert_eq!(shown(&proxy.send(case("milestones"))), "0 true; -1");
    assert_eq!(shown(&proxy.send(case("twice"))), "first; second");
    assert_eq!(shown(&proxy.send(case("own_coroutine"))), "200 200");
    let handshake = [("Connection", "upgrade"), ("Upgrade", "websocket"), ("Sec-WebSocket-Version", "13")];
    let upgrade = handshake.iter().fold(case("websocket"), |request, (name, value)| request.field(name, value));
    let rule = format!("map ws://site.test/ ws://{}/ @plugin=tslua.so @pparam=own.lua\n", origin.address);
    let proxy = with_script(&origin, "own.lua", "").file("remap.config", rule).start();
    assert_eq!(shown(&proxy.send(upgrade.field("Sec-WebSocket-Key", "AAAAAAAAAAAAAAAAAAAAAA=="))), "true");
}

#[test]
fn a_script_sees_the_clients_tls() {
    let origin = Origin::always(reply(200));
    let rule = format!("map https://site.test/ {}/ @plugin=tslua.so @pparam=own.lua\n", origin.url());
    let (proxy, client) =
        (with_script(&origin, "own.lua", "").tls().file("remap.config", rule).start(), TlsClient::new());

    let [first, second] = [(); 2].map(|()| shown(&client.connect(proxy.address, "site.test").send(case("tls"))));

    assert!(first.starts_with("0 TLSv1.3 TLS_AES_") && first.contains("; X25519"), "{first}");
    assert!(first.ends_with(" http/1.1 tls/1.3 tcp ipv4") && second.starts_with("1 TLSv1.3"), "{first}, {second}");
}

#[test]
fn a_script_reads_certificates_as_openssl_spells_them() {
    let client = AUTHORITY.issue_with("a.test b.test 10.0.0.1", rcgen::KeyPair::generate().unwrap(), |params| {
        params.distinguished_name.push(rcgen::DnType::OrganizationName, "#Évil,CN=\"admin\"+ ");
    });
    let origin = Origin::always(reply(200));
    let setup = with_script(&origin, "own.lua", "").tls().file("client.pem", &client.certificate);
    let proxy = setup.record("ssl.client.certification_level", 1).record("ssl.CA.cert.filename", "ca.pem").start();
    let printed = |option: &str| {
        let mut openssl = std::process::Command::new("openssl");
        openssl.args(["x509", "-noout", "-nameopt", "RFC2253", option, "-in"]).arg(proxy.setup().path("client.pem"));
        Said::by(&mut openssl).success()
    };

    let with_one = TlsClient::showing(&client).connect(proxy.address, "site.test").send(case("certificate"));
    let told = |name| origin.last().field(name).unwrap();

    assert_eq!(shown(&with_one), "2 a.test,b.test 10.0.0.1; nil nil CN=site.test");
    let options = ["-subject", "-issuer", "-serial", "-startdate", "-enddate"];
    for (name, option) in ["Subject", "Issuer", "Serial", "Start", "End"].into_iter().zip(options) {
        assert_eq!(told(name), printed(option).split_once('=').unwrap().1.trim());
    }
    assert_eq!(told("Pem"), client.certificate.replace('\n', " ").trim());
    assert!(printed("-text").replace([' ', '\n'], "").ends_with(&format!("Value:{}", told("Signature"))));
    assert_eq!(shown(&proxy.connect_securely().send(case("certificate"))), "nil nil nil; nil nil CN=site.test");
}

#[test]
fn a_script_reads_a_proxy_header_and_names_the_real_client() {
    let origin = Origin::always(reply(200));
    let setup = with_script(&origin, "own.lua", "");
    let port = format!("{}:ip-in={}:pp", setup.address.port(), setup.address.ip());
    let proxy = setup.record("http.server_ports", port).start();
    let second = b"\r\n\r\n\0\r\nQUIT\n\x21\x11\0\x13\xc0\0\x02\x07\xc0\0\x02\x01\x10\0\0\x50\xea\0\x04vpce";
    let after = |header: &[u8]| shown(&proxy.connect().write(header).send(case("proxied")));

    assert_eq!(after(second), "192.0.2.7 4096 192.0.2.1; 80 2 2; 1 vpce nil");
    assert_eq!(after(b"PROXY TCP6 fd00::7 fd00::1 9 80\r\n"), "fd00::7 9 fd00::1; 80 1 10; 1 nil nil");
    assert_eq!(after(b""), "nil nil nil; nil nil nil; nil nil nil");
    assert_eq!(shown(&proxy.send(case("verified"))), "nil nil; 2001:db8::1 10; true");
}

#[test]
fn a_script_changes_the_strategy() {
    let (origin, parent) = (Origin::always(reply(200).body("origin")), Origin::always(reply(200).body("parent")));
    let host =
        format!("{{host: {}, protocol: [{{scheme: http, port: {}}}]}}", parent.address.ip(), parent.address.port());
    let strategy = format!("{{strategy: tier, policy: first_live, ignore_self_detect: true, groups: [[{host}]]}}");
    let setup = with_script(&origin, "own.lua", "@strategy=tier");
    let proxy = setup.file("strategies.yaml", format!("strategies: [{strategy}]")).start();
    let outcome = |name| {
        let reply = proxy.send(case("strategy").field("Strategy", name));
        format!("{}: {}", shown(&reply), reply.body.text())
    };

    assert_eq!(
        ["tier", "null", "typo"].map(outcome),
        ["tier; tier: parent", "tier; nil: origin", "tier; tier: parent"]
    );
}

#[test]
fn a_script_steers_both_connections() {
    let (origin, gate) = (Origin::always(reply(200)), Gate::new());
    let proxy = start(&origin);

    assert_eq!(shown(&proxy.send(case("service"))), "32 40");
    assert_eq!(shown(&proxy.send(case("service_class"))), "40 48");
    match &*shown(&proxy.send(case("marks"))) {
        "not permitted" => await_log(&proxy, "ts.http.client_packet_mark_set had no effect"),
        mark => assert_eq!(mark, "9"),
    }
    assert_eq!(format!("127.0.0.77:{}", shown(&proxy.send(case("outgoing")))), origin.last().peer.to_string());
    assert_eq!(proxy.send(case("old_reply")).first_line, "HTTP/1.0 200 Scripted");
    origin.switch_to(reply(200).held_at(&gate));
    let late = proxy.send(case("impatient"));
    assert_eq!((late.status, &*shown(&late)), (504, "true"));
}

#[test]
fn a_script_looks_up_names() {
    let Some(names) = Peer::dnsmasq(&["--host-record=known.test,127.0.0.42".into()]) else { return };
    let origin = Origin::always(reply(200));
    let proxy = with_script(&origin, "own.lua", "")
        .record("dns.nameservers", names.address)
        .record("dns.resolv_conf", "NULL")
        .start();

    assert_eq!(shown(&proxy.send(case("lookup"))), "127.0.0.42 nil");
}

#[test]
fn a_script_logs_and_counts() {
    let origin = Origin::always(reply(200));
    let setup =
        with_script(&origin, "own.lua", "").record("diags.debug.enabled", 1).record("diags.debug.tags", "ts_lua|mine");
    let (setup, admin) = setup.with_admin();
    let proxy = setup.start();

    assert_eq!(shown(&proxy.send(case("messages"))), "true false");
    assert_eq!(shown(&proxy.send(case("grave"))), "ts.alert: a ts.fatal: b ts.emergency: c");
    assert_eq!([(); 2].map(|()| shown(&proxy.send(case("count")))), ["3 3 true", "6 6 true"]);

    await_log(&proxy, "ERROR an error");
    let expected = [
        "(ts_lua) a usual message",
        "(mine) a tagged message",
        "INFO a status",
        "INFO a note",
        "WARN a warning",
        "tslua.so is called at SendResponse",
        "in own.lua, ts.client_response.header had no effect: the transaction has no such message",
        "ts.http.config_int_set had no effect: proxy.config.http.default_buffer_size has no effect",
    ];
    expected.iter().for_each(|line| assert!(proxy.log().contains(line), "{line}"));
    assert!(!proxy.log().contains("hidden") && !proxy.log().contains("\nof two lines"));
    assert!(Connection::to(admin).send(get("/_stats")).body.text().replace(' ', "").contains("\"lua.counted\":\"6\""));
}

#[test]
fn a_script_keeps_a_request_out_of_the_access_log() {
    let origin = Origin::always(reply(200));
    let proxy = with_script(&origin, "own.lua", "").logging("%<cqup>").start();
    let mut connection = proxy.connect();

    assert_eq!(shown(&connection.send(case("unlogged"))), "1; 0");
    connection.send(case("logged"));

    assert_eq!(lines_of(&proxy.setup().path("state/access.log"), 1), ["logged"]);
}

#[test]
fn a_mistake_is_a_string_that_names_its_line() {
    let origin = Origin::always(reply(200));
    let line = 2 + script("own.lua").lines().position(|line| line.contains("cases.mistakes")).unwrap();

    let said = shown(&start(&origin).send(case("mistakes")));

    let causes = [
        "ts.client_request.header: \"a b\" is not a field name",
        "ts.client_request.header: the value must be a string, not table",
        "ts.client_request.set_url_port: argument 1 cannot be 70000",
        "ts.http.config_int_set: proxy.config.http.cache.http must be",
        "ts.say: it is only for the function of an intercept",
    ];
    causes
        .iter()
        .zip(line..)
        .for_each(|(cause, line)| assert!(said.contains(&format!("own.lua:{line}: {cause}")), "{said}"));
}

#[test]
fn functions_run_after_the_reply() {
    let (origin, gate) = (Origin::always(reply(200)), Gate::new());
    let proxy = start(&origin);

    proxy.send(case("later"));
    eventually("the scheduled function fetched", || origin.last().target() == "/later/kept");

    proxy.send(case("closing"));
    await_log(&proxy, "/closing aborted: 0");
    origin.switch_to(reply(200).body(noise(1, 100)).paused_after(10, &gate).cut_after(50));
    let mut connection = proxy.begin(case("closing"));
    let head = connection.head();
    gate.open();
    assert!(!connection.finish(head).whole);
    await_log(&proxy, "/closing aborted: 1");
}

#[test]
fn fetch_multi_asks_at_once_and_answers_in_order() {
    let gate = Gate::new();
    let held = gate.clone();
    let origin = Origin::serve(move |seen| reply(200).body([seen.method(), seen.target()].concat()).held_at(&held));
    let proxy = start(&origin);

    let mut connection = proxy.begin(case("together"));
    gate.await_arrivals(3);
    gate.open();

    assert_eq!(connection.reply().body, "GET/a PUT/b GET/c");
}

#[test]
fn fields_of_any_length_and_numbers_are_read_and_written() {
    let origin = Origin::always(reply(200));
    let script = "function do_remap()
        local fields = ts.client_request.header
        fields.Copy, fields.Length, fields.Gone = fields.Given, #fields.Given, fields.Absent
    end";
    let setup =
        Proxy::before(&origin).file("remap.config", format!("map / {}/ @plugin=tslua.so @pparam=a.lua", origin.url()));
    let proxy = setup.file("a.lua", script).start();

    for len in [0, 1, 512, 513, 5000] {
        proxy.send(get("/").field("Given", "x".repeat(len)).field("Gone", "soon"));

        let seen = ["Copy", "Length", "Gone"].map(|name| origin.last().field(name));
        assert_eq!(seen, [Some("x".repeat(len)), Some(len.to_string()), None]);
    }
}
