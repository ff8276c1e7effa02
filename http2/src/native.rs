//! The library's session behind safe calls. After a fatal error it may only be deleted, so every call then does nothing.

use std::ffi::c_int;
use std::ptr::{NonNull, null, null_mut};

use libnghttp2_sys::{self as sys, nghttp2_session as Raw};

use crate::callbacks::{self, Call};
use crate::{Code, Fault, Field, Settings, StreamId, frame, memory};

const LARGEST_WINDOW_BYTES: u32 = i32::MAX as u32;
/// The connection's window is given back as bytes arrive, so its size holds no memory.
const LEAST_CONNECTION_WINDOW_BYTES: u32 = 16 << 20;
/// The largest block of fields that can be sent. The room is allocated only when it is needed.
const SENT_BLOCK_LIMIT_BYTES: usize = 4 << 20;
/// The library's own limit on the entries of one SETTINGS frame.
const USUAL_SETTINGS_LIMIT: u32 = 32;
/// RFC 9218 section 4.1.
const DEFAULT_URGENCY: u32 = 3;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Role {
    Server,
    Client,
}

pub struct Native {
    raw: NonNull<Raw>,
    fault: Option<Fault>,
}

impl Native {
    /// With the first SETTINGS queued.
    pub fn new(role: Role, settings: &Settings) -> Option<Self> {
        let mut native = Self { raw: create(role, settings)?, fault: None };
        let window_bytes = settings.window_bytes.min(LARGEST_WINDOW_BYTES);
        let own = match role {
            Role::Server => (sys::NGHTTP2_SETTINGS_NO_RFC7540_PRIORITIES, 1),
            Role::Client => (sys::NGHTTP2_SETTINGS_ENABLE_PUSH, 0),
        };
        let entries = [
            (sys::NGHTTP2_SETTINGS_MAX_CONCURRENT_STREAMS, settings.concurrent_streams),
            (sys::NGHTTP2_SETTINGS_INITIAL_WINDOW_SIZE, window_bytes),
            (sys::NGHTTP2_SETTINGS_MAX_FRAME_SIZE, settings.frame_bytes.clamp(1 << 14, (1 << 24) - 1)),
            (sys::NGHTTP2_SETTINGS_HEADER_TABLE_SIZE, settings.decoder_table_bytes),
            (sys::NGHTTP2_SETTINGS_MAX_HEADER_LIST_SIZE, settings.field_list_bytes),
            own,
        ]
        .map(|(id, value)| sys::nghttp2_settings_entry { settings_id: id as i32, value });
        let all_bytes = window_bytes.saturating_mul(settings.windows_per_connection).min(LARGEST_WINDOW_BYTES);
        let connection_window_bytes = all_bytes.max(LEAST_CONNECTION_WINDOW_BYTES) as i32;
        // SAFETY: the session is live, and copies the entries.
        native.ask(|raw| unsafe { sys::nghttp2_submit_settings(raw, 0, entries.as_ptr(), entries.len()) })?;
        // SAFETY: the session is live.
        native.ask(|raw| unsafe { sys::nghttp2_session_set_local_window_size(raw, 0, 0, connection_window_bytes) })?;
        Some(native)
    }

    pub fn fault(&self) -> Option<Fault> {
        self.fault
    }

    /// Takes all of `input`.
    #[inline]
    pub fn receive(&mut self, input: &[u8], call: &mut Call<'_>) {
        // SAFETY: the session is live, and the input is as long as it is said to be.
        let taken =
            self.with_call(call, |raw| unsafe { sys::nghttp2_session_mem_recv2(raw, input.as_ptr(), input.len()) });
        match taken {
            Some(len) if len == input.len() as isize => {}
            Some(error) if error == sys::NGHTTP2_ERR_FLOODED as isize => self.fault = Some(Fault::Unanswered),
            Some(_) => self.fault = Some(Fault::Internal),
            None => {}
        }
    }

    /// Appends to the call's output all that may be sent. It ends between frames.
    #[inline]
    pub fn send(&mut self, call: &mut Call<'_>) {
        let mut start = null();
        // SAFETY: the session is live.
        while let Some(len) = self.with_call(call, |raw| unsafe { sys::nghttp2_session_mem_send2(raw, &mut start) }) {
            match len {
                // SAFETY: the library has given this many bytes, which last until it is next called.
                1.. => call.out.extend_from_slice(unsafe { std::slice::from_raw_parts(start, len as usize) }),
                0 => break,
                _ => self.fault = Some(Fault::Internal),
            }
        }
    }

    /// `None` if the head is not taken.
    #[inline]
    pub fn respond(&mut self, stream: StreamId, fields: &[Field<'_>], has_body: bool) -> Option<()> {
        let provider = callbacks::body_provider();
        let provider = if has_body { &raw const provider } else { null() };
        let (start, len) = (fields.as_ptr().cast(), fields.len());
        // SAFETY: a `Field` is the library's type. It copies the provider, and all of a field but a static name.
        self.ask(|raw| unsafe { sys::nghttp2_submit_response2(raw, stream.0, start, len, provider) }).map(drop)
    }

    pub fn request(&mut self, fields: &[Field<'_>], has_body: bool) -> Option<StreamId> {
        let provider = callbacks::body_provider();
        let provider = if has_body { &raw const provider } else { null() };
        let (start, len) = (fields.as_ptr().cast(), fields.len());
        // SAFETY: as in `respond`.
        self.ask(|raw| unsafe { sys::nghttp2_submit_request2(raw, null(), start, len, provider, null_mut()) })
            .map(StreamId)
    }

    pub fn send_interim(&mut self, stream: StreamId, fields: &[Field<'_>]) {
        let (start, len) = (fields.as_ptr().cast(), fields.len());
        // SAFETY: as in `respond`.
        self.ask(|raw| unsafe { sys::nghttp2_submit_headers(raw, 0, stream.0, null(), start, len, null_mut()) });
    }

    pub fn resume(&mut self, stream: StreamId) {
        // SAFETY: the session is live.
        self.ask(|raw| unsafe { sys::nghttp2_session_resume_data(raw, stream.0) });
    }

    pub fn reset(&mut self, stream: StreamId, code: Code) {
        // SAFETY: the session is live.
        self.ask(|raw| unsafe { sys::nghttp2_submit_rst_stream(raw, 0, stream.0, code.0) });
    }

    pub fn consume_for_stream(&mut self, stream: StreamId, len: usize) {
        let len = len.min(LARGEST_WINDOW_BYTES as usize);
        // SAFETY: the session is live.
        self.ask(|raw| unsafe { sys::nghttp2_session_consume_stream(raw, stream.0, len) });
    }

    pub fn consume_for_connection(&mut self, len: usize) {
        // SAFETY: the session is live.
        self.ask(|raw| unsafe { sys::nghttp2_session_consume_connection(raw, len) });
    }

    /// `signal` is the value of a `priority` field. Without one, the stream takes turns with others.
    pub fn prioritise(&mut self, stream: StreamId, signal: Option<&[u8]>) {
        let mut priority = sys::nghttp2_extpri { urgency: DEFAULT_URGENCY, inc: signal.is_none().into() };
        if let Some(signal) = signal {
            // SAFETY: the text is as long as it is said to be. One that is not valid leaves the default.
            unsafe { sys::nghttp2_extpri_parse_priority(&mut priority, signal.as_ptr(), signal.len()) };
        }
        // SAFETY: the session is live, and copies the priority.
        self.ask(|raw| unsafe { sys::nghttp2_session_change_extpri_stream_priority(raw, stream.0, &priority, 0) });
    }

    /// A GOAWAY that refuses no stream yet.
    pub fn announce_shutdown(&mut self) {
        // SAFETY: the session is live.
        self.ask(|raw| unsafe { sys::nghttp2_submit_shutdown_notice(raw) });
    }

    pub fn ping(&mut self) {
        // SAFETY: the session is live, and takes null for a payload of zeroes.
        self.ask(|raw| unsafe { sys::nghttp2_submit_ping(raw, 0, null()) });
    }

    pub fn go_away(&mut self, last: StreamId, code: Code, reason: &str) {
        // SAFETY: the session is live, and copies the reason.
        self.ask(|raw| unsafe { sys::nghttp2_submit_goaway(raw, 0, last.0, code.0, reason.as_ptr(), reason.len()) });
    }

    /// Whether this side has ended the stream. `None` if it is closed.
    #[inline]
    pub fn has_ended(&mut self, stream: StreamId) -> Option<bool> {
        // SAFETY: the session is live.
        self.ask(|raw| unsafe { sys::nghttp2_session_get_stream_local_close(raw, stream.0) }).map(|flag| flag == 1)
    }

    /// How much the peer's window lets this side send: that of the connection for stream 0. `None` if it is closed.
    pub fn send_window_bytes(&mut self, stream: StreamId) -> Option<u32> {
        // SAFETY: the session is live.
        let bytes = self.ask(|raw| unsafe {
            match stream.0 {
                0 => sys::nghttp2_session_get_remote_window_size(raw),
                id => sys::nghttp2_session_get_stream_remote_window_size(raw, id),
            }
        });
        bytes.map(|bytes| bytes as u32)
    }

    /// How much the peer may yet send on the stream. `None` if it is closed.
    pub fn receive_window_bytes(&mut self, stream: StreamId) -> Option<usize> {
        // SAFETY: the session is live.
        self.ask(|raw| unsafe { sys::nghttp2_session_get_stream_local_window_size(raw, stream.0) })
            .map(|it| it as usize)
    }

    pub fn grant(&mut self, stream: StreamId, len: usize) {
        let len = len.min(LARGEST_WINDOW_BYTES as usize) as i32;
        // SAFETY: the session is live.
        self.ask(|raw| unsafe { sys::nghttp2_submit_window_update(raw, 0, stream.0, len) });
    }

    pub fn peer_stream_limit(&mut self) -> Option<u32> {
        let (setting, largest) = (sys::NGHTTP2_SETTINGS_MAX_CONCURRENT_STREAMS, i32::MAX as u32);
        // SAFETY: the session is live.
        let limit =
            self.ask(|raw| unsafe { sys::nghttp2_session_get_remote_settings(raw, setting) }.min(largest) as i32);
        limit.map(|limit| limit as u32)
    }

    pub fn may_request(&mut self) -> bool {
        // SAFETY: the session is live.
        self.ask(|raw| unsafe { sys::nghttp2_session_check_request_allowed(raw) }) > Some(0)
    }

    pub fn has_work(&mut self) -> bool {
        // SAFETY: the session is live.
        self.ask(|raw| unsafe { sys::nghttp2_session_want_read(raw) | sys::nghttp2_session_want_write(raw) }) > Some(0)
    }

    /// For the functions that call nothing back. `None` if the answer is an error.
    #[inline]
    fn ask(&mut self, function: impl FnOnce(*mut Raw) -> c_int) -> Option<c_int> {
        let answer = self.fault.is_none().then(|| function(self.raw.as_ptr()))?;
        if answer < sys::NGHTTP2_ERR_FATAL {
            self.fault = Some(Fault::Internal);
        }
        (answer >= 0).then_some(answer)
    }

    #[inline]
    fn with_call(&mut self, call: &mut Call<'_>, function: impl FnOnce(*mut Raw) -> isize) -> Option<isize> {
        let raw = self.fault.is_none().then_some(self.raw.as_ptr())?;
        // SAFETY: the session is live. It holds the pointer only while `call` is borrowed here and not otherwise used.
        unsafe { sys::nghttp2_session_set_user_data(raw, std::ptr::from_mut(call).cast()) };
        let answer = function(raw);
        // SAFETY: the session is live, and this only stores a pointer.
        unsafe { sys::nghttp2_session_set_user_data(raw, null_mut()) };
        Some(answer)
    }
}

impl Drop for Native {
    fn drop(&mut self) {
        // SAFETY: the session is live, has no other owner, and calls nothing back as it is deleted.
        unsafe { sys::nghttp2_session_del(self.raw.as_ptr()) }
    }
}

fn create(role: Role, settings: &Settings) -> Option<NonNull<Raw>> {
    let (mut table, mut options, mut raw, mut allocator) = (null_mut(), null_mut(), null_mut(), memory::allocator());
    let settings_limit = settings.guards.settings_per_frame.unwrap_or(0).max(USUAL_SETTINGS_LIMIT);
    // SAFETY: the table and the options are used only if they were made. The session copies them and the allocator,
    // and deleting null does nothing.
    unsafe {
        let mut status = sys::nghttp2_session_callbacks_new(&mut table) | sys::nghttp2_option_new(&mut options);
        if status == 0 {
            callbacks::register(table);
            sys::nghttp2_option_set_no_auto_window_update(options, 1);
            sys::nghttp2_option_set_max_deflate_dynamic_table_size(options, settings.encoder_table_bytes as usize);
            sys::nghttp2_option_set_max_send_header_block_length(options, SENT_BLOCK_LIMIT_BYTES);
            sys::nghttp2_option_set_max_settings(options, settings_limit as usize);
            // The session checks the preface and counts these itself, so that the peer gets a GOAWAY with a reason.
            sys::nghttp2_option_set_no_recv_client_magic(options, (role == Role::Server).into());
            sys::nghttp2_option_set_max_continuations(options, usize::MAX);
            if settings.guards.resets_per_minute.is_some() {
                sys::nghttp2_option_set_stream_reset_rate_limit(options, u32::MAX.into(), u32::MAX.into());
            }
            if role == Role::Client {
                // Until the server has said how many it takes, so that it refuses none.
                sys::nghttp2_option_set_peer_max_concurrent_streams(options, 1);
            }
            if settings.heeds_priorities {
                sys::nghttp2_option_set_builtin_recv_extension_type(options, frame::PRIORITY_UPDATE);
            }
            // The library ends the connection for one malformed request, which may be shared by many users.
            sys::nghttp2_option_set_no_http_messaging(
                options,
                (role == Role::Server || !settings.checks_responses).into(),
            );
            status = match role {
                Role::Server => sys::nghttp2_session_server_new3(&mut raw, table, null_mut(), options, &mut allocator),
                Role::Client => sys::nghttp2_session_client_new3(&mut raw, table, null_mut(), options, &mut allocator),
            };
        }
        sys::nghttp2_option_del(options);
        sys::nghttp2_session_callbacks_del(table);
        NonNull::new(raw).filter(|_| status == 0)
    }
}
