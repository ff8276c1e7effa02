//! A core's idle origin connections.

use std::cell::{Cell, RefCell};
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::{Duration, Instant};

use hashbrown::HashMap;
use ringroad_net::Stream;
use ringroad_ring as ring;

use crate::node::Counted;

const IDLE_LIMIT: usize = 4096;

/// A connection to an origin.
pub struct Link {
    pub stream: Stream,
    pub address: SocketAddr,
    /// `scheme://host:port`.
    pub origin: Box<[u8]>,
    pub _counted: Counted,
}

#[derive(Default)]
pub struct Pool {
    /// The newest last.
    idle: RefCell<HashMap<Box<[u8]>, Vec<Idle>>>,
    count: Cell<usize>,
}

struct Idle {
    link: Rc<Link>,
    since: Instant,
    patience: Duration,
}

impl Idle {
    fn is_usable(&self) -> bool {
        ring::now() - self.since < self.patience && self.link.stream.is_quiet()
    }
}

impl Pool {
    pub fn take(&self, origin: &[u8]) -> Option<Rc<Link>> {
        let mut idle = self.idle.borrow_mut();
        let links = idle.get_mut(origin)?;
        let newest_first = std::iter::from_fn(|| links.pop()).inspect(|_| self.count.set(self.count.get() - 1));
        newest_first.filter(Idle::is_usable).map(|idle| idle.link).next()
    }

    pub fn put(&self, link: Rc<Link>, patience: Duration) {
        if self.count.get() < IDLE_LIMIT && link.stream.is_quiet() {
            self.count.set(self.count.get() + 1);
            let idle = Idle { link: link.clone(), since: ring::now(), patience };
            self.idle.borrow_mut().entry_ref(&link.origin[..]).or_default().push(idle);
        }
    }

    /// Closes those that have waited too long, or that the origin has closed.
    pub fn close_idle(&self) {
        let mut idle = self.idle.borrow_mut();
        idle.retain(|_, links| {
            links.retain(Idle::is_usable);
            !links.is_empty()
        });
        self.count.set(idle.values().map(Vec::len).sum());
    }
}
