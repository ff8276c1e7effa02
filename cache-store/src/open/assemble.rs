//! Makes one store of spans that passed their checks: agrees on a layout, writes it, and numbers the stripes.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use super::draft::Draft;
use super::sift;
use crate::device::{Runtime, read_insistently, write_in_turn};
use crate::error::{Fault, OpenError, located};
use crate::layout::{self, Hosting, Layout, Placement, Target, Volumes};
use crate::plan::Plan;
use crate::rules::Rules;
use crate::settle::{Clerk, Witness};
use crate::span::carve::Quotas;
use crate::span::header::{Front, Header};
use crate::span::{Candidate, FRONT_BYTES, Medium};
use crate::store::{Seat, Shared, Span, SpanId, Store, StripeId, StripeInfo};
use crate::stripe::Geometry;

/// The stamps set aside for one run. Should a run use more, the next one starts above its newest rule.
const STAMPS_PER_RUN: u64 = 1 << 40;

pub struct Parts {
    pub candidates: Vec<Candidate>,
    pub quotas: Quotas,
    pub witness: Option<Medium>,
    pub warnings: Vec<String>,
    pub runtime: Arc<dyn Runtime>,
    pub random: fastrand::Rng,
}

pub async fn assemble(plan: &Plan, mut parts: Parts) -> Result<Store, Vec<OpenError>> {
    let seen = read_witness(parts.witness.as_ref()).await;
    let on_spans = || parts.candidates.iter().filter_map(Candidate::header);
    let headers = || on_spans().chain(&seen.header);
    let first_stamp = headers().map(|header| header.next_stamp).max().unwrap_or(0).max(1);
    let layouts: Vec<&Layout> = on_spans().map(|header| &header.layout).collect();
    let latest = layout::latest(&layouts, seen.header.as_ref().map(|header| &header.layout)).cloned();
    let mut common = Header {
        run: headers().map(|header| header.run).max().unwrap_or(0).saturating_add(1),
        next_stamp: first_stamp.saturating_add(STAMPS_PER_RUN),
        layout: latest.unwrap_or_else(|| Layout::founding(parts.random.u64(1..))),
        ..Header::default()
    };
    let before = common.layout.clone();

    let mut drafts = Vec::new();
    for span in std::mem::take(&mut parts.candidates) {
        drafts.push(Draft::new(span, &before, &mut parts.random).await);
    }
    let mut drafts = sift(drafts, &mut parts.warnings)?;
    let mut seeds = drafts.iter().flat_map(|draft| &draft.header.extents).map(|extent| extent.seed).collect();
    for draft in &mut drafts {
        draft.carve(plan, &parts.quotas, &mut seeds, &mut parts.random);
        parts.warnings.append(&mut draft.warnings);
    }

    // A span that cannot be written is left out, which makes another layout for the rest.
    let hosting = Hosting::new(&plan.hosting);
    loop {
        let members: Vec<_> = drafts.iter().map(|it| (it.header.incarnation, &it.header.extents[..])).collect();
        common.layout = common.layout.next(&members, &hosting, parts.random.u64(..));
        write_witness(&mut parts, &common, seen.best_copy).await?;
        let (count, mut written) = (drafts.len(), Vec::new());
        for mut draft in drafts {
            let header = &mut draft.header;
            (header.run, header.next_stamp, header.layout) = (common.run, common.next_stamp, common.layout.clone());
            written
                .push(draft.write().await.map_err(|error| draft.span.unreadable("write to", &error)).map(|()| draft));
        }
        drafts = sift(written, &mut parts.warnings)?;
        if drafts.len() == count {
            break;
        }
    }
    report_volumes(plan, &before, &common.layout, &mut parts.warnings);
    Ok(build(plan, parts, drafts, common, hosting, first_stamp))
}

async fn read_witness(witness: Option<&Medium>) -> Front {
    let Some(witness) = witness else { return Front::default() };
    let bytes = read_insistently(&*witness.blocking, FRONT_BYTES, 0).await;
    bytes.ok().and_then(|bytes| Front::decode(&bytes).ok()).unwrap_or_default()
}

/// The witness goes first, so that no span is ever ahead of it.
async fn write_witness(parts: &mut Parts, common: &Header, last_copy: usize) -> Result<(), Vec<OpenError>> {
    let too_large = "there are too many spans, volumes and hosting rules to record in a span's header";
    let copies = common.copies(last_copy).ok_or_else(|| vec![OpenError::new("", Fault::Plan, too_large)])?;
    if let Some(witness) = &parts.witness
        && let Err(error) = write_in_turn(&*witness.blocking, &copies).await
    {
        parts.warnings.push(format!("cannot write the store's witness file: {error}"));
        parts.witness = None;
    }
    Ok(())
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

fn build(
    plan: &Plan,
    parts: Parts,
    drafts: Vec<Draft>,
    common: Header,
    hosting: Hosting<Volumes>,
    stamp: u64,
) -> Store {
    let (mut spans, mut stripes, mut seats) = (Vec::new(), Vec::new(), Vec::new());
    let (mut targets, mut rules) = (BTreeMap::new(), Rules::default());
    for Draft { span, header, rules: loaded, new_extents, .. } in drafts {
        for extent in &header.extents {
            let log_bytes = Geometry::new(extent, 0).log_bytes;
            targets.insert(extent.id, Target { first: stripes.len() as u32, stripes: extent.stripes, log_bytes });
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
                seats.push(Seat {
                    geometry,
                    extent: extent.id,
                    is_new: new_extents.contains(&extent.id),
                    taken: false.into(),
                    oldest_stamp: 0.into(),
                });
            }
        }
        rules.adopt(loaded);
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
    let newest_rule = rules.live.last().map_or(rules.retired_through, |rule| rule.stamp);
    let epoch = common.layout.epoch;
    Store(Arc::new(Shared {
        runtime: parts.runtime,
        settings: plan.settings.clone(),
        permit_pinning: plan.settings.permit_pinning.into(),
        max_disk_errors: plan.settings.max_disk_errors.into(),
        warnings: parts.warnings,
        placement: Mutex::new(Arc::new(Placement::new(common.layout.clone(), &targets))),
        epoch: epoch.into(),
        next_stamp: Box::new(stamp.max(newest_rule.0.saturating_add(1)).into()),
        retired_through: rules.retired_through.0.into(),
        rules: Mutex::new(rules),
        clerk: Clerk::new(parts.witness.map(|medium| Witness { device: medium.ring, header: common }), epoch),
        random: Mutex::new(parts.random),
        spans,
        stripes,
        seats,
        targets,
        hosting,
    }))
}
