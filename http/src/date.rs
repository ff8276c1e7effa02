//! Points in time, and the three spellings of an HTTP date (RFC 9110 section 5.6.7).

use std::time::{Duration, SystemTime};

use crate::syntax::decimal;

/// Milliseconds since 1970.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Timestamp(u64);

const DAYS: [&str; 7] = ["monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday"];
const MONTHS: [&str; 12] = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"];
const LAST_SECOND_OF_9999: u64 = 253_402_300_799;

impl Timestamp {
    #[inline]
    pub const fn from_unix_millis(millis: u64) -> Self {
        Self(millis)
    }

    #[inline]
    pub const fn unix_millis(self) -> u64 {
        self.0
    }

    /// Zero if `earlier` is later.
    #[inline]
    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_millis(self.0.saturating_sub(earlier.0))
    }

    /// Strict about the layout, and blind to case as RFC 9111 section 4.2 asks of caches. The day's name is not
    /// checked against the date. Date libraries insist on both, which is why none is used.
    pub fn parse(text: &[u8]) -> Option<Self> {
        let mut buffer = [0; 48];
        buffer.get_mut(..text.len())?.copy_from_slice(text);
        buffer.make_ascii_lowercase();
        let lower = &buffer[..text.len()];
        let (weekday, rest) = lower.split_at(lower.iter().position(|byte| !byte.is_ascii_lowercase())?);
        let short = DAYS.iter().any(|day| &day.as_bytes()[..3] == weekday);
        let (year, month, day, time) = if short && fits(rest, b", 99 aaa 9999 99:99:99 gmt") {
            (decimal(&rest[9..13])?, &rest[5..8], &rest[2..4], &rest[14..22])
        } else if short && (fits(rest, b" aaa 99 99:99:99 9999") || fits(rest, b" aaa  9 99:99:99 9999")) {
            (decimal(&rest[17..])?, &rest[1..4], rest[5..7].trim_ascii(), &rest[8..16])
        } else if DAYS.iter().any(|day| day.as_bytes() == weekday) && fits(rest, b", 99-aaa-99 99:99:99 gmt") {
            let year = decimal(&rest[9..11])?;
            (year + if year < 70 { 2000 } else { 1900 }, &rest[5..8], &rest[2..4], &rest[12..20])
        } else {
            return None;
        };
        let month = MONTHS.iter().position(|name| name.as_bytes() == month)?;
        let (hour, minute, second) = (decimal(&time[..2])?, decimal(&time[3..5])?, decimal(&time[6..])?);
        let days = days_since_1970(year, month, decimal(day)?)?;
        (hour < 24 && minute < 60 && second <= 60)
            .then(|| Self((((days * 24 + hour) * 60 + minute) * 60 + second) * 1000))
    }

    pub fn to_http_date(self) -> String {
        httpdate::fmt_http_date(SystemTime::UNIX_EPOCH + Duration::from_secs((self.0 / 1000).min(LAST_SECOND_OF_9999)))
    }
}

/// In `layout`, `9` stands for a digit and `a` for a letter.
#[inline(always)]
fn fits<const LEN: usize>(text: &[u8], layout: &[u8; LEN]) -> bool {
    let suits = |(byte, wanted): (&u8, &u8)| match wanted {
        b'9' => byte.is_ascii_digit(),
        b'a' => byte.is_ascii_lowercase(),
        _ => byte == wanted,
    };
    <&[u8; LEN]>::try_from(text).is_ok_and(|text| text.iter().zip(layout).fold(true, |all, pair| all & suits(pair)))
}

/// `month` counts from zero. Earlier dates count as the first day of 1970.
fn days_since_1970(year: u64, month: usize, day: u64) -> Option<u64> {
    let leap_days_through = |year: u64| year / 4 - year / 100 + year / 400;
    let days_before = |year: u64| 365 * year + leap_days_through(year.saturating_sub(1));
    let february = 28 + leap_days_through(year) - leap_days_through(year.saturating_sub(1));
    let lengths = [31, february, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31];
    let in_year = lengths[..month].iter().sum::<u64>() + day.checked_sub(1).filter(|&day| day < lengths[month])?;
    Some((days_before(year) + in_year).saturating_sub(days_before(1970)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_three_spellings_agree() {
        for text in [
            "Sun, 06 Nov 1994 08:49:37 GMT",
            "Sunday, 06-Nov-94 08:49:37 GMT",
            "Sun Nov  6 08:49:37 1994",
            "SUN, 06 NOV 1994 08:49:37 gmt",
        ] {
            assert_eq!(Timestamp::parse(text.as_bytes()), Some(Timestamp(784_111_777_000)), "{text}");
        }
    }

    #[test]
    fn near_misses_are_not_dates() {
        for text in [
            "0",
            "",
            "Sun, 06 Nov 1994 08:49:37 UTC",
            "Sun, 06 Nov 94 08:49:37 GMT",
            "Sun 06 Nov 1994 08:49:37 GMT",
            "Sun, 06-Nov-1994 08:49:37 GMT",
            "Sun, 06 Nov 1994 8:49:37 GMT",
            "Sun, 31 Nov 1994 08:49:37 GMT",
            "Mon, 29 Feb 2100 08:49:37 GMT",
            "Sun, 06 Nov 1994 24:00:00 GMT",
        ] {
            assert_eq!(Timestamp::parse(text.as_bytes()), None, "{text}");
        }
    }

    #[test]
    fn every_formatted_date_reads_back() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..20_000 {
            let time = Timestamp(random.u64(..LAST_SECOND_OF_9999) * 1000);
            assert_eq!(Timestamp::parse(time.to_http_date().as_bytes()), Some(time));
        }
    }
}
