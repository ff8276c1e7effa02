//! How far an origin may run ahead of a stream's reader. The window grows while the reader waits for the origin, and
//! shrinks while the origin waits for the reader. All beyond a small size is charged to the core's budget.

use std::time::{Duration, Instant};

use ringroad_budget::{CoreBudget, LOW_MEMORY_BLOCK_BYTES, Reservation};

use super::settings::FREE_WINDOW_BYTES;

/// Room for the padding of a body's last frame.
const PADDING_BYTES: usize = 256;

pub struct Window {
    initial_bytes: usize,
    /// The size that was last aimed at.
    size_bytes: usize,
    charges: Vec<(usize, Reservation)>,
    /// When it was last opened, if ever, and how long the reader has waited since.
    opened: Option<Instant>,
    waited: Duration,
    pub wants_large_blocks: bool,
}

/// A stream, when its reader asks for more.
#[derive(Clone, Copy)]
pub struct Demand {
    /// What the origin may yet send, and what it has sent that is unread.
    pub left_bytes: usize,
    pub unread_bytes: usize,
    /// What is yet to come, if the head has told.
    pub missing_bytes: Option<u64>,
    pub largest_bytes: usize,
}

impl Window {
    pub fn new(initial_bytes: usize) -> Self {
        let (charges, opened, waited, wants_large_blocks) = Default::default();
        Self { initial_bytes, size_bytes: initial_bytes, charges, opened, waited, wants_large_blocks }
    }

    pub fn note_wait(&mut self, waited: Duration) {
        self.waited += waited;
    }

    /// How many more bytes the origin is to be allowed now.
    pub fn open(&mut self, budget: &CoreBudget, demand: Demand, now: Instant) -> usize {
        let missing_bytes = demand.missing_bytes.and_then(|bytes| usize::try_from(bytes).ok());
        let needed_bytes = missing_bytes.unwrap_or(usize::MAX).saturating_add(PADDING_BYTES);
        let held_bytes = demand.left_bytes + demand.unread_bytes;
        let is_early = held_bytes > self.size_bytes / 2;
        if demand.left_bytes >= needed_bytes || is_early {
            return 0;
        }
        let is_low = budget.is_low();
        let free_bytes = if is_low && !self.wants_large_blocks { LOW_MEMORY_BLOCK_BYTES } else { FREE_WINDOW_BYTES };
        let most_bytes = if is_low { free_bytes } else { demand.largest_bytes };
        let wanted_bytes = self.paced_bytes(now).min(most_bytes).min(needed_bytes.saturating_add(demand.unread_bytes));
        self.size_bytes = self.charge(budget, free_bytes, wanted_bytes.max(held_bytes)).min(wanted_bytes);
        (self.opened, self.waited) = (Some(now), Duration::ZERO);
        self.size_bytes.saturating_sub(held_bytes)
    }

    fn paced_bytes(&self, now: Instant) -> usize {
        let paced_bytes = match self.opened.map(|then| now - then) {
            Some(elapsed) if self.waited * 8 < elapsed => self.size_bytes / 2,
            Some(elapsed) if self.waited * 2 < elapsed => self.size_bytes,
            None if self.initial_bytes > FREE_WINDOW_BYTES => self.size_bytes,
            _ => self.size_bytes * 2,
        };
        paced_bytes.max(self.initial_bytes)
    }

    /// Covers as much of `wanted_bytes` as the budget allows, and says how much is covered.
    fn charge(&mut self, budget: &CoreBudget, free_bytes: usize, wanted_bytes: usize) -> usize {
        let mut covered_bytes = free_bytes + self.charges.iter().map(|(bytes, _)| bytes).sum::<usize>();
        while let Some((bytes, _)) = self.charges.pop_if(|(bytes, _)| covered_bytes - *bytes >= wanted_bytes) {
            covered_bytes -= bytes;
        }
        while covered_bytes < wanted_bytes {
            let bytes = covered_bytes.min(wanted_bytes - covered_bytes).max(FREE_WINDOW_BYTES);
            let Some(reservation) = budget.reserve_window(bytes) else { break };
            self.charges.push((bytes, reservation));
            covered_bytes += bytes;
        }
        covered_bytes
    }
}
