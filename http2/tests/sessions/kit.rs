//! A session that remembers what it was told, and frames as bytes.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use ringroad_http2::{Field, Follows, Notice, Part, Session, Settings, StreamId};

pub const DATA: u8 = 0;
pub const HEADERS: u8 = 1;
pub const PRIORITY: u8 = 2;
pub const RST_STREAM: u8 = 3;
pub const SETTINGS: u8 = 4;
pub const PING: u8 = 6;
pub const GOAWAY: u8 = 7;
pub const WINDOW_UPDATE: u8 = 8;
pub const CONTINUATION: u8 = 9;
pub const END_STREAM: u8 = 1;
pub const END_HEADERS: u8 = 4;
/// `GET`, `https` and `/`, from the static table.
pub const GET: &[u8] = &[0x82, 0x87, 0x84];

pub struct Side {
    pub session: Session,
    pub now: Instant,
    pub messages: BTreeMap<StreamId, Message>,
    pub notices: Vec<Notice>,
    /// Whether bodies are consumed as they arrive.
    pub consumes: bool,
    unread: Vec<u8>,
}

#[derive(Debug, Default)]
pub struct Message {
    /// Each as `name: value` lines.
    pub blocks: Vec<String>,
    pub body: Vec<u8>,
    pub is_whole: bool,
}

impl Side {
    pub fn server(settings: Settings) -> Self {
        let now = Instant::now();
        Self::of(Session::server(settings, now).unwrap(), now)
    }

    pub fn client(settings: Settings) -> Self {
        let now = Instant::now();
        Self::of(Session::client(settings, now).unwrap(), now)
    }

    /// A server that has had the preface and empty SETTINGS, and has answered them.
    pub fn greeted(settings: Settings) -> Self {
        let mut server = Self::server(settings);
        server.take(&[&b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"[..], &frame(SETTINGS, 0, 0, &[])].concat());
        server.give();
        server
    }

    fn of(session: Session, now: Instant) -> Self {
        Self { session, now, messages: BTreeMap::new(), notices: Vec::new(), consumes: true, unread: Vec::new() }
    }

    pub fn take(&mut self, bytes: &[u8]) {
        let input = [&self.unread, bytes].concat();
        let mut rest = &input[..];
        while let Some(arrival) = self.session.receive(&mut rest, self.now) {
            let message = self.messages.entry(arrival.stream).or_default();
            assert!(!message.is_whole, "something arrived after the end");
            message.is_whole = arrival.is_last;
            if let Part::Data(data) = arrival.part {
                message.body.extend_from_slice(data);
                self.session.consume(arrival.stream, if self.consumes { data.len() } else { 0 });
            } else {
                let line =
                    |(name, value): (&[u8], &[u8])| format!("{}: {}\n", name.escape_ascii(), value.escape_ascii());
                message.blocks.push(self.session.fields().iter().map(line).collect());
            }
        }
        assert!(rest.len() < 24, "more than the start of a frame or of the preface was left");
        self.unread = rest.to_vec();
        self.notices.extend(std::iter::from_fn(|| self.session.next_notice()));
    }

    pub fn give(&mut self) -> Vec<u8> {
        self.give_at_most(usize::MAX)
    }

    pub fn give_at_most(&mut self, limit_bytes: usize) -> Vec<u8> {
        let mut out = Vec::new();
        self.session.send(&mut out, limit_bytes, self.now);
        self.notices.extend(std::iter::from_fn(|| self.session.next_notice()));
        out
    }

    pub fn wait(&mut self, seconds: u64) {
        self.now += Duration::from_secs(seconds);
        self.session.tick(self.now);
    }

    pub fn ask(&mut self, more: &[Field<'_>], follows: Follows<'_>) -> StreamId {
        let fields = [(":method", "PUT"), (":scheme", "https"), (":authority", "a.test"), (":path", "/")];
        let fields = fields.map(|(name, value)| Field::known(name, value.as_bytes()));
        self.session.request(&[&fields, more].concat(), follows).unwrap()
    }

    pub fn answer(&mut self, stream: StreamId, follows: Follows<'_>) {
        self.session.respond(stream, &[Field::known(":status", b"200")], follows);
    }
}

/// Until neither has anything to say.
pub fn exchange(client: &mut Side, server: &mut Side) {
    loop {
        let (up, down) = (client.give(), server.give());
        if up.is_empty() && down.is_empty() {
            return;
        }
        server.take(&up);
        client.take(&down);
    }
}

pub fn frame(kind: u8, flags: u8, stream: u32, payload: &[u8]) -> Vec<u8> {
    [&(payload.len() as u32).to_be_bytes()[1..], &[kind, flags], &stream.to_be_bytes(), payload].concat()
}

/// The kind, the stream and the payload of each. It fails unless the bytes are whole frames.
pub fn frames(mut bytes: &[u8]) -> Vec<(u8, u32, &[u8])> {
    let mut found = Vec::new();
    while !bytes.is_empty() {
        let (frame, rest) = bytes.split_at(9 + (number(bytes) >> 8) as usize);
        found.push((frame[3], number(&frame[5..]), &frame[9..]));
        bytes = rest;
    }
    found
}

/// The last stream and the code of each GOAWAY.
pub fn goaways(bytes: &[u8]) -> Vec<(u32, u32)> {
    let goaways = frames(bytes).into_iter().filter(|frame| frame.0 == GOAWAY);
    goaways.map(|(.., payload)| (number(payload), number(&payload[4..]))).collect()
}

fn number(bytes: &[u8]) -> u32 {
    u32::from_be_bytes(*bytes.first_chunk().unwrap())
}
