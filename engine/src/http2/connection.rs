//! What a connection's task shares with the tasks of its streams, and how they wake each other.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::rc::{Rc, Weak};
use std::task::{Context, Poll, Waker};

use ringroad_http2::Session;
use slab::Slab;

pub struct Connection {
    pub session: RefCell<Session>,
    pub transport: Weak<ringroad_net::Transport>,
    has_work: Cell<bool>,
    bell: Bell,
}

impl Connection {
    pub fn new(session: Session, transport: Weak<ringroad_net::Transport>) -> Self {
        Self { session: RefCell::new(session), transport, has_work: Cell::new(false), bell: Bell::default() }
    }

    /// Does something that may leave the session with frames to send.
    pub fn change(&self, change: impl FnOnce(&mut Session)) {
        change(&mut self.session.borrow_mut());
        self.rouse();
    }

    fn rouse(&self) {
        self.has_work.set(true);
        self.bell.ring();
    }

    /// All changes so far have been dealt with.
    pub fn settle(&self) {
        self.has_work.set(false);
    }

    pub fn roused(&self) -> impl Future<Output = ()> {
        poll_fn(|context| if self.has_work.get() { Poll::Ready(()) } else { self.bell.wait(context) })
    }
}

/// Wakes the one task that waits for something.
#[derive(Default)]
pub struct Bell(Cell<Option<Waker>>);

impl Bell {
    pub fn wait<T>(&self, context: &Context<'_>) -> Poll<T> {
        let known = self.0.take().filter(|waker| waker.will_wake(context.waker()));
        self.0.set(known.or_else(|| Some(context.waker().clone())));
        Poll::Pending
    }

    pub fn ring(&self) {
        self.0.take().into_iter().for_each(Waker::wake);
    }
}

/// A core's connections, so that idle ones can hear of a stop without looking out for it.
#[derive(Default)]
pub struct Roster(RefCell<Slab<Rc<Connection>>>);

pub struct Place<'a>(&'a Roster, usize);

impl Roster {
    pub fn rouse_all(&self) {
        self.0.borrow().iter().for_each(|(_, connection)| connection.rouse());
    }

    pub(super) fn enter(&self, connection: &Rc<Connection>) -> Place<'_> {
        Place(self, self.0.borrow_mut().insert(connection.clone()))
    }
}

impl Drop for Place<'_> {
    fn drop(&mut self) {
        self.0.0.borrow_mut().remove(self.1);
    }
}
