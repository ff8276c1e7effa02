//! Blocking I/O with a deadline, so that one disk that hangs cannot hold up the start.
//!
//! A system call that hangs cannot be cancelled. It runs on a thread of its own, which is left behind.

use std::fs::File;
use std::io;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, mpsc};
use std::thread;
use std::time::Duration;

use bytes::Bytes;
use futures_lite::future::block_on;
use ringroad_ring::{AlignedBuf, Disk};

use crate::device::{Device, Io};
use crate::span::Medium;

/// Time is counted in waits of this length, so that a pause of the whole process counts as one of them.
const TICK: Duration = Duration::from_millis(100);

/// Runs all `jobs` at once. One that has not ended within `limit` gives an error of the kind `TimedOut`.
pub fn run_all<T: Send + 'static>(
    limit: Duration,
    jobs: impl IntoIterator<Item = impl FnOnce() -> T + Send + 'static>,
) -> Vec<io::Result<T>> {
    let mut answers = Vec::new();
    for job in jobs {
        let (sender, answer) = mpsc::channel();
        answers.push(thread::Builder::new().name("disk".into()).spawn(move || _ = sender.send(job())).map(|_| answer));
    }
    let mut ticks_left = limit.div_duration_f32(TICK) as u32;
    let wait = |answer: io::Result<mpsc::Receiver<T>>| {
        let answer = answer?;
        loop {
            match answer.recv_timeout(if ticks_left > 0 { TICK } else { Duration::ZERO }) {
                Ok(outcome) => return Ok(outcome),
                Err(mpsc::RecvTimeoutError::Timeout) if ticks_left > 0 => ticks_left -= 1,
                Err(_) => return Err(timed_out(limit)),
            }
        }
    };
    answers.into_iter().map(wait).collect()
}

/// Runs one job in the same way.
pub fn run<T: Send + 'static>(limit: Duration, job: impl FnOnce() -> io::Result<T> + Send + 'static) -> io::Result<T> {
    run_all(limit, [job]).pop().unwrap_or_else(|| Err(timed_out(limit)))?
}

/// A file whose blocking operations each have `limit`. Its duplicates share the lock, which lasts until all are closed.
pub fn medium(file: &File, limit: Duration) -> io::Result<Medium> {
    let blocking = Limited { file: Arc::new(file.try_clone()?), limit, has_hung: false.into() };
    Ok(Medium { blocking: Arc::new(blocking), ring: Arc::new(Disk::new(file.try_clone()?)) })
}

struct Limited {
    file: Arc<File>,
    limit: Duration,
    /// After one operation has hung, the others fail at once.
    has_hung: AtomicBool,
}

impl Limited {
    fn run<T: Send + 'static>(&self, operation: impl FnOnce(&File) -> io::Result<T> + Send + 'static) -> Io<'_, T> {
        let file = self.file.clone();
        Box::pin(async move {
            if self.has_hung.load(Relaxed) {
                return Err(timed_out(self.limit));
            }
            let outcome = run(self.limit, move || operation(&file));
            outcome.inspect_err(|error| self.has_hung.store(error.kind() == io::ErrorKind::TimedOut, Relaxed))
        })
    }
}

impl Device for Limited {
    fn read(&self, len: usize, offset: u64) -> Io<'_, AlignedBuf> {
        self.run(move |file| block_on(Device::read(file, len, offset)))
    }

    fn write(&self, bytes: Bytes, offset: u64) -> Io<'_, ()> {
        self.run(move |file| block_on(Device::write(file, bytes, offset)))
    }

    fn sync(&self) -> Io<'_, ()> {
        self.run(File::sync_data)
    }
}

fn timed_out(limit: Duration) -> io::Error {
    io::Error::new(io::ErrorKind::TimedOut, format!("no answer within {} s", limit.as_secs()))
}
