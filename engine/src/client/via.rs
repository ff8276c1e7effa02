//! This proxy's entry in `Via`, with the letter codes that Traffic Server's tools decode.

use ringroad_config::Via;
use ringroad_http::{Name, Version};
use smallvec::SmallVec;

use super::outcome::{Course, Outcome};
use crate::cache::keeper::Tier;
use crate::shard::Shard;
use crate::transaction::Transaction;

/// A short field value, built without allocating.
pub type Text = SmallVec<[u8; 128]>;

/// Returns whether there is an entry. The process's identity in it is how a loop is noticed.
pub fn for_request(shard: &Shard, transaction: &Transaction, text: &mut Text) -> bool {
    let records = &transaction.records;
    let name = [&*records.proxy_name, "[", &shard.node.identity, "]"];
    let codes = Codes::of(transaction, &Outcome::of(Course::UriMiss), 0);
    write(records.http_insert_request_via_str, transaction, &name, &records.http_request_via_str, codes, text)
}

pub fn for_response(transaction: &Transaction, outcome: &Outcome, status: u16, text: &mut Text) -> bool {
    let (records, codes) = (&transaction.records, Codes::of(transaction, outcome, status));
    write(
        records.http_insert_response_via_str,
        transaction,
        &[&records.proxy_name],
        &records.http_response_via_str,
        codes,
        text,
    )
}

fn write(level: Via, transaction: &Transaction, name: &[&str], product: &str, codes: Codes, text: &mut Text) -> bool {
    let protocol = if transaction.request.version == Version::Http10 { "http/1.0 " } else { "http/1.1 " };
    let stack = match (level, transaction.client.is_ipv4()) {
        (Via::Off, _) => return false,
        (Via::ProtocolStack, true) => "tcp ipv4 ",
        (Via::ProtocolStack, false) => "tcp ipv6 ",
        _ => "",
    };
    for part in [protocol, stack].iter().chain(name).chain(&[" (", product]) {
        text.extend_from_slice(part.as_bytes());
    }
    let Codes { client, cache, origin, fill, proxy, error, lookup } = codes;
    if level == Via::Codes {
        text.extend_from_slice(&[b' ', b'[', b'c', cache, b's', origin, b'f', fill, b']']);
    } else if level != Via::Basic {
        let (kind, connected) = (if lookup == b' ' { b' ' } else { b'C' }, if origin == b' ' { b' ' } else { b'S' });
        text.extend_from_slice(&[
            b' ', b'[', b'u', client, b'c', cache, b's', origin, b'f', fill, b'p', proxy, b'e', error,
        ]);
        text.extend_from_slice(&[b':', b't', b' ', b'c', kind, lookup, b'p', b' ', b's', connected, b']']);
    }
    text.push(b')');
    true
}

struct Codes {
    client: u8,
    cache: u8,
    origin: u8,
    fill: u8,
    proxy: u8,
    error: u8,
    lookup: u8,
}

impl Codes {
    /// `status` is zero before there is a response.
    fn of(transaction: &Transaction, outcome: &Outcome, status: u16) -> Self {
        let (cache, lookup) = match outcome.course {
            Course::Own | Course::Bypass | Course::Method => (b' ', b' '),
            Course::Hit(Tier::Ram) => (b'R', b'H'),
            Course::Hit(Tier::Disk) => (b'H', b'H'),
            Course::UriMiss | Course::VaryMiss | Course::Partial => (b'M', b'M'),
            Course::Stale => (b'S', b'S'),
            Course::Request => (b'A', b'U'),
        };
        let fields = &transaction.request.fields;
        let has_failed = status >= 500 && outcome.origin_status.is_none() && lookup != b'H';
        Self {
            client: match fields.has_any(&[Name::IfModifiedSince, Name::IfNoneMatch]) {
                true => b'I',
                false if fields.has(Name::Cookie) => b'C',
                false => b'S',
            },
            cache,
            origin: match outcome.origin_status {
                Some(304) => b'N',
                Some(_) => b'S',
                None if has_failed => b'E',
                None => b' ',
            },
            fill: match outcome.stored {
                true if outcome.course == Course::Stale => b'U',
                true => b'W',
                false => b' ',
            },
            proxy: match status {
                304 => b'N',
                _ if outcome.origin_status == Some(304) => b'R',
                _ if outcome.origin_status.is_some() => b'S',
                _ => b' ',
            },
            error: if has_failed { b'C' } else { b'N' },
            lookup,
        }
    }
}
