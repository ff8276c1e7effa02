//! TLS with clients: certificates, versions and suites, resumption, stapling and early data.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::process::Stdio;
use std::time::Duration;
use std::{fs, thread};

use rustls::version::{TLS12, TLS13};

use crate::kit::*;

pub fn site(origin: &Origin) -> Setup {
    Proxy::before(origin).tls()
}

fn shown(proxy: &Proxy, name: &str) -> Vec<u8> {
    TlsClient::new().connect(proxy.address, name).handshake().certificates.remove(0)
}

/// Runs `openssl` in the folder, and returns all that it printed.
pub fn openssl(setup: &Setup, arguments: &str, input: &[u8]) -> String {
    let mut command = tool("openssl");
    command.args(arguments.split(' ')).current_dir(setup.folder());
    let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    let _ = child.stdin.take().unwrap().write_all(input);
    let output = child.wait_with_output().unwrap();
    String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into()
}

/// One request through `openssl s_client`.
pub fn s_client(proxy: &Proxy, options: &str) -> String {
    let arguments = format!("s_client -connect {} -ign_eof -CAfile ca.pem {options}", proxy.address);
    openssl(proxy.setup(), arguments.trim(), &get("/").field("Connection", "close").bytes())
}

fn resumes(client: &TlsClient, proxy: &Proxy) -> bool {
    let mut connection = client.connect(proxy.address, "site.test");
    assert_eq!(connection.send(get("/")).status, 200);
    connection.handshake().is_resumed
}

#[test]
fn bodies_of_any_size_go_both_ways_and_are_then_hits() {
    let origin = Origin::serve(|seen| {
        reply(200).max_age(60).body([&seen.body[..], &noise(1, seen.target()[1..].parse().unwrap())].concat())
    });
    let proxy = site(&origin).start();
    let mut connection = proxy.connect_securely();

    for len in [0, 1, 16 * KIB, 128 * KIB + 1, 3 * MIB] {
        let replies = [(); 3].map(|()| connection.send(get(&format!("/{len}"))));
        assert!(replies.iter().all(|reply| reply.body == noise(1, len)) && replies[2].is_hit(), "{len}");
    }
    assert_eq!(connection.send(request("POST", "/0").body(noise(2, 3 * MIB))).body, noise(2, 3 * MIB));
}

#[test]
fn a_body_that_ends_with_the_close_is_whole_only_if_tls_says_so() {
    let origin =
        Origin::script([reply(200).body("all").chunked(), reply(200).body("part of it").chunked().cut_after(4)]);
    let proxy = site(&origin).start();

    let [whole, cut] = [(); 2].map(|()| proxy.connect_securely().send(get("/").http_1_0()));

    assert!(whole.whole && whole.body == "all" && !cut.whole);
}

#[test]
fn rules_tell_https_from_http_and_a_url_must_fit_its_connection() {
    let (origin, plain) = (Origin::serve(|seen| reply(200).body(seen.target())), own_address());
    let rules = format!("map https://site.test/ {0}/secure/\nmap http://site.test/ {0}/plain/\n", origin.url());
    let setup = site(&origin).file("remap.config", rules).record("http.insert_forwarded", "proto|connection=full");
    let ports =
        format!("{}:ssl:ip-in={} {}:ip-in={}", setup.address.port(), setup.address.ip(), plain.port(), plain.ip());
    let proxy = setup.record("http.server_ports", ports).record("ssl.hsts_max_age", 60).start();

    assert_eq!(proxy.connect_securely().send(get("/a")).body, "/secure/a");
    assert_eq!(origin.last().field("Forwarded").unwrap(), "proto=https;connection=http/1.1-tls/1.3-tcp-ipv4");
    assert!(!Connection::to(plain).send(get("/a")).has("Strict-Transport-Security"));
    assert_eq!(Connection::to(plain).send(get("https://site.test/a")).status, 400);
    assert_eq!(proxy.connect_securely().send(get("http://site.test/a")).status, 400);

    let proxy = proxy.stop().record("ssl.client.scheme_proto_mismatch_policy", 1).start();
    assert_eq!(Connection::to(plain).send(get("https://site.test/a")).body, "/secure/a");
    eventually("it warns", || proxy.log().contains("does not fit the connection"));
}

#[test]
fn hsts_replaces_the_origins_own_on_misses_and_hits() {
    let origin = Origin::always(reply(200).max_age(60).field("Strict-Transport-Security", "max-age=1"));
    let fields = |proxy: &Proxy| {
        let mut connection = proxy.connect_securely();
        [(); 3].map(|()| connection.send(get("/")).field("Strict-Transport-Security").unwrap())
    };

    assert_eq!(fields(&site(&origin).start()), ["max-age=1"; 3]);
    let proxy = site(&origin).record("ssl.hsts_max_age", 60).record("ssl.hsts_include_subdomains", 1).start();
    assert_eq!(fields(&proxy), ["max-age=60; includeSubDomains"; 3]);
}

#[test]
fn a_certificate_is_chosen_by_name_then_wildcard_then_address() {
    let (origin, other) = (Origin::always(reply(200)), own_address());
    let setup = site(&origin);
    let (own, ips) = (setup.address, format!("{} {}", setup.address.ip(), other.ip()));
    let names = ["*.a.test", "www.a.test", &format!("port.test x.y.a.test {ips}"), &format!("b.test {ips}")];
    let [wild, exact, by_port, by_address] = names.map(|names| AUTHORITY.issue(names));
    let ports = [own, other].map(|address| format!("{}:ssl:ip-in={}", address.port(), address.ip())).join(" ");
    let list = format!(
        "ssl_multicert:\n- {{ssl_cert_name: site.pem, dest_ip: '*'}}\n- {{ssl_cert_name: 0.pem}}\n\
         - {{ssl_cert_name: 1.pem}}\n- {{ssl_cert_name: 3.pem, dest_ip: '{}'}}\n- {{ssl_cert_name: 3.pem, dest_ip: '{}'}}\n\
         - {{ssl_cert_name: 2.pem, dest_ip: '{own}'}}\n",
        own.ip(),
        other.ip()
    );
    let setup = [&wild, &exact, &by_port, &by_address]
        .iter()
        .enumerate()
        .fold(setup, |setup, (at, identity)| setup.file(&format!("{at}.pem"), identity.combined()));
    let proxy = setup.record("http.server_ports", ports).file("ssl_multicert.yaml", list).start();

    assert_eq!(shown(&proxy, "WWW.a.test"), exact.der());
    assert_eq!(shown(&proxy, "mail.a.test"), wild.der());
    assert_eq!(shown(&proxy, &own.ip().to_string()), by_port.der());
    assert_eq!(TlsClient::new().connect(other, &other.ip().to_string()).handshake().certificates[0], by_address.der());
}

#[test]
fn chains_are_put_together_from_the_folders_that_the_records_name() {
    let (origin, middle, extra) = (Origin::always(reply(200)), AUTHORITY.intermediate(), Authority::new("extra"));
    let leaf = middle.issue("site.test");
    let proxy = (site(&origin).file("certs/leaf.pem", &leaf.certificate).file("keys/leaf.key", &leaf.key))
        .file("authorities/middle.pem", middle.pem())
        .file("certs/shared.pem", extra.pem())
        .file("list", "ssl_cert_name=leaf.pem ssl_key_name=leaf.key ssl_ca_name=middle.pem\n")
        .record("ssl.server.multicert.filename", "list")
        .record("ssl.server.cert.path", "certs")
        .record("ssl.server.private_key.path", "keys")
        .record("ssl.CA.cert.path", "authorities")
        .record("ssl.server.cert_chain.filename", "shared.pem")
        .start();

    assert_eq!(proxy.connect_securely().handshake().certificates.len(), 3);
}

#[test]
fn keys_load_in_the_usual_encodings_and_rsa_serves_those_who_lack_ecdsa() {
    if !installed("openssl") {
        return;
    }
    let origin = Origin::always(reply(200));
    let mut setup = site(&origin).file("phrase", "open sesame\n");
    for command in [
        "genrsa -traditional -out rsa.key 2048",
        "ecparam -name secp384r1 -genkey -out ec.key",
        "genpkey -algorithm ed25519 -out ed.key",
        "req -x509 -key rsa.key -subj /CN=both.test -out rsa.pem",
        "req -x509 -key ec.key -subj /CN=both.test -out ec.pem",
        "req -x509 -key ed.key -subj /CN=der.test -outform DER -out ed.der",
        "pkey -in ed.key -outform DER -out ed.key.der",
        "req -x509 -key ec.key -subj /CN=locked.test -out locked.pem",
        "pkcs8 -topk8 -in ec.key -passout file:phrase -out locked.key",
        "req -new -key rsa.key -subj /CN=old.test -out old.csr",
        "x509 -req -in old.csr -signkey rsa.key -out old.pem",
    ] {
        openssl(&setup, command, b"");
    }
    let read = |name| fs::read_to_string(setup.path(name)).unwrap();
    let from_windows = format!("\u{feff}{}{}", read("rsa.key").trim(), read("old.pem")).replace('\n', "\r\n");
    let list = format!(
        "ssl_cert_name=rsa.pem,ec.pem ssl_key_name=rsa.key,ec.key\nssl_cert_name=ed.der ssl_key_name=ed.key.der\n\
         ssl_cert_name=locked.pem ssl_key_name=locked.key ssl_key_dialog=\"exec:/bin/cat '{}'\"\nssl_cert_name=old.pem\n",
        setup.path("phrase").display()
    );
    setup = setup.file("old.pem", from_windows).file("ssl_multicert.config", list);
    let proxy = setup.start();

    for (options, signature) in [
        ("both.test", "ECDSA"),
        ("both.test -sigalgs rsa_pss_rsae_sha256", "RSA-PSS"),
        ("both.test -tls1_2 -cipher aRSA", "RSA"),
        ("der.test", "ed25519"),
        ("locked.test", "ECDSA"),
        ("old.test", "RSA"),
    ] {
        let said = s_client(&proxy, &format!("-servername {options}")).to_lowercase().replace("rsa_pss", "rsa-pss");
        assert!(said.contains(&format!("peer signature type: {signature}").to_lowercase()), "{options}: {said}");
        assert!(said.contains("http/1.1 200"), "{options}: {said}");
    }
    assert!(!s_client(&proxy, "-servername unknown.test").contains("HTTP/1.1"));
}

#[test]
fn a_wrong_key_a_missing_file_and_an_expired_certificate_are_named_with_their_paths() {
    let origin = Origin::always(reply(200));
    let expired = AUTHORITY.issue_with("old.test", rcgen::KeyPair::generate().unwrap(), |params| {
        params.not_after = rcgen::date_time_ymd(2001, 2, 3);
    });
    let list = "dest_ip=* ssl_cert_name=site.pem\nssl_cert_name=site.pem ssl_key_name=old.pem\nssl_cert_name=gone.pem\n\
                ssl_cert_name=old.pem\nssl_cert_name=ca.pem\n";
    let setup = site(&origin).file("old.pem", expired.combined()).file("ssl_multicert.config", list);

    let (is_usable, said) = setup.run(&["check"]);

    let said = said.replace(&format!("{}/", setup.folder().display()), "/");
    assert!(!is_usable && !setup.run(&["run"]).0);
    for line in [
        "ssl_multicert.config:2: the key in /old.pem does not belong to the first certificate in /site.pem",
        "ssl_multicert.config:3: cannot read /gone.pem",
        "ssl_multicert.config:4: warning: the certificate in /old.pem expired on 2001-02-03",
        "ssl_multicert.config:5: /ca.pem holds no private key",
    ] {
        assert!(said.contains(line), "{said}");
    }
    let proxy = setup.record("ssl.server.multicert.exit_on_load_fail", 0).start();
    assert_eq!(proxy.connect_securely().send(get("/")).status, 200);
}

#[test]
fn each_of_many_certificates_is_served_for_its_own_name_and_a_fault_keeps_its_line() {
    let (origin, numbers) = (Origin::always(reply(200)), 1..=100);
    let identities: Vec<_> = numbers.clone().map(|number| AUTHORITY.issue(&format!("n{number}.test"))).collect();
    let list: String = numbers.clone().map(|number| format!("ssl_cert_name={number}.pem\n")).collect();
    let setup = site(&origin).file("ssl_multicert.config", list).record("ssl.server.multicert.exit_on_load_fail", 0);
    let setup = numbers.zip(&identities).fold(setup, |setup, (at, it)| setup.file(&format!("{at}.pem"), it.combined()));

    let proxy = setup.file("70.pem", "lost").start();

    assert!(
        (1..=100).step_by(9).all(|number| shown(&proxy, &format!("n{number}.test")) == identities[number - 1].der())
    );
    assert!(proxy.log().contains("ssl_multicert.config:70: warning"), "{}", proxy.log());
}

#[test]
fn a_certificate_that_is_allowed_to_fail_keeps_its_last_good_version_and_holds_up_no_renewal() {
    let origin = Origin::always(reply(200));
    let [a, renewed_a, b, renewed_b] = ["a.test", "a.test", "b.test", "b.test"].map(|name| AUTHORITY.issue(name));
    let setup = site(&origin).file("ssl_multicert.config", "ssl_cert_name=a.pem\nssl_cert_name=b.pem");
    let setup = setup.file("a.pem", a.combined()).file("b.pem", b.combined());
    let proxy = setup.record("ssl.server.multicert.exit_on_load_fail", 0).start();
    let served = || ["a.test", "b.test"].map(|name| shown(&proxy, name));

    proxy.setup().rewrite("a.pem", renewed_a.combined());
    for fault in ["half-written", "still so"] {
        proxy.setup().rewrite("b.pem", fault);
        let said = proxy.ctl("config reload -s -l");
        assert!(said.contains("ssl_multicert.config:2: warning") && said.contains("last good version"), "{said}");
        assert_eq!(served(), [renewed_a.der(), b.der()]);
    }
    proxy.setup().rewrite("b.pem", renewed_b.combined());
    proxy.reload();
    assert_eq!(served(), [renewed_a.der(), renewed_b.der()]);
}

#[test]
fn check_reports_what_is_never_offered() {
    let setup =
        (site(&Origin::always(reply(200))).record("ssl.TLSv1_1", 1).record("ssl.allow_client_renegotiation", 1))
            .record("ssl.server.dhparams_file", "dh.pem")
            .record("ssl.server.cipher_suite", "ECDHE+AESGCM:DHE-RSA-AES128-GCM-SHA256")
            .record("ssl.server.groups_list", "X25519:ffdhe2048");

    let (is_usable, said) = setup.run(&["check"]);

    let causes = ["TLS 1.0 and 1.1", "renegotiated", "finite-field", "offered: DHE-RSA-AES128", "offered: ffdhe2048"];
    assert!(is_usable && causes.iter().all(|cause| said.contains(cause)), "{said}");
    assert!(!setup.record("ssl.TLSv1_2", 0).record("ssl.TLSv1_3", 0).run(&["check"]).0);
}

#[test]
fn the_records_choose_versions_suites_and_groups() {
    let origin = Origin::always(reply(200));
    let agreed = |records: &[(&str, &str)], client: &TlsClient| {
        let proxy =
            records.iter().fold(site(&origin).cores(1), |setup, (name, value)| setup.record(name, value)).start();
        let handshake = client.over(TcpStream::connect(proxy.address).unwrap(), "site.test").ok()?.handshake();
        Some(format!("{} {} {}", handshake.version, handshake.suite, handshake.group))
    };
    let (any, old, new) = (TlsClient::new(), TlsClient::of_version(&TLS12), TlsClient::of_version(&TLS13));
    let chosen = [
        ("ssl.server.TLSv1_3.cipher_suites", "TLS_CHACHA20_POLY1305_SHA256:TLS_AES_256_GCM_SHA384"),
        ("ssl.server.cipher_suite", "ECDHE-ECDSA-AES128-GCM-SHA256"),
        ("ssl.server.groups_list", "P-384"),
    ];

    assert_eq!(agreed(&chosen, &any).unwrap(), "TLSv1_3 TLS13_CHACHA20_POLY1305_SHA256 secp384r1");
    assert_eq!(agreed(&chosen, &old).unwrap(), "TLSv1_2 TLS_ECDHE_ECDSA_WITH_AES_128_GCM_SHA256 secp384r1");
    assert!(agreed(&[chosen[0], ("ssl.server.honor_cipher_order", "0")], &any).unwrap().contains("AES_256"));
    assert_eq!(agreed(&[("ssl.TLSv1_2", "0")], &old), None);
    assert_eq!(agreed(&[("ssl.TLSv1_3", "0")], &new), None);
    assert_eq!(agreed(&[("ssl.server.version.min", "3")], &old), None);
    assert!(agreed(&[("ssl.server.version.max", "2")], &any).unwrap().starts_with("TLSv1_2"));
}

#[test]
fn a_client_that_puts_chacha_first_gets_it_if_the_record_says_so() {
    let origin = Origin::always(reply(200));
    for (is_on, suite) in [(0, "TLS_AES_256_GCM_SHA384"), (1, "TLS_CHACHA20_POLY1305_SHA256")] {
        if installed("openssl") {
            let proxy = site(&origin).record("ssl.server.prioritize_chacha", is_on).start();
            let said = s_client(&proxy, "-ciphersuites TLS_CHACHA20_POLY1305_SHA256:TLS_AES_256_GCM_SHA384");
            assert!(said.contains(&format!("Cipher is {suite}")), "{said}");
        }
    }
}

#[test]
fn sessions_resume_on_every_core_by_ticket_or_from_the_cache() {
    let origin = Origin::always(reply(200));
    let no_cache = ("ssl.session_cache", 0);
    let no_tickets = ("ssl.server.session_ticket.enable", 0);
    let cases = [
        (vec![no_cache], true),
        (vec![no_tickets], true),
        (vec![no_tickets, no_cache], false),
        (vec![no_tickets, ("ssl.session_cache.size", 0)], false),
    ];
    for (records, expected) in cases {
        let proxy = records.iter().fold(site(&origin), |setup, (name, value)| setup.record(name, value)).start();
        for client in [&TLS12, &TLS13].map(TlsClient::of_version) {
            assert!(!resumes(&client, &proxy));
            assert!((0..12).all(|_| resumes(&client, &proxy) == expected), "{records:?}");
        }
    }
}

#[test]
fn a_session_expires_and_none_is_offered_when_the_number_of_tickets_is_zero() {
    let origin = Origin::always(reply(200));
    let none = site(&origin).record("ssl.server.session_ticket.number", 0).start();
    let own = |line: &str| site(&origin).record("ssl.session_cache", 0).file("ssl_multicert.config", line).start();
    let lines = ["ssl_cert_name=site.pem ssl_ticket_number=0", "ssl_cert_name=site.pem ssl_ticket_enabled=0"];
    for proxy in [none, own(lines[0]), own(lines[1])] {
        let client = TlsClient::new();
        assert!(!resumes(&client, &proxy) && !resumes(&client, &proxy));
    }

    let (proxy, client) = (site(&origin).record("ssl.session_cache.timeout", 1).start(), TlsClient::of_version(&TLS12));
    resumes(&client, &proxy);
    thread::sleep(Duration::from_millis(1100));
    assert!(!resumes(&client, &proxy));
}

#[test]
fn a_key_file_carries_tickets_across_restarts_until_its_key_is_rotated_out() {
    let (origin, [old, new]) = (Origin::always(reply(200)), [1, 2].map(|seed| noise(seed, 48)));
    let setup = site(&origin).record("ssl.server.ticket_key.filename", "tickets").file("tickets", &old);
    let (proxy, clients) = (setup.start(), [TlsClient::new(), TlsClient::new()]);
    clients.iter().for_each(|client| assert!(!resumes(client, &proxy)));

    let proxy = proxy.stop().file("tickets", [&new[..], &old].concat()).start();
    assert!(resumes(&clients[0], &proxy));

    let proxy = proxy.stop().file("tickets", &new).start();
    assert!(resumes(&clients[0], &proxy) && !resumes(&clients[1], &proxy));
    assert!(proxy.stop().file("tickets", "short").run(&["check"]).1.contains("shorter than one ticket key"));
}

#[test]
fn a_handshake_that_stalls_or_is_not_tls_is_closed() {
    let proxy = site(&Origin::always(reply(200))).record("ssl.handshake_timeout_in", 1).start();

    assert!(proxy.connect().write([22, 3, 1, 1]).closes());
    assert!(proxy.connect().start(&get("/")).closes());
}

#[test]
fn records_are_no_larger_than_the_record_says() {
    let origin = Origin::always(reply(200).body(noise(1, 2 * MIB)));
    let sizes = |setting: i32| {
        let proxy = site(&origin).record("ssl.max_record_size", setting).start();
        let (mut connection, mut raw) = (proxy.connect_securely(), Vec::new());
        connection.start(&get("/").field("Connection", "close")).stream().read_to_end(&mut raw).unwrap();
        let (mut rest, mut sizes) = (&raw[..], Vec::new());
        while let [_, _, _, high, low, later @ ..] = rest {
            sizes.push(usize::from(u16::from_be_bytes([*high, *low])) - 17);
            rest = &later[sizes.last().unwrap() + 17..];
        }
        (sizes[..sizes.len().min(300)].iter().copied().max().unwrap(), sizes.into_iter().max().unwrap())
    };

    assert_eq!(sizes(0).1, 16384);
    assert_eq!(sizes(2000), (2000, 2000));
    assert_eq!(sizes(-1).0, 1300);
}

#[test]
fn the_key_log_gets_each_secret() {
    let proxy = site(&Origin::always(reply(200))).record("ssl.keylog_file", "secrets").start();

    proxy.connect_securely().send(get("/"));

    let lines = || fs::read_to_string(proxy.setup().path("secrets")).unwrap_or_default();
    eventually("the secrets are written", || lines().contains("SERVER_TRAFFIC_SECRET_0 "));
    assert!(lines().lines().all(|line| line.split(' ').map(str::len).skip(1).eq([64, 96])));
}

#[test]
fn early_data_is_off_by_default_and_then_for_safe_requests_only() {
    let origin = Origin::always(reply(200));
    // The client never finishes its handshake, as one that replays could not.
    let early = |proxy: &Proxy, request: Request| {
        let mut client = TlsClient::new();
        client.0.enable_early_data = true;
        resumes(&client, proxy);
        let (mut tls, mut stream) = (client.begin("site.test"), TcpStream::connect(proxy.address).unwrap());
        tls.early_data()?.write_all(&request.bytes()).unwrap();
        while tls.wants_write() {
            tls.write_tls(&mut stream).unwrap();
        }
        let mut status = [0; 12];
        while tls.reader().read(&mut status).is_err() {
            assert_ne!(tls.read_tls(&mut stream).unwrap(), 0);
            tls.process_new_packets().unwrap();
        }
        Some(String::from_utf8_lossy(&status[9..]).into_owned())
    };
    assert_eq!(early(&site(&origin).start(), get("/")), None);

    let proxy = site(&origin).record("ssl.server.max_early_data", 16384).start();
    assert_eq!(early(&proxy, get("/early")).unwrap(), "200");
    assert_eq!(origin.last().field("Early-Data").unwrap(), "1");
    assert_eq!(early(&proxy, request("POST", "/").body("x")).unwrap(), "425");
    assert_eq!(early(&proxy, get("/?buy")).unwrap(), "425");

    let proxy = proxy.stop().record("ssl.server.allow_early_data_params", 1).start();
    assert_eq!(early(&proxy, get("/?buy")).unwrap(), "200");
}

#[test]
fn ocsp_responses_are_fetched_renewed_and_read_from_files() {
    if !installed("openssl") {
        return;
    }
    let (origin, workshop) = (Origin::always(reply(200)), std::sync::Arc::new(Setup::new()));
    let folder = workshop.clone();
    let responder = Origin::serve(move |seen| {
        let signing = "-index index -CA ca.pem -rsigner ca.pem -rkey ca.key -ndays 1";
        openssl(&folder, &format!("ocsp {signing} -reqin - -respout fetched.der"), &seen.body);
        reply(200).body(fs::read(folder.path("fetched.der")).unwrap())
    });
    let (key, access) = ("-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes", "authorityInfoAccess=OCSP;URI:");
    let leaf = format!("-CA ca.pem -CAkey ca.key -set_serial 7 -addext {access}{}/ocsp", responder.url());
    openssl(&workshop, &format!("req -x509 {key} -subj /CN=ca -keyout ca.key -out ca.pem"), b"");
    openssl(&workshop, &format!("req -x509 {key} -subj /CN=site.test {leaf} -keyout leaf.key -out leaf.pem"), b"");
    let set_state = |state: &str, date: &str| {
        fs::write(workshop.path("index"), format!("{state}\t491231000000Z\t{date}\t07\tunknown\t/CN=site.test\n"))
            .unwrap();
    };
    let all = ["leaf.pem", "ca.pem", "leaf.key"].map(|name| fs::read(workshop.path(name)).unwrap()).concat();
    set_state("V", "");
    let setup = site(&origin).file("site.pem", all).record("ssl.ocsp.enabled", 1).record("ssl.ocsp.update_period", 1);
    let proxy = setup.record("ssl.ocsp.cache_timeout", 1).start();

    eventually("a response is stapled", || s_client(&proxy, "-status").contains("Cert Status: good"));
    let good = fs::read(workshop.path("fetched.der")).unwrap();
    set_state("R", "200101000000Z");
    eventually("it is renewed", || s_client(&proxy, "-status").contains("Cert Status: revoked"));

    let setup = proxy.stop().record("ssl.ocsp.response.path", "staples").file("staples/own.der", good);
    let proxy = setup.file("ssl_multicert.config", "dest_ip=* ssl_cert_name=site.pem ssl_ocsp_name=own.der").start();
    assert!(s_client(&proxy, "-status").contains("Cert Status: good"));
    let setup = proxy.stop().file("site.pem", AUTHORITY.issue("site.test").combined());
    assert!(setup.run(&["check"]).1.contains("the response is for another certificate"));
}

#[test]
fn a_silent_ocsp_responder_is_given_up_on_and_holds_up_nobody() {
    let responder = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}", responder.local_addr().unwrap());
    let access = [
        &[
            0x30,
            url.len() as u8 + 14,
            0x30,
            url.len() as u8 + 12,
            6,
            8,
            43,
            6,
            1,
            5,
            5,
            7,
            48,
            1,
            0x86,
            url.len() as u8,
        ],
        url.as_bytes(),
    ];
    let leaf = AUTHORITY.issue_with("site.test", rcgen::KeyPair::generate().unwrap(), |params| {
        let extension = rcgen::CustomExtension::from_oid_content(&[1, 3, 6, 1, 5, 5, 7, 1, 1], access.concat());
        params.custom_extensions.push(extension);
    });
    let origin = Origin::always(reply(200));
    let setup = site(&origin).file("site.pem", leaf.combined() + &AUTHORITY.pem()).record("ssl.ocsp.enabled", 1);
    let proxy = setup.record("ssl.ocsp.request_timeout", 1).record("ssl.ocsp.request_mode", 1).start();

    assert_eq!(proxy.connect_securely().send(get("/")).status, 200);
    eventually("it gives up", || proxy.log().contains("no OCSP response") && proxy.log().contains(&url));
    let mut start = [0; 6];
    responder.accept().unwrap().0.read_exact(&mut start).unwrap();
    assert_eq!(&start, b"GET /M");
}

#[test]
fn the_command_line_alone_serves_https_from_an_https_origin_to_curl() {
    if !installed("curl") {
        return;
    }
    let origin = Origin::always(reply(200).body("hello")).secured(AUTHORITY.issue("127.0.0.1").server(&[]));
    let setup = Setup::new().tls();
    let (address, store) = (setup.address.to_string(), format!("{}:64M", setup.path("store").display()));
    let mut command = ringroad();
    command.args(["run", "--origin", &origin.url(), "--listen", &address, "--storage", &store]);
    command
        .args(["--cert", "site.pem", "--key", "site.pem"])
        .current_dir(setup.folder())
        .env("SSL_CERT_FILE", "ca.pem");
    let proxy = setup.start_with(command);

    let mut curl = tool("curl");
    curl.args(["-sS", "--http1.1", "--noproxy", "*", "--cacert"]).arg(proxy.setup().path("ca.pem"));
    assert_eq!(curl.arg(format!("https://{address}/")).output().unwrap().stdout, b"hello");
    assert!(proxy.log().contains(&format!("ready: https://{address}")));
}

#[test]
fn a_client_may_update_its_keys_between_large_replies() {
    let origin = Origin::always(reply(200).max_age(60).body(noise(1, MIB)));
    let proxy = Proxy::before(&origin).tls().start();
    let mut connection = proxy.connect_securely();

    for _ in 0..4 {
        assert!(connection.send(get("/")).body == noise(1, MIB));
        let Wire::Client(tls) = connection.wire() else { panic!("it is a TLS client") };
        tls.conn.refresh_traffic_keys().unwrap();
    }
}
