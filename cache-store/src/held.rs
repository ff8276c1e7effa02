//! The open devices and files of a store. Whoever is given them can take the store over without a moment in which
//! it is unlocked, and without the right to open them.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use crate::span::file::{FILE_IN_FOLDER, Identity};

#[derive(Debug, Default)]
pub struct Held {
    pub files: Vec<(PathBuf, File)>,
    /// The paths among them of spans that are to stay offline.
    pub offline: Vec<PathBuf>,
}

impl Held {
    pub fn try_clone(&self) -> io::Result<Self> {
        let files = self.files.iter().map(|(path, file)| Ok((path.clone(), file.try_clone()?)));
        Ok(Self { files: files.collect::<io::Result<_>>()?, offline: self.offline.clone() })
    }

    /// What `path` leads to now, with the path that it is held under. A disk that has been replaced is not found.
    pub(crate) fn find(&self, path: &Path) -> Option<(&Path, File)> {
        let now = fs::metadata(path);
        let is_same = |(known, file): &&(PathBuf, File)| match &now {
            Ok(now) => file.metadata().is_ok_and(|held| Identity::of_existing(&held) == Identity::of_existing(now)),
            Err(error) => {
                error.kind() == ErrorKind::PermissionDenied && (known == path || *known == path.join(FILE_IN_FOLDER))
            }
        };
        let (known, file) = self.files.iter().find(is_same)?;
        Some((known, file.try_clone().ok()?))
    }
}
