//! Asking the cache for an object or, failing that, who is to fetch it.

use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;

use ringroad_cache_store::Digest;
use ringroad_http::{NotStored, Stored};
use ringroad_ring as ring;
use ringroad_txn::Tier;

use crate::disks;
use crate::hot::LocalObject;
use crate::key::CacheKey;
use crate::lease::Lease;
use crate::locks::{Flight, Intent, LookupRequest, Ticket, Turn};
use crate::object::{Layout, Object};
use crate::objects::{self, Edit};
use crate::shard::CacheShard;

/// What the cache says to a [`LookupRequest`].
pub enum LookupResult {
    /// An object that the request has not seen yet.
    Found(Found),
    /// The object is still the one that the request has seen.
    Unchanged(Turn<Lease>),
    /// There is no object.
    Absent(Turn<Lease>),
}

/// An object, and where it was found.
#[derive(Clone)]
pub struct Found {
    /// This core's handle on the object.
    pub object: Rc<LocalObject>,
    /// Where its head was.
    pub tier: Tier,
}

/// What the cache has for a key, for the operator to see.
#[derive(Default)]
pub struct Inspection {
    /// The object, and where it was found.
    pub object: Option<(Arc<Object>, Tier)>,
    /// Why the last response was not stored, if that is remembered.
    pub not_stored: Option<NotStored>,
}

/// The object, if this core has served it from RAM before and no purge has come since. It allocates nothing, and writes
/// to nothing that is shared.
#[inline]
pub fn in_hot_index(shard: &CacheShard, key: &[u8]) -> Option<Found> {
    let hot = shard.hot.borrow();
    let object = hot.object(Digest::of_head(key)).filter(|it| it.key == key && shard.rules.borrow().spares(it))?;
    Some(Found { object: object.clone(), tier: Tier::Ram })
}

/// The turn of a request whose key is known to have no object, and to be one whose responses are not stored. No other
/// core is asked.
pub fn known_pass(shard: &CacheShard, key: &CacheKey, request: &LookupRequest) -> Option<Turn<Lease>> {
    let core = shard.cache.core_of(key);
    let marks = &shard.cache.hit_for_pass[core];
    let mark = marks.find(key.digest(), request.audience, ring::now()).filter(|mark| mark.is_absent())?;
    if request.intent == Intent::Nothing {
        return Some(Turn::None);
    }
    let ticket = Ticket::for_pass(marks, request.audience, mark.reason(), shard.rules.borrow().horizon());
    Some(Turn::Pass(Lease::new(shard, core, key.clone(), ticket)))
}

/// Asks the core that owns the key, which reads the disk if it must.
pub async fn ask_owner(shard: &Rc<CacheShard>, key: &CacheKey, request: LookupRequest) -> LookupResult {
    let (owned, core) = (key.clone(), shard.index);
    let ask = async move |shard: Rc<CacheShard>| match objects::load(&shard, &owned).await {
        Some(mut loaded) if request.seen != Some(loaded.object.version) => {
            objects::offer(&shard, &owned, &mut loaded, core);
            Ok(loaded)
        }
        loaded => {
            let turn = shard.locks.borrow_mut().acquire(&owned, request, shard.rules.borrow().horizon(), ring::now());
            if loaded.is_none() && matches!(turn, Turn::Pass(_)) {
                shard.cache.hit_for_pass[shard.index].set_absent(owned.digest(), true);
            }
            Err((loaded.is_some(), with_lease(&shard, owned, turn)))
        }
    };
    match shard.ask(shard.cache.core_of(key), ask).await {
        Some(Ok(loaded)) => {
            loaded.entry.inspect(|entry| shard.hot.borrow_mut().insert(key.digest(), entry));
            LookupResult::Found(Found { object: Rc::new(LocalObject::new(loaded.object)), tier: loaded.tier })
        }
        Some(Err((true, turn))) => LookupResult::Unchanged(turn),
        Some(Err((false, turn))) => LookupResult::Absent(turn),
        None => LookupResult::Absent(Turn::None),
    }
}

/// Starts bringing the directory's entry for `key` into the processor's cache, if this core has it.
pub fn prefetch(shard: &CacheShard, key: &CacheKey) {
    disks::own_stripe_for(shard, key.host(), key.digest()).inspect(|stripe| stripe.prefetch(key.digest()));
}

/// Gives a lease whatever is stored, and says whether anything is.
pub async fn claim(shard: &Rc<CacheShard>, key: &CacheKey) -> Option<(Lease, bool)> {
    let (core, key) = (shard.cache.core_of(key), key.clone());
    let claim = async move |shard: Rc<CacheShard>| {
        let is_stored = objects::load(&shard, &key).await.is_some();
        let ticket = shard.locks.borrow_mut().acquire_alone(&key, shard.rules.borrow().horizon());
        (Lease::new(&shard, core, key, ticket), is_stored)
    };
    shard.ask(core, claim).await
}

/// Says who is to fetch the first of these absent fragments, and which of them a lease is for. With `may_split`, the
/// run ends where another fetch begins. Fetches up to `after_flight` are not joined.
pub async fn claim_run(
    shard: &Rc<CacheShard>,
    key: &CacheKey,
    (layout, mut run): (Layout, Range<u32>),
    may_split: bool,
    after_flight: u64,
) -> Option<(Turn<Lease>, Range<u32>)> {
    let (core, key) = (shard.cache.core_of(key), key.clone());
    let claim = async move |shard: Rc<CacheShard>| {
        let since = (after_flight, shard.rules.borrow().horizon());
        let turn = shard.locks.borrow_mut().acquire_run(&key, (layout, &mut run), may_split, since);
        (with_lease(&shard, key, turn), run)
    };
    shard.ask(core, claim).await
}

/// Removes the variant with this body, which is damaged or no longer what the origin has. Says whether it was there.
pub async fn discard(shard: &Rc<CacheShard>, key: &CacheKey, body: u128) -> bool {
    let (core, key) = (shard.cache.core_of(key), key.clone());
    let discard = async move |shard: Rc<CacheShard>| {
        let current = objects::load(&shard, &key).await;
        objects::edit(&shard, &key, current.as_ref().map(|found| &*found.object), Edit::removing(body));
        current.is_some_and(|found| found.object.variants.iter().any(|variant| variant.id == body))
    };
    shard.ask(core, discard).await.unwrap_or(false)
}

/// Whether a purge rule that came after the start of `flight` covers the response that it has brought for `key`.
pub fn is_purged(shard: &CacheShard, key: &CacheKey, flight: &Flight, stored: &Stored) -> bool {
    let rules = shard.rules.borrow();
    flight.began < rules.horizon() && rules.judge(key.subject(), stored, flight.began).is_some()
}

/// Looks at a key without admitting anything to the RAM tier.
pub async fn inspect(shard: &Rc<CacheShard>, key: CacheKey) -> Inspection {
    let core = shard.cache.core_of(&key);
    let look = async move |shard: Rc<CacheShard>| Inspection {
        object: objects::load(&shard, &key).await.map(|loaded| (loaded.object, loaded.tier)),
        not_stored: shard.cache.hit_for_pass[core].last_reason(key.digest(), ring::now()),
    };
    shard.ask(core, look).await.unwrap_or_default()
}

fn with_lease(shard: &CacheShard, key: CacheKey, turn: Turn<Ticket>) -> Turn<Lease> {
    match turn {
        Turn::None => Turn::None,
        Turn::Lead(ticket) => Turn::Lead(Lease::new(shard, shard.index, key, ticket)),
        Turn::Pass(ticket) => Turn::Pass(Lease::new(shard, shard.index, key, ticket)),
        Turn::Follow(flight) => Turn::Follow(flight),
    }
}
