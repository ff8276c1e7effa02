//! Windows, turns and cancellation: what one stream may do to the others, and to the origin.

use std::net::TcpListener;

use super::before;
use crate::kit::h2::*;
use crate::kit::*;

/// More than the kernel's buffers of two connections hold.
const VAST_MIB: usize = 64;

fn vast_or_small() -> Origin {
    Origin::serve(|seen| match seen.target() {
        "/vast" => reply(200).control("no-store").body(noise(1, MIB)).repeated(VAST_MIB),
        _ => reply(200).control("no-store").body("small"),
    })
}

#[test]
fn a_stream_with_a_closed_window_holds_back_its_origin_and_no_other_stream() {
    let origin = vast_or_small();
    let proxy = before(&origin).start();
    let mut client = Frames::with_window(proxy.address, 1000);

    let stalled = client.ask("GET", "/vast", &[]);
    client.until(|client| client.streams[&stalled].body.len() == 1000);
    (0..100).for_each(|_| assert!(client.get("/small").is_whole(200, "small")));
    assert!(origin.body_bytes_sent() < VAST_MIB * MIB / 2 && client.streams[&stalled].body.len() == 1000);

    client.grant(stalled, 1 << 30);
    assert!(client.finish(stalled).is_whole(200, noise(1, MIB).repeat(VAST_MIB)));
}

#[test]
fn an_upload_that_its_origin_does_not_read_gets_no_more_window_and_holds_up_no_other() {
    let (origin, deaf) = (Origin::always(reply(201)), TcpListener::bind("127.0.0.1:0").unwrap());
    let rules = format!(
        "map https://site.test/deaf http://{}/\nmap https://site.test/ {}/\n",
        deaf.local_addr().unwrap(),
        origin.url()
    );
    let proxy = before(&origin).file("remap.config", rules).record("http2.max_ping_frames_per_minute", 0).start();
    let mut client = Frames::to(proxy.address);

    let stalled = client.begin("PUT", "/deaf", &[]);
    let _connection = deaf.accept().unwrap();
    while client.window(stalled) > 0 {
        client.upload(stalled, &vec![0; client.window(stalled)]);
        (0..3).for_each(|_| client.settle());
        assert!(client.streams[&stalled].uploaded_bytes < VAST_MIB * MIB / 2);
    }
    let other = client.begin("PUT", "/other", &[]);
    client.upload(other, &noise(1, 2 * MIB));
    client.end(other);

    assert!(client.finish(other).is_whole(201, "") && origin.last().body == noise(1, 2 * MIB));
}

#[test]
fn a_reset_cancels_its_own_request_and_a_close_cancels_the_rest() {
    let gate = Gate::new();
    let paused = reply(200).control("no-store").body("one two").paused_after(3, &gate);
    let origin = Origin::serve(move |seen| match seen.target() {
        "/vast" => reply(200).control("no-store").body(noise(1, MIB)).repeated(1 << 20),
        _ => paused.clone(),
    });
    let proxy = before(&origin).record("http.keep_alive_enabled_out", 0).start();
    let mut client = Frames::with_window(proxy.address, 1000);
    let [reset, left, kept] = ["/vast", "/vast", "/kept"].map(|path| client.ask("GET", path, &[]));
    client.until(|client| [reset, left, kept].iter().all(|stream| !client.streams[stream].body.is_empty()));

    client.reset(reset);
    eventually("one origin connection closed", || origin.open_connections() == 2);
    gate.open();
    assert!(client.finish(kept).is_whole(200, "one two"));
    drop(client);
    eventually("the last one closed", || origin.open_connections() == 0);
}

#[test]
fn a_stream_that_leads_a_fetch_holds_up_no_follower_by_stalling_or_leaving() {
    let (gate, film) = (Gate::new(), noise(1, 6 * MIB));
    let served = reply(200).max_age(60).body(film.clone());
    let origin = Origin::script([served.clone().held_at(&gate), served]);
    let proxy = before(&origin).start();
    let mut client = Frames::with_window(proxy.address, 0);
    let leaves = client.ask("GET", "/film", &[]);
    gate.await_arrivals(1);
    let stalls = client.ask("GET", "/film", &[]);

    client.reset(leaves);
    client.until(|client| client.streams[&stalls].statuses() == [200]);
    let follows = client.ask("GET", "/film", &[]);

    for stream in [follows, stalls] {
        client.grant(stream, 1 << 30);
        assert!(client.finish(stream).is_whole(200, &film));
    }
    assert_eq!(origin.requests(), 2);
    gate.open();
}

#[test]
fn a_change_that_the_origin_has_invalidates_the_cache_although_its_stream_is_reset() {
    let gate = Gate::new();
    let page = |text| reply(200).max_age(600).body(text);
    let origin = Origin::script([page("old"), reply(204).held_at(&gate), page("new")]);
    let proxy = before(&origin).start();
    let mut client = Frames::to(proxy.address);
    assert!(client.get("/").is_whole(200, "old"));

    let change = client.ask("POST", "/", &[]);
    gate.await_arrivals(1);
    client.reset(change);
    client.settle();
    gate.open();

    eventually("the page was fetched anew", || client.get("/").is_whole(200, "new"));
}

#[test]
fn bodies_take_turns_unless_priorities_are_switched_on() {
    for (enabled, expected) in [(0, [0, 1, 0, 1]), (1, [1, 1, 0, 0])] {
        let origin = Origin::always(reply(200).max_age(60).body(noise(1, 32 * KIB)));
        let proxy = before(&origin).record("http2.stream_priority_enabled", enabled).start();
        let mut client = Frames::to(proxy.address);
        eventually("it was a hit", || client.get("/").field("cache-status").unwrap().contains("; hit"));
        client.get("/");

        let (first, head) = (101_001, |signal| block(&request_fields("GET", "/", &[("priority", signal)])));
        let flags = END_HEADERS | END_STREAM;
        client.data_order.clear();
        client.write(
            &[frame(HEADERS, flags, first, &head("u=6")), frame(HEADERS, flags, first + 2, &head("u=1"))].concat(),
        );
        client.until(|client| client.data_order.len() == 4);

        assert_eq!(client.data_order, expected.map(|index| first + 2 * index));
    }
}

#[test]
fn the_water_mark_decides_how_much_waits_for_a_client_that_does_not_read() {
    let sni = "sni:\n- fqdn: site.test\n  http2_buffer_water_mark: 100000000\n";
    for (default, sni) in [(100_000_000, "sni: []\n"), (1000, sni)] {
        let origin = vast_or_small();
        let proxy = before(&origin).record("http2.default_buffer_water_mark", default).file("sni.yaml", sni).start();
        let mut client = Frames::to(proxy.address);

        client.ask("GET", "/vast", &[]);

        eventually("the origin sent all", || origin.body_bytes_sent() == VAST_MIB * MIB);
    }
}

#[test]
fn a_client_that_takes_nothing_is_given_up_and_costs_little_meanwhile() {
    let origin = vast_or_small();
    let proxy = before(&origin).record("http2.no_activity_timeout_in", 1).start();
    let at_rest = proxy.peak_resident_bytes();
    let (mut closed_window, mut not_reading) = (Frames::with_window(proxy.address, 0), Frames::to(proxy.address));

    let stream = closed_window.ask("GET", "/vast", &[]);
    (0..4).for_each(|_| _ = not_reading.ask("GET", "/vast", &[]));

    assert_eq!(closed_window.finish(stream).reset, Some(CANCEL));
    eventually("the origin was let go", || origin.requests() == 5 && origin.open_connections() == 0);
    assert!(
        origin.body_bytes_sent() < 5 * VAST_MIB * MIB / 2 && proxy.peak_resident_bytes() < at_rest + VAST_MIB * MIB
    );
}
