//! Where the cache is kept: spans, the volumes that divide them, and the hosts assigned to volumes.

mod checks;
mod lines;
mod witness;
mod yaml;

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::str::FromStr;

use crate::address::{in_domain, is_host};
use crate::number::parse_size;
use crate::problem::{Place, Problems};
use crate::text::Source;

/// The layout of the store, the same whichever files described it. Every index and volume number in it is valid.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Storage {
    /// With none, nothing is stored.
    pub spans: Vec<Span>,
    /// With none, all spans form one volume.
    pub volumes: Vec<Volume>,
    /// With none, every host uses every volume. Otherwise one rule is for [`Hosts::Any`].
    pub hosts: Vec<HostRule>,
    /// Where this proxy's witness file may be, the best place first. It tells a disk that returns what it has missed.
    pub witness_paths: Vec<PathBuf>,
}

/// A raw device, a file, or a folder that gets a file.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Span {
    pub path: PathBuf,
    /// In bytes. Without it, the size of the device or file.
    pub size: Option<u64>,
    /// The operator's name for it: `id=` in `storage.config`, `hash_seed` in `storage.yaml`.
    pub id: Option<String>,
    pub place: Place,
}

/// A part of the store that hosts can be assigned to.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Volume {
    /// From 1 to 255.
    pub number: u8,
    /// Its part of the spans that no volume claims. Without it, an even part of what the others leave.
    pub size: Option<Share>,
    /// The spans that it claims. If there are any, it lies on those alone and `size` is `None`. A claimed span is
    /// used only by the volumes that claim it; `volume=` in `storage.config` is a claim of 100%.
    pub spans: Vec<Claim>,
    /// Whether its objects may enter the RAM tier.
    pub ram_cache: bool,
    /// Replaces `proxy.config.cache.min_average_object_size`.
    pub average_object_size: Option<u64>,
    /// Replaces `proxy.config.cache.target_fragment_size`.
    pub fragment_size: Option<usize>,
    pub place: Place,
}

/// A volume's claim on one span.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Claim {
    /// An index into [`Storage::spans`].
    pub span: usize,
    /// Without it, an even part of what the other claims leave.
    pub size: Option<Share>,
}

/// An amount of storage.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Share {
    Bytes(u64),
    /// From 1 to 100.
    Percent(u8),
}

/// A line of `hosting.config`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct HostRule {
    pub hosts: Hosts,
    pub volumes: Vec<u8>,
    pub place: Place,
}

/// The hosts that a rule is for. Names are in lower case, without a dot at either end.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Hosts {
    Host(String),
    /// This name and every name beneath it.
    Domain(String),
    /// Those that no other rule names.
    Any,
}

/// The files that can describe the store.
pub(crate) struct Sources {
    pub yaml: Option<Source>,
    pub spans: Option<Source>,
    pub volumes: Option<Source>,
    pub hosts: Option<Source>,
}

impl Storage {
    /// Wherever in their files the two were written.
    pub(crate) fn is_same_as(&self, other: &Storage) -> bool {
        let unplaced = |mut it: Storage| {
            let places = (it.spans.iter_mut().map(|span| &mut span.place))
                .chain(it.volumes.iter_mut().map(|volume| &mut volume.place))
                .chain(it.hosts.iter_mut().map(|rule| &mut rule.place));
            places.for_each(|place| *place = Place::outside_files(""));
            Storage { witness_paths: Vec::new(), ..it }
        };
        unplaced(self.clone()) == unplaced(other.clone())
    }

    /// The most specific rule for `host`; nothing if there are no rules.
    pub fn rule_for(&self, host: &[u8]) -> Option<&HostRule> {
        let closeness = |rule: &HostRule| match &rule.hosts {
            Hosts::Host(name) => is_host(host, name).then_some(usize::MAX),
            Hosts::Domain(name) => in_domain(host, name).then_some(name.len()),
            Hosts::Any => Some(0),
        };
        let matches = self.hosts.iter().filter_map(|rule| Some((closeness(rule)?, rule)));
        matches.max_by_key(|(closeness, _)| *closeness).map(|(_, rule)| rule)
    }

    /// Gives the hosts that no rule names the volumes in `list`.
    pub(crate) fn set_default_volumes(&mut self, list: &str, place: &Place, problems: &mut Problems) {
        let known = |text: &str| match lines::parse_volume_number(text.trim())? {
            number if self.volumes.iter().any(|volume| volume.number == number) => Ok(number),
            number => Err(format!("volume {number} is not defined")),
        };
        let volumes: BTreeSet<_> = list.split(',').filter_map(|text| problems.ignore(place, known(text))).collect();
        if !volumes.is_empty() {
            self.hosts.retain(|rule| rule.hosts != Hosts::Any);
            self.hosts.push(HostRule {
                hosts: Hosts::Any,
                volumes: volumes.into_iter().collect(),
                place: place.clone(),
            });
        }
    }

    /// Relative paths start from `root`.
    pub(crate) fn read(sources: &Sources, root: &Path, problems: &mut Problems) -> Storage {
        let mut storage = match &sources.yaml {
            Some(source) => {
                for (place, _) in
                    [&sources.spans, &sources.volumes].into_iter().flatten().filter_map(|old| old.lines().next())
                {
                    problems.warn(&place, "this file has no effect, since there is a storage.yaml");
                }
                yaml::read(source, problems)
            }
            None => lines::read(sources.spans.as_ref(), sources.volumes.as_ref(), root, problems),
        };
        storage.hosts = sources.hosts.as_ref().map(|source| lines::read_hosts(source, problems)).unwrap_or_default();
        for span in &mut storage.spans {
            span.path = root.join(&span.path).components().collect();
        }
        storage.settle_hosts(problems);
        storage.check(problems);
        storage
    }
}

impl FromStr for Span {
    type Err = String;

    /// Parses the `PATH[:SIZE]` of the command line. A colon that no digit follows is part of the path.
    fn from_str(text: &str) -> Result<Span, String> {
        // Names under /dev/disk/by-path hold colons and digits of their own.
        let is_size = |size: &str| size.starts_with(|c: char| c.is_ascii_digit()) && !size.contains(['/', '-']);
        let (path, size) = match text.rsplit_once(':') {
            Some((path, size)) if is_size(size) && !Path::new(text).exists() => (path, Some(parse_size(size)?)),
            _ => (text, None),
        };
        if path.is_empty() {
            return Err("the path is empty; write PATH or PATH:SIZE, such as /var/cache/ringroad:10G".into());
        }
        Ok(Span { path: path.into(), size, id: None, place: Place::outside_files("--storage") })
    }
}

impl Volume {
    fn new(number: u8, place: Place) -> Volume {
        Volume {
            number,
            size: None,
            spans: Vec::new(),
            ram_cache: true,
            average_object_size: None,
            fragment_size: None,
            place,
        }
    }
}
