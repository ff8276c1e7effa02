//! Diagnostics, through the process's one subscriber.

mod kit;

use std::process::Command;
use std::sync::{LazyLock, Mutex, PoisonError};
use std::time::Duration;

use kit::{Folder, hit, miss, settle};
use ringroad_config::{Config, Environment};
use ringroad_telemetry::{CacheResult, Core, Diagnostics, Telemetry};

/// The lines of `diags.log` without their time and thread, and those of `error.log` without their time.
fn written(records: &[&str], act: impl FnOnce(&Core)) -> (Vec<String>, Vec<String>) {
    static DIAGNOSTICS: LazyLock<Mutex<Diagnostics>> = LazyLock::new(|| Diagnostics::start().unwrap().into());
    let _turn = DIAGNOSTICS.lock().unwrap_or_else(PoisonError::into_inner);
    let folder = Folder::new().records(&["diags.output.debug STRING L", "diags.show_location INT 0"]).records(records);
    let (telemetry, core) = folder.start();
    act(&core);
    settle(&telemetry);
    let lines = |name, parts, separator| {
        folder.read(name).lines().map(|line| line.splitn(parts, separator).last().unwrap().to_owned()).collect()
    };
    (lines("diags.log", 3, "] "), lines("error.log", 2, " "))
}

#[test]
fn each_level_goes_where_its_record_says() {
    let (lines, _) = written(&["diags.output.warning STRING NULL"], |_| {
        tracing::info!(count = 2, "a note\nERROR: forged");
        tracing::warn!("a warning");
        tracing::error!("an error");
    });

    assert_eq!(lines, ["NOTE: a note\\x0AERROR: forged count=2", "ERROR: an error"]);
}

#[test]
fn notes_errors_and_details_can_each_be_moved() {
    let talk = |_: &Core| {
        tracing::trace!(target: "http", "detail");
        tracing::info!("note");
        tracing::error!("error");
    };
    let last_words = |record| {
        let lines = written(&["diags.debug.enabled INT 1", "diags.output.diag STRING NULL", record], talk).0;
        lines.iter().map(|line| line.rsplit(' ').next().unwrap()).collect::<Vec<_>>().join(" ")
    };

    let records = ["diags.output.diag STRING L", "diags.output.note STRING NULL", "diags.output.error STRING NULL"];
    assert_eq!(records.map(last_words), ["detail note error", "error", "note"]);
}

#[test]
fn debug_messages_are_throttled_only_if_their_record_says_so() {
    let flood = |_: &Core| (0..5).for_each(|_| tracing::debug!(target: "http", "again"));
    let count = |millis| {
        let record = format!("diags.debug.throttling_interval_msec INT {millis}");
        written(&["diags.debug.enabled INT 1", &record], flood).0.len()
    };

    assert_eq!([0, 3_600_000].map(count), [5, 1]);
}

#[test]
fn debug_messages_are_switched_by_tag_and_client_at_run_time() {
    let talk = |_: &Core| {
        tracing::debug!(target: "http_hdrs", client = %"192.0.2.1:80", "one");
        tracing::debug!(target: "dns", "two");
        tracing::debug!(target: "ringroad_engine::fetch", client = %"192.0.2.2", "three");
    };
    let debugging = |records: &[&str]| written(records, talk).0.join("; ");

    assert_eq!(debugging(&[]), "");
    assert_eq!(debugging(&["diags.debug.enabled INT 1"]), "DEBUG: (http_hdrs) one; DEBUG: (dns) two");
    assert_eq!(
        debugging(&["diags.debug.enabled INT 1", "diags.debug.tags STRING eng.*h"]),
        "DEBUG: (ringroad_engine::fetch) three"
    );
    assert_eq!(
        debugging(&["diags.debug.enabled INT 2", "diags.debug.client_ip STRING 192.0.2.1"]),
        "DEBUG: (http_hdrs) one"
    );
    assert!(debugging(&["diags.debug.enabled INT 1", "diags.show_location INT 1"]).contains("tests/diagnostics.rs:"));
    assert_eq!(debugging(&[]), "");
}

#[test]
fn a_flood_is_throttled_and_then_accounted_for() {
    let flood = |times| (0..times).for_each(|_| tracing::warn!(throttled = true, "again"));

    let (first, _) = written(&["log.throttling_interval_msec INT 3600000"], |_| flood(5));
    let (later, _) = written(&["log.throttling_interval_msec INT 1"], |_| {
        std::thread::sleep(Duration::from_millis(1));
        flood(1);
    });

    assert_eq!([first, later], [["WARNING: again"], ["WARNING: again (4 more were left out)"]]);
}

#[test]
fn one_place_may_report_a_few_different_faults() {
    let flood = || (0..100).for_each(|number| tracing::warn!(throttled = true, "fault {}", number / 2));

    let (lines, _) = written(&["log.throttling_interval_msec INT 3600000"], |_| flood());

    assert_eq!(lines, (0..8).map(|number| format!("WARNING: fault {number}")).collect::<Vec<_>>());
}

#[test]
fn slow_and_failed_transactions_are_reported() {
    let act = |core: &Core, slow_millis| {
        let failed = hit().at("/dead?key=secret").ending(CacheResult::ConnectFailed, 502);
        [hit().ending(CacheResult::RamHit, 404), miss(), failed]
            .iter()
            .for_each(|transaction| core.log(transaction, slow_millis));
    };

    let (diagnostics, errors) = written(&[], |core| act(core, Some(1000)));

    let slow = "ERROR: [7] Slow Request: client_ip: 10.0.42.255:58468 url: http://origin.test/b status: 200 bytes: 5 \
        sm_start: 0.000 ua_begin: 0.000 server_connect: 0.012 ua_close: 1.042 sm_finish: 1.042";
    assert_eq!(diagnostics, [slow]);
    assert_eq!(errors, ["RESPONSE: sent 10.0.42.255 status 502 (ERR_CONNECT_FAIL) for 'http://origin.test/dead'"]);
    assert_eq!(written(&["http.errors.log_error_pages INT 0"], |core| act(core, None)), (vec![], vec![]));
}

/// Runs itself in a process of its own, to see that one's streams.
#[test]
fn without_a_folder_everything_goes_to_the_streams() {
    if std::env::var_os("IS_CHILD").is_some() {
        let _diagnostics = Diagnostics::start().unwrap();
        let config =
            Config::for_origin("http://origin.test", &[], &["store:1G".into()], &Environment::default()).0.unwrap();
        let (_telemetry, _) = Telemetry::start(&config).unwrap();
        tracing::info!("ready: now");
        let folder =
            Folder::new().logging("formats: [{name: f, format: 'got %<cqup>'}], logs: [{filename: stdout, format: f}]");
        let (telemetry, core) = folder.start();
        core.log(&hit(), None);
        tracing::info!("for the file");
        tracing::warn!(console = true, "for both");
        drop(core);
        return settle(&telemetry);
    }
    let mut command = Command::new(std::env::current_exe().unwrap());

    let output = command.arg("without_a_folder").env("IS_CHILD", "1").output().unwrap();

    let said = String::from_utf8(output.stderr).unwrap();
    assert_eq!(said.lines().map(|line| &line[26..]).collect::<Vec<_>>(), ["Z  INFO ready: now", "Z  WARN for both"]);
    assert!(String::from_utf8(output.stdout).unwrap().contains("got b\n"));
}
