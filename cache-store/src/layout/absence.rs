//! Extents whose span has left the store and may come back.
//!
//! While a layout lists an absence, the store keeps a tombstone for each changed key that the extent may hold, and
//! retires no purge rule. So the span can return with its objects. Without its absence, it starts empty.
//!
//! When a span returns, every stripe removes those keys: the span's own have the versions from before, and the others
//! have those that stood in, which no later purge would reach.

use bytes::{Buf, BufMut};

use super::{Layout, Share};
use crate::key::Stamp;
use crate::span::header::Header;

/// The oldest absences beyond this many are given up.
const MAX_ABSENCES: usize = 1024;

#[derive(Clone, Debug, PartialEq)]
pub struct Absence {
    pub share: Share,
    /// The tombstones from this stamp on concern it.
    pub stamp: Stamp,
    /// The first epoch without it.
    pub epoch: u32,
    /// A hash of the hosting rules. Under other rules, there is no telling which keys it may hold.
    pub hosting: u64,
}

impl Absence {
    pub(super) fn encode(&self, out: &mut Vec<u8>) {
        self.share.encode(out);
        out.put_u64_le(self.stamp.0);
        out.put_u32_le(self.epoch);
        out.put_u64_le(self.hosting);
    }

    pub(super) fn decode(input: &mut &[u8]) -> Option<Self> {
        Some(Self {
            share: Share::decode(input)?,
            stamp: Stamp(input.try_get_u64_le().ok()?),
            epoch: input.try_get_u32_le().ok()?,
            hosting: input.try_get_u64_le().ok()?,
        })
    }
}

impl Layout {
    /// The absences of extents that are not here. The others are back, and their tombstones are yet to be applied.
    pub fn away(&self) -> impl Iterator<Item = &Absence> + Clone {
        self.absences.iter().filter(|absence| !self.has_extent(absence.share.extent))
    }

    /// If a span has just returned, the stamp of the first tombstone that the stripes must apply.
    pub fn unapplied_since(&self) -> Option<Stamp> {
        self.absences.iter().filter(|it| self.has_extent(it.share.extent)).map(|absence| absence.stamp).min()
    }

    pub fn has_extent(&self, extent: u64) -> bool {
        self.shares.binary_search_by_key(&extent, |share| share.extent).is_ok()
    }

    /// For a witness that does not have the rules which absent spans need.
    pub fn without_absences(&self) -> Self {
        Self { absences: Vec::new(), ..self.clone() }
    }

    /// Adds an absence for each extent that `before` had and this layout has not. `hosting` is the hash of the hosting
    /// rules, unless they have changed.
    pub(super) fn note_departures(&mut self, before: &Self, hosting: Option<u64>, discarded: &[u64], now: Stamp) {
        let departed: Vec<&Share> = before.shares.iter().filter(|share| !self.has_extent(share.extent)).collect();
        for share in departed {
            self.absences.retain(|absence| absence.share.extent != share.extent);
            let absence = |hosting| Absence { share: share.clone(), stamp: now, epoch: self.epoch, hosting };
            self.absences.extend(hosting.map(absence));
        }
        // A span that is not there to apply tombstones does so when it returns.
        if let Some(unapplied) = before.unapplied_since().into_iter().chain(self.unapplied_since()).min() {
            self.absences.iter_mut().for_each(|absence| absence.stamp = absence.stamp.min(unapplied));
        }
        self.absences.retain(|absence| !discarded.contains(&absence.share.extent));
        self.absences.sort_by_key(|absence| absence.stamp);
        let excess = self.absences.len().saturating_sub(MAX_ABSENCES);
        let given_up: Vec<u64> = self.away().take(excess).map(|absence| absence.share.extent).collect();
        self.absences.retain(|absence| !given_up.contains(&absence.share.extent));
    }

    /// A new span may have taken exactly the keys of one that was away, as when a mount is missing. Every change to
    /// those has a tombstone, so the stand-in is no rival to the span that returns, and is not expected back itself.
    pub(super) fn forget_stand_ins(&mut self, before: &Self) {
        let returned: Vec<&Absence> = before.away().filter(|it| self.has_extent(it.share.extent)).collect();
        for Absence { share, epoch, .. } in returned {
            let stood_in = |other: &Share| {
                (other.seed, other.volume, other.bytes) == (share.seed, share.volume, share.bytes)
                    && other.extent != share.extent
                    && other.since >= *epoch
            };
            self.rivals.iter_mut().filter(|rival| stood_in(rival)).for_each(|rival| rival.extent = share.extent);
            self.absences.retain(|absence| !stood_in(&absence.share));
        }
    }
}

/// Whether `absences` cover all that a span holds, from when it last wrote its header.
pub fn is_expected(absences: &[Absence], header: &Header) -> bool {
    let is_listed = |extent| absences.iter().any(|it| it.share.extent == extent && it.epoch > header.layout.epoch);
    !header.extents.is_empty() && header.extents.iter().all(|extent| is_listed(extent.id))
}
