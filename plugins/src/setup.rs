//! What a plugin is made from: its arguments, and the files that they name.

use std::collections::HashMap;
use std::fmt::Display;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use ringroad_config::characters::is_control;
use ringroad_config::plugins::{PluginLine, decode_text, read_file};
use ringroad_config::{Config, Place, Problem, Records, Rule, Severity};

use ringroad_txn::Author;

use crate::nested::NestedPlugin;
use crate::per_core::PerCore;
use crate::plugin::Erased;
use crate::{Error, RecordValue, RemapRule, Result};

/// Of warnings, and of errors.
const MOST_FINDINGS: usize = 100;
const DEEPEST_NESTING: usize = 4;

/// What a plugin is made from.
pub struct Setup<'a> {
    line: &'a PluginLine,
    rule: Option<&'a Rule>,
    config: &'a Config,
    /// Those of the plugin that this one replaces in a reload.
    earlier_files: &'a [ReadFile],
    /// In a rollback, what is read in place of the files.
    pub(crate) restored: Option<&'a PluginFiles>,
    maker: &'a Maker<'a>,
    /// How many plugins lie between this one and the line that names it.
    depth: usize,
    pub(crate) is_check: bool,
    pub(crate) files: Vec<ReadFile>,
    pub(crate) heeded: Vec<(String, Option<RecordValue>)>,
    pub(crate) warnings: Vec<Warning>,
    pub(crate) errors: Vec<Error>,
}

/// Makes the plugin that a setup is for.
pub(crate) type Maker<'a> = dyn Fn(&mut Setup<'_>) -> Result<(Author, Arc<dyn Erased>)> + 'a;

/// Where a plugin is named.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Scope {
    /// Named in `plugin.config` or `plugin.yaml`.
    Global,
    /// Named on a remap rule.
    Rule,
}

pub(crate) struct ReadFile {
    pub path: PathBuf,
    name: String,
    hash: u64,
    /// Nothing for a file that is known by its date.
    content: Option<Content>,
    was_readable: bool,
}

type Content = Arc<std::result::Result<Vec<u8>, String>>;

/// The files that a set of plugins has read, as they were then.
#[derive(Clone, Default)]
pub struct PluginFiles(HashMap<PathBuf, Content>);

/// Without a place, it is about the line that names the plugin.
pub(crate) struct Warning(Option<Place>, String);

impl<'a> Setup<'a> {
    pub(crate) fn new(
        line: &'a PluginLine,
        rule: Option<&'a Rule>,
        config: &'a Config,
        earlier_files: &'a [ReadFile],
        maker: &'a Maker<'a>,
    ) -> Self {
        let (files, heeded, warnings, errors) = Default::default();
        Self {
            line,
            rule,
            config,
            earlier_files,
            restored: None,
            maker,
            depth: 0,
            is_check: false,
            files,
            heeded,
            warnings,
            errors,
        }
    }

    /// The plugin's name or path, as the configuration spells it.
    pub fn plugin_path(&self) -> &'a str {
        &self.line.path
    }

    /// Whether the plugin is made for `ringroad check`, and so will never be called.
    pub fn is_check(&self) -> bool {
        self.is_check
    }

    /// Makes another plugin, as if it were named with these arguments on a remap rule.
    pub fn plugin(&mut self, name: &str, arguments: &[String]) -> Result<NestedPlugin> {
        if self.depth == DEEPEST_NESTING {
            return Err(format!("plugins may nest {DEEPEST_NESTING} deep").into());
        }
        let mut line = PluginLine::new(name, &self.line.place);
        line.arguments = arguments.into();
        let mut own = Setup::new(&line, self.rule, self.config, self.earlier_files, self.maker);
        (own.depth, own.is_check, own.restored) = (self.depth + 1, self.is_check, self.restored);
        let made = (self.maker)(&mut own);
        self.files.append(&mut own.files);
        self.heeded.append(&mut own.heeded);
        own.warnings.into_iter().for_each(|Warning(place, cause)| self.note(place, format_args!("{name}: {cause}")));
        self.errors.append(&mut own.errors);
        let (name, plugin) = made.map_err(|error| format!("{name}: {error}"))?;
        Ok(NestedPlugin { name, plugin, handler: PerCore::new() })
    }

    /// The arguments, without the plugin's own name.
    pub fn arguments(&self) -> &'a [String] {
        &self.line.arguments
    }

    /// Where the plugin is named.
    pub fn scope(&self) -> Scope {
        if self.rule.is_some() || self.depth > 0 { Scope::Rule } else { Scope::Global }
    }

    /// The remap rule that names the plugin. For a [shared](crate::Registry::with_shared) plugin it is the first.
    pub fn rule(&self) -> Option<RemapRule> {
        self.rule.map(RemapRule::of)
    }

    /// Whether any remap rule gives this same plugin this argument.
    pub fn is_given_on_a_rule(&self, argument: &str) -> bool {
        let mut lines = self.config.remap.plugin_chains().iter().flat_map(|chain| chain.iter());
        lines.any(|line| line.name == self.line.name && line.arguments.iter().any(|own| own == argument))
    }

    /// The records as they are now. A plugin outlives reloads that leave its arguments and files alone, so it should
    /// ask each transaction for values that can change.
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
        let restored = self.restored.and_then(|files| files.0.get(&path).cloned());
        let content = restored.unwrap_or_else(|| Arc::new(read_file(&path)));
        let (hash, was_readable) = (hash_of(&content), content.is_ok());
        self.files.push(ReadFile { path, name: name.into(), hash, content: Some(content.clone()), was_readable });
        Ok(std::result::Result::clone(&content)?)
    }

    /// Like [`read`](Self::read), as text with `\n` between its lines.
    pub fn read_text(&mut self, name: &str) -> Result<String> {
        decode_text(&self.read(name)?).map_err(|cause| Error::new(cause).at(name, 0))
    }

    /// Like [`read`](Self::read), for YAML. Every scalar is a string.
    pub fn read_yaml(&mut self, name: &str) -> Result<serde_json::Value> {
        Ok(ringroad_config::yaml_to_json(name, &self.read(name)?)?)
    }

    /// The [`path`](Self::path) of a large file that the plugin opens by itself. A reload makes the plugin anew when
    /// the file's size or date has changed.
    pub fn depend_on(&mut self, name: &str) -> PathBuf {
        let path = self.path(name);
        let (hash, was_readable) = (hash_of_date(&path), path.is_file());
        self.files.push(ReadFile { path: path.clone(), name: name.into(), hash, content: None, was_readable });
        path
    }

    /// Whether the plugin that this one replaces in a reload could read the file.
    pub fn was_read_before(&self, name: &str) -> bool {
        self.earlier_files.iter().any(|file| file.was_readable && file.name == name)
    }

    /// Reports something that is accepted but has no effect.
    pub fn warn(&mut self, cause: impl Display) {
        self.note(None, cause);
    }

    /// Like [`warn`](Self::warn), about a line of the plugin's own file.
    pub fn warn_at(&mut self, file: &str, line: usize, cause: impl Display) {
        self.note(Error::new("").at(file, line).into_parts().0, cause);
    }

    /// Makes the setup fail, but lets the plugin read on, so that one `check` finds all the errors in a file.
    pub fn fail(&mut self, error: Error) {
        if self.errors.len() < MOST_FINDINGS {
            self.errors.push(error);
        }
    }

    fn note(&mut self, place: Option<Place>, cause: impl Display) {
        if self.warnings.len() < MOST_FINDINGS {
            self.warnings.push(Warning(place, cause.to_string()));
        }
    }
}

impl ReadFile {
    pub fn has_changed(&self) -> bool {
        self.hash != if self.content.is_none() { hash_of_date(&self.path) } else { hash_of(&read_file(&self.path)) }
    }

    /// Whether a plugin that is made now would read something else.
    pub fn is_replaced(&self, restored: Option<&PluginFiles>) -> bool {
        match restored.and_then(|files| files.0.get(&self.path)).zip(self.content.as_ref()) {
            Some((restored, own)) => restored != own,
            None => self.has_changed(),
        }
    }
}

impl PluginFiles {
    /// Has each of `files` share its content with an equal one that has been added before.
    pub(crate) fn share(&mut self, files: &mut [ReadFile]) {
        for (path, own) in files.iter_mut().filter_map(|file| Some((&file.path, file.content.as_mut()?))) {
            let known = self.0.entry(path.clone()).or_insert_with(|| own.clone());
            if known == own {
                *own = known.clone();
            }
        }
    }

    pub(crate) fn of<'a>(files: impl Iterator<Item = &'a ReadFile>) -> Self {
        Self(files.filter_map(|file| Some((file.path.clone(), file.content.clone()?))).collect())
    }
}

impl Warning {
    pub fn problem(&self, line: &PluginLine) -> Problem {
        let place = self.0.clone().unwrap_or_else(|| line.place.clone());
        Problem { severity: Severity::Warning, place, cause: printable(&format!("{}: {}", line.name, self.1)) }
    }
}

/// A cause may repeat what a file holds, and is shown on one line of a terminal.
pub(crate) fn printable(cause: &str) -> String {
    let show = |it: char| if is_control(it) { it.escape_default().to_string() } else { it.into() };
    cause.chars().map(show).collect()
}

fn hash_of_date(path: &Path) -> u64 {
    hash_of(&path.metadata().ok().map(|file| (file.len(), file.modified().ok())))
}

fn hash_of(value: &impl Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    value.hash(&mut hasher);
    hasher.finish()
}
