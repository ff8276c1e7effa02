//! What plugins can ask of the cache and tell it, for one transaction.

use std::ffi::c_int;

use ringroad_plugins::{Keep, Lookup, Result, Transaction};

use super::{Message, Txn};
use crate::boundary::{Chars, Code, Opaque, Out};
use crate::heap::Url;

/// In the order of `TSCacheLookupResult`.
const LOOKUPS: [Lookup; 4] = [Lookup::Miss, Lookup::Stale, Lookup::Fresh, Lookup::Skipped];

fn choose_what_is_stored(txn: &Txn, change: impl FnOnce(&mut (bool, bool))) {
    txn.with(|transaction, own| {
        let (before, mut stores) = (own.stores.get(), own.stores.get());
        change(&mut stores);
        own.stores.set(stores);
        transaction.set_keep(if stores.0 { Keep::Result } else { Keep::Original });
        if [before, stores].contains(&(false, false)) {
            transaction.set_no_store(stores == (false, false));
        }
    });
}

fn set_key(txn: &Txn, key: &[u8]) -> Code {
    txn.act(|transaction| transaction.set_cache_key(key))
}

pub(super) fn live_url(transaction: &Transaction, url: &Url) -> Result<ringroad_plugins::Url> {
    let mut live = transaction.request().url.clone();
    url.store(&mut live).map(|()| live)
}

#[unsafe(no_mangle)]
extern "C" fn TSHttpTxnCacheLookupStatusGet(txn: &Txn, number: Out<c_int>) -> Code {
    let lookup = txn.with(|transaction, _| transaction.lookup());
    number.give(LOOKUPS.iter().position(|&own| Some(own) == lookup).map(|position| position as c_int))
}

#[unsafe(no_mangle)]
extern "C" fn TSHttpTxnCacheLookupStatusSet(txn: &Txn, number: c_int) -> Code {
    let lookup = usize::try_from(number).ok().and_then(|position| LOOKUPS.get(position));
    lookup.map_or(Code::Error, |&lookup| txn.with(|transaction, _| transaction.set_lookup(lookup).into()))
}

#[unsafe(no_mangle)]
extern "C" fn TSCacheUrlSet(txn: &Txn, key: Chars, len: c_int) -> Code {
    set_key(txn, key.bytes(len))
}

#[unsafe(no_mangle)]
extern "C" fn TSHttpTxnRedoCacheLookup(txn: &Txn, key: Chars, len: c_int) -> Code {
    set_key(txn, key.bytes(len))
}

#[unsafe(no_mangle)]
extern "C" fn TSHttpTxnCacheLookupUrlSet(txn: &Txn, _heap: Opaque, url: &Url) -> Code {
    set_key(txn, &url.print())
}

#[unsafe(no_mangle)]
extern "C" fn TSHttpTxnCacheLookupUrlGet(txn: &Txn, _heap: Opaque, url: &Url) -> Code {
    let key = txn.with(|transaction, _| transaction.cache_key());
    // A key that begins with the client's site has a space after that.
    let text = key.rsplit(|&byte| byte == b' ').next().filter(|text| !text.is_empty());
    text.map_or(Code::Error, |text| url.change(|url| _ = url.parse(text)))
}

/// It judges the origin's response, with the changes that plugins have made to it.
#[unsafe(no_mangle)]
extern "C" fn TSHttpTxnIsCacheable(txn: &Txn, _request: Opaque, _response: Opaque) -> c_int {
    let judge = |transaction: &Transaction, own: &super::OnCore| {
        Some(transaction.would_store(&own.head(transaction, Message::ServerResponse)?.1.to_response().ok()?))
    };
    txn.with(judge).unwrap_or(false).into()
}

#[unsafe(no_mangle)]
extern "C" fn TSHttpTxnGetMaxAge(txn: &Txn, _response: Opaque) -> c_int {
    let seconds = txn.with(|transaction, _| {
        let response = transaction.server_response()?;
        let of = |name: &[u8]| {
            response.fields.members("Cache-Control").find_map(|it| ringroad_http::decimal(it.strip_prefix(name)?))
        };
        of(b"s-maxage=").or_else(|| of(b"max-age="))
    });
    seconds.map_or(-1, |seconds| seconds.try_into().unwrap_or(c_int::MAX))
}

#[unsafe(no_mangle)]
extern "C" fn TSHttpTxnTransformedRespCache(txn: &Txn, is_stored: c_int) {
    choose_what_is_stored(txn, |stores| stores.0 = is_stored != 0);
}

#[unsafe(no_mangle)]
extern "C" fn TSHttpTxnUntransformedRespCache(txn: &Txn, is_stored: c_int) {
    choose_what_is_stored(txn, |stores| stores.1 = is_stored != 0);
}

#[unsafe(no_mangle)]
extern "C" fn TSHttpTxnInfoIntGet(txn: &Txn, key: c_int, value: Out<i64>) -> Code {
    let report = txn.with(|transaction, _| transaction.cache_report());
    value.give(match key {
        0 => Some(report.is_ram_hit.into()),
        // Nothing is compressed in RAM, and nothing is tried again for a lock.
        1 | 3 | 4 => Some(0),
        2 => Some(report.is_collapsed.into()),
        5 => Some(report.volume.map_or(-1, i64::from)),
        _ => None,
    })
}
