//! TLS with origins and parents.

use std::collections::HashMap;
use std::io::{self, ErrorKind};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread;
use std::time::Duration;

use bytes::BytesMut;
use ringroad_config::{
    Authorities, Config, KeyPair, OriginPolicy, Severity, TlsVersions, VerifyPolicy, VerifyProperties,
};
use ringroad_ring::{self as ring, Socket};
use rustls::client::Resumption;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::ServerName;
use rustls::{ClientConfig, ClientConnection, KeyLog};

use super::Findings;
use super::identity::{Identity, Sources};
use super::presented::ClientCertificate;
use super::suites::{self, Side};
use super::verifier::{Trusted, Verifier, has_name};
use crate::Transport;

/// Of those that transactions ask for, beyond the ones that the configuration names.
const MOST_PROFILES: usize = 10_000;
/// For each profile but the first.
const FURTHER_SESSIONS: usize = 256;
const LOADING_POLL: Duration = Duration::from_millis(2);

pub struct Outbound {
    files: ringroad_config::Tls,
    common: Common,
    state: Mutex<State>,
    is_loading: AtomicBool,
}

/// What all profiles share.
struct Common {
    provider: Arc<CryptoProvider>,
    versions: TlsVersions,
    sessions: usize,
    key_log: Arc<dyn KeyLog>,
}

#[derive(Default)]
struct State {
    profiles: HashMap<OriginPolicy, Result<Arc<Profile>, Arc<str>>>,
    trusted: HashMap<Authorities, Arc<Trusted>>,
}

/// One way to verify servers and to identify ourselves, with its own sessions.
pub struct Profile {
    /// Connections may be shared only under the same one.
    pub number: u64,
    config: Arc<ClientConfig>,
    policy: OriginPolicy,
    files: (Authorities, Option<KeyPair>),
}

/// The names in one handshake.
pub struct Names<'a> {
    pub asked: &'a str,
    pub expected: &'a str,
}

impl Outbound {
    pub(super) fn load(
        config: &Config,
        before: Option<&Self>,
        key_log: &Arc<dyn KeyLog>,
        findings: &mut Findings,
    ) -> Self {
        let records = &config.records;
        let common = Common {
            provider: suites::provider(config, Side::Client, findings),
            versions: suites::versions(config, Side::Client, findings),
            sessions: if records.ssl_origin_session_cache {
                records.ssl_origin_session_cache_size.max(0) as usize
            } else {
                0
            },
            key_log: key_log.clone(),
        };
        let outbound = Self { files: config.tls.clone(), common, state: Mutex::default(), is_loading: false.into() };
        if let Some(before) = before.filter(|before| before.common.is_same(&outbound.common)) {
            let mut kept = before.state().profiles.clone();
            kept.retain(|policy, it| it.as_ref().is_ok_and(|it| it.files == config.tls.origin_files(policy)));
            outbound.state().profiles = kept;
        }
        // Without TLS to any origin, a fault here harms nobody yet.
        let is_vital = config.names_tls_origin() || records.ssl_client_cert_exit_on_load_fail;
        let severity = if is_vital { Severity::Error } else { Severity::Warning };
        let record = ["CA.cert.filename", "CA.cert.path", "cert.filename"]
            .map(|name| format!("proxy.config.ssl.client.{name}"))
            .into_iter()
            .find(|name| config.has_place_for(name));
        for rule in [None].into_iter().chain(config.tls.sni.rules().iter().map(Some)) {
            let policy = OriginPolicy::new(rule, records, records);
            let is_needed = severity == Severity::Error || config.tls.origin_files(&policy) != Default::default();
            if is_needed
                && outbound.known(&policy).is_none()
                && let Err(cause) = outbound.make(&policy)
            {
                let usual = || config.place_of(record.as_deref().unwrap_or_default());
                findings.add(severity, &rule.map_or_else(usual, |rule| rule.place.clone()), cause.to_string());
            }
        }
        outbound
    }

    /// One that has not been needed so far is read from its files by another thread.
    pub async fn profile(self: &Arc<Self>, policy: &OriginPolicy) -> Result<Arc<Profile>, Arc<str>> {
        loop {
            if let Some(known) = self.known(policy) {
                return known;
            }
            if !self.is_loading.swap(true, Ordering::AcqRel) {
                let (outbound, policy) = (self.clone(), policy.clone());
                let started = thread::Builder::new().name("tls-files".into()).spawn(move || {
                    let _ = outbound.make(&policy);
                    outbound.is_loading.store(false, Ordering::Release);
                });
                started
                    .map_err(|error| error.to_string())
                    .inspect_err(|_| self.is_loading.store(false, Ordering::Release))?;
            }
            ring::sleep(LOADING_POLL).await;
        }
    }

    fn known(&self, policy: &OriginPolicy) -> Option<Result<Arc<Profile>, Arc<str>>> {
        self.state().profiles.get(policy).cloned()
    }

    fn make(&self, policy: &OriginPolicy) -> Result<Arc<Profile>, Arc<str>> {
        let made = self.build(policy).map(Arc::new).map_err(Arc::from);
        let mut state = self.state();
        if state.profiles.len() > MOST_PROFILES + self.files.sni.rules().len() {
            *state = State::default();
        }
        state.profiles.insert(policy.clone(), made.clone());
        made
    }

    fn build(&self, policy: &OriginPolicy) -> Result<Profile, String> {
        static COUNT: AtomicU64 = AtomicU64::new(0);
        let (Common { provider, versions, sessions, key_log }, files) = (&self.common, self.files.origin_files(policy));
        let checks_chain = policy.verify != VerifyPolicy::Disabled
            && matches!(policy.properties, VerifyProperties::Signature | VerifyProperties::All);
        let trusted = checks_chain.then(|| self.trusted(&files.0)).transpose()?;
        let verifier =
            Verifier { policy: policy.verify, trusted, algorithms: provider.signature_verification_algorithms };
        let builder = ClientConfig::builder_with_provider(provider.clone())
            .with_protocol_versions(&suites::usable(*versions, provider))
            .map_err(|_| "the records leave no TLS version, cipher suite or group for origins")?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(verifier));
        let load = |pair| Identity::load(&Sources { pair, chains: Vec::new(), key_dialog: Vec::new() });
        let own = files.1.clone().map(load).transpose()?.map(|identity| identity.presented());
        let mut config = builder.with_client_cert_resolver(Arc::new(ClientCertificate(own)));
        config.resumption = match *sessions {
            0 => Resumption::disabled(),
            // rustls has room for eight with each server, and for one server fewer than that comes to.
            _ if self.state().profiles.is_empty() => Resumption::in_memory_sessions(sessions + 8),
            _ => Resumption::in_memory_sessions(FURTHER_SESSIONS.min(sessions + 8)),
        };
        config.key_log = key_log.clone();
        Ok(Profile {
            number: COUNT.fetch_add(1, Ordering::Relaxed),
            config: Arc::new(config),
            policy: policy.clone(),
            files,
        })
    }

    fn trusted(&self, authorities: &Authorities) -> Result<Arc<Trusted>, String> {
        if let Some(trusted) = self.state().trusted.get(authorities) {
            return Ok(trusted.clone());
        }
        let trusted = Arc::new(Trusted::new(match authorities.is_empty() {
            true => rustls_native_certs::load_native_certs().certs,
            false => super::pem::authorities(authorities)?,
        }));
        self.state().trusted.insert(authorities.clone(), trusted.clone());
        Ok(trusted)
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Common {
    fn is_same(&self, other: &Self) -> bool {
        let groups = |common: &Self| common.provider.kx_groups.iter().map(|group| group.name()).collect::<Vec<_>>();
        (self.versions, self.sessions, groups(self)) == (other.versions, other.sessions, groups(other))
            && self.provider.cipher_suites == other.provider.cipher_suites
            && Arc::ptr_eq(&self.key_log, &other.key_log)
    }
}

impl Profile {
    /// Bound it with [`timeout`](ring::timeout). `InvalidData` means that the server was refused, or refused us.
    pub async fn connect(&self, socket: Socket, names: Names<'_>, protocols: &[&[u8]]) -> io::Result<Transport> {
        let (asked, expected) = (server_name(names.asked)?, server_name(names.expected)?);
        let connection = ClientConnection::new_with_alpn(
            self.config.clone(),
            asked,
            protocols.iter().map(|it| it.to_vec()).collect(),
        );
        let transport = Transport::secure(socket, connection.map_err(io::Error::other)?, BytesMut::new()).await?;
        let checks_name = matches!(self.policy.properties, VerifyProperties::Name | VerifyProperties::All);
        let is_named = || transport.with_tls(|tls| Some(has_name(tls.peer_certificates()?.first()?, &expected)));
        if self.policy.verify != VerifyPolicy::Disabled && checks_name && is_named().flatten() != Some(true) {
            if self.policy.verify == VerifyPolicy::Enforced {
                return Err(io::Error::new(ErrorKind::InvalidData, Misnamed(names.expected.into())));
            }
            tracing::warn!("{} is used although its certificate is for another name", names.expected);
        }
        Ok(transport)
    }
}

#[derive(Debug, thiserror::Error)]
#[error("its certificate is not for {0}")]
pub(super) struct Misnamed(String);

fn server_name(host: &str) -> io::Result<ServerName<'static>> {
    let name = ServerName::try_from(host.trim_matches(['[', ']']).trim_end_matches('.').to_owned());
    name.map_err(|_| io::Error::new(ErrorKind::InvalidData, format!("{host:?} cannot be a server name")))
}
