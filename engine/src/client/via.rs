//! This proxy's entry in `Via`, with the letter codes that Traffic Server's tools decode.

use std::ops::Range;

use ringroad_config::Via;
use ringroad_http::{Name, Response, Version};
use smallvec::SmallVec;

use super::outcome::{Course, Outcome};
use crate::cache::keeper::Tier;
use crate::shard::Shard;
use crate::transaction::Transaction;

/// A short field value, built without allocating.
pub type Text = SmallVec<[u8; 128]>;

/// The process's identity in it is how a loop is noticed.
pub fn for_request(shard: &Shard, transaction: &Transaction, course: Course) -> Option<Vec<u8>> {
    let (records, mut codes) = (&transaction.records, Text::new());
    match records.http_insert_request_via_str {
        Via::Off => return None,
        Via::Basic => codes.push(b')'),
        level => Codes::of(transaction, &Outcome::of(course), 0).finish(level, 0..4, transaction, &mut codes),
    }
    let scheme = if transaction.request.is_over_tls { "https" } else { "http" };
    let version = if transaction.peer.is_quic() { "/3 " } else { &protocol(transaction.request.version)[4..] };
    let mut text = Vec::with_capacity(128);
    for part in [scheme, version, &records.proxy_name, "[", &shard.node.identity, "] (", &records.http_request_via_str]
    {
        text.extend_from_slice(part.as_bytes());
    }
    text.extend_from_slice(&codes);
    Some(text)
}

pub fn for_response(transaction: &Transaction, outcome: &Outcome, response: &Response) -> Text {
    let (records, mut text) = (&transaction.records, Text::new());
    for part in [protocol(response.version), &records.proxy_name, " (", &records.http_response_via_str] {
        text.extend_from_slice(part.as_bytes());
    }
    Codes::of(transaction, outcome, response.status).finish(
        records.http_insert_response_via_str,
        2..8,
        transaction,
        &mut text,
    );
    text
}

fn protocol(version: Version) -> &'static str {
    match version {
        Version::Http10 => "http/1.0 ",
        Version::Http11 => "http/1.1 ",
        Version::Http2 => "http/2 ",
    }
}

/// Pairs of a letter that names a step, and a letter for how it went.
struct Codes([u8; 22]);

impl Codes {
    /// `status` is zero before there is a response.
    fn of(transaction: &Transaction, outcome: &Outcome, status: u16) -> Self {
        let (cache, lookup) = match outcome.course {
            Course::Own | Course::Bypass => (b' ', b' '),
            Course::Hit(Tier::Ram) => (b'R', b'H'),
            Course::Hit(Tier::Disk) => (b'H', b'H'),
            Course::Method | Course::UriMiss | Course::VaryMiss | Course::Partial => (b'M', b'M'),
            Course::Stale => (b'S', b'S'),
            Course::Request => (b'A', b'U'),
        };
        let fields = &transaction.request.fields;
        let client = match fields.has_any(&[Name::IfModifiedSince, Name::IfNoneMatch]) {
            true => b'I',
            false if fields.has(Name::Cookie) => b'C',
            false => b'S',
        };
        let (origin, connection, error) = match outcome.origin_status {
            Some(304) => (b'N', b'S', b'N'),
            Some(_) => (b'S', b'S', b'N'),
            None if status >= 500 && lookup != b'H' => (b'E', b'F', b'C'),
            None => (b' ', b' ', b'N'),
        };
        let fill = match outcome.stored {
            true if outcome.course == Course::Stale => b'U',
            true => b'W',
            false => b' ',
        };
        let (proxy, lookup) = match (status, outcome.origin_status) {
            (304, None) => (b' ', b'N'),
            (304, Some(_)) => (b'N', lookup),
            (_, Some(_)) => (b'S', lookup),
            (_, None) => (b' ', lookup),
        };
        let kind = if lookup == b' ' { b' ' } else { b'C' };
        let (mut codes, letters) =
            (*b"u.c.s.f.p.e.:t c..p s.", [client, cache, origin, fill, proxy, error, kind, lookup, connection]);
        codes.iter_mut().filter(|place| **place == b'.').zip(letters).for_each(|(place, letter)| *place = letter);
        Self(codes)
    }

    /// Ends an entry. `short` is the part of the codes that the lowest level with codes shows.
    fn finish(&self, level: Via, short: Range<usize>, transaction: &Transaction, text: &mut Text) {
        let carrier: &[u8] = if transaction.peer.is_quic() { b"quic udp" } else { b"tcp" };
        let family: &[u8] = if transaction.peer.remote().is_ipv4() { b" ipv4]" } else { b" ipv6]" };
        let tls = transaction.peer.tls.as_ref().map_or("", |tls| tls.protocol_tag());
        let gap: &[u8] = if tls.is_empty() { b"" } else { b" " };
        let version = transaction.request.version;
        let top = match version {
            _ if transaction.peer.is_quic() => "http/1.1 h3 ",
            Version::Http2 => "http/1.1 h2 ",
            _ => protocol(version),
        };
        let parts: &[&[u8]] = match level {
            Via::Off | Via::Basic => &[],
            Via::Codes => &[b" [", &self.0[short], b"]"],
            Via::DetailedCodes => &[b" [", &self.0, b"]"],
            Via::ProtocolStack => &[b" [", &self.0, b"] [", top.as_bytes(), tls.as_bytes(), gap, carrier, family],
        };
        parts.iter().for_each(|part| text.extend_from_slice(part));
        text.push(b')');
    }
}
