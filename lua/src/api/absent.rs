//! The functions that have no meaning here. `docs/compatibility.md` lists them.

use super::Api;

const ABSENT: &[(&str, &str)] = &[
    ("http.server_push", "pushes nothing over HTTP/2"),
    ("http.txn_info_get", "does not tell plugins how the cache found a response"),
    (
        "http.server_transaction_count http.get_server_protocol_stack",
        "does not tell plugins that of an upstream connection",
    ),
    (
        "http.get_client_received_error http.get_client_sent_error http.get_server_received_error http.get_server_sent_error",
        "does not tell plugins the error codes of HTTP/2",
    ),
    (
        "client_request.get_body_size client_request.get_header_size server_request.get_body_size server_request.get_header_size",
        "counts a request's bytes only for the access log",
    ),
    (
        "server_request.set_method",
        "has chosen how to cache and frame the response by then; change the client's request",
    ),
    ("server_response.is_cacheable", "judges a response after plugins have seen it"),
    ("log.object_creat log.object_write log.object_destroy", "has no log files for scripts; use ts.note"),
    ("vconn.get_remote_addr vconn.get_fd vconn.disable_h2", "has no hook on connections"),
];

pub(super) fn define(api: &mut Api) {
    for (names, reason) in ABSENT {
        for name in names.split(' ') {
            api.define::<()>(name, move |_| Err(format!("not available, since ringroad {reason}").into()));
        }
    }
}
