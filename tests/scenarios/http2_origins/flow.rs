//! Windows: each stream goes at the pace of its own client.

use super::*;
use crate::kit::h2::*;

/// Sends until the window stays shut, and says how much that was.
fn fill(server: &mut Frames, stream: u32) -> usize {
    loop {
        (0..3).for_each(|_| server.settle());
        match server.window(stream) {
            0 => return server.streams[&stream].uploaded_bytes,
            len => server.upload(stream, &vec![7; len]),
        }
    }
}

#[test]
fn a_client_that_stops_reading_holds_up_its_own_stream_and_no_other() {
    let origin = FrameOrigin::secure();
    let proxy = securely_before(&origin).start();
    let (mut slow, mut quick) = (Frames::with_window(proxy.address, 0), Frames::to(proxy.address));
    let (own, mut server) = (slow.ask("GET", "/slow", &[]), origin.accept());
    let stream = server.request_for("/slow");
    server.begin_answer(stream, "200", &[("cache-control", "no-store")]);

    let sent_bytes = fill(&mut server, stream);
    let other = quick.ask("GET", "/quick", &[]);
    server.answer("/quick", &[], noise(1, 200 * KIB));

    assert!(quick.finish(other).is_whole(200, noise(1, 200 * KIB)));
    assert!(sent_bytes <= MIB && fill(&mut server, stream) <= MIB, "{sent_bytes}");
    slow.grant(own, 1 << 30);
    server.upload(stream, &[7; 100]);
    server.end(stream);
    assert!(slow.finish(own).is_whole(200, vec![7; server.streams[&stream].uploaded_bytes]));
}

#[test]
fn a_large_first_window_is_granted_as_far_as_the_budget_goes_and_is_given_back() {
    let origin = FrameOrigin::secure();
    let setup =
        securely_before(&origin).record("http2.initial_window_size_out", 4 * MIB).record("cache.ram_cache.size", "16M");
    let proxy = setup.start();
    let mut client = Frames::with_window(proxy.address, 0);
    let asked = [0, 1, 2, 3, 4, 5].map(|number| client.ask("GET", &format!("/{number}"), &[]));
    let mut server = origin.accept();
    let window_of = |server: &mut Frames, client: &mut Frames, path: &str, own: u32| {
        let stream = server.request_for(path);
        server.begin_answer(stream, "200", &[("cache-control", "no-store")]);
        client.until(|it| !it.streams[&own].blocks.is_empty());
        (0..2).for_each(|_| server.settle());
        server.window(stream)
    };

    let windows = [0, 1, 2, 3, 4, 5].map(|at| window_of(&mut server, &mut client, &format!("/{at}"), asked[at]));

    assert_eq!((server.settings[&INITIAL_WINDOW_SIZE], windows[0], windows[5]), (65_535, 4 * MIB, 65_535));
    assert!(windows.iter().sum::<usize>() < 10 * MIB, "{windows:?}");
    asked.into_iter().for_each(|own| client.reset(own));
    server.until(|it| it.streams.values().all(|it| it.reset.is_some()));
    let own = client.ask("GET", "/later", &[]);
    assert_eq!(window_of(&mut server, &mut client, "/later", own), 4 * MIB);
}

#[test]
fn a_window_grows_while_its_reader_waits_and_further_under_policy_2() {
    for (policy, largest_bytes) in [(0, MIB), (2, 30 * 65_535)] {
        let origin = FrameOrigin::secure();
        let setup = before(&origin).record("http2.flow_control.policy_out", policy);
        let proxy = setup.record("http2.max_concurrent_streams_out", 30).start();
        let (mut client, mut server) = (proxy.begin(get("/")), origin.accept());
        let stream = server.request_for("/");
        server.begin_answer(stream, "200", &[("cache-control", "no-store"), ("content-length", "9000000000")]);
        client.head();

        eventually("the window had grown", || {
            server.upload(stream, &[7; 16 * KIB]);
            client.read(16 * KIB);
            server.settle();
            assert!(server.window(stream) <= largest_bytes);
            server.window(stream) > largest_bytes * 9 / 10
        });
    }
}

#[test]
fn policy_1_gives_the_connection_room_for_every_window() {
    let origin = FrameOrigin::secure();
    let setup = before(&origin).record("http2.flow_control.policy_out", 1);
    let proxy = setup.record("http2.initial_window_size_out", MIB).start();

    assert!(warmed(&proxy, &origin).granted_bytes >= 99 * MIB);
}

#[test]
fn an_upload_goes_at_the_origins_pace_even_while_its_client_reads_nothing() {
    let origin = FrameOrigin::secure();
    let proxy = securely_before(&origin).start();
    let mut client = Frames::with_window(proxy.address, 0);
    let (own, mut server) = (client.begin("POST", "/both", &[]), origin.accept());
    let stream = server.request_for("/both");
    server.begin_answer(stream, "200", &[]);
    fill(&mut server, stream);

    while client.window(own) > 0 {
        client.upload(own, &vec![1; client.window(own)]);
        (0..3).for_each(|_| client.settle());
    }
    assert!(client.streams[&own].uploaded_bytes < 256 * KIB);
    server.grant(stream, 1 << 30);
    client.upload(own, &[1; 100 * KIB]);
    client.end(own);

    assert_eq!(server.finish(stream).body.len(), client.streams[&own].uploaded_bytes);
}

#[test]
fn padding_does_not_use_a_window_up() {
    let origin = FrameOrigin::secure();
    let proxy = before(&origin).start();
    let (mut client, mut server) = (proxy.begin(get("/")), origin.accept());
    let stream = server.request_for("/");
    server.begin_answer(stream, "200", &[("content-length", "2000")]);

    for _ in 0..2000 {
        server.until(|it| it.window(stream) >= 257);
        server.send(DATA, 8, stream, &[&[255, b'x'][..], &[0; 255]].concat());
        server.streams.get_mut(&stream).unwrap().uploaded_bytes += 257;
    }
    server.end(stream);

    assert_eq!(client.reply().body, &"x".repeat(2000));
}
