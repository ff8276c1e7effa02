//! Keeps the folder for logs within its limit, by deleting rolled files and in the end by stopping the logs.

use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

/// What is left to the file system's other users.
const LEAST_FREE_BYTES: u64 = 10 << 20;
const MOST_FILES: usize = 1_000_000;
/// The form of `.START-END` in a rolled file's name, with 0 for any digit.
const TIMES: &[u8] = b".00000000.00h00m00s-00000000.00h00m00s";

pub struct Space {
    pub folder: PathBuf,
    pub limit_bytes: u64,
    pub headroom_bytes: u64,
    /// The logs whose rolled files may be deleted, each with its claim as a number of them.
    pub logs: Vec<(PathBuf, Option<u32>)>,
}

#[derive(Default)]
pub struct Usage {
    pub bytes: u64,
    pub is_full: bool,
}

pub struct Rolled {
    pub path: PathBuf,
    modified: Option<SystemTime>,
    bytes: u64,
}

impl Space {
    pub fn enforce(&self) -> Usage {
        let mut bytes: u64 = files(&self.folder).map(|(_, found)| found.len()).sum();
        let disk = rustix::fs::statvfs(&self.folder);
        let mut free = disk.map_or(u64::MAX, |disk| disk.f_bavail.saturating_mul(disk.f_frsize));
        let lacks =
            |bytes: u64, free: u64, wanted| bytes + wanted >= self.limit_bytes || free < LEAST_FREE_BYTES + wanted;
        let mut candidates = Vec::new();
        if lacks(bytes, free, self.headroom_bytes) {
            let inside = self.logs.iter().filter(|(path, _)| path.parent() == Some(&self.folder));
            candidates.extend(inside.map(|(path, claim)| (rolled_files(path).into_iter(), claim.unwrap_or(u32::MAX))));
        }
        while lacks(bytes, free, self.headroom_bytes) {
            // The log that has the most files for its claim loses its oldest.
            let excess = |(files, claim): &(std::vec::IntoIter<Rolled>, u32)| files.len() as f64 / f64::from(*claim);
            let greediest = candidates.iter_mut().max_by(|a, b| excess(a).total_cmp(&excess(b)));
            let Some(oldest) = greediest.and_then(|(files, _)| files.next()) else { break };
            if fs::remove_file(&oldest.path).is_ok() {
                tracing::info!("{} was deleted to make room for logs", oldest.path.display());
                (bytes, free) = (bytes.saturating_sub(oldest.bytes), free.saturating_add(oldest.bytes));
            }
        }
        Usage { bytes, is_full: lacks(bytes, free, 0) }
    }
}

/// The rolled files of the log at `path`, oldest first.
pub fn rolled_files(path: &Path) -> Vec<Rolled> {
    let name = path.file_name().unwrap_or_default().as_bytes();
    let folder = path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
    let mut rolled: Vec<_> = files(folder)
        .filter(|(path, _)| is_rolled_name(path.file_name().unwrap_or_default().as_bytes(), name))
        .map(|(path, found)| Rolled { path, modified: found.modified().ok(), bytes: found.len() })
        .collect();
    rolled.sort_by(|a, b| (a.modified, &a.path).cmp(&(b.modified, &b.path)));
    rolled
}

fn is_rolled_name(name: &[u8], log: &[u8]) -> bool {
    let middle =
        name.strip_prefix(log).and_then(|rest| rest.strip_prefix(b"_")?.strip_suffix(b".old")).unwrap_or_default();
    let fits = |(byte, form): (&u8, &u8)| if *form == b'0' { byte.is_ascii_digit() } else { byte == form };
    // A host's name has no underscore, so one more belongs to a log with a longer name.
    !middle.contains(&b'_') && middle.windows(TIMES.len()).any(|window| window.iter().zip(TIMES).all(fits))
}

fn files(folder: &Path) -> impl Iterator<Item = (PathBuf, fs::Metadata)> {
    let entries = fs::read_dir(folder).into_iter().flatten().flatten().take(MOST_FILES);
    entries.filter_map(|entry| Some((entry.path(), entry.metadata().ok().filter(fs::Metadata::is_file)?)))
}
