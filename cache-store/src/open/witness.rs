//! Witness files. Spans tell each other what has happened, but a span cannot hear from one that is not there.
//!
//! A witness repeats the store's newest header and, while a span is away, its rules. It has the shape of a span
//! without extents, and is sparse.

use std::fs::{DirBuilder, File, OpenOptions};
use std::io;
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

use fastrand::Rng;

use super::deadline;
use crate::device::{PAGE_BYTES, read_insistently, write_in_turn};
use crate::held::Held;
use crate::key::Stamp;
use crate::layout::Layout;
use crate::plan::Plan;
use crate::rules::{Loaded, MAX_PAGES};
use crate::span::file::sync_folder_of;
use crate::span::header::{Front, Header};
use crate::span::{FRONT_BYTES, Medium};

/// An open witness file.
pub struct WitnessFile {
    pub path: PathBuf,
    pub medium: Medium,
    /// The pages that it has room for in each mirror of the rules.
    pub rule_pages: u32,
}

/// A witness during the start.
pub struct WitnessDraft {
    pub file: WitnessFile,
    pub found: Front,
    /// Salts its rules in this run.
    pub incarnation: u64,
    /// `None` unless it takes rules.
    pub rules: Option<Loaded>,
}

/// Opens the witnesses of the plan. A plan without spans gets no new ones.
pub fn open_all(
    plan: &Plan,
    limit: Duration,
    given: &Held,
    held: &mut Held,
    warnings: &mut Vec<String>,
) -> Vec<WitnessFile> {
    let mut witnesses = Vec::new();
    for places in &plan.settings.witnesses {
        let (places, may_create) = (places.clone(), !plan.spans.is_empty());
        let opened =
            given.try_clone().and_then(|given| deadline::run(limit, move || open(&places, may_create, &given)));
        let keep = |(path, file): (PathBuf, File)| {
            witnesses.push(WitnessFile {
                path: path.clone(),
                medium: deadline::medium(&file, limit)?,
                rule_pages: MAX_PAGES,
            });
            held.files.push((path, file));
            Ok(())
        };
        if let Err(error) = opened.and_then(|opened| opened.map_or(Ok(()), keep)) {
            warnings.push(format!("cannot keep a witness file, so a disk that is missing may miss purges: {error}"));
        }
    }
    witnesses
}

/// The first of `places` that exists, or else the first that can be made.
fn open(places: &[PathBuf], may_create: bool, given: &Held) -> io::Result<Option<(PathBuf, File)>> {
    // The places depend on the user, and a process that has given up root may not even see the file that it was handed.
    let is_wanted = |path: &Path| match places {
        [only] => only == path,
        _ => places.iter().any(|place| place.file_name() == path.file_name()),
    };
    if let Some((path, file)) =
        given.files.iter().filter(|(path, _)| is_wanted(path)).find_map(|(it, _)| given.find(it))
    {
        return claim(path, file).map(Some);
    }
    let existing = places.iter().filter(|place| place.exists());
    let mut failures = Vec::new();
    for path in existing.chain(places.iter().filter(|place| may_create && !place.exists())) {
        match create(path).and_then(|file| claim(path, file)) {
            Ok(opened) => return Ok(Some(opened)),
            Err(error) => failures.push(format!("{}: {error}", path.display())),
        }
    }
    if failures.is_empty() { Ok(None) } else { Err(io::Error::other(failures.join("; "))) }
}

fn create(path: &Path) -> io::Result<File> {
    if let Some(folder) = path.parent() {
        DirBuilder::new().recursive(true).mode(0o750).create(folder)?;
    }
    OpenOptions::new().read(true).write(true).create(true).truncate(false).mode(0o600).open(path)
}

fn claim(path: &Path, file: File) -> io::Result<(PathBuf, File)> {
    file.try_lock().map_err(|_| io::Error::other("another process has it"))?;
    let (len, size_bytes) = (file.metadata()?.len(), (FRONT_BYTES + 2 * MAX_PAGES as usize * PAGE_BYTES) as u64);
    if len < size_bytes {
        file.set_len(size_bytes)?;
    }
    if len == 0 {
        sync_folder_of(path)?;
    }
    Ok((path.to_owned(), file))
}

impl WitnessDraft {
    pub async fn read(file: WitnessFile, random: &mut Rng) -> Self {
        let bytes = read_insistently(&*file.medium.blocking, FRONT_BYTES, 0).await;
        let found = bytes.ok().and_then(|bytes| Front::decode(&bytes).ok()).unwrap_or_default();
        Self { file, found, incarnation: random.u64(1..), rules: None }
    }

    /// Reads its rules if it has kept them up to `latest`.
    pub async fn read_rules(&mut self, latest: &Layout) {
        let is_current = |it: &&Header| !it.layout.absences.is_empty() && it.layout.descends_from(latest);
        let Some(header) = self.found.header.as_ref().filter(is_current) else { return };
        if header.rule_pages == self.file.rule_pages
            && let Ok(Some(rules)) = Loaded::read(&*self.file.medium.blocking, header).await
        {
            (self.incarnation, self.rules) = (header.incarnation, Some(rules));
        }
    }

    /// Its own version of the header that all spans share.
    pub fn header(&self, common: &Header) -> Header {
        Header { incarnation: self.incarnation, rule_pages: self.file.rule_pages, ..common.clone() }
    }

    /// Writes the rules, and then the header that vouches for them.
    pub async fn write(&mut self, common: &Header, retired_through: Stamp) -> io::Result<()> {
        let is_outdated = |old: &Header| old.incarnation != self.incarnation && !old.layout.absences.is_empty();
        if let Some(old) = self.found.header.clone().filter(is_outdated) {
            self.write_header(Header { layout: old.layout.without_absences(), ..old }).await?;
        }
        let rules = self.rules.as_mut().map(|rules| rules.take_writes(retired_through)).unwrap_or_default();
        let is_complete = write_in_turn(&*self.file.medium.blocking, &rules).await.is_ok() && self.rules.is_some();
        let mut header = self.header(common);
        if !is_complete {
            (self.rules, header.layout) = (None, header.layout.without_absences());
        }
        self.write_header(header).await
    }

    async fn write_header(&mut self, header: Header) -> io::Result<()> {
        let copies = header.copies(self.found.best_copy).ok_or_else(|| io::Error::other("its header is too large"))?;
        write_in_turn(&*self.file.medium.blocking, &copies).await?;
        self.found.header = Some(header);
        Ok(())
    }
}
