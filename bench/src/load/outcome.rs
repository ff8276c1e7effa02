//! What becomes of one request, judged the same way for every protocol.

use std::fmt::Display;

use ringroad_http::{Fields, Malformed};

use super::cache_marks::{self, Mark};
use crate::object::Object;
use crate::tally::Failure;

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
    expected: Option<Object>,
    len: u64,
}

impl Check {
    /// `object` is what must come back, if that is known.
    pub fn new(object: Option<Object>, status: u16, fields: &Fields) -> Self {
        let is_acceptable = if object.is_some() { status == 200 } else { status < 400 };
        Self {
            status,
            is_acceptable,
            mark: cache_marks::read(fields),
            expected: object.filter(|_| is_acceptable),
            len: 0,
        }
    }

    pub fn take(&mut self, data: &[u8]) -> Result<(), Failed> {
        if let Some(offset) = self.expected.and_then(|object| object.first_difference(self.len, data)) {
            return Err(Failed::new(Failure::Body, format_args!("the body differs at byte {offset}")));
        }
        self.len += data.len() as u64;
        Ok(())
    }

    pub fn finish(&self) -> Outcome {
        let Self { status, len, mark, .. } = *self;
        match self.expected {
            Some(object) if object.len != len => {
                Err(Failed::new(Failure::Body, format_args!("the body ended after {len} of {} bytes", object.len)))
            }
            _ if !self.is_acceptable => Err(Failed::new(Failure::Status, format_args!("status {status}"))),
            _ => Ok(Success { body_bytes: len, mark }),
        }
    }
}
