//! What each request is checked for because it, or its connection, has to do with TLS.

use crate::local_reply::LocalReply;
use ringroad_config::{ClientCertificate, Scheme, VerifyPolicy};
use ringroad_http::Form;
use ringroad_txn::{Tunnel, Txn, Url};

#[inline]
pub fn check(txn: &Txn, url: &Url) -> Result<(), LocalReply> {
    match txn.tunnel.get() {
        Some(Tunnel::Blind) => Ok(()),
        _ if txn.received.get().is_over_tls || url.scheme() == Scheme::Https => check_secure(txn, url),
        Some(Tunnel::Connect) => check_tunnel(txn, url),
        _ => Ok(()),
    }
}

fn check_secure(txn: &Txn, url: &Url) -> Result<(), LocalReply> {
    let (Txn { peer, settings, .. }, records, received) = (txn, &txn.settings.records, txn.received.get());
    if (url.scheme() == Scheme::Https) != received.is_over_tls && received.form != Form::Authority {
        let cause = "the scheme of the URL does not fit the connection";
        enforce(records.ssl_client_scheme_proto_mismatch_policy, txn, 400, cause)?;
    }
    if peer.is_early() {
        let has_query = url.query().is_some();
        if !received.method.is_safe() || has_query && !records.ssl_server_allow_early_data_params {
            return Err(LocalReply::new(425, "this request is not taken as early data"));
        }
    }
    let has_guards =
        settings.config.tls.sni.has_guards() || records.ssl_client_certification_level != ClientCertificate::Ignored;
    if has_guards && !peer.is_operator { check_host(txn, url) } else { Ok(()) }
}

/// A `CONNECT` in clear text must not lead round the rule of `sni.yaml` for its host.
fn check_tunnel(txn: &Txn, url: &Url) -> Result<(), LocalReply> {
    let host = url.host().trim_end_matches('.');
    let (Txn { peer, settings, .. }, records) = (txn, &txn.settings.records);
    let is_closed = settings.config.tls.sni.find_on(host, url.port()).is_some_and(|rule| {
        rule.verify_client == Some(ClientCertificate::Required) || !rule.allows(peer.subject(records))
    });
    if is_closed { check_host(txn, url) } else { Ok(()) }
}

/// The handshake applied the rule for the name that the client chose then, as that rule stood then.
fn check_host(txn: &Txn, url: &Url) -> Result<(), LocalReply> {
    let (Txn { peer, settings, .. }, records) = (txn, &txn.settings.records);
    let host = url.host().trim_end_matches('.');
    let port = if peer.tls.is_some() { peer.local.port() } else { url.port() };
    let rule = settings.config.tls.sni.find_on(host, port);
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
    enforce(policy, txn, 403, "the connection does not meet the TLS rules for this host")
}

#[cold]
fn enforce(policy: VerifyPolicy, txn: &Txn, status: u16, cause: &'static str) -> Result<(), LocalReply> {
    match policy {
        VerifyPolicy::Disabled => Ok(()),
        VerifyPolicy::Enforced => Err(LocalReply::new(status, cause)),
        VerifyPolicy::Permissive => {
            let (client, host) = (txn.peer.client.ip(), txn.pristine_url().host().to_owned());
            tracing::warn!("a request from {client} for {host} is served although {cause}");
            Ok(())
        }
    }
}
