//! What the library calls while it reads or writes frames. These functions touch only a [`Call`], never the user's
//! code, and turn a panic into a failure of the session.

use std::collections::VecDeque;
use std::ffi::{c_int, c_void};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::slice;
use std::time::Instant;

use hashbrown::HashMap;
use libnghttp2_sys::{self as sys, nghttp2_data_source as Source, nghttp2_frame as Frame, nghttp2_session as Raw};

use crate::frame::{self, HEADER_BYTES};
use crate::guard::PeerActivity;
use crate::outgoing::{Blocks, Outgoing};
use crate::{Block, Code, Fault, Field, Notice, Settings, StreamId};

const FAILURE: c_int = sys::NGHTTP2_ERR_CALLBACK_FAILURE;

/// What outlasts one call into the library.
#[derive(Default)]
pub struct State {
    pub settings: Settings,
    pub activity: PeerActivity,
    pub block: Block,
    pub bodies: HashMap<StreamId, Outgoing>,
    /// Streams whose requests are not wanted any more, and when their responses were seen to be sent.
    pub released: HashMap<StreamId, Option<Instant>>,
    /// A client has ended such a stream. curl 7.88 does not see that it is done until another frame comes.
    pub owes_ping: bool,
    pub notices: VecDeque<Notice>,
    pub fault: Option<Fault>,
    pub has_too_many_stream_errors: bool,
    pub has_ping_answer: bool,
    pub has_heard_settings: bool,
    /// The code of the peer's latest GOAWAY.
    pub goaway: Option<Code>,
    pub moved: Moved,
}

/// Since when a body has moved. One store sets them all.
#[derive(Clone, Copy, Default)]
#[repr(C, align(4))]
pub struct Moved {
    /// Also set by a body that only the limit on output has held back.
    pub since_tick: bool,
    /// gRPC measures the path with a PING whenever data arrives, and then adjusts its windows with SETTINGS.
    pub since_ping: bool,
    pub since_settings: bool,
    _padding: bool,
}

impl Moved {
    const NOW: Self = Self { since_tick: true, since_ping: true, since_settings: true, _padding: true };
}

/// One call into the library.
pub struct Call<'a> {
    pub state: &'a mut State,
    pub now: Instant,
    pub out: &'a mut Vec<u8>,
    /// Takes large parts of bodies in place of `out`. The limit is lowered by their length.
    pub blocks: Option<&'a mut Blocks>,
    /// No DATA frame is begun once `out` is this long.
    pub data_limit_bytes: usize,
    pub has_paused: bool,
    pub seen: Seen,
}

/// What one frame, or a part of one, has brought.
#[derive(Default)]
pub struct Seen {
    pub stream: Option<StreamId>,
    pub has_fields: bool,
    pub opens: bool,
    pub ends: bool,
    pub resets: bool,
    /// The address and the length of body bytes in the input.
    pub data: Option<(usize, usize)>,
}

/// # Safety
/// `table` is live.
pub unsafe fn register(table: *mut sys::nghttp2_session_callbacks) {
    // SAFETY: the caller's promise.
    unsafe {
        sys::nghttp2_session_callbacks_set_on_header_callback(table, Some(field_arrived));
        sys::nghttp2_session_callbacks_set_on_data_chunk_recv_callback(table, Some(data_arrived));
        sys::nghttp2_session_callbacks_set_on_frame_recv_callback(table, Some(frame_arrived));
        sys::nghttp2_session_callbacks_set_on_stream_close_callback(table, Some(stream_closed));
        sys::nghttp2_session_callbacks_set_send_data_callback(table, Some(write_data));
        sys::nghttp2_session_callbacks_set_on_frame_send_callback(table, Some(frame_sent));
        sys::nghttp2_session_callbacks_set_on_frame_not_send_callback(table, Some(frame_not_sent));
    }
}

pub fn body_provider() -> sys::nghttp2_data_provider2 {
    sys::nghttp2_data_provider2 { source: Source { fd: 0 }, read_callback: Some(measure_data) }
}

/// `None` from `work` fails the session.
///
/// # Safety
/// `call` is a session's user data, which is null or the only pointer in use to a live [`Call`].
#[inline]
unsafe fn with(call: *mut c_void, work: impl FnOnce(&mut Call<'_>) -> Option<c_int>) -> c_int {
    // SAFETY: the caller's promise. Callbacks do not nest, because those functions of the library that they use only
    // queue frames or read numbers.
    let Some(call) = (unsafe { call.cast::<Call<'_>>().as_mut() }) else { return FAILURE };
    catch_unwind(AssertUnwindSafe(|| work(call))).ok().flatten().unwrap_or(FAILURE)
}

/// # Safety
/// `start` has `len` readable bytes for as long as the result is used.
unsafe fn bytes<'a>(start: *const u8, len: usize) -> &'a [u8] {
    // SAFETY: the caller's promise.
    if len == 0 { &[] } else { unsafe { slice::from_raw_parts(start, len) } }
}

unsafe extern "C" fn field_arrived(
    _: *mut Raw,
    _: *const Frame,
    name: *const u8,
    name_len: usize,
    value: *const u8,
    value_len: usize,
    _: u8,
    call: *mut c_void,
) -> c_int {
    // SAFETY: the library passes its user data, and texts that last for the call.
    unsafe {
        let (name, value) = (bytes(name, name_len), bytes(value, value_len));
        with(call, |Call { state, .. }| {
            if state.block.push(name, value, state.settings.field_list_bytes).is_none() {
                state.fault = Some(Fault::FieldList);
                return None;
            }
            Some(0)
        })
    }
}

unsafe extern "C" fn data_arrived(
    _: *mut Raw,
    _: u8,
    id: i32,
    data: *const u8,
    len: usize,
    call: *mut c_void,
) -> c_int {
    let note = |call: &mut Call<'_>| {
        call.seen.stream = Some(StreamId(id));
        // The library gets one frame at a time, so a second piece would be one that is lost.
        call.seen.data.replace((data.addr(), len)).is_none().then_some(0)
    };
    // SAFETY: the library passes its user data.
    unsafe { with(call, note) }
}

unsafe extern "C" fn frame_arrived(_: *mut Raw, frame: *const Frame, call: *mut c_void) -> c_int {
    // SAFETY: the frame is live, every kind begins with the header, and the kind tells which member is valid.
    let (header, opens) = unsafe {
        let header = (*frame).hd;
        (header, header.type_ == frame::HEADERS && (*frame).headers.cat == sys::NGHTTP2_HCAT_REQUEST)
    };
    let note = |Call { state, seen, .. }: &mut Call<'_>| {
        match header.type_ {
            frame::DATA | frame::HEADERS => {
                let (has_fields, ends) = (header.type_ == frame::HEADERS, header.flags & frame::END_STREAM != 0);
                *seen = Seen { stream: Some(StreamId(header.stream_id)), has_fields, opens, ends, ..*seen };
            }
            frame::RST_STREAM => seen.resets = true,
            // SAFETY: the frame is live, and of this kind.
            frame::GOAWAY => state.goaway = Some(Code(unsafe { (*frame).goaway.error_code })),
            frame::SETTINGS => state.has_heard_settings = true,
            frame::PING => state.has_ping_answer |= header.flags & frame::ACK != 0,
            _ => {}
        }
        Some(0)
    };
    // SAFETY: the library passes its user data.
    unsafe { with(call, note) }
}

unsafe extern "C" fn stream_closed(raw: *mut Raw, id: i32, code: u32, call: *mut c_void) -> c_int {
    // SAFETY: the session is live, and the stream stays in it until this returns.
    let is_shut = unsafe {
        sys::nghttp2_session_get_stream_local_close(raw, id) == 1
            && sys::nghttp2_session_get_stream_remote_close(raw, id) == 1
    };
    let note = |Call { state, seen, .. }: &mut Call<'_>| {
        // The library takes the peer's reset for the end of what the peer sends.
        let (stream, is_whole) = (StreamId(id), is_shut && !seen.resets);
        state.bodies.remove(&stream);
        if !state.released.is_empty() {
            state.owes_ping |= state.released.remove(&stream).is_some() && is_whole;
        }
        state.notices.push_back(match (is_whole, seen.resets) {
            (true, _) => Notice::Closed(stream),
            (_, true) => Notice::ResetByPeer(stream, Code(code)),
            _ => Notice::Reset(stream, Code(code)),
        });
        Some(0)
    };
    // SAFETY: the library passes its user data.
    unsafe { with(call, note) }
}

/// Says how long the next DATA frame is. The library calls [`write_data`] for it at once.
unsafe extern "C" fn measure_data(
    raw: *mut Raw,
    id: i32,
    _: *mut u8,
    room_bytes: usize,
    flags: *mut u32,
    _: *mut Source,
    call: *mut c_void,
) -> isize {
    let measure = |call: &mut Call<'_>| {
        let body = call.state.bodies.get_mut(&StreamId(id))?;
        if body.len == 0 && !body.is_ended {
            body.is_deferred = true;
            return Some(sys::NGHTTP2_ERR_DEFERRED);
        }
        if call.out.len() >= call.data_limit_bytes {
            (call.has_paused, call.state.moved.since_tick) = (true, true);
            return Some(sys::NGHTTP2_ERR_PAUSE);
        }
        let mut kind = sys::NGHTTP2_DATA_FLAG_NO_COPY;
        if body.is_ended && body.len <= room_bytes {
            kind |= sys::NGHTTP2_DATA_FLAG_EOF;
            body.is_sent = true;
            if !body.trailers.is_empty() {
                kind |= sys::NGHTTP2_DATA_FLAG_NO_END_STREAM;
                let fields: Vec<_> = body.trailers.iter().map(|(name, value)| Field::new(name, value)).collect();
                // SAFETY: the library allows this call here, and copies the fields.
                let status = unsafe { sys::nghttp2_submit_trailer(raw, id, fields.as_ptr().cast(), fields.len()) };
                (status == 0).then_some(())?;
            }
        }
        // SAFETY: the library passes a variable of its own.
        unsafe { flags.write(kind) };
        c_int::try_from(body.len.min(room_bytes)).ok()
    };
    // SAFETY: the library passes its user data.
    unsafe { with(call, measure) as isize }
}

unsafe extern "C" fn write_data(
    _: *mut Raw,
    frame: *mut Frame,
    header: *const u8,
    len: usize,
    _: *mut Source,
    call: *mut c_void,
) -> c_int {
    // SAFETY: the frame is live, and `header` is its header as it is sent. No padding is ever chosen.
    let (stream, header) = unsafe { (StreamId((*frame).hd.stream_id), bytes(header, HEADER_BYTES)) };
    let write = |Call { state, out, blocks, data_limit_bytes, .. }: &mut Call<'_>| {
        let body = state.bodies.get_mut(&stream).filter(|body| body.len >= len)?;
        out.extend_from_slice(header);
        *data_limit_bytes = data_limit_bytes.saturating_sub(body.move_to(out, blocks.as_deref_mut(), len)?);
        state.moved = Moved::NOW;
        if body.awaited_level.take_if(|level| body.len <= *level).is_some() {
            state.notices.push_back(Notice::Room(stream));
        }
        Some(0)
    };
    // SAFETY: the library passes its user data.
    unsafe { with(call, write) }
}

unsafe extern "C" fn frame_sent(_: *mut Raw, frame: *const Frame, call: *mut c_void) -> c_int {
    // SAFETY: the frame is live, every kind begins with the header, and the kind tells which member is valid.
    let code = unsafe {
        if (*frame).hd.type_ != frame::RST_STREAM {
            return 0;
        }
        Code((*frame).rst_stream.error_code)
    };
    let note = |Call { state, now, .. }: &mut Call<'_>| {
        if code.blames_receiver() {
            match state.activity.note_stream_error(&state.settings.guards, *now) {
                Ok(()) => {}
                Err(Fault::StreamErrors) => state.has_too_many_stream_errors = true,
                Err(fault) => state.fault = Some(fault),
            }
        }
        Some(0)
    };
    // SAFETY: the library passes its user data.
    unsafe { with(call, note) }
}

/// A stream whose fields cannot be sent would otherwise stay open for ever.
unsafe extern "C" fn frame_not_sent(raw: *mut Raw, frame: *const Frame, error: c_int, _: *mut c_void) -> c_int {
    // SAFETY: the frame and the session are live, and the call only queues a frame.
    unsafe {
        let header = (*frame).hd;
        match (header.type_, error) {
            (frame::HEADERS, sys::NGHTTP2_ERR_FRAME_SIZE_ERROR) => {
                sys::nghttp2_submit_rst_stream(raw, 0, header.stream_id, Code::INTERNAL_ERROR.0)
            }
            _ => 0,
        }
    }
}
