//! What `packaging` must allow the binary to do.

use std::collections::BTreeSet;
use std::fs;

use crate::kit::*;

fn allowed_by_the_seccomp_profile() -> BTreeSet<String> {
    let profile: serde_json::Value =
        serde_json::from_str(include_str!("../../packaging/kubernetes/seccomp.json")).unwrap();
    let rules = profile["syscalls"].as_array().unwrap().iter().filter(|rule| rule["action"] == "SCMP_ACT_ALLOW");
    rules.flat_map(|rule| rule["names"].as_array().unwrap()).map(|name| name.as_str().unwrap().into()).collect()
}

#[test]
fn the_seccomp_profile_allows_every_call_from_a_start_to_an_upgrade_and_a_stop() {
    if !installed("strace") {
        return;
    }
    let origin = Origin::always(reply(200).max_age(60).body(noise(1, 300_000)));
    let Some(nats) = Nats::start() else { return };
    let setup = Proxy::before(&origin).logging("%<chi>").in_fleet(nats.address, "node");
    let (trace, plain) = (setup.path("trace"), setup.command(&["run"]));
    let mut traced = tool("strace");
    // With `-D`, ringroad is the test's child and gets its signals.
    traced.args(["-D", "-f", "-qq", "-e", "signal=none", "-e", "verbose=none", "-o"]).arg(&trace);
    traced.arg(plain.get_program()).args(plain.get_args()).env_clear();
    traced.envs(plain.get_envs().filter_map(|(name, value)| Some((name, value?))));
    let mut proxy = setup.start_with(traced);

    (0..3).for_each(|_| assert_eq!(proxy.get("/large").status, 200));
    proxy.ctl("cache purge --tag any");
    proxy.reload();
    proxy.ctl("server restart");
    drop(nats);
    proxy.try_ctl("cache purge --tag any").assert_failed("did not spread");
    proxy.upgrade();
    proxy.whole_log();

    let trace = fs::read_to_string(trace).unwrap();
    let names = trace.lines().filter_map(|line| Some(line.split_whitespace().nth(1)?.split_once('(')?.0));
    // Calls that strace has no name for were cut short by the end of their thread.
    let is_name = |name: &&str| name.starts_with(char::is_alphabetic) && !name.starts_with("syscall_");
    let called: BTreeSet<String> = names.filter(is_name).map(Into::into).collect();
    assert!(called.contains("io_uring_enter") && called.contains("execve"), "{called:?}");
    assert_eq!(Vec::from_iter(called.difference(&allowed_by_the_seccomp_profile())), [""; 0]);
}

#[test]
fn the_seccomp_profile_allows_every_call_that_the_binary_imports_from_the_c_library() {
    if !installed("nm") || !installed("cc") {
        return;
    }
    let words = |program, arguments: &[&str]| {
        let output = String::from_utf8(tool(program).args(arguments).output().unwrap().stdout).unwrap();
        output.split([' ', '\n', '@']).map(String::from).collect::<BTreeSet<_>>()
    };
    let macros = words("cc", &["-E", "-dM", "-include", "sys/syscall.h", "-xc", "/dev/null"]);
    let imports = words("nm", &["--dynamic", "--undefined-only", env!("CARGO_BIN_EXE_ringroad")]);

    let names = imports.iter().map(|name| name.strip_suffix("64").unwrap_or(name));
    let called: BTreeSet<String> = names.filter(|it| macros.contains(&format!("__NR_{it}"))).map(Into::into).collect();

    assert!(called.contains("socket"), "{called:?}");
    // The standard library imports it for a way to start programs that ringroad does not use.
    let refused = ["chroot"];
    let allowed = allowed_by_the_seccomp_profile();
    assert_eq!(Vec::from_iter(called.difference(&allowed).filter(|name| !refused.contains(&name.as_str()))), [""; 0]);
}
