//! What plugins can decide for a transaction: its reply, its upstream, and its switches.

use std::ffi::c_int;
use std::time::Duration;

use ringroad_plugins::{Hook, Mark, Timeout, Transaction};

use super::Txn;
use super::cache::live_url;
use crate::boundary::{Address, Chars, Code, Opaque, Out};
use crate::heap::Url;

/// Of `TSHttpCntlType`.
const LOGGING: c_int = 0;
const INTERCEPT_RETRY: c_int = 1;
const RESPONSE_CACHEABLE: c_int = 2;
const REQUEST_CACHEABLE: c_int = 3;
const SERVER_NO_STORE: c_int = 4;
const DEBUG: c_int = 5;
const SKIP_REMAPPING: c_int = 6;

/// The records that have a response, or a request, cached although its headers say otherwise.
fn records_of(switch: c_int) -> &'static [(&'static str, &'static str)] {
    match switch {
        RESPONSE_CACHEABLE => &[("required_headers", "0"), ("ignore_server_no_cache", "1")],
        _ => &[("cache_urls_that_look_dynamic", "1"), ("ignore_client_no_cache", "1")],
    }
}

fn is_overridden(transaction: &Transaction, switch: c_int) -> bool {
    let has = |name, value: &str| {
        transaction.records().get(&format!("proxy.config.http.cache.{name}"))
            == value.parse().ok().map(ringroad_plugins::RecordValue::Int)
    };
    records_of(switch).iter().all(|(name, value)| has(name, value))
}

#[unsafe(no_mangle)]
extern "C" fn TSHttpTxnCntlSet(txn: &Txn, switch: c_int, is_on: bool) -> Code {
    txn.act(|transaction| {
        match switch {
            LOGGING => transaction.set_logged(is_on),
            // An intercept is never tried again.
            INTERCEPT_RETRY => {}
            RESPONSE_CACHEABLE | REQUEST_CACHEABLE => {
                for (name, value) in records_of(switch).iter().filter(|_| is_on) {
                    transaction.override_record(&format!("proxy.config.http.cache.{name}"), value)?;
                }
            }
            SERVER_NO_STORE => transaction.set_no_store(is_on),
            DEBUG => transaction.set_debugged(is_on),
            SKIP_REMAPPING => transaction.skip_remap(is_on),
            _ => return Err(format!("there is no control {switch}").into()),
        }
        Ok(())
    })
}

#[unsafe(no_mangle)]
extern "C" fn TSHttpTxnCntlGet(txn: &Txn, switch: c_int) -> bool {
    txn.with(|transaction, _| match switch {
        LOGGING => transaction.is_logged(),
        RESPONSE_CACHEABLE | REQUEST_CACHEABLE => is_overridden(transaction, switch),
        SERVER_NO_STORE => transaction.is_no_store(),
        DEBUG => transaction.is_debugged(),
        SKIP_REMAPPING => transaction.skips_remap(),
        _ => false,
    })
}

macro_rules! setters {
    ($($name:ident($value:ident) = |$txn:ident| $effect:expr;)*) => {$(
        #[unsafe(no_mangle)]
        extern "C" fn $name($txn: &Txn, $value: c_int) -> Code {
            $effect
        }
    )*};
}

setters! {
    TSHttpTxnRespCacheableSet(is_on) = |txn| TSHttpTxnCntlSet(txn, RESPONSE_CACHEABLE, is_on != 0);
    TSHttpTxnReqCacheableSet(is_on) = |txn| TSHttpTxnCntlSet(txn, REQUEST_CACHEABLE, is_on != 0);
    TSHttpTxnServerRespNoStoreSet(is_on) = |txn| TSHttpTxnCntlSet(txn, SERVER_NO_STORE, is_on != 0);
    TSHttpTxnDebugSet(is_on) = |txn| TSHttpTxnCntlSet(txn, DEBUG, is_on != 0);
    TSSkipRemappingSet(is_on) = |txn| TSHttpTxnCntlSet(txn, SKIP_REMAPPING, is_on != 0);
    TSHttpTxnActiveTimeoutSet(millis) = |txn| set_timeout(txn, Timeout::Active, millis);
    TSHttpTxnConnectTimeoutSet(millis) = |txn| set_timeout(txn, Timeout::Connect, millis);
    TSHttpTxnDNSTimeoutSet(millis) = |txn| set_timeout(txn, Timeout::Dns, millis);
    TSHttpTxnNoActivityTimeoutSet(millis) = |txn| set_timeout(txn, Timeout::NoActivity, millis);
    TSHttpTxnClientPacketMarkSet(mark) = |txn| txn.act(|it| it.mark_client(Mark::Firewall(mark as u32)));
    TSHttpTxnClientPacketTosSet(bits) = |txn| txn.act(|it| it.mark_client(Mark::TypeOfService(bits as u8)));
    TSHttpTxnClientPacketDscpSet(code) = |txn| TSHttpTxnClientPacketTosSet(txn, code << 2);
    TSHttpTxnServerPacketMarkSet(mark) = |txn| done(txn, |it| it.mark_server(Mark::Firewall(mark as u32)));
    TSHttpTxnServerPacketTosSet(bits) = |txn| done(txn, |it| it.mark_server(Mark::TypeOfService(bits as u8)));
    TSHttpTxnServerPacketDscpSet(code) = |txn| TSHttpTxnServerPacketTosSet(txn, code << 2);
}

fn done(txn: &Txn, work: impl FnOnce(&Transaction)) -> Code {
    txn.with(|transaction, _| {
        work(transaction);
        Code::Success
    })
}

fn set_timeout(txn: &Txn, timeout: Timeout, millis: c_int) -> Code {
    millis
        .try_into()
        .map_or(Code::Error, |millis| done(txn, |it| it.set_timeout(timeout, Duration::from_millis(millis))))
}

#[unsafe(no_mangle)]
extern "C" fn TSHttpTxnServerRespNoStoreGet(txn: &Txn) -> bool {
    TSHttpTxnCntlGet(txn, SERVER_NO_STORE)
}

#[unsafe(no_mangle)]
extern "C" fn TSHttpTxnDebugGet(txn: &Txn) -> c_int {
    TSHttpTxnCntlGet(txn, DEBUG).into()
}

#[unsafe(no_mangle)]
extern "C" fn TSHttpTxnStatusSet(txn: &Txn, status: c_int) {
    txn.with(|_, own| own.status.set(status.try_into().ok().filter(|&status| status != 0)));
}

/// It takes over the two strings. The body of an origin's response is never replaced.
#[unsafe(no_mangle)]
extern "C" fn TSHttpTxnErrorBodySet(txn: &Txn, body: Chars, len: usize, kind: Chars) {
    done(txn, |transaction| {
        if !body.is_null() && (transaction.hook() != Some(Hook::SendResponse) || transaction.is_own_reply()) {
            let kind = if kind.is_null() { "text/html".into() } else { kind.text() };
            transaction.set_error_body(&kind, body.bytes(len).to_vec());
        }
    });
    [body, kind].into_iter().for_each(Chars::free);
}

/// It takes over the string.
#[unsafe(no_mangle)]
extern "C" fn TSHttpTxnRedirectUrlSet(txn: &Txn, url: Chars, len: c_int) {
    txn.act(|transaction| {
        let target = transaction.request().url.join(url.bytes(len))?;
        transaction.context_or(Redirects::default).0.update(|count| count + 1);
        transaction.follow(target);
        Ok(())
    });
    url.free();
}

/// How many plugins have asked for.
#[derive(Default)]
struct Redirects(std::cell::Cell<c_int>);

#[unsafe(no_mangle)]
extern "C" fn TSHttpTxnRedirectRetries(txn: &Txn) -> c_int {
    txn.with(|transaction, _| transaction.context::<Redirects>().map_or(0, |redirects| redirects.0.get()))
}

#[unsafe(no_mangle)]
extern "C" fn TSHttpTxnServerAddrSet(txn: &Txn, address: Address) -> Code {
    address.get().map_or(Code::Error, |address| done(txn, |it| it.set_server_address(address)))
}

#[unsafe(no_mangle)]
extern "C" fn TSHttpTxnOutgoingAddrSet(txn: &Txn, address: Address) -> Code {
    address.get().map_or(Code::Error, |address| done(txn, |it| it.set_outgoing_address(address.ip())))
}

#[unsafe(no_mangle)]
extern "C" fn TSHttpTxnParentProxySet(txn: &Txn, host: Chars, port: c_int) {
    txn.act(|transaction| transaction.set_parent(&host.text(), port.try_into()?));
}

#[unsafe(no_mangle)]
extern "C" fn TSHttpTxnParentProxyGet(txn: &Txn, host: Out<Chars>, port: Out<c_int>) -> Code {
    let parent = txn.with(|transaction, own| transaction.parent().map(|(host, port)| (own.text(host), port.into())));
    host.set(parent.map_or(Chars::NULL, |parent| parent.0));
    port.give(Some(parent.map_or(-1, |parent| parent.1)))
}

#[unsafe(no_mangle)]
extern "C" fn TSHttpTxnParentSelectionUrlSet(txn: &Txn, _heap: Opaque, url: &Url) -> Code {
    txn.act(|transaction| live_url(transaction, url).map(|url| transaction.set_parent_selection_url(url)))
}

#[unsafe(no_mangle)]
extern "C" fn TSHttpTxnParentSelectionUrlGet(txn: &Txn, _heap: Opaque, url: &Url) -> Code {
    txn.with(|transaction, _| transaction.parent_selection_url())
        .map_or(Code::Error, |own| url.change(|url| url.load(&own)))
}
