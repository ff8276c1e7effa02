//! What plugins can ask about a transaction.

use std::ffi::c_int;

use ringroad_plugins::{Milestone, ServerState, StreamError, TAG_HEADER, Transaction};

use super::Txn;
use crate::boundary::{Address, Chars, Code, Handle, Out};
use crate::continuation::Cont;
use crate::session::{give_protocols, protocol_beginning_with};

pub const SERVER_IS_ALIVE: c_int = 3;
/// In the order of `TSMilestonesType`.
const MILESTONES: [&str; 24] = [
    "ua_begin",
    "ua_first_read",
    "ua_read_header_done",
    "ua_begin_write",
    "ua_close",
    "server_first_connect",
    "server_connect",
    "server_connect_end",
    "server_begin_write",
    "server_first_read",
    "server_read_header_done",
    "server_close",
    "cache_open_read_begin",
    "cache_open_read_end",
    "cache_open_write_begin",
    "cache_open_write_end",
    "dns_lookup_begin",
    "dns_lookup_end",
    "sm_start",
    "sm_finish",
    "plugin_active",
    "plugin_total",
    "tls_handshake_start",
    "tls_handshake_end",
];

macro_rules! facts {
    ($($name:ident -> $kind:ty = |$transaction:ident, $own:pat_param| $value:expr;)*) => {$(
        #[unsafe(no_mangle)]
        extern "C" fn $name(txn: &Txn) -> $kind {
            txn.with(|$transaction, $own| $value)
        }
    )*};
}

facts! {
    TSHttpTxnIdGet -> u64 = |it, _| it.id();
    TSHttpTxnIsInternal -> c_int = |it, _| it.is_internal().into();
    TSHttpTxnIsWebsocket -> c_int = |it, _| it.is_websocket().into();
    TSHttpTxnAborted -> Code = |it, _| it.is_aborted().into();
    TSHttpTxnStatusGet -> c_int = |it, own| own.status().or(it.status()).unwrap_or(0).into();
    TSHttpTxnClientAddrGet -> Address = |it, own| own.address(Some(it.client()));
    TSHttpTxnIncomingAddrGet -> Address = |it, own| own.address(Some(it.connection().local));
    TSHttpTxnOutgoingAddrGet -> Address = |it, own| own.address(it.server().and_then(|server| server.local));
    TSHttpTxnServerAddrGet -> Address = |it, own| own.address(it.server().map(|server| server.address));
    TSHttpTxnNextHopAddrGet -> Address = |it, own| own.address(it.server().map(|server| server.address));
    TSHttpTxnNextHopNameGet -> Chars = |it, own| it.server().map_or(Chars::NULL, |server| own.text(server.name));
    TSHttpTxnNextHopPortGet -> c_int = |it, _| it.server().map_or(-1, |server| server.address.port().into());
    TSHttpTxnServerSsnTransactionCount -> c_int = |it, _| it.server().map_or(0, |server| server.transactions as c_int);
    TSHttpTxnServerStateGet -> c_int = |it, _| number_of(it.server_state());
    TSHttpTxnPluginTagGet -> Chars = |it, own| it.request().fields.get(TAG_HEADER).map_or(Chars::NULL, |tag| own.text(tag));
    TSHttpTxnClientReqHdrBytesGet -> c_int = |it, _| it.request_bytes().0 as c_int;
    TSHttpTxnClientReqBodyBytesGet -> u64 = |it, _| it.request_bytes().1;
    TSHttpTxnServerReqHdrBytesGet -> c_int = |it, _| it.server_request_bytes().0 as c_int;
    TSHttpTxnServerReqBodyBytesGet -> u64 = |it, _| it.server_request_bytes().1;
    TSHttpTxnServerRespHdrBytesGet -> c_int = |it, _| it.server_response_bytes().0 as c_int;
    TSHttpTxnServerRespBodyBytesGet -> u64 = |it, _| it.server_response_bytes().1;
    TSHttpTxnClientRespHdrBytesGet -> c_int = |it, _| it.response_bytes().0 as c_int;
    TSHttpTxnClientRespBodyBytesGet -> u64 = |it, _| it.response_bytes().1;
}

/// `TSServerState`.
fn number_of(state: ServerState) -> c_int {
    match state {
        ServerState::Alive => SERVER_IS_ALIVE,
        ServerState::Closed => 4,
        ServerState::Unreachable => 5,
        ServerState::TimedOut => 6,
        ServerState::Malformed => 8,
        _ => 0,
    }
}

fn server_protocols(transaction: &Transaction) -> Vec<&'static str> {
    transaction.server().map(|server| server.protocols).unwrap_or_default()
}

fn give_error(error: Option<StreamError>, class: Out<u32>, code: Out<u64>) {
    let (own_class, own_code) = match error {
        None => (0, 0),
        Some(StreamError::Connection(code)) => (1, code),
        Some(StreamError::Stream(code)) => (2, code),
    };
    class.set(own_class);
    code.set(own_code.into());
}

#[unsafe(no_mangle)]
extern "C" fn TSHttpTxnClientFdGet(txn: &Txn, descriptor: Out<c_int>) -> Code {
    descriptor.give(txn.with(|it, _| it.connection().descriptor))
}

#[unsafe(no_mangle)]
extern "C" fn TSHttpTxnServerFdGet(txn: &Txn, descriptor: Out<c_int>) -> Code {
    descriptor.give(txn.with(|it, _| it.server()?.descriptor))
}

/// Connections to origins have no such object.
#[unsafe(no_mangle)]
extern "C" fn TSHttpTxnServerVConnGet(_txn: &Txn) -> Option<Handle<Cont>> {
    None
}

/// The time is that of `TShrtime`, or 0 if the transaction has not come that far.
#[unsafe(no_mangle)]
extern "C" fn TSHttpTxnMilestoneGet(txn: &Txn, number: c_int, time: Out<i64>) -> Code {
    let Some(name) = usize::try_from(number).ok().and_then(|position| MILESTONES.get(position)) else {
        return Code::Error;
    };
    let milestone = Milestone::ALL.iter().find(|(own, _)| own == name).map(|(_, milestone)| *milestone);
    let since_epoch =
        txn.with(|it, _| Some(it.began().duration_since(std::time::UNIX_EPOCH).ok()? + it.milestone(milestone?)?));
    time.give(Some(since_epoch.unwrap_or_default().as_nanos() as i64))
}

#[unsafe(no_mangle)]
extern "C" fn TSClientRequestUuidGet(txn: &Txn, text: Out<u8>) -> Code {
    text.fill(txn.with(|it, _| format!("{}-{}\0", it.core().process_uuid(), it.id())).as_bytes());
    Code::Success
}

#[unsafe(no_mangle)]
extern "C" fn TSHttpTxnClientProtocolStackGet(txn: &Txn, room: c_int, tags: Out<Chars>, count: Out<c_int>) -> Code {
    give_protocols(&txn.with(|it, _| it.connection().protocols), room, tags, count)
}

#[unsafe(no_mangle)]
extern "C" fn TSHttpTxnServerProtocolStackGet(txn: &Txn, room: c_int, tags: Out<Chars>, count: Out<c_int>) -> Code {
    give_protocols(&txn.with(|it, _| server_protocols(it)), room, tags, count)
}

#[unsafe(no_mangle)]
extern "C" fn TSHttpTxnClientProtocolStackContains(txn: &Txn, start: Chars) -> Chars {
    protocol_beginning_with(&txn.with(|it, _| it.connection().protocols), start)
}

#[unsafe(no_mangle)]
extern "C" fn TSHttpTxnServerProtocolStackContains(txn: &Txn, start: Chars) -> Chars {
    protocol_beginning_with(&txn.with(|it, _| server_protocols(it)), start)
}

#[unsafe(no_mangle)]
extern "C" fn TSHttpTxnClientReceivedErrorGet(txn: &Txn, class: Out<u32>, code: Out<u64>) {
    give_error(txn.with(|it, _| it.client_errors()[0]), class, code);
}

#[unsafe(no_mangle)]
extern "C" fn TSHttpTxnClientSentErrorGet(txn: &Txn, class: Out<u32>, code: Out<u64>) {
    give_error(txn.with(|it, _| it.client_errors()[1]), class, code);
}

/// Origins are asked in HTTP/1, which has no such errors.
#[unsafe(no_mangle)]
extern "C" fn TSHttpTxnServerReceivedErrorGet(_txn: &Txn, class: Out<u32>, code: Out<u64>) {
    give_error(None, class, code);
}

#[unsafe(no_mangle)]
extern "C" fn TSHttpTxnServerSentErrorGet(txn: &Txn, class: Out<u32>, code: Out<u64>) {
    TSHttpTxnServerReceivedErrorGet(txn, class, code);
}
