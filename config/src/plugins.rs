//! Which plugins are named, and with what arguments: `plugin.config` and `plugin.yaml`. What a name stands for is not
//! known here.

use std::path::{Path, PathBuf};

use crate::folder::prefer;
use crate::number::parse_integer;
use crate::problem::{Place, Problems, quoted};
use crate::records::{Records, Value};
use crate::text::{self, Source, parse_switch};
use crate::yaml::{self, Fields, Node};

const MOST_PLUGINS: usize = 64;
/// The name by which a plugin reads the `config` that `plugin.yaml` gives it.
const INLINE_FILE: &str = "<inline>";

/// Global plugins that only observe or economise. Any other may guard or redirect requests.
const DISPENSABLE: &[&str] = &[
    "astats_over_http.so",
    "background_fetch.so",
    "collapsed_forwarding.so",
    "compress.so",
    "header_freq.so",
    "memory_profile.so",
    "remap_stats.so",
    "server_push_preload.so",
    "stats_over_http.so",
    "system_stats.so",
    "tcpinfo.so",
    "traffic_dump.so",
    "webp_transform.so",
    "xdebug.so",
];

/// Plugins that only choose how responses are fetched and stored.
const FOR_CACHING: &[&str] =
    &["cache_promote.so", "cache_range_requests.so", "cachekey.so", "fq_pacing.so", "prefetch.so", "slice.so"];

/// Parts of the names of the records by which a rule can keep requests out or responses private.
const GUARDING_RECORDS: &[&str] = &[".cache.", ".anonymize_", ".ssl.", "_max_size", "max_post_size"];

#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Plugins {
    /// In the order that they are called.
    pub global: Vec<PluginLine>,
    /// Where plugins look for their files.
    pub folder: PathBuf,
    pub root: PathBuf,
}

/// One mention of a plugin.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct PluginLine {
    /// Its file's name, without any folder.
    pub name: String,
    /// The same with any folder, as it is written.
    pub path: String,
    pub arguments: Vec<String>,
    /// The text of a file that is given in place. The first argument names it.
    pub inline: Option<String>,
    pub place: Place,
}

impl PluginLine {
    /// A mention at `place` that has no arguments yet.
    pub fn new(path: &str, place: &Place) -> Self {
        let name = path.rsplit('/').next().unwrap_or_default().into();
        Self { name, path: path.into(), arguments: Vec::new(), inline: None, place: place.clone() }
    }

    /// Whether serving may go on without it, if it is global and cannot be loaded.
    pub fn is_dispensable(&self) -> bool {
        DISPENSABLE.contains(&&*self.name)
    }

    /// Whether it can be set up to refuse or protect requests.
    pub(crate) fn may_guard(&self) -> bool {
        if self.name == "conf_remap.so" {
            // An argument without a value names a file, which may set anything.
            let guards = |(name, _): (&str, _)| GUARDING_RECORDS.iter().any(|part| name.contains(part));
            return self.arguments.iter().any(|argument| argument.split_once('=').is_none_or(guards));
        }
        !self.is_dispensable() && !FOR_CACHING.contains(&&*self.name)
    }

    pub fn inline_file(&self, name: &str) -> Option<&str> {
        self.inline.as_deref().filter(|_| name == INLINE_FILE)
    }

    /// The plugin that `path_key` names, with its `params`.
    pub(crate) fn from_yaml(node: &Node, fields: &Fields, path_key: &str, problems: &mut Problems) -> Option<Self> {
        let mut line = Self::new(fields.required(path_key, problems)?.text(problems)?, &node.place);
        let params = fields.get("params").map(Node::items).unwrap_or_default();
        line.arguments = params.iter().filter_map(|param| param.text(problems)).map(String::from).collect();
        Some(line)
    }

    /// An argument that begins with `$` stands for that record's value.
    fn expand(mut self, records: &Records, problems: &mut Problems) -> Self {
        for argument in &mut self.arguments {
            let Some(name) = argument.strip_prefix('$') else { continue };
            match records.get(name) {
                Some(Value::String(text)) => *argument = text.to_string(),
                Some(number) => *argument = number.to_string(),
                None => {
                    problems.warn(&self.place, format!("{} is not a record, so it is passed as it is", quoted(name)))
                }
            }
        }
        self
    }
}

impl Plugins {
    /// The lines as they are written.
    pub(crate) fn read(folder: &Path, problems: &mut Problems) -> Vec<PluginLine> {
        let (newer, older) =
            (Source::read(folder, "plugin.yaml", problems), Source::read(folder, "plugin.config", problems));
        let newer = newer.filter(|newer| newer.lines().any(|(_, line)| line != "---"));
        let source = prefer(newer, older, problems);
        source.iter().filter(|source| !source.is_yaml()).for_each(|source| source.check_quotes(problems));
        let lines = match source {
            Some(source) if source.is_yaml() => read_yaml(&source, problems).unwrap_or_default(),
            source => source.iter().flat_map(Source::lines).filter_map(|it| read_line(it, problems)).collect(),
        };
        if let Some(excess) = lines.iter().filter(|line| !line.is_dispensable()).nth(MOST_PLUGINS) {
            problems.error(&excess.place, format!("more than {MOST_PLUGINS} global plugins"));
        }
        lines
    }

    pub(crate) fn new(
        lines: &[PluginLine],
        (folder, root): (&Path, &Path),
        records: &Records,
        problems: &mut Problems,
    ) -> Self {
        Self {
            global: lines.iter().map(|line| line.clone().expand(records, problems)).collect(),
            folder: folder.into(),
            root: root.into(),
        }
    }
}

fn read_line((place, mut rest): (Place, &str), problems: &mut Problems) -> Option<PluginLine> {
    let mut line: Option<PluginLine> = None;
    while !rest.is_empty() && !rest.starts_with('#') {
        let split = match rest.strip_prefix('"') {
            Some(inside) => inside.split_once('"'),
            None => Some(rest.split_at(rest.find([' ', '\t', '#']).unwrap_or(rest.len()))),
        };
        let (word, later) = split.unwrap_or_else(|| {
            problems.warn(&place, "a quote is not closed, so it runs to the end of the line");
            (&rest[1..], "")
        });
        match &mut line {
            None => line = Some(PluginLine::new(word, &place)),
            Some(line) => line.arguments.push(word.into()),
        }
        rest = later.trim_start();
    }
    line
}

fn read_yaml(source: &Source, problems: &mut Problems) -> Option<Vec<PluginLine>> {
    let root = yaml::parse(source, problems)?;
    let (mut lines, listed) = (Vec::new(), root.tolerant_fields(&["plugins"], &["plugins"], problems)?.get("plugins")?);
    for node in listed.items() {
        let keys = ["path", "enabled", "params", "config", "load_order"];
        let Some(fields) = node.tolerant_fields(&keys, &keys, problems) else { continue };
        let Some(mut line) = PluginLine::from_yaml(node, &fields, "path", problems) else { continue };
        line.inline = fields.get("config").and_then(|config| config.text(problems)).map(String::from);
        line.arguments.splice(..0, line.inline.as_ref().map(|_| INLINE_FILE.into()));
        let whole =
            |text: &str| parse_integer(text).ok_or_else(|| format!("expected an integer, not {}", quoted(text)));
        let order = fields.get("load_order").and_then(|order| order.parse(whole, problems));
        if fields.get("enabled").and_then(|enabled| enabled.parse(parse_switch, problems)) != Some(false) {
            lines.push((order, line));
        }
    }
    lines.sort_by_key(|(order, _)| (order.is_none(), *order));
    Some(lines.into_iter().map(|(_, line)| line).collect())
}

/// A regular file of no more than 64 MiB.
pub fn read_file(path: &Path) -> Result<Vec<u8>, String> {
    text::read_bytes(path)
}

/// As every configuration file is decoded.
pub fn decode_text(bytes: &[u8]) -> Result<String, String> {
    text::decode(bytes)
}
