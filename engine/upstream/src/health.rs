//! What a core remembers about the addresses that it has connected to.

use std::cell::RefCell;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use hashbrown::{HashMap, HashSet};
use ringroad_ring as ring;

/// Beyond this, all is forgotten.
const ADDRESS_LIMIT: usize = 10_000;

#[derive(Default)]
pub struct Health {
    dead_since: RefCell<HashMap<SocketAddr, Instant>>,
    speak_1_1: RefCell<HashSet<SocketAddr>>,
}

impl Health {
    pub fn is_dead(&self, address: SocketAddr, memory: Duration) -> bool {
        self.dead_since.borrow().get(&address).is_some_and(|&since| ring::now() - since < memory)
    }

    pub fn note_dead(&self, address: SocketAddr) {
        let mut dead = self.dead_since.borrow_mut();
        if dead.len() >= ADDRESS_LIMIT {
            dead.clear();
        }
        dead.insert(address, ring::now());
    }

    pub fn note_alive(&self, address: SocketAddr) {
        self.dead_since.borrow_mut().remove(&address);
    }

    pub fn forget_dead(&self) {
        self.dead_since.take();
    }

    pub fn speaks_1_1(&self, address: SocketAddr) -> bool {
        self.speak_1_1.borrow().contains(&address)
    }

    pub fn note_speaks_1_1(&self, address: SocketAddr) {
        let mut known = self.speak_1_1.borrow_mut();
        if known.len() >= ADDRESS_LIMIT {
            known.clear();
        }
        known.insert(address);
    }
}
