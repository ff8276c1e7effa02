//! One connection's TLS: between the socket's bytes and the caller's.

use std::cell::{Cell, RefCell};
use std::io::{self, BufRead, ErrorKind, IoSlice, Read, Write};
use std::rc::Rc;
use std::task::{Context, Poll, Waker, ready};
use std::time::{Duration, Instant};

use bytes::{Bytes, BytesMut};
use ringroad_ring::{self as ring, Socket};
use rustls::{CipherSuite, Connection, HandshakeKind, NamedGroup, ProtocolVersion};
use smallvec::SmallVec;

use super::suites;

/// With its framing, and that of TCP and IPv6, it fits an Ethernet frame.
const SMALL_RECORD_BYTES: usize = 1300;
const RAMP_BYTES: usize = 1_000_000;
const RAMP_PAUSE: Duration = Duration::from_secs(1);
const KEPT_SCRATCH_BYTES: usize = 256 << 10;

thread_local! {
    static SCRATCH: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) };
}

/// What a handshake has settled.
#[derive(Debug)]
#[non_exhaustive]
pub struct Negotiated {
    /// In lower case; empty if the client sent none, and on our own connections to servers.
    pub server_name: Box<str>,
    pub protocol: Box<[u8]>,
    pub is_resumed: bool,
    pub has_peer_certificate: bool,
    version: Option<ProtocolVersion>,
    suite: Option<CipherSuite>,
    group: Option<NamedGroup>,
    is_early: Cell<bool>,
}

impl Negotiated {
    pub fn of(connection: &rustls::CommonState, server_name: Option<&str>) -> Self {
        Self {
            server_name: server_name.unwrap_or_default().into(),
            protocol: connection.alpn_protocol().unwrap_or_default().into(),
            is_resumed: connection.handshake_kind() == Some(HandshakeKind::Resumed),
            has_peer_certificate: connection.peer_certificates().is_some_and(|chain| !chain.is_empty()),
            version: connection.protocol_version(),
            suite: connection.negotiated_cipher_suite().map(|suite| suite.suite()),
            group: connection.negotiated_key_exchange_group().map(|group| group.name()),
            is_early: Cell::new(connection.is_handshaking()),
        }
    }

    /// Whether the client has yet to finish its handshake. What it has sent so far could be a replay (RFC 8470).
    #[inline]
    pub fn is_early(&self) -> bool {
        self.is_early.get()
    }

    /// As OpenSSL spells it, like the next two.
    pub fn version(&self) -> &'static str {
        if self.version == Some(ProtocolVersion::TLSv1_2) { "TLSv1.2" } else { "TLSv1.3" }
    }

    pub fn cipher_suite(&self) -> &'static str {
        self.suite.map_or("", suites::name_of_suite)
    }

    pub fn group(&self) -> &'static str {
        self.group.map_or("", suites::name_of_group)
    }
}

#[derive(Clone, Copy)]
pub enum RecordSize {
    Largest,
    AtMost(usize),
    /// Small at first, so that each packet can be read by itself while TCP's window is narrow.
    Ramping {
        sent_bytes: usize,
        last_write: Instant,
    },
}

pub struct Session {
    pub connection: Connection,
    pub negotiated: Option<Rc<Negotiated>>,
    pub record_size: RecordSize,
    /// Plain text that arrived while nobody was receiving.
    unread: Vec<u8>,
    /// How the input ended, once it has.
    end: Option<Result<(), ErrorKind>>,
}

impl Session {
    pub fn new(mut connection: Connection) -> Self {
        // The socket's queue is what writers are held back by.
        connection.set_buffer_limit(None);
        Self { connection, negotiated: None, record_size: RecordSize::Largest, unread: Vec::new(), end: None }
    }

    pub async fn shake_hands(&mut self, socket: &Socket, mut input: BytesMut) -> io::Result<()> {
        loop {
            let mut plain = Vec::new();
            let opened = self.open(socket, &input, &mut plain);
            input.clear();
            self.unread = plain;
            opened?;
            if !self.connection.is_handshaking() || !self.unread.is_empty() {
                break;
            }
            if self.end.is_some() || socket.receive(&mut input, Duration::MAX).await? == 0 {
                return Err(io::Error::new(ErrorKind::UnexpectedEof, "the peer closed during the handshake"));
            }
        }
        let connection = &self.connection;
        let name = if let Connection::Server(server) = connection { server.server_name() } else { None };
        self.negotiated = Some(Rc::new(Negotiated::of(connection, name)));
        Ok(())
    }

    pub fn poll_receive(
        &mut self,
        context: &Context<'_>,
        socket: &Socket,
        buffer: &mut BytesMut,
        deadline: Instant,
    ) -> Poll<io::Result<usize>> {
        let kept = buffer.len();
        if !self.unread.is_empty() {
            buffer.extend_from_slice(&std::mem::take(&mut self.unread));
        }
        while buffer.len() == kept {
            if let Some(end) = self.end {
                return Poll::Ready(end.map(|()| 0).map_err(io::Error::from));
            }
            if ready!(socket.poll_receive(context, buffer, deadline))? == 0 {
                // A request states its own length, and many clients just close.
                let is_server = matches!(self.connection, Connection::Server(_));
                self.end = Some(if is_server { Ok(()) } else { Err(ErrorKind::UnexpectedEof) });
                continue;
            }
            with_scratch(|plain| {
                if let Err(error) = self.open(socket, &buffer[kept..], plain) {
                    self.end = Some(Err(error.kind()));
                }
                buffer.truncate(kept);
                buffer.extend_from_slice(plain);
            });
        }
        Poll::Ready(Ok(buffer.len() - kept))
    }

    /// Takes in what TLS sends for itself, such as tickets.
    pub fn is_quiet(&mut self, socket: &Socket) -> bool {
        if self.unread.is_empty() && !socket.is_quiet() {
            let (mut plain, context) = (BytesMut::new(), Context::from_waker(Waker::noop()));
            if let Poll::Ready(Err(error)) = self.poll_receive(&context, socket, &mut plain, ring::after(Duration::MAX))
            {
                self.end = Some(Err(error.kind()));
            }
            self.unread = plain.into();
        }
        self.unread.is_empty() && self.end.is_none() && socket.is_quiet()
    }

    pub fn has_ended(&self) -> bool {
        self.end.is_some()
    }

    /// Appends the plain text of `records` to `plain`, and queues whatever TLS answers them with.
    fn open(&mut self, socket: &Socket, mut records: &[u8], plain: &mut Vec<u8>) -> io::Result<()> {
        let mut outcome = Ok(());
        while outcome.is_ok() && self.end.is_none() && !records.is_empty() {
            outcome = self.open_some(&mut records, plain);
        }
        self.flush(socket);
        if let Some(negotiated) = &self.negotiated {
            negotiated.is_early.set(self.connection.is_handshaking());
        }
        outcome
    }

    fn open_some(&mut self, records: &mut &[u8], plain: &mut Vec<u8>) -> io::Result<()> {
        self.connection.read_tls(records)?;
        let state = self.connection.process_new_packets();
        if let Connection::Server(server) = &mut self.connection
            && let Some(mut early) = server.early_data()
        {
            early.read_to_end(plain)?;
        }
        let mut reader = self.connection.reader();
        while let Ok(text @ [_, ..]) = reader.fill_buf() {
            plain.extend_from_slice(text);
            let len = text.len();
            reader.consume(len);
        }
        if state.map_err(|error| io::Error::new(ErrorKind::InvalidData, error))?.peer_has_closed() {
            self.end = Some(Ok(()));
        }
        Ok(())
    }

    pub fn encrypt_with(&mut self, socket: &Socket, head: impl FnOnce(&mut Vec<u8>), rest: &[&Bytes]) {
        with_scratch(|text| {
            head(text);
            let parts: SmallVec<[&[u8]; 4]> = [&text[..]].into_iter().chain(rest.iter().map(|it| &it[..])).collect();
            self.encrypt(socket, &parts);
        });
    }

    /// With no limit on its buffer, rustls takes all that it is given.
    pub fn encrypt(&mut self, socket: &Socket, parts: &[&[u8]]) {
        match self.next_record_bytes(parts) {
            None => {
                let parts: SmallVec<[IoSlice; 4]> = parts.iter().map(|part| IoSlice::new(part)).collect();
                let _ = self.connection.writer().write_vectored(&parts);
            }
            Some(len) => parts.concat().chunks(len).for_each(|record| _ = self.connection.writer().write(record)),
        }
        self.flush(socket);
    }

    fn next_record_bytes(&mut self, parts: &[&[u8]]) -> Option<usize> {
        match &mut self.record_size {
            RecordSize::Largest => None,
            RecordSize::AtMost(len) => Some(*len),
            RecordSize::Ramping { sent_bytes, last_write } => {
                let has_paused = ring::now() - std::mem::replace(last_write, ring::now()) > RAMP_PAUSE;
                let before = if has_paused { 0 } else { *sent_bytes };
                *sent_bytes = before.saturating_add(parts.iter().map(|part| part.len()).sum());
                (before < RAMP_BYTES).then_some(SMALL_RECORD_BYTES)
            }
        }
    }

    pub fn announce_end(&mut self, socket: &Socket) {
        self.connection.send_close_notify();
        self.flush(socket);
    }

    fn flush(&mut self, socket: &Socket) {
        while self.connection.wants_write() && self.connection.write_tls(&mut Output(socket)).is_ok() {}
    }
}

/// It takes all that it is given.
struct Output<'a>(&'a Socket);

impl Write for Output<'_> {
    fn write(&mut self, record: &[u8]) -> io::Result<usize> {
        self.write_vectored(&[IoSlice::new(record)])
    }

    fn write_vectored(&mut self, records: &[IoSlice<'_>]) -> io::Result<usize> {
        self.0.write_slices(records);
        Ok(records.iter().map(|record| record.len()).sum())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn with_scratch(work: impl FnOnce(&mut Vec<u8>)) {
    let mut scratch = SCRATCH.take();
    work(&mut scratch);
    if scratch.capacity() <= KEPT_SCRATCH_BYTES {
        scratch.clear();
        SCRATCH.set(scratch);
    }
}
