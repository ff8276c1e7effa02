//! One connection's streams and windows, on either side.

use std::time::{Duration, Instant};

use bytes::Bytes;

use crate::callbacks::{Call, Seen, State};
use crate::frame::{self, HEADER_BYTES, Header, PREFACE};
use crate::native::{Native, Role};
use crate::outgoing::{Blocks, Outgoing};
use crate::{Block, BodyTimeouts, Code, Fault, Field, Settings, StreamId};

/// How long the peer has to answer the first GOAWAY of a shutdown.
const NOTICE_TIMEOUT: Duration = Duration::from_secs(1);
/// Some clients, such as curl 7.88, lose a response if a reset comes with it.
const RELEASE_DELAY: Duration = Duration::from_secs(1);
/// A body that fits one frame of the usual size has no turns to take.
const SINGLE_FRAME_BYTES: usize = 16 << 10;

/// After a [`Fault`] it takes no input, and has only a GOAWAY to send. Calls that name a closed stream do nothing.
pub struct Session {
    native: Native,
    state: State,
    role: Role,
    /// Goes out before anything else.
    opening: Vec<u8>,
    awaits_preface: bool,
    /// What the library has yet to get of the frame that was judged last.
    frame_left_bytes: usize,
    frame_ends_block: bool,
    block_began: Option<Instant>,
    last_opened: StreamId,
    stage: Stage,
}

#[derive(Clone, Copy, PartialEq)]
enum Stage {
    Open,
    /// A GOAWAY that refuses no stream is queued.
    Announcing,
    /// It went out then, with a PING behind it.
    Announced(Instant),
    /// The last stream has been named.
    Closing,
    /// The GOAWAY for a fault has been sent.
    Failed,
}

#[derive(Debug, PartialEq, Eq)]
pub struct Arrival<'a> {
    pub stream: StreamId,
    pub part: Part<'a>,
    /// Whether the peer will send no more on this stream.
    pub is_last: bool,
}

/// Fields are in [`Session::fields`] until more input is given.
#[derive(Debug, PartialEq, Eq)]
pub enum Part<'a> {
    /// The fields that open a stream.
    Request,
    /// Those of a response, or trailers.
    Fields,
    /// Part of a body, which may be empty.
    Data(&'a [u8]),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Notice {
    /// What [`Session::has_room`] denied has come true.
    Room(StreamId),
    /// Both sides have ended the stream.
    Closed(StreamId),
    /// This side has given it up, or the connection has ended without it.
    Reset(StreamId, Code),
    /// The peer has given it up.
    ResetByPeer(StreamId, Code),
}

/// What comes after a head.
#[derive(Clone, Copy)]
pub enum Follows<'a> {
    Nothing,
    /// The whole body.
    Body(&'a [&'a Bytes], BodyTimeouts),
    /// What [`Session::write`] is given, until [`Session::end`].
    Writes(BodyTimeouts),
}

impl Session {
    pub fn server(settings: Settings, now: Instant) -> Result<Self, Fault> {
        Self::new(Role::Server, settings, now)
    }

    pub fn client(settings: Settings, now: Instant) -> Result<Self, Fault> {
        Self::new(Role::Client, settings, now)
    }

    fn new(role: Role, settings: Settings, now: Instant) -> Result<Self, Fault> {
        let mut session = Self {
            native: Native::new(role, &settings).ok_or(Fault::Internal)?,
            state: State { settings, ..State::default() },
            role,
            opening: Vec::new(),
            awaits_preface: role == Role::Server,
            frame_left_bytes: 0,
            frame_ends_block: false,
            block_began: None,
            last_opened: StreamId(0),
            stage: Stage::Open,
        };
        let mut opening = Vec::new();
        session.send(&mut opening, 0, now);
        session.opening = opening;
        Ok(session)
    }

    /// Advances `input` to the next thing that there is to report. What is left when there is none, at most the
    /// start of a frame, must be given again with what follows it.
    #[inline]
    pub fn receive<'a>(&mut self, input: &mut &'a [u8], now: Instant) -> Option<Arrival<'a>> {
        while !input.is_empty() && self.fault().is_none() {
            if self.frame_left_bytes == 0 {
                self.begin_frame(input, now)?;
                continue;
            }
            let (piece, rest) = input.split_at(self.frame_left_bytes.min(input.len()));
            (*input, self.frame_left_bytes) = (rest, self.frame_left_bytes - piece.len());
            let mut out = Vec::new();
            let mut call = call(&mut self.state, &mut out, 0, now);
            self.native.receive(piece, &mut call);
            let seen = call.seen;
            if self.frame_left_bytes == 0 && self.frame_ends_block {
                self.block_began = None;
            }
            if let Some(arrival) = self.report(&seen, piece) {
                return Some(arrival);
            }
        }
        if self.fault().is_some() {
            *input = &[];
        }
        None
    }

    /// `None` if more input is needed.
    #[inline]
    fn begin_frame(&mut self, input: &mut &[u8], now: Instant) -> Option<()> {
        if self.awaits_preface {
            match input.strip_prefix(PREFACE) {
                Some(rest) => (*input, self.awaits_preface) = (rest, false),
                None if PREFACE.starts_with(input) => return None,
                None => self.state.fault = Some(Fault::Preface),
            }
            return Some(());
        }
        let header = Header::read(input)?;
        let verdict = match header.kind {
            frame::DATA | frame::HEADERS | frame::CONTINUATION => {
                self.state.activity.judge_message(&header, &self.state.settings, now)
            }
            _ => self.judge_control(header, now),
        };
        let state = &mut self.state;
        if header.kind == frame::HEADERS {
            state.block.clear();
            self.block_began = Some(now);
        }
        self.frame_ends_block =
            matches!(header.kind, frame::HEADERS | frame::CONTINUATION) && header.flags & frame::END_HEADERS != 0;
        (self.frame_left_bytes, state.fault) = (HEADER_BYTES + header.len, verdict.err());
        Some(())
    }

    fn judge_control(&mut self, header: Header, now: Instant) -> Result<(), Fault> {
        let (state, is_answer) = (&mut self.state, header.flags & frame::ACK != 0);
        let guards = &state.settings.guards;
        match (header.kind, header.increment) {
            (frame::PING, _) if !is_answer && std::mem::take(&mut state.moved.since_ping) => Ok(()),
            (frame::SETTINGS, _) if !is_answer && std::mem::take(&mut state.moved.since_settings) => Ok(()),
            (_, Some(increment)) => {
                // A small update makes for small frames only if it is about all that the window has.
                let is_small = guards.window_update_bytes.is_some_and(|least| increment < least);
                let had_bytes = is_small.then(|| self.native.send_window_bytes(header.stream)).flatten();
                let window_bytes = increment.saturating_add(had_bytes.unwrap_or(0));
                match state.bodies.get_mut(&header.stream) {
                    Some(body) => body.updates.add(window_bytes, guards),
                    None if header.stream.0 == 0 => state.activity.updates.add(window_bytes, guards),
                    None => Ok(()),
                }
            }
            _ => state.activity.judge_control(&header, guards, now),
        }
    }

    #[inline]
    fn report<'a>(&mut self, seen: &Seen, piece: &'a [u8]) -> Option<Arrival<'a>> {
        let stream = seen.stream.filter(|_| self.fault().is_none())?;
        let part = match seen.data {
            None if seen.opens => {
                self.open(stream);
                Part::Request
            }
            None if seen.has_fields => Part::Fields,
            None => Part::Data(&[]),
            Some((address, len)) => {
                // A stream that is not read must not hold up the others, so only its own window waits.
                self.native.consume_for_connection(len);
                let data = piece.get(address.wrapping_sub(piece.as_ptr().addr())..).and_then(|rest| rest.get(..len));
                self.state.fault = data.is_none().then_some(Fault::Internal);
                Part::Data(data?)
            }
        };
        Some(Arrival { stream, part, is_last: seen.ends })
    }

    #[inline]
    fn open(&mut self, stream: StreamId) {
        self.last_opened = stream;
        self.state.activity.note_stream();
        if self.state.settings.heeds_priorities {
            self.native.prioritise(stream, self.state.block.get("priority"));
        }
    }

    #[inline]
    pub fn fields(&self) -> &Block {
        &self.state.block
    }

    /// Lets the peer send `len` more bytes on this stream.
    pub fn consume(&mut self, stream: StreamId, len: usize) {
        self.native.consume_for_stream(stream, len);
    }

    /// How much the peer may yet send on this stream. `None` if it is closed.
    pub fn window_left(&mut self, stream: StreamId) -> Option<usize> {
        self.native.receive_window_bytes(stream)
    }

    /// Like [`consume`](Self::consume), but the peer is told at once, and the window may grow beyond its first size.
    pub fn grant(&mut self, stream: StreamId, len: usize) {
        self.native.grant(stream, len);
    }

    /// Take these after each [`receive`](Self::receive) and [`send`](Self::send).
    #[inline]
    pub fn next_notice(&mut self) -> Option<Notice> {
        self.state.notices.pop_front()
    }

    /// Appends whole frames to `out`: all but DATA, and then DATA until `out` has `limit_bytes`. Returns whether that
    /// limit held anything back.
    #[inline]
    pub fn send(&mut self, out: &mut Vec<u8>, limit_bytes: usize, now: Instant) -> bool {
        self.send_gathered(out, None, limit_bytes, now)
    }

    /// The same, but large parts of bodies are not copied. Each is added to `blocks`, with its offset in `out`.
    #[inline]
    pub fn send_gathered(
        &mut self,
        out: &mut Vec<u8>,
        mut blocks: Option<&mut Blocks>,
        mut limit_bytes: usize,
        now: Instant,
    ) -> bool {
        if !self.opening.is_empty() {
            out.extend_from_slice(&std::mem::take(&mut self.opening));
        }
        if std::mem::take(&mut self.state.owes_ping) && self.stage == Stage::Open {
            self.native.ping();
        }
        let mut has_paused = false;
        while self.fault().is_none() {
            let mut call = Call { blocks: blocks.as_deref_mut(), ..call(&mut self.state, out, limit_bytes, now) };
            self.native.send(&mut call);
            (has_paused, limit_bytes) = (call.has_paused, call.data_limit_bytes);
            if !self.advance_shutdown(now) {
                break;
            }
        }
        let Some(fault) = self.fault() else { return has_paused };
        if std::mem::replace(&mut self.stage, Stage::Failed) != Stage::Failed {
            frame::write_goaway(out, self.last_opened, fault.code(), &fault.to_string());
        }
        false
    }

    /// Returns whether it has queued a frame.
    #[inline]
    fn advance_shutdown(&mut self, now: Instant) -> bool {
        self.stage = match self.stage {
            Stage::Closing | Stage::Failed => return false,
            _ if self.state.has_too_many_stream_errors => {
                let fault = Fault::StreamErrors;
                self.native.go_away(self.last_opened, fault.code(), &fault.to_string());
                Stage::Closing
            }
            // The library sends a PING before all else, so it is queued only when the GOAWAY is out.
            Stage::Announcing => {
                self.state.has_ping_answer = false;
                self.native.ping();
                Stage::Announced(now)
            }
            Stage::Announced(then) if self.state.has_ping_answer || now >= then + NOTICE_TIMEOUT => {
                self.native.go_away(self.last_opened, Code::NO_ERROR, "");
                Stage::Closing
            }
            Stage::Open | Stage::Announced(_) => return false,
        };
        true
    }

    /// `None` if this connection can take no more requests. Beyond the server's limit on streams, they wait their turn.
    pub fn request(&mut self, fields: &[Field<'_>], follows: Follows<'_>) -> Option<StreamId> {
        let body = outgoing(follows);
        let may_request = self.fault().is_none() && self.native.may_request();
        let stream = may_request.then(|| self.native.request(fields, body.is_some()))??;
        self.state.bodies.extend(body.map(|body| (stream, body)));
        Some(stream)
    }

    pub fn has_heard_goaway(&self) -> bool {
        self.state.goaway.is_some()
    }

    /// The code of the peer's latest GOAWAY.
    pub fn goaway_code(&self) -> Option<Code> {
        self.state.goaway
    }

    /// How many streams the peer takes at a time, once it has said so.
    pub fn peer_stream_limit(&mut self) -> Option<u32> {
        self.state.has_heard_settings.then(|| self.native.peer_stream_limit())?
    }

    /// For a client: tells the server that no more requests will come.
    pub fn say_farewell(&mut self) {
        self.native.go_away(StreamId(0), Code::NO_ERROR, "");
    }

    /// Sends the head of a 1xx response.
    pub fn send_interim(&mut self, stream: StreamId, fields: &[Field<'_>]) {
        if self.may_respond(stream) {
            self.native.send_interim(stream, fields);
        }
    }

    #[inline]
    pub fn respond(&mut self, stream: StreamId, fields: &[Field<'_>], follows: Follows<'_>) {
        let body = outgoing(follows);
        if !self.may_respond(stream) || self.native.respond(stream, fields, body.is_some()).is_none() {
            return;
        }
        if let Some(body) = body {
            if !self.state.settings.heeds_priorities && (!body.is_ended || body.len > SINGLE_FRAME_BYTES) {
                self.native.prioritise(stream, None);
            }
            self.state.bodies.insert(stream, body);
        }
    }

    #[inline]
    fn may_respond(&mut self, stream: StreamId) -> bool {
        self.role == Role::Server
            && self.native.has_ended(stream) == Some(false)
            && !self.state.bodies.contains_key(&stream)
    }

    /// Queues part of a body, however much is queued already.
    pub fn write(&mut self, stream: StreamId, bytes: &Bytes) {
        self.change_body(stream, |body| body.push(bytes));
    }

    /// Ends a body, with trailers if there are any.
    pub fn end<'a>(&mut self, stream: StreamId, trailers: impl IntoIterator<Item = (&'a [u8], &'a [u8])>) {
        let trailers = trailers.into_iter().map(|(name, value)| (name.to_vec(), value.to_vec())).collect();
        self.change_body(stream, |body| (body.is_ended, body.trailers) = (true, trailers));
    }

    fn change_body(&mut self, stream: StreamId, change: impl FnOnce(&mut Outgoing)) {
        if let Some(body) = self.state.bodies.get_mut(&stream).filter(|body| !body.is_ended) {
            change(body);
            if std::mem::take(&mut body.is_deferred) {
                self.native.resume(stream);
            }
        }
    }

    /// Whether at most `level_bytes` of the body are queued. If not, a [`Notice`] will tell.
    pub fn has_room(&mut self, stream: StreamId, level_bytes: usize) -> bool {
        let body = self.state.bodies.get_mut(&stream).filter(|body| body.len > level_bytes);
        body.map(|body| body.awaited_level = Some(level_bytes)).is_none()
    }

    /// How much of the body is queued.
    pub fn unsent_bytes(&self, stream: StreamId) -> usize {
        self.state.bodies.get(&stream).map_or(0, |body| body.len)
    }

    /// Drops what is queued for the stream.
    pub fn reset(&mut self, stream: StreamId, code: Code) {
        if self.role == Role::Client || self.native.has_ended(stream).is_some() {
            self.native.reset(stream, code);
        }
    }

    /// Says that the rest of a request is not wanted. A client that still sends it a while after the whole response is
    /// told to stop (RFC 9113 section 8.1).
    pub fn release(&mut self, stream: StreamId) {
        if self.native.has_ended(stream).is_some() {
            self.state.released.entry(stream).or_default();
        }
    }

    /// Lets the streams that are under way finish, and those that the client has sent before it hears of this (RFC 9113
    /// section 6.8).
    pub fn shut_down(&mut self) {
        if self.stage == Stage::Open {
            self.native.announce_shutdown();
            self.stage = Stage::Announcing;
        }
    }

    /// Applies the time limits. While [`needs_ticks`](Self::needs_ticks), call it and then [`send`](Self::send) as often
    /// as they are to be exact.
    pub fn tick(&mut self, now: Instant) {
        let (state, native) = (&mut self.state, &mut self.native);
        let timeout = state.settings.field_block_timeout;
        if self.block_began.is_some_and(|began| now.saturating_duration_since(began) >= timeout) {
            state.fault.get_or_insert(Fault::SlowFields);
        }
        for (&stream, sent) in &mut state.released {
            if native.has_ended(stream) == Some(true) && now >= *sent.get_or_insert(now) + RELEASE_DELAY {
                native.reset(stream, Code::NO_ERROR);
            }
        }
        let is_moving = std::mem::take(&mut state.moved.since_tick);
        for (&stream, body) in &mut state.bodies {
            if body.is_overdue(now, !is_moving || native.send_window_bytes(stream).unwrap_or(0) == 0) {
                native.reset(stream, Code::CANCEL);
            }
        }
    }

    #[inline]
    pub fn needs_ticks(&self) -> bool {
        !self.state.bodies.is_empty()
            || !self.state.released.is_empty()
            || self.block_began.is_some()
            || matches!(self.stage, Stage::Announced(_))
    }

    #[inline]
    pub fn fault(&self) -> Option<Fault> {
        self.state.fault.or(self.native.fault())
    }

    /// Whether the connection is to be closed once the output so far is sent.
    #[inline]
    pub fn is_over(&mut self) -> bool {
        self.stage == Stage::Failed || self.fault().is_none() && !self.native.has_work()
    }
}

#[inline]
fn call<'a>(state: &'a mut State, out: &'a mut Vec<u8>, data_limit_bytes: usize, now: Instant) -> Call<'a> {
    Call { state, now, out, blocks: None, data_limit_bytes, has_paused: false, seen: Seen::default() }
}

#[inline]
fn outgoing(follows: Follows<'_>) -> Option<Outgoing> {
    match follows {
        Follows::Nothing => None,
        Follows::Writes(timeout) => Some(Outgoing::new(timeout)),
        Follows::Body(pieces, timeout) => {
            let mut body = Outgoing::new(timeout);
            pieces.iter().for_each(|bytes| body.push(bytes));
            body.is_ended = true;
            (body.len > 0).then_some(body)
        }
    }
}
