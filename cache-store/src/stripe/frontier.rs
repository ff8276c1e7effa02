//! How far a stripe's log has come. Every page of the journal repeats this.

use bytes::{Buf, BufMut};

use super::geometry::Geometry;
use crate::device::PAGE_BYTES;
use crate::key::Stamp;

const ZONES_PER_LAP: u64 = 30;
/// A lap that starts inside a zone touches one more, and the cursor may stand at the start of yet another.
const ZONES: usize = ZONES_PER_LAP as usize + 2;
const RUNS: usize = 8;
pub const FRONTIER_BYTES: usize = 24 + 8 * ZONES + 12 * RUNS;

#[derive(Clone)]
pub struct Frontier {
    /// Drawn whenever the stripe starts empty. It salts records and checkpoints, and keys the directory's hash.
    pub generation: u64,
    /// Records before this position are given up, so the cursor may go on to one lap beyond it.
    pub tail: u64,
    /// Where the next batch goes.
    pub cursor: u64,
    /// For each zone of the log, by its number modulo `ZONES`: a stamp up to which all its heads have been checked.
    /// That is the oldest that they were written with, until a sweep raises it.
    oldest_stamps: [u64; ZONES],
    /// The latest runs, newest first, each with the position where it began to write.
    runs: [(u32, u64); RUNS],
}

impl Frontier {
    pub fn new(generation: u64) -> Self {
        Self { generation, tail: 0, cursor: 0, oldest_stamps: [u64::MAX; ZONES], runs: [(0, 0); RUNS] }
    }

    pub fn begin_run(&mut self, run: u32) {
        if self.runs[0].1 < self.cursor {
            self.runs.rotate_right(1);
        }
        self.runs[0] = (run, self.cursor);
    }

    pub fn run(&self) -> u32 {
        self.runs[0].0
    }

    /// A run that crashed leaves sound records beyond the cursor, at positions that the next run uses again.
    /// They would show through if the disk dropped a write.
    pub fn is_leftover(&self, run: u32, position: u64) -> bool {
        self.runs.iter().find(|(_, began_at)| *began_at <= position).is_some_and(|(writer, _)| run != *writer)
    }

    /// Moves the cursor over a batch at `position`, whose heads have no stamp older than `oldest`.
    pub fn append(&mut self, geometry: &Geometry, position: u64, bytes: u64, oldest: Stamp) {
        let end = position + bytes;
        for zone in zone_of(geometry, self.cursor) + 1..=zone_of(geometry, end) {
            self.oldest_stamps[zone % ZONES] = u64::MAX;
        }
        for zone in zone_of(geometry, position)..=zone_of(geometry, end - 1) {
            self.oldest_stamps[zone % ZONES] = self.oldest_stamps[zone % ZONES].min(oldest.0);
        }
        self.cursor = end;
    }

    /// The heads in the zone of `position` have been checked up to this stamp. It is the highest if there are none.
    #[inline]
    pub fn zone_stamp(&self, geometry: &Geometry, position: u64) -> Stamp {
        Stamp(self.oldest_stamps[zone_of(geometry, position) % ZONES])
    }

    /// Notes that the heads in the zones before that of `position` have been checked up to `stamp`.
    pub fn raise_stamps(&mut self, geometry: &Geometry, position: u64, stamp: Stamp) {
        let end = zone_of(geometry, position).min(zone_of(geometry, self.cursor) + 1);
        for zone in zone_of(geometry, self.tail)..end {
            self.oldest_stamps[zone % ZONES] = self.oldest_stamps[zone % ZONES].max(stamp.0);
        }
    }

    /// No head in the log has an older stamp.
    pub fn oldest_stamp(&self, geometry: &Geometry) -> Stamp {
        let zones = zone_of(geometry, self.tail)..=zone_of(geometry, self.cursor);
        Stamp(zones.map(|zone| self.oldest_stamps[zone % ZONES]).min().unwrap_or(u64::MAX))
    }

    pub fn encode(&self, out: &mut &mut [u8]) {
        [self.generation, self.tail, self.cursor].iter().chain(&self.oldest_stamps).for_each(|&it| out.put_u64_le(it));
        for (run, began_at) in self.runs {
            out.put_u32_le(run);
            out.put_u64_le(began_at);
        }
    }

    pub fn decode(geometry: &Geometry, input: &mut &[u8]) -> Option<Self> {
        let mut frontier = Self::new(input.try_get_u64_le().ok()?);
        for field in [&mut frontier.tail, &mut frontier.cursor].into_iter().chain(&mut frontier.oldest_stamps) {
            *field = input.try_get_u64_le().ok()?;
        }
        for run in &mut frontier.runs {
            *run = (input.try_get_u32_le().ok()?, input.try_get_u64_le().ok()?);
        }
        let Self { tail, cursor, .. } = frontier;
        let is_sound = cursor.checked_sub(tail)? <= geometry.log_bytes
            && cursor < 1 << 62
            && (tail | cursor).is_multiple_of(PAGE_BYTES as u64);
        is_sound.then_some(frontier)
    }
}

fn zone_of(geometry: &Geometry, position: u64) -> usize {
    (position / geometry.log_bytes.div_ceil(ZONES_PER_LAP)) as usize
}
