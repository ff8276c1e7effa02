//! How far an origin may run ahead of a stream's reader. The window grows while the reader waits for the origin, and
//! shrinks while the origin waits for the reader. All beyond a small size is charged to the core's budget.

use std::time::{Duration, Instant};

use bytes::Bytes;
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

    /// Leaves the charges with a body's last block, which a client may hold for longer than the stream lasts.
    pub fn hand_over(&mut self, block: Bytes) -> Bytes {
        self.charges.drain(..).fold(block, |block, (_, reservation)| reservation.attach(block))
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

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use ringroad_budget::Pressure;

    use super::*;

    const LARGEST_BYTES: usize = 1 << 20;
    const SECOND: Duration = Duration::from_secs(1);

    struct Reader {
        window: Window,
        budget: CoreBudget,
        now: Instant,
    }

    impl Reader {
        /// One that has kept up for long enough to have the largest window.
        fn quick() -> Self {
            let (window, budget) = (Window::new(FREE_WINDOW_BYTES), CoreBudget::new(Arc::default(), 0));
            let mut reader = Self { window, budget, now: Instant::now() };
            assert_eq!((0..6).map(|_| reader.takes_all(SECOND)).last(), Some(LARGEST_BYTES));
            assert!(reader.charged_bytes() >= LARGEST_BYTES - FREE_WINDOW_BYTES);
            reader
        }

        /// It takes a whole window in a second, of which it spends `waited` on the origin. Gives the next window.
        fn takes_all(&mut self, waited: Duration) -> usize {
            self.now += SECOND;
            self.window.note_wait(waited);
            let demand = Demand { left_bytes: 0, unread_bytes: 0, missing_bytes: None, largest_bytes: LARGEST_BYTES };
            self.window.open(&self.budget, demand, self.now)
        }

        fn charged_bytes(&self) -> usize {
            self.budget.held_bytes().iter().map(|(_, bytes)| bytes).sum()
        }
    }

    #[test]
    fn a_reader_that_slows_down_gives_its_window_back() {
        let mut reader = Reader::quick();

        let windows = [(); 6].map(|()| reader.takes_all(Duration::ZERO) >> 10);

        assert_eq!((windows, reader.charged_bytes()), ([512, 256, 128, 64, 63, 63], 0));
    }

    #[test]
    fn when_memory_is_short_a_window_is_small_until_there_is_room_again() {
        let mut reader = Reader::quick();

        reader.budget.process.set_pressure(Pressure::Squeezed);
        assert_eq!((reader.takes_all(SECOND), reader.charged_bytes()), (LOW_MEMORY_BLOCK_BYTES, 0));
        reader.window.wants_large_blocks = true;
        assert_eq!(reader.takes_all(SECOND), FREE_WINDOW_BYTES);

        reader.budget.process.set_pressure(Pressure::None);
        assert_eq!(reader.takes_all(SECOND), 2 * FREE_WINDOW_BYTES);
    }

    #[test]
    fn the_last_block_is_charged_for_as_long_as_it_is_held() {
        let mut reader = Reader::quick();

        let block = reader.window.hand_over(Bytes::from_static(b"last"));
        reader.window = Window::new(1);

        assert!(block == b"last"[..] && reader.charged_bytes() > 0);
        drop(block);
        assert_eq!(reader.charged_bytes(), 0);
    }
}
