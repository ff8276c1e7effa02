//! How a connection to an origin or a parent is secured: under which names, and with which profile.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use crate::core::Upstreams;
use ringroad_config::{OriginPolicy, OriginProtocols, Records, SniPolicy};
use ringroad_net::Transport;
use ringroad_net::tls::{Failure, Names, Profile, is_bad_certificate};
use ringroad_ring::Socket;
use ringroad_telemetry::{Metric, Metrics};
use ringroad_txn::FetchError;

/// The profiles that a core remembers.
const PROFILE_LIMIT: usize = 1024;

/// What a plan is made from.
pub struct TlsRequest<'a> {
    pub records: &'a Records,
    /// The name in the client's handshake, that in the `Host` which is sent, and that which is connected to.
    pub inbound: Option<&'a str>,
    pub host_field: &'a str,
    pub server: &'a str,
    pub protocol: Option<&'a [u8]>,
}

pub struct TlsPlan {
    profile: Arc<Profile>,
    asked: Box<str>,
    expected: Box<str>,
    protocol: Option<Box<[u8]>>,
}

impl TlsPlan {
    pub async fn new(upstreams: &Upstreams, request: TlsRequest<'_>) -> Result<Self, FetchError> {
        let settings = &upstreams.settings;
        let (TlsRequest { records, inbound, host_field, server, protocol }, sni) = (request, &settings.config.tls.sni);
        let in_rule = |name| sni.find(name)?.client_sni_policy.as_ref();
        let by_rule = (records.ssl_client_sni_policy == settings.records.ssl_client_sni_policy)
            .then(|| inbound.and_then(in_rule).or_else(|| in_rule(host_field)));
        let (asked, expected) = match by_rule.flatten().unwrap_or(&records.ssl_client_sni_policy) {
            SniPolicy::Host => (host_field, None),
            SniPolicy::ServerName => (inbound.filter(|name| !name.is_empty()).unwrap_or(host_field), None),
            SniPolicy::Remap => (server, None),
            SniPolicy::VerifyWithNameSource => (host_field, Some(server)),
            SniPolicy::Literal(name) => (&**name, None),
        };
        let policy = OriginPolicy::new(sni.find(asked.trim_matches(['[', ']'])), &settings.records, records);
        let (profile, protocol) = (profile(upstreams, policy).await?, protocol.map(Box::from));
        Ok(Self { profile, asked: asked.into(), expected: expected.unwrap_or(asked).into(), protocol })
    }

    pub fn protocol(&self) -> Option<&[u8]> {
        self.protocol.as_deref()
    }

    /// Adds all that a connection must have in common with this plan to be used under it.
    pub fn describe(&self, name: &mut Vec<u8>) {
        let protocol = self.protocol.as_deref().unwrap_or_default();
        for part in [&self.profile.number.to_le_bytes(), self.asked.as_bytes(), self.expected.as_bytes(), protocol] {
            name.extend_from_slice(&(part.len() as u32).to_le_bytes());
            name.extend_from_slice(part);
        }
    }

    /// A protocol that the client has chosen takes the place of the `offer`.
    pub async fn handshake(
        &self,
        metrics: &Metrics,
        socket: Socket,
        server: SocketAddr,
        offer: OriginProtocols,
    ) -> Result<Transport, FetchError> {
        metrics.increment(Metric::TlsAttemptsOut);
        let names = Names { asked: &self.asked, expected: &self.expected };
        let chosen = self.protocol.as_deref().map(|protocol| [protocol]);
        let outcome = self.profile.connect(socket, names, chosen.as_ref().map_or(offer.names(), |it| it)).await;
        metrics.increment(match &outcome {
            Ok(_) => Metric::TlsHandshakesOut,
            Err(error) => metric_of(Failure::of(error)),
        });
        let is_resumed = outcome.as_ref().ok().and_then(Transport::negotiated).is_some_and(|it| it.is_resumed);
        metrics.add(Metric::TlsResumedOut, is_resumed.into());
        let agreed = |stream: &Transport| stream.negotiated().map(|it| it.protocol.clone()).unwrap_or_default();
        match outcome {
            // The client has been promised this protocol.
            Ok(stream) if self.protocol.as_ref().is_some_and(|wanted| *wanted != agreed(&stream)) => {
                tracing::warn!(
                    throttled = true,
                    "the TLS handshake with {server} failed: it does not speak the protocol that the client chose"
                );
                Err(FetchError::TlsHandshake)
            }
            Ok(stream) => Ok(stream),
            Err(error) if error.kind() == io::ErrorKind::InvalidData => {
                tracing::warn!(throttled = true, "the TLS handshake with {server} as {} failed: {error}", self.asked);
                Err(if is_bad_certificate(&error) { FetchError::Certificate } else { FetchError::TlsHandshake })
            }
            Err(_) => Err(FetchError::TlsInterrupted),
        }
    }
}

async fn profile(upstreams: &Upstreams, policy: OriginPolicy) -> Result<Arc<Profile>, FetchError> {
    if let Some(profile) = upstreams.profiles.borrow().get(&policy) {
        return Ok(profile.clone());
    }
    let profile = upstreams.tls.outbound.profile(&policy).await.map_err(|cause| {
        tracing::warn!(throttled = true, "no TLS handshake with an origin is possible: {cause}");
        FetchError::TlsHandshake
    })?;
    let mut profiles = upstreams.profiles.borrow_mut();
    if profiles.len() >= PROFILE_LIMIT {
        profiles.clear();
    }
    profiles.insert(policy, profile.clone());
    Ok(profile)
}

fn metric_of(failure: Failure) -> Metric {
    match failure {
        Failure::NotVerified => Metric::TlsBadCertificatesOut,
        Failure::Expired => Metric::TlsExpiredOut,
        Failure::Revoked => Metric::TlsRevokedOut,
        Failure::UnknownCertificate => Metric::TlsUnknownCertificateOut,
        Failure::Rejected => Metric::TlsRejectedOut,
        Failure::UnknownAuthority => Metric::TlsUnknownAuthorityOut,
        Failure::Undecryptable => Metric::TlsUndecryptableOut,
        Failure::WrongVersion => Metric::TlsWrongVersionOut,
        Failure::Other => Metric::TlsFailuresOut,
    }
}
