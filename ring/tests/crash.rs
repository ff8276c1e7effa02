//! Real faults, each in a process of its own: this program, started again for one test.

use std::hint::black_box;
use std::os::unix::process::ExitStatusExt;
use std::process::Command;
use std::{env, thread};

use ringroad_ring as ring;

const IS_CHILD: &str = "RING_TEST_CRASHES";

/// The signal that ends a process which does `fault`, and what it says.
fn outcome_of(fault: fn()) -> (Option<i32>, String) {
    if env::var_os(IS_CHILD).is_some() {
        // SAFETY: the call only reads the limit.
        unsafe { libc::setrlimit(libc::RLIMIT_CORE, &libc::rlimit { rlim_cur: 0, rlim_max: 0 }) };
        ring::report_fatal_signals(|| {}).unwrap();
        thread::Builder::new().name("victim".into()).spawn(fault).unwrap().join().unwrap();
        std::process::exit(0);
    }
    let mut child = Command::new(env::current_exe().unwrap());
    child.args([thread::current().name().unwrap(), "--exact", "--nocapture"]).env(IS_CHILD, "1");
    let output = child.output().unwrap();
    (output.status.signal(), String::from_utf8_lossy(&output.stderr).into())
}

#[inline(never)]
fn recurse(depth: u64) -> u64 {
    if black_box(depth) == u64::MAX { 0 } else { black_box(recurse(depth + 1)) + 1 }
}

#[inline(never)]
fn write_to_nowhere() {
    // SAFETY: nothing is mapped there, so the write faults and the process ends before anything can depend on it.
    unsafe { std::ptr::without_provenance_mut::<u8>(16).write_volatile(1) };
}

#[test]
fn a_bad_address_on_a_core_is_named_with_its_thread_and_function() {
    let (signal, said) = outcome_of(|| ring::run(None, async { write_to_nowhere() }).unwrap());

    assert_eq!(signal, Some(libc::SIGSEGV), "{said}");
    assert!(said.contains("ringroad: fatal signal SIGSEGV in thread \"victim\", at address 0x10\n"), "{said}");
    assert!(said.contains("write_to_nowhere in ") && !said.contains("overflow"), "{said}");
}

#[test]
fn a_stack_overflow_on_any_thread_is_called_one() {
    let (signal, said) = outcome_of(|| _ = recurse(0));

    assert_eq!(signal, Some(libc::SIGSEGV), "{said}");
    assert!(said.contains("SIGSEGV, a stack overflow") && said.contains("recurse in "), "{said}");
}

#[test]
fn an_abort_is_reported() {
    let (signal, said) = outcome_of(|| std::process::abort());

    assert_eq!(signal, Some(libc::SIGABRT), "{said}");
    assert!(said.contains("fatal signal SIGABRT") && said.contains("process::abort in "), "{said}");
}
