//! The headers that the proxy adds to every reply.

use std::time::Duration;

use ringroad_config::{ServerField, Via};
use ringroad_http::Name;
use ringroad_txn::{Outcome, Response, ShortText, Txn, response_via};

use crate::forwarded;

/// Adds `Age`, `Server`, `Strict-Transport-Security`, `Alt-Svc`, `Via` and `Cache-Status`, and maps `Location` back.
#[inline]
pub fn add_proxy_headers(txn: &Txn, response: &mut Response, age: Option<Duration>, outcome: &Outcome) {
    let (records, status, headers) = (txn.records.borrow(), response.status(), response.headers_mut());
    if let Some(age) = age.filter(|_| records.http_insert_age_in_response) {
        // RFC 9111 section 1.2.2.
        headers.add_number(Name::Age, age.as_secs().min(1 << 31));
    }
    match records.http_response_server_enabled {
        ServerField::Never => {}
        ServerField::IfMissing if headers.has(Name::Server) => {}
        ServerField::IfMissing | ServerField::Always => {
            headers.set(Name::Server, records.http_response_server_str.as_bytes())
        }
    }
    if txn.received.get().is_over_tls {
        if let Some(seconds) = records.ssl_hsts_max_age {
            let mut text = ShortText::from_slice(b"max-age=");
            text.extend_from_slice(itoa::Buffer::new().format(seconds).as_bytes());
            text.extend_from_slice(if records.ssl_hsts_include_subdomains { b"; includeSubDomains" } else { b"" });
            headers.set(Name::StrictTransportSecurity, text);
        }
        if let Some(ports) = &txn.config().alt_svc
            && txn.pristine_url().scheme() == ringroad_config::Scheme::Https
            && txn.tunnel.get().is_none()
            && !headers.has(Name::AltSvc)
        {
            headers.add(Name::AltSvc, ports.as_bytes());
        }
    }
    if records.http_insert_response_via_str != Via::Off {
        headers.add(Name::Via, response_via(txn, &records, outcome, status));
    }
    if records.http_insert_cache_status {
        outcome.cache_status(&records.proxy_name).inspect(|text| headers.add(Name::CacheStatus, text));
    }
    if headers.has_any(&[Name::Location, Name::ContentLocation]) {
        forwarded::map_locations(txn, headers);
    }
}
