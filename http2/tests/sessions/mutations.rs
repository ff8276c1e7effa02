//! Damaged conversations, cut at random. A failure names its seed.

use bytes::Bytes;
use fastrand::Rng;
use ringroad_http2::{BodyTimeouts, Code, Fault, Field, Follows, Notice, Settings};

use crate::kit::*;

const SEEDS: u64 = 3000;
/// The preface, which is left whole.
const PREFACE_BYTES: usize = 24;

fn conversation() -> Vec<u8> {
    let (mut client, body) = (Side::client(Settings::default()), Bytes::from(vec![b'b'; 40]));
    let mut bytes = Vec::new();
    client.take(&frame(SETTINGS, 0, 0, &[]));
    for round in 0..4 {
        client.ask(&[Field::known("priority", b"u=1, i")], Follows::Nothing);
        client.ask(&[Field::new(b"x-round", &[b'0' + round])], Follows::Body(&[&body], BodyTimeouts::ENDLESS));
        let stream = client.ask(&[], Follows::Writes(BodyTimeouts::ENDLESS));
        client.session.write(stream, &body);
        bytes.extend(client.give());
        match round % 2 {
            0 => client.session.end(stream, [(&b"sum"[..], &b"1"[..])]),
            _ => client.session.reset(stream, Code::CANCEL),
        }
        bytes.extend(client.give());
        bytes.extend(frame(WINDOW_UPDATE, 0, stream.number() - 2, &9u32.to_be_bytes()));
        bytes.extend(frame(PING, 0, 0, &[round; 8]));
    }
    bytes
}

fn mutate(bytes: &mut Vec<u8>, random: &mut Rng) {
    let at = random.usize(PREFACE_BYTES..bytes.len());
    let part = at..bytes.len().min(at + random.usize(1..40));
    match random.u8(..5) {
        0 => bytes[at] = random.u8(..),
        1 => bytes[at] ^= 1 << random.u8(..8),
        2 => drop(bytes.drain(part)),
        3 => drop(bytes.splice(at..at, bytes[part].to_vec())),
        _ => {
            let ends = frames_end(bytes);
            let payload: Vec<u8> = (0..[0, 4, 5, 6, 8][random.usize(..5)]).map(|_| random.u8(..4)).collect();
            let at = ends[random.usize(..ends.len())];
            bytes.splice(at..at, frame(random.u8(..17), random.u8(..64), random.u32(..26), &payload));
        }
    }
}

fn frames_end(bytes: &[u8]) -> Vec<usize> {
    let next = |&at: &usize| Some(at + 9 + (u32::from_be_bytes(*bytes[at..].first_chunk()?) >> 8) as usize);
    std::iter::successors(Some(PREFACE_BYTES), |at| next(at).filter(|&end| end <= bytes.len())).collect()
}

#[test]
fn a_server_survives_any_input_and_writes_only_whole_frames() {
    let (original, body, mut ended) = (conversation(), Bytes::from(vec![b'r'; 20_000]), 0);
    for seed in 0..SEEDS {
        let (mut random, mut input) = (Rng::with_seed(seed), original.clone());
        (0..random.u8(..4)).for_each(|_| mutate(&mut input, &mut random));
        let mut server = Side::server(Settings { heeds_priorities: random.bool(), ..Settings::default() });
        for piece in input.chunks(random.usize(1..200)) {
            server.take(piece);
            let Some(&stream) = random.choice(server.messages.keys()) else { continue };
            match random.u8(..8) {
                0 => server.answer(stream, Follows::Body(&[&body], BodyTimeouts::ENDLESS)),
                1 => server.answer(stream, Follows::Writes(BodyTimeouts::ENDLESS)),
                2 => server.answer(stream, Follows::Nothing),
                3 => server.session.write(stream, &body),
                4 => server.session.end(stream, random.bool().then_some((&b"sum"[..], &b"2"[..]))),
                5 => server.session.release(stream),
                6 => server.session.reset(stream, Code::CANCEL),
                _ => server.wait(1),
            }
            if random.bool() {
                frames(&server.give_at_most(random.usize(..40_000)));
            }
        }
        frames(&server.give());
        assert_ne!(server.session.fault(), Some(Fault::Internal), "seed {seed}");
        let ending = |notice: &Notice| {
            if let Notice::Closed(id) | Notice::Reset(id, _) | Notice::ResetByPeer(id, _) = *notice {
                Some(id)
            } else {
                None
            }
        };
        let mut closed: Vec<_> = server.notices.iter().filter_map(ending).collect();
        closed.sort();
        assert!(closed.windows(2).all(|pair| pair[0] != pair[1]), "seed {seed}: a stream closed twice");
        assert!(input != original || server.messages.len() == 12, "seed {seed}: a request was lost");
        ended += u64::from(server.session.is_over());
    }
    assert!((SEEDS / 10..SEEDS * 9 / 10).contains(&ended), "{ended} connections ended");
}
