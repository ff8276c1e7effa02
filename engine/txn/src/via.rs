//! This proxy's entry in `Via`, with the letter codes that Traffic Server's tools decode.

use std::ops::Range;

use ringroad_config::{Records, Via};
use ringroad_http::Name;
use ringroad_telemetry::CacheResult;

use crate::outcome::{CacheStatus, Outcome, ShortText, Tier};
use crate::peer::protocol_tag;
use crate::transaction::Txn;

/// The entry for a request that goes upstream, if the records want one. The process's UUID in it reveals a loop.
pub fn request_via(txn: &Txn, records: &Records, status: CacheStatus) -> Option<ShortText> {
    let (received, level) = (txn.received.get(), records.http_insert_request_via_str);
    if level == Via::Off {
        return None;
    }
    let (scheme, uuid) = (if received.is_over_tls { "https" } else { "http" }, txn.host.process_telemetry().uuid());
    let version = if txn.peer.is_quic() { "/3" } else { &protocol_tag(txn.client_version())[4..] };
    let mut text = ShortText::new();
    for part in [scheme, version, " ", &records.proxy_name, "[", uuid, "] (", &records.http_request_via_str] {
        text.extend_from_slice(part.as_bytes());
    }
    Codes::of(txn, &Outcome::of(status), 0).finish(level, 0..4, txn, &mut text);
    Some(text)
}

/// The entry for a reply with this status.
pub fn response_via(txn: &Txn, records: &Records, outcome: &Outcome, status: u16) -> ShortText {
    let (version, mut text) = (if outcome.is_from_http_1_0 { "http/1.0 " } else { "http/1.1 " }, ShortText::new());
    for part in [version, &records.proxy_name, " (", &records.http_response_via_str] {
        text.extend_from_slice(part.as_bytes());
    }
    Codes::of(txn, outcome, status).finish(records.http_insert_response_via_str, 2..8, txn, &mut text);
    text
}

/// Pairs of a letter that names a step, and a letter for how it went.
struct Codes([u8; 22]);

impl Codes {
    /// `status` is zero before there is a response.
    fn of(txn: &Txn, outcome: &Outcome, status: u16) -> Self {
        // Only the proxy's own error pages and redirects come with a result.
        let is_not_in_cache = outcome.result == Some(CacheResult::Miss) && status == 504;
        let (cache, lookup) = match outcome.status {
            _ if is_not_in_cache => (b'M', b'M'),
            CacheStatus::Local | CacheStatus::Bypass => (b' ', b' '),
            CacheStatus::Hit(Tier::Ram) => (b'R', b'H'),
            CacheStatus::Hit(Tier::Disk) => (b'H', b'H'),
            CacheStatus::Method | CacheStatus::UriMiss | CacheStatus::VaryMiss | CacheStatus::Partial => (b'M', b'M'),
            CacheStatus::Stale => (b'S', b'S'),
            CacheStatus::Request => (b'A', b'U'),
        };
        let request = txn.request();
        let fields = request.headers();
        let client = match fields.has_any(&[Name::IfModifiedSince, Name::IfNoneMatch]) {
            _ if outcome.result.is_some() && matches!(status, 400 | 401 | 403 | 407 | 505) => b'E',
            true => b'I',
            false => b'S',
        };
        let (origin, connection, error) = match outcome.origin_status {
            Some(304) => (b'N', b'S', b'N'),
            Some(_) => (b'S', b'S', b'N'),
            None if status >= 500 && lookup != b'H' && txn.log.upstream.borrow().is_some() => (b'E', b'F', b'C'),
            None => (b' ', b' ', b'N'),
        };
        let error = outcome.result.map_or(error, |result| error_code(result, status));
        let is_never_forwarded = outcome.status == CacheStatus::Local
            && status != 0
            && matches!(outcome.result, None | Some(CacheResult::Unmapped));
        let tunnel = if is_never_forwarded { b'N' } else { b' ' };
        let fill = match outcome.stored {
            true if outcome.status == CacheStatus::Stale => b'U',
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
            (*b"u.c.s.f.p.e.:t.c..p s.", [client, cache, origin, fill, proxy, error, tunnel, kind, lookup, connection]);
        codes.iter_mut().filter(|place| **place == b'.').zip(letters).for_each(|(place, letter)| *place = letter);
        Self(codes)
    }

    /// Ends an entry. `short` is the part of the codes that the lowest level with codes shows.
    fn finish(&self, level: Via, short: Range<usize>, txn: &Txn, text: &mut ShortText) {
        let stack = || txn.peer.protocols(txn.client_version()).collect::<Vec<_>>().join(" ");
        let parts: &[&[u8]] = match level {
            Via::Off | Via::Basic => &[],
            Via::Codes => &[b" [", &self.0[short], b"]"],
            Via::DetailedCodes => &[b" [", &self.0, b"]"],
            Via::ProtocolStack => &[b" [", &self.0, b"] [", &stack().into_bytes(), b"]"],
        };
        parts.iter().for_each(|part| text.extend_from_slice(part));
        text.push(b')');
    }
}

/// The letter for a reply of the proxy's own.
fn error_code(result: CacheResult, status: u16) -> u8 {
    match (result, status) {
        (CacheResult::Loop, _) => b'L',
        (CacheResult::DnsFailed, _) => b'D',
        (CacheResult::Unmapped, _) | (_, 505) => b'S',
        (_, 302) => b'R',
        (_, 400) => b'H',
        (_, 401 | 407) => b'A',
        (_, 403) => b'F',
        (_, 500) => b'?',
        (_, 502) => b'C',
        (_, 504) => b'T',
        _ => b'N',
    }
}
