//! The memory limits of the process's control group and of those above it, in either version.

use std::fs;
use std::path::{Path, PathBuf};

/// Version 1 spells "no limit" as a number above this.
const LARGEST_LIMIT_BYTES: u64 = 1 << 60;

pub struct Cgroups(Vec<PathBuf>);

impl Cgroups {
    pub fn own() -> Self {
        Self::under(Path::new("/sys/fs/cgroup"), &fs::read_to_string("/proc/self/cgroup").unwrap_or_default())
    }

    fn under(root: &Path, memberships: &str) -> Self {
        let folders = |line: &str| {
            let [_, controllers, path] = line.splitn(3, ':').collect::<Vec<_>>()[..] else { return Vec::new() };
            let mount = match controllers {
                "" => root.to_owned(),
                _ if controllers.split(',').any(|it| it == "memory") => root.join("memory"),
                _ => return Vec::new(),
            };
            // In a container, the mount is the group itself, and the path leads nowhere.
            Path::new(path.trim_start_matches('/')).ancestors().map(|path| mount.join(path)).collect()
        };
        let has_memory = |folder: &PathBuf| folder.join("memory.stat").exists();
        Self(memberships.lines().flat_map(folders).filter(has_memory).collect())
    }

    /// How large this process could be, beside what else the groups hold and the kernel cannot reclaim.
    pub fn room_bytes(&self, own_bytes: u64) -> Option<u64> {
        self.0.iter().filter_map(|folder| room_in(folder, own_bytes)).min()
    }
}

fn room_in(folder: &Path, own_bytes: u64) -> Option<u64> {
    let number = |name: &str| fs::read_to_string(folder.join(name)).ok()?.trim().parse::<u64>().ok();
    let limits = ["memory.max", "memory.high", "memory.limit_in_bytes"].into_iter().filter_map(number);
    let limit = limits.min().filter(|&bytes| bytes < LARGEST_LIMIT_BYTES)?;
    let (used, statistics) =
        (number("memory.current"), fs::read_to_string(folder.join("memory.stat")).unwrap_or_default());
    let reclaimable_names: &[&str] = match used {
        Some(_) => &["active_file", "inactive_file", "slab_reclaimable"],
        None => &["total_active_file", "total_inactive_file"],
    };
    let lines = statistics.lines().filter_map(|line| line.split_once(' '));
    let reclaimable: u64 =
        lines.filter(|(name, _)| reclaimable_names.contains(name)).filter_map(|(_, it)| it.parse::<u64>().ok()).sum();
    // Version 1 does not say how much of the kernel's own could be reclaimed. Most of it usually can.
    let older = || {
        number("memory.usage_in_bytes").unwrap_or(0).saturating_sub(number("memory.kmem.usage_in_bytes").unwrap_or(0))
    };
    Some(limit.saturating_sub(used.unwrap_or_else(older).saturating_sub(reclaimable + own_bytes)))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn room(memberships: &str, files: &[(&str, &str)]) -> Option<u64> {
        let root = tempfile::tempdir().unwrap();
        for (name, text) in files {
            fs::create_dir_all(root.path().join(name).parent().unwrap()).unwrap();
            fs::write(root.path().join(name), text).unwrap();
        }
        Cgroups::under(root.path(), memberships).room_bytes(100)
    }

    #[test]
    fn the_tightest_group_counts_less_what_others_hold_in_it() {
        let own = [("a/b/memory.max", "max\n"), ("a/b/memory.stat", ""), ("a/b/memory.current", "100\n")];
        let above = [
            ("a/memory.max", "1000\n"),
            ("a/memory.current", "700\n"),
            ("a/memory.stat", "anon 300\ninactive_file 400\n"),
        ];

        assert_eq!(room("0::/a/b\n", &own), None);
        assert_eq!(room("0::/a/b\n", &[own, above].concat()), Some(800));
        assert_eq!(room("0::/a/b\n", &[&own[..], &above, &[("a/b/memory.high", "500")]].concat()), Some(500));
    }

    #[test]
    fn version_1_is_read_too_also_from_inside_a_container() {
        let files = |limit| {
            [
                ("memory/memory.limit_in_bytes", limit),
                ("memory/memory.usage_in_bytes", "250"),
                ("memory/memory.stat", "total_active_file 100"),
            ]
        };

        assert_eq!(room("5:cpu:/x\n4:memory:/docker/1\n", &files("1000")), Some(950));
        assert_eq!(room("4:memory:/\n", &files("9223372036854771712")), None);
    }
}
