//! Makes one store of spans that passed their checks: agrees on a layout, writes it, and numbers the stripes.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use super::draft::{Draft, OtherSpans};
use super::witness::{WitnessDraft, WitnessFile};
use super::{returns, sift};
use crate::device::Runtime;
use crate::error::{Fault, OpenError, located};
use crate::key::{Digest, Stamp};
use crate::layout::{self, Hosting, Layout, LayoutInputs, Placement, Target, Volumes, stripe_in_extent};
use crate::plan::Plan;
use crate::rules::{Loaded, Rules};
use crate::settle::{MetadataWriter, Witness};
use crate::span::Candidate;
use crate::span::carve::{Extent, Quotas};
use crate::span::header::Header;
use crate::store::{Shared, Span, SpanId, Store, StripeId, StripeInfo, StripeSlot};
use crate::stripe::Geometry;

/// The stamps set aside for one run. Should a run use more, the next one starts above its newest rule.
const STAMPS_PER_RUN: u64 = 1 << 40;

pub struct Parts {
    pub candidates: Vec<Candidate>,
    /// Whether a span of the plan is not among them.
    pub is_span_missing: bool,
    pub quotas: Quotas,
    pub witnesses: Vec<WitnessFile>,
    pub warnings: Vec<String>,
    pub runtime: Arc<dyn Runtime>,
    pub random: fastrand::Rng,
}

/// The store as it is agreed on during the start.
struct Agreement {
    drafts: Vec<Draft>,
    witnesses: Vec<WitnessDraft>,
    rules: Rules,
    hosting: Hosting<Volumes>,
    /// What the headers of all spans share.
    common: Header,
    first_stamp: Stamp,
}

pub async fn assemble(plan: &Plan, mut parts: Parts) -> Result<Store, Vec<OpenError>> {
    let mut witnesses = Vec::new();
    for file in std::mem::take(&mut parts.witnesses) {
        witnesses.push(WitnessDraft::read(file, &mut parts.random).await);
    }
    let (common, first_stamp) = continue_history(&parts.candidates, &witnesses, &mut parts.random);
    let (before, hosting) = (common.layout.clone(), Hosting::new(&plan.hosting));
    let old_extents = parts.candidates.iter().filter_map(Candidate::header).flat_map(|header| &header.extents);
    let mut discarded: Vec<u64> = old_extents.map(|extent| extent.id).collect();

    let mut drafts = Vec::new();
    for span in std::mem::take(&mut parts.candidates) {
        let extents = span.header().map(|header| header.extents.clone()).unwrap_or_default();
        let draft = Draft::new(span, &before, &mut parts.random).await;
        if draft.is_err() {
            discarded.retain(|id| extents.iter().all(|extent| extent.id != *id));
        }
        drafts.push(draft);
    }
    let mut drafts = sift(drafts, &mut parts.warnings)?;
    for witness in &mut witnesses {
        witness.read_rules(&before).await;
    }
    let (rules, mut absences) =
        returns::admit(&mut drafts, &mut witnesses, &before, hosting.fingerprint(), &mut parts.random);
    carve_all(plan, &mut drafts, &before, &mut parts);
    discarded.retain(|&id| !drafts.iter().any(|draft| draft.has_extent(id)));

    let mut written = Vec::new();
    for mut draft in drafts {
        let outcome = draft.write_rules(rules.retired_through).await;
        written.push(outcome.map_err(|error| draft.span.unreadable("write to", &error)).map(|()| draft));
    }
    let drafts = sift(written, &mut parts.warnings)?;
    let first_stamp = Stamp(first_stamp.max(rules.newest_stamp().0.saturating_add(1)));
    let mut agreed = Agreement { drafts, witnesses, rules, hosting, common, first_stamp };
    // A span that cannot be written is left out, which makes another layout for the rest.
    loop {
        let spans: Vec<_> = agreed.drafts.iter().map(|it| (it.header.incarnation, &it.header.extents[..])).collect();
        let (count, rules, token) = (spans.len(), &agreed.hosting, parts.random.u64(..));
        let inputs = LayoutInputs { spans, rules, absences, discarded: &discarded, now: first_stamp, token };
        agreed.common.layout = agreed.common.layout.next(inputs);
        agreed.write_layout(&mut parts.warnings).await?;
        if agreed.drafts.len() == count {
            break;
        }
        absences = agreed.common.layout.absences.clone();
    }
    report_volumes(plan, &before, &agreed.common.layout, &mut parts.warnings);
    Ok(build(plan, parts, agreed))
}

/// The header for this run, with the latest layout so far, and the first stamp that no run has used.
fn continue_history(spans: &[Candidate], witnesses: &[WitnessDraft], random: &mut fastrand::Rng) -> (Header, u64) {
    let on_spans = || spans.iter().filter_map(Candidate::header);
    let witnessed = || witnesses.iter().filter_map(|witness| witness.found.header.as_ref());
    let headers = || on_spans().chain(witnessed());
    let first_stamp = headers().map(|header| header.next_stamp).max().unwrap_or(0).max(1);
    let layouts: Vec<&Layout> = on_spans().map(|header| &header.layout).collect();
    let witness = witnessed().max_by_key(|header| (header.run, header.layout.epoch, header.layout.absences.len()));
    let latest = layout::latest(&layouts, witness.map(|header| &header.layout)).cloned();
    let common = Header {
        run: headers().map(|header| header.run).max().unwrap_or(0).saturating_add(1),
        next_stamp: first_stamp.saturating_add(STAMPS_PER_RUN),
        layout: latest.unwrap_or_else(|| Layout::founding(random.u64(1..))),
        ..Header::default()
    };
    (common, first_stamp)
}

fn carve_all(plan: &Plan, drafts: &mut [Draft], before: &Layout, parts: &mut Parts) {
    let known = before.shares.iter().chain(before.absences.iter().rev().map(|absence| &absence.share));
    let mut others = OtherSpans {
        shared_quotas: &parts.quotas,
        is_span_missing: parts.is_span_missing,
        seeds: drafts.iter().flat_map(|draft| &draft.header.extents).map(|extent| extent.seed).collect(),
        vacant: known.filter(|share| !drafts.iter().any(|draft| draft.has_extent(share.extent))).cloned().collect(),
    };
    for draft in drafts {
        draft.carve(plan, &mut others, &mut parts.random);
        parts.warnings.append(&mut draft.warnings);
    }
}

impl Agreement {
    /// Leaves out the spans and witnesses that fail. Witnesses go first, so that no span is ever ahead of them.
    async fn write_layout(&mut self, warnings: &mut Vec<String>) -> Result<(), Vec<OpenError>> {
        let too_large = "there are too many spans, volumes and hosting rules to record in a span's header";
        self.common.copies(0).ok_or_else(|| vec![OpenError::new("", Fault::Plan, too_large)])?;
        for mut witness in std::mem::take(&mut self.witnesses) {
            let empty = Loaded::empty(&witness.header(&self.common));
            let loaded =
                Some(witness.rules.take().unwrap_or(empty)).filter(|_| !self.common.layout.absences.is_empty());
            witness.rules = loaded.and_then(|mut it| self.rules.catch_up(&mut it.ring).then_some(it));
            match witness.write(&self.common, self.rules.retired_through).await {
                Ok(()) => self.witnesses.push(witness),
                Err(error) => warnings.push(format!("cannot write {}: {error}", witness.file.path.display())),
            }
        }
        let mut written = Vec::new();
        for mut draft in std::mem::take(&mut self.drafts) {
            let (header, common) = (&mut draft.header, &self.common);
            (header.run, header.next_stamp, header.layout) = (common.run, common.next_stamp, common.layout.clone());
            let outcome = draft.write_header().await;
            written.push(outcome.map_err(|error| draft.span.unreadable("write to", &error)).map(|()| draft));
        }
        self.drafts = sift(written, warnings)?;
        Ok(())
    }
}

fn report_volumes(plan: &Plan, before: &Layout, now: &Layout, warnings: &mut Vec<String>) {
    let present: Volumes = now.shares.iter().map(|share| share.volume).collect();
    for volume in plan.volumes.iter().filter(|volume| !present.contains(&volume.number)) {
        warnings.push(located(&volume.origin, &format!("volume {} has no space on any span", volume.number)));
    }
    for volume in present.into_iter().filter(|&it| now.volume_trusted_from(it) > before.volume_trusted_from(it)) {
        warnings.push(format!("volume {volume} gains hosts, so it drops what it stored before hosts last left it"));
    }
}

/// The heads that each stripe of an extent would have.
fn sort_by_stripe(heads: &[Digest], extent: &Extent) -> Vec<Vec<Digest>> {
    let mut by_stripe = vec![Vec::new(); extent.stripes as usize];
    heads.iter().for_each(|&digest| by_stripe[stripe_in_extent(digest, extent.stripes) as usize].push(digest));
    by_stripe
}

fn build(plan: &Plan, parts: Parts, agreed: Agreement) -> Store {
    let Agreement { drafts, witnesses, mut rules, hosting, common, first_stamp } = agreed;
    let (mut spans, mut stripes, mut slots) = (Vec::new(), Vec::new(), Vec::new());
    let (mut targets, mut rings) = (BTreeMap::new(), Vec::new());
    let tombstones = common.layout.unapplied_since().map(|stamp| Vec::from_iter(rules.tombstones_since(stamp)));
    for Draft { span, header, rules: loaded, new_extents, .. } in drafts {
        for extent in &header.extents {
            let log_bytes = Geometry::new(extent, 0).log_bytes;
            targets.insert(extent.id, Target { first: stripes.len() as u32, stripes: extent.stripes, log_bytes });
            let mut by_stripe =
                tombstones.as_ref().map(|digests| sort_by_stripe(digests, extent)).into_iter().flatten();
            for geometry in (0..extent.stripes).map(|index| Geometry::new(extent, index)) {
                stripes.push(StripeInfo {
                    id: StripeId(stripes.len() as u32),
                    span: SpanId(spans.len() as u32),
                    volume: extent.volume,
                    ram_cache: plan.volumes.iter().all(|volume| volume.number != extent.volume || volume.ram_cache),
                    log_bytes,
                    directory_bytes: geometry.directory_bytes() as u64,
                    directory_entries: geometry.entries,
                    max_record_bytes: geometry.max_content_bytes(),
                    fragment_bytes: plan.fragment_bytes(extent.volume).min(geometry.max_fragment_bytes()),
                });
                slots.push(StripeSlot {
                    geometry,
                    extent: extent.id,
                    is_new: new_extents.contains(&extent.id),
                    tombstones: Mutex::new(by_stripe.next()),
                    taken: false.into(),
                    oldest_stamp: 0.into(),
                });
            }
        }
        rings.push(Some(loaded.ring));
        spans.push(Span {
            path: span.path,
            device: span.medium.ring,
            own_sector_bytes: span.sector_bytes,
            forced_sector_bytes: plan.settings.force_sector_bytes.unwrap_or(0).into(),
            header,
            online: true.into(),
            errors: 0.into(),
            read_errors_in_a_row: 0.into(),
        });
    }
    let mut in_service = Vec::new();
    for witness in witnesses {
        let (header, file) = (witness.header(&common), witness.file);
        let has_lost_rules = witness.rules.is_none() && !common.layout.absences.is_empty();
        in_service.push(Witness::new(file.path, file.medium.ring, header, has_lost_rules));
        rings.push(witness.rules.map(|loaded| loaded.ring));
    }
    rules.start(rings);
    rules.note_absences(&common.layout);
    rules.drop_tombstones(&common.layout);
    let epoch = common.layout.epoch;
    Store(Arc::new(Shared {
        runtime: parts.runtime,
        settings: plan.settings.clone(),
        permit_pinning: plan.settings.permit_pinning.into(),
        max_disk_errors: plan.settings.max_disk_errors.into(),
        warnings: parts.warnings,
        placement: Mutex::new(Arc::new(Placement::new(common.layout, &targets, &hosting))),
        epoch: epoch.into(),
        next_stamp: Box::new(first_stamp.0.saturating_add(1).into()),
        retired_through: rules.retired_through.0.into(),
        rules: Mutex::new(rules),
        metadata_writer: MetadataWriter::new(in_service, epoch),
        random: Mutex::new(parts.random),
        spans,
        stripes,
        slots,
        targets,
        hosting,
    }))
}
