//! The fields that the proxy adds to every response, whichever way it is sent.

use std::time::Duration;

use ringroad_config::{ServerField, Via};
use ringroad_http::{Name, Response};

use super::outcome::Outcome;
use super::via;
use crate::transaction::Transaction;

/// Emits `Age`, `Server`, `Strict-Transport-Security`, `Alt-Svc`, `Via` and `Cache-Status`. What is sent of
/// `response` itself must leave out the second and the third.
#[inline]
pub fn decorate(
    transaction: &Transaction,
    response: &Response,
    age: Option<Duration>,
    outcome: &Outcome,
    mut emit: impl FnMut(Name, &[u8]),
) {
    let records = &transaction.records;
    if let Some(age) = age.filter(|_| records.http_insert_age_in_response) {
        // RFC 9111 section 1.2.2.
        emit(Name::Age, itoa::Buffer::new().format(age.as_secs().min(1 << 31)).as_bytes());
    }
    match records.http_response_server_enabled {
        ServerField::Never => response.fields.lines(Name::Server).for_each(|line| emit(Name::Server, line)),
        ServerField::IfMissing if response.fields.has(Name::Server) => {
            response.fields.lines(Name::Server).for_each(|line| emit(Name::Server, line));
        }
        ServerField::IfMissing | ServerField::Always => emit(Name::Server, records.http_response_server_str.as_bytes()),
    }
    let hsts = Name::StrictTransportSecurity;
    match records.ssl_hsts_max_age.filter(|_| transaction.request.is_over_tls) {
        None => response.fields.lines(hsts).for_each(|line| emit(hsts, line)),
        Some(seconds) => {
            let mut text = via::Text::from_slice(b"max-age=");
            text.extend_from_slice(itoa::Buffer::new().format(seconds).as_bytes());
            text.extend_from_slice(if records.ssl_hsts_include_subdomains { b"; includeSubDomains" } else { b"" });
            emit(hsts, &text);
        }
    }
    if let Some(ports) = &transaction.settings.config.alt_svc
        && transaction.request.is_over_tls
        && transaction.request.is_https()
        && transaction.tunnel.is_none()
        && !response.fields.has(Name::AltSvc)
    {
        emit(Name::AltSvc, ports.as_bytes());
    }
    if records.http_insert_response_via_str != Via::Off {
        emit(Name::Via, &via::for_response(transaction, outcome, response));
    }
    if records.http_insert_cache_status {
        outcome.cache_status(&records.proxy_name).inspect(|text| emit(Name::CacheStatus, text));
    }
}
