//! TLS with origins and parents.

use std::io::Write;
use std::net::TcpListener;
use std::{fs, thread};

use crate::kit::*;
use crate::tls::openssl;

fn origin_for(identity: &Identity) -> Origin {
    Origin::always(reply(200).body("hello")).secured(identity.server(&[]))
}

/// Maps everything to the origin as `origin.test`, and trusts the usual authority.
fn before(origin: &Origin) -> Setup {
    (Setup::new().cores(1).file("remap.config", format!("map / https://origin.test:{}/\n", origin.address.port())))
        .file("hosts", "127.0.0.1 origin.test")
        .record("hostdb.host_file.path", "hosts")
        .file("ca.pem", AUTHORITY.pem())
        .record("ssl.client.CA.cert.filename", "ca.pem")
}

#[test]
fn verification_is_enforced_unless_records_or_rules_say_otherwise() {
    let expired = AUTHORITY.issue_with("origin.test", rcgen::KeyPair::generate().unwrap(), |params| {
        params.not_after = rcgen::date_time_ymd(2001, 2, 3);
    });
    let identities = [
        AUTHORITY.issue("origin.test"),
        AUTHORITY.issue("other.test"),
        Authority::new("x").issue("origin.test"),
        expired,
    ];
    let origins = identities.each_ref().map(origin_for);
    let map = |(at, origin): (usize, &Origin)| format!("map /{at} https://origin.test:{}/\n", origin.address.port());
    let statuses = |change: &dyn Fn(Setup) -> Setup| {
        let proxy =
            change(before(&origins[0]).file("remap.config", origins.iter().enumerate().map(map).collect::<String>()))
                .start();
        ([0, 1, 2, 3].map(|at| proxy.get(&format!("/{at}")).status), proxy)
    };
    let (policy, properties) = ("ssl.client.verify.server.policy", "ssl.client.verify.server.properties");
    let rule = |keys: &str| format!("sni: [{{fqdn: origin.test, {keys}}}]");

    let (enforced, proxy) = statuses(&|setup| setup);
    assert_eq!((enforced, origins[1..].iter().map(Origin::requests).sum()), ([200, 502, 502, 502], 0usize));
    eventually("it says why", || {
        ["not for origin.test", "UnknownIssuer", "expired"].iter().all(|it| proxy.log().contains(it))
    });
    let (permissive, proxy) = statuses(&|setup| setup.record(policy, "PERMISSIVE"));
    assert_eq!(permissive, [200; 4]);
    eventually("it warns", || proxy.log().matches("is used although").count() == 3);
    assert_eq!(statuses(&|setup| setup.record(properties, "SIGNATURE")).0, [200, 200, 502, 502]);
    assert_eq!(statuses(&|setup| setup.record(properties, "NONE")).0, [200; 4]);
    assert_eq!(
        statuses(&|setup| setup.file("sni.yaml", rule("verify_server_properties: NAME"))).0,
        [200, 502, 200, 200]
    );
    assert_eq!(statuses(&|setup| setup.file("sni.yaml", rule("verify_server_policy: DISABLED"))).0, [200; 4]);
    let strict_rule =
        |setup: Setup| setup.record(policy, "DISABLED").file("sni.yaml", rule("verify_server_policy: ENFORCED"));
    assert_eq!(statuses(&strict_rule).0, [200, 502, 502, 502]);
}

#[test]
fn a_folder_of_authorities_counts_only_files_with_hashed_names() {
    let other = Authority::new("other");
    let origins = [AUTHORITY.issue("origin.test"), other.issue("origin.test")].each_ref().map(origin_for);
    for (origin, status) in origins.iter().zip([200, 502]) {
        let setup =
            before(origin).record("ssl.client.CA.cert.filename", "NULL").record("ssl.client.CA.cert.path", "trust");
        let proxy = setup.file("trust/1a2b3c4d.0", AUTHORITY.pem()).file("trust/other.pem", other.pem()).start();

        assert_eq!(proxy.get("/").status, status);
    }
    let (is_usable, said) = before(&origins[0]).record("ssl.client.CA.cert.filename", "gone.pem").run(&["check"]);
    assert!(!is_usable && said.contains("records.config:") && said.contains("gone.pem"), "{said}");
}

#[test]
fn the_sni_policy_decides_the_name_and_connections_are_kept_apart_by_it() {
    let origin = origin_for(&AUTHORITY.issue("origin.test *.site.test fixed.test"));
    let names = |setup: Setup| {
        let proxy = setup
            .tls()
            .record("url_remap.pristine_host_hdr", 1)
            .record("http.server_session_sharing.match", "ip")
            .start();
        let (mut connection, before) = (TlsClient::new().connect(proxy.address, "in.site.test"), origin.connections());
        let mut ask =
            |host| (connection.send(get("/").host(host)).status == 200).then(|| origin.last().tls.name.unwrap());
        let names = ["a.site.test", "b.site.test:444", "a.site.test", "stranger.test"]
            .map(|host| ask(host).unwrap_or("-".into()));
        (names.join(" ").replace(".site.test", "").replace(".test", ""), origin.connections() - before)
    };
    let with = |policy| names(before(&origin).record("ssl.client.sni_policy", policy));

    assert_eq!(names(before(&origin)), ("a b a -".into(), 3));
    assert_eq!(with("remap"), ("origin origin origin origin".into(), 1));
    assert_eq!(with("server_name"), ("in in in in".into(), 1));
    assert_eq!(with("@fixed.test"), ("fixed fixed fixed fixed".into(), 1));
    assert_eq!(with("verify_with_name_source"), ("a b a stranger".into(), 3));
    let rule = "sni: [{fqdn: b.site.test, client_sni_policy: remap}]";
    assert_eq!(names(before(&origin).file("sni.yaml", rule)).0, "a origin a -");
}

#[test]
fn each_name_shows_its_own_client_certificate_on_its_own_connection() {
    let (origin, [usual, special]) =
        (origin_for(&AUTHORITY.issue("*.site.test")), ["usual", "special"].map(|it| AUTHORITY.issue(it)));
    let proxy = (before(&origin).record("url_remap.pristine_host_hdr", 1))
        .record("ssl.client.cert.path", "certs")
        .record("ssl.client.private_key.path", "keys")
        .record("ssl.client.cert.filename", "usual.pem")
        .record("ssl.client.private_key.filename", "usual.key")
        .file("certs/usual.pem", &usual.certificate)
        .file("keys/usual.key", &usual.key)
        .file("certs/special.pem", &special.certificate)
        .file("keys/special.key", &special.key)
        .file("sni.yaml", "sni: [{fqdn: b.site.test, client_cert: special.pem, client_key: special.key}]")
        .start();

    for (host, identity) in [("a", &usual), ("b", &special), ("a", &usual)] {
        assert_eq!(proxy.send(get("/").host(&format!("{host}.site.test"))).status, 200);
        assert_eq!(origin.last().tls.certificates, [identity.der()]);
    }
    assert_eq!(origin.connections(), 2);
}

#[test]
fn the_records_choose_what_origins_are_offered_and_whether_sessions_resume() {
    let origin = origin_for(&AUTHORITY.issue("origin.test"));
    let second = |records: &[(&str, &str)]| {
        let setup = before(&origin).record("http.keep_alive_enabled_out", 0);
        let proxy =
            records.iter().fold(setup, |setup, (name, value)| setup.record(&format!("ssl.{name}"), value)).start();
        assert_eq!([proxy.get("/").status, proxy.get("/").status], [200; 2]);
        origin.last().tls
    };

    assert!(second(&[]).is_resumed && second(&[("origin_session_cache.size", "1")]).is_resumed);
    assert!(
        !second(&[("origin_session_cache", "0")]).is_resumed
            && !second(&[("origin_session_cache.size", "0")]).is_resumed
    );
    let newer = second(&[("client.TLSv1_3.cipher_suites", "TLS_AES_128_GCM_SHA256"), ("client.groups_list", "P-256")]);
    assert_eq!((&*newer.suite, &*newer.group), ("TLS13_AES_128_GCM_SHA256", "secp256r1"));
    let older = second(&[("client.TLSv1_3", "0"), ("client.cipher_suite", "CHACHA20")]);
    assert_eq!(older.suite, "TLS_ECDHE_ECDSA_WITH_CHACHA20_POLY1305_SHA256");
    assert_eq!(second(&[("client.version.max", "2")]).version, "TLSv1_2");
    assert_eq!(second(&[("client.version.min", "3"), ("client.TLSv1_3", "0")]).version, "TLSv1_3");
    assert!(!before(&origin).record("ssl.client.TLSv1_2", 0).record("ssl.client.TLSv1_3", 0).run(&["check"]).0);
}

#[test]
fn a_body_that_ends_with_a_bare_close_is_cut_and_not_stored() {
    let (listener, config) = (TcpListener::bind("127.0.0.1:0").unwrap(), AUTHORITY.issue("origin.test").server(&[]));
    let rule = format!("map / https://origin.test:{}/\n", listener.local_addr().unwrap().port());
    thread::spawn(move || {
        for stream in listener.incoming().flatten() {
            let mut connection = Connection::on(Wire::accept(stream, Some(&config)));
            let is_orderly = connection.any_head().first_line.contains("/orderly");
            connection.write("HTTP/1.1 200 OK\r\nCache-Control: max-age=60\r\n\r\nbody");
            is_orderly.then(|| connection.wire().announce_end());
        }
    });
    let proxy = before(&Origin::always(reply(200))).file("remap.config", rule).start();

    let (orderly, bare) = (proxy.get("/orderly"), proxy.get("/bare"));

    assert!(orderly.whole && orderly.body == "body" && (!bare.whole || bare.status == 502));
    eventually("the whole one is stored", || proxy.is_cached("/orderly"));
    assert!(!proxy.is_cached("/bare"));
}

#[test]
fn a_websocket_goes_from_wss_to_wss() {
    let (listener, config) = (TcpListener::bind("127.0.0.1:0").unwrap(), AUTHORITY.issue("origin.test").server(&[]));
    let rule = format!("map wss://site.test/ wss://origin.test:{}/\n", listener.local_addr().unwrap().port());
    thread::spawn(move || {
        let mut connection = Connection::on(Wire::accept(listener.accept().unwrap().0, Some(&config)));
        connection.any_head();
        connection.write("HTTP/1.1 101 Go\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\r\n");
        let mut all = Vec::new();
        std::io::copy(connection.input(), &mut all).unwrap();
        connection.write(all).wire().announce_end()
    });
    let proxy = before(&Origin::always(reply(200))).tls().file("remap.config", rule).start();
    let (mut connection, mut echoed) = (proxy.connect_securely(), Vec::new());

    assert_eq!(
        connection.start(&get("/").field("Connection", "Upgrade").field("Upgrade", "websocket")).head().status,
        101
    );
    connection.wire().write_all(&noise(1, MIB)).and_then(|()| connection.wire().announce_end()).unwrap();

    std::io::copy(connection.input(), &mut echoed).unwrap();
    assert!(echoed == noise(1, MIB));
}

#[test]
fn a_request_for_https_goes_to_its_parent_with_tls_and_a_redirect_to_https_is_followed() {
    let secure = origin_for(&AUTHORITY.issue("origin.test"));
    let parent = format!("dest_domain=. parent=\"{}\" go_direct=false\n", secure.address);
    let setup = before(&secure).file("remap.config", "map / https://origin.test/").file("parent.config", parent);
    assert_eq!(setup.record("http.parent_proxy.self_detect", 0).start().get("/a").body, "hello");
    assert_eq!(secure.last().target(), "https://origin.test/a");

    let plain =
        Origin::always(reply(302).field("Location", format!("https://origin.test:{}/b", secure.address.port())));
    let setup = before(&secure).file("remap.config", format!("map / {}/", plain.url()));
    let proxy =
        setup.record("http.number_of_redirections", 1).record("http.redirect.actions", "default:follow").start();
    assert_eq!((proxy.get("/").body.text(), secure.last().target()), ("hello".into(), "/b"));
}

#[test]
fn nginx_with_a_self_signed_certificate_is_trusted_by_that_certificate() {
    if !installed("nginx") || !installed("openssl") {
        return;
    }
    let (home, secure) = (Setup::new().file("big", noise(1, 3 * MIB)), own_address());
    openssl(&home, "req -x509 -newkey rsa:2048 -nodes -subj /CN=origin.test -keyout key -out cert", b"");
    let (certificate, folder) = (fs::read(home.path("cert")).unwrap(), home.folder().display().to_string());
    let server =
        format!("listen {secure} ssl; ssl_certificate {folder}/cert; ssl_certificate_key {folder}/key; expires 1h;");
    let _nginx = Peer::nginx(home, &server);
    let setup = before(&Origin::always(reply(200))).file("hosts", format!("{} origin.test", secure.ip()));
    let proxy = setup.file("remap.config", format!("map / https://origin.test:{}/", secure.port())).start();
    assert_eq!(proxy.get("/big").status, 502);

    let proxy = proxy.stop().file("ca.pem", certificate).start();
    assert_eq!(proxy.get("/big").body, noise(1, 3 * MIB));
    assert!(proxy.get("/big").is_hit());
}

#[test]
fn the_log_says_whether_an_origin_got_our_certificate_and_rules_see_both() {
    let (origin, own) = (origin_for(&AUTHORITY.issue("origin.test")), AUTHORITY.issue("edge"));
    let rules = "cond %{READ_RESPONSE_HDR_HOOK}\n\
                 set-header Names \"%{OUTBOUND:CLIENT-CERT:SUBJECT}|%{OUTBOUND:SERVER-CERT:SUBJECT}\"";
    for (file, names, logged) in [("own.pem", "CN = edge|CN = origin.test", "2"), ("NULL", "|CN = origin.test", "1")] {
        let setup = before(&origin).file("own.pem", own.combined()).record("ssl.client.cert.filename", file);
        let setup = setup.file("plugin.config", "header_rewrite.so rules").file("rules", rules);
        let proxy = setup.logging("%<pscert>").start();

        assert_eq!(proxy.get("/").field("Names"), Some(names.into()));
        assert_eq!(lines_of(&proxy.setup().path("state/access.log"), 1), [logged]);
    }
}
