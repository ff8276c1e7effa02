//! What a connection's task shares with the tasks of its streams.

use std::cell::RefCell;
use std::rc::{Rc, Weak};

use ringroad_http2::Session;
use ringroad_ring::Work;

pub struct Connection {
    pub session: RefCell<Session>,
    pub transport: Weak<ringroad_net::Transport>,
    pub work: Rc<Work>,
}

impl Connection {
    /// Does something that may leave the session with frames to send.
    #[inline]
    pub fn change(&self, change: impl FnOnce(&mut Session)) {
        change(&mut self.session.borrow_mut());
        self.work.add();
    }
}
