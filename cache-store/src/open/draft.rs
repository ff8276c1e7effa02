//! Works out what one span will be in this run, and writes that to it.

use std::io;

use bytes::Bytes;
use fastrand::Rng;
use xxhash_rust::xxh3::xxh3_64;

use crate::device::{PAGE_BYTES, blank_pages, write_in_turn};
use crate::error::{OpenError, located, readable};
use crate::key::{Stamp, mix};
use crate::layout::{Layout, Share, is_expected};
use crate::plan::{Plan, VolumeSize};
use crate::rules::{self, Loaded};
use crate::span::carve::{Carving, Extent, Quotas, own_quotas};
use crate::span::header::{Front, Header, label};
use crate::span::probe::Content;
use crate::span::{Candidate, FRONT_BYTES};

pub const MISSED_PURGES: &str = "was away while the store ran, and may hold objects that were purged since";

pub struct Draft {
    pub span: Candidate,
    pub standing: Standing,
    pub header: Header,
    pub rules: Loaded,
    pub warnings: Vec<String>,
    /// The ids of the extents that were carved in this run.
    pub new_extents: Vec<u64>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Standing {
    /// It is in the latest layout, so it has every rule.
    Member,
    /// It was away, and keeps its objects.
    Returning,
    /// It is blank or has been emptied.
    New,
}

/// What the carving of one span needs to know of the others.
pub struct OtherSpans<'a> {
    pub shared_quotas: &'a Quotas,
    /// Whether a span of the plan has been left out.
    pub is_span_missing: bool,
    /// The seeds that are in use on any span.
    pub seeds: Vec<u64>,
    /// The shares of spans that are no longer there.
    pub vacant: Vec<Share>,
}

impl Candidate {
    pub fn front(&self) -> Option<&Front> {
        match &self.content {
            Content::Ours(front) => Some(front),
            _ => None,
        }
    }

    pub fn header(&self) -> Option<&Header> {
        self.front()?.header.as_ref()
    }

    fn remark(&self, predicate: &str) -> String {
        located(&self.plan.origin, &format!("{} {predicate}", self.path.display()))
    }

    pub fn unreadable(&self, verb: &str, error: &io::Error) -> OpenError {
        OpenError::of_io(&self.plan.origin, verb, &self.path, error)
    }
}

impl Draft {
    /// Keeps the span's content if it is part of `latest` or is expected back, and empties it otherwise.
    pub async fn new(span: Candidate, latest: &Layout, random: &mut Rng) -> Result<Self, OpenError> {
        let is_member = |header: &Header| latest.members.contains(&header.incarnation);
        let loss = match span.header() {
            None => span.front().map(|_| "has lost both copies of its header"),
            Some(header) if header.layout.lineage == 0 => None,
            Some(header) if !is_member(header) && !is_expected(&latest.absences, header) => Some(MISSED_PURGES),
            Some(header) if header.first_extent_offset() > span.size_bytes / 2 => Some("has shrunk a great deal"),
            Some(header) => match Loaded::read(&*span.medium.blocking, header).await {
                Ok(Some(rules)) => {
                    let standing = if is_member(header) { Standing::Member } else { Standing::Returning };
                    let (header, warnings, new_extents) = (header.clone(), Vec::new(), Vec::new());
                    return Ok(Self { span, standing, header, rules, warnings, new_extents });
                }
                Ok(None) => Some("has lost purge rules"),
                Err(error) => return Err(span.unreadable("read", &error)),
            },
        };
        let header = empty_header(&span, random);
        let warnings = Vec::from_iter(loss.map(|loss| span.remark(&format!("{loss}; it starts empty"))));
        let (standing, rules) = (Standing::New, Loaded::empty(&header));
        Ok(Self { span, standing, header, rules, warnings, new_extents: Vec::new() })
    }

    /// Gives up its content, for a `reason` that follows the span's path in a warning.
    pub fn empty(&mut self, reason: &str, random: &mut Rng) {
        self.warnings.push(self.span.remark(&format!("{reason}; it starts empty")));
        self.header = empty_header(&self.span, random);
        (self.standing, self.rules) = (Standing::New, Loaded::empty(&self.header));
    }

    pub fn has_extent(&self, id: u64) -> bool {
        self.header.extents.iter().any(|extent| extent.id == id)
    }

    /// Fits the extents to the plan.
    pub fn carve(&mut self, plan: &Plan, others: &mut OtherSpans<'_>, random: &mut Rng) {
        let own = own_quotas(&self.span.plan, self.span.size_bytes);
        let (header, size_bytes) = (&mut self.header, self.span.size_bytes);
        // A volume of a fixed size would grow here to make up for a missing span, and cost the others their objects.
        let has_fixed_volume = plan.volumes.iter().any(|volume| matches!(volume.size, VolumeSize::Bytes(_)));
        let is_as_planned = |extent: &Extent| {
            others.shared_quotas.contains_key(&extent.volume) && extent.object_bytes == plan.object_bytes(extent.volume)
        };
        let is_unchanged = size_bytes == header.size_bytes && header.extents.iter().all(is_as_planned);
        if others.is_span_missing && has_fixed_volume && own.is_none() && is_unchanged && !header.extents.is_empty() {
            return;
        }
        let space = header.first_extent_offset()..size_bytes / PAGE_BYTES as u64 * PAGE_BYTES as u64;
        let quotas = own.as_ref().unwrap_or(others.shared_quotas);
        let mut extents = Carving { space, quotas, plan, rotational: self.span.rotational }.apply(&header.extents);

        let before: u64 = header.extents.iter().map(Extent::bytes).sum();
        let kept: u64 = extents.iter().filter(|extent| extent.id != 0).map(Extent::bytes).sum();
        if kept < before {
            let cause = if header.extents.iter().any(|extent| extent.object_bytes != plan.object_bytes(extent.volume)) {
                "the average object size"
            } else if size_bytes != header.size_bytes {
                "its size"
            } else {
                "its share of the volumes"
            };
            let (lost, before) = (readable(before - kept), readable(before));
            self.warnings
                .push(self.span.remark(&format!("loses the objects in {lost} of {before}, as {cause} changed")));
        }
        if extents.is_empty() {
            self.warnings.push(self.span.remark("is unused: no volume has a large enough share of it"));
        }

        let name =
            self.span.plan.id.as_ref().map_or_else(|| xxh3_64(&header.uuid.to_le_bytes()), |id| xxh3_64(id.as_bytes()));
        for extent in extents.iter_mut().filter(|extent| extent.id == 0) {
            extent.id = random.u64(1..);
            // With no span missing, a new one stands in the place of one that has gone, and takes exactly its keys.
            let fits = |share: &&Share| {
                (share.volume, share.bytes) == (extent.volume, extent.bytes()) && !others.seeds.contains(&share.seed)
            };
            let replaced =
                others.vacant.iter().find(fits).filter(|_| self.span.plan.id.is_none() && !others.is_span_missing);
            extent.seed = replaced.map_or(mix(name ^ mix(extent.volume.into())), |share| share.seed);
            while others.seeds.contains(&extent.seed) {
                extent.seed = mix(extent.seed.wrapping_add(1));
            }
            others.seeds.push(extent.seed);
            self.new_extents.push(extent.id);
        }
        (header.extents, header.size_bytes) = (extents, size_bytes);
    }

    /// Writes all but the header. No layout may name the span before it has its rules.
    pub async fn write_rules(&mut self, retired_through: Stamp) -> io::Result<()> {
        let (device, rules) = (self.span.medium.blocking.clone(), self.rules.take_writes(retired_through));
        match self.span.front() {
            Some(front) if front.labelled => {}
            Some(_) => write_in_turn(&*device, &[(label(), 0)]).await?,
            None => write_in_turn(&*device, &blank_front()).await?,
        }
        // The old header must not outlast the rules that go with it.
        if self.standing == Standing::New && self.span.header().is_some() && !rules.is_empty() {
            let blank = Header { uuid: self.header.uuid, size_bytes: self.span.size_bytes, ..Header::default() };
            self.write_copies(&blank).await?;
        }
        write_in_turn(&*device, &rules).await
    }

    pub async fn write_header(&mut self) -> io::Result<()> {
        self.write_copies(&self.header.clone()).await
    }

    async fn write_copies(&mut self, header: &Header) -> io::Result<()> {
        let last_copy = self.span.front().map_or(0, |front| front.best_copy);
        let copies = header.copies(last_copy).ok_or_else(|| io::Error::other("its header is too large"))?;
        write_in_turn(&*self.span.medium.blocking, &copies).await?;
        self.span.content = Content::Ours(Box::new(Front { labelled: true, header: None, best_copy: 0 }));
        Ok(())
    }
}

fn empty_header(span: &Candidate, random: &mut Rng) -> Header {
    Header {
        uuid: span.header().map_or_else(|| new_uuid(random), |header| header.uuid),
        incarnation: random.u64(1..),
        rule_pages: rules::pages_for(span.size_bytes),
        ..Header::default()
    }
}

/// The label goes first, so that a power cut cannot leave something that looks foreign.
pub fn blank_front() -> [(Bytes, u64); 2] {
    [(label(), 0), (blank_pages(FRONT_BYTES - PAGE_BYTES).freeze(), PAGE_BYTES as u64)]
}

/// A random UUID (RFC 9562 section 5.4).
pub fn new_uuid(random: &mut Rng) -> u128 {
    random.u128(..) & !(0xf << 76 | 0x3 << 62) | (0x4 << 76 | 0x2 << 62)
}
