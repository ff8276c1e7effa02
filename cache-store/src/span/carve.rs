//! Divides a span among volumes, keeping as many existing stripes as the plan allows.

use std::collections::BTreeMap;
use std::ops::Range;

use bytes::{Buf, BufMut};

use crate::device::PAGE_BYTES;
use crate::error::{Fault, OpenError, readable};
use crate::plan::{Claim, Plan, SpanPlan, VolumeSize};

const MIN_STRIPE_BYTES: u64 = 4 << 20;
/// Beyond this, a directory entry would have too few bits left for its tag.
const MAX_STRIPE_BYTES: u64 = 1 << 40;
const USUAL_STRIPE_BYTES: u64 = 1 << 30;
const MAX_STRIPES: u32 = 4096;

/// A run of equal stripes of one volume. It may lose stripes from its end, and never changes otherwise.
#[derive(Clone, Debug, PartialEq)]
pub struct Extent {
    /// Random; the salts of its stripes derive from it.
    pub id: u64,
    /// Decides which keys it attracts.
    pub seed: u64,
    pub volume: u8,
    pub offset: u64,
    pub stripe_bytes: u64,
    pub stripes: u32,
    /// The average object size that its directories were made for.
    pub object_bytes: u64,
}

impl Extent {
    pub fn bytes(&self) -> u64 {
        self.stripe_bytes * u64::from(self.stripes)
    }

    pub fn end(&self) -> u64 {
        self.offset.saturating_add(self.bytes())
    }

    pub fn encode(&self, out: &mut Vec<u8>) {
        out.put_u64_le(self.id);
        out.put_u64_le(self.seed);
        out.put_u8(self.volume);
        out.put_u64_le(self.offset);
        out.put_u64_le(self.stripe_bytes);
        out.put_u32_le(self.stripes);
        out.put_u64_le(self.object_bytes);
    }

    pub fn decode(input: &mut &[u8]) -> Option<Self> {
        let extent = Self {
            id: input.try_get_u64_le().ok()?,
            seed: input.try_get_u64_le().ok()?,
            volume: input.try_get_u8().ok()?,
            offset: input.try_get_u64_le().ok()?,
            stripe_bytes: input.try_get_u64_le().ok()?,
            stripes: input.try_get_u32_le().ok()?,
            object_bytes: input.try_get_u64_le().ok()?,
        };
        let sound = (MIN_STRIPE_BYTES..=MAX_STRIPE_BYTES).contains(&extent.stripe_bytes)
            && (1..=MAX_STRIPES).contains(&extent.stripes)
            && (extent.offset | extent.stripe_bytes).is_multiple_of(PAGE_BYTES as u64)
            && extent.object_bytes >= 512;
        sound.then_some(extent)
    }
}

/// The part of a span that each volume should have.
pub type Quotas = BTreeMap<u8, f64>;

/// How the plan divides the spans that no volume has to itself, which have `shared_bytes` together.
/// When disks are missing, volumes that no longer fit are scaled down instead of refused.
pub fn shared_quotas(plan: &Plan, shared_bytes: u64, disks_missing: bool) -> Result<Quotas, OpenError> {
    if plan.volumes.is_empty() {
        return Ok(Quotas::from([(0, 1.0)]));
    }
    let has_own_span = |number| plan.spans.iter().flat_map(|span| &span.claims).any(|claim| claim.volume == number);
    let sharing = plan.volumes.iter().filter(|volume| shared_bytes > 0 && !has_own_span(volume.number));
    let mut total = 0.0;
    for volume in sharing.clone() {
        total += part_of(shared_bytes, volume.size).unwrap_or(0.0);
        if total > 1.0 + 1e-9 && !disks_missing {
            let (need, have) = (readable((total * shared_bytes as f64) as u64), readable(shared_bytes));
            let message = format!("with volume {}, the volumes need {need}, and the spans have {have}", volume.number);
            return Err(OpenError::new(&volume.origin, Fault::Plan, message));
        }
    }
    Ok(divide(shared_bytes, sharing.map(|volume| (volume.number, volume.size))))
}

/// How the volumes that claim a span divide it, if any does.
pub fn own_quotas(span: &SpanPlan, bytes: u64) -> Option<Quotas> {
    (!span.claims.is_empty()).then(|| divide(bytes, span.claims.iter().map(|claim| (claim.volume, claim.size))))
}

/// The bytes that the claims on a span of `bytes` ask for by size or percentage.
pub fn claimed_bytes(span: &SpanPlan, bytes: u64) -> u64 {
    let claimed = |claim: &Claim| match claim.size {
        VolumeSize::Bytes(bytes) => bytes,
        VolumeSize::Percent(percent) => bytes / 100 * u64::from(percent),
        VolumeSize::Rest => 0,
    };
    span.claims.iter().map(claimed).fold(0, u64::saturating_add)
}

fn divide(bytes: u64, sizes: impl Iterator<Item = (u8, VolumeSize)> + Clone) -> Quotas {
    let parts = sizes.map(|(volume, size)| (volume, part_of(bytes, size)));
    let total: f64 = parts.clone().filter_map(|(_, part)| part).sum();
    let rest = (1.0 - total).max(0.0) / parts.clone().filter(|(_, part)| part.is_none()).count().max(1) as f64;
    let mut quotas = Quotas::new();
    parts.for_each(|(volume, part)| *quotas.entry(volume).or_default() += part.unwrap_or(rest) / total.max(1.0));
    quotas
}

fn part_of(whole_bytes: u64, size: VolumeSize) -> Option<f64> {
    match size {
        VolumeSize::Percent(percent) => Some(f64::from(percent) / 100.0),
        VolumeSize::Bytes(bytes) => Some(bytes as f64 / whole_bytes as f64),
        VolumeSize::Rest => None,
    }
}

pub struct Carving<'a> {
    /// The bytes of the span that extents may use.
    pub space: Range<u64>,
    pub quotas: &'a Quotas,
    pub plan: &'a Plan,
    /// A disk that seeks gets fewer stripes, as each has a write cursor of its own.
    pub rotational: bool,
}

impl Carving<'_> {
    /// What stays of `old`, and new extents in the gaps, by offset. A new extent has `id` and `seed` zero.
    pub fn apply(&self, old: &[Extent]) -> Vec<Extent> {
        let space_bytes = self.space.end.saturating_sub(self.space.start);
        let share = |part: f64| (part * space_bytes as f64) as u64;
        let mut lacking: BTreeMap<u8, u64> = self.quotas.iter().map(|(&volume, &part)| (volume, share(part))).collect();
        let mut extents = Vec::new();
        for extent in old.iter().filter(|extent| extent.object_bytes == self.plan.object_bytes(extent.volume)) {
            let Some(lacking) = lacking.get_mut(&extent.volume) else { continue };
            let room = self.space.end.saturating_sub(extent.offset).min(*lacking);
            let stripes = (room / extent.stripe_bytes).min(u64::from(extent.stripes)) as u32;
            if stripes > 0 {
                extents.push(Extent { stripes, ..extent.clone() });
                *lacking -= u64::from(stripes) * extent.stripe_bytes;
            }
        }
        for (volume, mut lacking) in lacking {
            // A crumb would make stripes too small for the records that the others take.
            let least = (share(self.quotas[&volume]) / 32).max(MIN_STRIPE_BYTES);
            while let Some(gap) = self.widest_gap(&extents).filter(|gap| lacking.min(gap.end - gap.start) >= least) {
                let extent = self.fill(volume, gap.start, lacking.min(gap.end - gap.start));
                lacking -= extent.bytes();
                extents.insert(extents.partition_point(|other| other.offset < extent.offset), extent);
            }
        }
        extents
    }

    fn widest_gap(&self, extents: &[Extent]) -> Option<Range<u64>> {
        let starts = [self.space.start].into_iter().chain(extents.iter().map(Extent::end));
        let ends = extents.iter().map(|extent| extent.offset).chain([self.space.end]);
        starts
            .zip(ends)
            .map(|(start, end)| start..end)
            .filter(|gap| !gap.is_empty())
            .max_by_key(|gap| gap.end - gap.start)
    }

    fn fill(&self, volume: u8, offset: u64, bytes: u64) -> Extent {
        let per_span: u64 = if self.rotational { 16 } else { 64 };
        let most = per_span as f64 * bytes as f64 / (self.space.end - self.space.start) as f64;
        let wanted = (bytes.div_ceil(USUAL_STRIPE_BYTES)).min(most.round() as u64).max(2);
        let stripes = (1 << wanted.ilog2()).min(bytes / MIN_STRIPE_BYTES).max(bytes.div_ceil(MAX_STRIPE_BYTES));
        let stripes = stripes.min(u64::from(MAX_STRIPES));
        let stripe_bytes = (bytes / stripes).min(MAX_STRIPE_BYTES) / PAGE_BYTES as u64 * PAGE_BYTES as u64;
        Extent {
            id: 0,
            seed: 0,
            volume,
            offset,
            stripe_bytes,
            stripes: stripes as u32,
            object_bytes: self.plan.object_bytes(volume),
        }
    }
}
