//! One connection's TLS: between the socket's bytes and the caller's.

use std::cell::{Cell, RefCell};
use std::io::{self, BufRead, ErrorKind, IoSlice, Write};
use std::rc::Rc;
use std::task::{Context, Poll, Waker, ready};
use std::thread::LocalKey;
use std::time::{Duration, Instant};

use bytes::{BufMut, Bytes, BytesMut};
use ringroad_ring::{self as ring, Socket};
use rustls::{AlertDescription, CipherSuite, Connection, HandshakeKind, NamedGroup, ProtocolVersion};
use smallvec::SmallVec;

use super::key_log::{Secrets, take_captured};
use super::presented::Presented;
use super::records::{HEADER_BYTES, Keys, LARGEST_ENCRYPTED_BYTES, LARGEST_PLAIN_BYTES, Records, content_len};
use super::suites;

/// With its framing, and that of TCP and IPv6, it fits an Ethernet frame.
const SMALL_RECORD_BYTES: usize = 1300;
const RAMP_BYTES: usize = 1_000_000;
const RAMP_PAUSE: Duration = Duration::from_secs(1);
const KEPT_SCRATCH_BYTES: usize = 512 << 10;
/// Up to this much is encrypted straight into the socket's queue. More goes to the kernel from a buffer of the core's,
/// which is still in the processor's cache.
const MOST_QUEUED_DIRECTLY_BYTES: usize = 8 << 10;

thread_local! {
    static PLAIN: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) };
    static JOINED: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) };
    static ENCRYPTED: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) };
}

/// What a handshake has settled.
#[derive(Debug)]
#[non_exhaustive]
pub struct Negotiated {
    /// In lower case; empty if the client sent none, and on our own connections to servers.
    pub server_name: Box<str>,
    pub protocol: Box<[u8]>,
    pub is_resumed: bool,
    /// In DER.
    pub peer_certificate: Option<Box<[u8]>>,
    pub presented: Presented,
    version: Option<ProtocolVersion>,
    suite: Option<CipherSuite>,
    group: Option<NamedGroup>,
    is_early: Cell<bool>,
}

impl Negotiated {
    pub fn of(connection: &rustls::CommonState, server_name: Option<&str>, presented: Presented) -> Self {
        Self {
            server_name: server_name.unwrap_or_default().into(),
            protocol: connection.alpn_protocol().unwrap_or_default().into(),
            is_resumed: connection.handshake_kind() == Some(HandshakeKind::Resumed),
            peer_certificate: connection.peer_certificates().and_then(<[_]>::first).map(|leaf| leaf[..].into()),
            presented,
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
    layer: Layer,
    pub negotiated: Option<Rc<Negotiated>>,
    pub record_size: RecordSize,
    is_server: bool,
    /// The start of a record whose end has yet to arrive.
    partial: Vec<u8>,
    /// Plain text that arrived while nobody was receiving.
    unread: Vec<u8>,
    /// How the input ended, once it has.
    end: Option<Result<(), ErrorKind>>,
}

/// Who makes and reads the records.
enum Layer {
    /// For handshakes, for TLS 1.2, and for our own connections to servers.
    Rustls(Box<(Connection, Secrets, Presented)>),
    Own(Box<Records>),
    Failed,
}

impl Session {
    pub fn new(mut connection: Connection) -> Self {
        // The socket's queue is what writers are held back by.
        connection.set_buffer_limit(None);
        Self {
            is_server: matches!(connection, Connection::Server(_)),
            layer: Layer::Rustls(Box::new((connection, Secrets::default(), Presented::NotAsked))),
            negotiated: None,
            record_size: RecordSize::Largest,
            partial: Vec::new(),
            unread: Vec::new(),
            end: None,
        }
    }

    /// It lasts as long as the session if that is a client's.
    pub fn connection(&self) -> Option<&Connection> {
        if let Layer::Rustls(parts) = &self.layer { Some(&parts.0) } else { None }
    }

    pub async fn shake_hands(&mut self, socket: &Socket, mut input: BytesMut) -> io::Result<()> {
        loop {
            self.decrypt(socket, &mut input, 0)?;
            self.unread = input.to_vec();
            input.clear();
            if self.negotiated.is_some() {
                return Ok(());
            }
            if self.end.is_some() || socket.receive(&mut input, Duration::MAX).await? == 0 {
                return Err(io::Error::new(ErrorKind::UnexpectedEof, "the peer closed during the handshake"));
            }
        }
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
                self.end = Some(if self.is_server { Ok(()) } else { Err(ErrorKind::UnexpectedEof) });
            } else if let Err(error) = self.decrypt(socket, buffer, kept) {
                self.end = Some(Err(error.kind()));
            }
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

    /// Replaces what follows the first `kept` bytes of `buffer` with its plain text, and queues whatever TLS answers.
    #[inline]
    fn decrypt(&mut self, socket: &Socket, buffer: &mut BytesMut, kept: usize) -> io::Result<()> {
        if matches!(self.layer, Layer::Own(_)) && self.partial.is_empty() {
            return self.decrypt_in_place(socket, buffer, kept);
        }
        let mut input = std::mem::take(&mut self.partial);
        input.extend_from_slice(&buffer[kept..]);
        buffer.truncate(kept);
        let mut rest = &input[..];
        let outcome = self.feed_rustls(socket, &mut rest, buffer);
        self.flush(socket);
        outcome?;
        let kept = buffer.len();
        buffer.extend_from_slice(rest);
        self.decrypt_in_place(socket, buffer, kept)
    }

    #[inline]
    fn decrypt_in_place(&mut self, socket: &Socket, buffer: &mut BytesMut, kept: usize) -> io::Result<()> {
        let Layer::Own(records) = &mut self.layer else {
            self.partial = buffer[kept..].into();
            buffer.truncate(kept);
            return Ok(());
        };
        let done = records.decrypt(&mut buffer[kept..]);
        self.partial.extend_from_slice(&buffer[kept + done.used_bytes..]);
        buffer.truncate(kept + done.plain_bytes);
        match done.end {
            None => {}
            Some(Ok(())) => self.end = Some(Ok(())),
            Some(Err(alert)) => {
                alert.into_iter().for_each(|alert| socket.write_with(|out| records.close(alert, out)));
                return Err(ErrorKind::InvalidData.into());
            }
        }
        Ok(())
    }

    /// Gives rustls a record at a time, so that it has no part of the next when its work is taken over.
    fn feed_rustls(&mut self, socket: &Socket, input: &mut &[u8], plain: &mut BytesMut) -> io::Result<()> {
        while let (Layer::Rustls(parts), None, Some(&header)) = (&mut self.layer, self.end, input.first_chunk()) {
            let (connection, secrets, presented) = &mut **parts;
            // rustls refuses a header that is not a record's by itself.
            let is_record = (20..=23).contains(&header[0]) && content_len(header) <= 2 * LARGEST_ENCRYPTED_BYTES;
            let len = HEADER_BYTES + if is_record { content_len(header) } else { 0 };
            let Some((mut record, rest)) = input.split_at_checked(len) else { break };
            *input = rest;
            let kept = plain.len();
            while !record.is_empty() && self.end.is_none() {
                let has_closed = presented.watch(|| read_some(connection, &mut record, plain));
                take_captured(secrets);
                self.end = has_closed?.then_some(Ok(()));
            }
            let is_done = !connection.is_handshaking();
            if self.negotiated.is_none() && (is_done || plain.len() > kept) {
                let name = if let Connection::Server(server) = &*connection { server.server_name() } else { None };
                self.negotiated = Some(Rc::new(Negotiated::of(connection, name, std::mem::take(presented))));
            }
            self.negotiated.iter().for_each(|negotiated| negotiated.is_early.set(!is_done));
            if is_done && secrets.iter().all(Option::is_some) {
                self.flush(socket);
                self.take_over_records()?;
            }
        }
        Ok(())
    }

    fn take_over_records(&mut self) -> io::Result<()> {
        let Layer::Rustls(parts) = std::mem::replace(&mut self.layer, Layer::Failed) else { return Ok(()) };
        let (connection, [own, peers], _) = *parts;
        let suite = connection.negotiated_cipher_suite().and_then(|suite| suite.tls13());
        let (suite, (own, peers)) = suite.zip(own.zip(peers)).ok_or(ErrorKind::Unsupported)?;
        let reached = connection.dangerous_extract_secrets().map_err(io::Error::other)?;
        let records = Records::new(Keys::new(suite, own, reached.tx.0)?, Keys::new(suite, peers, reached.rx.0)?);
        self.layer = Layer::Own(Box::new(records));
        Ok(())
    }

    /// Encrypts what `gather` appends, with each of the blocks that it lists put in at its offset.
    #[inline]
    pub fn encrypt_gathered(&mut self, socket: &Socket, gather: impl FnOnce(&mut Vec<u8>, &mut Vec<(usize, Bytes)>)) {
        with_scratch(&PLAIN, |text| {
            let (mut blocks, mut parts, mut start) = (Vec::new(), SmallVec::<[&[u8]; 32]>::new(), 0);
            gather(text, &mut blocks);
            for (offset, block) in &blocks {
                parts.extend([&text[std::mem::replace(&mut start, *offset)..*offset], &block[..]]);
            }
            parts.push(&text[start..]);
            self.encrypt(socket, &parts);
        });
    }

    #[inline]
    pub fn encrypt_with(
        &mut self,
        socket: &Socket,
        head: impl FnOnce(&mut Vec<u8>),
        rest: &[impl std::borrow::Borrow<Bytes>],
    ) {
        with_scratch(&PLAIN, |text| {
            head(text);
            let parts: SmallVec<[&[u8]; 4]> =
                [&text[..]].into_iter().chain(rest.iter().map(|it| &it.borrow()[..])).collect();
            self.encrypt(socket, &parts);
        });
    }

    pub fn encrypt(&mut self, socket: &Socket, parts: &[&[u8]]) {
        let (len, limit) = (parts.iter().map(|part| part.len()).sum::<usize>(), self.next_record_bytes(parts));
        match &mut self.layer {
            _ if len == 0 => {}
            Layer::Own(records) => with_scratch(&JOINED, |joined| {
                let record_bytes = limit.unwrap_or(usize::MAX).clamp(1, LARGEST_PLAIN_BYTES);
                if len <= MOST_QUEUED_DIRECTLY_BYTES {
                    return socket.write_with(|out| records.encrypt(parts, record_bytes, joined, out));
                }
                with_scratch(&ENCRYPTED, |out| {
                    records.encrypt(parts, record_bytes, joined, out);
                    socket.write_slices(&[IoSlice::new(out)]);
                });
            }),
            // With no limit on its buffer, rustls takes all that it is given.
            Layer::Rustls(rustls) => {
                let mut writer = rustls.0.writer();
                match limit {
                    None => {
                        _ = writer
                            .write_vectored(&SmallVec::<[_; 4]>::from_iter(parts.iter().map(|it| IoSlice::new(it))))
                    }
                    Some(len) => parts.concat().chunks(len).for_each(|record| _ = writer.write(record)),
                }
                self.flush(socket);
            }
            Layer::Failed => {}
        }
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
        match &mut self.layer {
            Layer::Rustls(parts) => parts.0.send_close_notify(),
            Layer::Own(records) => socket.write_with(|out| records.close(AlertDescription::CloseNotify, out)),
            Layer::Failed => {}
        }
        self.flush(socket);
    }

    fn flush(&mut self, socket: &Socket) {
        if let Layer::Rustls(parts) = &mut self.layer {
            while parts.0.wants_write() && parts.0.write_tls(&mut Output(socket)).is_ok() {}
        }
    }
}

/// Has rustls read from `records`, and appends their plain text to `plain`. Says whether the peer has closed.
fn read_some(connection: &mut Connection, records: &mut &[u8], plain: &mut BytesMut) -> io::Result<bool> {
    connection.read_tls(records)?;
    let state = connection.process_new_packets();
    if let Connection::Server(server) = connection
        && let Some(mut early) = server.early_data()
    {
        io::copy(&mut early, &mut (&mut *plain).writer())?;
    }
    let mut reader = connection.reader();
    while let Ok(text @ [_, ..]) = reader.fill_buf() {
        plain.extend_from_slice(text);
        let len = text.len();
        reader.consume(len);
    }
    Ok(state.map_err(|error| io::Error::new(ErrorKind::InvalidData, error))?.peer_has_closed())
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

#[inline]
fn with_scratch(place: &'static LocalKey<RefCell<Vec<u8>>>, work: impl FnOnce(&mut Vec<u8>)) {
    let mut scratch = place.take();
    work(&mut scratch);
    if scratch.capacity() <= KEPT_SCRATCH_BYTES {
        scratch.clear();
        place.set(scratch);
    }
}
