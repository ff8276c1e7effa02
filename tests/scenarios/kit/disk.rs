//! A real block device, backed by a temporary file.

use std::path::{Path, PathBuf};
use std::process::Command;

use tempfile::NamedTempFile;

pub struct LoopDevice {
    pub path: PathBuf,
    backing: NamedTempFile,
}

impl LoopDevice {
    /// `None`, with a message, where this user may not attach one.
    pub fn attach(size_bytes: usize, sector_bytes: usize) -> Option<Self> {
        let backing = NamedTempFile::new().unwrap();
        backing.as_file().set_len(size_bytes as u64).unwrap();
        let arguments = ["--find", "--show", "--sector-size", &sector_bytes.to_string()];
        match Command::new("losetup").args(arguments).arg(backing.path()).output() {
            Ok(output) if output.status.success() => {
                Some(Self { path: String::from_utf8(output.stdout).unwrap().trim().into(), backing })
            }
            _ => {
                eprintln!("skipped: this user may not attach a loop device");
                None
            }
        }
    }

    pub fn backing(&self) -> &Path {
        self.backing.path()
    }

    /// A `storage.config` line for it.
    pub fn line(&self) -> String {
        format!("{}\n", self.path.display())
    }

    pub fn bytes_read(&self) -> usize {
        let counts = Path::new("/sys/block").join(self.path.file_name().unwrap()).join("stat");
        512 * std::fs::read_to_string(counts).unwrap().split_whitespace().nth(2).unwrap().parse::<usize>().unwrap()
    }

    /// Shrinks the device under its user, so that all further I/O fails.
    pub fn break_down(&self) {
        self.backing.as_file().set_len(0).unwrap();
        assert!(Command::new("losetup").arg("--set-capacity").arg(&self.path).status().unwrap().success());
    }
}

impl Drop for LoopDevice {
    fn drop(&mut self) {
        let _ = Command::new("losetup").arg("--detach").arg(&self.path).status();
    }
}
