//! Lets one change happen at a time, and remembers those that have.

use std::collections::VecDeque;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use serde_json::Value as Json;

use super::trace::{Status, Trace};
use super::{Control, unix_millis};
use crate::lock;

const KEPT_TRACES: usize = 100;
const LONGEST_TOKEN_BYTES: usize = 200;
const LONGEST_WAIT: Duration = Duration::from_secs(60);

#[derive(Default)]
pub struct Slot {
    state: Mutex<State>,
    freed: Condvar,
}

#[derive(Default)]
struct State {
    holder: Option<Arc<Trace>>,
    is_closed: bool,
    /// Tokens and traces as JSON text, the oldest first.
    history: VecDeque<(String, String)>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum IfTaken {
    Refuse,
    Wait,
    /// Makes the holder give up, if it still can.
    Displace,
}

#[derive(Debug, thiserror::Error)]
pub enum Refused {
    #[error("the reload {0} is in progress; wait for it, or use --force")]
    Taken(String),
    #[error("the token {0} has been used already; choose another")]
    Reused(String),
    #[error("a token may have up to {LONGEST_TOKEN_BYTES} printable characters, and no space")]
    BadToken,
    #[error("the server is stopping")]
    Closed,
}

/// Dropping it frees the slot.
pub struct Turn {
    pub control: Arc<Control>,
    pub trace: Arc<Trace>,
}

impl Turn {
    /// Without a `token`, it gets one that begins with `prefix`.
    pub fn take(
        control: &Arc<Control>,
        (kind, prefix): (&str, &str),
        token: Option<&str>,
        if_taken: IfTaken,
    ) -> Result<Self, Refused> {
        let is_token =
            |it: &str| (1..=LONGEST_TOKEN_BYTES).contains(&it.len()) && it.bytes().all(|it| it.is_ascii_graphic());
        let (slot, state) = (&control.slot, lock(&control.slot.state));
        let check = |state: &State| match token {
            Some(token) if !is_token(token) => Err(Refused::BadToken),
            Some(token) if state.knows(token) => Err(Refused::Reused(token.into())),
            _ => Ok(()),
        };
        match state.holder.as_ref().filter(|holder| !holder.is_finished()) {
            Some(holder) if if_taken == IfTaken::Refuse => return Err(Refused::Taken(holder.token.clone())),
            Some(holder) if if_taken == IfTaken::Displace => {
                check(&state)?;
                holder.abandon("given up for one that was forced".into());
            }
            _ => {}
        }
        let mut state = slot.await_free(state, LONGEST_WAIT);
        match &state.holder {
            Some(holder) => return Err(Refused::Taken(holder.token.clone())),
            None if state.is_closed => return Err(Refused::Closed),
            None => check(&state)?,
        }
        let mut made = (unix_millis()..).map(|millis| format!("{prefix}-{millis}"));
        let token = token.map(String::from).or_else(|| made.find(|token| !state.knows(token))).unwrap_or_default();
        Ok(Self { control: control.clone(), trace: state.holder.insert(Arc::new(Trace::new(token, kind))).clone() })
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        self.trace.finish(Status::Fail, Some("it ended unexpectedly"));
        let mut state = lock(&self.control.slot.state);
        state.remember(self.trace.token.clone(), self.trace.to_json().to_string());
        state.holder = None;
        self.control.slot.freed.notify_all();
    }
}

impl Slot {
    /// The last `count`, the oldest first; or the one with this token.
    pub fn traces(&self, token: Option<&str>, count: usize) -> Vec<Json> {
        let (state, is_wanted) = (lock(&self.state), |known: &str| token.is_none_or(|token| token == known));
        let present = state.holder.iter().filter(|trace| is_wanted(&trace.token)).map(|trace| trace.to_json());
        let past = state.history.iter().rev().filter(|(known, _)| is_wanted(known));
        let mut traces: Vec<_> =
            present.chain(past.filter_map(|(_, text)| serde_json::from_str(text).ok())).take(count).collect();
        traces.reverse();
        traces
    }

    /// Those of a predecessor, whose last is the upgrade that has just succeeded.
    pub fn restore(&self, traces: &[Json]) {
        let mut state = lock(&self.state);
        for mut trace in traces.iter().cloned() {
            if trace["status"] == "in_progress" {
                trace["status"] = "success".into();
            }
            state.remember(trace["config_token"].as_str().unwrap_or_default().into(), trace.to_string());
        }
    }

    pub fn await_holder(&self) {
        drop(self.await_free(lock(&self.state), Duration::MAX));
    }

    /// Nobody gets a turn any more.
    pub fn close(&self) {
        lock(&self.state).is_closed = true;
    }

    pub fn close_when_free(&self) {
        self.close();
        let state = lock(&self.state);
        state.holder.iter().for_each(|holder| holder.abandon(Refused::Closed.to_string()));
        drop(self.await_free(state, LONGEST_WAIT));
    }

    pub fn is_closed(&self) -> bool {
        let state = lock(&self.state);
        state.is_closed && state.holder.is_none()
    }

    fn await_free<'a>(&self, state: MutexGuard<'a, State>, timeout: Duration) -> MutexGuard<'a, State> {
        let waited = self.freed.wait_timeout_while(state, timeout, |state| state.holder.is_some());
        waited.unwrap_or_else(PoisonError::into_inner).0
    }
}

impl State {
    fn knows(&self, token: &str) -> bool {
        self.holder.iter().any(|trace| trace.token == token) || self.history.iter().any(|(known, _)| known == token)
    }

    fn remember(&mut self, token: String, trace: String) {
        if self.history.len() == KEPT_TRACES {
            self.history.pop_front();
        }
        self.history.push_back((token, trace));
    }
}
