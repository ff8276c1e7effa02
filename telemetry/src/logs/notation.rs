//! Numbers, times and addresses as text.

use std::io::Write;
use std::net::IpAddr;

use jiff::Timestamp;
use jiff::tz::TimeZone;
use ringroad_config::logging::{Escape, Notation};

const MONTHS: [&str; 12] = ["Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"];

/// Writes numbers. It keeps the texts of the last second that it was asked for.
pub struct Formatter {
    zone: TimeZone,
    second: Option<i64>,
    date: Vec<u8>,
    /// `21/Dec/2026:18:15:00 -0000`
    netscape: Vec<u8>,
}

impl Formatter {
    pub fn new(zone: TimeZone) -> Formatter {
        Formatter { zone, second: None, date: Vec::with_capacity(32), netscape: Vec::with_capacity(32) }
    }

    #[inline]
    pub fn number(&mut self, number: i64, notation: Notation, escape: Escape, out: &mut Vec<u8>) {
        match notation {
            // JSON's numbers have no leading zeros.
            Notation::Status if escape == Escape::Plain && (0..1000).contains(&number) => {
                three_digits(number as u64, out)
            }
            Notation::Plain | Notation::Status => decimal(number, out),
            Notation::Hexadecimal => _ = write!(out, "{number:016x}"),
            Notation::Thousandths => {
                if number < 0 {
                    out.push(b'-');
                }
                decimal(number.unsigned_abs() / 1000, out);
                out.push(b'.');
                three_digits(number.unsigned_abs() % 1000, out);
            }
            Notation::Date => out.extend_from_slice(&self.at(number).date),
            Notation::Time => out.extend_from_slice(self.at(number).netscape.get(12..20).unwrap_or_default()),
            Notation::Netscape => out.extend_from_slice(&self.at(number).netscape),
        }
    }

    #[inline]
    fn at(&mut self, second: i64) -> &Formatter {
        if self.second.replace(second) != Some(second) {
            self.render(Timestamp::from_second(second).unwrap_or_default());
        }
        self
    }

    #[cold]
    fn render(&mut self, at: Timestamp) {
        let (local, offset) = (self.zone.to_datetime(at), self.zone.to_offset(at).seconds() / 60);
        let (year, month, day) = (local.year(), MONTHS[local.month() as usize - 1], local.day());
        // Traffic Server writes UTC as -0000.
        let (sign, hours, minutes) = (if offset > 0 { '+' } else { '-' }, offset.abs() / 60, offset.abs() % 60);
        self.date.clear();
        self.netscape.clear();
        let _ = write!(self.date, "{}", local.date());
        let _ = write!(self.netscape, "{day:02}/{month}/{year:04}:{:.0} {sign}{hours:02}{minutes:02}", local.time());
    }
}

#[inline]
pub fn address(address: Option<IpAddr>, notation: Notation, out: &mut Vec<u8>) {
    match (address, notation) {
        (None, _) => out.push(b'0'),
        (Some(IpAddr::V4(address)), Notation::Hexadecimal) => _ = write!(out, "{:08X}", address.to_bits()),
        (Some(IpAddr::V6(address)), Notation::Hexadecimal) => _ = write!(out, "{:032X}", address.to_bits()),
        (Some(IpAddr::V4(address)), _) => {
            for octet in address.octets() {
                let digits = [b'0' + octet / 100, b'0' + octet / 10 % 10, b'0' + octet % 10, b'.'];
                let unused = usize::from(octet < 100) + usize::from(octet < 10);
                // Copies of a fixed size need no call.
                out.extend_from_slice(&(u32::from_le_bytes(digits) >> (8 * unused)).to_le_bytes());
                out.truncate(out.len() - unused);
            }
            out.pop();
        }
        (Some(IpAddr::V6(address)), _) => _ = write!(out, "{address}"),
    }
}

#[inline]
pub fn decimal(number: impl itoa::Integer, out: &mut Vec<u8>) {
    out.extend_from_slice(itoa::Buffer::new().format(number).as_bytes());
}

#[inline]
fn three_digits(number: u64, out: &mut Vec<u8>) {
    out.extend_from_slice(&[number / 100, number / 10 % 10, number % 10].map(|digit| b'0' + digit as u8));
}
