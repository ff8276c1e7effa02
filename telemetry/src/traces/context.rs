//! A request's place in a trace, and the `traceparent` header of W3C Trace Context that carries it between servers.

use std::fmt;
use std::time::{Instant, SystemTime};

const SAMPLED: u8 = 1;
/// Level 2 of the standard has this flag, which says that the trace's ID is random. It is passed on unchanged.
const RANDOM: u8 = 2;

/// One span's identity. Neither ID is zero.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TraceParent {
    pub(super) trace_id: u128,
    pub(super) span_id: u64,
    pub(super) flags: u8,
}

/// What has been decided for one request.
#[derive(Clone, Copy, Debug)]
pub struct Trace {
    /// The request's own span.
    pub own: TraceParent,
    /// The span that has caused it, and whether that is another process's.
    pub(super) parent: Option<(u64, bool)>,
    is_continued: bool,
    /// One moment by both clocks, so that a step of the wall clock cannot disorder the spans. Only if it is sampled.
    clock: Option<(Instant, SystemTime)>,
}

impl TraceParent {
    /// `None` if the trace is to begin anew.
    pub fn parse(value: &[u8]) -> Option<Self> {
        let mut parts = value.trim_ascii().splitn(5, |&byte| byte == b'-');
        let mut next = |digits| parts.next().filter(|part| part.len() == digits).and_then(hexadecimal);
        let (version, trace_id, span_id, flags) = (next(2)?, next(32)?, next(16)? as u64, next(2)? as u8);
        // A later version may add fields.
        let is_valid = version != 0xff && (version > 0 || parts.next().is_none()) && trace_id != 0 && span_id != 0;
        is_valid.then_some(Self { trace_id, span_id, flags: flags & (SAMPLED | RANDOM) })
    }

    pub fn is_sampled(self) -> bool {
        self.flags & SAMPLED != 0
    }

    /// Another span of the same trace.
    #[must_use]
    pub fn child(self) -> Self {
        Self { span_id: fastrand::u64(1..), ..self }
    }
}

impl fmt::Display for TraceParent {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "00-{:032x}-{:016x}-{:02x}", self.trace_id, self.span_id, self.flags)
    }
}

impl Trace {
    /// A trusted client's decision stands. Any other request is sampled by chance, at `rate`, since its client could
    /// choose its trace's ID as well as its flag.
    pub fn decide(received: Option<TraceParent>, is_trusted: bool, rate: f64) -> Self {
        let is_sampled =
            received.filter(|_| is_trusted).map_or_else(|| fastrand::f64() < rate, TraceParent::is_sampled);
        let (trace_id, flags) =
            received.map_or_else(|| (fastrand::u128(1..), 0), |it| (it.trace_id, it.flags & RANDOM));
        Self {
            own: TraceParent { trace_id, span_id: fastrand::u64(1..), flags: flags | u8::from(is_sampled) },
            parent: received.map(|it| (it.span_id, true)),
            is_continued: received.is_some(),
            clock: is_sampled.then(|| (Instant::now(), SystemTime::now())),
        }
    }

    /// For work that the request has caused.
    #[must_use]
    pub fn child(&self) -> Self {
        Self { own: self.own.child(), parent: Some((self.own.span_id, false)), ..*self }
    }

    /// Whether it goes on with a trace that came from elsewhere. `tracestate` belongs to no other.
    pub fn is_continued(&self) -> bool {
        self.is_continued
    }

    pub(super) fn unix_nanos(&self, at: Instant) -> u64 {
        let Some((then, wall)) = self.clock else { return 0 };
        let wall = wall + at.saturating_duration_since(then) - then.saturating_duration_since(at);
        wall.duration_since(SystemTime::UNIX_EPOCH).map_or(0, |since| since.as_nanos() as u64)
    }
}

/// In lower case only.
fn hexadecimal(digits: &[u8]) -> Option<u128> {
    digits.iter().try_fold(0, |sum: u128, &digit| {
        let value = char::from(digit).to_digit(16).filter(|_| !digit.is_ascii_uppercase())?;
        Some(sum << 4 | u128::from(value))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    const VALID: &str = "00-0123456789abcdef0123456789abcdef-00000000000000a1-01";

    fn read(text: &str) -> Option<String> {
        TraceParent::parse(text.as_bytes()).map(|it| it.to_string())
    }

    #[test]
    fn a_later_version_is_read_as_far_as_it_is_known_and_unknown_flags_are_cleared() {
        assert_eq!(read(&format!("cc{}-more-fields", &VALID[2..])).unwrap(), VALID);
        assert_eq!(read(&format!("{}fd", &VALID[..53])).unwrap(), VALID);
        assert_eq!(read(&format!("cc{}.more", &VALID[2..])), None);
        assert_eq!(read(&format!("{VALID}-more")), None);
        assert_eq!(read(&format!("ff{}", &VALID[2..])), None);
    }

    #[test]
    fn an_id_of_zero_or_in_upper_case_is_invalid() {
        assert_eq!(read(&VALID.replace("a1", "00")), None);
        assert_eq!(read(&VALID.replace("0123456789abcdef", "0000000000000000")), None);
        assert_eq!(read(&VALID.to_uppercase()), None);
    }

    #[test]
    fn whatever_is_read_from_a_damaged_header_has_its_ids() {
        let (mut random, mut valid_count) = (fastrand::Rng::with_seed(1), 0);
        for _ in 0..20_000 {
            let (mut bytes, at) = (VALID.as_bytes().to_vec(), random.usize(..VALID.len()));
            match random.u8(..3) {
                0 => bytes[at] = random.u8(..),
                1 => bytes.insert(at, *random.choice(b"0a-+G\xff").unwrap()),
                _ => _ = bytes.remove(at),
            }
            if let Some(read) = TraceParent::parse(&bytes) {
                assert_eq!((bytes.len(), &read.to_string().as_bytes()[2..53]), (55, &bytes[2..53]));
                valid_count += 1;
            }
        }
        assert!(valid_count > 100);
    }

    #[test]
    fn requests_are_sampled_at_the_rate() {
        fastrand::seed(1);
        let sampled = |rate| (0..10_000).filter(|_| Trace::decide(None, true, rate).own.is_sampled()).count();

        assert_eq!([sampled(0.0), sampled(1.0)], [0, 10_000]);
        assert!((900..1100).contains(&sampled(0.1)));
    }
}
