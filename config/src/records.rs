//! Records: the named settings of `records.config`, their table, and their typed values.

pub(crate) mod choices;
pub(crate) mod convert;
pub(crate) mod file;
mod older;
pub(crate) mod policies;
mod reasons;
mod renamed;
mod table;
pub(crate) mod yaml;

use std::collections::{BTreeMap, HashMap};
use std::fmt;
use std::sync::{Arc, LazyLock};

pub use table::Records;

use crate::number::{parse_integer, parse_leading_integer};
use crate::problem::{Place, Problems, Severity, quoted, suggestion};
use crate::text::without_comment;

const PREFIX: &str = "proxy.config.";
/// The records that keep clients or users out, and whose defaults let more of them in.
const GUARDS: [&str; 8] = [
    "admin.api.restricted",
    "admin.user_id",
    "cache.ip_allow.filename",
    "http.connect_ports",
    "http.proxy_protocol_allowlist",
    "ssl.client.certification_level",
    "ssl.servername.filename",
    "url_remap.acl_behavior_policy",
];

/// Further records for which no other value can stand in: requests would be misrouted or unguarded.
const EXACT: [&str; 8] = [
    "acl.subjects",
    "dns.nameservers",
    "http.anonymize_other_header_list",
    "http.redirect.actions",
    "http.server_ports",
    "proxy.local.incoming_ip_to_bind",
    "ssl.client.version.min",
    "ssl.server.version.min",
];

/// Those of both kinds whose lists can do without a faulty item, as long as another is left.
const DIVISIBLE: [&str; 2] = ["dns.nameservers", "http.connect_ports"];

/// One row of the table of records.
#[derive(Debug)]
pub struct Record {
    short_name: &'static str,
    pub kind: Kind,
    /// The default as it would be written in `records.config`; empty for `NULL`.
    pub default: &'static str,
    /// Whether a new value may take effect without a restart.
    pub reloadable: bool,
    /// Whether one transaction may have a value of its own.
    pub overridable: bool,
    pub status: Status,
    limits: fn() -> String,
    nearest: fn(i64) -> Option<i64>,
    assign: fn(&mut Records, &Value) -> Result<(), String>,
    copy: fn(&mut Records, &Records),
}

/// What ringroad does with a record.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Status {
    /// It has the effect that the text describes.
    Works(&'static str),
    /// It tunes machinery that ringroad does not have, as the text explains.
    NotApplicable(&'static str),
    /// It has no effect, for the reason given.
    Unsupported(&'static str),
    /// It is unsupported, and ignoring it would be unsafe: using it stops the start.
    Refused(&'static str),
}

/// A record's type.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Int,
    Float,
    String,
}

/// A record's value before it is given a meaning. `NULL` is the empty string.
#[derive(Clone, Debug, PartialEq)]
pub enum Value {
    Int(i64),
    Float(f64),
    String(Arc<str>),
}

/// Why a record could not be set.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum RecordError {
    Unknown {
        name: String,
    },
    NotOverridable {
        name: String,
    },
    /// The record cannot be overridden to any effect.
    NoEffect {
        name: String,
        reason: &'static str,
    },
    BadValue {
        name: String,
        cause: String,
    },
}

/// The values that were set, by short name. Shared, so that a copy of `Records` allocates nothing.
type Explicit = Arc<BTreeMap<&'static str, Value>>;

impl Records {
    /// Sets a record, given its full name and its value as written in `records.config`. A failure changes nothing.
    pub fn set(&mut self, name: &str, value: &str) -> Result<(), RecordError> {
        self.assign(Record::known(name)?, value)
    }

    /// Like [`set`](Self::set), for a transaction's own copy: only working, overridable records are accepted.
    pub fn override_for_transaction(&mut self, name: &str, value: &str) -> Result<(), RecordError> {
        let record = Record::known(name)?;
        match record.status {
            _ if !record.overridable => Err(RecordError::NotOverridable { name: name.into() }),
            Status::Works(_) => self.assign(record, value),
            Status::NotApplicable(reason) | Status::Unsupported(reason) | Status::Refused(reason) => {
                Err(RecordError::NoEffect { name: name.into(), reason })
            }
        }
    }

    /// The value last set by name, else the default; nothing for an unknown record.
    pub fn get(&self, name: &str) -> Option<Value> {
        let record = Record::find(name)?;
        self.explicit.get(record.short_name).cloned().or_else(|| record.default_value())
    }

    /// Of the values that were set for records whose names begin with one of `prefixes`.
    pub(crate) fn hash_of(&self, prefixes: &[&str]) -> u64 {
        let chosen = self.explicit.iter().filter(|(name, _)| prefixes.iter().any(|prefix| name.starts_with(prefix)));
        crate::watch::hash_of(chosen.map(|(name, value)| (*name, value.to_string())).collect::<Vec<_>>())
    }

    /// The records that the two have other values for.
    pub(crate) fn differences<'a>(&'a self, other: &'a Records) -> impl Iterator<Item = &'static Record> + 'a {
        let value = |records: &Records, record: &Record| {
            records.explicit.get(record.short_name).cloned().or_else(|| record.default_value())
        };
        Record::all().iter().filter(move |record| value(self, record) != value(other, record))
    }

    /// Gives a record the value that it has in `other`.
    pub(crate) fn copy_from(&mut self, other: &Records, record: &'static Record) {
        (record.copy)(self, other);
        match other.explicit.get(record.short_name) {
            Some(value) => Arc::make_mut(&mut self.explicit).insert(record.short_name, value.clone()),
            None => Arc::make_mut(&mut self.explicit).remove(record.short_name),
        };
    }

    fn assign(&mut self, record: &'static Record, text: &str) -> Result<(), RecordError> {
        let bad = |cause| RecordError::BadValue { name: record.name(), cause };
        let value = Value::parse(record.kind, text).map_err(bad)?;
        (record.assign)(self, &value).map_err(bad)?;
        Arc::make_mut(&mut self.explicit).insert(record.short_name, value);
        Ok(())
    }
}

impl Default for Records {
    fn default() -> Self {
        static DEFAULTS: LazyLock<Records> = LazyLock::new(table::defaults);
        DEFAULTS.clone()
    }
}

impl Record {
    /// Every record, grouped by subject.
    pub fn all() -> &'static [Record] {
        table::TABLE
    }

    /// The record with this full name, which may be one that another release of Traffic Server gave it.
    pub fn find(name: &str) -> Option<&'static Record> {
        static BY_NAME: LazyLock<HashMap<String, &Record>> = LazyLock::new(|| Record::names().collect());
        BY_NAME.get(name).copied()
    }

    /// Every full name, older and newer ones too, with its record.
    fn names() -> impl Iterator<Item = (String, &'static Record)> {
        let others = renamed::RENAMED.iter().chain(older::RENAMED).filter_map(|(other, own)| {
            Some((format!("{PREFIX}{other}"), Record::all().iter().find(|record| record.short_name == *own)?))
        });
        Record::all().iter().map(|record| (record.name(), record)).chain(others)
    }

    /// The full name, such as `proxy.config.http.cache.http`.
    pub fn name(&self) -> String {
        let prefix = if self.short_name.starts_with("proxy.") { "" } else { PREFIX };
        format!("{prefix}{}", self.short_name)
    }

    /// The values that a working record accepts, in words.
    pub fn limits(&self) -> String {
        (self.limits)()
    }

    pub fn default_value(&self) -> Option<Value> {
        Value::parse(self.kind, self.default).ok()
    }

    /// The value to use in place of `text`, which this record does not accept: the text without a comment or quotes.
    /// Failing that, and unless the record guards or routes requests, it is the integer that the text begins with, the
    /// nearest one within the limits, or else the default.
    pub fn stand_in_for(&'static self, text: &str) -> Option<String> {
        let is_accepted = |value: &String| Records::default().assign(self, value).is_ok();
        let bare = without_comment(text).trim().trim_end_matches(';').trim_matches(['"', '\'']);
        let mut readings = vec![bare.to_owned()];
        if DIVISIBLE.contains(&self.short_name) {
            readings.push(convert::list(bare).map(String::from).filter(is_accepted).collect::<Vec<_>>().join(" "));
        }
        let reading = readings.into_iter().find(|value| !value.is_empty() && value != text && is_accepted(value));
        if reading.is_some() || self.is_guard() || EXACT.contains(&self.short_name) {
            return reading;
        }
        let number = parse_leading_integer(text.trim().trim_matches('"')).filter(|_| self.kind == Kind::Int);
        let numbers = number.into_iter().chain(number.and_then(self.nearest)).map(|number| number.to_string());
        let first_word = text.split_whitespace().next().map(|word| word.trim_matches('"').to_owned());
        let mut values = numbers.chain(first_word.filter(|_| self.kind != Kind::Int));
        Some(values.find(is_accepted).unwrap_or(self.default.into()))
    }

    /// Whether it keeps clients or users out, so that a line for it must not be passed over.
    fn is_guard(&self) -> bool {
        GUARDS.contains(&self.short_name)
    }

    /// Like [`find`](Self::find), for a name that the operator has written at `place`.
    fn written(name: &str, place: &Place, problems: &mut Problems) -> Option<&'static Record> {
        let record = match Record::known(name) {
            Ok(record) => record,
            Err(unknown) => {
                let guards = GUARDS.map(|guard| format!("{PREFIX}{guard}"));
                let is_guard = !suggestion(name, guards).is_empty();
                problems.add(if is_guard { Severity::Error } else { Severity::Warning }, place, unknown.to_string());
                return None;
            }
        };
        if older::is_renamed(name) {
            problems.warn(place, format!("{name} is read as {}, which is its name now", record.name()));
        }
        Some(record)
    }

    fn known(name: &str) -> Result<&'static Record, RecordError> {
        Record::find(name).ok_or_else(|| RecordError::Unknown { name: name.into() })
    }
}

impl Value {
    fn parse(kind: Kind, text: &str) -> Result<Value, String> {
        let text = text.trim_matches([' ', '\t']);
        let expected = |what| format!("must be {what}, not {}", quoted(text));
        match kind {
            Kind::Int => parse_integer(text).map(Value::Int).ok_or_else(|| expected("an integer such as 30 or 64M")),
            Kind::Float => match text.parse::<f64>() {
                Ok(number) if number.is_finite() => Ok(Value::Float(number)),
                _ => Err(expected("a number such as 0.5")),
            },
            Kind::String => Ok(Value::String(if text == "NULL" { "" } else { text }.into())),
        }
    }

    fn int(&self) -> Option<i64> {
        if let Value::Int(number) = self { Some(*number) } else { None }
    }

    pub(crate) fn text(&self) -> Option<&str> {
        if let Value::String(text) = self { Some(text) } else { None }
    }
}

impl fmt::Display for Value {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Value::Int(number) => number.fmt(f),
            Value::Float(number) => number.fmt(f),
            Value::String(text) if text.is_empty() => f.write_str("NULL"),
            Value::String(text) => text.fmt(f),
        }
    }
}

impl fmt::Display for Kind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Kind::Int => "INT",
            Kind::Float => "FLOAT",
            Kind::String => "STRING",
        })
    }
}

impl fmt::Display for RecordError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            RecordError::Unknown { name } => {
                if let Some(advice) = older::advice(name) {
                    return write!(f, "Traffic Server has dropped {}, and it has no effect: {advice}", quoted(name));
                }
                let hint = suggestion(name, Record::all().iter().map(Record::name));
                write!(f, "unknown record {}{hint}", quoted(name))
            }
            RecordError::NotOverridable { name } => write!(f, "{name} cannot be set for a single transaction"),
            RecordError::NoEffect { name, reason } => write!(f, "{name} has no effect: {reason}"),
            RecordError::BadValue { name, cause } => write!(f, "{name} {cause}"),
        }
    }
}

impl std::error::Error for RecordError {}
