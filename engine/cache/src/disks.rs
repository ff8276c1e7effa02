//! Takes reads and writes to the core that owns the stripe which a record belongs on now.

use std::io;
use std::ops::Range;
use std::rc::Rc;
use std::time::Duration;

use crate::key::CacheKey;
use crate::object::{Layout, Object, Variant};
use crate::shard::CacheShard;
use bytes::Bytes;
use ringroad_cache_store::{
    Digest, GROUP_FRAGMENTS, Key, Record, Shed, Store, Stripe, StripeId, WriteOptions, piece_checksums,
};
use ringroad_ring as ring;
use smallvec::SmallVec;

/// How long a large object waits for its disk before it goes on unstored.
const DISK_TIMEOUT: Duration = Duration::from_millis(250);
/// The most fragments of one body that are freed at once. The rest stay until their pin ends.
const UNPIN_LIMIT: usize = 4096;

/// The stripe that an object's head belongs on now, unless no span is online.
pub fn stripe_of_head(shard: &CacheShard, key: &CacheKey) -> Option<StripeId> {
    shard.stripes.placed(shard.cache.store.as_ref()?, |placement| placement.head(key.host(), key.digest()))
}

/// The stripe that a fragment of an object's body belongs on now, unless no span is online.
pub fn stripe_of_fragment(shard: &CacheShard, key: &CacheKey, index: u32) -> Option<StripeId> {
    shard.stripes.placed(shard.cache.store.as_ref()?, |placement| placement.fragment(key.host(), key.digest(), index))
}

/// The head's stripe, if this core owns it.
pub(crate) fn own_stripe_for(shard: &CacheShard, home: &[u8], digest: Digest) -> Option<Stripe> {
    shard.stripes.own(shard.stripes.placed(shard.cache.store.as_ref()?, |placement| placement.head(home, digest))?)
}

/// False only if this core knows that the head is not stored.
pub(crate) fn may_hold_head(shard: &CacheShard, key: &CacheKey) -> bool {
    own_stripe_for(shard, key.host(), key.digest()).is_none_or(|stripe| stripe.may_hold(key.digest()))
}

/// False only if this core knows that the head is on no stripe, and that no crash could bring it back there.
pub(crate) fn may_head_return(shard: &CacheShard, key: &CacheKey) -> bool {
    own_stripe_for(shard, key.host(), key.digest()).is_none_or(|stripe| stripe.may_return(key.digest()))
}

/// To be called before a head is replaced or removed, so that no span that is away comes back with the old one.
pub(crate) fn tell_absent_spans(shard: &CacheShard, key: &CacheKey) {
    if let Some(store) = &shard.cache.store
        && shard.stripes.placed(store, |placement| placement.may_be_away(key.host(), key.digest()))
    {
        store.add_tombstone(key.digest());
    }
}

/// The size of a body that cannot overwrite its own beginning, wherever its fragments go.
pub fn sure_room_bytes(shard: &CacheShard, key: &CacheKey) -> u64 {
    let (Some(store), Some(stripe)) = (&shard.cache.store, stripe_of_head(shard, key)) else { return 0 };
    let capacity = shard.stripes.placed(store, |placement| placement.capacity_bytes(key.host()));
    (capacity / 4).min(store.stripes()[stripe.index()].log_bytes / 2)
}

/// Whether a whole body is worth storing: it takes at most half of the room, and three quarters of any stripe.
pub fn has_room_for(shard: &CacheShard, key: &CacheKey, fragment_bytes: u32, len: u64) -> bool {
    let Some(store) = &shard.cache.store else { return false };
    if len <= sure_room_bytes(shard, key) {
        return true;
    } else if len > shard.stripes.placed(store, |placement| placement.capacity_bytes(key.host())) / 2 {
        return false;
    }
    let (layout, mut taken) = (Layout { id: 0, fragment_bytes }, vec![0; store.stripes().len()]);
    layout.covering(&(0..len)).step_by(GROUP_FRAGMENTS as usize).all(|index| {
        stripe_of_fragment(shard, key, index).map(StripeId::index).is_some_and(|stripe| {
            taken[stripe] += (len - layout.start_of(index)).min(layout.start_of(GROUP_FRAGMENTS));
            taken[stripe] <= store.stripes()[stripe].log_bytes / 4 * 3
        })
    })
}

pub(crate) async fn read(shard: &Rc<CacheShard>, id: StripeId, key: &Key) -> Option<Record> {
    if let Some(stripe) = shard.stripes.own(id) {
        return stripe.read(key).await;
    }
    let key = key.clone();
    shard.ask(shard.cache.owner_of(id), async move |shard| shard.stripes.own(id)?.read(&key).await).await?
}

/// Never waits. A stripe on another core is trusted to take the record.
pub(crate) fn write(
    shard: &CacheShard,
    id: StripeId,
    key: &Key,
    parts: &[Bytes],
    options: WriteOptions,
) -> Result<(), Shed> {
    let Some(stripe) = shard.stripes.own(id) else {
        let (key, parts) = (key.clone(), parts.to_vec());
        shard.tell(shard.cache.owner_of(id), move |shard| {
            shard.stripes.own(id).inspect(|stripe| _ = write_on(stripe, &key, &parts, options));
        });
        return Ok(());
    };
    write_on(&stripe, key, parts, options)
}

fn write_on(stripe: &Stripe, key: &Key, parts: &[Bytes], options: WriteOptions) -> Result<(), Shed> {
    let parts: SmallVec<[&[u8]; 4]> = parts.iter().map(|part| &part[..]).collect();
    stripe.write(key, &parts, options).inspect_err(|_| stripe.forget(key))
}

/// Writes a fragment, after waiting a moment for a disk that is behind. Returns whether it was taken.
pub async fn write_fragment(
    shard: &Rc<CacheShard>,
    id: StripeId,
    key: Key,
    parts: Vec<Bytes>,
    options: WriteOptions,
) -> bool {
    let write = async move |shard: Rc<CacheShard>| {
        let stripe = shard.stripes.own(id)?;
        let mut parts: Vec<&[u8]> = parts.iter().map(|part| &part[..]).collect();
        let checksums = piece_checksums(&key, &parts);
        let bytes = key.as_bytes().len() + parts.iter().map(|part| part.len()).sum::<usize>();
        if bytes + checksums.len() <= shard.cache.max_record_bytes {
            parts.push(&checksums);
        }
        stripe.room(bytes + checksums.len(), DISK_TIMEOUT).await;
        stripe.write(&key, &parts, options).ok()
    };
    shard.ask(shard.cache.owner_of(id), write).await.flatten().is_some()
}

/// Gives a disk that is behind a moment to make room for a head whose fragments it has taken.
pub(crate) async fn await_room(shard: &CacheShard, key: &CacheKey, bytes: usize) {
    if let Some(stripe) = stripe_of_head(shard, key).and_then(|id| shard.stripes.own(id)) {
        stripe.room(bytes, DISK_TIMEOUT).await;
    }
}

pub(crate) fn forget(shard: &CacheShard, id: StripeId, key: &Key) {
    let key = key.clone();
    shard.tell(shard.cache.owner_of(id), move |shard| _ = shard.stripes.own(id).inspect(|stripe| stripe.forget(&key)));
}

/// Frees the fragments of the variants that `before` had and `after` has not, if they are pinned. Any others are
/// left for the log to overwrite, so that their readers can finish.
pub(crate) fn unpin_dropped(shard: &CacheShard, key: &CacheKey, before: &Object, after: &[Variant]) {
    let is_pinned = before.pinned_until_unix_seconds > ringroad_ring::unix_millis() / 1000;
    for variant in before.variants.iter().filter(|old| is_pinned && after.iter().all(|new| new.id != old.id)) {
        let Some(layout) = variant.layout() else { continue };
        for index in layout.covering(&(0..variant.len())).take(UNPIN_LIMIT) {
            stripe_of_fragment(shard, key, index).inspect(|&stripe| forget(shard, stripe, &layout.key(index)));
        }
    }
}

/// Resolves when no disk, present or absent, can bring the head back.
pub(crate) async fn remove(shard: &Rc<CacheShard>, key: &CacheKey) -> io::Result<()> {
    let Some(store) = &shard.cache.store else { return Ok(()) };
    // In this order, a span that leaves in between either has the stripe or gets the tombstone.
    let stripe = stripe_of_head(shard, key);
    tell_absent_spans(shard, key);
    if let Some(id) = stripe {
        let head = key.head().clone();
        let remove = async move |shard: Rc<CacheShard>| {
            let removed = shard.stripes.own(id)?.remove(&head).await;
            Some((removed, shard.stopping.get() || shard.cache.handover.is_released()))
        };
        match shard.ask(shard.cache.owner_of(id), remove).await.flatten() {
            Some((Ok(_), _)) => {}
            // A disk that cannot forget must not come back without doing so.
            Some((Err(_), false)) => {
                store.take_offline(store.stripes()[id.index()].span);
                store.add_tombstone(key.digest());
            }
            _ => return Err(io::Error::other("the store is closing")),
        }
    }
    settle(shard).await
}

/// Waits for the layout and the tombstones, but not for purge rules alone.
pub(crate) async fn settle(shard: &Rc<CacheShard>) -> io::Result<()> {
    if shard.cache.store.as_ref().is_none_or(Store::is_settled) { Ok(()) } else { settle_together(shard).await }
}

/// Waits until the rules, the tombstones and the layout so far are durable. The store's own way of waiting polls,
/// so one task does that for all on this core.
pub(crate) async fn settle_together(shard: &Rc<CacheShard>) -> io::Result<()> {
    let Some(store) = shard.cache.store.clone() else { return Ok(()) };
    let ((question, answer), is_under_way) = (ring::oneshot(), shard.stripes.settling.borrow().is_some());
    shard.stripes.settling.borrow_mut().get_or_insert_default().push(question);
    if !is_under_way {
        let shard = shard.clone();
        ring::spawn(async move {
            while let Some(waiting) = shard.stripes.settling.replace(Some(Vec::new())).filter(|all| !all.is_empty()) {
                let settled = store.settle().await;
                let copy = || settled.as_ref().map_err(|error| io::Error::other(error.to_string())).copied();
                waiting.into_iter().for_each(|question| question.answer(copy()));
            }
            shard.stripes.settling.take();
        });
    }
    answer.await.unwrap_or_else(|| Err(io::Error::other("the store is closing")))
}

/// The first fragment of `wanted` whose presence is `present`. No disk is read.
pub async fn find_fragment(
    shard: &Rc<CacheShard>,
    key: &CacheKey,
    body: Layout,
    wanted: Range<u32>,
    present: bool,
) -> Option<u32> {
    let mut start = wanted.start;
    while start < wanted.end {
        let Some(id) = stripe_of_fragment(shard, key, start) else { return (!present).then_some(start) };
        let elsewhere = (start..wanted.end).find(|&index| stripe_of_fragment(shard, key, index) != Some(id));
        let mut group = start..elsewhere.unwrap_or(wanted.end);
        start = group.end;
        let look = async move |shard: Rc<CacheShard>| {
            let stripe = shard.stripes.own(id)?;
            group.find(|&index| {
                let digest = Digest::of_fragment(body.id, index);
                (stripe.may_hold(digest) || shard.ram.borrow().get(digest).is_some()) == present
            })
        };
        if let Some(index) = shard.ask(shard.cache.owner_of(id), look).await.flatten() {
            return Some(index);
        }
    }
    None
}

/// Counts as a hit on the head, which then survives a lap of the log.
pub fn touch_head(shard: &CacheShard, key: &CacheKey) {
    let (Some(id), digest) = (stripe_of_head(shard, key), key.digest()) else { return };
    shard.tell(shard.cache.owner_of(id), move |shard| _ = shard.stripes.own(id).inspect(|stripe| stripe.touch(digest)));
}

/// Tells the stripes which of their records were hit in RAM, so that those survive a lap of the log.
pub(crate) fn report_touches(shard: &CacheShard) {
    let mut touches = shard.hot.borrow_mut().take_touches();
    touches.sort_unstable_by_key(|(stripe, _)| shard.cache.owner_of(*stripe));
    for batch in touches.chunk_by(|one, other| shard.cache.owner_of(one.0) == shard.cache.owner_of(other.0)) {
        let (core, batch) = (shard.cache.owner_of(batch[0].0), batch.to_vec());
        shard.tell(core, move |shard| {
            batch.into_iter().for_each(|(id, digest)| _ = shard.stripes.own(id).inspect(|stripe| stripe.touch(digest)));
        });
    }
}
