//! Holds an origin at a chosen point until the test lets it go on.

use std::sync::{Arc, Condvar, Mutex};

use super::TIMEOUT;

#[derive(Clone, Default)]
pub struct Gate(Arc<(Mutex<State>, Condvar)>);

#[derive(Default)]
struct State {
    open: bool,
    arrivals: usize,
}

impl Gate {
    pub fn new() -> Self {
        Self::default()
    }

    pub fn open(&self) {
        self.0.0.lock().unwrap().open = true;
        self.0.1.notify_all();
    }

    /// Waits until the origin has come to the gate `count` times.
    #[track_caller]
    pub fn await_arrivals(&self, count: usize) {
        let (state, _) =
            self.0.1.wait_timeout_while(self.0.0.lock().unwrap(), TIMEOUT, |state| state.arrivals < count).unwrap();
        let arrivals = state.arrivals;
        drop(state);
        assert!(arrivals >= count, "{arrivals} of {count} requests reached the gate");
    }

    pub fn pass(&self) {
        let mut state = self.0.0.lock().unwrap();
        state.arrivals += 1;
        self.0.1.notify_all();
        drop(self.0.1.wait_timeout_while(state, 2 * TIMEOUT, |state| !state.open));
    }
}
