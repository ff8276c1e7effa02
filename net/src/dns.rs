//! Name resolution that never blocks a core. One thread asks the name servers, and each core keeps the answers.

mod cache;
mod exchange;
mod hosts;
mod lookups;
mod resolver;
mod search;

use std::cell::Cell;
use std::io::ErrorKind;
use std::net::IpAddr;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Instant;

pub use lookups::{KnownName, Lookups};
pub use resolver::Resolver;
use ringroad_config::Family;

/// What is asked about a name.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Wanted {
    /// Its addresses in the first of these families that has any.
    Addresses(&'static [Family]),
    Services,
}

/// The records of a name. One of the lists is empty.
#[derive(Clone, Debug, Default)]
struct Found {
    addresses: Vec<IpAddr>,
    services: Vec<Service>,
}

#[derive(Clone, Debug)]
struct Service {
    host: String,
    port: u16,
    priority: u16,
    weight: u16,
}

/// The end of a lookup, and how long it holds.
#[derive(Clone, Debug)]
struct Outcome {
    found: Result<Found, ErrorKind>,
    expires: Instant,
}

fn family_of(address: IpAddr) -> Family {
    if address.is_ipv4() { Family::V4 } else { Family::V6 }
}

thread_local! {
    static NEEDED: Cell<u64> = const { Cell::new(0) };
    static KNOWN: Cell<u64> = const { Cell::new(0) };
}
static FOUND: AtomicU64 = AtomicU64::new(0);
static FAILED: AtomicU64 = AtomicU64::new(0);

/// What has been resolved since the process began. They outlast any one resolver, as a reload replaces those.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct DnsCounts {
    /// Names that the calling thread has needed, and those of them that it knew.
    pub needed_here: u64,
    pub known_here: u64,
    /// Questions to name servers, of all threads.
    pub found: u64,
    pub failed: u64,
}

impl DnsCounts {
    pub fn read() -> Self {
        Self {
            needed_here: NEEDED.get(),
            known_here: KNOWN.get(),
            found: FOUND.load(Relaxed),
            failed: FAILED.load(Relaxed),
        }
    }
}
