//! What becomes of one request, judged the same way for every protocol.

use std::fmt::Display;
use std::ops::Range;
use std::time::{Duration, Instant};

use ringroad_http::{ContentRange, Fields, Malformed};
use ringroad_ring as ring;

use super::cache_marks::{self, Mark};
use crate::object::Object;
use crate::plan::Plan;
use crate::tally::Failure;
use crate::workload::Expected;

pub(super) type Outcome = Result<Success, Failed>;

#[derive(Clone)]
pub(super) struct Success {
    pub body_bytes: u64,
    pub mark: Option<Mark>,
}

#[derive(Clone)]
pub(super) struct Failed {
    pub kind: Failure,
    pub detail: String,
}

impl Failed {
    pub fn new(kind: Failure, detail: impl Display) -> Self {
        Self { kind, detail: detail.to_string() }
    }

    pub fn timed_out() -> Self {
        Self::new(Failure::Timeout, "no complete response came within --timeout")
    }
}

impl From<Malformed> for Failed {
    fn from(fault: Malformed) -> Self {
        Self::new(if fault == Malformed::Truncated { Failure::Closed } else { Failure::Malformed }, fault)
    }
}

/// Follows a response from its final head to its end.
pub(super) struct Check {
    status: u16,
    is_acceptable: bool,
    mark: Option<Mark>,
    /// The object, and the part of it that the body must be.
    expected: Option<(Object, Range<u64>)>,
    len: u64,
    began: Instant,
    /// Whether a 206 names another part than was asked for.
    is_misplaced: bool,
}

impl Check {
    pub fn new(Expected { object, range, status: other }: Expected, status: u16, fields: &Fields) -> Self {
        // A server may ignore a range or a condition.
        let part = object.and_then(|object| match status {
            200 => Some(0..object.len),
            206 => range,
            _ => None,
        });
        let stated = ContentRange::of(fields).map(|stated| (stated.total, stated.part));
        Self {
            status,
            is_acceptable: other == Some(status) || if object.is_some() { part.is_some() } else { status < 400 },
            mark: cache_marks::read(fields),
            is_misplaced: status == 206 && part.is_some() && stated != object.map(|it| it.len).zip(part.clone()),
            expected: object.zip(part),
            len: 0,
            began: ring::now(),
        }
    }

    pub fn take(&mut self, data: &[u8]) -> Result<(), Failed> {
        let difference = |(object, part): &(Object, Range<u64>)| object.first_difference(part.start + self.len, data);
        if let Some(offset) = self.expected.as_ref().and_then(difference) {
            return Err(Failed::new(Failure::Body, format_args!("the body differs at byte {offset}")));
        }
        self.len += data.len() as u64;
        Ok(())
    }

    /// How long a viewer has yet to watch what it has been sent.
    pub fn time_ahead(&self, plan: &Plan) -> Duration {
        let watched = plan.pace.map_or(Duration::ZERO, |pace| Duration::from_secs_f64(self.len as f64 / pace as f64));
        watched.saturating_sub(ring::now().saturating_duration_since(self.began))
    }

    /// Waits that long, and says how long it was.
    pub async fn keep_pace(&self, plan: &Plan) -> Duration {
        let pause = self.time_ahead(plan);
        if !pause.is_zero() {
            ring::sleep(pause).await;
        }
        pause
    }

    pub fn finish(&self) -> Outcome {
        let Self { status, len, mark, .. } = *self;
        match self.expected.as_ref().map(|(_, part)| part.end - part.start) {
            Some(wanted) if wanted != len => {
                Err(Failed::new(Failure::Body, format_args!("the body ended after {len} of {wanted} bytes")))
            }
            _ if self.is_misplaced => Err(Failed::new(Failure::Body, "Content-Range names another part")),
            _ if !self.is_acceptable => Err(Failed::new(Failure::Status, format_args!("status {status}"))),
            _ => Ok(Success { body_bytes: len, mark }),
        }
    }
}
