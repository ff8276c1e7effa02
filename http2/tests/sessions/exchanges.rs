//! Requests, responses, windows and shutdowns.

use std::time::Duration;

use bytes::Bytes;
use ringroad_http2::{BodyTimeouts, Code, Field, Follows, Notice, Settings, StreamId};

use crate::kit::*;

const WRITES: Follows = Follows::Writes(BodyTimeouts::ENDLESS);

fn noise(len: usize) -> Bytes {
    let mut random = fastrand::Rng::with_seed(len as u64);
    std::iter::repeat_with(|| random.u8(..)).take(len).collect()
}

fn with_requests<const COUNT: usize>(settings: Settings) -> (Side, Side, [StreamId; COUNT]) {
    let (mut client, mut server) = (Side::client(Settings::default()), Side::server(settings));
    let streams = [(); COUNT].map(|()| client.ask(&[], Follows::Nothing));
    exchange(&mut client, &mut server);
    (client, server, streams)
}

fn streams_of_data(bytes: &[u8]) -> Vec<u32> {
    frames(bytes).iter().filter(|frame| frame.0 == DATA).map(|frame| frame.1).collect()
}

#[test]
fn fields_bodies_and_trailers_cross_both_ways_a_byte_at_a_time() {
    let (mut client, mut server) = (Side::client(Settings::default()), Side::server(Settings::default()));
    let stream = client.ask(&[Field::new(b"X-Mixed", b"Case")], WRITES);
    client.session.write(stream, &noise(20_000));
    client.session.end(stream, [(&b"sum"[..], &b"1"[..])]);
    client.give().chunks(1).for_each(|byte| server.take(byte));

    server.session.send_interim(stream, &[Field::known(":status", b"103")]);
    server.answer(stream, WRITES);
    let pieces = [3, 5000, 1, 2, 70_000, 0, 9].map(noise);
    pieces.iter().for_each(|piece| server.session.write(stream, piece));
    exchange(&mut client, &mut server);
    server.session.end(stream, [(&b"Sum"[..], &b"2"[..])]);
    exchange(&mut client, &mut server);

    let (request, response) = (&server.messages[&stream], &client.messages[&stream]);
    assert!(request.blocks[0].ends_with(":path: /\nx-mixed: Case\n") && request.blocks[1] == "sum: 1\n");
    assert!(request.body == noise(20_000) && request.is_whole);
    assert_eq!(response.blocks, [":status: 103\n", ":status: 200\n", "sum: 2\n"]);
    assert!(response.body == pieces.concat() && response.is_whole);
    assert_eq!([client.notices, server.notices], [[Notice::Closed(stream)]; 2]);
}

#[test]
fn a_head_larger_than_the_librarys_usual_limit_is_sent() {
    let (mut client, mut server, [stream]) = with_requests(Settings::default());
    let long = Field::new(b"long", &[b'~'; 40_000]);
    server.session.respond(stream, &[Field::known(":status", b"200"), long, long], Follows::Nothing);
    exchange(&mut client, &mut server);
    assert!(client.messages[&stream].blocks[0].len() > 80_000);
}

#[test]
fn a_head_that_cannot_be_sent_resets_its_stream() {
    let (mut client, mut server, [stream]) = with_requests(Settings::default());
    server.session.respond(stream, &[Field::new(b"long", &vec![b'~'; 5 << 20])], WRITES);
    exchange(&mut client, &mut server);
    assert_eq!(client.notices, [Notice::ResetByPeer(stream, Code::INTERNAL_ERROR)]);
    assert!(!server.session.needs_ticks());
}

#[test]
fn an_upload_that_is_not_consumed_stops_at_its_window_and_holds_up_no_other() {
    let mut client = Side::client(Settings::default());
    let mut server = Side::server(Settings { window_bytes: 1000, ..Settings::default() });
    exchange(&mut client, &mut server);
    server.consumes = false;
    let [stalled, other] = [(); 2].map(|()| client.ask(&[], Follows::Body(&[&noise(3000)], BodyTimeouts::ENDLESS)));
    for _ in 0..3 {
        exchange(&mut client, &mut server);
        server.session.consume(other, 1000);
    }
    assert_eq!(server.messages[&stalled].body.len(), 1000);
    assert!(server.messages[&other].body == noise(3000) && server.messages[&other].is_whole);
}

#[test]
fn the_limit_on_output_holds_back_only_data_and_the_writer_hears_of_room() {
    let (_, mut server, [stream]) = with_requests(Settings::default());
    server.answer(stream, WRITES);
    server.session.write(stream, &noise(50_000));
    assert!(!server.session.has_room(stream, 20_000));

    let mut out = Vec::new();
    assert!(server.session.send(&mut out, 0, server.now));
    assert_eq!(frames(&out).iter().map(|frame| frame.0).collect::<Vec<_>>(), [HEADERS]);
    assert_eq!((streams_of_data(&server.give_at_most(1)).len(), server.notices.len()), (1, 0));
    assert_eq!(streams_of_data(&server.give_at_most(1)).len(), 1);
    assert_eq!(server.notices, [Notice::Room(stream)]);
}

#[test]
fn large_bodies_take_turns() {
    let (_, mut server, streams) = with_requests::<2>(Settings::default());
    streams.iter().for_each(|&stream| server.answer(stream, Follows::Body(&[&noise(40_000)], BodyTimeouts::ENDLESS)));
    assert_eq!(streams_of_data(&server.give()), [1, 3, 1, 3, 1, 3]);
}

#[test]
fn an_urgent_stream_goes_first_only_if_priorities_are_heeded() {
    for (heeds_priorities, order) in [(true, [3, 3, 1, 1]), (false, [1, 3, 1, 3])] {
        let mut client = Side::client(Settings::default());
        let mut server = Side::server(Settings { heeds_priorities, ..Settings::default() });
        let streams = [b"u=5", b"u=0"].map(|signal| client.ask(&[Field::known("priority", signal)], Follows::Nothing));
        exchange(&mut client, &mut server);
        streams
            .iter()
            .for_each(|&stream| server.answer(stream, Follows::Body(&[&noise(20_000)], BodyTimeouts::ENDLESS)));
        assert_eq!(streams_of_data(&server.give()), order);
    }
}

#[test]
fn a_body_that_the_peer_does_not_take_is_reset_but_one_that_waits_for_its_writer_is_not() {
    let (mut client, mut server, [stalled, waiting]) = with_requests(Settings::default());
    let timeout = BodyTimeouts { stall: Duration::from_secs(30), whole: Duration::from_secs(100) };
    client.consumes = false;
    server.answer(stalled, Follows::Body(&[&noise(100_000)], timeout));
    server.answer(waiting, Follows::Writes(timeout));
    let mut after = |seconds| {
        server.wait(seconds);
        exchange(&mut client, &mut server);
        std::mem::take(&mut client.notices)
    };
    assert_eq!([after(0), after(1), after(29)], [[]; 3]);
    assert_eq!(after(1), [Notice::ResetByPeer(stalled, Code::CANCEL)]);
    assert_eq!(after(68), []);
    assert_eq!(after(1), [Notice::ResetByPeer(waiting, Code::CANCEL)]);
}

#[test]
fn a_body_that_waits_only_for_a_slow_socket_does_not_stall() {
    let (_, mut server, [stream]) = with_requests(Settings::default());
    server.answer(
        stream,
        Follows::Body(&[&noise(9)], BodyTimeouts { stall: Duration::from_secs(1), ..BodyTimeouts::ENDLESS }),
    );
    for _ in 0..4 {
        server.give_at_most(0);
        server.wait(1);
    }
    assert_eq!(streams_of_data(&server.give()), [1]);
}

#[test]
fn a_body_that_is_all_sent_does_not_stall_while_the_peer_goes_on() {
    let (mut client, mut server, []) = with_requests(Settings::default());
    let stream = client.ask(&[], WRITES);
    exchange(&mut client, &mut server);
    server.answer(
        stream,
        Follows::Body(&[&noise(9)], BodyTimeouts { stall: Duration::from_secs(1), ..BodyTimeouts::ENDLESS }),
    );
    for _ in 0..4 {
        exchange(&mut client, &mut server);
        server.wait(1);
    }
    assert!(client.messages[&stream].is_whole && client.notices.is_empty());
}

#[test]
fn a_released_request_is_reset_only_a_while_after_the_whole_response() {
    let (mut client, mut server, []) = with_requests(Settings::default());
    let stream = client.ask(&[], WRITES);
    exchange(&mut client, &mut server);
    server.answer(stream, Follows::Body(&[&noise(200_000)], BodyTimeouts::ENDLESS));
    server.session.release(stream);
    for _ in 0..3 {
        assert_eq!(client.notices, []);
        server.wait(1);
        exchange(&mut client, &mut server);
    }
    assert!(client.messages[&stream].body == noise(200_000) && client.messages[&stream].is_whole);
    assert_eq!(client.notices, [Notice::ResetByPeer(stream, Code::NO_ERROR)]);
}

#[test]
fn a_reset_stream_keeps_nothing_whatever_is_done_with_it_later() {
    let (mut client, mut server, [stream]) = with_requests(Settings::default());
    client.session.reset(stream, Code::CANCEL);
    exchange(&mut client, &mut server);
    server.answer(stream, WRITES);
    server.session.write(stream, &noise(10));
    server.session.reset(stream, Code::INTERNAL_ERROR);
    assert_eq!(server.notices, [Notice::ResetByPeer(stream, Code::CANCEL)]);
    assert!(server.give().is_empty() && !server.session.needs_ticks());
}

#[test]
fn a_shutdown_serves_the_request_that_crossed_its_announcement() {
    let (mut client, mut server, []) = with_requests(Settings::default());
    server.session.shut_down();
    let (announcement, stream) = (server.give(), client.ask(&[], Follows::Nothing));
    assert_eq!(frames(&announcement).iter().map(|frame| frame.0).collect::<Vec<_>>(), [GOAWAY, PING]);
    assert_eq!(goaways(&announcement), [(i32::MAX as u32, 0)]);

    server.take(&client.give());
    client.take(&announcement);
    server.take(&client.give());
    assert_eq!(goaways(&server.give()), [(1, 0)]);
    assert!(client.session.has_heard_goaway() && client.session.request(&[], Follows::Nothing).is_none());
    assert!(!server.session.is_over());

    server.answer(stream, Follows::Nothing);
    exchange(&mut client, &mut server);
    assert!(client.messages[&stream].is_whole && server.session.is_over());
}

#[test]
fn a_shutdown_does_not_wait_long_for_a_silent_client() {
    let mut server = Side::greeted(Settings::default());
    server.session.shut_down();
    server.give();
    assert!(server.session.needs_ticks() && !server.session.is_over());
    server.wait(1);
    assert_eq!(goaways(&server.give()), [(0, 0)]);
    assert!(server.session.is_over());
}
