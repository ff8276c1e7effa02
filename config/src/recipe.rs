//! All that a configuration is made from, so that it can be made again.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde_json::{Value as Json, json};
use xxhash_rust::xxh3::xxh3_64;

use crate::Config;
use crate::environment::{Environment, USUAL_FOLDER};
use crate::folder::{Folder, prefer};
use crate::inline::{self, Inline};
use crate::one_origin::{self, OneOrigin};
use crate::problem::{Place, Problem, Problems};
use crate::records::file::{self, Places, Setting};
use crate::records::{Record, RecordError, Records, Status, yaml};
use crate::text::Source;
use crate::watch::{self, Watched};

/// For files that exist only while the proxy runs, unless `local_state_dir` names another.
pub const RUNTIME_FOLDER: &str = "/run/ringroad";
const SOCKET: &str = "jsonrpc20.sock";

#[derive(Clone, Debug)]
pub struct Recipe {
    base: Base,
    env: Environment,
    /// By full name: a value that was set at run time, and the one that the files gave then. It holds until they give
    /// another.
    set: BTreeMap<String, (String, Option<String>)>,
    inline: Inline,
}

#[derive(Clone, Debug)]
enum Base {
    Folder(PathBuf),
    OneOrigin(OneOrigin),
}

/// What was set or given at run time, in a form that one release can pass to the next.
pub type Amendments = Json;

pub struct Reload<'a> {
    pub running: &'a Config,
    pub reread: Reread,
    pub progress: &'a mut dyn Progress,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reread {
    /// Only what was set or given is applied. A file is read only if that bears on it.
    Nothing,
    ChangedFiles,
    /// The same, and changes that need a restart are not held back.
    ForRestart,
}

/// Hears of each part that a reload builds anew.
pub trait Progress {
    fn begin(&mut self, part: &'static str);

    /// `file` is the first that it read.
    fn end(&mut self, part: &'static str, file: Option<&Path>, problems: &[Problem]);

    /// Says what has changed in the part that has begun.
    fn note(&mut self, line: String);
}

/// How the records came about.
#[derive(Clone, Debug, Default)]
pub(crate) struct Settled {
    pub places: Places,
    /// Before the running values were put back for those that cannot change.
    pub wanted: Records,
    pub waiting: Vec<String>,
    pub files: Vec<Watched>,
    source: Option<Arc<Source>>,
}

impl Recipe {
    pub fn for_folder(folder: &Path, env: &Environment) -> Self {
        Self::on(Base::Folder(folder.into()), env)
    }

    pub fn for_one_origin(flags: OneOrigin, env: &Environment) -> Self {
        Self::on(Base::OneOrigin(flags), env)
    }

    fn on(base: Base, env: &Environment) -> Self {
        Self { base, env: env.clone(), set: BTreeMap::new(), inline: Inline::default() }
    }

    /// There is no snapshot if any problem is an error.
    pub fn load(&mut self) -> (Option<Config>, Vec<Problem>) {
        usable(self.make(None))
    }

    /// Gives a snapshot even if there are errors, so that what builds on it can be checked too. It must not be served.
    pub fn load_for_checking(&mut self) -> (Option<Config>, Vec<Problem>) {
        self.make(None)
    }

    /// Keep this recipe only if the result is put to use: what files have superseded is dropped from it.
    pub fn reload(&mut self, mut reload: Reload<'_>) -> (Option<Config>, Vec<Problem>) {
        usable(self.make(Some(&mut reload)))
    }

    /// Gives a record a value for the next load.
    pub fn set(&mut self, name: &str, value: &str) -> Result<&'static Record, RecordError> {
        Records::default().set(name, value)?;
        let record = Record::find(name).ok_or_else(|| RecordError::Unknown { name: name.into() })?;
        self.set.insert(record.name(), (value.into(), None));
        Ok(record)
    }

    /// Puts `content` in place of the YAML file that `key` stands for. Records are only added to.
    pub fn give(&mut self, key: &str, content: &Json) -> Result<(), String> {
        let (source, mut problems) = (inline::source(key, content)?, Problems::default());
        match &self.base {
            _ if key == "records" => {}
            Base::OneOrigin(_) => return Err(format!("{key} cannot be given to a server that has no folder")),
            Base::Folder(_) => {
                self.inline.insert(key, source.text, None);
                return Ok(());
            }
        }
        for Setting { record, value, .. } in yaml::settings(&source, &mut problems) {
            self.set(&record.name(), &value).map_err(|error| error.to_string())?;
        }
        problems.noted().first().map_or(Ok(()), |problem| Err(problem.cause.clone()))
    }

    pub fn amendments(&self) -> Amendments {
        let inline: Vec<_> = self.inline.entries().collect();
        json!({ "set": self.set, "inline": inline })
    }

    /// What cannot be understood is left out.
    pub fn amend(&mut self, amendments: &Amendments) {
        self.set = serde_json::from_value(amendments["set"].clone()).unwrap_or_default();
        let inline: Vec<(String, String, _)> = serde_json::from_value(amendments["inline"].clone()).unwrap_or_default();
        inline.into_iter().for_each(|(key, text, file)| self.inline.insert(&key, text, file));
    }

    /// Where the control socket may be, the better place first. Only the records are read, and no fault is minded.
    pub fn socket_paths(&self) -> Vec<PathBuf> {
        let problems = &mut Problems::default();
        let (records, _) = self.read_records(self.records_file(problems).as_ref(), problems);
        let folders = match (&self.base, records.local_state_dir.as_deref()) {
            (Base::OneOrigin(flags), None) => return flags.socket_path(&self.env).into_iter().collect(),
            (Base::OneOrigin(_), Some(state)) => vec![state.into()],
            (Base::Folder(folder), Some(state)) => vec![self.env.root(folder).join(state)],
            (Base::Folder(folder), None) => {
                let state = Path::new(RUNTIME_FOLDER);
                // Every server on a host has the same default, and only root may create it.
                let whole = fs::canonicalize(folder).unwrap_or_else(|_| folder.clone());
                let own = format!("{:016x}", xxh3_64(whole.as_os_str().as_encoded_bytes()));
                vec![if whole == Path::new(USUAL_FOLDER) { state.into() } else { state.join(own) }, whole]
            }
        };
        folders.into_iter().map(|folder: PathBuf| folder.join(SOCKET)).collect()
    }

    fn make(&mut self, mut reload: Option<&mut Reload<'_>>) -> (Option<Config>, Vec<Problem>) {
        let mut problems = Problems::default();
        if let Base::Folder(path) = &self.base
            && let Err(error) = fs::read_dir(path)
        {
            let place = Place::outside_files(&path.to_string_lossy());
            problems.error(&place, format!("cannot read the configuration folder: {error}"));
            return (None, problems.finish());
        }
        let (records, settled) = self.settle(reload.as_deref_mut(), &mut problems);
        let mut config = match &self.base {
            Base::OneOrigin(flags) => one_origin::read(flags, &self.env, records, settled, &mut problems),
            Base::Folder(path) => {
                let (root, inline) = (self.env.root(path), &self.inline);
                Folder { path, root, records: &records, settled: &settled, inline }.read(reload, &mut problems)
            }
        };
        if let Base::Folder(path) = &self.base {
            config.storage.place_witness_for_folder(path, &self.env);
        }
        (Some(config), problems.finish())
    }

    fn settle(&mut self, reload: Option<&mut Reload<'_>>, problems: &mut Problems) -> (Records, Settled) {
        let (source, files) = match reload.as_ref().filter(|reload| reload.reread == Reread::Nothing) {
            Some(reload) => (reload.running.settled.source.clone(), reload.running.settled.files.clone()),
            None => watch::during(|| self.records_file(problems).map(Arc::new)),
        };
        let (mut records, mut places) = self.read_records(source.as_deref(), problems);
        self.set.retain(|name, (_, earlier)| {
            let now = records.get(name).map(|value| value.to_string()).unwrap_or_default();
            *earlier.get_or_insert_with(|| now.clone()) == now
        });
        for (record, (value, _)) in self.set.iter().filter_map(|(name, it)| Some((Record::find(name)?, it))) {
            let place = Place::outside_files("set at run time");
            file::apply(&mut records, &Setting { record, value: value.clone(), place: place.clone() }, problems);
            places.insert(record.name(), place);
        }
        let mut settled = Settled { places, wanted: records.clone(), waiting: Vec::new(), files, source };
        let Some(Reload { running, reread, progress }) = reload else { return (records, settled) };
        let is_fixed = |record: &&Record| !record.reloadable && matches!(record.status, Status::Works(_));
        for record in settled.wanted.differences(&running.records).filter(is_fixed) {
            if *reread != Reread::ForRestart {
                records.copy_from(&running.records, record);
                settled.waiting.push(record.name());
            }
        }
        let text = |settled: &Settled| settled.source.as_ref().map(|source| source.text.clone());
        if settled.wanted != running.settled.wanted || text(&settled) != text(&running.settled) || problems.errors() > 0
        {
            progress.begin("records");
            for name in settled.wanted.differences(&running.settled.wanted).map(Record::name) {
                let [old, new] = [&running.settled, &settled].map(|it| it.wanted.get(&name).map(|it| it.to_string()));
                let wait = if settled.waiting.contains(&name) { " (needs a restart)" } else { "" };
                progress.note(format!("{name}: {} -> {}{wait}", old.unwrap_or_default(), new.unwrap_or_default()));
            }
            progress.end("records", watch::main_file(&settled.files), problems.noted());
        }
        (records, settled)
    }

    fn records_file(&self, problems: &mut Problems) -> Option<Source> {
        let Base::Folder(path) = &self.base else { return None };
        let newer = Source::read(path, "records.yaml", problems);
        let older = Source::read_with(path, file::FILE, file::is_needed, problems);
        let has_older = older.as_ref().is_some_and(|older| older.lines().next().is_some());
        if let Some(stray) =
            newer.as_ref().filter(|newer| has_older && !crate::records::yaml::is_meant_to_be_read(newer))
        {
            problems.warn(&stray.place(0), "this file has no key \"records\", so records.config is read instead");
            return older;
        }
        prefer(newer, older, problems)
    }

    fn read_records(&self, source: Option<&Source>, problems: &mut Problems) -> (Records, Places) {
        let mut records = match &self.base {
            Base::Folder(_) => Records::default(),
            Base::OneOrigin(flags) => one_origin::defaults(flags),
        };
        let places = file::read(&mut records, source, &self.env, problems);
        (records, places)
    }
}

fn usable((config, problems): (Option<Config>, Vec<Problem>)) -> (Option<Config>, Vec<Problem>) {
    (config.filter(|_| !problems.iter().any(Problem::is_error)), problems)
}
