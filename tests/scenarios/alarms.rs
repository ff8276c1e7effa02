//! The operator's alarm script.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use crate::kit::*;

/// The script writes its arguments as one line of `alarms`, each in brackets, and then does `more`.
fn alarmed(setup: Setup, more: &str) -> Setup {
    let script =
        format!("#!/bin/sh\ncd {}\n{{ printf '[%s]' \"$@\"; echo; }} >> alarms\n{more}\n", setup.folder().display());
    let setup = setup.file("text", script).file("own/bin/keep", "").record("alarm.bin", "alarm.sh");
    // A file that this process has written may be open in a child of another test, and so could not be run.
    assert!(Command::new("cp").arg(setup.path("text")).arg(setup.path("own/bin/alarm.sh")).status().unwrap().success());
    fs::set_permissions(setup.path("own/bin/alarm.sh"), fs::Permissions::from_mode(0o755)).unwrap();
    setup.record("bin_path", "own/bin")
}

fn alarms(proxy: &Proxy, count: usize) -> Vec<String> {
    lines_of(&proxy.setup().path("alarms"), count)
}

fn fail_a_reload(proxy: &Proxy, rule: &str) {
    proxy.setup().rewrite("remap.config", rule);
    assert_ne!(proxy.try_ctl("config reload -m").code, 0);
}

#[test]
fn a_failed_reload_is_told_as_an_argument_that_no_shell_has_read() {
    let proxy = alarmed(Setup::new(), "").start();
    proxy.reload();

    fail_a_reload(&proxy, "$(touch${IFS}marked);`id` / http://origin.test/");
    let [first] = &alarms(&proxy, 1)[..] else { panic!() };
    assert!(first.starts_with("[A reload has failed") && first.contains("$(touch${IFS}marked);`id`"), "{first}");
    assert!(first.matches("][").count() == 0 && !proxy.setup().path("marked").exists());

    proxy.ctl("config set proxy.config.alarm_email ops@site.test");
    proxy.ctl("config set proxy.config.product_name Edge");
    fail_a_reload(&proxy, "mop");
    assert!(alarms(&proxy, 2)[1].ends_with("][Edge][#-1][ops@site.test]"));
}

#[test]
fn a_script_that_hangs_is_killed_with_its_children_and_holds_nothing_up() {
    let setup = alarmed(Setup::new(), "sleep 600 & echo $! >> children; wait").record("alarm.script_runtime", 2);
    let folder = setup.path("own/bin");
    let proxy = setup.record("bin_path", "elsewhere").record("alarm.abs_path", folder.display()).start();

    (0..2).for_each(|_| fail_a_reload(&proxy, "mop"));

    eventually("both were killed", || proxy.log().matches("alarm.script_runtime").count() == 2);
    for child in lines_of(&proxy.setup().path("children"), 2) {
        eventually("its child ended", || fs::read(format!("/proc/{child}/cmdline")).unwrap_or_default().is_empty());
    }
}

#[test]
fn running_out_of_log_space_is_an_alarm() {
    let setup = alarmed(Setup::new().logging("%<cqu>"), "").record("log.space_used_frequency", 1);
    let setup = setup.record("log.max_space_mb_for_logs", 2).record("log.max_space_mb_headroom", 1);
    let folder = setup.path("state");
    let proxy = setup.record("log.logfile_dir", folder.display()).start();

    fs::write(folder.join("ballast"), noise(1, 3 * MIB)).unwrap();

    assert_eq!(alarms(&proxy, 1), ["[Log space has run out, so logs are stopped]"]);
}

#[test]
fn a_disk_that_fails_is_an_alarm_and_one_that_is_withdrawn_is_none() {
    let [Some(failing), Some(withdrawn)] = [(); 2].map(|()| LoopDevice::attach(32 * MIB, 512)) else { return };
    let origin = Origin::counting("max-age=60");
    let setup = alarmed(Proxy::before(&origin), "").file("storage.config", failing.line() + &withdrawn.line());
    let proxy = setup.record("cache.max_disk_errors", 1).start();

    proxy.ctl(&format!("storage offline {}", withdrawn.path.display()));
    failing.break_down();
    proxy.get("/");

    assert_eq!(alarms(&proxy, 1), [format!("[A disk has failed and is offline: {}]", failing.path.display())]);
}
