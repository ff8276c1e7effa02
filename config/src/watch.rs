//! Notes the files that a part of the configuration reads, so that a reload can tell whether any has changed.

use std::cell::RefCell;
use std::fs;
use std::hash::{Hash, Hasher};
use std::io::ErrorKind;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use xxhash_rust::xxh3::Xxh3Default;

use crate::text::{entries, read_bytes};

thread_local! {
    static NOTED: RefCell<Option<Vec<Watched>>> = const { RefCell::new(None) };
}

#[derive(Clone, Debug)]
pub(crate) struct Watched {
    path: Box<Path>,
    aspect: Aspect,
    hash: u64,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Aspect {
    Presence,
    Content,
    /// Of a folder.
    Names,
    /// For files that others read, and that this process may no longer be allowed to.
    Stamp,
}

impl Watched {
    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn has_changed(&self) -> bool {
        let look = || match self.aspect {
            Aspect::Presence => hash_of(is_absent(&self.path)),
            Aspect::Content => hash_of(read_bytes(&self.path)),
            Aspect::Names => hash_of(entries(&self.path)),
            Aspect::Stamp => stamp(&self.path),
        };
        during(look).0 != self.hash
    }
}

/// What `read` gives, and the files that it has looked at.
pub(crate) fn during<T>(read: impl FnOnce() -> T) -> (T, Vec<Watched>) {
    let outer = NOTED.replace(Some(Vec::new()));
    (read(), NOTED.replace(outer).unwrap_or_default())
}

/// The first that was read.
pub(crate) fn main_file(files: &[Watched]) -> Option<&Path> {
    files.iter().find(|file| file.aspect == Aspect::Content).map(Watched::path)
}

pub(crate) fn is_absent(path: &Path) -> bool {
    fs::symlink_metadata(path).is_err_and(|error| error.kind() == ErrorKind::NotFound)
}

pub(crate) fn note_presence(path: &Path) {
    note(path, Aspect::Presence, || hash_of(is_absent(path)));
}

pub(crate) fn note_content(path: &Path, content: &Result<Vec<u8>, String>) {
    note(path, Aspect::Content, || hash_of(content));
}

pub(crate) fn note_names(path: &Path, names: &Result<Vec<String>, String>) {
    note(path, Aspect::Names, || hash_of(names));
}

/// A number that changes whenever the file at `path` does, or a link on the way to it.
pub(crate) fn stamp(path: &Path) -> u64 {
    let facts = |it: fs::Metadata| (it.dev(), it.ino(), it.len(), it.ctime(), it.ctime_nsec(), it.mtime_nsec());
    let stamp = hash_of(fs::metadata(path).map(facts).map_err(|_| path));
    note(path, Aspect::Stamp, || stamp);
    stamp
}

pub(crate) fn hash_of(value: impl Hash) -> u64 {
    let mut hasher = Xxh3Default::new();
    value.hash(&mut hasher);
    hasher.finish()
}

fn note(path: &Path, aspect: Aspect, hash: impl FnOnce() -> u64) {
    NOTED.with_borrow_mut(|noted| {
        noted.as_mut().map(|all| all.push(Watched { path: path.into(), aspect, hash: hash() }))
    });
}
