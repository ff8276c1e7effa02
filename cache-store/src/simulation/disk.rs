//! A disk in memory with a volatile write cache. It can tear, reorder, lose and corrupt writes, fail, and hang.

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;
use std::sync::{Mutex, MutexGuard};
use std::time::Duration;

use bytes::Bytes;
use fastrand::Rng;
use ringroad_ring::AlignedBuf;

use super::executor::sleep;
use crate::device::{Device, Io, PAGE_BYTES};

pub struct Disk(Mutex<SimulatedMedium>);

#[derive(Clone, Default)]
pub struct Faults {
    /// An operation takes up to this long, beyond a few microseconds.
    pub latency: Duration,
    /// The chance that a read or a write fails. A write that fails may have changed any of its sectors.
    pub errors: f64,
    /// The chance that a flush fails. The writes that it should have covered are then as after a power cut.
    pub flush_errors: f64,
    /// The chance that an operation never ends.
    pub hangs: f64,
    /// The chance that a read in `fragile` returns a flipped bit.
    pub misreads: f64,
    /// The chance that a write in `fragile` is acknowledged and does nothing.
    pub lost_writes: f64,
    pub fragile: Vec<Range<u64>>,
}

pub struct SimulatedMedium {
    pub faults: Faults,
    pub sector_bytes: usize,
    /// Every write so far, as its offset and length.
    pub writes: Vec<(u64, usize)>,
    /// Every read so far.
    pub reads: Vec<(u64, usize)>,
    /// What reads see.
    bytes: Vec<u8>,
    in_flight: BTreeMap<u64, (Bytes, u64)>,
    /// Completed writes that no sync has covered, in order.
    cached: Vec<Cached>,
    clock: u64,
    random: Rng,
}

struct Cached {
    completed_at: u64,
    offset: usize,
    before: Vec<u8>,
}

impl Disk {
    pub fn new(size_bytes: u64, sector_bytes: usize, seed: u64) -> Self {
        Self(Mutex::new(SimulatedMedium {
            faults: Faults::default(),
            sector_bytes,
            writes: Vec::new(),
            reads: Vec::new(),
            bytes: vec![0; size_bytes as usize],
            in_flight: BTreeMap::new(),
            cached: Vec::new(),
            clock: 0,
            random: Rng::with_seed(seed),
        }))
    }

    pub fn platter(&self) -> MutexGuard<'_, SimulatedMedium> {
        self.0.lock().unwrap()
    }

    /// The time that an operation takes, and whether it succeeds.
    async fn operate(&self, errors: fn(&Faults) -> f64) -> io::Result<()> {
        let (latency, hangs, fails) = {
            let SimulatedMedium { faults, random, .. } = &mut *self.platter();
            (faults.latency.mul_f64(random.f64()), random.f64() < faults.hangs, random.f64() < errors(faults))
        };
        if hangs {
            std::future::pending::<()>().await;
        }
        sleep(latency + Duration::from_micros(5)).await;
        if fails { Err(io::Error::other("simulated failure")) } else { Ok(()) }
    }
}

impl Device for Disk {
    fn read(&self, len: usize, offset: u64) -> Io<'_, AlignedBuf> {
        Box::pin(async move {
            self.operate(|faults| faults.errors).await?;
            let platter = &mut *self.platter();
            assert!((len | offset as usize).is_multiple_of(platter.sector_bytes), "a read of {len} at {offset}");
            platter.reads.push((offset, len));
            let mut buffer = AlignedBuf::new(len);
            buffer.copy_from_slice(&platter.bytes[offset as usize..][..len]);
            if platter.strikes(platter.faults.misreads, offset) {
                buffer[platter.random.usize(..len)] ^= 1 << platter.random.u8(..8);
            }
            Ok(buffer)
        })
    }

    fn write(&self, bytes: Bytes, offset: u64) -> Io<'_, ()> {
        Box::pin(async move {
            let is_aligned = (bytes.len() | offset as usize | bytes.as_ptr() as usize).is_multiple_of(PAGE_BYTES);
            assert!(is_aligned, "a write of {} at {offset}", bytes.len());
            let id = self.platter().tick();
            self.platter().writes.push((offset, bytes.len()));
            self.platter().in_flight.insert(id, (bytes.clone(), offset));
            let outcome = self.operate(|faults| faults.errors).await;
            let platter = &mut *self.platter();
            platter.in_flight.remove(&id);
            if outcome.is_err() {
                let part = platter.random.usize(..=bytes.len() / platter.sector_bytes) * platter.sector_bytes;
                platter.cache(&bytes[..part], offset);
            } else if !platter.strikes(platter.faults.lost_writes, offset) {
                platter.cache(&bytes, offset);
            }
            outcome
        })
    }

    fn sync(&self) -> Io<'_, ()> {
        Box::pin(async move {
            let began = self.platter().tick();
            self.operate(|faults| faults.flush_errors).await.inspect_err(|_| self.platter().lose_cache())?;
            self.platter().cached.retain(|write| write.completed_at > began);
            Ok(())
        })
    }
}

impl SimulatedMedium {
    pub fn size_bytes(&self) -> u64 {
        self.bytes.len() as u64
    }

    /// The process is gone, and the kernel finishes the writes that it was given.
    pub fn outlive_process(&mut self) {
        for (bytes, offset) in std::mem::take(&mut self.in_flight).into_values() {
            self.cache(&bytes, offset);
        }
    }

    pub fn lose_power(&mut self) {
        self.outlive_process();
        self.lose_cache();
    }

    /// Each write that was not synced is kept, undone or torn by sectors, whatever became of those before it.
    fn lose_cache(&mut self) {
        let mut kept: Vec<(usize, Vec<u8>)> = Vec::new();
        for Cached { offset, before, .. } in std::mem::take(&mut self.cached).into_iter().rev() {
            let now = &mut self.bytes[offset..][..before.len()];
            kept.push((offset, now.to_vec()));
            now.copy_from_slice(&before);
        }
        for (offset, bytes) in kept.into_iter().rev() {
            let share = [0.0, 1.0, 0.5, 0.95][self.random.usize(..4)];
            for (index, sector) in bytes.chunks(self.sector_bytes).enumerate() {
                let place = &mut self.bytes[offset + index * self.sector_bytes..][..sector.len()];
                if self.random.f64() < share {
                    place.copy_from_slice(sector);
                } else if share > 0.0 && self.random.u8(..8) == 0 {
                    place[sector.len() / 8..].fill(0xa5);
                }
            }
        }
    }

    pub fn flip_bit_in(&mut self, range: Range<u64>) {
        self.bytes[self.random.u64(range) as usize] ^= 1 << self.random.u8(..8);
    }

    pub fn overwrite(&mut self, range: Range<u64>, byte: u8) {
        self.bytes[range.start as usize..range.end as usize].fill(byte);
    }

    fn cache(&mut self, bytes: &[u8], offset: u64) {
        let (offset, completed_at) = (offset as usize, self.tick());
        let place = &mut self.bytes[offset..][..bytes.len()];
        self.cached.push(Cached { completed_at, offset, before: place.to_vec() });
        place.copy_from_slice(bytes);
    }

    fn strikes(&mut self, chance: f64, offset: u64) -> bool {
        self.random.f64() < chance && self.faults.fragile.iter().any(|range| range.contains(&offset))
    }

    fn tick(&mut self) -> u64 {
        self.clock += 1;
        self.clock
    }
}
