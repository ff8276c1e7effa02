//! Numbers as configuration files spell them.

use std::time::Duration;

use crate::problem::quoted;

pub const KIB: i64 = 1 << 10;
pub const MIB: i64 = 1 << 20;
pub const GIB: i64 = 1 << 30;
const TIB: i64 = 1 << 40;

/// A decimal or `0x` integer, with an optional sign and an optional K, M, G or T for a power of 1024.
pub fn parse_integer(text: &str) -> Option<i64> {
    let (sign, text) = text.strip_prefix('-').map_or((1, text), |rest| (-1, rest));
    let (radix, text) = text.strip_prefix("0x").or(text.strip_prefix("0X")).map_or((10, text), |rest| (16, rest));
    let (digits, suffix) = text.split_at(text.find(|c: char| !c.is_digit(radix)).unwrap_or(text.len()));
    let unit = match suffix.to_ascii_uppercase().as_str() {
        "" => 1,
        "K" | "KB" | "KI" | "KIB" => KIB,
        "M" | "MB" | "MI" | "MIB" => MIB,
        "G" | "GB" | "GI" | "GIB" => GIB,
        "T" | "TB" | "TI" | "TIB" => TIB,
        _ => return None,
    };
    i64::from_str_radix(digits, radix).ok()?.checked_mul(unit * sign)
}

/// The integer that `text` begins with, which is all that Traffic Server reads of it.
pub(crate) fn parse_leading_integer(text: &str) -> Option<i64> {
    const LONGEST_INTEGER_BYTES: usize = 24;
    (1..=text.len().min(LONGEST_INTEGER_BYTES)).rev().find_map(|len| parse_integer(text.get(..len)?))
}

/// A number of bytes above zero.
pub fn parse_size(text: &str) -> Result<u64, String> {
    parse_integer(text)
        .and_then(|size| u64::try_from(size).ok())
        .filter(|size| *size > 0)
        .ok_or_else(|| format!("{} is not a size; write a whole number above 0, such as 512M or 2T", quoted(text)))
}

/// A time such as `1h15m20s`, in weeks, days, hours, minutes and seconds. A bare number is seconds.
pub fn parse_duration(text: &str) -> Result<Duration, String> {
    let seconds = |part: &str| {
        let (digits, unit) = part.split_at(part.find(|c: char| !c.is_ascii_digit()).unwrap_or(part.len()));
        let units = [("", 1), ("s", 1), ("m", 60), ("h", 3600), ("d", 86_400), ("w", 604_800)];
        let (_, factor) = units.iter().find(|(name, _)| name.eq_ignore_ascii_case(unit))?;
        digits.parse::<u32>().ok()?.checked_mul(*factor)
    };
    text.split_inclusive(|c: char| !c.is_ascii_digit())
        .try_fold(0u32, |total, part| total.checked_add(seconds(part)?))
        .filter(|_| !text.is_empty())
        .map(|total| Duration::from_secs(total.into()))
        .ok_or_else(|| format!("{} is not a time such as 30s, 2d or 1h15m", quoted(text)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn integers_take_signs_hex_and_binary_units() {
        let cases =
            [("0", 0), ("-1", -1), ("010", 10), ("0x1F", 31), ("2K", 2048), ("3gb", 3 << 30), ("0x10M", 16 << 20)];
        for (text, value) in cases {
            assert_eq!(parse_integer(text), Some(value), "{text}");
        }
        for text in ["", "-", "K", "0x", "1.5G", "1 000", "1,000", "--1", "12x", "9999999999T", "99999999999999999999"]
        {
            assert_eq!(parse_integer(text), None, "{text}");
        }
    }

    #[test]
    fn durations_add_up_their_parts() {
        for (text, seconds) in
            [("0", 0), ("90", 90), ("1h15m20s", 4520), ("1D2H", 93_600), ("1w", 604_800), ("1m5", 65)]
        {
            assert_eq!(parse_duration(text), Ok(Duration::from_secs(seconds)), "{text}");
        }
        for text in ["", "h", "1y", "-1", "1.5h", "5ms", "99999999w", "1é"] {
            assert!(parse_duration(text).is_err(), "{text}");
        }
    }
}
