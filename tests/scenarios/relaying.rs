//! HTTP/1.0 and 1.1 on both sides, whatever the cache does.

use std::io::Read;
use std::net::Shutdown;

use crate::kit::*;

#[test]
fn one_connection_carries_many_requests_on_each_side() {
    let origin = Origin::counting("no-store");
    let proxy = Proxy::before(&origin).start();
    let mut connection = proxy.connect();

    for number in 0..20 {
        assert_eq!(connection.send(get("/page")).body, number.to_string());
    }
    assert_eq!(origin.connections(), 1);
}

#[test]
fn pipelined_requests_are_answered_in_order() {
    let origin = Origin::serve(|seen| reply(200).max_age(60).body(seen.target()));
    let proxy = Proxy::before(&origin).start();
    let targets: Vec<_> = (0..300).map(|number| format!("/{}", number % 7)).collect();

    let mut connection = proxy.connect();
    connection.write(targets.iter().flat_map(|target| get(target).bytes()).collect::<Vec<_>>());

    targets.iter().for_each(|target| assert_eq!(connection.reply().body, *target));
    assert_eq!(origin.requests(), 7);
}

#[test]
fn a_request_may_arrive_a_byte_at_a_time_and_after_empty_lines() {
    let origin = Origin::always(reply(200).body("whole"));
    let proxy = Proxy::before(&origin).start();
    let mut connection = proxy.connect();

    connection.write("\r\n");
    proxy.settle();
    request("POST", "/").body("upload").bytes().iter().for_each(|byte| _ = connection.write([*byte]));

    assert_eq!(connection.reply().body, "whole");
    assert_eq!(origin.last().body, b"upload");
}

#[test]
fn a_client_that_has_stopped_sending_still_gets_its_reply() {
    let origin = Origin::always(reply(200).body(noise(1, MIB)));
    let proxy = Proxy::before(&origin).start();

    let mut connection = proxy.begin(get("/"));
    connection.stream().shutdown(Shutdown::Write).unwrap();

    assert_eq!(connection.reply().body, noise(1, MIB));
}

#[test]
fn a_body_of_unknown_length_is_chunked_for_1_1_and_ended_by_a_close_for_1_0() {
    for script in [reply(200).chunked(), reply(200).until_close()] {
        let origin = Origin::always(script.body(noise(1, 300 * KIB)));
        let proxy = Proxy::before(&origin).start();

        let (new, old) = (proxy.get("/"), proxy.send(get("/").http_1_0()));

        assert_eq!((new.field("Transfer-Encoding").as_deref(), old.has("Transfer-Encoding")), (Some("chunked"), false));
        assert!([new, old].iter().all(|reply| reply.whole && reply.body == noise(1, 300 * KIB)));
    }
}

#[test]
fn a_1_0_connection_stays_open_only_if_it_asks_to() {
    let origin = Origin::always(reply(200).max_age(60).body("page"));
    let proxy = Proxy::before(&origin).start();
    let mut connection = proxy.connect();

    for _ in 0..4 {
        let reply = connection.send(get("/").http_1_0().field("Connection", "keep-alive"));
        assert_eq!(reply.field("Connection").unwrap(), "keep-alive");
    }
    assert_eq!(connection.send(get("/").http_1_0()).body, "page");
    assert!(connection.closes());
}

#[test]
fn head_gets_the_length_and_no_body() {
    let origin = Origin::always(reply(200).max_age(60).body("12345"));
    let proxy = Proxy::before(&origin).start();
    let mut connection = proxy.connect();

    for method in ["HEAD", "GET", "HEAD", "HEAD", "GET"] {
        let reply = connection.send(request(method, "/"));
        assert_eq!(reply.field("Content-Length").unwrap(), "5");
        assert_eq!(reply.body, if method == "GET" { "12345" } else { "" });
    }
    assert_eq!(origin.seen().iter().map(Seen::method).collect::<Vec<_>>(), ["HEAD", "GET"]);
}

#[test]
fn uploads_arrive_whole_whether_counted_or_chunked() {
    let origin = Origin::always(reply(201));
    let proxy = Proxy::before(&origin).start();
    let mut connection = proxy.connect();

    assert_eq!(connection.send(request("PUT", "/").body(noise(1, 20 * MIB))).status, 201);
    assert!(origin.last().body == noise(1, 20 * MIB));

    connection.start(&request("POST", "/").field("Transfer-Encoding", "chunked"));
    assert_eq!(connection.write("3;note=x\r\nabc\r\n2\r\nde\r\n0\r\nChecksum: 1\r\n\r\n").reply().status, 201);
    assert_eq!(origin.last().body, b"abcde");
    assert_eq!(origin.connections(), 1);
}

#[test]
fn the_origin_is_asked_whether_to_continue_unless_the_proxy_is_told_to_say_so() {
    for answers_itself in [false, true] {
        let origin = Origin::always(reply(204));
        let proxy = Proxy::before(&origin).record("http.send_100_continue_response", u8::from(answers_itself)).start();

        let mut connection =
            proxy.begin(request("PUT", "/").field("Expect", "100-continue").field("Content-Length", 4));
        assert!(connection.any_head().first_line.starts_with("HTTP/1.1 100 "));
        let reply = connection.write("body").reply();

        assert_eq!((reply.status, reply.interim.len()), (204, 0));
        assert_eq!(origin.last().has("Expect"), !answers_itself);
        assert_eq!(proxy.send(request("PUT", "/").field("Expect", "a miracle")).status, 417);
    }
}

#[test]
fn interim_replies_are_forwarded_and_never_stored() {
    let hints = "HTTP/1.1 103 Early Hints\r\nLink: </style.css>\r\n\r\n";
    let origin = Origin::always(reply(200).max_age(60).preceded_by(hints));
    let proxy = Proxy::before(&origin).start();

    assert_eq!(proxy.get("/").interim[0].field("Link").unwrap(), "</style.css>");
    let hit = proxy.get("/");
    assert!(hit.is_hit() && hit.interim.is_empty() && !hit.has("Link"));
    assert!(proxy.send(get("/other").http_1_0()).interim.is_empty());
}

#[test]
fn hop_by_hop_fields_stop_at_the_proxy() {
    let origin = Origin::always(
        reply(200).field("Connection", "X-Inner").field("X-Inner", 1).field("Keep-Alive", "max=5").field("X-Outer", 1),
    );
    let proxy = Proxy::before(&origin).start();

    let hops = [
        ("Connection", "X-Secret"),
        ("X-Secret", "1"),
        ("TE", "trailers"),
        ("Upgrade", "h2c"),
        ("Proxy-Authorization", "x"),
    ];
    let reply =
        proxy.send(hops.iter().fold(get("/").field("X-Kept", 1), |request, (name, value)| request.field(name, value)));

    assert!(hops.iter().all(|(name, _)| !origin.last().has(name)) && origin.last().has("X-Kept"));
    assert!(!reply.has("X-Inner") && !reply.has("Keep-Alive") && reply.has("X-Outer") && reply.has("Date"));
}

#[test]
fn naming_the_length_in_connection_does_not_unframe_a_request() {
    let origin = Origin::always(reply(200));
    let proxy = Proxy::before(&origin).start();

    proxy.send(request("POST", "/").field("Connection", "Content-Length, Host").body("GET /smuggled HTTP/1.1\r\n\r\n"));

    assert_eq!((origin.requests(), origin.last().has("Host")), (1, true));
    assert!(origin.last().body.starts_with(b"GET /smuggled"));
}

#[test]
fn an_origin_may_be_named_rather_than_numbered() {
    let origin = Origin::always(reply(200).body("found"));
    let rule = format!("map / http://localhost:{}/\n", origin.address.port());
    let proxy = Setup::new().file("remap.config", rule).start();

    assert_eq!(proxy.get("/").body, "found");
}

#[test]
fn map_rules_choose_the_origin_the_path_and_the_host() {
    let (site, images) = (Origin::always(reply(200)), Origin::always(reply(200)));
    let rules = format!("map http://site.test/img/ {}/v2/\nmap http://site.test/ {}/\n", images.url(), site.url());
    let proxy = Setup::new().file("remap.config", &rules).start();

    proxy.get("/img/a.png?size=2");
    proxy.send(get("http://SITE.test:80/page").host("ignored.test"));

    assert_eq!((images.last().target(), site.last().target()), ("/v2/a.png?size=2", "/page"));
    assert_eq!(site.last().field("Host").unwrap(), site.address.to_string());
    assert_eq!(proxy.send(get("/").host("other.test")).status, 404);
    assert_eq!(proxy.send(get(&format!("{}/", site.url()))).status, 404);
    assert_eq!(proxy.send(request("CONNECT", &site.address.to_string())).status, 404);
}

#[test]
fn with_a_pristine_host_each_site_has_its_own_objects() {
    let origin = Origin::serve(|seen| reply(200).max_age(60).body(seen.field("Host").unwrap()));
    let proxy = Proxy::before(&origin).record("url_remap.pristine_host_hdr", 1).start();

    for (sent, seen) in
        [("a.test", "a.test"), ("b.test", "b.test"), ("a.test:81", "a.test:81"), ("A.test:80", "a.test")]
    {
        assert_eq!(proxy.send(get("/").host(sent)).body, seen);
    }
    assert_eq!(origin.requests(), 3);
}

#[test]
fn without_remap_required_a_request_goes_to_the_host_that_it_names() {
    let origin = Origin::always(reply(200).body("direct"));
    let proxy = Setup::new().record("url_remap.remap_required", 0).record("reverse_proxy.enabled", 0).start();

    assert_eq!(proxy.get(&format!("{}/page", origin.url())).body, "direct");
    assert_eq!(proxy.send(get("/page").host(&origin.address.to_string())).status, 400);
    assert_eq!(proxy.get(&proxy.url("/loop")).status, 400);
}

#[test]
fn a_request_that_comes_round_again_is_stopped() {
    let (one, other) = (Setup::new(), Setup::new());
    let rule = |to: &Setup| format!("map / http://{}/\n", to.address);
    let (to_one, to_other) = (rule(&one), rule(&other));
    let (one, _other) = (one.file("remap.config", to_other).start(), other.file("remap.config", to_one).start());

    let reply = one.get("/");

    assert!(reply.status == 400 && reply.body.text().contains("come back"), "{reply:?}");
}

#[test]
fn max_proxy_cycles_lets_a_request_pass_through_again() {
    let origin = Origin::always(reply(200).body("arrived"));
    for (cycles, status) in [(0, 400), (1, 200)] {
        let setup = Setup::new().record("http.max_proxy_cycles", cycles).record("http.cache.http", 0);
        let rules = format!("map /again/ {}/\nmap / http://{}/again/\n", origin.url(), setup.address);

        assert_eq!(setup.file("remap.config", rules).start().get("/").status, status);
    }
}

#[test]
fn max_forwards_counts_down_and_ends_at_the_proxy() {
    let origin = Origin::always(reply(204));
    let proxy = Proxy::before(&origin).start();

    proxy.send(request("OPTIONS", "/").field("Max-Forwards", 3));
    let echo = proxy.send(request("TRACE", "/path").field("Max-Forwards", 0).field("Cookie", "secret"));

    assert_eq!((origin.requests(), origin.last().field("Max-Forwards").unwrap()), (1, "2".into()));
    assert!(echo.body.text().starts_with("TRACE /path") && !echo.body.text().contains("secret"));
    assert_eq!(proxy.send(request("OPTIONS", "*")).status, 200);
}

#[test]
fn five_gigabytes_pass_to_a_slow_client_in_flat_memory() {
    let origin = Origin::always(reply(200).control("no-store").body(noise(1, MIB)).repeated(5 << 10));
    let proxy = Proxy::before(&origin).start();
    let before = proxy.peak_resident_bytes();

    let mut connection = proxy.begin(get("/"));
    assert_eq!(connection.head().field("Content-Length").unwrap(), (5u64 << 30).to_string());
    let mut last = usize::MAX;
    eventually("the origin is held back", || {
        proxy.settle();
        std::mem::replace(&mut last, origin.body_bytes_sent()) == last
    });
    assert!(last < 100 * MIB, "the origin sent {last} bytes to a client that read none");
    let expected = noise(1, MIB);
    (0..5 << 10).for_each(|_| assert!(connection.read(MIB) == expected));

    assert!(proxy.peak_resident_bytes() < before + 32 * MIB);
}

#[test]
fn a_client_that_sends_requests_and_reads_nothing_costs_bounded_memory() {
    let origin = Origin::always(reply(200).max_age(60).body(noise(1, 3 * KIB)));
    let proxy = Proxy::before(&origin).start();
    (0..8).for_each(|_| _ = proxy.get("/"));
    let before = proxy.peak_resident_bytes();

    let mut greedy = proxy.connect();
    greedy.stream().set_write_timeout(Some(std::time::Duration::from_millis(500))).unwrap();
    greedy.write(get("/").bytes().repeat(200_000));

    assert!(proxy.get("/").is_hit());
    assert!(proxy.peak_resident_bytes() < before + 16 * MIB);
    assert!(greedy.stream().read(&mut [0; 1]).is_ok());
}

#[test]
fn under_the_newer_filter_policy_a_filter_overrules_ip_allow_or_leaves_the_request_to_it() {
    let origin = Origin::always(reply(200).max_age(60));
    let actions = ["set_allow", "add_allow", "set_deny", "add_deny"];
    let rule = |action| format!("map /{action} {}/ @action={action} @method=get @src_ip=127.0.0.1\n", origin.url());
    let proxy = (Proxy::before(&origin).file("remap.config", actions.map(rule).concat()))
        .file("ip_allow.yaml", "ip_allow: [{apply: in, ip_addrs: 127.0.0.0/8, action: allow, methods: HEAD}]")
        .record("url_remap.acl_behavior_policy", 1)
        .start();
    let statuses = |client, method| {
        actions.map(|it| Connection::from(client, proxy.address).send(request(method, &format!("/{it}"))).status)
    };

    assert_eq!(statuses("127.0.0.1", "GET"), [200, 200, 403, 403]);
    assert_eq!(statuses("127.0.0.1", "HEAD"), [403, 200, 200, 200]);
    assert_eq!(statuses("127.0.0.1", "OPTIONS"), [403, 403, 200, 403]);
    assert_eq!([statuses("127.0.0.2", "GET"), statuses("127.0.0.2", "HEAD")], [[403; 4], [200; 4]]);
}

#[test]
fn the_use_of_an_error_template_is_noted_if_the_record_says_so() {
    for enabled in [0, 1] {
        let setup = Setup::new().file("body_factory/default/urlrouting#no_mapping", "lost");
        let mut proxy = setup.record("body_factory.enable_logging", enabled).start();

        assert_eq!(proxy.get("/a").body, "lost");

        let note = "the page for urlrouting#no_mapping in en answers http://site.test/a";
        assert_eq!(proxy.whole_log().matches(note).count(), enabled);
    }
}

#[test]
fn a_large_passed_body_ends_where_its_length_says_and_looks_cut_if_it_is() {
    let whole = reply(200).control("no-store").body(noise(1, 9 * MIB + 7));
    let origin = Origin::always(whole.clone());
    let proxy = Proxy::before(&origin).cores(1).start();
    let mut connection = proxy.connect();

    (0..3).for_each(|_| _ = connection.start(&get("/")));
    (0..3).for_each(|_| assert!(connection.reply().body == noise(1, 9 * MIB + 7)));
    assert_eq!(origin.connections(), 1);

    origin.switch_to(whole.cut_after(5 * MIB));
    let cut = connection.send(get("/"));
    assert!(!cut.whole && noise(1, 9 * MIB + 7).starts_with(&cut.body));
}
