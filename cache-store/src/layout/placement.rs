//! From a key to its stripe: a table picks the extent, and jump hashing picks a stripe within it.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::{Hosting, Layout, Share, Volumes};
use crate::key::{Digest, mix};
use crate::store::StripeId;

const SLOTS: usize = 1 << 14;
/// Fragments are placed in groups, so that one object can be larger than a stripe.
pub const GROUP_FRAGMENTS: u32 = 64;

/// Begins a list of volumes, such as ` volume=1,2`, that is given in place of a host. No host has a space in it.
///
/// Its keys have no other volumes to fall back on: [`Layout::vouches_for`] would not notice that they had been away.
pub const VOLUME_LIST: &[u8] = b" volume=";

/// Where keys live while the set of online disks stays the same.
pub struct Placement {
    pub(crate) layout: Layout,
    /// In the order of the layout's shares.
    targets: Vec<Target>,
    tables: Hosting<Arc<Table>>,
    /// The shares of spans that may come back.
    away: Vec<Share>,
    /// The volumes of each host as configured, whether or not they have a disk.
    rules: Hosting<Volumes>,
}

/// The stripes of one extent.
#[derive(Clone, Copy, Default)]
pub struct Target {
    pub first: u32,
    pub stripes: u32,
    pub log_bytes: u64,
}

struct Table {
    /// The share for each slot. With one share there is one slot, and with none there is none.
    shares: Vec<u16>,
    capacity_bytes: u64,
}

impl Placement {
    /// The stripe for a head, or `None` if no disk is left for `host`, which is a name without a port.
    #[inline]
    pub fn head(&self, host: &[u8], digest: Digest) -> Option<StripeId> {
        self.place(host, spread_of(digest))
    }

    /// The stripe for fragment `index` of a body whose head has the digest `head`.
    #[inline]
    pub fn fragment(&self, host: &[u8], head: Digest, index: u32) -> Option<StripeId> {
        match index / GROUP_FRAGMENTS {
            0 => self.head(host, head),
            group => self.place(host, mix(spread_of(head) ^ mix(u64::from(group)))),
        }
    }

    /// Whether a span that is away may hold this head. If so, a change to it needs a
    /// [tombstone](crate::Store::add_tombstone).
    #[inline]
    pub fn may_be_away(&self, host: &[u8], digest: Digest) -> bool {
        !self.away.is_empty() && self.is_claimed_from_away(host, slot_of(digest))
    }

    fn is_claimed_from_away(&self, host: &[u8], slot: usize) -> bool {
        let is_claimed = |volumes: &Volumes| {
            let nearest = self.layout.winner(volumes, slot).map(|share| self.layout.shares[share].distance(slot));
            let mut competing = self.away.iter().filter(|share| volumes.contains(&share.volume));
            competing.any(|share| nearest.is_none_or(|nearest| share.distance(slot) <= nearest))
        };
        if let Some(volumes) = listed_volumes(host) {
            return is_claimed(&volumes);
        }
        let own = self.rules.get(host);
        is_claimed(own) || self.layout.winner(own, slot).is_none() && is_claimed(self.rules.for_others())
    }

    /// The log space open to `host`.
    pub fn capacity_bytes(&self, host: &[u8]) -> u64 {
        match listed_volumes(host) {
            Some(volumes) => capacity_bytes(&self.layout, &self.targets, &volumes),
            None => self.tables.get(host).capacity_bytes,
        }
    }

    pub(crate) fn new(layout: Layout, by_extent: &BTreeMap<u64, Target>, rules: &Hosting<Volumes>) -> Self {
        let target = |extent| by_extent.get(extent).copied().unwrap_or_default();
        let targets: Vec<Target> = layout.shares.iter().map(|share| target(&share.extent)).collect();
        let mut built: BTreeMap<Volumes, Arc<Table>> = BTreeMap::new();
        let tables = layout.hosting.map(|volumes| {
            built.entry(volumes.clone()).or_insert_with(|| Arc::new(Table::new(&layout, &targets, volumes))).clone()
        });
        let away = layout.away().map(|absence| absence.share.clone()).collect();
        Self { layout, targets, tables, away, rules: rules.clone() }
    }

    #[inline]
    fn place(&self, host: &[u8], spread: u64) -> Option<StripeId> {
        let share = match listed_volumes(host) {
            Some(volumes) => self.layout.winner(&volumes, spread as usize % SLOTS)?,
            None => {
                let shares = &self.tables.get(host).shares;
                usize::from(*shares.get(spread as usize & shares.len().checked_sub(1)?)?)
            }
        };
        let target = self.targets.get(share)?;
        Some(StripeId(target.first + jump(spread, target.stripes)))
    }
}

impl Table {
    fn new(layout: &Layout, targets: &[Target], volumes: &Volumes) -> Self {
        let members = layout.shares.iter().filter(|share| volumes.contains(&share.volume));
        let slots = if members.count() > 1 { SLOTS } else { 1 };
        Self {
            shares: (0..slots).filter_map(|slot| layout.winner(volumes, slot)).map(|share| share as u16).collect(),
            capacity_bytes: capacity_bytes(layout, targets, volumes),
        }
    }
}

fn capacity_bytes(layout: &Layout, targets: &[Target], volumes: &Volumes) -> u64 {
    let members = layout.shares.iter().zip(targets).filter(|(share, _)| volumes.contains(&share.volume));
    members.map(|(_, target)| target.log_bytes * u64::from(target.stripes)).sum()
}

#[inline]
fn listed_volumes(host: &[u8]) -> Option<Volumes> {
    let list = str::from_utf8(host.strip_prefix(VOLUME_LIST)?).ok()?;
    Some(list.split(',').filter_map(|number| number.parse().ok()).collect())
}

pub fn slot_of(head: Digest) -> usize {
    spread_of(head) as usize % SLOTS
}

pub fn stripe_in_extent(head: Digest, stripes: u32) -> u32 {
    jump(spread_of(head), stripes)
}

#[inline]
fn spread_of(digest: Digest) -> u64 {
    (digest.as_u128() >> 64) as u64
}

/// Jump consistent hashing (Lamping and Veach): when an extent loses its last stripe, no other key moves.
#[inline]
fn jump(spread: u64, stripes: u32) -> u32 {
    let (mut state, mut stripe) = (spread, 0u64);
    loop {
        state = mix(state.wrapping_add(0x9e37_79b9_7f4a_7c15));
        let next = ((stripe + 1) << 32) / ((state >> 32) + 1);
        if next >= u64::from(stripes) {
            return stripe as u32;
        }
        stripe = next;
    }
}
