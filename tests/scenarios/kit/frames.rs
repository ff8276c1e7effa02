//! An HTTP/2 client that sends whatever frames a test asks for, and keeps all that it gets.

use std::collections::BTreeMap;
use std::io::{ErrorKind, Read, Write};
use std::net::SocketAddr;

use super::{Connection, TlsClient};

pub mod h2 {
    pub const DATA: u8 = 0;
    pub const HEADERS: u8 = 1;
    pub const PRIORITY: u8 = 2;
    pub const RST_STREAM: u8 = 3;
    pub const SETTINGS: u8 = 4;
    pub const PING: u8 = 6;
    pub const GOAWAY: u8 = 7;
    pub const WINDOW_UPDATE: u8 = 8;
    pub const CONTINUATION: u8 = 9;

    pub const ACK: u8 = 1;
    pub const END_STREAM: u8 = 1;
    pub const END_HEADERS: u8 = 4;

    pub const NO_ERROR: u32 = 0;
    pub const PROTOCOL_ERROR: u32 = 1;
    pub const INTERNAL_ERROR: u32 = 2;
    pub const REFUSED_STREAM: u32 = 7;
    pub const CANCEL: u32 = 8;
    pub const ENHANCE_YOUR_CALM: u32 = 11;
    pub const HTTP_1_1_REQUIRED: u32 = 13;

    pub const HEADER_TABLE_SIZE: u16 = 1;
    pub const MAX_CONCURRENT_STREAMS: u16 = 3;
    pub const INITIAL_WINDOW_SIZE: u16 = 4;
    pub const MAX_FRAME_SIZE: u16 = 5;
    pub const MAX_HEADER_LIST_SIZE: u16 = 6;
}
use h2::*;

const PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n";
const FRAME_BYTES: usize = 16 << 10;
const WIDE_WINDOW: u32 = 1 << 30;

pub struct Frames {
    pub connection: Connection,
    is_server: bool,
    /// The other side's.
    pub settings: BTreeMap<u16, u32>,
    pub streams: BTreeMap<u32, Exchange>,
    /// The last stream, the code and the reason of each.
    pub goaways: Vec<(u32, u32, String)>,
    /// The stream of each DATA frame.
    pub data_order: Vec<u32>,
    decoder: loona_hpack::Decoder<'static>,
    block: Vec<u8>,
    ping_answers: usize,
    /// What the server has added to the window of the connection.
    pub granted_bytes: usize,
}

/// What has come on one stream.
#[derive(Clone, Debug, Default)]
pub struct Exchange {
    /// Interim heads, the final head and trailers.
    pub blocks: Vec<Vec<(String, String)>>,
    /// The size of the last of them on the wire.
    pub block_bytes: usize,
    pub body: Vec<u8>,
    pub has_ended: bool,
    pub reset: Option<u32>,
    pub uploaded_bytes: usize,
    granted_bytes: usize,
}

impl Exchange {
    pub fn statuses(&self) -> Vec<u16> {
        self.blocks
            .iter()
            .flatten()
            .filter(|field| field.0 == ":status")
            .map(|field| field.1.parse().unwrap())
            .collect()
    }

    /// From any block.
    pub fn field(&self, name: &str) -> Option<&str> {
        self.blocks.iter().flatten().find(|field| field.0 == name).map(|field| &*field.1)
    }

    pub fn is_whole(&self, status: u16, body: impl AsRef<[u8]>) -> bool {
        self.has_ended && self.statuses().last() == Some(&status) && self.body == body.as_ref()
    }
}

impl Frames {
    /// With windows that never close.
    pub fn to(address: SocketAddr) -> Self {
        Self::with_window(address, WIDE_WINDOW)
    }

    /// Each stream's window is this until [`grant`](Self::grant) widens it.
    pub fn with_window(address: SocketAddr, window_bytes: u32) -> Self {
        let mut frames = Self::on(TlsClient::new().offering(&["h2"]).connect(address, "site.test"));
        let own = [&INITIAL_WINDOW_SIZE.to_be_bytes()[..], &window_bytes.to_be_bytes()].concat();
        frames.write(&[PREFACE, &frame(SETTINGS, 0, 0, &own)].concat());
        frames.grant(0, WIDE_WINDOW);
        frames.until(|frames| !frames.settings.is_empty());
        frames
    }

    /// The server's side of a connection, which has read the preface and has announced these settings.
    pub fn serving(connection: Connection, settings: &[(u16, u32)]) -> Self {
        let mut frames = Self { is_server: true, ..Self::on(connection) };
        assert_eq!(frames.read(PREFACE.len()).as_deref(), Some(PREFACE));
        let own = settings.iter().flat_map(|(id, value)| [&id.to_be_bytes()[..], &value.to_be_bytes()].concat());
        frames.send(SETTINGS, 0, 0, &own.collect::<Vec<_>>());
        frames.grant(0, WIDE_WINDOW);
        frames.until(|frames| !frames.settings.is_empty());
        frames
    }

    fn on(connection: Connection) -> Self {
        Self {
            connection,
            is_server: false,
            settings: BTreeMap::new(),
            streams: BTreeMap::new(),
            goaways: Vec::new(),
            data_order: Vec::new(),
            decoder: loona_hpack::Decoder::new(),
            block: Vec::new(),
            ping_answers: 0,
            granted_bytes: 0,
        }
    }

    /// The server may have closed, which reading will show.
    pub fn write(&mut self, bytes: &[u8]) {
        let _ = self.connection.wire().write_all(bytes);
    }

    pub fn send(&mut self, kind: u8, flags: u8, stream: u32, payload: &[u8]) {
        self.write(&frame(kind, flags, stream, payload));
    }

    pub fn grant(&mut self, stream: u32, bytes: u32) {
        self.send(WINDOW_UPDATE, 0, stream, &bytes.to_be_bytes());
    }

    pub fn reset(&mut self, stream: u32) {
        self.reset_with(stream, CANCEL);
    }

    pub fn reset_with(&mut self, stream: u32, code: u32) {
        self.send(RST_STREAM, 0, stream, &code.to_be_bytes());
    }

    pub fn send_fields(&mut self, stream: u32, flags: u8, fields: &[(&str, &str)]) {
        let block = block(fields);
        for (index, piece) in block.chunks(FRAME_BYTES).enumerate() {
            let end = if (index + 1) * FRAME_BYTES >= block.len() { END_HEADERS } else { 0 };
            let (kind, flags) = if index == 0 { (HEADERS, flags | end) } else { (CONTINUATION, end) };
            self.send(kind, flags, stream, piece);
        }
    }

    /// Opens a stream with exactly these fields.
    pub fn open_with(&mut self, flags: u8, fields: &[(&str, &str)]) -> u32 {
        let stream = self.streams.keys().last().map_or(1, |last| last + 2);
        self.streams.insert(stream, Exchange::default());
        self.send_fields(stream, flags, fields);
        stream
    }

    /// Sends a request that has no body.
    pub fn ask(&mut self, method: &str, path: &str, more: &[(&str, &str)]) -> u32 {
        self.open_with(END_STREAM, &request_fields(method, path, more))
    }

    /// Sends the head of a request whose body is to follow.
    pub fn begin(&mut self, method: &str, path: &str, more: &[(&str, &str)]) -> u32 {
        self.open_with(0, &request_fields(method, path, more))
    }

    #[track_caller]
    pub fn get(&mut self, path: &str) -> Exchange {
        let stream = self.ask("GET", path, &[]);
        self.finish(stream)
    }

    /// How much more the stream's window allows.
    pub fn window(&self, stream: u32) -> usize {
        let exchange = &self.streams[&stream];
        self.settings[&INITIAL_WINDOW_SIZE] as usize + exchange.granted_bytes - exchange.uploaded_bytes
    }

    /// Waits for the stream's window, and takes the connection's for granted.
    #[track_caller]
    pub fn upload(&mut self, stream: u32, mut bytes: &[u8]) {
        while !bytes.is_empty() {
            self.until(|frames| frames.window(stream) > 0);
            let piece = bytes.split_off(..bytes.len().min(self.window(stream)).min(FRAME_BYTES)).unwrap();
            self.send(DATA, 0, stream, piece);
            self.streams.get_mut(&stream).unwrap().uploaded_bytes += piece.len();
        }
    }

    pub fn end(&mut self, stream: u32) {
        self.send(DATA, END_STREAM, stream, &[]);
    }

    /// Reads until the stream has ended or is reset.
    #[track_caller]
    pub fn finish(&mut self, stream: u32) -> Exchange {
        self.until(|frames| frames.streams[&stream].has_ended || frames.streams[&stream].reset.is_some());
        self.streams[&stream].clone()
    }

    /// A round trip behind all that was sent before.
    #[track_caller]
    pub fn settle(&mut self) {
        let before = self.ping_answers;
        self.send(PING, 0, 0, &[0; 8]);
        self.until(|frames| frames.ping_answers > before);
    }

    #[track_caller]
    pub fn until(&mut self, holds: impl Fn(&Self) -> bool) {
        while !holds(self) {
            assert!(self.read_frame().is_some(), "the connection closed after {:?}", self.goaways);
        }
    }

    /// Reads until the server closes. Returns the code and the reason of its last GOAWAY.
    #[track_caller]
    pub fn farewell(&mut self) -> (u32, String) {
        while self.read_frame().is_some() {}
        self.goaways.last().map(|(_, code, reason)| (*code, reason.clone())).expect("there was a GOAWAY")
    }

    fn read_frame(&mut self) -> Option<()> {
        let header = self.read(9)?;
        let (kind, flags, stream) = (header[3], header[4], number(&header[5..]));
        let payload = self.read((number(&header) >> 8) as usize)?;
        if self.is_server && kind == HEADERS {
            self.streams.entry(stream).or_default();
        }
        let mut ignored = Exchange::default();
        let exchange = self.streams.get_mut(&stream).unwrap_or(&mut ignored);
        exchange.has_ended |= matches!(kind, DATA | HEADERS) && flags & END_STREAM != 0;
        match kind {
            DATA => {
                exchange.body.extend(payload);
                self.data_order.push(stream);
            }
            HEADERS | CONTINUATION => {
                self.block.extend(payload);
                if flags & END_HEADERS == 0 {
                    return self.read_frame();
                }
                exchange.block_bytes = self.block.len();
                let fields = self.decoder.decode(&std::mem::take(&mut self.block)).unwrap().into_iter();
                let text = |bytes| String::from_utf8(bytes).unwrap();
                exchange.blocks.push(fields.map(|(name, value)| (text(name), text(value))).collect());
            }
            RST_STREAM => exchange.reset = Some(number(&payload)),
            WINDOW_UPDATE if stream == 0 => self.granted_bytes += number(&payload) as usize,
            WINDOW_UPDATE => exchange.granted_bytes += number(&payload) as usize,
            GOAWAY => {
                self.goaways.push((number(&payload), number(&payload[4..]), payload[8..].escape_ascii().to_string()))
            }
            PING if flags & ACK != 0 => self.ping_answers += 1,
            PING => self.send(PING, ACK, 0, &payload),
            SETTINGS if flags & ACK == 0 => {
                self.settings.extend(payload.chunks(6).map(|entry| (entry[1].into(), number(&entry[2..]))));
                self.send(SETTINGS, ACK, 0, &[]);
            }
            _ => {}
        }
        Some(())
    }

    fn read(&mut self, len: usize) -> Option<Vec<u8>> {
        let mut bytes = vec![0; len];
        let outcome = self.connection.input().read_exact(&mut bytes);
        outcome.inspect_err(|error| assert_ne!(error.kind(), ErrorKind::WouldBlock, "the server fell silent")).ok()?;
        Some(bytes)
    }
}

pub fn frame(kind: u8, flags: u8, stream: u32, payload: &[u8]) -> Vec<u8> {
    [&(payload.len() as u32).to_be_bytes()[1..], &[kind, flags], &stream.to_be_bytes(), payload].concat()
}

pub fn request_fields<'a>(method: &'a str, path: &'a str, more: &[(&'a str, &'a str)]) -> Vec<(&'a str, &'a str)> {
    [&[(":method", method), (":scheme", "https"), (":authority", "site.test"), (":path", path)], more].concat()
}

/// Literals that leave the table alone, so that any block can be sent at any time.
pub fn block(fields: &[(&str, &str)]) -> Vec<u8> {
    let text = |text: &str| [loona_hpack::encoder::encode_integer(text.len(), 7), text.into()].concat();
    fields.iter().flat_map(|(name, value)| [vec![0], text(name), text(value)].concat()).collect()
}

fn number(bytes: &[u8]) -> u32 {
    u32::from_be_bytes(*bytes.first_chunk().unwrap())
}
