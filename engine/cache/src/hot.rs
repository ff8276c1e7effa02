//! A core's own index of the RAM entries that it has served. A hit on one writes to nothing that is shared.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;

use crate::object::{Body, Object};
use crate::ram_entry::{Content, RamEntry};
use bytes::Bytes;
use ringroad_cache_store::{Digest, Index, Resident as _, StripeId};
use ringroad_ring::Prefetch;
use smallvec::SmallVec;

/// How many hits a core reports to the stripes in each period.
const TOUCH_LIMIT: usize = 8192;

/// Scores are halved each time that this many periods have passed.
const SCORE_PERIODS: u32 = 512;

/// Beyond this, the processor sees for itself what is being copied.
const PREFETCH_LIMIT_BYTES: usize = 1024;

/// What an entry takes: its place in a table that has just doubled, its handle, and the count on its body.
pub const ENTRY_BYTES: usize = 2 * size_of::<Entry>() + size_of::<LocalObject>() + 80;

pub struct HotIndex {
    entries: Index<Entry>,
    touches: RefCell<Vec<(StripeId, Digest)>>,
    period: u32,
}

struct Entry {
    digest: Digest,
    shared: Arc<RamEntry>,
    local: Local,
    touched_in: Cell<u32>,
    /// In how many periods it has had a hit, as of `touched_in`.
    score: Cell<u32>,
    /// What a hit is likely to read. Each leads to the next, so they would otherwise be waited for one by one.
    needed: [Prefetch; 9],
}

/// The content of a RAM entry, behind counts that only this core changes.
enum Local {
    Object(Rc<LocalObject>),
    Fragment(Bytes),
}

/// One core's handle on an object.
pub struct LocalObject {
    object: Arc<Object>,
    /// Each variant's inline body, if the object is in the hot index.
    bodies: SmallVec<[Bytes; 1]>,
}

impl LocalObject {
    pub(crate) fn new(object: Arc<Object>) -> Self {
        Self { object, bodies: SmallVec::new() }
    }

    /// The body of the variant at `position`, if it is stored with its head.
    #[inline]
    pub fn inline_body(&self, position: usize) -> Option<&Bytes> {
        match &self.object.variants[position].body {
            Body::Inline(shared) => Some(self.bodies.get(position).unwrap_or(shared)),
            Body::Fragments { .. } => None,
        }
    }
}

impl std::ops::Deref for LocalObject {
    type Target = Object;

    #[inline]
    fn deref(&self) -> &Object {
        &self.object
    }
}

impl HotIndex {
    pub fn new() -> Self {
        Self { entries: Index::default(), touches: RefCell::new(Vec::with_capacity(TOUCH_LIMIT)), period: 1 }
    }

    /// Counts as a use.
    #[inline]
    fn get(&self, digest: Digest) -> Option<&Entry> {
        let entry = self.find(digest)?;
        entry.needed.into_iter().for_each(Prefetch::start);
        entry.shared.is_alive().then_some(())?;
        entry.shared.heat().warm();
        if entry.touched_in.get() != self.period {
            self.touch(entry);
        }
        Some(entry)
    }

    #[inline]
    pub fn object(&self, digest: Digest) -> Option<&Rc<LocalObject>> {
        if let Local::Object(object) = &self.get(digest)?.local { Some(object) } else { None }
    }

    #[inline]
    pub fn fragment(&self, digest: Digest) -> Option<&Bytes> {
        if let Local::Fragment(bytes) = &self.get(digest)?.local { Some(bytes) } else { None }
    }

    #[inline]
    fn find(&self, digest: Digest) -> Option<&Entry> {
        self.entries.get(digest, |entry| entry.digest)
    }

    #[cold]
    fn touch(&self, entry: &Entry) {
        let mut touches = self.touches.borrow_mut();
        if touches.len() < TOUCH_LIMIT {
            touches.push((entry.shared.stripe, entry.digest));
            entry.score.set(self.score_of(entry) + 1);
            entry.touched_in.set(self.period);
        }
    }

    fn score_of(&self, entry: &Entry) -> u32 {
        let halvings = (self.period / SCORE_PERIODS).wrapping_sub(entry.touched_in.get() / SCORE_PERIODS);
        entry.score.get().checked_shr(halvings).unwrap_or(0)
    }

    /// Shows `visit` the objects of one part of the index with their scores, and gives the next part. The first is 0.
    pub fn visit_part(&self, position: u32, mut visit: impl FnMut(u32, &Arc<Object>)) -> Option<u32> {
        let (entries, next) = self.entries.part(position);
        for entry in entries.filter(|entry| entry.shared.is_alive()) {
            entry.shared.object().inspect(|object| visit(self.score_of(entry), object));
        }
        next
    }

    /// The owner of `shared` must have enlisted this core.
    pub fn insert(&mut self, digest: Digest, shared: &Arc<RamEntry>) {
        let known = self.find(digest).is_some_and(|entry| Arc::ptr_eq(&entry.shared, shared));
        if known || !shared.is_alive() {
            return;
        }
        let own = |bytes: &Bytes| Bytes::from_owner(bytes.clone());
        let (local, needed) = match &shared.content {
            Content::Fragment(bytes) => (Local::Fragment(own(bytes)), None),
            Content::Object(object) => {
                let bodies = (object.variants.iter())
                    .map(|variant| if let Body::Inline(bytes) = &variant.body { own(bytes) } else { Bytes::new() });
                let local = Rc::new(LocalObject { object: object.clone(), bodies: bodies.collect() });
                (Local::Object(local.clone()), needed_by_hit(shared, &local))
            }
        };
        let needed = needed.unwrap_or_default();
        let entry =
            Entry { digest, shared: shared.clone(), local, touched_in: Cell::new(0), score: Cell::new(0), needed };
        self.entries.remove(digest, |entry| entry.digest);
        self.entries.insert(entry, |entry| entry.digest);
    }

    pub fn forget_if_dead(&mut self, digest: Digest) {
        if self.find(digest).is_some_and(|entry| !entry.shared.is_alive()) {
            self.entries.remove(digest, |entry| entry.digest);
        }
    }

    /// Ends a period, and gives what was hit in it.
    pub fn take_touches(&mut self) -> Vec<(StripeId, Digest)> {
        self.period = self.period.wrapping_add(1);
        self.touches.get_mut().drain(..).collect()
    }
}

fn needed_by_hit(shared: &RamEntry, local: &LocalObject) -> Option<[Prefetch; 9]> {
    let (variant, limit) = (local.variants.last()?, PREFETCH_LIMIT_BYTES);
    let (text, entries) = variant.stored.response.fields.memory();
    let body = if let Body::Inline(bytes) = &variant.body { &bytes[..] } else { &[] };
    Some([
        Prefetch::of(shared, limit),
        Prefetch::of(local, limit),
        Prefetch::of(&*local.object, limit),
        Prefetch::of(&local.key[..], limit),
        Prefetch::of(variant, limit),
        Prefetch::of(&*variant.stored, limit),
        Prefetch::of(text, limit),
        Prefetch::of(entries, limit),
        Prefetch::of(body, limit),
    ])
}
