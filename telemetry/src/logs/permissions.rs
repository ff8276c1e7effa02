//! Keeps logs, and the folders made for them, from users whom `logfile_perm` leaves out.

use std::fs::{self, DirBuilder, File, OpenOptions};
use std::io;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::Path;

use ringroad_config::logging::Permissions;

/// The mode bits for users other than the owner and the group.
const OTHERS: u32 = 0o007;

/// Creates the folder of the log at `path` if need be. Those above it may be for more than logs, and get the usual mode.
pub fn create_folder(path: &Path, permissions: Permissions) -> io::Result<()> {
    let Some(folder) = path.parent() else { return Ok(()) };
    folder.parent().map(fs::create_dir_all).transpose()?;
    DirBuilder::new().recursive(true).mode(if permissions.0 & OTHERS == 0 { 0o750 } else { 0o755 }).create(folder)
}

/// Opens a log for appending. If it exists already, other users lose the rights that a new one would not give them.
pub fn open(path: &Path, permissions: Permissions) -> io::Result<File> {
    create_folder(path, permissions)?;
    let file = OpenOptions::new().append(true).create(true).mode(permissions.0).open(path)?;
    let found = file.metadata()?;
    let excess = found.mode() & OTHERS & !permissions.0;
    if found.is_file() && excess != 0 && !path.is_symlink() {
        // Only its owner may change it, and a log that somebody else has provided is still worth writing.
        let _ = file.set_permissions(fs::Permissions::from_mode(found.mode() & !excess));
    }
    Ok(file)
}
