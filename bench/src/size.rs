//! Sizes as people write them, and weighted mixes of them.

use std::str::FromStr;

use ringroad_http::decimal;

const LIMIT_BYTES: u64 = 1 << 40;

/// A number of bytes with an optional `K`, `M` or `G`, which are powers of 1024. At most 1024G.
pub(crate) fn parse(text: &[u8]) -> Option<u64> {
    let (digits, shift) = match text {
        [digits @ .., b'k' | b'K'] => (digits, 10),
        [digits @ .., b'm' | b'M'] => (digits, 20),
        [digits @ .., b'g' | b'G'] => (digits, 30),
        _ => (text, 0),
    };
    decimal(digits)?.checked_mul(1 << shift).filter(|&bytes| bytes <= LIMIT_BYTES)
}

#[derive(Clone, Debug)]
pub(crate) struct SizeMix {
    /// Each size, with the sum of the weights up to and including its own. Never empty.
    steps: Vec<(u64, u64)>,
}

impl SizeMix {
    /// The size that a uniformly random `draw` stands for.
    pub fn pick(&self, draw: u64) -> u64 {
        let point = draw % self.steps[self.steps.len() - 1].1;
        self.steps[self.steps.partition_point(|&(_, sum)| sum <= point)].0
    }
}

impl Default for SizeMix {
    fn default() -> Self {
        Self { steps: vec![(1 << 10, 1)] }
    }
}

impl FromStr for SizeMix {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let mut sum = 0;
        let step = |part: &str| {
            let (size, weight) = part.trim().split_once(':').unwrap_or((part.trim(), "1"));
            let bytes = parse(size.as_bytes())
                .ok_or_else(|| format!("{size:?} is not a size of at most 1024G, such as 100, 32K or 1M"))?;
            let share = weight.parse::<u32>().ok().filter(|&share| share > 0);
            sum += u64::from(share.ok_or_else(|| format!("the weight {weight:?} is not a whole number above zero"))?);
            Ok((bytes, sum))
        };
        text.split(',').map(step).collect::<Result<_, String>>().map(|steps| Self { steps })
    }
}
