//! Limits on frames that cost their receiver more than their sender. Each frame is judged before the library sees it.

use std::time::{Duration, Instant};

use crate::frame::{self, Header};
use crate::{Code, Settings};

const HALF_MINUTE: Duration = Duration::from_secs(30);
const SETTING_BYTES: usize = 6;
/// How many window updates make an average.
const UPDATES_AVERAGED: usize = 5;
/// How far a block on the wire may exceed the limit on its fields: padding, and codes longer than their text.
const BLOCK_SLACK_BYTES: usize = 16 << 10;

/// `None` is no limit.
#[derive(Clone, Copy, Debug, Default)]
pub struct Guards {
    /// The peer's own, and those that it provokes.
    pub resets_per_minute: Option<u32>,
    pub continuations_per_minute: Option<u32>,
    pub settings_frames_per_minute: Option<u32>,
    pub settings_per_frame: Option<u32>,
    pub settings_per_minute: Option<u32>,
    pub pings_per_minute: Option<u32>,
    pub priorities_per_minute: Option<u32>,
    pub empty_frames_per_minute: Option<u32>,
    /// The least average size that the last five updates have left one window with.
    pub window_update_bytes: Option<u32>,
    /// The share of streams that may break the protocol.
    pub stream_error_rate: Option<f64>,
    /// That share is judged only when there have been more streams than this.
    pub stream_error_sample: u32,
}

/// Why a session ended its connection. The text goes to the peer in GOAWAY.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Fault {
    #[error("the connection does not begin as HTTP/2 does")]
    Preface,
    #[error("too many resets")]
    Resets,
    #[error("too many CONTINUATION frames")]
    Continuations,
    #[error("too many SETTINGS frames")]
    SettingsFrames,
    #[error("too many settings")]
    Settings,
    #[error("too many PING frames")]
    Pings,
    #[error("too many priority frames")]
    Priorities,
    #[error("too many empty frames")]
    EmptyFrames,
    #[error("window updates are too small")]
    WindowUpdates,
    #[error("too many streams break the protocol")]
    StreamErrors,
    #[error("too many frames are waiting for an answer")]
    Unanswered,
    #[error("a list of fields is too large")]
    FieldList,
    #[error("a block of fields did not arrive in time")]
    SlowFields,
    #[error("the session cannot go on")]
    Internal,
}

impl Fault {
    pub fn code(self) -> Code {
        match self {
            Self::Preface | Self::SlowFields => Code::PROTOCOL_ERROR,
            Self::Internal => Code::INTERNAL_ERROR,
            _ => Code::ENHANCE_YOUR_CALM,
        }
    }
}

/// What the peer has done lately.
#[derive(Default)]
pub(crate) struct PeerActivity {
    resets: Rate,
    continuations: Rate,
    settings_frames: Rate,
    settings: Rate,
    pings: Rate,
    priorities: Rate,
    empty_frames: Rate,
    /// Of the connection's window.
    pub updates: Updates,
    /// Of the block of fields that began last, frame headers included.
    block_bytes: usize,
    streams: u64,
    stream_errors: u64,
}

impl PeerActivity {
    #[inline]
    pub fn judge_message(&mut self, header: &Header, settings: &Settings, now: Instant) -> Result<(), Fault> {
        let guards = &settings.guards;
        let ending = if header.kind == frame::DATA { frame::END_STREAM } else { frame::END_HEADERS };
        if header.len == 0 && header.flags & ending == 0 {
            self.empty_frames.add(1, guards.empty_frames_per_minute, now).ok_or(Fault::EmptyFrames)?;
        }
        match header.kind {
            frame::HEADERS => self.block_bytes = header.len,
            frame::CONTINUATION => {
                self.continuations.add(1, guards.continuations_per_minute, now).ok_or(Fault::Continuations)?;
                // This also bounds the blocks that the library reads only to skip them.
                self.block_bytes += frame::HEADER_BYTES + header.len;
                if self.block_bytes > settings.field_list_bytes as usize + BLOCK_SLACK_BYTES {
                    return Err(Fault::FieldList);
                }
            }
            _ => {}
        }
        Ok(())
    }

    pub fn judge_control(&mut self, header: &Header, guards: &Guards, now: Instant) -> Result<(), Fault> {
        match header.kind {
            frame::RST_STREAM => self.resets.add(1, guards.resets_per_minute, now).ok_or(Fault::Resets),
            frame::PING => self.pings.add(1, guards.pings_per_minute, now).ok_or(Fault::Pings),
            frame::PRIORITY | frame::PRIORITY_UPDATE => {
                self.priorities.add(1, guards.priorities_per_minute, now).ok_or(Fault::Priorities)
            }
            frame::SETTINGS if header.flags & frame::ACK == 0 => {
                let entries = (header.len / SETTING_BYTES) as u32;
                self.settings_frames.add(1, guards.settings_frames_per_minute, now).ok_or(Fault::SettingsFrames)?;
                let fits = guards.settings_per_frame.is_none_or(|limit| entries <= limit);
                self.settings.add(entries, guards.settings_per_minute, now).filter(|()| fits).ok_or(Fault::Settings)
            }
            _ => Ok(()),
        }
    }

    #[inline]
    pub fn note_stream(&mut self) {
        self.streams += 1;
    }

    /// A reset that the peer provokes frees its stream as well as one that it sends.
    pub fn note_stream_error(&mut self, guards: &Guards, now: Instant) -> Result<(), Fault> {
        self.stream_errors += 1;
        self.resets.add(1, guards.resets_per_minute, now).ok_or(Fault::Resets)?;
        let is_too_high = |limit| self.stream_errors as f64 > limit * self.streams as f64;
        match self.streams > guards.stream_error_sample.into() && guards.stream_error_rate.is_some_and(is_too_high) {
            true => Err(Fault::StreamErrors),
            false => Ok(()),
        }
    }
}

/// A count over the current half minute and the one before it, so that it never includes what is a minute old.
#[derive(Default)]
struct Rate {
    began: Option<Instant>,
    current: u32,
    previous: u32,
}

impl Rate {
    fn add(&mut self, count: u32, limit: Option<u32>, now: Instant) -> Option<()> {
        let began = *self.began.get_or_insert(now);
        match now.saturating_duration_since(began).as_secs() / HALF_MINUTE.as_secs() {
            0 => {}
            1 => *self = Self { began: Some(began + HALF_MINUTE), current: 0, previous: self.current },
            _ => *self = Self { began: Some(now), current: 0, previous: 0 },
        }
        self.current = self.current.saturating_add(count);
        limit.is_none_or(|limit| self.current.saturating_add(self.previous) <= limit).then_some(())
    }
}

/// The latest increments of one window. Zero, which no valid update has, marks a place that is not filled yet.
#[derive(Default)]
pub(crate) struct Updates([u32; UPDATES_AVERAGED]);

impl Updates {
    pub fn add(&mut self, increment: u32, guards: &Guards) -> Result<(), Fault> {
        self.0.rotate_right(1);
        self.0[0] = increment;
        let sum: u64 = self.0.iter().copied().map(u64::from).sum();
        let is_small = guards.window_update_bytes.is_some_and(|least| sum < u64::from(least) * UPDATES_AVERAGED as u64);
        if is_small && !self.0.contains(&0) { Err(Fault::WindowUpdates) } else { Ok(()) }
    }
}
