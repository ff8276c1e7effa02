//! The limits and the threads of the process.

use std::fs;
use std::process::Stdio;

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

#[test]
fn sixteen_threads_on_as_many_stripes_serve_verified_load_while_it_is_purged_and_reloaded() {
    let (origin, setup) = (own_address(), Setup::new().cores(16).record("cache.ram_cache.size", "8M"));
    let spans: String =
        (0..8).map(|number| format!("{} 32M\n", setup.path(&format!("{number}.span")).display())).collect();
    let proxy = setup.file("storage.config", spans).file("remap.config", format!("map / http://{origin}/\n")).start();
    let mut bench = ringroad();
    bench.args(["bench", &proxy.url(""), "--origin", &origin.to_string(), "--json", "-d4s", "--timeout=60s", "-k300"]);
    let mut bench = bench.args(["-s1K:80,40K:19,1500K:1", "--uncacheable=5"]).stdout(Stdio::piped()).spawn().unwrap();

    while bench.try_wait().unwrap().is_none() {
        proxy.ctl("cache purge --regex 7$");
        proxy.reload();
    }

    let report: serde_json::Value = serde_json::from_slice(&bench.wait_with_output().unwrap().stdout).unwrap();
    assert!(report["errors"].as_object().unwrap().values().all(|count| count == 0), "{report}");
    assert!(report["verified"] == true && report["responses"].as_u64() > Some(0), "{report}");
}
