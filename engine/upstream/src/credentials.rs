//! Keeps a user's credentials, and the connections that have carried them, from anyone else.

use crate::connect::proxy_version;
use crate::fetch::{Fetch, Role};
use crate::pool::Sharing;
use ringroad_config::{Records, SessionMatch};
use ringroad_http::{Fields, Mark, Name};

/// With these, a user logs in on a connection rather than for one request.
const CONNECTION_SCHEMES: [&str; 3] = ["NTLM", "Negotiate", "Kerberos"];
/// A header with one of these in its name is taken for a credential.
const SECRET_WORDS: [&str; 11] =
    ["auth", "cert", "cookie", "credential", "jwt", "key", "passw", "secret", "session", "signature", "token"];

/// Who may have a connection after it has carried the server request, and a response with the headers `received`.
pub fn sharing_after(fetch: &Fetch, received: &Fields) -> Sharing {
    let request = fetch.txn.server_request.borrow();
    let sent = request.as_deref().unwrap_or(&fetch.request).headers();
    let is_about_users = sent.has_any(&[Name::Authorization, Name::ProxyAuthorization])
        || received.has_any(&[Name::WwwAuthenticate, Name::ProxyAuthenticate]);
    if is_about_users {
        if names_connection_scheme(sent, Name::Authorization) {
            return Sharing::LoggedIn;
        }
        let has_begun_login = names_connection_scheme(sent, Name::ProxyAuthorization)
            || names_connection_scheme(received, Name::WwwAuthenticate)
            || names_connection_scheme(received, Name::ProxyAuthenticate);
        // What a plugin adds on the way is the proxy's own, and the same for every client.
        let is_clients = fetch.request.headers().has(Name::Authorization) || received.has(Name::WwwAuthenticate);
        if has_begun_login || is_clients && fetch.txn.records().http_auth_server_session_private {
            return Sharing::OneClient;
        }
    }
    if proxy_version(&fetch.txn).is_some() { Sharing::OneClient } else { Sharing::Anyone }
}

/// Whether a request with these headers logs a user in on its connection, which HTTP/2 has no place for.
pub fn logs_in(sent: &Fields) -> bool {
    [Name::Authorization, Name::ProxyAuthorization]
        .into_iter()
        .any(|name| sent.has(name) && names_connection_scheme(sent, name))
}

/// Whether the request may share a connection only with others of its client.
pub fn is_private(fetch: &Fetch, records: &Records) -> bool {
    records.http_attach_server_session_to_client
        || records.http_server_session_sharing_match == SessionMatch::Never
        || records.http_auth_server_session_private && fetch.request.headers().has(Name::Authorization)
        || proxy_version(&fetch.txn).is_some()
}

fn names_connection_scheme(fields: &Fields, name: Name) -> bool {
    let mut schemes = fields.members(name).filter_map(|member| member.split(u8::is_ascii_whitespace).next());
    schemes.any(|scheme| CONNECTION_SCHEMES.iter().any(|known| scheme.eq_ignore_ascii_case(known.as_bytes())))
}

/// For a request that a redirect sends to another server. Besides the standard credentials, it loses the headers whose
/// names suggest one, and all that plugins have set since `clients_end`: those may prove to the origin who the proxy is.
pub fn withhold(fields: &mut Fields, role: Role, clients_end: Option<Mark>) {
    let added = clients_end.into_iter().flat_map(|mark| fields.since(mark));
    let added: Vec<_> = added.filter(|field| field.known.is_none()).map(|it| it.name.to_ascii_lowercase()).collect();
    fields.retain(|field| match field.known {
        Some(Name::Authorization | Name::Cookie) => false,
        Some(Name::ProxyAuthorization) => role == Role::ParentProxy,
        Some(_) => true,
        None => {
            let name = field.name.to_ascii_lowercase();
            let is_secret = SECRET_WORDS.iter().any(|word| memchr::memmem::find(&name, word.as_bytes()).is_some());
            matches!(&name[..], b"user-agent" | b"early-data" | b"x-escalate-redirect")
                || !is_secret && !added.contains(&name)
        }
    });
}
