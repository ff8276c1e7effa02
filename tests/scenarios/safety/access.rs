//! Tunnels, the PROXY protocol and the right to purge.

use std::os::unix::process::CommandExt;

use super::*;

#[test]
fn an_ordinary_rule_is_never_a_tunnel() {
    let origin = Origin::always(reply(200));
    for rules in
        ["map https://site.test/ http://ORIGIN/", "map / http://ORIGIN/", "regex_map https://.*/ http://ORIGIN/"]
    {
        let setup = with_rules(&origin, rules).quic().record("http.connect_ports", "*");
        let proxy = setup.record("url_remap.remap_required", 0).start();
        let head = [(":method", "CONNECT"), (":authority", "site.test:443")];

        assert_eq!(proxy.connect_securely().send(request("CONNECT", "site.test:443")).status, 403, "{rules}");
        let mut frames = Frames::to(proxy.address);
        let stream = frames.open_with(h2::END_STREAM, &head);
        assert_eq!(frames.finish(stream).statuses(), [403]);
        if let Some(mut client) = Quic::new() {
            client.connect(proxy.address);
            assert_eq!(client.send(serde_json::json!({"fields": head})).status(), 403);
        }
    }
    assert_eq!(origin.connections(), 0);
}

#[test]
fn a_tunnel_rule_leads_round_neither_its_own_filter_nor_sni_yaml() {
    let origin = Origin::always(reply(200));
    let rules =
        format!("map tunnel://a.test:443 tunnel://ORIGIN {INSIDERS_ONLY}\nmap tunnel://b.test:443 tunnel://ORIGIN");
    let setup = with_rules(&origin, &rules).file("sni.yaml", "sni: [{fqdn: b.test, ip_allow: 127.0.0.1}]");
    let proxy = setup.record("http.connect_ports", "*").start();
    let status =
        |source, target| Connection::from(source, proxy.address).start(&request("CONNECT", target)).head().status;

    for target in ["a.test:443", "a.test.:443", "b.test:443"] {
        assert_eq!([status("127.0.0.1", target), status(OUTSIDER, target)], [200, 403], "{target}");
    }
}

fn behind_balancer(setup: Setup) -> Setup {
    let port = format!("{}:ip-in={}:pp", setup.address.port(), setup.address.ip());
    setup.record("http.server_ports", port)
}

#[test]
fn behind_the_proxy_protocol_everything_sees_the_client_that_the_header_names() {
    let origin = echoing("no-store", &["X-Forwarded-For", "Client-ip", "X-Seen"]);
    let rules = format!(
        "map /admin/ http://ORIGIN/ {INSIDERS_ONLY}\nmap / http://ORIGIN/ @plugin=header_rewrite.so @pparam=rules"
    );
    let logging = "logging: {formats: [{name: own, format: '%<chi>'}], logs: [{filename: access, format: own}]}";
    let setup = behind_balancer(with_rules(&origin, &rules)).file("rules", "set-header X-Seen %{IP:CLIENT}");
    let folder = setup.path("state").display().to_string();
    let proxy = setup.file("logging.yaml", logging).record("log.logfile_dir", folder).start();
    let send = |request| {
        let mut connection = Connection::from("127.0.0.1", proxy.address);
        connection.write("PROXY TCP4 203.0.113.9 198.51.100.1 5555 80\r\n").send(request)
    };

    assert_eq!([get("/admin/"), request("DELETE", "/"), request("PURGE", "/")].map(|it| send(it).status), [403; 3]);
    assert_eq!(send(get("/")).body, "203.0.113.9 203.0.113.9 203.0.113.9");

    let log = std::fs::read_to_string(proxy.stop().path("state/access.log")).unwrap();
    assert_eq!(log, "203.0.113.9\n".repeat(4));
}

#[test]
fn a_stranger_cannot_claim_loopback_in_a_proxy_header() {
    let Some(host) = Namespace::new() else { return };
    host.run("ip address add 10.9.0.1/32 dev lo");
    host.enter(|| {
        let origin = Origin::always(reply(200));
        let proxy = behind_balancer(Proxy::before(&origin)).start();
        let claiming = |source, header| {
            let mut connection = Connection::from(source, proxy.address);
            connection.write(format!("PROXY {header} 5555 80\r\n")).start(&request("DELETE", "/"));
            connection
        };

        assert!(claiming("10.9.0.1", "TCP4 127.0.0.1 127.0.0.1").closes());
        assert!(claiming("10.9.0.1", "TCP6 ::ffff:127.0.0.1 ::1").closes());
        assert_eq!(claiming("127.0.0.1", "TCP4 127.0.0.1 127.0.0.1").reply().status, 200);
    });
}

#[test]
fn a_local_terminator_lends_its_right_to_purge_to_no_outsider() {
    let origin = Origin::always(reply(200).max_age(60));
    let stock = "ip_allow:\n- {apply: in, ip_addrs: 127.0.0.0/8, action: allow, methods: ALL}\n\
        - {apply: in, ip_addrs: 10.0.0.0/8, action: allow, methods: ALL}\n\
        - {apply: in, ip_addrs: 0/0, action: deny, methods: [PURGE, PUSH, DELETE]}";
    let everything = || request("PURGE", "/").field("Purge-By", "prefix");
    let outsiders = [
        everything().field("X-Forwarded-For", "203.0.113.9"),
        everything().field("X-Forwarded-For", "127.0.0.1, 203.0.113.9"),
        everything().field("X-Forwarded-For", "127.0.0.1").field("X-Real-IP", "203.0.113.9"),
        everything().field("X-Forwarded-For", "203.0.113.9").field("Connection", "X-Forwarded-For"),
        everything().field("Forwarded", "proto=https;For=\"[2001:db8::1]:4\""),
        everything().field("X-Forwarded-Proto", "https"),
        everything().field("Via", "1.1 terminator"),
    ];

    for setup in [Proxy::before(&origin), Proxy::before(&origin).file("ip_allow.yaml", stock)] {
        let proxy = setup.start();
        assert_eq!(outsiders.clone().map(|it| proxy.send(it).status), [403; 7]);
        assert_eq!(
            [everything(), everything().field("X-Forwarded-For", "127.0.0.1")].map(|it| proxy.send(it).status),
            [200; 2]
        );
        assert_eq!(proxy.send(request("DELETE", "/").field("X-Forwarded-For", "203.0.113.9")).status, 200);

        proxy.setup().rewrite("ip_allow.yaml", stock);
        proxy.reload();
        assert_eq!(proxy.send(everything().field("X-Forwarded-For", "10.1.2.3")).status, 200);
        proxy.setup().rewrite("ip_allow.yaml", stock.replacen("ALL", "[GET, PURGE]", 1));
        proxy.reload();
        assert_eq!(proxy.send(outsiders[0].clone()).status, 200);
    }
}

#[test]
fn only_the_owner_can_read_why_a_reload_failed() {
    if !rustix::process::geteuid().is_root() {
        return eprintln!("skipped: only root can be another user");
    }
    let proxy = Proxy::before(&Origin::always(reply(200))).start();
    proxy.setup().rewrite("remap.config", "s3cret / http://a/");
    proxy.try_ctl("config reload -m").assert_failed("s3cret");
    let (folder, program) = (proxy.setup().folder(), proxy.setup().path("ringroad"));
    std::fs::copy(env!("CARGO_BIN_EXE_ringroad"), &program).unwrap();
    std::fs::set_permissions(folder, std::os::unix::fs::PermissionsExt::from_mode(0o755)).unwrap();
    let as_nobody = |words: &[&str]| {
        let mut command = std::process::Command::new(&program);
        Said::by(command.arg("ctl").args(words).env_clear().env("PROXY_CONFIG_CONFIG_DIR", folder).uid(65534))
    };

    as_nobody(&["config", "status"]).assert_failed("only the server's user and root");
    as_nobody(&["server", "status"]).success();
}
