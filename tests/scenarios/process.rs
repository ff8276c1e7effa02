//! The limits of the process.

use std::fs;

use crate::kit::*;

/// The soft and the hard one.
fn limit(proxy: &Proxy, name: &str) -> Vec<String> {
    let all = fs::read_to_string(format!("/proc/{}/limits", proxy.process_id())).unwrap();
    all.lines().find_map(|line| line.strip_prefix(name)).unwrap().split_whitespace().take(2).map(Into::into).collect()
}

#[test]
fn records_limit_open_files_and_core_dumps() {
    let usual = Setup::new().start();
    let limited = Setup::new().record("system.file_max_pct", "0.0").record("core_limit", 4096).start();

    assert_eq!(limit(&limited, "Max open files")[0], "64");
    assert_ne!(limit(&usual, "Max open files")[0], "64");
    let core = limit(&limited, "Max core file size");
    assert!(core[0] == "4096" || core[1] == "0", "{core:?}");
}
