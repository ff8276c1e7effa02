//! Messages for the operator. A thread of their own writes them, so that a full pipe never holds up a core.

use std::fmt::Display;
use std::io::{self, IsTerminal, Write};
use std::sync::mpsc::{self, SyncSender};
use std::thread::{self, JoinHandle};

/// Further lines are dropped.
const WAITING_LINE_LIMIT: usize = 1024;

/// Dropping it writes what is still waiting.
pub struct Diagnostics {
    lines: Lines,
    writer: Option<JoinHandle<()>>,
}

/// `None` ends the writer.
#[derive(Clone)]
struct Lines(SyncSender<Option<Vec<u8>>>);

pub fn start() -> Diagnostics {
    let (sender, receiver) = mpsc::sync_channel::<Option<Vec<u8>>>(WAITING_LINE_LIMIT);
    let writer = thread::spawn(move || {
        receiver.iter().map_while(|line| line).for_each(|line| _ = io::stderr().write_all(&line))
    });
    let (lines, shared) = (Lines(sender.clone()), Lines(sender));
    let builder = tracing_subscriber::fmt().with_target(false).with_writer(move || shared.clone());
    // A person at a terminal knows the time.
    if io::stderr().is_terminal() {
        builder.without_time().init()
    } else {
        builder.init()
    }
    Diagnostics { lines, writer: Some(writer) }
}

/// A line on standard error. Unlike `eprintln!`, it does not panic if that is closed.
pub fn say(message: impl Display) {
    let _ = writeln!(io::stderr(), "{message}");
}

/// A line on standard output, which may be a pipe that its reader has left.
pub fn print(message: impl Display) {
    let _ = writeln!(io::stdout(), "{message}");
}

pub fn size(bytes: u64) -> impl Display {
    indicatif::BinaryBytes(bytes)
}

impl Write for Lines {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        let _ = self.0.try_send(Some(line.into()));
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Drop for Diagnostics {
    fn drop(&mut self) {
        let _ = (self.lines.0.send(None), self.writer.take().map(JoinHandle::join));
    }
}
