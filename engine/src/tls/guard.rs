//! What each request is checked for because it, or its connection, has to do with TLS.

use ringroad_config::{ClientCertificate, VerifyPolicy};
use ringroad_http::Form;

use crate::client::Refusal;
use crate::transaction::Transaction;

pub fn check(transaction: &Transaction) -> Result<(), Refusal> {
    let Transaction { request, records, peer, settings, .. } = transaction;
    if request.is_https() != request.is_over_tls && request.form != Form::Authority {
        let cause = "the scheme of the URL does not fit the connection";
        enforce(records.ssl_client_scheme_proto_mismatch_policy, transaction, 400, cause)?;
    }
    if peer.is_early() {
        let has_query = !request.split_query().1.is_empty();
        if !request.method.is_safe() || has_query && !records.ssl_server_allow_early_data_params {
            return Err(Refusal::new(425, "this request is not taken as early data"));
        }
    }
    let has_guards =
        settings.config.tls.sni.has_guards() || records.ssl_client_certification_level != ClientCertificate::Ignored;
    if has_guards && !peer.is_operator { check_host(transaction) } else { Ok(()) }
}

/// A `CONNECT` in clear text must not lead round the rule of `sni.yaml` for its host.
pub fn check_tunnel(transaction: &Transaction) -> Result<(), Refusal> {
    let host = str::from_utf8(transaction.request.host()).unwrap_or_default().trim_end_matches('.');
    let Transaction { settings, peer, records, .. } = transaction;
    let is_closed = settings.config.tls.sni.find(host).is_some_and(|rule| {
        rule.verify_client == Some(ClientCertificate::Required) || !rule.allows(peer.subject(records))
    });
    if is_closed { check_host(transaction) } else { Ok(()) }
}

/// The handshake applied the rule for the name that the client chose then, as that rule stood then.
fn check_host(transaction: &Transaction) -> Result<(), Refusal> {
    let Transaction { request, records, peer, settings, .. } = transaction;
    let host = str::from_utf8(request.host()).unwrap_or_default().trim_end_matches('.');
    let rule = settings.config.tls.sni.find(host);
    let (demand, secured) = (settings.config.tls.demand(rule, records), peer.tls.as_deref());
    let is_own_name = secured.is_some_and(|secured| *secured.name == *host);
    let is_vouched_for = secured.and_then(|it| it.vouched_by.as_ref()).map(|by| by.is_named_as(demand.authorities));
    let meets_demand = match demand.level {
        ClientCertificate::Ignored => true,
        _ if !is_own_name && rule.is_some_and(|rule| rule.verify_client.is_some()) => false,
        ClientCertificate::Optional => is_vouched_for.unwrap_or(true),
        ClientCertificate::Required => is_vouched_for.unwrap_or(false),
    };
    if meets_demand && rule.is_none_or(|rule| rule.allows(peer.subject(records))) {
        return Ok(());
    }
    let policy = rule.and_then(|rule| rule.host_sni_policy).unwrap_or(records.http_host_sni_policy);
    enforce(policy, transaction, 403, "the connection does not meet the TLS rules for this host")
}

#[cold]
fn enforce(policy: VerifyPolicy, transaction: &Transaction, status: u16, cause: &'static str) -> Result<(), Refusal> {
    match policy {
        VerifyPolicy::Disabled => Ok(()),
        VerifyPolicy::Enforced => Err(Refusal::new(status, cause)),
        VerifyPolicy::Permissive => {
            let (client, host) = (transaction.peer.client.ip(), transaction.request.host().escape_ascii());
            tracing::warn!("a request from {client} for {host} is served although {cause}");
            Ok(())
        }
    }
}
