//! Where a store's witness file lies: on the host rather than on the cache's disks, and where a reboot leaves it.

use std::path::{self, Path, PathBuf};

use xxhash_rust::xxh3::xxh3_64;

use super::Storage;
use crate::environment::Environment;

const SYSTEM_FOLDER: &str = "/var/lib/ringroad";

impl Storage {
    /// Names the witness after the configuration folder, whatever storage that lists now.
    pub(crate) fn place_witness_for_folder(&mut self, folder: &Path, env: &Environment) {
        let folders = [service_folder(env), Some(SYSTEM_FOLDER.into()), env.user_state_folder()];
        self.witness_paths = paths_in(folders, vec![folder]);
    }

    /// Names it after the spans, for a proxy that has no folder.
    pub(crate) fn place_witness_for_spans(&mut self, env: &Environment) {
        let folders = [service_folder(env), env.user_state_folder(), Some(SYSTEM_FOLDER.into())];
        self.witness_paths = paths_in(folders, self.spans.iter().map(|span| &*span.path).collect());
    }
}

/// Links are not followed: one that leads to each new release of a folder still names the same proxy.
fn paths_in(folders: [Option<PathBuf>; 3], owners: Vec<&Path>) -> Vec<PathBuf> {
    let whole = |path: &Path| path::absolute(path).unwrap_or_else(|_| path.into()).components().collect::<PathBuf>();
    let mut owners: Vec<_> = owners.into_iter().map(|path| whole(path).into_os_string().into_encoded_bytes()).collect();
    owners.sort();
    let name = format!("{:016x}.witness", xxh3_64(&owners.join(&0)));
    let mut paths: Vec<_> = folders.into_iter().flatten().map(|folder| folder.join(&name)).collect();
    paths.dedup();
    paths
}

/// The first of a systemd unit's `StateDirectory=`.
fn service_folder(env: &Environment) -> Option<PathBuf> {
    std::env::split_paths(env.get("STATE_DIRECTORY")?).next().filter(|folder| folder.is_absolute())
}
