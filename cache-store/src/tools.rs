//! What `ringroad store` does without a running proxy. Everything here blocks, and needs no ring.
//!
//! [`list`] and [`find`] also work on a span that is in use, and then see it as of a recent commit.

use std::fs::File;
use std::path::PathBuf;

use bytes::Bytes;
use futures_lite::future::block_on;

use crate::FORMAT_VERSION;
use crate::device::{HUNG_AFTER, write_in_turn};
use crate::error::{Fault, OpenError};
use crate::key::{Key, Kind, Stamp};
use crate::layout::stripe_in_extent;
use crate::open::{blank_front, new_uuid, seeded};
use crate::plan::{Plan, SpanPlan};
use crate::rules::{Loaded, Rules};
use crate::span::carve::Extent;
use crate::span::file::{Access, SpanFile};
use crate::span::header::Header;
use crate::span::probe::Content;
use crate::stripe::{Geometry, Snapshot};

#[derive(Clone, Debug)]
pub struct SpanReport {
    pub path: PathBuf,
    pub size_bytes: u64,
    /// `None` for a span that is blank or yet to be made.
    pub identity: Option<SpanIdentity>,
    /// Purge rules that have not retired.
    pub rules: usize,
    pub stripes: Vec<StripeReport>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SpanIdentity {
    pub uuid: u128,
    pub format_version: u32,
}

#[derive(Clone, Debug)]
pub struct StripeReport {
    pub volume: u8,
    pub log_bytes: u64,
    pub used_bytes: u64,
    pub records: u64,
    /// The records that its directory is sized for.
    pub directory_entries: u64,
    pub laps: u64,
}

#[derive(Clone, Debug)]
pub struct Found {
    pub path: PathBuf,
    /// An index into [`SpanReport::stripes`].
    pub stripe: usize,
    pub volume: u8,
    /// Where the record starts on the span.
    pub offset: u64,
    pub payload: Bytes,
    pub stamp: Stamp,
    pub pinned_until_unix_seconds: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Progress {
    pub done_bytes: u64,
    pub total_bytes: u64,
}

/// What [`verify`] found on one span.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Verdict {
    pub path: PathBuf,
    pub records: u64,
    /// Records that cannot be read or fail their checksum. The proxy drops each when it meets it.
    pub damaged_records: u64,
    /// Parts of a journal or checkpoint that have one good copy. A crash leaves these too; the next start mends them.
    pub flawed_copies: usize,
    /// Pieces of a directory that have no good copy. Their objects are lost.
    pub lost_pieces: usize,
}

impl Verdict {
    pub fn is_sound(&self) -> bool {
        self.damaged_records == 0 && self.lost_pieces == 0
    }
}

/// Describes each span of the plan, in its order.
pub fn list(plan: &Plan) -> Vec<Result<SpanReport, OpenError>> {
    let describe = |plan| {
        let span = open(plan, Access::Look)?;
        let mut report = SpanReport {
            path: span.path.clone(),
            size_bytes: span.size_bytes,
            identity: None,
            rules: 0,
            stripes: Vec::new(),
        };
        let Some((file, header)) = ours(&span) else { return Ok(report) };
        report.size_bytes = header.size_bytes;
        report.identity = Some(SpanIdentity { uuid: header.uuid, format_version: FORMAT_VERSION });
        let rules = block_on(Loaded::read(file, header)).map_err(|error| span.failure("read", &error))?;
        let mut live = Rules::default();
        rules.into_iter().for_each(|mut loaded| live.adopt(&mut loaded));
        report.rules = live.purges().len();
        for (extent, _, geometry) in stripes(header) {
            let stripe = snapshot(&span, file, geometry)?;
            report.stripes.push(StripeReport {
                volume: extent.volume,
                log_bytes: geometry.log_bytes,
                used_bytes: stripe.used_bytes(),
                records: stripe.records(),
                directory_entries: geometry.entries,
                laps: stripe.laps(),
            });
        }
        Ok(report)
    };
    plan.spans.iter().map(describe).collect()
}

/// Every whole record of `key`, newest stamp first. There can be several once the key has moved between spans.
pub fn find(plan: &Plan, key: &Key) -> Result<Vec<Found>, OpenError> {
    let mut found = Vec::new();
    for plan in &plan.spans {
        let span = open(plan, Access::Look)?;
        let Some((file, header)) = ours(&span) else { continue };
        for (stripe, (extent, index, geometry)) in stripes(header).enumerate() {
            let is_head = key.kind() == Kind::Head;
            if is_head && index != stripe_in_extent(key.digest(), extent.stripes) {
                continue;
            }
            let record = block_on(snapshot(&span, file, geometry)?.find(key));
            let Some((meta, payload, offset)) = record.map_err(|error| span.failure("read", &error))? else { continue };
            if !is_head || header.layout.vouches_for(extent.id, meta.epoch, key.digest()) {
                let (stamp, pinned_until_unix_seconds) = (meta.stamp, meta.pinned_until_unix_seconds);
                let (path, volume) = (span.path.clone(), extent.volume);
                found.push(Found { path, stripe, volume, offset, payload, stamp, pinned_until_unix_seconds });
            }
        }
    }
    found.sort_by_key(|found| std::cmp::Reverse(found.stamp));
    Ok(found)
}

/// Reads every record of each span of the plan. Writes nothing, and refuses a span that is in use.
pub fn verify(plan: &Plan, mut progress: impl FnMut(Progress)) -> Vec<Result<Verdict, OpenError>> {
    let spans: Vec<_> = plan.spans.iter().map(|plan| open(plan, Access::Read)).collect();
    let headers = spans.iter().flatten().filter_map(ours).map(|(_, header)| header);
    let total_bytes = headers.flat_map(stripes).map(|(_, _, geometry)| geometry.log_bytes).sum();
    let mut passed_bytes = 0;
    let mut check = |span: SpanFile| {
        let mut verdict = Verdict { path: span.path.clone(), ..Verdict::default() };
        let Some((file, header)) = ours(&span) else {
            return match span.content {
                Content::Ours(_) => Err(span.error(Fault::Unreadable, "has lost both copies of its header")),
                _ => Ok(verdict),
            };
        };
        for (_, _, geometry) in stripes(header) {
            let stripe = snapshot(&span, file, geometry)?;
            verdict.flawed_copies += stripe.flawed_copies;
            verdict.lost_pieces += stripe.lost_pieces();
            block_on(stripe.verify(|along_bytes, is_whole| {
                verdict.records += 1;
                verdict.damaged_records += u64::from(!is_whole);
                progress(Progress { done_bytes: passed_bytes + along_bytes, total_bytes });
            }));
            passed_bytes += geometry.log_bytes;
            progress(Progress { done_bytes: passed_bytes, total_bytes });
        }
        Ok(verdict)
    };
    spans.into_iter().map(|span| check(span?)).collect()
}

/// Empties a span and gives it a new UUID; the next start divides it into stripes.
///
/// It takes a Traffic Server cache too, and with `force` anything else. A span that is mounted or in use is refused
/// even so.
pub fn format(plan: &SpanPlan, force: bool) -> Result<SpanReport, OpenError> {
    let span = SpanFile::find(plan, Access::Write)?;
    if !force && !matches!(span.content, Content::TrafficServer) {
        span.check_content()?;
    }
    span.check_size()?;
    let span = span.prepare(HUNG_AFTER)?.candidate;
    let header = Header { uuid: new_uuid(&mut seeded()?), size_bytes: span.size_bytes, ..Header::default() };
    let blocks: Vec<_> = blank_front().into_iter().chain(header.copies(0).into_iter().flatten()).collect();
    block_on(write_in_turn(&*span.medium.blocking, &blocks)).map_err(|error| span.unreadable("write to", &error))?;
    let identity = Some(SpanIdentity { uuid: header.uuid, format_version: FORMAT_VERSION });
    Ok(SpanReport { path: span.path, size_bytes: span.size_bytes, identity, rules: 0, stripes: Vec::new() })
}

fn open(plan: &SpanPlan, access: Access) -> Result<SpanFile, OpenError> {
    let span = SpanFile::find(plan, access)?;
    span.check_content().map(|()| span)
}

fn ours(span: &SpanFile) -> Option<(&File, &Header)> {
    let Content::Ours(front) = &span.content else { return None };
    span.file.as_ref().zip(front.header.as_ref())
}

/// Each stripe with its extent and its index in that.
fn stripes(header: &Header) -> impl Iterator<Item = (&Extent, u32, Geometry)> {
    let extents = header.extents.iter();
    extents.flat_map(|extent| (0..extent.stripes).map(move |index| (extent, index, Geometry::new(extent, index))))
}

fn snapshot<'a>(span: &SpanFile, file: &'a File, geometry: Geometry) -> Result<Snapshot<'a>, OpenError> {
    block_on(Snapshot::read(file, geometry)).map_err(|error| span.failure("read", &error))
}
