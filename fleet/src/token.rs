//! What an edge tells a parent with each request, signed so that no client can say the same.

use std::fmt::Write;

use aws_lc_rs::{constant_time, hmac};
use ringroad_config::Config;

use crate::position::Position;

/// A demand for the origin costs a parent a fetch, so one that has leaked must not be good for ever.
const ORIGIN_DEMAND_SECONDS: u64 = 3600;
const SIGNATURE_BYTES: usize = 16;

/// What a parent must have done for its cache to be of use to an edge.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Demand {
    /// It must have applied the purges up to here.
    Applied(Position),
    /// The edge cannot say which purges count, so no cache will do.
    Origin,
}

/// Writes and reads demands with the fleet's secrets.
pub struct Signer(Vec<hmac::Key>);

impl Signer {
    /// Nothing unless the node is part of a fleet.
    pub fn of(config: &Config) -> Option<Self> {
        let secrets = config.fleet.as_ref()?.secrets.iter().map(|secret| &*secret.0);
        Some(Self::new(secrets, &config.records.fleet_stream))
    }

    /// Positions in one stream say nothing of another, so each has keys of its own.
    fn new<'a>(secrets: impl Iterator<Item = &'a str>, stream: &str) -> Self {
        Self(secrets.map(|secret| hmac::Key::new(hmac::HMAC_SHA256, format!("{stream} {secret}").as_bytes())).collect())
    }

    /// The header's value.
    pub fn sign(&self, demand: Demand, unix_seconds: u64) -> String {
        let mut text = match demand {
            Demand::Applied(Position { sequence, unix_nanos }) => format!("{sequence}.{unix_nanos}"),
            Demand::Origin => format!("origin.{unix_seconds}"),
        };
        if let Some(signature) = self.0.first().map(|key| signature(key, &text)) {
            let _ = write!(text, ".{:032x}", u128::from_be_bytes(signature));
        }
        text
    }

    /// Nothing unless a node of the fleet has written `value`.
    pub fn verify(&self, value: &[u8], unix_seconds: u64) -> Option<Demand> {
        let (text, given) = str::from_utf8(value).ok()?.rsplit_once('.')?;
        let given = u128::from_str_radix(given, 16).ok()?.to_be_bytes();
        self.0.iter().find(|key| constant_time::verify_slices_are_equal(&signature(key, text), &given).is_ok())?;
        match text.split_once('.')? {
            ("origin", time) => {
                (unix_seconds.abs_diff(time.parse().ok()?) <= ORIGIN_DEMAND_SECONDS).then_some(Demand::Origin)
            }
            (sequence, time) => {
                Some(Demand::Applied(Position { sequence: sequence.parse().ok()?, unix_nanos: time.parse().ok()? }))
            }
        }
    }
}

fn signature(key: &hmac::Key, text: &str) -> [u8; SIGNATURE_BYTES] {
    *hmac::sign(key, text.as_bytes()).as_ref().first_chunk().expect("SHA-256 has 32 bytes")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_demand_is_believed_only_as_it_was_signed_with_a_known_secret_for_the_same_stream() {
        let signer = |secrets: &[&str], stream| Signer::new(secrets.iter().copied(), stream);
        let (own, mut random) = (signer(&["old"], "a"), fastrand::Rng::with_seed(1));
        for _ in 0..500 {
            let demand = Demand::Applied(Position { sequence: random.u64(..), unix_nanos: random.u64(..) });
            let mut value = own.sign(demand, 0).into_bytes();
            assert_eq!(signer(&["new", "old"], "a").verify(&value, 1 << 40), Some(demand));
            assert_eq!(signer(&["new"], "a").verify(&value, 0), None);
            assert_eq!(signer(&["old"], "b").verify(&value, 0), None);

            let place = random.usize(..value.len());
            value[place] = random.u8(..);
            assert!(own.verify(&value, 0).is_none_or(|read| read == demand));
        }
        let value = own.sign(Demand::Origin, 10_000);
        assert_eq!(own.verify(value.as_bytes(), 9_000), Some(Demand::Origin));
        assert_eq!(own.verify(value.as_bytes(), 14_000), None);
    }
}
