//! Each guard lets its limit pass, and ends the connection at one more.

use std::time::Duration;

use bytes::Bytes;
use ringroad_http2::{BodyTimeouts, Code, Fault, Follows, Guards, Settings};

use crate::kit::*;

const CALM: u32 = Code::ENHANCE_YOUR_CALM.0;

fn guarded(change: impl FnOnce(&mut Guards)) -> Side {
    let mut settings = Settings::default();
    change(&mut settings.guards);
    Side::greeted(settings)
}

fn get(stream: u32) -> Vec<u8> {
    frame(HEADERS, END_HEADERS | END_STREAM, stream, GET)
}

/// `step` gets odd numbers, for use as streams.
#[track_caller]
fn assert_ends_after(mut server: Side, allowed: u32, fault: Fault, step: impl Fn(u32) -> Vec<u8>) {
    for index in 0..allowed {
        server.take(&step(2 * index + 1));
        assert_eq!(goaways(&server.give()), []);
    }
    server.take(&step(2 * allowed + 1));
    let farewell = server.give();
    assert_eq!((server.session.fault(), goaways(&farewell)[0].1), (Some(fault), CALM));
    assert!(farewell.ends_with(fault.to_string().as_bytes()) && server.session.is_over());
    server.take(&frame(PING, 0, 0, &[0; 8]));
    assert_eq!(server.give(), []);
}

#[test]
fn resets() {
    let reset = |stream| [get(stream), frame(RST_STREAM, 0, stream, &8u32.to_be_bytes())].concat();
    assert_ends_after(guarded(|it| it.resets_per_minute = Some(1500)), 1500, Fault::Resets, reset);
}

#[test]
fn resets_that_the_peer_provokes() {
    let mut server = guarded(|it| it.resets_per_minute = Some(3));
    for (stream, fault) in [(1, None), (3, None), (5, None), (7, Some(Fault::Resets))] {
        server.take(&get(stream));
        server.session.reset(*server.messages.keys().last().unwrap(), Code::PROTOCOL_ERROR);
        assert_eq!((goaways(&server.give()).len(), server.session.fault()), (fault.iter().len(), fault));
    }
}

#[test]
fn continuations() {
    let mut server = guarded(|it| it.continuations_per_minute = Some(20));
    server.take(&frame(HEADERS, 0, 1, GET));
    assert_ends_after(server, 20, Fault::Continuations, |_| frame(CONTINUATION, 0, 1, &[0x90]));
}

#[test]
fn an_endless_block_without_any_guard() {
    let mut server = Side::greeted(Settings { field_list_bytes: 1616, ..Settings::default() });
    server.take(&frame(HEADERS, 0, 1, &[]));
    assert_ends_after(server, 2000, Fault::FieldList, |_| frame(CONTINUATION, 0, 1, &[]));
}

#[test]
fn a_small_block_that_unpacks_to_a_large_list() {
    let mut server = Side::greeted(Settings { field_list_bytes: 1000, ..Settings::default() });
    let indexed = [&[0x40, 1, b'a', 67][..], &[b'x'; 67]].concat();
    server.take(&frame(HEADERS, 0, 1, &indexed));
    assert_ends_after(server, 9, Fault::FieldList, |_| frame(CONTINUATION, 0, 1, &[0x80 | 62]));
}

#[test]
fn settings() {
    let entries = |count: u32| frame(SETTINGS, 0, 0, &[0, 3, 0, 0, 0, 9].repeat(count as usize));
    assert_ends_after(guarded(|it| it.settings_frames_per_minute = Some(5)), 4, Fault::SettingsFrames, |_| entries(0));
    assert_ends_after(guarded(|it| it.settings_per_minute = Some(6)), 3, Fault::Settings, |_| entries(2));
    assert_ends_after(guarded(|it| it.settings_per_frame = Some(41)), 21, Fault::Settings, entries);
}

#[test]
fn pings() {
    assert_ends_after(guarded(|it| it.pings_per_minute = Some(60)), 60, Fault::Pings, |_| frame(PING, 0, 0, &[0; 8]));
}

#[test]
fn pings_that_outrun_their_answers_without_any_guard() {
    let pings = |_| frame(PING, 0, 0, &[0; 8]).repeat(2000);
    assert_ends_after(Side::greeted(Settings::default()), 0, Fault::Unanswered, pings);
}

#[test]
fn priorities() {
    let priority = |stream| frame(PRIORITY, 0, stream, &[0; 5]);
    assert_ends_after(guarded(|it| it.priorities_per_minute = Some(9)), 9, Fault::Priorities, priority);
}

#[test]
fn frames_that_do_nothing_without_any_guard() {
    for useless in [frame(PRIORITY, 0, 1, &[0; 5]), frame(0xee, 0, 0, &[])] {
        let mut server = Side::greeted(Settings::default());
        server.take(&useless.repeat(5000));
        assert_eq!(goaways(&server.give()), [(0, CALM)]);
        assert!(server.session.is_over());
    }
}

#[test]
fn empty_frames() {
    let mut server = guarded(|it| it.empty_frames_per_minute = Some(7));
    server.take(&frame(HEADERS, END_HEADERS, 1, GET));
    assert_ends_after(server, 7, Fault::EmptyFrames, |_| frame(DATA, 0, 1, &[]));
}

#[test]
fn tiny_window_updates() {
    for stream in [0, 1] {
        let mut server = guarded(|it| it.window_update_bytes = Some(100));
        server.take(&get(1));
        let body = Bytes::from(vec![0; 1 << 20]);
        server.answer(*server.messages.keys().last().unwrap(), Follows::Body(&[&body], BodyTimeouts::ENDLESS));
        let update = |increment: u32| frame(WINDOW_UPDATE, 0, stream, &increment.to_be_bytes());
        // The other window is not in the way, so each update is used up at once.
        server.take(&frame(WINDOW_UPDATE, 0, 1 - stream, &(1u32 << 30).to_be_bytes()));
        server.give();
        server.take(&[update(1), update(1), update(1000)].concat());
        server.give();
        assert_ends_after(server, 4, Fault::WindowUpdates, |_| update(99));
    }
}

#[test]
fn a_count_forgets_within_a_minute() {
    let (mut server, ping) = (guarded(|it| it.pings_per_minute = Some(2)), frame(PING, 0, 0, &[0; 8]));
    for _ in 0..10 {
        server.take(&ping);
        server.wait(31);
    }
    server.wait(60);
    server.take(&ping.repeat(2));
    server.wait(40);
    assert_ends_after(server, 0, Fault::Pings, |_| ping.clone());
}

#[test]
fn too_many_stream_errors_close_the_connection_when_its_good_streams_are_done() {
    let mut server = guarded(|it| (it.stream_error_rate, it.stream_error_sample) = (Some(0.5), 3));
    server.take(&get(1));
    for (stream, expected) in [(3, None), (5, None), (7, Some((7, CALM)))] {
        server.take(&get(stream));
        server.session.reset(*server.messages.keys().last().unwrap(), Code::PROTOCOL_ERROR);
        assert_eq!(goaways(&server.give()).pop(), expected);
    }
    assert!(!server.session.is_over());
    server.answer(*server.messages.keys().next().unwrap(), Follows::Nothing);
    assert_eq!(frames(&server.give())[0].0, HEADERS);
    assert!(server.session.is_over());
}

#[test]
fn a_block_must_arrive_in_time() {
    let mut server = Side::greeted(Settings { field_block_timeout: Duration::from_secs(10), ..Settings::default() });
    server.take(&get(1));
    assert!(!server.session.needs_ticks());
    server.take(&get(3)[..10]);
    server.wait(9);
    assert!(server.session.needs_ticks() && server.give().is_empty());
    server.wait(1);
    assert_eq!(goaways(&server.give()), [(1, Code::PROTOCOL_ERROR.0)]);
}

#[test]
fn another_protocol_is_told_so_after_the_settings() {
    let mut server = Side::server(Settings::default());
    server.take(b"GET /");
    let out = server.give();
    assert_eq!((frames(&out)[0].0, goaways(&out)), (SETTINGS, vec![(0, Code::PROTOCOL_ERROR.0)]));
}
