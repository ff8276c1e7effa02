//! A configuration as parts, each of which a reload keeps if nothing that it was made from has changed.

use std::collections::BTreeMap;
use std::hash::Hash;
use std::sync::Arc;

use crate::access::Categories;
use crate::plugins::PluginLine;
use crate::problem::{Problem, Problems};
use crate::recipe::{Reload, Reread};
use crate::watch::{self, Watched, hash_of};
use crate::{Config, Records, Storage};

/// What the next reload needs to know of this one.
#[derive(Debug, Default)]
pub(crate) struct Kept {
    pub parts: BTreeMap<&'static str, Arc<Part>>,
    pub categories: Arc<Categories>,
    pub plugin_lines: Vec<PluginLine>,
    /// As the files have it.
    pub storage: Option<Storage>,
}

#[derive(Debug)]
pub(crate) struct Part {
    /// A hash of all but files that it was made from.
    inputs: u64,
    files: Vec<Watched>,
    warnings: Vec<Problem>,
}

impl Kept {
    pub fn shares(&self, key: &str, other: &Self) -> bool {
        self.parts.get(key).zip(other.parts.get(key)).is_some_and(|(own, other)| Arc::ptr_eq(own, other))
    }

    pub fn files(&self) -> impl Iterator<Item = &Watched> {
        self.parts.values().flat_map(|part| &part.files)
    }
}

/// The parts as they are put together.
pub(crate) struct Assembly<'a, 'b> {
    pub records: &'a Records,
    pub reload: Option<&'a mut Reload<'b>>,
    pub problems: &'a mut Problems,
    pub parts: BTreeMap<&'static str, Arc<Part>>,
}

impl Assembly<'_, '_> {
    /// `records` are the beginnings of the names of those that the part reads, and `more` is whatever else it does.
    pub fn part<T>(
        &mut self,
        (key, records, more): (&'static str, &[&str], impl Hash),
        keep: impl FnOnce(&Config) -> T,
        build: impl FnOnce(&mut Problems) -> T,
    ) -> T {
        let inputs = hash_of((self.records.hash_of(records), more));
        if let Some(Reload { running, reread, .. }) = &self.reload
            && let Some(part) = running.kept.parts.get(key).filter(|part| part.inputs == inputs)
            && (*reread == Reread::Nothing || !part.files.iter().any(Watched::has_changed))
        {
            part.warnings.iter().for_each(|it| self.problems.warn(&it.place, it.cause.clone()));
            self.parts.insert(key, part.clone());
            return keep(running);
        }
        self.reload.iter_mut().for_each(|reload| reload.progress.begin(key));
        let (mark, (value, files)) = (self.problems.noted().len(), watch::during(|| build(self.problems)));
        let warnings = self.problems.noted()[mark..].to_vec();
        self.reload.iter_mut().for_each(|reload| reload.progress.end(key, watch::main_file(&files), &warnings));
        self.parts.insert(key, Arc::new(Part { inputs, files, warnings }));
        value
    }
}
