//! The store's only ways to the outside: [`Device`] for I/O, and [`Runtime`] for time and tasks.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_lite::future::{self, BoxedLocal};
use futures_util::future::LocalBoxFuture;
use ringroad_ring::{AlignedBuf, Disk};

/// Every write starts and ends on a multiple of this.
pub const PAGE_BYTES: usize = 4096;

/// An operation that takes this long means that the disk has hung.
pub const HUNG_AFTER: Duration = Duration::from_secs(30);

pub type Io<'a, T> = LocalBoxFuture<'a, io::Result<T>>;

pub trait Device: Send + Sync {
    fn read(&self, len: usize, offset: u64) -> Io<'_, AlignedBuf>;
    fn write(&self, bytes: Bytes, offset: u64) -> Io<'_, ()>;
    /// Makes every completed write survive a power cut.
    fn sync(&self) -> Io<'_, ()>;
    /// Gives up whatever keeps others from the device. Nothing can be read or written afterwards.
    fn close(&self) -> io::Result<()> {
        Ok(())
    }
}

pub trait Runtime: Send + Sync {
    fn now(&self) -> Instant;
    fn unix_seconds(&self) -> u64;
    fn sleep(&self, duration: Duration) -> BoxedLocal<()>;
    fn yield_now(&self) -> BoxedLocal<()>;
    /// Starts a task on the calling thread.
    fn spawn(&self, task: BoxedLocal<()>);
}

impl dyn Runtime {
    pub async fn timeout<T>(&self, limit: Duration, work: impl Future<Output = T>) -> Option<T> {
        let expiry = async {
            self.sleep(limit).await;
            None
        };
        future::or(async { Some(work.await) }, expiry).await
    }

    /// Runs a disk operation, which fails if it hangs.
    ///
    /// The time is counted in short sleeps. A pause of the whole process, during which the disk has long finished,
    /// thus counts as one of them.
    pub async fn watch<T>(&self, operation: impl Future<Output = io::Result<T>>) -> io::Result<T> {
        let expiry = async {
            for _ in 0..HUNG_AFTER.as_secs() {
                self.sleep(Duration::from_secs(1)).await;
            }
            Err(io::Error::new(io::ErrorKind::TimedOut, format!("no answer within {} s", HUNG_AFTER.as_secs())))
        };
        future::or(operation, expiry).await
    }
}

/// The executor of whichever core calls.
pub struct Cores;

impl Runtime for Cores {
    fn now(&self) -> Instant {
        ringroad_ring::now()
    }

    fn unix_seconds(&self) -> u64 {
        ringroad_ring::unix_millis() / 1000
    }

    fn sleep(&self, duration: Duration) -> BoxedLocal<()> {
        Box::pin(ringroad_ring::sleep(duration))
    }

    fn yield_now(&self) -> BoxedLocal<()> {
        Box::pin(ringroad_ring::yield_now())
    }

    fn spawn(&self, task: BoxedLocal<()>) {
        ringroad_ring::spawn(task);
    }
}

impl Device for Disk {
    fn close(&self) -> io::Result<()> {
        Disk::close(self)
    }

    fn read(&self, len: usize, offset: u64) -> Io<'_, AlignedBuf> {
        Box::pin(self.read_at(AlignedBuf::new(len), offset))
    }

    fn write(&self, bytes: Bytes, offset: u64) -> Io<'_, ()> {
        Box::pin(self.write_at(bytes, offset))
    }

    fn sync(&self) -> Io<'_, ()> {
        Box::pin(Disk::sync(self))
    }
}

/// Blocking I/O, for start-up and the offline tools, which have no ring.
impl Device for File {
    fn read(&self, len: usize, offset: u64) -> Io<'_, AlignedBuf> {
        Box::pin(async move {
            let mut buffer = AlignedBuf::new(len);
            self.read_exact_at(&mut buffer, offset).map(|()| buffer)
        })
    }

    fn write(&self, bytes: Bytes, offset: u64) -> Io<'_, ()> {
        Box::pin(async move { self.write_all_at(&bytes, offset) })
    }

    fn sync(&self) -> Io<'_, ()> {
        Box::pin(async move { self.sync_data() })
    }
}

/// Zeroed whole pages with room for `len` bytes.
pub fn blank_pages(len: usize) -> AlignedBuf {
    let mut buffer = AlignedBuf::new(len.next_multiple_of(PAGE_BYTES));
    buffer.fill(0);
    buffer
}

/// Reads again after a failure, for the structures whose loss costs more than one object.
pub async fn read_insistently(device: &dyn Device, len: usize, offset: u64) -> io::Result<AlignedBuf> {
    for _ in 0..2 {
        if let Ok(buffer) = device.read(len, offset).await {
            return Ok(buffer);
        }
    }
    device.read(len, offset).await
}

/// Writes and syncs each block before the next, so that a power cut tears at most one of them.
pub async fn write_in_turn(device: &dyn Device, blocks: &[(Bytes, u64)]) -> io::Result<()> {
    for (bytes, offset) in blocks {
        device.write(bytes.clone(), *offset).await?;
        device.sync().await?;
    }
    Ok(())
}
