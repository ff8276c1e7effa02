//! A stripe as the offline tools see it: recovered in memory, and never written.

use std::io;

use bytes::Bytes;

use super::directory::Entry;
use super::geometry::Geometry;
use super::mirrors::Mirrors;
use super::record::{self, Meta, View};
use super::recover::Recovered;
use crate::device::{Device, PAGE_BYTES};
use crate::key::Key;

/// The most entries that are sorted at once, roughly.
const ENTRIES_PER_PASS: u64 = 1 << 22;

pub struct Snapshot<'a> {
    device: &'a dyn Device,
    geometry: Geometry,
    recovered: Recovered,
    /// Pages that one mirror of the journal lacks, and copies of pieces that are damaged or behind.
    pub flawed_copies: usize,
}

impl<'a> Snapshot<'a> {
    pub async fn read(device: &'a dyn Device, geometry: Geometry) -> io::Result<Self> {
        let mirrors = Mirrors::read(device, &geometry).await?;
        let recovered = Recovered::read(device, &geometry, &mirrors, 0).await?;
        let flawed_copies = mirrors.flaws(mirrors.head()).len() + recovered.stale.len();
        Ok(Self { device, geometry, recovered, flawed_copies })
    }

    pub fn records(&self) -> u64 {
        self.recovered.directory.usage.entries
    }

    pub fn used_bytes(&self) -> u64 {
        self.recovered.directory.usage.bytes.min(self.geometry.log_bytes)
    }

    pub fn laps(&self) -> u64 {
        self.recovered.frontier.cursor / self.geometry.log_bytes
    }

    pub fn lost_pieces(&self) -> usize {
        self.recovered.lost_pieces
    }

    /// The key's record and its offset on the span, if it is there and whole.
    pub async fn find(&self, key: &Key) -> io::Result<Option<(Meta, Bytes, u64)>> {
        let directory = &self.recovered.directory;
        let Some(entry) = directory.get(directory.name(key.digest())) else { return Ok(None) };
        let bytes = self.fetch(entry).await?;
        let view = View::verified(&bytes, &self.recovered.frontier, entry.position);
        let view = view.filter(|view| view.is_of(key));
        Ok(view.map(|view| (view.meta, bytes.slice_ref(view.payload), self.geometry.log_offset(entry.position))))
    }

    /// Reads every record in the order of the log, and reports how far along the log it is and whether it is whole.
    pub async fn verify(&self, mut report: impl FnMut(u64, bool)) {
        let Recovered { directory, frontier, .. } = &self.recovered;
        let passes = self.records().div_ceil(ENTRIES_PER_PASS).max(1);
        let pass_bytes = self.geometry.log_bytes.div_ceil(passes);
        for pass in 0..passes {
            let all = (0..self.geometry.pieces).flat_map(|piece| directory.entries(piece));
            let mut entries: Vec<Entry> =
                all.filter(|entry| (entry.position - frontier.tail) / pass_bytes == pass).collect();
            entries.sort_unstable_by_key(|entry| entry.position);
            for entry in entries {
                let bytes = self.fetch(entry).await;
                let is_whole = bytes.is_ok_and(|it| View::verified(&it, frontier, entry.position).is_some());
                report(entry.position - frontier.tail, is_whole);
            }
        }
    }

    async fn fetch(&self, entry: Entry) -> io::Result<Bytes> {
        record::fetch(self.device, &self.geometry, PAGE_BYTES as u32, entry).await
    }
}
