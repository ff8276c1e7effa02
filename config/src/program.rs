//! Runs a program that a configuration needs in order to be read.

use std::io::{Read, Write};
use std::process::{Command, Output, Stdio};
use std::sync::mpsc;
use std::thread;
use std::time::{Duration, Instant};

const TIMEOUT: Duration = Duration::from_secs(30);
const POLL: Duration = Duration::from_millis(2);

/// Gives `command` its input, and takes at most `most_bytes` of what it prints. Its complaints go where ours do.
pub fn output_of(command: &mut Command, input: Vec<u8>, most_bytes: u64) -> Result<Output, String> {
    let program = command.get_program().display().to_string();
    let started = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn();
    let mut child = started.map_err(|error| format!("{program} cannot be run: {error}"))?;
    let ((sender, printed), began) = (mpsc::channel(), Instant::now());
    let (to_child, from_child) = (child.stdin.take(), child.stdout.take());
    thread::spawn(move || {
        let mut text = Vec::new();
        to_child.map(|mut pipe| pipe.write_all(&input));
        from_child.map(|pipe| pipe.take(most_bytes).read_to_end(&mut text));
        sender.send(text)
    });
    if let Ok(stdout) = printed.recv_timeout(TIMEOUT) {
        while began.elapsed() < TIMEOUT {
            if let Ok(Some(status)) = child.try_wait() {
                return Ok(Output { status, stdout, stderr: Vec::new() });
            }
            thread::sleep(POLL);
        }
    }
    let _ = (child.kill(), child.wait());
    Err(format!("{program} did not end in time"))
}
