//! The `http2.*` records: settings, floods, timeouts and warnings; and stopping.

use rustix::process::Signal;

use super::before;
use crate::kit::h2::*;
use crate::kit::*;

#[test]
fn the_records_are_announced_and_hold() {
    let origin = Origin::always(reply(200));
    let records = [
        ("header_table_size", HEADER_TABLE_SIZE, 8000),
        ("max_concurrent_streams_in", MAX_CONCURRENT_STREAMS, 2),
        ("initial_window_size_in", INITIAL_WINDOW_SIZE, 50_000),
        ("max_frame_size", MAX_FRAME_SIZE, 40_000),
        ("max_header_list_size", MAX_HEADER_LIST_SIZE, 9000),
    ];
    let set = |setup: Setup, (name, _, value): &(&str, u16, u32)| setup.record(&format!("http2.{name}"), value);
    let proxy = records.iter().fold(before(&origin), set).start();
    let mut client = Frames::to(proxy.address);

    records.iter().for_each(|(name, id, value)| assert_eq!(client.settings[id], *value, "{name}"));
    let stream = client.begin("PUT", "/", &[]);
    client.send(DATA, END_STREAM, stream, &noise(1, 40_000));
    assert!(client.finish(stream).is_whole(200, "") && origin.last().body == noise(1, 40_000));
    client.ask("GET", "/", &[("x", &"v".repeat(9000))]);
    assert_eq!(client.farewell(), (ENHANCE_YOUR_CALM, "a list of fields is too large".into()));

    let mut client = Frames::to(proxy.address);
    (0..3).for_each(|_| _ = client.begin("PUT", "/", &[]));
    assert_eq!(client.farewell().0, PROTOCOL_ERROR);
}

#[test]
fn repeated_fields_shrink_unless_the_table_is_limited() {
    let origin = Origin::always(reply(200).field("X-Long", "a long value ".repeat(100)));
    for (limit, shrinks) in [(65536, true), (0, false)] {
        let proxy = before(&origin).record("http2.header_table_size_limit", limit).start();
        let mut client = Frames::to(proxy.address);

        let (first, second) = (client.get("/"), client.get("/"));

        assert_eq!(second.block_bytes < first.block_bytes / 2, shrinks);
        assert_eq!(second.field("x-long"), first.field("x-long"));
    }
}

#[test]
fn new_connections_get_few_streams_while_many_are_active() {
    let gate = Gate::new();
    let origin = Origin::always(reply(200).held_at(&gate));
    let proxy =
        before(&origin).record("http2.max_active_streams_in", 2).record("http2.min_concurrent_streams_in", 7).start();
    let offered = || Frames::to(proxy.address).settings[&MAX_CONCURRENT_STREAMS];
    let mut client = Frames::to(proxy.address);

    client.ask("GET", "/1", &[]);
    gate.await_arrivals(1);
    assert_eq!(offered(), 100);
    client.ask("GET", "/2", &[]);
    gate.await_arrivals(2);
    assert_eq!(offered(), 7);
    gate.open();
    eventually("the limit was lifted", || offered() == 100);
}

#[test]
fn each_flood_ends_its_own_connection_at_its_records_limit() {
    let origin = Origin::always(reply(200).body("fine"));
    let records = [
        ("max_rst_stream_frames_per_minute", 11),
        ("max_continuation_frames_per_minute", 12),
        ("max_ping_frames_per_minute", 13),
        ("max_priority_frames_per_minute", 14),
        ("max_settings_frames_per_minute", 16),
        ("max_settings_per_frame", 3),
        ("max_settings_per_minute", 10),
        ("stream_priority_enabled", 1),
    ];
    let setup =
        records.iter().fold(before(&origin), |setup, (name, value)| setup.record(&format!("http2.{name}"), value));
    let proxy = setup.start();
    let mut bystander = Frames::to(proxy.address);

    // Each takes a connection that has one open stream, and which has sent one setting.
    type Flood = fn(&mut Frames, usize);
    fn settings(count: usize) -> Vec<u8> {
        [0, 3, 0, 0, 0, 9].repeat(count)
    }
    let resets: Flood = |client, count| {
        for _ in 0..count {
            let stream = client.begin("PUT", "/", &[]);
            client.reset(stream);
        }
    };
    let continuations: Flood = |client, count| {
        client.send(HEADERS, END_STREAM, 1, &[]);
        client.write(&frame(CONTINUATION, 0, 1, &block(&[("x", "y")])).repeat(count - 1));
        client.send(CONTINUATION, END_HEADERS, 1, &[]);
    };
    let floods: [(Flood, usize, &str); 8] = [
        (resets, 11, "too many resets"),
        (continuations, 12, "too many CONTINUATION frames"),
        (|client, count| client.write(&frame(PING, 0, 0, &[1; 8]).repeat(count)), 13, "too many PING frames"),
        (|client, count| client.write(&frame(PRIORITY, 0, 1, &[0; 5]).repeat(count)), 14, "too many priority frames"),
        (|client, count| client.write(&frame(SETTINGS, 0, 0, &[]).repeat(count)), 15, "too many SETTINGS frames"),
        (|client, count| client.send(SETTINGS, 0, 0, &settings(count)), 3, "too many settings"),
        (|client, count| client.write(&frame(SETTINGS, 0, 0, &settings(1)).repeat(count)), 9, "too many settings"),
        (|client, count| client.write(&frame(DATA, 0, 1, &[]).repeat(count)), 100, "too many empty frames"),
    ];
    for (flood, allowed, reason) in floods {
        let [mut within, mut beyond] = [allowed, allowed + 1].map(|count| {
            let mut client = Frames::to(proxy.address);
            client.begin("PUT", "/", &[]);
            flood(&mut client, count);
            client
        });
        assert!(within.get("/").is_whole(200, "fine"), "{reason}");
        assert_eq!(beyond.farewell(), (ENHANCE_YOUR_CALM, reason.into()));
    }
    assert!(bystander.get("/").is_whole(200, "fine"));
}

#[test]
fn small_window_updates_are_a_flood_only_while_they_make_small_frames() {
    let origin = Origin::always(reply(200).body(noise(1, 100 * KIB)));
    let proxy = before(&origin).record("http2.min_avg_window_update", "5000.0").start();
    let (mut wide, mut narrow) = (Frames::to(proxy.address), Frames::with_window(proxy.address, 0));

    (0..50).for_each(|_| wide.grant(0, 5));
    let stream = narrow.ask("GET", "/", &[]);
    narrow.until(|it| !it.streams[&stream].blocks.is_empty());
    for round in 1..=4 {
        narrow.grant(stream, 4999);
        narrow.until(|it| it.streams[&stream].body.len() == round * 4999);
    }
    narrow.grant(stream, 4999);

    assert!(wide.get("/").has_ended);
    assert_eq!(narrow.farewell(), (ENHANCE_YOUR_CALM, "window updates are too small".into()));
}

#[test]
fn a_ping_and_a_change_of_settings_after_each_body_are_no_flood() {
    let origin = Origin::always(reply(200).max_age(60).body("fine"));
    let proxy = before(&origin).start();
    let mut client = Frames::to(proxy.address);

    for _ in 0..100 {
        assert!(client.get("/").is_whole(200, "fine"));
        client.send(SETTINGS, 0, 0, &[0, 5, 0, 1, 0, 0]);
        client.settle();
    }

    client.write(&frame(PING, 0, 0, &[1; 8]).repeat(61));
    assert_eq!(client.farewell(), (ENHANCE_YOUR_CALM, "too many PING frames".into()));
}

#[test]
fn a_burst_of_requests_that_are_reset_at_once_is_cut_short() {
    let origin = Origin::always(reply(200));
    let proxy = before(&origin).start();
    let (mut client, head) = (Frames::to(proxy.address), block(&request_fields("GET", "/", &[])));
    let pair =
        |stream| [frame(HEADERS, END_HEADERS | END_STREAM, stream, &head), frame(RST_STREAM, 0, stream, &[0; 4])];

    client.write(&(0..2000).flat_map(|index| pair(2 * index + 1)).collect::<Vec<_>>().concat());

    assert_eq!(client.farewell(), (ENHANCE_YOUR_CALM, "too many resets".into()));
    assert!(client.goaways[0].0 <= 401 && origin.requests() < 20);
}

#[test]
fn a_connection_with_too_many_bad_streams_is_closed_in_good_order() {
    let gate = Gate::new();
    let origin = Origin::always(reply(200).body("fine").held_at(&gate));
    let setup = before(&origin).record("http2.stream_error_sampling_threshold", 3);
    let proxy = setup.record("http2.stream_error_rate_threshold", "0.65").start();
    let mut client = Frames::to(proxy.address);
    let good = client.ask("GET", "/", &[]);

    for goaways in [0, 0, 1] {
        let bad = client.ask("GET", "/", &[("connection", "close")]);
        client.finish(bad);
        client.settle();
        assert_eq!(client.goaways.len(), goaways);
    }
    gate.open();

    assert!(client.finish(good).is_whole(200, "fine"));
    assert_eq!(client.farewell(), (ENHANCE_YOUR_CALM, "too many streams break the protocol".into()));
}

#[test]
fn each_timeout_ends_a_connection() {
    let gate = Gate::new();
    let (origin, held) = (Origin::always(reply(200)), Origin::always(reply(200).body("late").held_at(&gate)));
    let with = |origin, name| before(origin).record(&format!("http2.{name}"), 1).start();
    let proxies = [
        with(&origin, "accept_no_activity_timeout"),
        with(&origin, "no_activity_timeout_in"),
        with(&origin, "incomplete_header_timeout_in"),
        with(&held, "active_timeout_in"),
    ];
    let mut unused = Frames::to(proxies[0].address);
    let mut idle = Frames::to(proxies[1].address);
    idle.get("/");
    let mut slow = Frames::to(proxies[2].address);
    slow.send(HEADERS, END_STREAM, 1, &block(&[(":method", "GET")]));
    let mut busy = Frames::to(proxies[3].address);
    let stream = busy.ask("GET", "/", &[]);

    assert_eq!([unused.farewell().0, idle.farewell().0], [NO_ERROR; 2]);
    assert_eq!(slow.farewell(), (PROTOCOL_ERROR, "a block of fields did not arrive in time".into()));
    busy.until(|busy| busy.goaways.len() == 2);
    gate.open();
    assert!(busy.finish(stream).is_whole(200, "late") && busy.farewell().0 == NO_ERROR);
}

#[test]
fn a_plugins_connection_close_shuts_the_connection_down_after_its_streams() {
    let origin = Origin::always(reply(200).body("here"));
    let rules = "cond %{SEND_RESPONSE_HDR_HOOK}\ncond %{CLIENT-URL:PATH} =last\nset-header Connection close";
    let proxy = before(&origin).file("plugin.config", "header_rewrite.so rules").file("rules", rules).start();
    let (mut client, mut older) = (Frames::to(proxy.address), proxy.connect_securely());

    assert!(client.get("/").is_whole(200, "here") && client.goaways.is_empty());
    assert!(client.get("/last").is_whole(200, "here"));

    assert_eq!(client.farewell().0, NO_ERROR);
    assert!(older.send(get("/last")).status == 200 && older.closes());
}

#[test]
fn a_stop_says_so_twice_and_finishes_what_is_under_way() {
    let gate = Gate::new();
    let origin = Origin::always(reply(200).body(noise(1, MIB)).paused_after(KIB, &gate));
    let mut proxy = before(&origin).record("stop.shutdown_timeout", 600).start();
    let (mut idle, mut busy) = (Frames::to(proxy.address), Frames::to(proxy.address));
    let stream = busy.ask("GET", "/", &[]);
    gate.await_arrivals(1);

    proxy.signal(Signal::TERM);

    idle.farewell();
    busy.until(|busy| busy.goaways.len() == 2);
    let told = |last| [(i32::MAX as u32, NO_ERROR, String::new()), (last, NO_ERROR, String::new())];
    assert_eq!((&idle.goaways[..], &busy.goaways[..]), (&told(0)[..], &told(stream)[..]));
    gate.open();
    assert!(busy.finish(stream).is_whole(200, noise(1, MIB)) && proxy.exit_status().success());
}

#[test]
fn slow_streams_and_connections_are_warned_of() {
    let origin = Origin::serve(|_| {
        std::thread::sleep(std::time::Duration::from_millis(20));
        reply(200)
    });
    for (stream_ms, connection_ms) in [(5, 600_000), (600_000, 5)] {
        let setup = before(&origin).record("http2.stream.slow.log.threshold", stream_ms);
        let proxy = setup.record("http2.connection.slow.log.threshold", connection_ms).start();

        Frames::to(proxy.address).get("/slow?secret");

        let [wanted, other] =
            if stream_ms == 5 { ["ms for /slow\n", "HTTP/2 connection"] } else { ["for 1 requests", "HTTP/2 stream"] };
        eventually("there was a warning", || proxy.log().contains(wanted));
        assert!(!proxy.log().contains(other), "{}", proxy.log());
    }
}
