//! Facts about a transaction, and its switches.

use ringroad_plugins::{Milestone, Result, ServerState, Url};

use super::{Api, Call, Storing};

pub const SERVER_STATES: &str = "STATE_UNDEFINED ACTIVE_TIMEOUT BAD_INCOMING_RESPONSE CONNECTION_ALIVE \
    CONNECTION_CLOSED CONNECTION_ERROR INACTIVE_TIMEOUT OPEN_RAW_ERROR PARSE_ERROR TRANSACTION_COMPLETE PARENT_RETRY";

const MILESTONES: &str = "UA_BEGIN UA_FIRST_READ UA_READ_HEADER_DONE UA_BEGIN_WRITE UA_CLOSE SERVER_FIRST_CONNECT \
    SERVER_CONNECT SERVER_CONNECT_END SERVER_BEGIN_WRITE SERVER_FIRST_READ SERVER_READ_HEADER_DONE SERVER_CLOSE \
    CACHE_OPEN_READ_BEGIN CACHE_OPEN_READ_END CACHE_OPEN_WRITE_BEGIN CACHE_OPEN_WRITE_END DNS_LOOKUP_BEGIN \
    DNS_LOOKUP_END SM_START SM_FINISH PLUGIN_ACTIVE PLUGIN_TOTAL TLS_HANDSHAKE_START TLS_HANDSHAKE_END \
    SERVER_TLS_HANDSHAKE_START SERVER_TLS_HANDSHAKE_END";

const CONTROLS: [&str; 7] = [
    "LOGGING_MODE",
    "INTERCEPT_RETRY_MODE",
    "RESPONSE_CACHEABLE",
    "REQUEST_CACHEABLE",
    "SERVER_NO_STORE",
    "TXN_DEBUG",
    "SKIP_REMAPPING",
];

pub(super) fn constants() -> impl Iterator<Item = (String, i64)> {
    let milestones = MILESTONES.split(' ').map(|name| format!("MILESTONE_{name}")).zip(0..);
    // Earlier releases had the first two controls, each under two names.
    let controls = [("", 7), ("GET_", 2), ("SET_", 2)].into_iter().flat_map(|(prefix, count)| {
        CONTROLS[..count].iter().map(move |name| format!("HTTP_CNTL_{prefix}{name}")).zip(0..)
    });
    milestones.chain(controls)
}

pub(super) fn define(api: &mut Api) {
    api.define("http.id", |call| Ok(call.transaction()?.id() as f64));
    api.define("http.ssn_id", |call| Ok(call.transaction()?.connection().id as f64));
    api.define("http.transaction_count", |call| Ok(call.transaction()?.connection().transactions as f64));
    api.define("http.is_internal_request", |call| Ok(u8::from(call.transaction()?.connection().is_internal)));
    api.define("http.get_plugin_tag", |call| Ok(call.transaction()?.connection().is_internal.then_some("fetchSM")));
    api.define("http.is_websocket", |call| Ok(call.transaction()?.is_websocket()));
    api.define("http.is_aborted", |call| Ok(u8::from(call.transaction()?.is_aborted())));
    api.define("http.get_server_state", |call| {
        let name = match call.transaction()?.server_state() {
            ServerState::Alive => "CONNECTION_ALIVE",
            ServerState::Unreachable => "CONNECTION_ERROR",
            ServerState::TimedOut => "INACTIVE_TIMEOUT",
            ServerState::Closed => "CONNECTION_CLOSED",
            ServerState::Malformed => "PARSE_ERROR",
            _ => "STATE_UNDEFINED",
        };
        Ok(SERVER_STATES.split(' ').position(|known| known == name))
    });
    api.define("http.milestone_get", |call| {
        let name = MILESTONES.split(' ').nth(call.integer(1)?).ok_or("it takes a TS_LUA_MILESTONE_ constant")?;
        let (transaction, known) =
            (call.transaction()?, Milestone::ALL.iter().find(|it| it.0.eq_ignore_ascii_case(name)));
        Ok(known.and_then(|(_, milestone)| transaction.milestone(*milestone)).map_or(-1.0, |time| time.as_secs_f64()))
    });
    api.define("http.redirect_url_set", |call| {
        call.transaction()?.follow(Url::parse(call.bytes(1)?)?);
        Ok(())
    });
    api.define("http.skip_remapping_set", |call| set(call, "SKIP_REMAPPING", call.flag(1)?));
    api.define("http.set_debug", |call| set(call, "TXN_DEBUG", call.flag(1)?));
    api.define("http.cntl_set", |call| set(call, control(call)?, call.flag(2)?));
    api.define("http.cntl_get", |call| {
        let transaction = call.transaction()?;
        Ok(u8::from(match control(call)? {
            "LOGGING_MODE" => transaction.is_logged(),
            "SERVER_NO_STORE" => Storing::of(transaction).is_forbidden,
            "TXN_DEBUG" => transaction.is_debugged(),
            "SKIP_REMAPPING" => transaction.context::<Skipping>().is_some_and(|skipping| skipping.0.get()),
            _ => false,
        }))
    });
}

/// Whether a script has had remapping skipped.
#[derive(Default)]
struct Skipping(std::cell::Cell<bool>);

fn control(call: &Call<'_>) -> Result<&'static str> {
    Ok(CONTROLS.get(call.integer::<usize>(1)?).ok_or("it takes a TS_LUA_HTTP_CNTL_ constant")?)
}

fn set(call: &Call<'_>, control: &str, is_on: bool) -> Result<()> {
    let transaction = call.transaction()?;
    match control {
        "LOGGING_MODE" => transaction.set_logged(is_on),
        "SERVER_NO_STORE" => Storing::change(transaction, |storing| storing.is_forbidden = is_on),
        "TXN_DEBUG" => transaction.set_debugged(is_on),
        "SKIP_REMAPPING" => {
            transaction.context_or(Skipping::default).0.set(is_on);
            transaction.skip_remap(is_on);
        }
        _ if is_on => return Err(format!("not available for {control}, since ringroad has no such switch").into()),
        _ => {}
    }
    Ok(())
}
