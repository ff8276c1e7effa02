//! A stripe as the offline tools see it: recovered in memory, and never written.

use std::io;

use bytes::Bytes;

use super::directory::Entry;
use super::geometry::Geometry;
use super::journal::Page;
use super::mirrors::Mirrors;
use super::record::{self, BLOCK_BYTES, Meta, View};
use super::recover::Recovered;
use crate::device::{Device, PAGE_BYTES, read_insistently};
use crate::key::Key;

/// The most entries that are sorted at once, roughly.
const ENTRIES_PER_PASS: u64 = 1 << 22;
/// A record is looked for in the lap after the journal's, and in this many before.
const LAPS_SEARCHED: u64 = 4;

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

/// Whether the byte at `offset` on the span is part of an intact record that this stripe wrote, live or not.
pub async fn is_in_record(device: &dyn Device, geometry: &Geometry, offset: u64) -> io::Result<bool> {
    let Some(place) = offset.checked_sub(geometry.log_offset(0)) else { return Ok(false) };
    let mirrors = Mirrors::read(device, geometry).await?;
    let Some(head) = mirrors.head() else { return Ok(false) };
    let page = mirrors.page(head.page, Some(head)).await?;
    let Some(Page { frontier, .. }) = Page::decode(geometry, &page) else { return Ok(false) };
    let next_lap = frontier.cursor / geometry.log_bytes + 1;

    let reach = (geometry.max_content_bytes() + PAGE_BYTES) as u64;
    let start = place.saturating_sub(reach) / PAGE_BYTES as u64 * PAGE_BYTES as u64;
    let end = (place + reach).next_multiple_of(PAGE_BYTES as u64).min(geometry.log_bytes);
    let bytes = read_insistently(device, (end - start) as usize, geometry.log_offset(start)).await?;
    let covers = |lead: usize| {
        let begins = start + lead as u64;
        let positions =
            (next_lap.saturating_sub(LAPS_SEARCHED)..=next_lap).map(|lap| lap * geometry.log_bytes + begins);
        record::covers(&bytes[lead..], (place - begins) as usize, frontier.generation, positions)
    };
    Ok((0..(place - start) as usize + 1).step_by(BLOCK_BYTES).rev().any(covers))
}
