//! The functions that have no meaning here. `docs/compatibility.md` lists them.

use super::Api;

const ABSENT: &[(&str, &str)] = &[
    ("http.server_push", "pushes nothing over HTTP/2"),
    (
        "server_request.set_method",
        "has chosen how to cache and frame the response by then; change the client's request",
    ),
    ("log.object_creat log.object_write log.object_destroy", "has no log files for scripts; use ts.note"),
    ("vconn.get_remote_addr vconn.get_fd vconn.disable_h2", "calls no script before a handshake"),
    (
        "connection_limit_exempt_list_add connection_limit_exempt_list_remove connection_limit_exempt_list_clear",
        "takes that list from proxy.config.http.per_client.connection.exempt_list alone",
    ),
];

/// `name` comes without `ts.`.
pub fn why_absent(name: &str) -> Option<&'static str> {
    ABSENT.iter().find(|(names, _)| names.split(' ').any(|absent| absent == name)).map(|(_, reason)| *reason)
}

pub(super) fn define(api: &mut Api) {
    for (names, reason) in ABSENT {
        for name in names.split(' ') {
            api.define::<()>(name, move |_| Err(format!("not available, since ringroad {reason}").into()));
        }
    }
}
