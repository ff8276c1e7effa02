//! What `check` says of the host, and of a distribution's folder.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use crate::kit::*;

/// What `check` says when `wrapper` starts it. The folder must pass.
#[track_caller]
fn checked_under(setup: &Setup, wrapper: &str) -> String {
    let mut words = wrapper.split(' ');
    let mut command = tool(words.next().unwrap());
    command.args(words).args([env!("CARGO_BIN_EXE_ringroad"), "check", "--config-dir"]).arg(setup.folder());
    let output = command.output().unwrap();
    assert!(output.status.success(), "{output:?}");
    String::from_utf8(output.stderr).unwrap()
}

#[test]
fn limits_that_are_too_low_are_warnings() {
    let setup = Setup::new().record("net.connections_throttle", 500);

    assert!(!checked_under(&setup, "prlimit --nofile=100:500").contains("host: "));
    assert!(checked_under(&setup, "prlimit --nofile=499").contains("host: warning: 499 files may be open"));
    let said = checked_under(&setup, "prlimit --memlock=65536");
    assert!(said.contains("host: warning: thread 1 of 2 cannot start") && said.contains("LimitMEMLOCK"), "{said}");
}

#[test]
fn blocked_io_uring_is_a_warning_with_its_remedy() {
    if installed("strace") {
        let said = checked_under(&Setup::new(), "strace -f -o /dev/null -e inject=io_uring_setup:error=EPERM");

        assert!(said.contains("host: warning: thread 1 of 2") && said.contains("seccomp"), "{said}");
    }
}

#[test]
fn a_store_or_a_log_that_cannot_be_written_is_a_warning() {
    let setup = Setup::new().logging("%<chi>");
    let wrapper = match rustix::process::geteuid().is_root() {
        true => "setpriv --bounding-set=-dac_override",
        false => "env",
    };
    assert!(!checked_under(&setup, wrapper).contains("cannot write"));

    let folders = ["store", "state"].map(|name| setup.path(name));
    folders.iter().for_each(|folder| fs::set_permissions(folder, Permissions::from_mode(0o555)).unwrap());

    let said = checked_under(&setup, wrapper);
    assert!(folders.iter().all(|it| said.contains(&format!("cannot write to {}: Perm", it.display()))), "{said}");
}

#[test]
fn the_folder_of_the_installed_traffic_server_passes_unchanged() {
    if !installed("traffic_server") || !Path::new("/etc/trafficserver/records.config").exists() {
        return eprintln!("skipped: there is no /etc/trafficserver");
    }

    let output = ringroad().args(["check", "--config-dir", "/etc/trafficserver"]).output().unwrap();

    // Only root and Traffic Server's user may look into its cache folder.
    let said = String::from_utf8_lossy(&output.stderr);
    let is_shut_out = !rustix::process::geteuid().is_root()
        && said.ends_with("Permission denied (os error 13)\nthe configuration cannot be used: 1 error\n");
    assert!((output.status.success() || is_shut_out) && !said.contains("unknown"), "{said}");
}

#[test]
fn every_command_gets_a_manual_page() {
    let setup = Setup::new();

    assert!(setup.run(&["manual", setup.folder().to_str().unwrap()]).0);

    for (page, word) in [("ringroad.1", "Traffic Server"), ("ringroad-ctl-cache-purge.1", "prefix")] {
        assert!(fs::read_to_string(setup.path(page)).unwrap().contains(word), "{page}");
    }
}
