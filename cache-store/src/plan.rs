//! What the operator asks of the store: spans, volumes, hosting and settings.

use std::collections::BTreeSet;
use std::path::PathBuf;

use crate::error::{Fault, OpenError};

/// Smaller averages are raised to this, the least that a record takes.
const MIN_OBJECT_BYTES: u64 = 512;

#[derive(Clone, Debug, Default)]
pub struct Plan {
    pub spans: Vec<SpanPlan>,
    /// With none, all spans make one volume, number 0.
    pub volumes: Vec<VolumePlan>,
    /// With no default rule, other hosts use every volume.
    pub hosting: Vec<HostingRule>,
    pub settings: Settings,
}

#[derive(Clone, Debug, Default)]
pub struct SpanPlan {
    /// A block device, a file, or a folder that gets a file.
    pub path: PathBuf,
    /// With none, the whole device or existing file.
    pub size_bytes: Option<u64>,
    /// The volumes that have this span to themselves. With none, it is shared by the volumes that claim no span.
    pub claims: Vec<Claim>,
    /// Seeds the span's share of the keys when it is formatted, so that a new disk takes over from a dead one.
    pub id: Option<String>,
    /// `file:line`, for messages.
    pub origin: String,
}

impl SpanPlan {
    pub fn new(path: impl Into<PathBuf>, size_bytes: Option<u64>) -> Self {
        Self { path: path.into(), size_bytes, ..Self::default() }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Claim {
    pub volume: u8,
    pub size: VolumeSize,
}

#[derive(Clone, Debug)]
pub struct VolumePlan {
    pub number: u8,
    /// The volume's part of the spans that are not claimed.
    pub size: VolumeSize,
    /// Reported in [`StripeInfo`](crate::StripeInfo), for whoever fills the RAM tier.
    pub ram_cache: bool,
    /// Replaces [`Settings::average_object_bytes`].
    pub average_object_bytes: Option<u64>,
    /// Replaces [`Settings::fragment_bytes`].
    pub fragment_bytes: Option<usize>,
    pub origin: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum VolumeSize {
    Bytes(u64),
    Percent(u8),
    /// An even part of what the others leave.
    Rest,
}

#[derive(Clone, Debug)]
pub struct HostingRule {
    pub pattern: HostPattern,
    pub volumes: Vec<u8>,
    pub origin: String,
}

/// A host name wins over a domain, and a longer domain over a shorter one.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum HostPattern {
    Host(String),
    /// The name itself and every name under it.
    Domain(String),
    Default,
}

#[derive(Clone, Debug)]
pub struct Settings {
    /// The directory has room for one record per this many bytes.
    pub average_object_bytes: u64,
    /// Reported in [`StripeInfo`](crate::StripeInfo), for whoever cuts bodies into fragments.
    pub fragment_bytes: usize,
    /// Aligns reads to this size where it is above the device's own.
    pub force_sector_bytes: Option<u32>,
    /// Only a hit this close ahead of the write cursor saves a record. With 0, a hit anywhere in the log does.
    pub hit_evacuate_percent: u8,
    /// Larger records are not saved by hits.
    pub hit_evacuate_limit_bytes: Option<u64>,
    pub permit_pinning: bool,
    /// Failures in a row that take a span offline.
    pub max_disk_errors: u32,
    /// For each witness file, the paths that it may have, the best first. A witness serves one store: spans of any
    /// other are emptied.
    pub witnesses: Vec<Vec<PathBuf>>,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            average_object_bytes: 8000,
            fragment_bytes: 1 << 20,
            force_sector_bytes: None,
            hit_evacuate_percent: 0,
            hit_evacuate_limit_bytes: None,
            permit_pinning: false,
            max_disk_errors: 5,
            witnesses: Vec::new(),
        }
    }
}

impl Plan {
    pub(crate) fn object_bytes(&self, volume: u8) -> u64 {
        let own = self.volume(volume).and_then(|volume| volume.average_object_bytes);
        own.unwrap_or(self.settings.average_object_bytes).max(MIN_OBJECT_BYTES)
    }

    pub(crate) fn fragment_bytes(&self, volume: u8) -> usize {
        self.volume(volume).and_then(|volume| volume.fragment_bytes).unwrap_or(self.settings.fragment_bytes)
    }

    fn volume(&self, number: u8) -> Option<&VolumePlan> {
        self.volumes.iter().find(|volume| volume.number == number)
    }

    /// The faults that show without looking at a disk.
    pub(crate) fn contradictions(&self) -> Vec<OpenError> {
        let mut errors = Vec::new();
        let mut refuse = |origin: &str, message: String| errors.push(OpenError::new(origin, Fault::Plan, message));
        if let Some(bytes) = self.settings.force_sector_bytes.filter(|bytes| ![512, 1024, 2048, 4096].contains(bytes)) {
            refuse("", format!("the forced sector size is {bytes}; it must be 512, 1024, 2048 or 4096"));
        }
        let mut numbers = BTreeSet::new();
        for volume in &self.volumes {
            if !numbers.insert(volume.number) {
                refuse(&volume.origin, format!("volume {} is defined twice", volume.number));
            }
        }
        numbers.extend(self.spans.iter().flat_map(|span| &span.claims).map(|claim| claim.volume));
        let mut ids = BTreeSet::new();
        for span in &self.spans {
            if let Some(id) = span.id.as_ref().filter(|id| !ids.insert(*id)) {
                refuse(&span.origin, format!("id \"{id}\" is already used by another span"));
            }
        }
        for rule in &self.hosting {
            for number in rule.volumes.iter().filter(|number| !numbers.contains(number)) {
                refuse(&rule.origin, format!("volume {number} is not defined"));
            }
        }
        errors
    }
}
