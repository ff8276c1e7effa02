//! A destination's queue and the thread that empties it. Each has its own, so one that blocks holds up no other.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};
use std::{io, mem, thread};

use crossbeam_channel::{Receiver, RecvTimeoutError, Sender, bounded};
use jiff::Timestamp;

use super::writer::{Settings, Writer};
use crate::lock;
use crate::metrics::{Metric, Snapshot};

pub const BATCH_BYTES: usize = 64 << 10;
const MOST_WAITING_BYTES: u64 = 16 << 20;
const MOST_WAITING_BATCHES: usize = 1024;
const MOST_SPARES: usize = 16;
const TICK: Duration = Duration::from_secs(1);

/// The thread ends when this is dropped and the queue is empty.
pub struct Sink {
    queue: Sender<Message>,
    spares: Receiver<Vec<u8>>,
    shared: Arc<Shared>,
    /// Set while the folder for logs is at its limit.
    pub is_out_of_space: AtomicBool,
}

/// What became of the lines of any number of sinks.
#[derive(Default)]
pub struct Counts {
    lines_written: AtomicU64,
    pub lines_lost: AtomicU64,
    bytes_written: AtomicU64,
    bytes_not_queued: AtomicU64,
    bytes_not_written: AtomicU64,
    files_open: AtomicU64,
    pub folder_bytes: AtomicU64,
}

struct Shared {
    counts: Arc<Counts>,
    /// The memory of the batches in the queue.
    waiting_bytes: AtomicU64,
    /// Not sent through the queue, which may be full.
    new_settings: Mutex<Option<Settings>>,
}

enum Message {
    Lines(Vec<u8>, u64),
    /// Dropped once all before it is written.
    Flush(Sender<()>),
}

impl Sink {
    /// The receiver is disconnected when the thread has ended.
    pub fn start(settings: Settings, counts: &Arc<Counts>) -> io::Result<(Arc<Sink>, Receiver<()>)> {
        let ((queue, messages), (recycle, spares), (running, ended)) =
            (bounded(MOST_WAITING_BATCHES), bounded(MOST_SPARES), bounded(0));
        let shared = Arc::new(Shared { counts: counts.clone(), waiting_bytes: 0.into(), new_settings: None.into() });
        let sink = Sink { queue, spares, shared: shared.clone(), is_out_of_space: false.into() };
        thread::Builder::new().name("log-writer".into()).spawn(move || {
            shared.run(Writer::new(settings), &messages, &recycle);
            drop::<Sender<()>>(running);
        })?;
        Ok((Arc::new(sink), ended))
    }

    pub fn configure(&self, settings: Settings) {
        *lock(&self.shared.new_settings) = Some(settings);
    }

    /// Takes the lines in `buffer`, and leaves it empty and as roomy.
    pub fn send_batch(&self, buffer: &mut Vec<u8>, lines: u64) {
        // A batch that is mostly air is copied, so that the queue's bound is spent on lines.
        if buffer.len() < BATCH_BYTES / 4 {
            self.send(buffer.clone(), lines);
        } else {
            let spare = || self.spares.try_recv().unwrap_or_else(|_| Vec::with_capacity(BATCH_BYTES));
            *buffer = self.send(mem::take(buffer), lines).unwrap_or_else(spare);
        }
        buffer.clear();
    }

    pub fn send_line(&self, line: Vec<u8>) {
        self.send(line, 1);
    }

    /// Waits until all that was sent before has been dealt with, or until the deadline.
    pub fn flush(&self, deadline: Instant) {
        let (pending, done) = bounded(0);
        if self.queue.send_deadline(Message::Flush(pending), deadline).is_ok() {
            let _ = done.recv_deadline(deadline);
        }
    }

    /// Never waits. Gives the bytes back if they were dropped.
    fn send(&self, bytes: Vec<u8>, lines: u64) -> Option<Vec<u8>> {
        let (Shared { counts, waiting_bytes, .. }, size) = (&*self.shared, bytes.capacity() as u64);
        let has_room =
            waiting_bytes.fetch_add(size, Relaxed) < MOST_WAITING_BYTES && !self.is_out_of_space.load(Relaxed);
        let message = Message::Lines(bytes, lines);
        let refused = if has_room { self.queue.try_send(message).err()?.into_inner() } else { message };
        let Message::Lines(bytes, _) = refused else { return None };
        waiting_bytes.fetch_sub(size, Relaxed);
        counts.lines_lost.fetch_add(lines, Relaxed);
        counts.bytes_not_queued.fetch_add(bytes.len() as u64, Relaxed);
        Some(bytes)
    }
}

impl Shared {
    fn run(&self, mut writer: Writer, messages: &Receiver<Message>, recycle: &Sender<Vec<u8>>) {
        let mut was_open = 0;
        writer.look_after(Timestamp::now());
        loop {
            let is_open = u64::from(writer.is_open());
            self.counts.files_open.fetch_add(is_open.wrapping_sub(mem::replace(&mut was_open, is_open)), Relaxed);
            let message =
                if writer.needs_ticks() { messages.recv_timeout(TICK) } else { messages.recv().map_err(Into::into) };
            if let Some(settings) = lock(&self.new_settings).take() {
                writer.configure(settings);
            }
            match message {
                Ok(Message::Lines(mut bytes, lines)) => {
                    self.count(&bytes, lines, writer.write(&bytes, Timestamp::now()));
                    self.waiting_bytes.fetch_sub(bytes.capacity() as u64, Relaxed);
                    if bytes.capacity() == BATCH_BYTES {
                        bytes.clear();
                        let _ = recycle.try_send(bytes);
                    }
                }
                Ok(Message::Flush(_pending)) => writer.look_after(Timestamp::now()),
                Err(RecvTimeoutError::Timeout) => writer.look_after(Timestamp::now()),
                Err(RecvTimeoutError::Disconnected) => break,
            }
        }
        self.counts.files_open.fetch_sub(was_open, Relaxed);
    }

    fn count(&self, bytes: &[u8], lines: u64, written: usize) {
        let lost = (memchr::memchr_iter(b'\n', &bytes[written..]).count() as u64).min(lines);
        self.counts.bytes_written.fetch_add(written as u64, Relaxed);
        self.counts.bytes_not_written.fetch_add((bytes.len() - written) as u64, Relaxed);
        self.counts.lines_written.fetch_add(lines - lost, Relaxed);
        self.counts.lines_lost.fetch_add(lost, Relaxed);
    }
}

impl Counts {
    pub fn add_to(&self, snapshot: &mut Snapshot) {
        for (metric, count) in [
            (Metric::LogLinesWritten, &self.lines_written),
            (Metric::LogLinesLost, &self.lines_lost),
            (Metric::LogBytesWritten, &self.bytes_written),
            (Metric::LogBytesNotQueued, &self.bytes_not_queued),
            (Metric::LogBytesNotWritten, &self.bytes_not_written),
            (Metric::LogFilesOpen, &self.files_open),
            (Metric::LogSpaceUsed, &self.folder_bytes),
        ] {
            snapshot.add(metric, count.load(Relaxed));
        }
    }
}
