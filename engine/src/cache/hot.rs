//! A core's own index of the residents that it has served. A hit on one writes to nothing that is shared.

use std::cell::{Cell, RefCell};
use std::sync::Arc;

use bytes::Bytes;
use ringroad_cache_store::{Digest, Index, Resident as _, StripeId};
use ringroad_ring::Prefetch;
use smallvec::SmallVec;

use super::Body;
use super::resident::{Content, Resident};

/// How many hits a core reports to the stripes in each period.
const TOUCH_LIMIT: usize = 8192;

/// Beyond this, the processor sees for itself what is being copied.
const PREFETCH_LIMIT_BYTES: usize = 1024;

pub struct Hot {
    core: usize,
    entries: Index<Entry>,
    touches: RefCell<Vec<(StripeId, Digest)>>,
    period: u32,
}

pub struct Entry {
    digest: Digest,
    pub resident: Arc<Resident>,
    /// For each variant, or for the fragment: the bytes, behind a count that only this core changes.
    pub bodies: SmallVec<[Bytes; 1]>,
    touched_in: Cell<u32>,
    /// What a hit is likely to read. Each leads to the next, so they would otherwise be waited for one by one.
    needed: [Prefetch; 7],
    /// What it reads besides, unless the rendered head will do.
    fields: [Prefetch; 2],
}

impl Entry {
    #[inline]
    pub fn expect_fields(&self) {
        self.fields.into_iter().for_each(Prefetch::start);
    }
}

impl Hot {
    pub fn new(core: usize) -> Self {
        Self { core, entries: Index::default(), touches: RefCell::new(Vec::with_capacity(TOUCH_LIMIT)), period: 1 }
    }

    /// Counts as a use.
    #[inline]
    pub fn get(&self, digest: Digest) -> Option<&Entry> {
        let entry = self.find(digest)?;
        entry.needed.into_iter().for_each(Prefetch::start);
        entry.resident.is_alive().then_some(())?;
        entry.resident.heat().warm();
        if entry.touched_in.get() != self.period {
            self.touch(entry);
        }
        Some(entry)
    }

    /// Says that the object will soon be asked for.
    pub fn expect(&self, digest: Digest) {
        self.find(digest).into_iter().flat_map(|it| it.needed.into_iter().chain(it.fields)).for_each(Prefetch::start);
    }

    #[inline]
    pub fn fragment(&self, digest: Digest) -> Option<&Bytes> {
        self.get(digest).filter(|entry| entry.resident.object().is_none())?.bodies.first()
    }

    #[inline]
    fn find(&self, digest: Digest) -> Option<&Entry> {
        self.entries.get(digest, |entry| entry.digest)
    }

    #[cold]
    fn touch(&self, entry: &Entry) {
        let mut touches = self.touches.borrow_mut();
        if touches.len() < TOUCH_LIMIT {
            touches.push((entry.resident.stripe, entry.digest));
            entry.touched_in.set(self.period);
        }
    }

    pub fn insert(&mut self, digest: Digest, resident: &Arc<Resident>) {
        let known = self.find(digest).is_some_and(|entry| Arc::ptr_eq(&entry.resident, resident));
        if known || !resident.enlist(self.core) {
            return;
        }
        let local = |bytes: &Bytes| Bytes::from_owner(bytes.clone());
        let bodies = match &resident.content {
            Content::Fragment(bytes) => [local(bytes)].into(),
            Content::Object(object, _) => (object.variants.iter())
                .map(|variant| if let Body::Inline(bytes) = &variant.body { local(bytes) } else { Bytes::new() })
                .collect(),
        };
        let (needed, fields) = (needed_by_hit(resident), fields_of(resident).unwrap_or_default());
        let entry = Entry { digest, resident: resident.clone(), bodies, touched_in: Cell::new(0), needed, fields };
        self.entries.remove(digest, |entry| entry.digest);
        self.entries.insert(entry, |entry| entry.digest);
    }

    pub fn forget_if_dead(&mut self, digest: Digest) {
        if self.find(digest).is_some_and(|entry| !entry.resident.is_alive()) {
            self.entries.remove(digest, |entry| entry.digest);
        }
    }

    /// Ends a period, and gives what was hit in it.
    pub fn take_touches(&mut self) -> Vec<(StripeId, Digest)> {
        self.period = self.period.wrapping_add(1);
        self.touches.get_mut().drain(..).collect()
    }
}

fn needed_by_hit(resident: &Resident) -> [Prefetch; 7] {
    let (Content::Object(object, heads), limit) = (&resident.content, PREFETCH_LIMIT_BYTES) else {
        return Default::default();
    };
    let (Some(variant), Some(head)) = (object.variants.last(), heads.last()) else { return Default::default() };
    let body = if let Body::Inline(bytes) = &variant.body { &bytes[..] } else { &[] };
    [
        Prefetch::of(resident, limit),
        Prefetch::of(&**object, limit),
        Prefetch::of(&object.key[..], limit),
        Prefetch::of(variant, limit),
        Prefetch::of(&*variant.stored, limit),
        Prefetch::of(&head[..], limit),
        Prefetch::of(body, limit),
    ]
}

fn fields_of(resident: &Resident) -> Option<[Prefetch; 2]> {
    let (text, entries) = resident.object()?.variants.last()?.stored.response.fields.memory();
    Some([Prefetch::of(text, PREFETCH_LIMIT_BYTES), Prefetch::of(entries, PREFETCH_LIMIT_BYTES)])
}
