//! What a plugin is made from: its arguments, and the files that they name.

use std::fmt::Display;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::{Path, PathBuf};

use ringroad_config::plugins::{PluginLine, decode_text, read_file};
use ringroad_config::{Config, Place, Problem, Records, Severity};

use crate::error::printable;
use crate::{Error, RecordValue, Result};

const MOST_WARNINGS: usize = 100;

pub struct Setup<'a> {
    line: &'a PluginLine,
    scope: Scope,
    config: &'a Config,
    /// Those of the plugin that this one replaces in a reload.
    earlier_files: &'a [ReadFile],
    pub(crate) files: Vec<ReadFile>,
    pub(crate) heeded: Vec<(String, Option<RecordValue>)>,
    pub(crate) warnings: Vec<Warning>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Scope {
    /// Named in `plugin.config` or `plugin.yaml`.
    Global,
    /// Named on remap rules. Those with the same arguments share one plugin.
    Rule,
}

pub(crate) struct ReadFile {
    pub path: PathBuf,
    name: String,
    hash: u64,
    was_readable: bool,
}

/// Without a place, it is about the line that names the plugin.
pub(crate) struct Warning(Option<Place>, String);

impl<'a> Setup<'a> {
    pub(crate) fn new(line: &'a PluginLine, scope: Scope, config: &'a Config, earlier_files: &'a [ReadFile]) -> Self {
        Self { line, scope, config, earlier_files, files: Vec::new(), heeded: Vec::new(), warnings: Vec::new() }
    }

    /// Without the plugin's own name.
    pub fn arguments(&self) -> &'a [String] {
        &self.line.arguments
    }

    pub fn scope(&self) -> Scope {
        self.scope
    }

    /// As they are now. A plugin outlives reloads that leave its arguments and files alone, so it should ask each
    /// transaction for values that can change.
    pub fn records(&self) -> &'a Records {
        &self.config.records
    }

    /// One record, by its full name. A reload makes the plugin anew when its value has changed.
    pub fn record(&mut self, name: &str) -> Option<RecordValue> {
        let value = self.config.records.get(name);
        self.heeded.push((name.into(), value.clone()));
        value
    }

    /// The configuration folder.
    pub fn folder(&self) -> &'a Path {
        &self.config.plugins.folder
    }

    /// The folder that Traffic Server calls its prefix.
    pub fn root(&self) -> &'a Path {
        &self.config.plugins.root
    }

    /// Where a file is: `name` is relative to the configuration folder, or else to the root, unless it is absolute.
    pub fn path(&self, name: &str) -> PathBuf {
        let (usual, other) = (self.folder().join(name), self.root().join(name));
        if !usual.exists() && other.exists() { other } else { usual }
    }

    /// Reads the file at [`path`](Self::path). A reload makes the plugin anew when the file has changed.
    pub fn read(&mut self, name: &str) -> Result<Vec<u8>> {
        if let Some(text) = self.line.inline_file(name) {
            return Ok(text.into());
        }
        let path = self.path(name);
        let content = read_file(&path);
        self.files.push(ReadFile { path, name: name.into(), hash: hash_of(&content), was_readable: content.is_ok() });
        Ok(content?)
    }

    /// The same, as text with `\n` between its lines, however an editor saved it.
    pub fn read_text(&mut self, name: &str) -> Result<String> {
        decode_text(&self.read(name)?).map_err(|cause| Error::new(cause).at(name, 0))
    }

    /// Whether the plugin that this one replaces in a reload could read the file.
    pub(crate) fn was_read_before(&self, name: &str) -> bool {
        self.earlier_files.iter().any(|file| file.was_readable && file.name == name)
    }

    /// For what is accepted but has no effect.
    pub fn warn(&mut self, cause: impl Display) {
        self.note(None, cause);
    }

    /// The same, about a line of the plugin's own file.
    pub fn warn_at(&mut self, file: &str, line: usize, cause: impl Display) {
        self.note(Error::new("").at(file, line).into_parts().0, cause);
    }

    fn note(&mut self, place: Option<Place>, cause: impl Display) {
        if self.warnings.len() < MOST_WARNINGS {
            self.warnings.push(Warning(place, cause.to_string()));
        }
    }
}

impl ReadFile {
    pub fn has_changed(&self) -> bool {
        hash_of(&read_file(&self.path)) != self.hash
    }
}

impl Warning {
    pub fn problem(&self, line: &PluginLine) -> Problem {
        let place = self.0.clone().unwrap_or_else(|| line.place.clone());
        Problem { severity: Severity::Warning, place, cause: printable(&format!("{}: {}", line.name, self.1)) }
    }
}

fn hash_of(value: &impl Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    value.hash(&mut hasher);
    hasher.finish()
}
