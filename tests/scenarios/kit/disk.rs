//! A real block device, backed by a temporary file.

use std::fs::{File, OpenOptions};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};

use tempfile::NamedTempFile;

use super::{TIMEOUT, skip, tool};

pub struct LoopDevice {
    pub path: PathBuf,
    backing: NamedTempFile,
}

impl LoopDevice {
    /// `None`, with a message, where this user may not attach one. In CI that is a failure.
    pub fn attach(size_bytes: usize, sector_bytes: usize) -> Option<Self> {
        let backing = NamedTempFile::new().unwrap();
        backing.as_file().set_len(size_bytes as u64).unwrap();
        let arguments = ["--find", "--show", "--sector-size", &sector_bytes.to_string()];
        match Command::new("losetup").args(arguments).arg(backing.path()).output() {
            Ok(output) if output.status.success() => {
                Some(Self { path: String::from_utf8(output.stdout).unwrap().trim().into(), backing })
            }
            _ => {
                skip("this user may not attach a loop device");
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

    /// Makes all further writes fail. The device keeps its size and its file, so I/O in flight ends as usual.
    pub fn break_down(&self) {
        assert!(tool("blockdev").arg("--setro").arg(&self.path).status().unwrap().success());
    }

    /// Succeeds only when no process has claimed the device, and all I/O of those that had has ended.
    fn open_exclusively(&self) -> std::io::Result<File> {
        OpenOptions::new().read(true).custom_flags(rustix::fs::OFlags::EXCL.bits() as i32).open(&self.path)
    }
}

impl Drop for LoopDevice {
    /// Some kernels crash if a loop device goes while it has I/O in flight, as it may after its user was killed.
    fn drop(&mut self) {
        let deadline = Instant::now() + TIMEOUT;
        while self.open_exclusively().is_err_and(|error| error.kind() == std::io::ErrorKind::ResourceBusy) {
            if Instant::now() > deadline {
                return eprintln!("{} is still in use, and stays attached", self.path.display());
            }
            std::thread::sleep(Duration::from_millis(10));
        }
        // The flag would outlast this use of the device.
        let _ = tool("blockdev").arg("--setrw").arg(&self.path).status();
        let _ = Command::new("losetup").arg("--detach").arg(&self.path).status();
    }
}
