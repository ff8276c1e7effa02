//! Which extents share the keys, and enough history to tell whether a key has lived elsewhere.
//!
//! Each change of disks, volumes or hosting begins an epoch, and every record carries the epoch of its writing.
//! A key that moves away leaves its old head behind, where no purge reaches it. Should the key move back,
//! [`Layout::vouches_for`] rejects that head.

mod absence;
mod hosting;
mod placement;

use std::collections::BTreeMap;

pub use absence::{Absence, is_expected};
use bytes::{Buf, BufMut};
pub use hosting::{Hosting, Volumes};
pub use placement::{GROUP_FRAGMENTS, Placement, Target, VOLUME_LIST, slot_of, stripe_in_extent};

use crate::key::{Digest, Stamp, mix};
use crate::span::carve::Extent;
use crate::span::header::{get_list, put_list};

const MAX_TOKENS: usize = 64;
const MAX_RIVALS: usize = 256;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Layout {
    /// Names the store. Zero on a span that has never been part of one.
    pub lineage: u64,
    pub epoch: u32,
    /// A random number for this epoch and for those before it, newest first, to notice a history that forked.
    tokens: Vec<u64>,
    /// The incarnations of the spans that are present.
    pub members: Vec<u64>,
    pub shares: Vec<Share>,
    /// Shares that have gone, and so given their keys back. Newest first.
    rivals: Vec<Share>,
    pub hosting: Hosting<Volumes>,
    fences: BTreeMap<u8, Fence>,
    /// No head from before this epoch is trusted, because rivals were forgotten.
    trusted_from: u32,
    /// Oldest first.
    pub absences: Vec<Absence>,
}

/// What the next layout is made from.
pub struct LayoutInputs<'a> {
    /// The incarnation and the extents of each span that is present.
    pub spans: Vec<(u64, &'a [Extent])>,
    pub rules: &'a Hosting<Volumes>,
    /// The absences that go on.
    pub absences: Vec<Absence>,
    /// Extents that have been overwritten, so that they cannot come back.
    pub discarded: &'a [u64],
    /// The stamp for new absences.
    pub now: Stamp,
    pub token: u64,
}

/// An extent's claim on keys.
#[derive(Clone, Debug, PartialEq)]
pub struct Share {
    pub extent: u64,
    pub volume: u8,
    pub seed: u64,
    pub bytes: u64,
    /// The last epoch in which it may have taken keys from others.
    since: u32,
}

/// The store does not know a stored key's host, so changes of hosting are tracked for a volume as a whole.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
struct Fence {
    /// The last epoch in which some host's keys left the volume.
    left_in: u32,
    /// `left_in` as it was when keys last came to the volume.
    trusted_from: u32,
}

impl Share {
    /// Weighted rendezvous hashing: of the shares that compete for a slot, the one with the least distance has it.
    pub fn distance(&self, slot: usize) -> f64 {
        let uniform = ((mix(self.seed ^ mix(slot as u64)) >> 11) + 1) as f64 / (1u64 << 53) as f64;
        -uniform.ln() / self.bytes as f64
    }

    fn is_same_claim(&self, other: &Self) -> bool {
        (self.extent, self.bytes) == (other.extent, other.bytes)
    }

    fn encode(&self, out: &mut Vec<u8>) {
        out.put_u64_le(self.extent);
        out.put_u8(self.volume);
        out.put_u64_le(self.seed);
        out.put_u64_le(self.bytes);
        out.put_u32_le(self.since);
    }

    fn decode(input: &mut &[u8]) -> Option<Self> {
        Some(Self {
            extent: input.try_get_u64_le().ok()?,
            volume: input.try_get_u8().ok()?,
            seed: input.try_get_u64_le().ok()?,
            bytes: input.try_get_u64_le().ok()?,
            since: input.try_get_u32_le().ok()?,
        })
    }
}

impl Layout {
    /// The state before the first epoch of a new store.
    pub fn founding(lineage: u64) -> Self {
        Self { lineage, trusted_from: 1, ..Self::default() }
    }

    /// The layout for these inputs. It is `self` if nothing changed.
    pub fn next(&self, inputs: LayoutInputs<'_>) -> Self {
        let LayoutInputs { spans, rules, absences, discarded, now, token } = inputs;
        let epoch = self.epoch.saturating_add(1);
        let mut members: Vec<u64> = spans.iter().map(|(incarnation, _)| *incarnation).collect();
        members.sort_unstable();
        let extents = spans.iter().flat_map(|(_, extents)| *extents);
        let mut shares: Vec<Share> = extents
            .map(|it| Share { extent: it.id, volume: it.volume, seed: it.seed, bytes: it.bytes(), since: epoch })
            .collect();
        shares.sort_unstable_by_key(|share| share.extent);
        let hosting = rules.with_fallback(&volumes_of(&shares));

        let (mut left, mut entered) = (Volumes::new(), Volumes::new());
        for (before, after) in self.hosting.side_by_side(&hosting).filter(|_| self.epoch > 0) {
            let (grew, shrank) = (!after.is_subset(before), !before.is_subset(after));
            left.extend(before.iter().filter(|volume| grew || !after.contains(volume)));
            entered.extend(after.iter().filter(|volume| shrank || !before.contains(volume)));
        }
        // Keys that move only because a span leaves or returns are followed by tombstones, and leave nothing behind.
        let has_same_rules = rules.with_fallback(&volumes_of(&self.shares)) == self.hosting;
        let known = |share: &Share| {
            let mut earlier = self.shares.iter().chain(absences.iter().map(|absence| &absence.share));
            // A share that shrank has taken no key that it did not have.
            earlier.find(|old| old.extent == share.extent).filter(|old| old.bytes >= share.bytes).map(|old| old.since)
        };
        let is_followed = has_same_rules
            && shares.iter().all(|share| known(share).is_some())
            && self.shares.iter().all(|share| !discarded.contains(&share.extent));
        for share in shares.iter_mut().filter(|share| is_followed || !entered.contains(&share.volume)) {
            share.since = known(share).unwrap_or(epoch);
        }
        let is_unchanged = (&members, &shares, &hosting) == (&self.members, &self.shares, &self.hosting);
        if self.epoch > 0 && is_unchanged && absences == self.absences {
            return self.clone();
        }

        let tokens = [token].into_iter().chain(self.tokens.iter().copied()).take(MAX_TOKENS).collect();
        let mut next = Self { epoch, tokens, members, shares, hosting, absences, ..self.clone() };
        next.note_departures(self, has_same_rules.then(|| rules.fingerprint()), discarded, now);
        for volume in entered {
            next.fences.entry(volume).and_modify(|fence| fence.trusted_from = fence.left_in);
        }
        let with_objects = self.shares.iter().chain(self.away().map(|absence| &absence.share));
        left.retain(|&volume| !is_followed && with_objects.clone().any(|share| share.volume == volume));
        for volume in left {
            next.fences.entry(volume).or_default().left_in = epoch;
        }
        let gone = self.shares.iter().filter(|old| !next.shares.iter().any(|share| share.is_same_claim(old)));
        let is_new_rival = |old: &&Share| old.since > self.trusted_from && !self.rivals.contains(old);
        next.rivals.extend(gone.filter(is_new_rival).cloned().collect::<Vec<_>>());
        next.forget_stand_ins(self);
        next.rivals.sort_by_key(|rival| std::cmp::Reverse(rival.since));
        if let Some(forgotten) = next.rivals.get(MAX_RIVALS) {
            next.trusted_from = forgotten.since;
            next.rivals.retain(|rival| rival.since > next.trusted_from);
        }
        next
    }

    /// Whether `self` may have grown out of `earlier`.
    pub fn descends_from(&self, earlier: &Self) -> bool {
        let Some(steps) = self.epoch.checked_sub(earlier.epoch) else { return false };
        let same_token = self.tokens.get(steps as usize).is_none_or(|token| earlier.tokens.first() == Some(token));
        self.lineage == earlier.lineage && same_token
    }

    /// Whether a head that was written to `extent` in `epoch`, and whose key is there now, has never been elsewhere.
    #[inline]
    pub fn vouches_for(&self, extent: u64, epoch: u32, digest: Digest) -> bool {
        if epoch == self.epoch {
            return true;
        }
        let Ok(index) = self.shares.binary_search_by_key(&extent, |share| share.extent) else { return false };
        let (own, slot) = (&self.shares[index], slot_of(digest));
        let mut later_rivals = self.rivals.iter().take_while(|rival| rival.since > epoch);
        epoch >= self.trusted_from.max(self.volume_trusted_from(own.volume))
            && !later_rivals.any(|rival| rival.extent != extent && rival.distance(slot) <= own.distance(slot))
    }

    pub fn volume_trusted_from(&self, volume: u8) -> u32 {
        self.fences.get(&volume).map_or(0, |fence| fence.trusted_from)
    }

    /// The index of the share that has `slot` among `volumes`.
    pub fn winner(&self, volumes: &Volumes, slot: usize) -> Option<usize> {
        let competing = self.shares.iter().enumerate().filter(|(_, share)| volumes.contains(&share.volume));
        let distances = competing.map(|(index, share)| (index, share.distance(slot)));
        distances.min_by(|a, b| a.1.total_cmp(&b.1)).map(|(index, _)| index)
    }

    pub fn encode(&self, out: &mut Vec<u8>) {
        out.put_u64_le(self.lineage);
        out.put_u32_le(self.epoch);
        out.put_u32_le(self.trusted_from);
        put_list(out, &self.tokens, |&token, out| out.put_u64_le(token));
        put_list(out, &self.members, |&member, out| out.put_u64_le(member));
        put_list(out, &self.shares, Share::encode);
        put_list(out, &self.rivals, Share::encode);
        put_list(out, &Vec::from_iter(&self.fences), |&(&volume, fence), out| {
            out.put_u8(volume);
            out.put_u32_le(fence.left_in);
            out.put_u32_le(fence.trusted_from);
        });
        self.hosting.encode(out);
        put_list(out, &self.absences, Absence::encode);
    }

    pub fn decode(input: &mut &[u8]) -> Option<Self> {
        let fence = |input: &mut &[u8]| {
            let (volume, left_in) = (input.try_get_u8().ok()?, input.try_get_u32_le().ok()?);
            Some((volume, Fence { left_in, trusted_from: input.try_get_u32_le().ok()? }))
        };
        Some(Self {
            lineage: input.try_get_u64_le().ok()?,
            epoch: input.try_get_u32_le().ok()?,
            trusted_from: input.try_get_u32_le().ok()?,
            tokens: get_list(input, |input| input.try_get_u64_le().ok())?,
            members: get_list(input, |input| input.try_get_u64_le().ok())?,
            shares: get_list(input, Share::decode)?,
            rivals: get_list(input, Share::decode)?,
            fences: get_list(input, fence)?.into_iter().collect(),
            hosting: Hosting::decode(input)?,
            absences: if input.is_empty() { Vec::new() } else { get_list(input, Absence::decode)? },
        })
    }
}

/// The layout to go on from, given those on the spans and the witness's. `None` if no history can be trusted.
pub fn latest<'a>(on_spans: &[&'a Layout], witness: Option<&'a Layout>) -> Option<&'a Layout> {
    let count = |lineage| on_spans.iter().filter(|layout| layout.lineage == lineage).count();
    let lineages = || on_spans.iter().map(|layout| layout.lineage).filter(|&lineage| lineage != 0);
    let lineage = witness.map(|layout| layout.lineage).or_else(|| {
        let commonest = lineages().max_by_key(|&lineage| count(lineage))?;
        lineages().all(|other| other == commonest || count(other) < count(commonest)).then_some(commonest)
    })?;
    // Of two in the same epoch, the last is taken: a witness that has lost its rules lists no absences.
    let family = || witness.into_iter().chain(on_spans.iter().copied()).filter(move |layout| layout.lineage == lineage);
    let newest = family().max_by_key(|layout| layout.epoch)?;
    family().all(|layout| newest.descends_from(layout)).then_some(newest)
}

fn volumes_of(shares: &[Share]) -> Volumes {
    shares.iter().map(|share| share.volume).collect()
}
