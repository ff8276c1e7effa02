//! How a keeper loads and changes an object, keeping RAM and disk in step. All but the reading of fragments runs on the
//! key's keeper.

use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;

use bytes::Bytes;
use ringroad_cache_store::{Digest, Key, PIECE_BYTES, Pieces, Resident as _, StripeId, WriteOptions};
use ringroad_ring::boxed;
use ringroad_telemetry::Metric;

use super::keeper::{Found, Tier};
use super::resident::{self, Content, Resident};
use super::slots::Watch;
use super::{Body, CacheKey, Layout, Names, Object, Variant, disks, encoding};
use crate::shard::Shard;

/// The most variants of one key, whatever the records allow.
const VARIANT_LIMIT: usize = 1024;

/// A change to one key's variants.
#[derive(Default)]
pub struct Edit {
    pub add: Option<Variant>,
    /// The body of a variant that must go.
    pub remove: Option<u128>,
    pub pinned_until_unix_seconds: u64,
    /// Whether the new variant replaces one with a later `Date` too.
    pub overrules: bool,
}

impl Edit {
    pub fn removing(body: u128) -> Self {
        Self { remove: Some(body), ..Self::default() }
    }
}

/// The object as it is when this returns, less whatever purge rules have removed. It is not admitted to RAM.
pub async fn load(shard: &Rc<Shard>, key: &CacheKey) -> Option<Found> {
    let found = match from_ram(shard, key) {
        Some(found) => found,
        None if disks::may_hold_head(shard, key) => boxed(|| from_disk(shard, key)).await?,
        None => return None,
    };
    let screened = shard.rules.borrow().screen(&found.object, key.names());
    let Some(remaining) = screened else { return Some(found) };
    disks::unpin_dropped(shard, key, &found.object, &remaining);
    let object = put_again(shard, key, &found.object, remaining)?;
    Some(Found { object, resident: None, ..found })
}

fn from_ram(shard: &Shard, key: &CacheKey) -> Option<Found> {
    let resident = shard.keeper.borrow().ram.get(key.digest())?.clone();
    let object = resident.object().filter(|object| object.key == key.text())?.clone();
    if !shard.rules.borrow().can_judge(object.checked()) {
        evict(shard, key.digest());
        return None;
    }
    resident.heat().warm();
    Some(Found { object, resident: Some(resident), tier: Tier::Ram })
}

async fn from_disk(shard: &Rc<Shard>, key: &CacheKey) -> Option<Found> {
    let id = disks::stripe_of_head(shard, key)?;
    let watch = Watch::new(shard, key);
    let record = disks::read(shard, id, key.head()).await;
    from_ram(shard, key).or_else(|| {
        let decode = || record.and_then(|it| encoding::decode(key.text().clone(), &it.payload, it.stamp)).map(Arc::new);
        Some(Found { object: watch.overtaken_by().unwrap_or_else(decode)?, resident: None, tier: Tier::Disk })
    })
}

/// Offers an object that was just loaded to the RAM tier.
pub fn offer(shard: &Shard, key: &CacheKey, found: &mut Found) {
    if found.resident.is_none() {
        found.resident = admit_object(shard, key, &found.object, Admission::IfSeen);
    }
}

pub fn edit(shard: &Shard, key: &CacheKey, current: Option<&Object>, edit: Edit) -> bool {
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
pub fn note_removed(shard: &Shard, key: &CacheKey) {
    evict(shard, key.digest());
    note_change(shard, key, None);
}

/// Stores what a purge has left of an object.
pub fn put_again(shard: &Shard, key: &CacheKey, object: &Object, variants: Vec<Variant>) -> Option<Arc<Object>> {
    put(shard, key, object.names.clone(), variants, None, object.pinned_until_unix_seconds)
}

/// Makes `variants` all that the key holds.
fn put(
    shard: &Shard,
    key: &CacheKey,
    names: Names,
    mut variants: Vec<Variant>,
    new_body: Option<u128>,
    pinned: u64,
) -> Option<Arc<Object>> {
    let was_resident = evict(shard, key.digest());
    let stripe = disks::stripe_of_head(shard, key);
    disks::tell_absent_spans(shard, key);
    let Some(stripe) = stripe.filter(|_| !variants.is_empty()) else {
        stripe.inspect(|&stripe| disks::forget(shard, stripe, key.head()));
        note_change(shard, key, None);
        return None;
    };
    let options = WriteOptions { stamp: shard.rules.borrow().horizon(), pinned_until_unix_seconds: pinned };
    // An older body that is large moves out of the head, so that it is written again once at most.
    let largest_rewritten = shard.records().cache_alt_rewrite_max_size;
    let is_in_the_way = |variant: &&mut Variant| Some(variant.id) != new_body && variant.len() > largest_rewritten;
    variants.iter_mut().filter(is_in_the_way).for_each(|variant| spill(shard, stripe, variant, options));
    let mut object = Object::new(key.text().clone(), names, fastrand::u64(..), pinned, variants, options.stamp);
    let mut parts = encoding::encode(&object);
    if key.text().len() + parts.iter().map(Bytes::len).sum::<usize>() > shard.node.max_record_bytes {
        object.variants.iter_mut().for_each(|variant| spill(shard, stripe, variant, options));
        parts = encoding::encode(&object);
    }
    let written = disks::write(shard, stripe, key.head(), &parts, options).is_ok();
    let resident = was_resident.then(|| admit_object(shard, key, &object, Admission::Always)).flatten();
    let object = (written || resident.is_some()).then(|| Arc::new(object));
    note_change(shard, key, object.clone());
    object
}

fn spill(shard: &Shard, stripe: StripeId, variant: &mut Variant, options: WriteOptions) {
    if let Body::Inline(bytes) = &variant.body
        && !bytes.is_empty()
        && disks::write(shard, stripe, &Key::fragment(variant.id, 0), std::slice::from_ref(bytes), options).is_ok()
    {
        variant.body = Body::Fragments { len: bytes.len() as u64, fragment_bytes: bytes.len() as u32 };
    }
}

fn note_change(shard: &Shard, key: &CacheKey, latest: Option<Arc<Object>>) {
    if let Some(slot) = shard.keeper.borrow_mut().slots.get(key) {
        (slot.changes, slot.latest) = (slot.changes + 1, latest);
    }
}

/// One fragment of a body of `len` bytes, from wherever it is.
pub async fn read_fragment(
    shard: &Rc<Shard>,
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
    let stripe = disks::stripe_of_fragment(shard, key, index)?;
    let read = async move |shard: Rc<Shard>| {
        let resident = shard.keeper.borrow().ram.get(digest).cloned();
        if let Some(resident) = resident
            && let Content::Fragment(bytes) = &resident.content
        {
            resident.heat().warm();
            return Some((bytes.clone(), Tier::Ram, Some(resident)));
        }
        let bytes = disks::read(&shard, stripe, &name).await?.payload;
        let size = resident::fragment_bytes(bytes.len());
        let wanted = len.is_some_and(|len| suits_ram(&shard, stripe, len));
        let admitted = wanted && shard.keeper.borrow_mut().ram.admits(digest, size);
        let resident = admitted.then(|| insert(&shard, digest, Resident::of_fragment(&bytes, stripe), size));
        Some((bytes, Tier::Disk, resident))
    };
    let (bytes, tier, resident) = shard.ask(shard.node.owner_of(stripe), read).await??;
    resident.inspect(|resident| shard.hot.borrow_mut().insert(digest, resident));
    Some((bytes, tier))
}

/// Some pieces of a fragment of `len` bytes, which pin no more memory than their own.
pub async fn read_pieces(
    shard: &Rc<Shard>,
    key: &CacheKey,
    (body, index, len): (Layout, u32, usize),
    wanted: Range<usize>,
    checksums: Option<Bytes>,
) -> Option<(Pieces, Tier)> {
    let (name, stripe) = (body.key(index), disks::stripe_of_fragment(shard, key, index)?);
    let digest = name.digest();
    let read = async move |shard: Rc<Shard>| {
        let resident = shard.keeper.borrow().ram.get(digest).cloned();
        if let Some(resident) = resident
            && let Content::Fragment(bytes) = &resident.content
        {
            resident.heat().warm();
            let bytes = bytes.get(wanted.start * PIECE_BYTES..len.min(wanted.end * PIECE_BYTES))?;
            return Some((Pieces { bytes: Bytes::copy_from_slice(bytes), checksums }, Tier::Ram, Some(resident)));
        }
        Some((shard.disks.own(stripe)?.read_pieces(&name, len, wanted, checksums).await?, Tier::Disk, None))
    };
    let (pieces, tier, resident) = shard.ask(shard.node.owner_of(stripe), read).await??;
    resident.inspect(|resident| shard.hot.borrow_mut().insert(digest, resident));
    Some((pieces, tier))
}

#[derive(PartialEq)]
enum Admission {
    IfSeen,
    Always,
}

fn admit_object(shard: &Shard, key: &CacheKey, object: &Object, admission: Admission) -> Option<Arc<Resident>> {
    let stripe = disks::stripe_of_head(shard, key)?;
    let inline = object.variants.iter().filter(|variant| variant.layout().is_none());
    let size = resident::object_bytes(object);
    let admitted = suits_ram(shard, stripe, inline.map(Variant::len).max().unwrap_or(0))
        && (admission == Admission::Always || shard.keeper.borrow_mut().ram.admits(key.digest(), size));
    admitted.then(|| insert(shard, key.digest(), Resident::of_object(object, stripe), size))
}

fn suits_ram(shard: &Shard, stripe: StripeId, body_bytes: u64) -> bool {
    shard.records().cache_ram_cache_cutoff.is_none_or(|cutoff| body_bytes <= cutoff)
        && shard.node.store.as_ref().is_some_and(|store| store.stripes()[stripe.index()].ram_cache)
}

fn insert(shard: &Shard, digest: Digest, resident: Resident, size: usize) -> Arc<Resident> {
    let resident = Arc::new(resident);
    let mut keeper = shard.keeper.borrow_mut();
    keeper.ram.insert(digest, resident.clone(), size, |digest, evicted| bury(shard, digest, &evicted));
    if keeper.ram.get(digest).is_none() {
        // What the tier does not hold, no purge could find.
        bury(shard, digest, &resident);
    }
    resident
}

/// Gives this core's part of the RAM tier another size.
pub fn resize_ram(shard: &Shard, bytes: usize) {
    shard.keeper.borrow_mut().ram.resize(bytes, |digest, evicted| bury(shard, digest, &evicted));
}

fn evict(shard: &Shard, digest: Digest) -> bool {
    let resident = shard.keeper.borrow_mut().ram.remove(digest);
    resident.inspect(|resident| bury(shard, digest, resident)).is_some()
}

/// The memory is free once each core that indexed the resident has let go of it.
fn bury(shard: &Shard, digest: Digest, resident: &Resident) {
    for core in (0..shard.node.cores()).filter(resident.kill()) {
        shard.tell(core, move |shard| shard.hot.borrow_mut().forget_if_dead(digest));
    }
}
