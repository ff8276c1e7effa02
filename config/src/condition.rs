//! What a rule of `cache.config` or `parent.config` can require of a request.

mod overlap;
mod parse;

use std::cell::Cell;
use std::io::Write;
use std::ops::RangeInclusive;

use crate::pattern::{Pattern, TooManySteps};
use jiff::Timestamp;
use jiff::tz::TimeZone;
use percent_encoding::percent_decode;

pub(crate) use overlap::{covers, flaw};
pub(crate) use parse::{parse_all, parse_name};

use crate::address::{Range, in_domain, is_host};
use crate::cache_rules::CacheQuery;
use crate::path;
use crate::url::{Scheme, split_query};

/// Every rule of a file may be tried on every request.
pub(crate) const MOST_RULES: usize = 10_000;

#[derive(Clone, Debug)]
pub(crate) enum Condition {
    Host(Box<str>),
    Domain(Box<str>),
    Destination(Range),
    HostPattern(Pattern),
    Url(Box<str>),
    UrlPattern(Pattern),
    Port(RangeInclusive<u16>),
    Scheme(Scheme),
    /// Without leading slashes.
    Prefix(Box<str>),
    Suffix(Vec<Box<str>>),
    Method(Box<str>),
    /// Seconds since midnight.
    Time(RangeInclusive<u32>, TimeZone),
    Client(Range),
    Internal(bool),
    ReceivingPort(u16),
    /// Traffic Server gives no request a tag.
    Tag,
}

/// A request being matched, with the forms of it that conditions share.
pub struct Subject<'a> {
    query: &'a CacheQuery<'a>,
    receiving_port: Option<u16>,
    /// The path and the query in normal form, if that is not how the request has them.
    respelt: Option<Vec<u8>>,
    url: Option<Vec<u8>>,
    /// Set once a pattern has given up, so that it is not known which rules apply.
    pub(crate) is_undecided: bool,
}

thread_local! {
    /// Lent to each subject in turn, so that matching a URL allocates nothing.
    static URL_BUFFER: Cell<Vec<u8>> = const { Cell::new(Vec::new()) };
}

impl Condition {
    pub fn needs_destination(&self) -> bool {
        matches!(self, Condition::Destination(_))
    }

    pub fn may_give_up(&self) -> bool {
        matches!(self, Condition::HostPattern(pattern) | Condition::UrlPattern(pattern) if pattern.may_give_up())
    }

    pub fn holds(&self, subject: &mut Subject) -> bool {
        let query = subject.query;
        match self {
            Condition::Host(name) => is_host(query.host, name),
            Condition::Domain(name) => in_domain(query.host, name),
            Condition::Destination(range) => query.destination.is_some_and(|address| range.contains(address)),
            Condition::HostPattern(pattern) => subject.note(pattern.matches(query.host)),
            Condition::Url(url) => subject.url() == url.as_bytes(),
            Condition::UrlPattern(pattern) => {
                let outcome = pattern.matches(subject.url());
                subject.note(outcome)
            }
            Condition::Port(ports) => ports.contains(&query.port),
            Condition::Scheme(scheme) => query.scheme == *scheme,
            Condition::Prefix(prefix) => subject.path().starts_with(prefix.as_bytes()),
            Condition::Suffix(suffixes) => suffixes.iter().any(|suffix| {
                let path = subject.path();
                path.len()
                    .checked_sub(suffix.len())
                    .is_some_and(|at| path[at..].eq_ignore_ascii_case(suffix.as_bytes()))
            }),
            Condition::Method(method) => query.method.eq_ignore_ascii_case(method.as_bytes()),
            Condition::Time(times, zone) => {
                second_of_day(query.unix_seconds, zone).is_some_and(|now| times.contains(&now))
            }
            Condition::Client(range) => range.contains(query.client),
            Condition::Internal(internal) => query.internal == *internal,
            Condition::ReceivingPort(port) => subject.receiving_port == Some(*port),
            Condition::Tag => false,
        }
    }
}

impl CacheQuery<'_> {
    /// Without the port that the client connected to, no `iport` rule matches.
    pub fn received_on(&self, port: u16) -> Subject<'_> {
        let mut subject = Subject::from(self);
        subject.receiving_port = Some(port);
        subject
    }
}

impl<'a, 'b: 'a> From<&'a CacheQuery<'b>> for Subject<'a> {
    fn from(query: &'a CacheQuery<'b>) -> Self {
        let respelt = (!path::is_plain(query.path_and_query)).then(|| path::normal_form(query.path_and_query));
        Subject { query, receiving_port: None, respelt, url: None, is_undecided: false }
    }
}

impl Subject<'_> {
    fn note(&mut self, outcome: Result<bool, TooManySteps>) -> bool {
        self.is_undecided |= outcome.is_err();
        outcome == Ok(true)
    }

    /// Without leading slashes. For Traffic Server a path ends where its parameters start.
    fn path(&self) -> &[u8] {
        let path = split_query(self.respelt.as_deref().unwrap_or(self.query.path_and_query)).0;
        &path[..memchr::memchr(b';', path).unwrap_or(path.len())]
    }

    /// The whole URL, with its escapes decoded and without a default port.
    fn url(&mut self) -> &[u8] {
        let CacheQuery { scheme, host, port, path_and_query, .. } = *self.query;
        self.url.get_or_insert_with(|| {
            let mut url = URL_BUFFER.take();
            url.clear();
            for part in [scheme.as_str().as_bytes(), b"://", host] {
                url.extend_from_slice(part);
            }
            if port != scheme.default_port() {
                // Writing to a vector cannot fail.
                let _ = write!(url, ":{port}");
            }
            url.extend(percent_decode(self.respelt.as_deref().unwrap_or(path_and_query)));
            url
        })
    }
}

impl Drop for Subject<'_> {
    fn drop(&mut self) {
        if let Some(url) = self.url.take() {
            URL_BUFFER.set(url);
        }
    }
}

fn second_of_day(unix_seconds: u64, zone: &TimeZone) -> Option<u32> {
    let time = zone.to_datetime(Timestamp::from_second(unix_seconds.try_into().ok()?).ok()?).time();
    time.duration_since(jiff::civil::Time::midnight()).as_secs().try_into().ok()
}
