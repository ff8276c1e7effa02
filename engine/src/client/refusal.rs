//! The replies that the proxy makes itself when it cannot do what was asked.

use std::borrow::Cow;

use ringroad_http::{Malformed, reason_phrase};

use super::Reply;
use super::outcome::Outcome;
use crate::fetch::Failure;
use crate::shard::Shard;

#[derive(Debug)]
pub struct Refusal {
    pub status: u16,
    pub cause: Cow<'static, str>,
    pub outcome: Outcome,
}

impl Refusal {
    pub fn new(status: u16, cause: impl Into<Cow<'static, str>>) -> Self {
        Self { status, cause: cause.into(), outcome: Outcome::default() }
    }

    pub fn after(self, outcome: Outcome) -> Self {
        Self { outcome, ..self }
    }

    pub(super) fn reply(self, shard: &Shard) -> Reply {
        let text = format!("{} {}: {}\n", self.status, reason_phrase(self.status), self.cause);
        Reply { outcome: self.outcome, ..Reply::own(shard, self.status, "text/plain; charset=utf-8", text.into()) }
    }
}

impl From<Malformed> for Refusal {
    fn from(fault: Malformed) -> Self {
        Self::new(fault.status(), fault.to_string())
    }
}

impl From<Failure> for Refusal {
    fn from(failure: Failure) -> Self {
        Self::new(failure.status(), failure.to_string())
    }
}
