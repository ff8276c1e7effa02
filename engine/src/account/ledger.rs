//! What the steps of a transaction note for its account. A plain RAM hit notes nothing.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Instant;

use ringroad_http::{Response, Stored};
use ringroad_ring as ring;
use ringroad_telemetry::Milestone;

use super::Meter;
use crate::client::Outcome;

#[derive(Default)]
pub struct Ledger {
    milestones: [Cell<Option<Instant>>; Milestone::ALL.len()],
    pub reply: RefCell<Option<Replied>>,
    /// The stored response that suited the request, and the length of its body. It is kept only for logs.
    pub stored: RefCell<Option<(Arc<Stored>, u64)>>,
    /// The latest fetch.
    pub meter: RefCell<Option<Rc<Meter>>>,
    pub cache_reads: Cell<u32>,
    pub connect_attempts: Cell<u32>,
    /// Whether the request has waited for another's fetch.
    pub has_followed: Cell<bool>,
}

/// A head that has been sent to the client.
pub struct Replied {
    pub response: Response,
    pub len: Option<u64>,
    pub outcome: Outcome,
}

impl Ledger {
    #[inline]
    pub fn mark(&self, milestone: Milestone) {
        self.milestones[milestone as usize].set(Some(ring::now()));
    }

    #[inline]
    pub fn mark_first(&self, milestone: Milestone) {
        self.milestones[milestone as usize].update(|when| when.or_else(|| Some(ring::now())));
    }

    pub fn when(&self, milestone: Milestone) -> Option<Instant> {
        match milestone {
            Milestone::UpstreamClose => self.meter.borrow().as_ref()?.ended(),
            _ => self.milestones[milestone as usize].get(),
        }
    }
}
