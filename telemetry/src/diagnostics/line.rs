//! One message, and its form for each kind of destination.

use std::fmt::{self, Write};
use std::net::{IpAddr, SocketAddr};

use jiff::Timestamp;
use jiff::tz::TimeZone;
use ringroad_config::logging::{Escape, Facility, Quotes};
use tracing::field::{Field, Visit};
use tracing::{Level, Metadata};

use crate::logs::escape::escape;

const LONGEST_MESSAGE_BYTES: usize = 16 << 10;

/// The fields that decide whether and where a message is written. Reading them does not format the message.
#[derive(Default)]
pub struct Marks {
    pub client: Option<IpAddr>,
    pub is_throttled: bool,
    pub is_for_console: bool,
}

#[derive(Default)]
pub struct Text(pub String);

pub struct Line<'a> {
    pub metadata: &'a Metadata<'a>,
    pub text: &'a str,
    pub at: Timestamp,
    pub shows_location: bool,
}

impl Visit for Marks {
    fn record_bool(&mut self, field: &Field, value: bool) {
        self.is_throttled |= value && field.name() == "throttled";
        self.is_for_console |= value && field.name() == "console";
    }

    fn record_debug(&mut self, field: &Field, value: &dyn fmt::Debug) {
        if field.name() == "client" {
            let text = format!("{value:?}");
            let address = text.parse().or_else(|_| text.parse().map(|address: SocketAddr| address.ip()));
            self.client = address.ok().map(|address: IpAddr| address.to_canonical());
        }
    }
}

impl Visit for Text {
    fn record_debug(&mut self, field: &Field, value: &dyn fmt::Debug) {
        let space = if self.0.is_empty() { "" } else { " " };
        let _ = match field.name() {
            "client" | "console" | "throttled" => Ok(()),
            "message" => write!(self.0, "{space}{value:?}"),
            name => write!(self.0, "{space}{name}={value:?}"),
        };
        self.0.truncate(self.0.floor_char_boundary(LONGEST_MESSAGE_BYTES));
    }
}

impl Line<'_> {
    /// For a run without a folder for logs. A person at a terminal knows the time.
    pub fn for_console(&self, is_terminal: bool) -> Vec<u8> {
        let time = if is_terminal { String::new() } else { format!("{:.6} ", self.at) };
        self.after(format!("{time}{:>5} ", self.metadata.level().as_str()))
    }

    /// As in Traffic Server's `diags.log`.
    pub fn for_file(&self, zone: &TimeZone) -> Vec<u8> {
        let (time, thread) = (zone.to_datetime(self.at).strftime("%b %e %H:%M:%S%.3f"), std::thread::current());
        self.after(format!("[{time}] [{}] {}: ", thread.name().unwrap_or("-"), self.level().0))
    }

    /// RFC 3164, as the local daemon takes it. It adds the time and the host.
    pub fn for_syslog(&self, facility: Facility) -> Vec<u8> {
        let (name, severity) = self.level();
        self.after(format!("<{}>ringroad[{}]: {name}: ", facility.0 * 8 + severity, std::process::id()))
    }

    pub fn for_error_log(&self, zone: &TimeZone) -> Vec<u8> {
        self.after(format!("{} ", zone.to_datetime(self.at).strftime("%Y%m%d.%Hh%Mm%Ss")))
    }

    /// Traffic Server's name for the level, and syslog's number.
    fn level(&self) -> (&'static str, u8) {
        match *self.metadata.level() {
            Level::ERROR => ("ERROR", 3),
            Level::WARN => ("WARNING", 4),
            Level::INFO => ("NOTE", 5),
            Level::DEBUG => ("DEBUG", 7),
            Level::TRACE => ("DIAG", 7),
        }
    }

    fn after(&self, mut start: String) -> Vec<u8> {
        if let Some((file, line)) = self.metadata.file().zip(self.metadata.line()).filter(|_| self.shows_location) {
            start += &format!("<{file}:{line}> ");
        }
        if *self.metadata.level() > Level::INFO {
            start += &format!("({}) ", self.metadata.target());
        }
        let mut line = start.into_bytes();
        escape(Escape::Plain, Quotes::default(), self.text.as_bytes(), &mut line);
        line.push(b'\n');
        line
    }
}

#[cfg(test)]
mod tests {
    use tracing::callsite::Callsite;
    use tracing::metadata::Kind;

    use super::*;

    #[test]
    fn each_destination_has_its_own_form() {
        let callsite = tracing::callsite!(name: "", kind: Kind::EVENT, target: "t", level: Level::WARN, fields:);
        let at = "2026-03-04T05:06:07.08Z".parse().unwrap();
        let line = Line { metadata: callsite.metadata(), text: "one\ntwo é", at, shows_location: false };
        let text = |bytes| String::from_utf8(bytes).unwrap();

        assert_eq!(text(line.for_console(false)), "2026-03-04T05:06:07.080000Z  WARN one\\x0Atwo é\n");
        assert_eq!(text(line.for_console(true)), " WARN one\\x0Atwo é\n");
        assert!(text(line.for_file(&TimeZone::UTC)).starts_with("[Mar  4 05:06:07.080] ["));
        assert!(text(line.for_error_log(&TimeZone::UTC)).starts_with("20260304.05h06m07s one"));
        assert!(text(line.for_syslog(Facility(3))).starts_with("<28>ringroad["));
    }
}
