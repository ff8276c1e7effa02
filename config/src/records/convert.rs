//! From a record's value to its typed field, within its limits.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use super::Value;
use super::choices::Numbered;
use super::policies::SocketFlags;
use crate::address::{parse_address, parse_name_server};
use crate::method;
use crate::ports::{self, Port};
use crate::problem::quoted;

/// Keeps the sum of any instant and any timeout far from overflow.
const LONGEST_TIME: i64 = u32::MAX as i64;

pub trait Convert<T> {
    /// The field for `value`, or nothing if it is outside the limits.
    fn accept(&self, value: &Value) -> Option<T>;

    /// The values that are accepted, worded to follow "must be".
    fn limits(&self) -> String;

    /// What stands in for an integer that is outside the limits, if anything can.
    fn nearest(&self, _: i64) -> Option<i64> {
        None
    }

    fn convert(&self, value: &Value) -> Result<T, String> {
        self.accept(value).ok_or_else(|| format!("must be {}, not {}", self.limits(), quoted(&value.to_string())))
    }
}

pub struct Switch;

impl Convert<bool> for Switch {
    fn accept(&self, value: &Value) -> Option<bool> {
        Int(0, 1).accept(value).map(|number: u8| number == 1)
    }

    fn nearest(&self, number: i64) -> Option<i64> {
        Some((number != 0).into())
    }

    fn limits(&self) -> String {
        "0 or 1".into()
    }
}

/// An integer between two bounds, both included.
pub struct Int(pub i64, pub i64);

impl<T: TryFrom<i64>> Convert<T> for Int {
    fn accept(&self, value: &Value) -> Option<T> {
        value.int().filter(|number| (self.0..=self.1).contains(number))?.try_into().ok()
    }

    fn nearest(&self, number: i64) -> Option<i64> {
        Some(number.clamp(self.0, self.1))
    }

    fn limits(&self) -> String {
        match *self {
            Int(i64::MIN, i64::MAX) => "any integer".into(),
            Int(least, i64::MAX) => format!("{least} or more"),
            Int(least, most) => format!("{least} to {most}"),
        }
    }
}

/// An integer of which one value means "not set".
pub struct Unless(pub i64, pub Int);

impl<T: TryFrom<i64>> Convert<Option<T>> for Unless {
    fn accept(&self, value: &Value) -> Option<Option<T>> {
        if value.int()? == self.0 { Some(None) } else { self.1.accept(value).map(Some) }
    }

    fn nearest(&self, number: i64) -> Option<i64> {
        if number <= 0 { Some(self.0) } else { Convert::<T>::nearest(&self.1, number) }
    }

    fn limits(&self) -> String {
        format!("{}, or {} for unset", Convert::<T>::limits(&self.1), self.0)
    }
}

/// A count of which 0 means no limit. Traffic Server 10 writes that as -1.
pub struct Allowance;

impl Convert<u32> for Allowance {
    fn accept(&self, value: &Value) -> Option<u32> {
        Int(-1, i32::MAX.into()).accept(value).map(|count: i32| count.max(0).unsigned_abs())
    }

    fn limits(&self) -> String {
        format!("0 to {}, or -1 for 0", i32::MAX)
    }
}

pub struct Float(pub f64, pub f64);

impl Convert<f64> for Float {
    fn accept(&self, value: &Value) -> Option<f64> {
        match value {
            Value::Float(number) if (self.0..=self.1).contains(number) => Some(*number),
            _ => None,
        }
    }

    fn limits(&self) -> String {
        format!("{} to {}", self.0, self.1)
    }
}

pub struct Seconds;

impl Convert<Duration> for Seconds {
    fn accept(&self, value: &Value) -> Option<Duration> {
        Int(0, LONGEST_TIME).accept(value).map(Duration::from_secs)
    }

    fn nearest(&self, number: i64) -> Option<i64> {
        Some(number.clamp(0, LONGEST_TIME))
    }

    fn limits(&self) -> String {
        format!("0 to {LONGEST_TIME} seconds")
    }
}

pub struct SecondsOrNone;

impl Convert<Option<Duration>> for SecondsOrNone {
    fn accept(&self, value: &Value) -> Option<Option<Duration>> {
        Seconds.accept(value).map(|time| (!time.is_zero()).then_some(time))
    }

    fn nearest(&self, number: i64) -> Option<i64> {
        Some(number.clamp(0, LONGEST_TIME))
    }

    fn limits(&self) -> String {
        format!("1 to {LONGEST_TIME} seconds, or 0 for no limit")
    }
}

pub struct Millis;

impl Convert<Duration> for Millis {
    fn accept(&self, value: &Value) -> Option<Duration> {
        Int(0, LONGEST_TIME).accept(value).map(Duration::from_millis)
    }

    fn nearest(&self, number: i64) -> Option<i64> {
        Some(number.clamp(0, LONGEST_TIME))
    }

    fn limits(&self) -> String {
        format!("0 to {LONGEST_TIME} milliseconds")
    }
}

pub struct SectorSize;

impl Convert<Option<u32>> for SectorSize {
    fn accept(&self, value: &Value) -> Option<Option<u32>> {
        Unless(0, Int(512, 4096)).accept(value).filter(|size: &Option<u32>| size.is_none_or(u32::is_power_of_two))
    }

    fn limits(&self) -> String {
        "a power of two from 512 to 4096, or 0 for unset".into()
    }
}

pub struct Choice;

impl<T: Numbered> Convert<T> for Choice {
    fn accept(&self, value: &Value) -> Option<T> {
        T::from_number(value.int()?)
    }

    fn limits(&self) -> String {
        let variants = T::VARIANTS.iter().enumerate().map(|(number, (_, meaning))| format!("{number} ({meaning})"));
        format!("one of {}", variants.collect::<Vec<_>>().join(", "))
    }
}

pub struct Text;

impl Convert<Arc<str>> for Text {
    fn accept(&self, value: &Value) -> Option<Arc<str>> {
        FieldText.accept(value).filter(|text| !text.is_empty())
    }

    fn limits(&self) -> String {
        "a path".into()
    }
}

/// Text that goes into an HTTP field, where a line break would start another field.
pub struct FieldText;

impl Convert<Arc<str>> for FieldText {
    fn accept(&self, value: &Value) -> Option<Arc<str>> {
        value.text().filter(|text| !text.contains(char::is_control)).map(Arc::from)
    }

    fn limits(&self) -> String {
        "text without control characters".into()
    }
}

/// A pseudonym in `Via` (RFC 9110 section 7.6.3).
pub struct Word;

impl Convert<Arc<str>> for Word {
    fn accept(&self, value: &Value) -> Option<Arc<str>> {
        Text.accept(value).filter(|text| text.bytes().all(|byte| byte.is_ascii_graphic() && !b",()".contains(&byte)))
    }

    fn limits(&self) -> String {
        "one ASCII word without commas or parentheses".into()
    }
}

pub struct Statuses;

impl Convert<Arc<[u16]>> for Statuses {
    fn accept(&self, value: &Value) -> Option<Arc<[u16]>> {
        let status = |text: &str| text.parse().ok().filter(|status: &u16| (100..600).contains(status));
        let mut statuses = std::collections::BTreeSet::new();
        for item in list(value.text()?) {
            let (first, last) = item.split_once('-').unwrap_or((item, item));
            let range = status(first)?..=status(last)?;
            if range.is_empty() {
                return None;
            }
            statuses.extend(range);
        }
        Some(statuses.into_iter().collect())
    }

    fn limits(&self) -> String {
        "a list of statuses from 100 to 599, or ranges such as 500-504".into()
    }
}

pub struct Addresses;

impl Convert<Arc<[IpAddr]>> for Addresses {
    fn accept(&self, value: &Value) -> Option<Arc<[IpAddr]>> {
        let addresses: Arc<[IpAddr]> = list(value.text()?).map(parse_address).collect::<Option<_>>()?;
        let v4 = addresses.iter().filter(|address| address.is_ipv4()).count();
        (v4 <= 1 && addresses.len() - v4 <= 1).then_some(addresses)
    }

    fn limits(&self) -> String {
        "at most one IPv4 and one IPv6 address".into()
    }
}

pub struct Ports;

impl Convert<Arc<[Port]>> for Ports {
    fn accept(&self, value: &Value) -> Option<Arc<[Port]>> {
        self.convert(value).ok()
    }

    fn limits(&self) -> String {
        "a list of port descriptors".into()
    }

    fn convert(&self, value: &Value) -> Result<Arc<[Port]>, String> {
        list(value.text().unwrap_or_default()).take_while(|word| !word.starts_with('#')).map(ports::parse).collect()
    }
}

pub fn list(text: &str) -> impl Iterator<Item = &str> {
    text.split([' ', '\t', ',']).filter(|item| !item.is_empty())
}

/// A type that is read from a record's text.
pub trait FromText: Sized {
    /// The texts that are accepted, worded to follow "must be".
    const FORM: &str;

    fn from_text(text: &str) -> Option<Self>;
}

pub struct Parsed;

impl<T: FromText> Convert<T> for Parsed {
    fn accept(&self, value: &Value) -> Option<T> {
        T::from_text(value.text()?)
    }

    fn limits(&self) -> String {
        T::FORM.into()
    }
}

impl FromText for Option<Arc<str>> {
    const FORM: &str = "text without control characters, or NULL for unset";

    fn from_text(text: &str) -> Option<Self> {
        (!text.contains(char::is_control)).then(|| (!text.is_empty()).then(|| text.into()))
    }
}

impl FromText for Arc<[Box<str>]> {
    const FORM: &str = "a list of field names";

    fn from_text(text: &str) -> Option<Self> {
        list(text).map(|name| method::parse(&name.to_ascii_lowercase()).ok()).collect()
    }
}

impl FromText for Arc<[SocketAddr]> {
    const FORM: &str = "a list of addresses, each with an optional port";

    fn from_text(text: &str) -> Option<Self> {
        list(text).flat_map(|item| item.split_terminator(';')).map(parse_name_server).collect()
    }
}

impl FromText for Option<Ipv4Addr> {
    const FORM: &str = "an IPv4 address, or NULL for any";

    fn from_text(text: &str) -> Option<Self> {
        if text.is_empty() { Some(None) } else { text.parse().ok().map(Some) }
    }
}

impl FromText for Option<Ipv6Addr> {
    const FORM: &str = "an IPv6 address, or NULL for any";

    fn from_text(text: &str) -> Option<Self> {
        if text.is_empty() { Some(None) } else { text.trim_matches(['[', ']']).parse().ok().map(Some) }
    }
}

pub struct Flags;

impl Convert<SocketFlags> for Flags {
    fn accept(&self, value: &Value) -> Option<SocketFlags> {
        let bits: u8 = Int(0, 127).accept(value)?;
        let [no_delay, keep_alive, zero_linger, fast_open, packet_mark, packet_tos, notsent_lowat] =
            std::array::from_fn(|bit| bits >> bit & 1 == 1);
        Some(SocketFlags { no_delay, keep_alive, zero_linger, fast_open, packet_mark, packet_tos, notsent_lowat })
    }

    fn nearest(&self, number: i64) -> Option<i64> {
        Some(number & 127)
    }

    fn limits(&self) -> String {
        "a sum of 1 (no delay), 2 (keep-alive), 4 (zero linger), 8 (fast open), 16 (mark), 32 (type of service) and \
         64 (unsent low-water mark)"
            .into()
    }
}

/// A choice that -1 switches off.
pub struct ChoiceOrOff;

impl<T: Numbered> Convert<Option<T>> for ChoiceOrOff {
    fn accept(&self, value: &Value) -> Option<Option<T>> {
        if value.int()? == -1 { Some(None) } else { Choice.accept(value).map(Some) }
    }

    fn limits(&self) -> String {
        format!("{}, or -1 for off", Convert::<T>::limits(&Choice))
    }
}

impl FromText for Duration {
    const FORM: &str = "a time such as 30s, 5min or 1h";

    fn from_text(text: &str) -> Option<Self> {
        let text = text.replace(' ', "");
        let short = [("minutes", "m"), ("min", "m"), ("seconds", "s"), ("sec", "s"), ("hours", "h"), ("hour", "h")];
        crate::number::parse_duration(&short.iter().fold(text, |text, (long, short)| text.replace(long, short))).ok()
    }
}
