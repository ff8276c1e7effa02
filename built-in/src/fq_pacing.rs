//! `fq_pacing.so`: has the kernel send a rule's responses no faster than a rate.

use ringroad_plugins::{Flow, Hook, Hooks, Plugin, Result, Scope, Setup, Transaction};

use crate::options::{each_option, leading_number};
use crate::syntax::warn_of_argument;

const HIGHEST_RATE: u64 = 100_000_000_000;

pub struct Pacing {
    /// Zero for no limit.
    bytes_per_second: u64,
}

impl Pacing {
    pub fn new(setup: &mut Setup<'_>) -> Result<Self> {
        let mut bytes_per_second = 0;
        each_option(setup, &["--rate -r ="], |setup, name, value| {
            match name {
                "--rate" if setup.scope() == Scope::Global => return Err("it works only on a remap rule".into()),
                "--rate" if value.starts_with("0x") => {
                    bytes_per_second = u64::from_str_radix(&value[2..], 16)?.min(HIGHEST_RATE)
                }
                "--rate" => bytes_per_second = leading_number(value, 0..=HIGHEST_RATE, |why| setup.warn(why))?,
                _ => warn_of_argument(setup, value),
            }
            Ok(())
        })?;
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
