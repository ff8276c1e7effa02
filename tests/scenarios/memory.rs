//! What happens when memory or descriptors run short. How much is used is for `scripts/memory` to measure.

use crate::kit::*;

#[test]
fn near_a_limit_the_ram_tier_gives_way_first_then_load_is_shed_and_all_comes_back() {
    let origin = Origin::always(reply(200).max_age(600).body(noise(1, 900 * KIB)));
    let proxy = Proxy::before(&origin).store_size("1G").record("cache.ram_cache.size", "256M").start();
    let fetch_all = || (0..200).all(|number| (0..2).all(|_| proxy.get(&format!("/{number}")).status == 200));
    let limit = |bytes: usize| proxy.ctl(&format!("config set proxy.config.memory.max_usage {bytes}"));
    assert!(fetch_all());
    let (tier, resident) = (proxy.metric("cache.ram_cache.total_bytes"), proxy.metric("traffic_server.memory.rss"));

    limit(resident - 40 * MIB);
    eventually("the tier shrank", || proxy.metric("cache.ram_cache.total_bytes") < tier);
    assert!(fetch_all());

    let mut open = proxy.connect();
    open.send(get("/0"));
    limit(MIB);
    eventually("requests were refused", || open.send(get("/0")).status == 503);
    assert!(proxy.connect().closes() && proxy.metric("cache.ram_cache.bytes_used") == 0);

    limit(0);
    eventually("it recovered", || open.send(get("/0")).status == 200);
    eventually("the tier grew again", || fetch_all() && proxy.metric("cache.ram_cache.total_bytes") == tier);
    assert!(proxy.log().contains("load is being shed"));
}

#[test]
fn large_heads_that_wait_hold_a_bounded_amount_and_crowd_out_no_other_request() {
    let gate = Gate::new();
    let held = gate.clone();
    let origin = Origin::serve(move |seen| if seen.has("x0") { reply(200).held_at(&held) } else { reply(200) });
    let setup = Proxy::before(&origin).tls().record("http2.max_continuation_frames_per_minute", 1000);
    let proxy = setup.cores(1).without_ram().start();
    let (names, value) = (Vec::from_iter((0..4).map(|number| format!("x{number}"))), "a".repeat(15_000));
    let fields = Vec::from_iter(names.iter().map(|name| (&name[..], &value[..])));

    let mut clients = Vec::from_iter((0..3).map(|_| Frames::to(proxy.address)));
    for client in &mut clients {
        (0..80).for_each(|_| _ = client.ask("GET", "/", &fields));
        client.settle();
    }

    assert!((15 * MIB..=16 * MIB).contains(&proxy.metric("ringroad.memory.requests")));
    clients[2].until(|client| client.streams.values().all(|stream| stream.reset == Some(h2::REFUSED_STREAM)));
    let large = fields.iter().fold(get("/"), |request, (name, value)| request.field(name, value));
    assert_eq!([large, get("/other")].map(|it| proxy.connect_securely().send(it).status), [503, 200]);
    gate.open();
    eventually("all was given back", || proxy.metric("ringroad.memory.requests") == 0);
}

#[test]
fn with_no_limit_set_the_announced_size_is_one() {
    let silent = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let rule = format!("map / http://{}/", silent.local_addr().unwrap());
    let proxy = Setup::new().file("remap.config", rule).tls().cores(1).without_ram().start();
    let announced = proxy.log().split(" MiB of memory in all").next().unwrap().rsplit(' ').next().unwrap().to_owned();
    let (announced, cookie) = (announced.parse::<f64>().unwrap() as usize * MIB, "a".repeat(15_000));

    let mut clients = Vec::new();
    let is_refused = |client: &Frames| client.streams.values().any(|it| it.reset == Some(h2::REFUSED_STREAM));
    while clients.last().is_none_or(|client| !is_refused(client)) {
        let mut client = Frames::to(proxy.address);
        (0..100).for_each(|_| _ = client.ask("GET", "/", &[("cookie", &cookie)]));
        client.settle();
        clients.push(client);
        assert!(clients.len() * 100 * cookie.len() < announced, "no request was refused");
    }

    assert!(clients.len() > 10 && proxy.peak_resident_bytes() < announced, "{}", proxy.peak_resident_bytes());
}

#[test]
fn slow_readers_of_stored_bodies_hold_a_bounded_amount_and_get_every_byte() {
    let film = noise(1, 9 * MIB + 5);
    let origin = Origin::always(reply(200).max_age(600).body(film.clone()));
    let proxy = Proxy::before(&origin).store_size("1G").without_ram().cores(1).start();
    let target = |number: usize| format!("/{}", number % 20);
    (0..20).for_each(|number| _ = proxy.get(&target(number)));

    let readers = Vec::from_iter((0..40).map(|number| {
        let mut connection = proxy.begin(get(&target(number)));
        (connection.head(), connection)
    }));

    eventually("the allowance was used up", || proxy.metric("ringroad.memory.readers") > 14 * MIB);
    assert!(proxy.get("/0").body == film && proxy.metric("ringroad.memory.readers") <= 16 * MIB);
    assert!(readers.into_iter().rev().all(|(head, mut connection)| connection.finish(head).body == film));
    eventually("all was given back", || proxy.metric("ringroad.memory.readers") == 0);
    assert_eq!(origin.requests(), 20);
}

#[test]
fn so_do_those_of_bodies_that_lie_in_their_heads_whether_fetched_or_stored_or_purged_meanwhile() {
    let body = |target: &str| noise(target[1..].parse().unwrap(), 250 * KIB);
    let origin = Origin::serve(move |seen| resource("v1", body(seen.target())).max_age(600));
    let setup = Proxy::before(&origin).store_size("256M").without_ram().cores(1).record("http.allow_multi_range", 1);
    let proxy = setup.record("net.sock_send_buffer_size_in", 8192).start();
    let targets = Vec::from_iter((0..100).map(|number| format!("/{number}")));

    // What is left of a fetched body may all be in its connection's queue, as that of any relayed response.
    for (least_bytes, purges, requests) in [(0, false, 100), (14 * MIB, false, 100), (14 * MIB, true, 101)] {
        let begin = |target: &String| {
            let mut connection = proxy.begin(get(target));
            let head = connection.head();
            eventually("it was stored", || {
                proxy.send(request("HEAD", target).field("Cache-Control", "only-if-cached")).status == 200
            });
            (head, connection)
        };
        let readers = Vec::from_iter(targets.iter().map(begin));

        assert!((least_bytes..=16 * MIB).contains(&proxy.metric("ringroad.memory.readers")));
        assert_eq!(proxy.send(get("/0").range("0-9,5000-5009")).status, 206);
        assert!(!purges || proxy.purge("/99") == 200);
        for ((head, mut connection), target) in readers.into_iter().zip(&targets) {
            assert!(connection.finish(head).body == body(target));
        }
        eventually("all was given back", || proxy.metric("ringroad.memory.readers") == 0);
        assert_eq!(origin.requests(), requests);
    }
}

#[test]
fn readers_beyond_the_allowance_do_not_hold_what_their_reads_bring_into_ram() {
    let body = noise(1, 250 * KIB);
    let origin = Origin::always(reply(200).max_age(600).body(body.clone()));
    let setup = Proxy::before(&origin).store_size("256M").record("cache.ram_cache.size", "16M").cores(1);
    let setup = setup.record("cache.ram_cache.use_seen_filter", 0).record("net.sock_send_buffer_size_in", 8192);
    let proxy = setup.start();
    let requests = || (0..320).map(|number| get(&format!("/{number}")));
    requests().for_each(|request| assert!(proxy.send(request).body == body));

    let readers = Vec::from_iter(requests().map(|request| {
        let mut connection = proxy.begin(request);
        (connection.head(), connection)
    }));

    // The tier, and at worst as much again that readers found there.
    assert!(proxy.metric("ringroad.memory.large_bodies") <= 32 * MIB);
    assert!(readers.into_iter().rev().step_by(10).all(|(head, mut it)| it.finish(head).body == body));
}

#[test]
fn slow_readers_hold_only_a_part_of_the_ram_tier_and_a_body_counts_once() {
    // The first few have two fragments.
    let body = |number: u64| noise(number, if number < 4 { 1500 * KIB } else { 1000 * KIB });
    let origin = Origin::serve(move |seen| resource("v1", body(seen.target()[1..].parse().unwrap())).max_age(600));
    let setup = Proxy::before(&origin).tls().store_size("512M").record("cache.ram_cache.size", "96M").cores(1);
    let proxy = setup.record("cache.ram_cache.use_seen_filter", 0).start();
    let (mut quick, mut slow) = (Frames::to(proxy.address), Frames::with_window(proxy.address, 0));
    (0..2).flat_map(|_| 0..72).for_each(|number| assert!(quick.get(&format!("/{number}")).has_ended));
    let held = |purpose: &str| proxy.metric(&format!("ringroad.memory.{purpose}"));
    // A range keeps a request from the short way.
    let mut stall = |number: u64, is_plain: bool| {
        let stream = slow.ask("GET", &format!("/{number}"), if is_plain { &[] } else { &[("range", "bytes=0-")] });
        slow.until(|slow| !slow.streams[&stream].blocks.is_empty());
        (number, stream)
    };
    eventually("nothing was lent", || held("lent") == 0);

    (0..20).for_each(|turn| _ = stall(50, turn % 2 == 0));
    assert_eq!([held("lent"), held("readers")], [1000 * KIB, 0]);
    let readers = Vec::from_iter((0..72).map(|number| stall(number, number % 2 == 0)));
    // 16 MiB each, and a quarter and a sixteenth of the tier.
    assert!((38 * MIB..=40 * MIB).contains(&held("lent")) && (20 * MIB..=22 * MIB).contains(&held("readers")));

    for (number, stream) in readers.into_iter().rev().step_by(3) {
        slow.grant(stream, 1 << 30);
        assert!(slow.finish(stream).body == body(number));
    }
    drop(slow);
    eventually("all was given back", || held("lent") + held("readers") == 0);
}

#[test]
fn slow_readers_of_revalidated_and_stale_bodies_are_counted_too() {
    let body = noise(1, 250 * KIB);
    for status in [304, 503] {
        let first = resource("v1", body.clone()).control("max-age=0, stale-if-error=600");
        let origin = Origin::serve(move |seen| match seen.field("If-None-Match") {
            None => first.clone(),
            Some(_) => reply(status).tag("v1"),
        });
        let setup = Proxy::before(&origin).store_size("256M").without_ram().cores(1);
        let proxy = setup.record("net.sock_send_buffer_size_in", 8192).start();
        let requests = || (0..100).map(|number| get(&format!("/{number}")));
        requests().for_each(|request| assert!(proxy.send(request).body == body));

        let readers = Vec::from_iter(requests().map(|request| {
            let mut connection = proxy.begin(request);
            (connection.head(), connection)
        }));

        assert!((14 * MIB..=16 * MIB).contains(&proxy.metric("ringroad.memory.readers")));
        assert!(readers.into_iter().rev().step_by(4).all(|(head, mut it)| it.finish(head).body == body));
        assert_eq!(origin.requests(), 200);
    }
}

#[test]
fn what_is_sealed_for_slow_readers_stays_near_its_allowance_and_arrives_whole() {
    let film = noise(1, 700 * KIB);
    let origin = Origin::always(reply(200).max_age(600).body(film.clone()));
    let setup = Proxy::before(&origin).tls().store_size("256M").record("cache.ram_cache.size", "16M").cores(1);
    let proxy = setup.record("net.sock_send_buffer_size_in", 8192).start();
    (0..2).for_each(|_| assert!(proxy.connect_securely().send(get("/")).body == film));

    let readers = Vec::from_iter((0..300).map(|_| {
        let mut connection = proxy.connect_securely();
        (connection.start(&get("/")).head(), connection)
    }));

    // 17 MiB, and a record for each reader that came later.
    assert!((8 * MIB..30 * MIB).contains(&proxy.metric("ringroad.memory.sealed")));
    assert!(proxy.connect_securely().send(get("/")).body == film);
    assert!(readers.into_iter().rev().step_by(30).all(|(head, mut it)| it.finish(head).body == film));
    eventually("all was given back", || proxy.metric("ringroad.memory.sealed") == 0);
}

#[test]
fn without_descriptors_open_connections_are_served_and_new_ones_later() {
    let origin = Origin::always(reply(200).max_age(600).body("stored"));
    let (setup, mut limited) = (Proxy::before(&origin), std::process::Command::new("/bin/sh"));
    limited.args(["-c", "ulimit -n 100; exec \"$0\" run", env!("CARGO_BIN_EXE_ringroad")]);
    limited.env_clear().env("PROXY_CONFIG_CONFIG_DIR", setup.folder());
    let proxy = setup.start_with(limited);
    let mut open = proxy.connect();
    open.send(get("/"));

    let crowd = Vec::from_iter((0..100).map(|_| proxy.connect()));
    eventually("it said so", || proxy.log().contains("Too many open files"));
    assert_eq!(open.send(get("/")).body, "stored");
    drop(crowd);

    eventually("it fetched again", || proxy.get("/other").status == 200);
}
