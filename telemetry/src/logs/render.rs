//! Turns a format and a transaction into a line, straight into the buffer that it is written from.

use std::net::IpAddr;
use std::ops::Range;

use base64::prelude::{BASE64_STANDARD, Engine};
use memchr::{memchr, memchr2};
use ringroad_config::logging::{
    Action, Condition, End, Fact, Field, Filter, Format, Log, Message, Milestone, Number, Piece, Slice, Text, Url,
    UrlPart, Word,
};
use ringroad_http::reason_phrase;

use super::escape::{self, Needs};
use super::identity::Identity;
use super::notation::{self, Formatter};
use super::view::{self, View};
use crate::summary::CacheResult;
use crate::summary::Finish;

/// In the order of [`ringroad_http::Method`].
const METHODS: [&str; 10] = ["GET", "HEAD", "POST", "PUT", "DELETE", "CONNECT", "OPTIONS", "TRACE", "PURGE", "PUSH"];

/// What `%<mstsms>` lists after the time of the TLS handshake.
const MAIN_MILESTONES: [Milestone; 19] = {
    use Milestone::*;
    [
        ClientBegin,
        ClientFirstRead,
        ClientHeadRead,
        CacheReadBegin,
        CacheReadEnd,
        CacheWriteBegin,
        CacheWriteEnd,
        DnsBegin,
        DnsEnd,
        UpstreamConnect,
        UpstreamConnected,
        UpstreamFirstRead,
        UpstreamHeadRead,
        UpstreamClose,
        ClientBeginWrite,
        ClientClose,
        Finish,
        PluginActive,
        PluginTotal,
    ]
};

pub struct Renderer {
    identity: Identity,
    formatter: Formatter,
    scratch: Vec<u8>,
    spare: Vec<u8>,
}

impl Renderer {
    pub fn new(identity: Identity) -> Renderer {
        Renderer { formatter: Formatter::new(identity.zone.clone()), identity, scratch: Vec::new(), spare: Vec::new() }
    }

    /// Whether all of the log's filters let the transaction pass.
    #[inline]
    pub fn accepts(&mut self, log: &Log, view: &impl View) -> bool {
        log.filters.iter().all(|Filter { action, condition }| {
            *action == Action::Wipe || self.holds(condition, view) == (*action == Action::Accept)
        })
    }

    /// Appends a line with its break. In one that is too long the longest values are cut, so that a client can
    /// neither keep itself out of the log nor leave JSON unfinished. Appends nothing if even that does not help.
    #[inline]
    pub fn line(&mut self, log: &Log, view: &impl View, out: &mut Vec<u8>) -> bool {
        let (start, mut longest_value) = (out.len(), log.longest_line_bytes);
        while longest_value > 0 {
            self.expand(&log.format, &log.filters, longest_value, view, out);
            if out.len() - start < log.longest_line_bytes {
                out.push(b'\n');
                return true;
            }
            out.truncate(start);
            longest_value /= 2;
        }
        false
    }

    #[inline]
    pub fn expand(
        &mut self,
        format: &Format,
        filters: &[Filter],
        longest_value: usize,
        view: &impl View,
        out: &mut Vec<u8>,
    ) {
        for piece in &format.pieces {
            match piece {
                Piece::Literal(bytes) => match **bytes {
                    [byte] => out.push(byte),
                    _ => out.extend_from_slice(bytes),
                },
                Piece::Aggregate(_, number, notation) => {
                    self.formatter.number(view::number(*number, view), *notation, format.escape, out);
                }
                Piece::Field(field, slice) => self.field((field, *slice), format, filters, longest_value, view, out),
                Piece::FirstOf(choices) => self.first_of(choices, format, filters, longest_value, view, out),
            }
        }
    }

    #[cold]
    fn first_of(
        &mut self,
        choices: &[(Field, Option<Slice>)],
        format: &Format,
        filters: &[Filter],
        longest_value: usize,
        view: &impl View,
        out: &mut Vec<u8>,
    ) {
        if let Some((field, slice)) = choices.iter().find(|(field, _)| is_present(field, view)).or(choices.last()) {
            self.field((field, *slice), format, filters, longest_value, view, out);
        }
    }

    #[inline(always)]
    fn field(
        &mut self,
        (field, slice): (&Field, Option<Slice>),
        format: &Format,
        filters: &[Filter],
        longest_value: usize,
        view: &impl View,
        out: &mut Vec<u8>,
    ) {
        match field {
            Field::Number(number, notation) => {
                self.formatter.number(view::number(*number, view), *notation, format.escape, out);
            }
            Field::Address(end, notation) => notation::address(self.identity.address_of(*end, view), *notation, out),
            // These are the proxy's own words, and short.
            Field::Word(word) if *word != Word::Host && slice.is_none() => self.identity.word(*word, view, out),
            _ => {
                let start = out.len();
                self.identity.text(field, filters, view, out);
                self.make_safe(field, slice, longest_value, format, start, out);
            }
        }
    }

    #[inline]
    fn make_safe(
        &mut self,
        field: &Field,
        slice: Option<Slice>,
        longest: usize,
        format: &Format,
        start: usize,
        out: &mut Vec<u8>,
    ) {
        let needs = Needs::of(&out[start..]);
        if needs.percent_encoding() && is_percent_encoded(field) {
            escape::rewrite(out, start, &mut self.scratch, escape::percent_encode);
        }
        if let Some(slice) = slice {
            keep(slice.within(out.len() - start), start, out);
        }
        out.truncate(start.saturating_add(longest));
        if needs.escaping(format.escape) {
            let write = |value: &[u8], out: &mut Vec<u8>| escape::escape(format.escape, format.quotes, value, out);
            escape::rewrite(out, start, &mut self.scratch, write);
        }
    }

    fn holds(&mut self, condition: &Condition, view: &impl View) -> bool {
        match condition {
            Condition::Number(number, ranges) => {
                let number = view::number(*number, view);
                ranges.iter().any(|range| range.contains(&number))
            }
            Condition::Address(end, ranges) => {
                let address = self.identity.address_of(*end, view);
                address.is_some_and(|address| ranges.iter().any(|range| range.contains(&address.to_canonical())))
            }
            Condition::Text(field, words) => {
                self.scratch.clear();
                self.identity.text(field, &[], view, &mut self.scratch);
                if is_percent_encoded(field) && Needs::of(&self.scratch).percent_encoding() {
                    escape::rewrite(&mut self.scratch, 0, &mut self.spare, escape::percent_encode);
                }
                words.matches(&self.scratch)
            }
        }
    }
}

impl Identity {
    #[inline]
    fn address_of(&self, end: End, view: &impl View) -> Option<IpAddr> {
        if end == End::Machine { self.address } else { view.address(end).map(|address| address.ip()) }
    }

    /// Appends a field's text as it is, except for what `filters` wipe.
    #[inline]
    fn text(&self, field: &Field, filters: &[Filter], view: &impl View, out: &mut Vec<u8>) {
        let start = out.len();
        match field {
            Field::Text(text) => out.extend_from_slice(supplied(*text, view)),
            Field::Word(word) => self.word(*word, view, out),
            Field::Url(which, UrlPart::Hash) => {
                view.url(*which, out);
                let hash = xxhash_rust::xxh3::xxh3_128(&out[start..]);
                out.truncate(start);
                out.extend_from_slice(BASE64_STANDARD.encode(hash.to_le_bytes()).as_bytes());
            }
            Field::Milestones => {
                notation::decimal(view::number(Number::Between(Milestone::TlsEnd, Milestone::TlsStart), view), out);
                for milestone in MAIN_MILESTONES {
                    out.push(b',');
                    notation::decimal(view::number(Number::Between(milestone, Milestone::Start), view), out);
                }
            }
            Field::Url(which, part) => {
                url(*which, filters, view, out);
                if !matches!(part, UrlPart::Whole | UrlPart::PercentEncoded) {
                    keep(url_part(&out[start..], *part), start, out);
                }
            }
            Field::RequestLine => {
                out.extend_from_slice(supplied(Text::Method, view));
                out.push(b' ');
                url(Url::Remapped, filters, view, out);
                out.push(b' ');
                out.extend_from_slice(supplied(Text::Version(Message::ClientRequest), view));
            }
            Field::Header(message, wanted) | Field::PercentEncodedHeader(message, wanted) => {
                view.values(*message, wanted.as_bytes(), &mut |value| {
                    if out.len() > start {
                        out.extend_from_slice(b", ");
                    }
                    wiped(filters, out, |out| out.extend_from_slice(value));
                });
            }
            Field::AllHeaders(message) => {
                out.push(b'{');
                view.fields(*message, &mut |name, value| {
                    [b"{{", name, b"}:{"].iter().for_each(|part| out.extend_from_slice(part));
                    wiped(filters, out, |out| out.extend_from_slice(value));
                    out.extend_from_slice(b"}}");
                });
                out.push(b'}');
            }
            Field::Metric(name) => {
                out.extend(
                    crate::lock(&self.metrics).get(&**name).map(ToString::to_string).unwrap_or_default().bytes(),
                );
            }
            Field::Constant(text) => out.extend_from_slice(text.as_bytes()),
            Field::Number(..) | Field::Address(..) => {}
        }
        if out.len() == start {
            out.push(b'-');
        }
    }

    #[inline]
    fn word(&self, word: Word, view: &impl View, out: &mut Vec<u8>) {
        let summary = view.summary();
        let finish = |finish| match finish {
            Finish::Complete => "FIN",
            Finish::Interrupted => "INTR",
            Finish::TimedOut => "TIMEOUT",
        };
        let text = match word {
            Word::CacheResult => summary.result.code(),
            Word::CacheTier => summary.result.tier(),
            Word::CacheSubcode if view.fact(Fact::HasTooManyRedirects) == Some(1) => "NUM_REDIRECTIONS_EXCEEDED",
            Word::CacheSubcode => "NONE",
            Word::TransformWrite if view.fact(Fact::StoresTransformed) != Some(1) => "-",
            Word::CacheWrite | Word::TransformWrite => summary.cache_write.map_or("-", finish),
            Word::Hierarchy => match &summary.upstream {
                None if matches!(summary.result, CacheResult::Redirected | CacheResult::Denied) => "DIRECT",
                None => "NONE",
                Some(exchange) if exchange.is_parent => "PARENT_HIT",
                Some(_) => "DIRECT",
            },
            Word::ClientFinish => finish(summary.finish),
            Word::UpstreamFinish => finish(summary.upstream.unwrap_or_default().finish),
            Word::Host => &self.host,
            Word::ShortProcessId => &self.short_id,
            Word::ProcessUuid | Word::TransactionUuid => &self.uuid,
        };
        out.extend_from_slice(text.as_bytes());
        if word == Word::TransactionUuid {
            out.push(b'-');
            notation::decimal(view.fact(Fact::TransactionId).unwrap_or(0), out);
        }
    }
}

/// Only a header can be absent. One that is empty is present.
fn is_present(field: &Field, view: &impl View) -> bool {
    let (Field::Header(message, name) | Field::PercentEncodedHeader(message, name)) = field else { return true };
    let mut is_present = false;
    view.values(*message, name.as_bytes(), &mut |_| is_present = true);
    is_present
}

#[inline]
fn supplied(text: Text, view: &impl View) -> &[u8] {
    let given = || view.text(text).unwrap_or_default();
    match text {
        Text::Method => METHODS.get(view.summary().method as usize).map_or_else(given, |name| name.as_bytes()),
        Text::ContentType => given().split(|byte| *byte == b';').next().unwrap_or_default().trim_ascii_end(),
        Text::ReasonPhrase => view.text(text).unwrap_or(reason_phrase(view.summary().status).as_bytes()),
        Text::PluginTag => view.text(text).unwrap_or(b"*"),
        Text::Version(_) => view.text(text).unwrap_or(b"HTTP/0.0"),
        _ => given(),
    }
}

#[inline]
fn url(url: Url, filters: &[Filter], view: &impl View, out: &mut Vec<u8>) {
    wiped(filters, out, |out| view.url(url, out));
}

/// A secret is wiped from every URL and header of a line, whichever field the filter names: it would be no use to
/// hide it in one place and show it in the next.
#[inline]
fn wiped(filters: &[Filter], out: &mut Vec<u8>, append: impl FnOnce(&mut Vec<u8>)) {
    let start = out.len();
    append(out);
    for filter in filters {
        if let Filter { action: Action::Wipe, condition: Condition::Text(_, names) } = filter {
            escape::wipe(&mut out[start..], names);
        }
    }
}

#[inline]
fn is_percent_encoded(field: &Field) -> bool {
    matches!(
        field,
        Field::Url(_, UrlPart::PercentEncoded | UrlPart::PercentEncodedPathAndQuery) | Field::PercentEncodedHeader(..)
    )
}

/// Keeps only `part` of what follows `start`.
fn keep(part: Range<usize>, start: usize, out: &mut Vec<u8>) {
    out.copy_within(start + part.start..start + part.end, start);
    out.truncate(start + part.len());
}

fn url_part(url: &[u8], part: UrlPart) -> Range<usize> {
    let scheme_end =
        memchr2(b'/', b'?', url).filter(|&at| at > 0 && url[at - 1..].starts_with(b"://")).map(|at| at - 1);
    let host = scheme_end.map_or(0, |end| end + 3);
    let path = memchr2(b'/', b'?', &url[host..]).map_or(url.len(), |at| host + at);
    let query = memchr(b'?', &url[path..]).map_or(url.len(), |at| path + at);
    match part {
        UrlPart::Scheme => 0..scheme_end.unwrap_or(0),
        UrlPart::Host => host..path,
        UrlPart::Path => (path + 1).min(query)..query,
        UrlPart::PercentEncodedPathAndQuery => path..url.len(),
        UrlPart::Whole | UrlPart::PercentEncoded | UrlPart::Hash => 0..url.len(),
    }
}
