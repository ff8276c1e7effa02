//! The numbers of events, and their names.

use std::ffi::c_int;

use crate::boundary::Chars;

/// `TSEvent`.
pub type Event = c_int;

macro_rules! events {
    ($($name:ident $number:literal)*) => {
        $(#[allow(dead_code, reason = "some are only named")] pub const $name: Event = $number;)*

        /// With a terminator.
        fn name_in_c(event: Event) -> &'static str {
            match event {
                $($number => concat!("TS_EVENT_", stringify!($name), "\0"),)*
                _ => "unknown event\0",
            }
        }
    };
}

events! {
    NONE 0 IMMEDIATE 1 TIMEOUT 2 ERROR 3 CONTINUE 4
    VCONN_READ_READY 100 VCONN_WRITE_READY 101 VCONN_READ_COMPLETE 102 VCONN_WRITE_COMPLETE 103 VCONN_EOS 104
    VCONN_INACTIVITY_TIMEOUT 105 VCONN_ACTIVE_TIMEOUT 106 VCONN_START 107 VCONN_CLOSE 108
    NET_CONNECT 200 NET_CONNECT_FAILED 201 NET_ACCEPT 202 NET_ACCEPT_FAILED 204 HOST_LOOKUP 500
    CACHE_OPEN_READ_FAILED 1103 CACHE_OPEN_WRITE_FAILED 1109 CACHE_REMOVE_FAILED 1113 CACHE_SCAN_FAILED 1121
    HTTP_CONTINUE 60000 HTTP_ERROR 60001 HTTP_READ_REQUEST_HDR 60002 HTTP_OS_DNS 60003 HTTP_SEND_REQUEST_HDR 60004
    HTTP_READ_CACHE_HDR 60005 HTTP_READ_RESPONSE_HDR 60006 HTTP_SEND_RESPONSE_HDR 60007 HTTP_TXN_START 60011
    HTTP_TXN_CLOSE 60012 HTTP_SSN_START 60013 HTTP_SSN_CLOSE 60014 HTTP_CACHE_LOOKUP_COMPLETE 60015
    HTTP_PRE_REMAP 60016 HTTP_POST_REMAP 60017 HTTP_REQUEST_BUFFER_COMPLETE 60018
    LIFECYCLE_PORTS_INITIALIZED 60100 LIFECYCLE_PORTS_READY 60101 LIFECYCLE_CACHE_READY 60102
    LIFECYCLE_SERVER_SSL_CTX_INITIALIZED 60103 LIFECYCLE_CLIENT_SSL_CTX_INITIALIZED 60104 LIFECYCLE_MSG 60105
    LIFECYCLE_TASK_THREADS_READY 60106 LIFECYCLE_SHUTDOWN 60107
    SSL_CERT 60203 SSL_SERVERNAME 60204 SSL_CLIENT_HELLO 60207 MGMT_UPDATE 60300
}

pub fn name(event: Event) -> &'static str {
    name_in_c(event).trim_end_matches('\0')
}

#[unsafe(no_mangle)]
extern "C" fn TSHttpEventNameLookup(event: Event) -> Chars {
    Chars::of(name_in_c(event).as_bytes())
}
