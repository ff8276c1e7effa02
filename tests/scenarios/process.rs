//! The limits and the threads of the process.

use std::fs;
use std::os::unix::process::ExitStatusExt;
use std::path::PathBuf;
use std::process::Stdio;

use rustix::process::Signal;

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

/// The folder under `/proc` of each thread that serves clients.
fn cores(proxy: &Proxy) -> Vec<PathBuf> {
    let threads = fs::read_dir(format!("/proc/{}/task", proxy.process_id())).unwrap().map(|it| it.unwrap().path());
    threads.filter(|thread| fs::read_to_string(thread.join("comm")).is_ok_and(|it| it.starts_with("core-"))).collect()
}

#[test]
fn idle_cores_do_not_count_as_waiting_for_a_disk() {
    const IO_URING_ENTER: &str = "426";
    const NO_IOWAIT: u32 = 1 << 7;
    // The kernel's own counts are for the whole host, so this looks at the call that each core sleeps in.
    let sleeps_without_iowait = |core: &PathBuf| {
        match fs::read_to_string(core.join("syscall")).unwrap().split(' ').collect::<Vec<_>>()[..] {
            [IO_URING_ENTER, _, _, _, flags, ..] => u32::from_str_radix(&flags[2..], 16).unwrap() & NO_IOWAIT != 0,
            // Before Linux 6.15 it is a poll of two descriptors.
            [_, _, count, ..] => count == "0x2",
            _ => false,
        }
    };

    let proxy = Setup::new().cores(2).start();

    eventually("both cores slept", || cores(&proxy).into_iter().filter(sleeps_without_iowait).count() == 2);
}

#[test]
fn a_fatal_signal_leaves_a_line_and_a_backtrace_and_ends_the_process() {
    let signals = [
        (Signal::SEGV, "SEGV"),
        (Signal::BUS, "BUS"),
        (Signal::ILL, "ILL"),
        (Signal::FPE, "FPE"),
        (Signal::ABORT, "ABRT"),
    ];
    for (signal, name) in signals {
        let mut proxy = Setup::new().record("core_limit", 0).start();
        // The main thread is then done with the diagnostics, and holds none of their locks.
        proxy.ctl("server status");

        proxy.signal(signal);

        assert_eq!(proxy.exit_status().signal(), Some(signal.as_raw()));
        eventually("the diagnostics had it", || proxy.log().contains(&format!("SIG{name}; innermost calls first")));
        assert!(proxy.log().contains(" ringroad::main in "));
        assert!(proxy.log().contains(&format!("fatal signal SIG{name} in thread \"ringroad\"\n")));
    }
}
