//! Asks libblkid, through its program `wipefs`, what other software has marked a device or file as its own.

use std::path::Path;
use std::process::{Command, Stdio};
use std::{fmt, io};

/// A service's `PATH` often lacks the folders for administrators' programs.
const PLACES: [&str; 2] = ["/usr/sbin/wipefs", "/sbin/wipefs"];

/// The magic bytes of a file system, a RAID member, a partition table or the like.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Signature {
    /// Where they are, in bytes from the start of the device.
    pub offset: u64,
    usage: String,
    /// libblkid's name for the format, such as `ext4` or `zfs_member`.
    name: String,
}

/// Every signature on `path`, including those whose checksum is wrong. Writes nothing.
pub fn find(path: &Path) -> io::Result<Vec<Signature>> {
    let listing = wipefs(&["--parsable", "--noheadings", "--output", "OFFSET,USAGE,TYPE"], path)?;
    let parse = |line: &str| {
        let (offset, rest) = line.strip_prefix("0x")?.split_once(',')?;
        let (usage, name) = rest.split_once(',')?;
        Some(Signature { offset: u64::from_str_radix(offset, 16).ok()?, usage: usage.into(), name: name.into() })
    };
    let unexpected = |line| io::Error::other(format!("wipefs printed {line:?}"));
    listing.lines().map(|line| parse(line).ok_or_else(|| unexpected(line))).collect()
}

/// Zeroes the magic bytes of every signature on `path`, which the caller has locked.
pub fn erase(path: &Path) -> io::Result<()> {
    wipefs(&["--all", "--force", "--quiet"], path).map(drop)
}

impl fmt::Display for Signature {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let kind = match &*self.usage {
            "filesystem" => "a file system",
            "raid" => "a member of an array or a pool",
            "crypto" => "an encrypted volume",
            usage if usage.starts_with("partition") => "a partition table",
            _ => "another program's data",
        };
        write!(formatter, "{kind} ({})", self.name)
    }
}

fn wipefs(options: &[&str], path: &Path) -> io::Result<String> {
    let program = PLACES.into_iter().find(|place| Path::new(place).exists()).unwrap_or("wipefs");
    let output = Command::new(program).args(options).arg("--").arg(path).stdin(Stdio::null()).output();
    let output = output.map_err(|error| io::Error::other(format!("cannot run wipefs, of util-linux: {error}")))?;
    if !output.status.success() {
        let complaint = String::from_utf8_lossy(&output.stderr);
        return Err(io::Error::other(format!("wipefs ended with {}: {}", output.status, complaint.trim())));
    }
    Ok(String::from_utf8_lossy(&output.stdout).into_owned())
}
