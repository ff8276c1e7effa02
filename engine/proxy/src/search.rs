//! What a request has learnt about its object, from one look at the cache to the next.

use std::rc::Rc;

use ringroad_cache::{CacheKey, Lease, Variant};
use ringroad_http::{Rewrites, Selector, Timestamp, Usability};
use ringroad_txn::{CacheStatus, FetchError, Lookup};

/// A RAM hit changes only the count of rounds.
#[derive(Default)]
pub struct Search {
    /// How often the cache has been looked at.
    pub rounds: u32,
    pub must_pass: bool,
    /// Whether no other request's response would do for this one.
    pub must_fetch_alone: bool,
    /// The key, with the request's other names for the object, once it has been needed.
    pub key: Option<CacheKey>,
    /// The version of the object that has been found to be of no use.
    pub seen: Option<u64>,
    /// The variant that is needed, once it is known what the object varies on.
    pub selector: Option<Selector>,
    /// Fetches up to this number are of no use.
    pub after_flight: u64,
    /// The stored variant that suits the request, and must be revalidated.
    pub stale: Option<Box<Variant>>,
    /// Why the cache's own content has not been enough, if there was any.
    pub missed_as: Option<CacheStatus>,
    /// When it first had to wait for a fetch.
    pub began: Option<Timestamp>,
    /// How many of the fetches that it followed have failed.
    pub failures: u32,
    /// The failure that a stale variant stands in for.
    pub stands_in_for: Option<FetchError>,
    /// What hooks would change on the way to the origin, once that is known.
    pub rewrites: Option<Rc<Rewrites>>,
    pub shown: Option<Box<Shown>>,
    /// For a refresh in the background, the right to store what it brings.
    pub lease: Option<Box<Lease>>,
}

/// What the hooks at the lookup were told.
pub struct Shown {
    pub lookup: Lookup,
    /// The variant's body id and the time that it came, if one suited.
    pub variant: Option<(u128, Timestamp)>,
    /// What a plugin has said of that very variant. A newer one is judged by itself.
    pub overruled: Option<Usability>,
    /// The key that a plugin had set by then.
    pub key: Option<Vec<u8>>,
}

impl Search {
    pub fn status(&self) -> CacheStatus {
        self.missed_as.unwrap_or(CacheStatus::UriMiss)
    }
}
