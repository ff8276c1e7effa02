//! What has passed on a transaction's connections, and how the cache found its response.

use mlua::Variadic;
use ringroad_plugins::{Lookup, StreamError, Transaction};

use super::Api;

/// In the order of their `TS_LUA_TXN_INFO_CACHE_` constants.
pub const CACHE_FACTS: &str = "HIT_RAM COMPRESSED_IN_RAM HIT_RWW OPEN_READ_TRIES OPEN_WRITE_TRIES VOLUME";

pub(super) fn define(api: &mut Api) {
    api.define("client_request.get_header_size", |call| Ok(call.transaction()?.request_bytes().0 as f64));
    api.define("client_request.get_body_size", |call| Ok(call.transaction()?.request_bytes().1 as f64));
    api.define("server_request.get_header_size", |call| Ok(call.transaction()?.server_request_bytes().0 as f64));
    api.define("server_request.get_body_size", |call| Ok(call.transaction()?.server_request_bytes().1 as f64));
    api.define("server_response.is_cacheable", |call| Ok(u8::from(call.transaction()?.is_cacheable())));
    api.define("http.server_transaction_count", |call| {
        Ok(call.transaction()?.server().map_or(0.0, |server| server.transactions as f64))
    });
    api.define("http.get_server_protocol_stack", |call| {
        Ok(Variadic::from(call.transaction()?.server().map(|server| server.protocols).unwrap_or_default()))
    });
    api.define("http.get_client_received_error", |call| Ok(class_and_code(call.transaction()?.client_errors()[0])));
    api.define("http.get_client_sent_error", |call| Ok(class_and_code(call.transaction()?.client_errors()[1])));
    // These are errors of HTTP/2, and origins are asked in HTTP/1.
    for name in ["http.get_server_received_error", "http.get_server_sent_error"] {
        api.define(name, |call| call.transaction().map(|_| class_and_code(None)));
    }
    api.define("http.txn_info_get", |call| {
        let fact = CACHE_FACTS.split(' ').nth(call.integer(1)?).ok_or("it takes a TS_LUA_TXN_INFO_ constant")?;
        Ok(cache_fact(call.transaction()?, fact))
    });
}

fn class_and_code(error: Option<StreamError>) -> (u8, u32) {
    match error {
        None => (0, 0),
        Some(StreamError::Connection(code)) => (1, code),
        Some(StreamError::Stream(code)) => (2, code),
    }
}

fn cache_fact(transaction: &Transaction, fact: &str) -> i32 {
    let report = transaction.cache_report();
    let has_looked = transaction.lookup().is_some_and(|lookup| lookup != Lookup::Skipped);
    match fact {
        "HIT_RAM" => report.is_ram_hit.into(),
        "HIT_RWW" => report.is_collapsed.into(),
        "OPEN_READ_TRIES" => has_looked.into(),
        "OPEN_WRITE_TRIES" => (has_looked && transaction.server().is_some()).into(),
        "VOLUME" => report.volume.map_or(-1, i32::from),
        // Nothing is compressed in RAM.
        _ => 0,
    }
}
