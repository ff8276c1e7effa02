//! Works out what one span will be in this run, and writes that to it.

use std::io;

use bytes::Bytes;
use fastrand::Rng;
use xxhash_rust::xxh3::xxh3_64;

use crate::device::{PAGE_BYTES, blank_pages, write_in_turn};
use crate::error::{OpenError, located, readable};
use crate::key::mix;
use crate::layout::Layout;
use crate::plan::Plan;
use crate::rules::{self, Loaded};
use crate::span::carve::{Carving, Extent, Quotas, own_quotas};
use crate::span::header::{Front, Header, label};
use crate::span::probe::Content;
use crate::span::{Candidate, FRONT_BYTES};

pub struct Draft {
    pub span: Candidate,
    pub header: Header,
    pub rules: Loaded,
    pub warnings: Vec<String>,
    /// The ids of the extents that were carved in this run.
    pub new_extents: Vec<u64>,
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
    /// Keeps the span's content if it has been part of `latest` without a break, and empties it otherwise.
    pub async fn new(span: Candidate, latest: &Layout, random: &mut Rng) -> Result<Self, OpenError> {
        let loss = match span.header() {
            None => span.front().map(|_| "has lost both copies of its header"),
            Some(header) if header.layout.lineage == 0 => None,
            Some(header) if !latest.members.contains(&header.incarnation) => {
                Some("was away while the store ran, and may hold objects that were purged since")
            }
            Some(header) if header.first_extent_offset() > span.size_bytes / 2 => Some("has shrunk a great deal"),
            Some(header) => match Loaded::read(&*span.medium.blocking, header).await {
                Ok(Some(rules)) => {
                    return Ok(Self {
                        header: header.clone(),
                        rules,
                        span,
                        warnings: Vec::new(),
                        new_extents: Vec::new(),
                    });
                }
                Ok(None) => Some("has lost purge rules"),
                Err(error) => return Err(span.unreadable("read", &error)),
            },
        };
        let header = Header {
            uuid: span.header().map_or_else(|| new_uuid(random), |header| header.uuid),
            incarnation: random.u64(1..),
            rule_pages: rules::pages_for(span.size_bytes),
            ..Header::default()
        };
        let warnings = Vec::from_iter(loss.map(|loss| span.remark(&format!("{loss}; it starts empty"))));
        Ok(Self { rules: Loaded::empty(&header), header, span, warnings, new_extents: Vec::new() })
    }

    /// Fits the extents to the plan. `seeds` are those in use on any span.
    pub fn carve(&mut self, plan: &Plan, shared: &Quotas, seeds: &mut Vec<u64>, random: &mut Rng) {
        let own = own_quotas(&self.span.plan, self.span.size_bytes);
        let (header, size_bytes) = (&mut self.header, self.span.size_bytes);
        let space = header.first_extent_offset()..size_bytes / PAGE_BYTES as u64 * PAGE_BYTES as u64;
        let quotas = own.as_ref().unwrap_or(shared);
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
            extent.seed = mix(name ^ mix(extent.volume.into()));
            while seeds.contains(&extent.seed) {
                extent.seed = mix(extent.seed.wrapping_add(1));
            }
            seeds.push(extent.seed);
            self.new_extents.push(extent.id);
        }
        (header.extents, header.size_bytes) = (extents, size_bytes);
    }

    pub async fn write(&mut self) -> io::Result<()> {
        let device = &*self.span.medium.blocking;
        match self.span.front() {
            Some(front) if front.labelled => {}
            Some(_) => write_in_turn(device, &[(label(), 0)]).await?,
            None => write_in_turn(device, &blank_front()).await?,
        }
        let last_copy = self.span.front().map_or(0, |front| front.best_copy);
        let copies = self.header.copies(last_copy).ok_or_else(|| io::Error::other("its header is too large"))?;
        write_in_turn(device, &copies).await?;
        self.span.content = Content::Ours(Box::new(Front { labelled: true, header: None, best_copy: 0 }));
        self.rules.repair(device).await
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
