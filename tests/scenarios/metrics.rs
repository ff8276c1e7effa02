//! What the running binary counts, and the ways to look at it.

use std::io::Write;
use std::process::Stdio;

use crate::kit::*;

#[test]
fn a_reading_has_every_request_that_ended_before_it() {
    let origin = Origin::serve(|seen| match seen.target() {
        "/private" => reply(200).control("private"),
        _ => reply(200).max_age(60).body(noise(1, 3000)),
    });
    let (setup, admin) = Proxy::before(&origin).with_admin();
    let proxy = setup.start();
    let mut connection = proxy.connect();

    for sent in 1..=50 {
        connection.send(get("/page"));
        Metrics::at(admin).assert(&[("http.completed_requests", sent), ("http.cache_hit_fresh", sent - 1)]);
    }
    connection.send(get("/private").field("Connection", "close"));

    eventually("the connection was closed", || Metrics::at(admin).count("http.current_client_connections") == 0);
    let (metrics, upstream) = (Metrics::at(admin), origin.url().replace("http://", "ringroad.origin."));
    metrics.assert(&[
        ("http.total_client_connections", 1),
        ("http.user_agent_response_document_total_size", 150_000),
        ("http.total_server_connections", 1),
        ("http.current_server_connections", 1),
        ("http.pooled_server_connections", 1),
        ("http.current_client_transactions", 0),
        ("http.current_server_transactions", 0),
        ("http.origin.reuse", 1),
        ("http.cache_writes", 1),
        ("cache.write.success", 1),
        ("cache.span.online", 1),
        ("ringroad.not_cached.private", 1),
        ("ringroad.closed.not_kept_alive", 1),
        ("ringroad.latency.transaction.count", 51),
        (&format!("{upstream}.requests"), 2),
    ]);
    assert_eq!(metrics.count("ringroad.core.0.requests") + metrics.count("ringroad.core.1.requests"), 51);
    assert!(metrics.count("cache.ram_cache.hits") > 40 && metrics.count("ringroad.memory.ram_tier") > 3000);
    assert_eq!(metrics.count("cache.volume_0.bytes_total"), metrics.count("cache.bytes_total"));
}

#[test]
fn counts_by_status_and_by_speed_add_up_to_all_responses() {
    let origin = Origin::serve(|seen| reply(seen.target()[1..].parse().unwrap()));
    let (setup, admin) = Proxy::before(&origin).with_admin();
    let proxy = setup.start();

    [200, 207, 299, 404, 451, 507, 599].iter().for_each(|status| _ = proxy.get(&format!("/{status}")));

    eventually("all were counted", || Metrics::at(admin).count("http.completed_requests") == 7);
    let page = Connection::to(admin).send(get("/metrics")).body.text();
    for family in ["response_statuses_total{", "responses_total{", "client_speeds_total{", "upstream_speeds_total{"] {
        let counts = page.lines().filter(|line| line.starts_with(&format!("ringroad_{family}")));
        assert_eq!(
            counts.map(|line| line.rsplit(' ').next().unwrap().parse::<u32>().unwrap()).sum::<u32>(),
            7,
            "{family}"
        );
    }
}

#[test]
fn a_parents_connections_and_time_and_a_push_are_counted() {
    let gate = Gate::new();
    let parent = Origin::always(reply(200).max_age(60).body(noise(1, 3000)).paused_after(1000, &gate));
    let setup = Proxy::before(&parent).file("parent.config", format!("dest_domain=. parent={}\n", parent.address));
    let setup = setup.record("http.parent_proxy.self_detect", 0).record("http.push_method_enabled", 1);
    let (setup, admin) = setup.with_admin();
    let proxy = setup.start();
    let head = "HTTP/1.1 200 OK\r\nCache-Control: max-age=60\r\nContent-Length: 5\r\n\r\n";

    proxy.send(request("PUSH", "/pushed").body(format!("{head}small")));
    let mut client = proxy.begin(get("/"));
    client.head();
    Metrics::at(admin).assert(&[
        ("http.current_parent_proxy_connections", 1),
        ("http.current_active_client_connections", 1),
        ("http.pushed_response_header_total_size", head.len() as i64),
        ("http.pushed_document_total_size", 5),
    ]);
    gate.open();
    eventually("the time was added", || Metrics::at(admin).count("http.parent_proxy_transaction_time") > 0);
}

#[test]
fn a_fill_that_goes_on_without_its_client_is_counted_while_it_lasts() {
    let listener = std::net::TcpListener::bind(own_address()).unwrap();
    let setup = Setup::new().file("remap.config", format!("map / http://{}/\n", listener.local_addr().unwrap()));
    let (setup, admin) = setup.record("http.allow_half_open", 0).with_admin();
    let proxy = setup.start();
    let count = |name: &str| Metrics::at(admin).count(&format!("http.{name}"));
    let mut client = proxy.begin(get("/"));
    let mut origin = Connection::over(listener.accept().unwrap().0);
    origin.any_head();

    origin.write("HTTP/1.1 200 OK\r\nCache-Control: max-age=60\r\nContent-Length: 6\r\n\r\na");
    client.head();
    drop(client);
    eventually("the client was gone", || count("completed_requests") == 1);
    origin.write("b");
    eventually("the fill went on alone", || count("background_fill_current_count") == 1);
    origin.write("cdef");

    eventually("it ended", || count("background_fill_current_count") == 0);
    assert!(count("background_fill_bytes_completed_stat") >= 4 && count("background_fill_bytes_aborted_stat") == 0);
}

#[test]
fn handshakes_are_counted_by_their_cipher_or_their_alert() {
    let origin = Origin::always(reply(200));
    let (setup, admin) = Proxy::before(&origin).tls().with_admin();
    let proxy = setup.start();
    let (mut distrustful, unknown_ca) = (proxy.connect(), [21, 3, 3, 0, 2, 2, 48]);
    let mut hello = Vec::new();
    TlsClient::of_version(&rustls::version::TLS12).begin("site.test").write_tls(&mut hello).unwrap();

    std::io::BufRead::fill_buf(distrustful.write(hello).input()).unwrap();
    distrustful.write(unknown_ca);
    proxy.connect_securely().send(get("/"));

    eventually("the alert was counted", || Metrics::at(admin).count("ssl.user_agent_unknown_ca") == 1);
    let page = Connection::to(admin).send(get("/metrics")).body.text();
    assert!(
        page.lines().any(|line| line.starts_with("ringroad_tls_ciphers_total{cipher=\"TLS_") && line.ends_with(" 1"))
    );
}

#[test]
fn collapsed_requests_tunnels_and_open_transactions_are_counted() {
    let gate = Gate::new();
    let origin = Origin::always(reply(200).max_age(60).held_at(&gate));
    let rules = format!("map tunnel://{0} tunnel://{0}\nmap / http://{0}/", origin.address);
    let setup = Setup::new().file("remap.config", rules).record("http.connect_ports", "*");
    let (setup, admin) = setup.with_admin();
    let proxy = setup.start();

    let mut waiting: Vec<_> = (0..5).map(|_| proxy.begin(get("/page"))).collect();
    eventually("four followed the first", || Metrics::at(admin).count("ringroad.cache.collapsed_requests") == 4);
    Metrics::at(admin).assert(&[("http.current_client_transactions", 5), ("http.current_server_transactions", 1)]);
    gate.open();
    waiting.iter_mut().for_each(|connection| _ = connection.reply());
    let mut tunnel = proxy.begin(request("CONNECT", &origin.url().replace("http://", "")));
    assert_eq!(tunnel.head().status, 200);

    Metrics::at(admin).assert(&[
        ("http.cache_hit_rww", 4),
        ("http.tunnels", 1),
        ("tunnel.current_active_connections", 1),
    ]);
}

#[test]
fn handshakes_streams_and_names_are_counted() {
    let origin = Origin::always(reply(204));
    let Some(names) = Peer::dnsmasq(&[format!("--host-record=origin.test,{},60", origin.address.ip())]) else { return };
    let rule = format!("map https://site.test/ http://origin.test:{}/\n", origin.address.port());
    let setup = Setup::new().tls().cores(1).file("remap.config", rule).record("dns.nameservers", names.address);
    let (setup, admin) = setup.with_admin();
    let proxy = setup.start();

    let mut client = Frames::to(proxy.address);
    (0..3).for_each(|_| _ = client.get("/"));
    assert!(proxy.connect().write("GET / HTTP/1.1\r\n\r\n").closes());

    Metrics::at(admin).assert(&[
        ("ssl.total_attempts_handshake_count_in", 2),
        ("ssl.total_success_handshake_count_in", 1),
        ("ssl.user_agent_other_errors", 1),
        ("ssl.ssl_total_tlsv13", 1),
        ("https.incoming_requests", 3),
        ("http2.current_client_connections", 1),
        ("http2.total_client_streams", 3),
        ("hostdb.total_lookups", 3),
        ("hostdb.total_hits", 2),
        ("dns.lookup_successes", 1),
    ]);
}

#[test]
fn three_nodes_give_the_clusters_sum_and_hit_ratio() {
    const FORMULAS: &str = r#"<formulas>
        <statistics>
          <destination>proxy.node.requests</destination>
          <destination scope="cluster" operation="sum">proxy.cluster.requests</destination>
          <expression>proxy.process.http.completed_requests</expression>
        </statistics>
        <statistics>
          <destination>proxy.node.ratio</destination>
          <destination scope="cluster" operation="re-calculate">proxy.cluster.ratio</destination>
          <expression>proxy.process.http.cache_hit_fresh / proxy.process.http.completed_requests</expression>
        </statistics>
    </formulas>"#;
    let origin = Origin::counting("max-age=600");
    let setups = [(); 3].map(|()| Proxy::before(&origin).file("stats.config.xml", FORMULAS).with_admin());
    let admins = setups.each_ref().map(|(_, admin)| *admin);
    let peers = admins.map(|admin| admin.to_string()).join(" ");
    let start = |(setup, _): (Setup, _)| {
        setup.record("stats.cluster.peers", &peers).record("stats.cluster.interval_ms", 100).start()
    };
    let mut nodes = Vec::from(setups.map(start));
    // For each node, how many requests go to how many pages.
    let traffic = [(40, 2), (9, 9), (15, 5)];

    let mut hits = [0; 3];
    for ((node, (requests, pages)), hits) in nodes.iter().zip(traffic).zip(&mut hits) {
        *hits = (0..requests).filter(|number| node.get(&format!("/{}", number % pages)).is_hit()).count();
    }

    let agrees = |admin, requests: i64, hits: usize| {
        let metrics = Metrics::at(admin);
        metrics.count("proxy.cluster.requests") == requests
            && (metrics.number("proxy.cluster.ratio") - hits as f64 / requests as f64).abs() < 1e-5
    };
    assert_eq!(hits, [38, 0, 10]);
    admins.iter().for_each(|admin| eventually("a node had the cluster's figures", || agrees(*admin, 64, 48)));
    assert_eq!(Metrics::at(admins[0]).number("proxy.node.ratio"), 0.95);
    nodes.pop().unwrap().kill();
    eventually("the node that is down was left out", || agrees(admins[0], 49, 38));
    Metrics::at(admins[0]).assert(&[("cluster.nodes", 2), ("cluster.nodes_down", 1)]);
}

#[test]
fn promtool_accepts_what_a_busy_proxy_gives() {
    if !installed("promtool") {
        return;
    }
    let origin = Origin::counting("max-age=600");
    let (setup, admin) = Proxy::before(&origin).with_admin();
    let proxy = setup.start();
    (0..9).for_each(|number| _ = proxy.get(&format!("/{}", number % 2)));

    let page = Connection::to(admin).send(get("/metrics")).body;

    let mut check = tool("promtool").args(["check", "metrics"]).stdin(Stdio::piped()).spawn().unwrap();
    check.stdin.take().unwrap().write_all(&page).unwrap();
    assert!(check.wait().unwrap().success());
    assert!(page.text().contains("\nringroad_cache_results_total{result=\"hit_fresh\"} 7\n"), "{}", page.text());
}

#[test]
fn bench_draws_its_run_on_a_page() {
    let setup = Setup::new();
    let (page, origin) = (setup.path("report.html"), own_address().to_string());

    let (succeeded, said) =
        setup.run(&["bench", "--origin", &origin, "-c2", "-d", "2s", "--report", page.to_str().unwrap()]);

    let page = std::fs::read_to_string(page).unwrap();
    let lines: Vec<_> = page.split("points=\"").skip(1).map(|rest| rest.split('"').next().unwrap()).collect();
    assert!(succeeded && page.contains(said.lines().nth(2).unwrap()), "{said}");
    assert_eq!((page.matches("<svg").count(), lines.len(), lines[0].split(' ').count()), (3, 7, 20));
    assert!(lines[0] != lines[1] && !page.contains("NaN") && !page.contains("<script"));
    let (succeeded, said) = setup.run(&["bench", "--origin", &origin, "-d", "1h", "--report", "/nowhere/report.html"]);
    assert!(!succeeded && said.contains("cannot write /nowhere/report.html"), "{said}");
}
