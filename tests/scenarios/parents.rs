//! Parents, by `parent.config` and by strategies.

use std::net::SocketAddr;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use crate::kit::*;

/// Parents that answer with their position, and let nothing be cached.
fn numbered<const COUNT: usize>() -> [Origin; COUNT] {
    std::array::from_fn(|number| Origin::always(reply(200).body(number.to_string())))
}

fn list(parents: &[SocketAddr]) -> String {
    parents.iter().map(SocketAddr::to_string).collect::<Vec<_>>().join(";")
}

/// An edge before `origin`, whose one rule has these parents and options.
fn edge(origin: &Origin, parents: &[SocketAddr], options: &str) -> Setup {
    let rule = format!("dest_domain=. parent=\"{}\" {options}\n", list(parents));
    Proxy::before(origin).file("parent.config", rule).record("http.parent_proxy.self_detect", 0)
}

fn direct() -> Origin {
    Origin::always(reply(200).body("D"))
}

fn bodies(proxy: &Proxy, count: usize) -> String {
    (0..count).map(|_| proxy.get("/").body.text()).collect()
}

#[test]
fn two_edges_before_three_parents_fetch_each_object_once_and_survive_a_killed_parent() {
    let origin = Origin::serve(|seen| reply(200).max_age(600).body(seen.target().repeat(100)));
    let rule = format!("map {0}/ {0}/\n", origin.url());
    let mut parents: Vec<_> = (0..3).map(|_| Setup::new().file("remap.config", &rule).start()).collect();
    let addresses: Vec<_> = parents.iter().map(|parent| parent.address).collect();
    let edges = [0, 1].map(|_| edge(&origin, &addresses, "round_robin=consistent_hash go_direct=false").start());
    let get_all = |edge: &Proxy, numbers: std::ops::Range<usize>, progress: &AtomicUsize| {
        let mut connection = edge.connect();
        for target in numbers.map(|number| format!("/{number}")) {
            assert_eq!(connection.send(get(&target)).body, target.repeat(100));
            progress.fetch_add(1, SeqCst);
        }
    };

    std::thread::scope(|scope| {
        edges.iter().for_each(|edge| _ = scope.spawn(|| get_all(edge, 0..300, &AtomicUsize::new(0))))
    });
    assert_eq!(origin.requests(), 300);
    for parent in &parents {
        let held = (0..300).filter(|number| parent.is_cached(&format!("{}/{number}", origin.url()))).count();
        assert!((60..140).contains(&held), "{held}");
    }

    let progress = AtomicUsize::new(0);
    std::thread::scope(|scope| {
        edges.iter().for_each(|edge| _ = scope.spawn(|| get_all(edge, 300..1300, &progress)));
        eventually("the load is under way", || progress.load(SeqCst) > 200);
        parents.pop().unwrap().kill();
    });
    assert_eq!(progress.load(SeqCst), 2000);
}

#[test]
fn a_parent_proxy_gets_the_whole_url_and_a_parent_origin_the_path() {
    let (origin, [parent]) = (direct(), numbered());
    let credentials = get("/page").field("Proxy-Authorization", "secret");

    edge(&origin, &[parent.address], "").start().send(credentials.clone());
    assert!(parent.last().target() == format!("{}/page", origin.url()) && !parent.last().has("Proxy-Authorization"));

    edge(&origin, &[parent.address], "")
        .record("http.forward.proxy_auth_to_parent", 1)
        .start()
        .send(credentials.clone());
    assert!(parent.last().has("Proxy-Authorization"));

    edge(&origin, &[parent.address], "parent_is_proxy=false").start().send(credentials);
    assert_eq!((parent.last().target(), parent.last().field("Host").unwrap()), ("/page", origin.address.to_string()));
}

#[test]
fn round_robin_comes_in_four_forms() {
    let (origin, parents) = (direct(), numbered::<3>());
    let addresses = parents.each_ref().map(|parent| parent.address);
    let start = |form| edge(&origin, &addresses, &format!("round_robin={form}")).start();

    assert_eq!(bodies(&start("strict"), 6), "012012");
    assert_eq!(bodies(&start("false"), 3), "000");
    let by_client = start("true");
    let of = |client| Connection::from(client, by_client.address).send(get("/")).body.text();
    assert!(of("127.0.0.2") == of("127.0.0.2") && of("127.0.0.2") != of("127.0.0.3"));

    let (latched, first_live) = (start("latched"), start("false"));
    parents[0].switch_to(hang_up_before_head());
    assert_eq!([bodies(&latched, 1), bodies(&first_live, 1)], ["1", "1"]);
    parents[0].switch_to(reply(200).body("0"));
    assert_eq!([bodies(&latched, 2), bodies(&first_live, 2)], ["11", "00"]);
}

#[test]
fn consistent_hashing_follows_weights_and_falls_back_on_the_secondary_ring() {
    let (origin, [light, heavy, spare]) = (direct(), numbered());
    let rule = format!(
        "dest_domain=. parent=\"{}|1&light;{}|3&heavy\" secondary_parent=\"{}\" round_robin=consistent_hash\n",
        light.address, heavy.address, spare.address
    );
    let proxy = edge(&origin, &[], "").file("parent.config", rule).start();
    let owners = || (0..400).map(|number| proxy.get(&format!("/{number}")).body.text()).collect::<String>();

    let before = owners();
    light.switch_to(hang_up_before_head());

    assert!((60..140).contains(&before.matches('0').count()) && !before.contains('2'), "{before}");
    assert_eq!(owners(), before.replace('0', "2"));
}

#[test]
fn a_strategy_can_hash_the_cache_key_in_place_of_the_url() {
    let parents = numbered::<2>();
    let hosts = parents.each_ref().map(|parent| {
        let port = parent.address.port();
        format!("{{host: 127.0.0.1, hash_string: p{port}, protocol: [{{scheme: http, port: {port}}}]}}")
    });
    let spread = |url: &str| {
        let options = format!("policy: consistent_hash, hash_key: path+query, hash_url: {url}, scheme: http");
        let strategies = format!("strategies: [{{strategy: s, {options}, groups: [[{}]]}}]", hosts.join(", "));
        let rule = "map / http://127.0.0.1:1/ @strategy=s @plugin=cachekey.so @pparam=--remove-all-params=true\n";
        let setup = Setup::new().file("remap.config", rule).file("strategies.yaml", strategies);
        let proxy = setup.record("http.parent_proxy.self_detect", 0).start();
        let owners: String = (0..60).map(|number| proxy.get(&format!("/a?{number}")).body.text()).collect();
        owners.contains('0') && owners.contains('1')
    };

    assert_eq!(["request", "cache"].map(spread), [true, false]);
}

#[test]
fn with_no_parent_left_a_request_goes_direct_only_if_it_may() {
    let (origin, dead) = (direct(), [own_address(), own_address()]);

    assert_eq!(edge(&origin, &dead, "go_direct=true").start().get("/").body, "D");
    assert_eq!(edge(&origin, &dead, "go_direct=false").start().get("/").status, 502);
    assert_eq!(edge(&origin, &dead, "").record("http.no_dns_just_forward_to_parent", 1).start().get("/").status, 502);
    assert_eq!(origin.requests(), 1);
}

#[test]
fn the_attempt_records_bound_how_many_parents_are_tried() {
    let (origin, [alive]) = (direct(), numbered());
    let parents = [own_address(), own_address(), alive.address];

    for (each, total, expected) in [(2, 4, "D"), (1, 4, "0"), (2, 5, "0")] {
        let setup = edge(&origin, &parents, "").record("http.parent_proxy.per_parent_connect_attempts", each);
        assert_eq!(setup.record("http.parent_proxy.total_connect_attempts", total).start().get("/").body, expected);
    }
}

#[test]
fn a_failing_parent_is_marked_down_and_comes_back_after_its_retry_time() {
    let (origin, [flaky, steady]) = (direct(), numbered());
    let setup = || edge(&origin, &[flaky.address, steady.address], "").record("http.parent_proxy.fail_threshold", 3);
    flaky.switch_to(hang_up_before_head());

    assert_eq!(bodies(&setup().start(), 10), "1".repeat(10));
    assert_eq!(flaky.requests(), 3);
    bodies(&setup().record("http.parent_proxy.disable_parent_markdowns", 1).start(), 10);
    assert_eq!(flaky.requests(), 13);

    let [impatient, barred] = [2, 0].map(|probes| {
        setup().record("http.parent_proxy.retry_time", 2).record("http.parent_proxy.max_trans_retries", probes).start()
    });
    for proxy in [&barred, &impatient] {
        eventually("it is marked down", || bodies(proxy, 3) == "111" && proxy.log().contains("is marked down"));
    }
    flaky.switch_to(reply(200).body("0"));
    eventually("it is used again", || bodies(&impatient, 3) == "000");
    assert_eq!(bodies(&barred, 3), "111");
}

#[test]
fn a_parent_that_stalls_is_marked_down_only_if_the_record_says_so() {
    for (counts, asked) in [(0, 2), (1, 1)] {
        let (gate, origin, [slow, steady]) = (Gate::new(), direct(), numbered());
        slow.switch_to(reply(200).held_at(&gate));
        let setup = edge(&origin, &[slow.address, steady.address], "").record("http.parent_proxy.fail_threshold", 1);
        let setup = setup.record("http.transaction_no_activity_timeout_out", 2);

        assert_eq!(bodies(&setup.record("http.parent_proxy.enable_parent_timeout_markdowns", counts).start(), 2), "11");
        assert_eq!(slow.requests(), asked);
        gate.open();
    }
}

#[test]
fn listed_statuses_send_a_request_to_the_next_parent_if_that_is_safe() {
    let (origin, parents) = (direct(), numbered::<3>());
    let options =
        "parent_is_proxy=false parent_retry=both unavailable_server_retry_responses=\"503\" max_simple_retries=1";
    let proxy = edge(&origin, &parents.each_ref().map(|parent| parent.address), options)
        .record("http.parent_proxy.fail_threshold", 1)
        .start();

    parents[0].switch_to(reply(404));
    assert_eq!(bodies(&proxy, 2), "11");
    assert_eq!(proxy.send(request("PUT", "/").body("small")).body, "1");
    assert_eq!(parents[1].last().body, b"small");
    assert_eq!(proxy.send(request("POST", "/").body("once")).status, 404);
    parents[1].switch_to(reply(404));
    assert_eq!((proxy.get("/").status, parents[2].requests()), (404, 0));

    parents[0].switch_to(reply(503));
    let asked = parents[0].requests();
    assert_eq!((bodies(&proxy, 3), parents[0].requests()), ("222".into(), asked + 1));
}

#[test]
fn collapsed_requests_obey_the_parent_rules_when_they_take_over() {
    let (gate, origin) = (Gate::new(), direct());
    let parent = Origin::script([hang_up_before_head().held_at(&gate), reply(200).max_age(60).body("parent")]);
    let proxy = edge(&origin, &[parent.address], "go_direct=false").start();

    let mut connections = proxy.begin_many(10, get("/"));
    gate.open();

    assert_eq!(connections.iter_mut().map(Connection::head).filter(|reply| reply.status == 200).count(), 9);
    assert_eq!((parent.requests(), origin.requests()), (2, 0));
}

#[test]
fn uncacheable_requests_and_parents_on_this_machine_are_passed_by() {
    let (origin, [parent]) = (direct(), numbered());
    let setup = |options| edge(&origin, &[parent.address], options);
    let options = |proxy: Setup| proxy.start().send(request("OPTIONS", "/")).body.text();

    assert_eq!(options(setup("")), "D");
    assert_eq!(options(setup("go_direct=false")), "0");
    assert_eq!(options(setup("").record("http.uncacheable_requests_bypass_parent", 0)), "0");
    assert_eq!(bodies(&setup("").record("http.parent_proxy.self_detect", 2).start(), 1), "D");
    assert_eq!(bodies(&setup("ignore_self_detect=true").record("http.parent_proxy.self_detect", 1).start(), 1), "0");
}

#[test]
fn rules_choose_parents_by_url_and_the_record_names_those_for_the_rest() {
    let (origin, [images, rest]) = (direct(), numbered());
    let rules =
        format!("dest_ip=127.0.0.1 suffix=png parent=\"{}\"\nurl_regex=/direct go_direct=true\n", images.address);
    let proxy = edge(&origin, &[], "").file("parent.config", rules).record("http.parent_proxies", rest.address).start();

    assert_eq!(["/a.png", "/direct", "/other"].map(|target| proxy.get(target).body.text()), ["0", "D", "1"]);
}

#[test]
fn a_remap_rule_can_name_a_strategy() {
    let (origin, [first, second]) = (direct(), numbered());
    let host = |parent: &Origin| {
        format!("[{{host: 127.0.0.1, protocol: [{{scheme: http, port: {}}}]}}]", parent.address.port())
    };
    let strategies = format!(
        "strategies:
  - strategy: tiers
    policy: first_live
    go_direct: false
    scheme: http
    groups: [{}, {}]
    failover: {{ring_mode: exhaust_ring, response_codes: [404], max_simple_retries: 1}}
",
        host(&first),
        host(&second)
    );
    let rules = format!("map /tiered/ {0}/ @strategy=tiers\nmap / {0}/\n", origin.url());
    let proxy = Setup::new()
        .file("remap.config", rules)
        .file("strategies.yaml", strategies)
        .record("http.parent_proxy.self_detect", 0)
        .start();

    assert_eq!(["/tiered/", "/"].map(|target| proxy.get(target).body.text()), ["0", "D"]);
    first.switch_to(reply(404));
    assert_eq!(proxy.get("/tiered/").body, "1");
}

#[test]
fn with_mark_down_hostdb_a_parents_address_is_also_taken_for_dead() {
    for (marks, expected) in [(0, "parent"), (1, "D")] {
        let (origin, address) = (direct(), own_address());
        let setup = edge(&origin, &[address], "").cores(1).record("http.connect_attempts_max_retries_dead_server", 0);
        let proxy = setup.record("http.parent_proxy.mark_down_hostdb", marks).start();
        assert_eq!(bodies(&proxy, 1), "D");

        let _parent = Origin::serve_on(std::net::TcpListener::bind(address).unwrap(), |_| reply(200).body("parent"));

        assert_eq!(bodies(&proxy, 1), expected);
    }
}

#[test]
fn what_a_peer_keeps_is_not_stored_again_if_the_strategy_says_so() {
    let (peer, upstream) =
        (Origin::always(reply(200).max_age(60).body("peer")), Origin::always(reply(200).max_age(60).body("upstream")));
    let host = |name: &str, port: u16| format!("{{host: {name}, protocol: [{{scheme: http, port: {port}}}]}}");
    let (own, other, above) =
        (host("127.0.0.9", 1), host("127.0.0.1", peer.address.port()), host("127.0.0.1", upstream.address.port()));
    let strategies = format!(
        "strategies:
  - {{strategy: peers, policy: consistent_hash, scheme: http, cache_peer_result: false, groups: [[{own}, {other}], [{above}]],
     failover: {{ring_mode: peering_ring, self: 127.0.0.9}}}}
"
    );
    let setup = Setup::new()
        .file("remap.config", "map / http://127.0.0.1:1/ @strategy=peers\n")
        .file("strategies.yaml", strategies);
    let proxy = setup.record("http.parent_proxy.self_detect", 0).start();

    for target in (0..40).map(|number| format!("/{number}")) {
        assert_eq!(proxy.get(&target).body == "upstream", proxy.is_cached(&target));
    }
    assert!(peer.requests() > 0 && upstream.requests() > 0);
}

#[test]
fn without_any_name_service_a_stored_object_needs_a_parent_only_if_the_record_says_so() {
    let (origin, parent) = (direct(), Origin::always(reply(200).max_age(600)));
    let proxy = edge(&origin, &[parent.address], "").record("http.no_dns_just_forward_to_parent", 1).start();
    assert_eq!([proxy.get("/kept").status, proxy.get("/lost").status], [200; 2]);
    let rule = format!("dest_domain=. prefix=/kept parent=\"{}\"\n", parent.address);

    let proxy = proxy.stop().file("parent.config", rule).start();
    assert!(proxy.get("/lost").is_hit());
    let proxy = proxy.stop().record("http.no_origin_server_dns", 1).start();
    assert_eq!((proxy.get("/kept").is_hit(), proxy.get("/lost").status), (true, 502));
    assert!(proxy.stop().record("http.no_dns_just_forward_to_parent", 0).start().get("/lost").is_hit());
}
