//! Loading and changing objects, with RAM and disk kept in step. All but the reading of fragments runs on the core
//! that owns the key.

use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;

use crate::key::CacheKey;
use crate::names::Names;
use crate::object::{Body, Layout, Object, Variant};
use crate::ram_entry::{self, Content, RamEntry};
use crate::shard::CacheShard;
use crate::{disks, encoding, hot};
use bytes::Bytes;
use ringroad_cache_store::{Digest, Key, PIECE_BYTES, Pieces, Resident as _, StripeId, WriteOptions};
use ringroad_ring::boxed;
use ringroad_telemetry::Metric;
use ringroad_txn::Tier;

/// The most variants of one key, whatever the records allow.
const VARIANT_LIMIT: usize = 1024;

/// A change to one key's variants.
#[derive(Default)]
pub struct Edit {
    /// A variant to store, in place of any with the same selector.
    pub add: Option<Variant>,
    /// The body id of a variant that must go.
    pub remove: Option<u128>,
    /// Until when the log may not overwrite the object, or zero.
    pub pinned_until_unix_seconds: u64,
    /// Whether the new variant replaces one with a later `Date` too.
    pub overrules: bool,
}

/// An object as its own core has it.
pub struct Loaded {
    pub object: Arc<Object>,
    pub tier: Tier,
    pub entry: Option<Arc<RamEntry>>,
}

/// Notices whether a key changes while its disk is being read.
struct Watch<'a>(&'a CacheShard, &'a CacheKey, u64);

impl Drop for Watch<'_> {
    fn drop(&mut self) {
        self.0.locks.borrow_mut().leave(self.1);
    }
}

impl Edit {
    /// The change that only removes the variant with this body.
    pub fn removing(body: u128) -> Self {
        Self { remove: Some(body), ..Self::default() }
    }
}

/// The object as it is when this returns, less whatever purge rules have removed. It is not admitted to RAM.
pub async fn load(shard: &Rc<CacheShard>, key: &CacheKey) -> Option<Loaded> {
    let found = match from_ram(shard, key) {
        Some(found) => found,
        None if disks::may_hold_head(shard, key) => boxed(|| from_disk(shard, key)).await?,
        None => return None,
    };
    let screened = shard.rules.borrow().screen(&found.object, key.names());
    let Some(remaining) = screened else { return Some(found) };
    disks::unpin_dropped(shard, key, &found.object, &remaining);
    let object = put_again(shard, key, &found.object, remaining)?;
    Some(Loaded { object, entry: None, ..found })
}

fn from_ram(shard: &CacheShard, key: &CacheKey) -> Option<Loaded> {
    let entry = shard.ram.borrow().get(key.digest())?.clone();
    let object = entry.object().filter(|object| object.key == key.text())?.clone();
    if !shard.rules.borrow().can_judge(object.checked()) {
        evict(shard, key.digest());
        return None;
    }
    entry.heat().warm();
    Some(Loaded { object, entry: Some(entry), tier: Tier::Ram })
}

async fn from_disk(shard: &Rc<CacheShard>, key: &CacheKey) -> Option<Loaded> {
    let id = disks::stripe_of_head(shard, key)?;
    let watch = Watch(shard, key, shard.locks.borrow_mut().watch(key));
    let record = disks::read(shard, id, key.head()).await;
    from_ram(shard, key).or_else(|| {
        let decode = || record.and_then(|it| encoding::decode(key.text().clone(), &it.payload, it.stamp)).map(Arc::new);
        let changed = shard.locks.borrow().changed_since(key, watch.2);
        Some(Loaded { object: changed.unwrap_or_else(decode)?, entry: None, tier: Tier::Disk })
    })
}

/// Offers an object that was just loaded for `core` to the RAM tier.
pub fn offer(shard: &CacheShard, key: &CacheKey, found: &mut Loaded, core: usize) {
    let entry = found.entry.take().or_else(|| admit_object(shard, key, &found.object, Admission::IfSeen));
    found.entry = entry.map(|entry| share_with(shard, key.digest(), entry, core));
}

/// Lets `core` put `entry` in its hot index, and charges the RAM tier for that.
fn share_with(shard: &CacheShard, digest: Digest, entry: Arc<RamEntry>, core: usize) -> Arc<RamEntry> {
    if entry.enlist(core) {
        // Beyond 64 cores, several have one bit among the holders.
        let bytes = hot::ENTRY_BYTES * shard.cache.cores.count().div_ceil(64);
        shard.ram.borrow_mut().charge(digest, bytes, |digest, evicted| retire_entry(shard, digest, &evicted));
    }
    entry
}

pub fn edit(shard: &CacheShard, key: &CacheKey, current: Option<&Object>, edit: Edit) -> bool {
    let mut variants = current.map(|object| object.variants.clone()).unwrap_or_default();
    let (count, had_body) = (variants.len(), |id| current.is_some_and(|it| it.variants.iter().any(|it| it.id == id)));
    variants.retain(|variant| Some(variant.id) != edit.remove);
    let add = edit.add.filter(|new| {
        let is_refresh = edit.remove == Some(new.id);
        let rival = variants.iter().find(|old| old.stored.selector == new.stored.selector);
        // A fetch that was overtaken must not bring back what was replaced.
        rival.is_none_or(|rival| edit.overrules || !is_refresh && rival.stored.date <= new.stored.date)
    });
    if add.is_none() && variants.len() == count {
        return false;
    }
    let (added, new_body) = (add.is_some(), add.as_ref().map(|new| new.id).filter(|&id| !had_body(id)));
    let mut names = current.map(|object| object.names.clone()).unwrap_or_default();
    if let Some(new) = add {
        variants.retain(|old| old.stored.selector != new.stored.selector);
        names = names.with(key.names()).unwrap_or_else(|| {
            // No purge could find the other variants without their names.
            variants.clear();
            key.names().clone()
        });
        variants.push(new);
    }
    shard.telemetry.metrics.increment(match added {
        true if variants.len() > count => Metric::CacheWrites,
        true => Metric::CacheUpdates,
        false => Metric::CacheDeletes,
    });
    let limit = shard.records().cache_limits_http_max_alts.unwrap_or(VARIANT_LIMIT).min(VARIANT_LIMIT);
    if variants.len() > limit && shard.records().cache_log_alternate_eviction {
        tracing::info!("{} loses a variant, since it may have only {limit}", key.text().escape_ascii());
    }
    variants.drain(..variants.len().saturating_sub(limit));
    let pinned = edit.pinned_until_unix_seconds.max(current.map_or(0, |object| object.pinned_until_unix_seconds));
    current.inspect(|current| disks::unpin_dropped(shard, key, current, &variants));
    put(shard, key, names, variants, new_body, pinned).is_some() && added
}

/// Forgets the key in RAM and for reads in progress. The disk is the caller's to see to.
pub fn note_removed(shard: &CacheShard, key: &CacheKey) {
    evict(shard, key.digest());
    shard.locks.borrow_mut().note_change(key, None);
}

/// Stores what a purge has left of an object.
pub fn put_again(shard: &CacheShard, key: &CacheKey, object: &Object, variants: Vec<Variant>) -> Option<Arc<Object>> {
    put(shard, key, object.names.clone(), variants, None, object.pinned_until_unix_seconds)
}

/// Makes `variants` all that the key holds.
fn put(
    shard: &CacheShard,
    key: &CacheKey,
    names: Names,
    mut variants: Vec<Variant>,
    new_body: Option<u128>,
    pinned: u64,
) -> Option<Arc<Object>> {
    let was_in_ram = evict(shard, key.digest());
    let stripe = disks::stripe_of_head(shard, key);
    disks::tell_absent_spans(shard, key);
    let Some(stripe) = stripe.filter(|_| !variants.is_empty()) else {
        stripe.inspect(|&stripe| disks::forget(shard, stripe, key.head()));
        shard.locks.borrow_mut().note_change(key, None);
        return None;
    };
    let options = WriteOptions { stamp: shard.rules.borrow().horizon(), pinned_until_unix_seconds: pinned };
    // An older body that is large moves out of the head, so that it is written again once at most.
    let largest_rewritten = shard.records().cache_alt_rewrite_max_size;
    let is_in_the_way = |variant: &&mut Variant| Some(variant.id) != new_body && variant.len() > largest_rewritten;
    variants.iter_mut().filter(is_in_the_way).for_each(|variant| spill(shard, stripe, variant, options));
    let mut object = Object::new(key.text().clone(), names, fastrand::u64(..), pinned, variants, options.stamp);
    let mut parts = encoding::encode(&object);
    if key.text().len() + parts.iter().map(Bytes::len).sum::<usize>() > shard.cache.max_record_bytes {
        object.variants.iter_mut().for_each(|variant| spill(shard, stripe, variant, options));
        parts = encoding::encode(&object);
    }
    let written = disks::write(shard, stripe, key.head(), &parts, options).is_ok();
    let entry = was_in_ram.then(|| admit_object(shard, key, &object, Admission::Always)).flatten();
    let object = (written || entry.is_some()).then(|| Arc::new(object));
    shard.locks.borrow_mut().note_change(key, object.clone());
    object
}

fn spill(shard: &CacheShard, stripe: StripeId, variant: &mut Variant, options: WriteOptions) {
    if let Body::Inline(bytes) = &variant.body
        && !bytes.is_empty()
        && disks::write(shard, stripe, &Key::fragment(variant.id, 0), std::slice::from_ref(bytes), options).is_ok()
    {
        variant.body = Body::Fragments { len: bytes.len() as u64, fragment_bytes: bytes.len() as u32 };
    }
}

/// One fragment of a body of `len` bytes, from wherever it is.
pub async fn read_fragment(
    shard: &Rc<CacheShard>,
    key: &CacheKey,
    body: Layout,
    index: u32,
    len: Option<u64>,
) -> Option<(Bytes, Tier)> {
    let name = body.key(index);
    let digest = name.digest();
    if let Some(bytes) = shard.hot.borrow().fragment(digest) {
        return Some((bytes.clone(), Tier::Ram));
    }
    let (stripe, core) = (disks::stripe_of_fragment(shard, key, index)?, shard.index);
    let read = async move |shard: Rc<CacheShard>| {
        let entry = shard.ram.borrow().get(digest).cloned();
        if let Some(entry) = entry
            && let Content::Fragment(bytes) = &entry.content
        {
            entry.heat().warm();
            return Some((bytes.clone(), Tier::Ram, Some(share_with(&shard, digest, entry, core))));
        }
        let bytes = disks::read(&shard, stripe, &name).await?.payload;
        let size = ram_entry::fragment_bytes(bytes.len());
        let wanted = len.is_some_and(|len| suits_ram(&shard, stripe, len));
        let admitted = wanted && shard.ram.borrow_mut().admits(digest, size);
        let entry = admitted.then(|| insert(&shard, digest, RamEntry::of_fragment(&bytes, stripe), size));
        Some((bytes, Tier::Disk, entry.map(|entry| share_with(&shard, digest, entry, core))))
    };
    let (bytes, tier, entry) = shard.ask(shard.cache.owner_of(stripe), read).await??;
    entry.inspect(|entry| shard.hot.borrow_mut().insert(digest, entry));
    Some((bytes, tier))
}

/// Some pieces of a fragment of `len` bytes, which pin no more memory than their own.
pub async fn read_pieces(
    shard: &Rc<CacheShard>,
    key: &CacheKey,
    (body, index, len): (Layout, u32, usize),
    wanted: Range<usize>,
    checksums: Option<Bytes>,
) -> Option<(Pieces, Tier)> {
    let (name, stripe) = (body.key(index), disks::stripe_of_fragment(shard, key, index)?);
    let (digest, core) = (name.digest(), shard.index);
    let read = async move |shard: Rc<CacheShard>| {
        let entry = shard.ram.borrow().get(digest).cloned();
        if let Some(entry) = entry
            && let Content::Fragment(bytes) = &entry.content
        {
            entry.heat().warm();
            let bytes = bytes.get(wanted.start * PIECE_BYTES..len.min(wanted.end * PIECE_BYTES))?;
            let pieces = Pieces { bytes: Bytes::copy_from_slice(bytes), checksums };
            return Some((pieces, Tier::Ram, Some(share_with(&shard, digest, entry, core))));
        }
        Some((shard.stripes.own(stripe)?.read_pieces(&name, len, wanted, checksums).await?, Tier::Disk, None))
    };
    let (pieces, tier, entry) = shard.ask(shard.cache.owner_of(stripe), read).await??;
    entry.inspect(|entry| shard.hot.borrow_mut().insert(digest, entry));
    Some((pieces, tier))
}

#[derive(PartialEq)]
enum Admission {
    IfSeen,
    Always,
}

fn admit_object(shard: &CacheShard, key: &CacheKey, object: &Object, admission: Admission) -> Option<Arc<RamEntry>> {
    let stripe = disks::stripe_of_head(shard, key)?;
    let inline = object.variants.iter().filter(|variant| variant.layout().is_none());
    let size = ram_entry::object_bytes(object);
    let admitted = suits_ram(shard, stripe, inline.map(Variant::len).max().unwrap_or(0))
        && (admission == Admission::Always || shard.ram.borrow_mut().admits(key.digest(), size));
    admitted.then(|| insert(shard, key.digest(), RamEntry::of_object(object, stripe), size))
}

fn suits_ram(shard: &CacheShard, stripe: StripeId, body_bytes: u64) -> bool {
    shard.records().cache_ram_cache_cutoff.is_none_or(|cutoff| body_bytes <= cutoff)
        && shard.cache.store.as_ref().is_some_and(|store| store.stripes()[stripe.index()].ram_cache)
}

fn insert(shard: &CacheShard, digest: Digest, entry: RamEntry, size: usize) -> Arc<RamEntry> {
    let entry = Arc::new(entry);
    let mut ram = shard.ram.borrow_mut();
    ram.insert(digest, entry.clone(), size, |digest, evicted| retire_entry(shard, digest, &evicted));
    if ram.get(digest).is_none() {
        // What the tier does not hold, no purge could find.
        retire_entry(shard, digest, &entry);
    }
    entry
}

/// Gives this core's part of the RAM tier another size.
pub fn resize_ram(shard: &CacheShard, bytes: usize) {
    shard.ram.borrow_mut().resize(bytes, |digest, evicted| retire_entry(shard, digest, &evicted));
}

fn evict(shard: &CacheShard, digest: Digest) -> bool {
    let entry = shard.ram.borrow_mut().remove(digest);
    entry.inspect(|entry| retire_entry(shard, digest, entry)).is_some()
}

/// The memory is free once each core that indexed the entry has let go of it.
fn retire_entry(shard: &CacheShard, digest: Digest, entry: &RamEntry) {
    for core in (0..shard.cache.cores.count()).filter(entry.kill()) {
        shard.tell(core, move |shard| shard.hot.borrow_mut().forget_if_dead(digest));
    }
}
