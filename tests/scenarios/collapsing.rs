//! One fetch for many requests, whichever cores they arrive on.

use crate::kit::*;

/// Begins `count` requests while the origin is held, then lets it answer.
fn crowd(proxy: &Proxy, gate: &Gate, count: usize, request: Request) -> Vec<Reply> {
    let mut connections = proxy.begin_many(count, request);
    gate.await_arrivals(1);
    gate.open();
    connections.iter_mut().map(Connection::reply).collect()
}

#[test]
fn two_hundred_cold_requests_cause_one_fetch() {
    for script in [reply(200).body(noise(1, KIB)), reply(200).body(noise(1, KIB)).chunked()] {
        let gate = Gate::new();
        let origin = Origin::always(script.control("public, max-age=60").field("Set-Cookie", "id=1").held_at(&gate));
        let proxy = Proxy::before(&origin).start();

        let replies = crowd(&proxy, &gate, 200, get("/"));

        assert!(replies.iter().all(|reply| reply.whole && reply.body == noise(1, KIB)));
        assert!(replies.iter().any(|reply| reply.cache_status().ends_with("collapsed")));
        assert_eq!(replies.iter().filter(|reply| reply.has("Set-Cookie")).count(), 1);
        assert_eq!(origin.requests(), 1);
    }
}

#[test]
fn two_hundred_requests_for_a_stale_object_cause_one_revalidation() {
    let gate = Gate::new();
    let origin = Origin::script([reply(200).stale().tag("1").body("page"), reply(304).max_age(60).held_at(&gate)]);
    let proxy = Proxy::before(&origin).start();
    proxy.get("/");

    assert!(crowd(&proxy, &gate, 200, get("/")).iter().all(|reply| reply.body == "page"));
    assert_eq!(origin.requests(), 2);
}

#[test]
fn waiters_stream_the_body_while_it_arrives_even_if_they_come_late() {
    for script in [reply(200), reply(200).chunked()] {
        let (gate, body) = (Gate::new(), noise(1, 7 * MIB));
        let origin = Origin::always(script.max_age(60).body(body.clone()).paused_after(5 * MIB + 100, &gate));
        let proxy = Proxy::before(&origin).store_size("256M").start();

        let mut readers = Vec::new();
        for _ in 0..6 {
            let mut connection = proxy.begin(get("/"));
            let head = connection.head();
            assert_eq!(connection.read(5 * MIB + 100), body[..5 * MIB + 100]);
            readers.push((connection, head));
        }
        gate.open();

        for (mut connection, head) in readers {
            let rest = connection.finish(head);
            assert!(rest.whole && rest.body == body[5 * MIB + 100..]);
        }
        assert_eq!(origin.requests(), 1);
    }
}

#[test]
fn a_first_client_that_is_slow_or_has_left_delays_nobody() {
    for leaves in [false, true] {
        let (gate, body) = (Gate::new(), noise(1, 30 * MIB));
        let origin = Origin::always(reply(200).max_age(60).body(body.clone()).held_at(&gate));
        let proxy = Proxy::before(&origin).store_size("1G").start();
        let first = Some(proxy.begin(get("/"))).inspect(|_| gate.await_arrivals(1)).filter(|_| !leaves);

        assert!(crowd(&proxy, &gate, 3, get("/")).iter().all(|reply| reply.body == body));
        assert!(first.is_none_or(|mut first| first.reply().body == body));
        assert_eq!(origin.requests(), 1);
    }
}

#[test]
fn a_waiter_takes_over_when_the_first_fetch_dies() {
    let gate = Gate::new();
    let origin = Origin::script([hang_up_before_head().held_at(&gate), reply(200).max_age(60).body("second")]);
    let proxy = Proxy::before(&origin).start();

    let replies = crowd(&proxy, &gate, 10, get("/page"));

    assert_eq!(replies.iter().filter(|reply| reply.body == "second").count(), 9);
    assert_eq!(origin.requests(), 2);
}

#[test]
fn readers_resume_a_body_that_dies_halfway_if_it_has_a_strong_validator() {
    let (gate, body) = (Gate::new(), noise(1, 3 * MIB));
    let whole = resource("v1", body.clone()).max_age(60);
    let origin = Origin::serve({
        let dying = whole.clone().held_at(&gate).cut_after(MIB + 500);
        move |seen| if seen.number == 0 { dying.clone() } else { whole.clone() }
    });
    let proxy = Proxy::before(&origin).start();

    assert!(crowd(&proxy, &gate, 5, get("/")).iter().all(|reply| reply.whole && reply.body == body));
    assert_eq!(origin.seen()[1].field("Range").unwrap(), format!("bytes={MIB}-{}", 3 * MIB - 1));
}

#[test]
fn a_dead_origin_costs_a_crowd_a_few_fetches_and_not_one_each() {
    let gates = [Gate::new(), Gate::new(), Gate::new()];
    let origin = Origin::script(gates.each_ref().map(|gate| hang_up_before_head().held_at(gate)));
    let proxy = Proxy::before(&origin).start();

    let mut connections = proxy.begin_many(50, get("/"));
    for gate in &gates {
        gate.await_arrivals(1);
        proxy.settle();
        gate.open();
    }

    assert!(connections.iter_mut().all(|connection| connection.reply().status == 502));
    assert_eq!(origin.requests(), 3);
}

#[test]
fn a_waiter_has_a_deadline_even_if_the_fetch_has_none() {
    let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let rule = format!("map / http://{}/\n", listener.local_addr().unwrap());
    let proxy = Setup::new().file("remap.config", rule).record("http.transaction_no_activity_timeout_out", 2).start();
    let _first = proxy.begin(get("/"));
    let mut origin = Connection::over(listener.accept().unwrap().0);
    origin.write("HTTP/1.1 200 OK\r\nX-Endless: ");

    let mut waiter = proxy.begin(get("/"));
    let waited = std::thread::spawn(move || waiter.reply());
    eventually("the waiter gives up", || {
        origin.write("x");
        waited.is_finished()
    });

    assert_eq!(waited.join().unwrap().status, 504);
}

#[test]
fn an_uncacheable_reply_releases_every_waiter_at_once_and_later_ones_do_not_queue() {
    let (first, released, later) = (Gate::new(), Gate::new(), Gate::new());
    let gates = [first.clone(), released.clone(), later.clone()];
    let origin = Origin::serve(move |seen| {
        reply(200).control("private").body(seen.number.to_string()).held_at(&gates[seen.number.div_ceil(19).min(2)])
    });
    let proxy = Proxy::before(&origin).start();

    let mut connections = proxy.begin_many(20, get("/"));
    first.open();
    released.await_arrivals(19);
    released.open();
    let bodies: std::collections::BTreeSet<_> =
        connections.iter_mut().map(|connection| connection.reply().body.text()).collect();
    assert_eq!(bodies.len(), 20);

    let _queued = proxy.begin_many(10, get("/"));
    later.await_arrivals(10);
    later.open();
}

#[test]
fn a_reply_that_was_expected_to_be_uncacheable_is_stored_unless_a_purge_has_overtaken_it() {
    for is_purged in [false, true] {
        let gate = Gate::new();
        let origin = Origin::script([reply(200).control("no-store"), reply(200).max_age(60).held_at(&gate)]);
        let proxy = Proxy::before(&origin).start();
        proxy.get("/");
        proxy.settle();
        let mut second = proxy.begin(get("/"));
        gate.await_arrivals(1);

        is_purged.then(|| proxy.purge("/"));
        gate.open();

        assert_eq!((second.reply().status, proxy.is_cached("/")), (200, !is_purged));
    }
}

#[test]
fn collapsing_comes_back_when_the_url_is_cacheable_again() {
    let gate = Gate::new();
    let origin =
        Origin::script([reply(200).control("no-store"), reply(200).max_age(60), reply(200).max_age(60).held_at(&gate)]);
    let proxy = Proxy::before(&origin).start();
    (0..2).for_each(|_| _ = proxy.get("/"));
    assert_eq!(proxy.purge("/"), 200);

    assert!(crowd(&proxy, &gate, 20, get("/")).iter().all(|reply| reply.status == 200));
    assert_eq!(origin.requests(), 3);
}

#[test]
fn neither_an_error_nor_a_mark_keeps_others_from_a_storable_body_that_is_on_its_way() {
    for before in [reply(503), reply(200).control("no-store")] {
        let (gate, body) = (Gate::new(), noise(1, 3 * MIB));
        let origin = Origin::script([before, reply(200).max_age(60).body(body.clone()).paused_after(KIB, &gate)]);
        let proxy = Proxy::before(&origin).start();
        proxy.get("/");
        proxy.settle();
        proxy.begin(get("/")).head();

        let mut joiners = proxy.begin_many(10, get("/"));
        let heads = Vec::from_iter(joiners.iter_mut().map(Connection::head));
        gate.open();

        assert!(joiners.iter_mut().zip(heads).all(|(joiner, head)| joiner.finish(head).body == body));
        assert_eq!(origin.requests(), 2);
    }
}

#[test]
fn a_crowd_that_comes_just_after_an_error_causes_one_fetch() {
    let gate = Gate::new();
    let origin = Origin::script([reply(503), reply(200).max_age(60).held_at(&gate)]);
    let proxy = Proxy::before(&origin).start();
    proxy.get("/");

    assert!(crowd(&proxy, &gate, 20, get("/")).iter().all(|reply| reply.status == 200));
    assert_eq!(origin.requests(), 2);
}

#[test]
fn other_users_give_up_on_what_may_be_a_long_poll_a_few_at_a_time() {
    let gate = Gate::new();
    let held = gate.clone();
    let origin =
        Origin::serve(move |seen| reply(200).control("no-store").body(seen.field("Cookie").unwrap()).held_at(&held));
    let proxy = Proxy::before(&origin).start();
    let poll = |user: usize| proxy.begin(get("/").field("Cookie", user));
    let mut first = poll(0);
    gate.await_arrivals(1);

    let (began, mut same, mut others) = (std::time::Instant::now(), poll(0), Vec::from_iter((1..=20).map(poll)));
    gate.await_arrivals(21);

    assert!(began.elapsed().as_millis() > 1900 && origin.requests() == 21);
    gate.open();
    assert!(first.reply().body == "0" && same.reply().body == "0");
    assert!(others.iter_mut().zip(1..).all(|(other, user)| other.reply().body.text() == user.to_string()));
}

#[test]
fn a_waiter_never_gets_the_wrong_variant_and_each_variant_is_fetched_once() {
    let (gate, colours) = (Gate::new(), ["red", "green", "blue"]);
    let origin = Origin::serve({
        let gate = gate.clone();
        move |seen| reply(200).max_age(60).field("Vary", "Colour").body(seen.field("Colour").unwrap()).held_at(&gate)
    });
    let proxy = Proxy::before(&origin).start();

    let crowds = colours.map(|colour| (colour, proxy.begin_many(10, get("/").field("Colour", colour))));
    gate.open();

    for (colour, mut connections) in crowds {
        assert!(connections.iter_mut().all(|connection| connection.reply().body == colour));
    }
    assert_eq!(origin.requests(), 3);
}

#[test]
fn a_waiter_with_credentials_does_not_get_an_anonymous_reply() {
    let gate = Gate::new();
    let origin = Origin::script([reply(200).max_age(60).body("anonymous").held_at(&gate), reply(200).body("personal")]);
    let proxy = Proxy::before(&origin).start();
    let _first = proxy.begin(get("/"));
    gate.await_arrivals(1);

    assert_eq!(crowd(&proxy, &gate, 1, get("/").field("Authorization", "secret"))[0].body, "personal");
}

#[test]
fn the_write_fail_action_replaces_the_wait() {
    for (action, on_miss, on_stale) in
        [(0, "own", "own"), (1, "502", "own"), (2, "own", "stale"), (3, "502", "stale"), (4, "502", "502")]
    {
        let gate = Gate::new();
        let origin = Origin::always(reply(200).stale().body("stale"));
        let proxy = Proxy::before(&origin).record("http.cache.open_write_fail_action", action).start();
        proxy.get("/stale");
        origin.switch_to(reply(200).max_age(60).held_at(&gate));
        let _leaders = ["/miss", "/stale"].map(|target| proxy.begin(get(target)));
        gate.await_arrivals(2);
        origin.switch_to(reply(200).max_age(60).body("own"));

        assert!(proxy.get("/miss").body.text().starts_with(on_miss), "{action}");
        assert!(proxy.get("/stale").body.text().starts_with(on_stale), "{action}");
        gate.open();
    }
}

#[test]
fn the_retry_records_bound_the_wait() {
    for records in [
        [("http.cache.max_open_read_retries", 2), ("http.cache.open_read_retry_time", 20)],
        [("cache.read_while_writer.max_retries", 2), ("cache.read_while_writer_retry.delay", 20)],
    ] {
        let gate = Gate::new();
        let origin = Origin::script([reply(200).max_age(60).held_at(&gate), reply(200).body("own")]);
        let proxy =
            records.iter().fold(Proxy::before(&origin), |setup, (name, value)| setup.record(name, value)).start();
        let _first = proxy.begin(get("/"));
        gate.await_arrivals(1);

        assert_eq!(proxy.get("/").body, "own");
        gate.open();
    }
}

#[test]
fn max_open_write_retries_bounds_the_take_overs() {
    let gate = Gate::new();
    let origin = Origin::always(hang_up_before_head().held_at(&gate));
    let proxy = Proxy::before(&origin).record("http.cache.max_open_write_retries", 0).start();

    assert!(crowd(&proxy, &gate, 10, get("/")).iter().all(|reply| reply.status == 502));
    assert_eq!(origin.requests(), 1);
}

#[test]
fn read_while_writer_can_be_switched_off_for_all_or_for_ranges_yet_to_come() {
    for (mode, range, is_shared) in [(0, "0-1", false), (2, "0-1", true), (2, "8-9", false)] {
        let gate = Gate::new();
        let origin =
            Origin::script([reply(200).max_age(60).body("0123456789").paused_after(5, &gate), reply(200).body("own")]);
        let proxy = Proxy::before(&origin).record("cache.enable_read_while_writer", mode).start();
        let mut first = proxy.begin(get("/"));
        first.head();
        first.read(5);

        assert_eq!(proxy.send(get("/").range(range)).body, if is_shared { "01" } else { "own" });
        gate.open();
    }
}

#[test]
fn a_fetch_outlives_its_client_unless_the_background_fill_records_say_otherwise() {
    for (threshold, is_completed) in [("0.0", true), ("0.9", false)] {
        let gate = Gate::new();
        let origin = Origin::always(reply(200).max_age(60).body(noise(1, 40 * MIB)).paused_after(KIB, &gate));
        let setup = Proxy::before(&origin).store_size("1G").record("http.keep_alive_enabled_out", 0);
        let proxy = setup.record("http.background_fill_completed_threshold", threshold).start();

        proxy.begin(get("/")).head();
        gate.open();

        eventually("the fetch ends", || origin.open_connections() == 0);
        eventually("the outcome shows", || proxy.is_cached("/") == is_completed);
        assert_eq!(origin.body_bytes_sent() == 40 * MIB, is_completed);
    }
}

#[test]
fn a_background_fill_ends_at_its_timeout() {
    let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let rule = format!("map / http://{}/\n", listener.local_addr().unwrap());
    let proxy = Setup::new().file("remap.config", rule).record("http.background_fill_active_timeout", 1).start();
    let mut client = proxy.begin(get("/"));
    let mut origin = Connection::over(listener.accept().unwrap().0);
    origin.write("HTTP/1.1 200 OK\r\nCache-Control: max-age=60\r\nContent-Length: 1000000\r\n\r\n");
    client.head();
    drop(client);

    eventually("the proxy hangs up", || std::io::Write::write(&mut origin.stream(), b"x").is_err());
}

#[test]
fn a_variant_that_is_still_arriving_is_joined_after_another_has_been_stored() {
    let (gate, script) = (Gate::new(), reply(200).max_age(60).field("Vary", "Colour"));
    let origin = Origin::script([script.clone().body("red").paused_after(1, &gate), script.body("blue")]);
    let proxy = Proxy::before(&origin).start();
    let mut first = proxy.begin(get("/").field("Colour", "red"));
    first.head();
    assert_eq!(proxy.send(get("/").field("Colour", "blue")).body, "blue");

    assert_eq!(crowd(&proxy, &gate, 1, get("/").field("Colour", "red"))[0].body, "red");
}
