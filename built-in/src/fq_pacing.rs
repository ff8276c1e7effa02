//! `fq_pacing.so`: has the kernel send a rule's responses no faster than a rate.

use ringroad_plugins::{Flow, Hook, Hooks, Plugin, Result, Setup, Transaction};

use crate::syntax::{number, options, warn_of_argument};

const HIGHEST_RATE: u64 = 100_000_000_000;

pub struct Pacing {
    /// Zero for no limit.
    bytes_per_second: u64,
}

impl Pacing {
    pub fn new(setup: &mut Setup<'_>) -> Result<Self> {
        let mut bytes_per_second = 0;
        for (name, value) in options(setup, &["--rate -r ="])? {
            match name {
                "--rate" => bytes_per_second = number(value, 0..=HIGHEST_RATE)?,
                _ => warn_of_argument(setup, value),
            }
        }
        Ok(Self { bytes_per_second })
    }
}

impl Plugin for Pacing {
    fn hooks(&self) -> Hooks {
        if self.bytes_per_second == 0 { Hooks::NONE } else { Hook::Remap.into() }
    }

    async fn handle(&self, _: Hook, transaction: &Transaction) -> Result<Flow> {
        let paced = transaction.pace_client(self.bytes_per_second);
        paced.unwrap_or_else(|why| tracing::warn!(throttled = true, "fq_pacing.so cannot set the rate: {why}"));
        Ok(Flow::Continue)
    }
}
