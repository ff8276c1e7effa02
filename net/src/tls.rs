//! TLS, with rustls: all that one configuration comes to, for clients and for origins.

mod certificate;
mod failure;
mod hello;
mod identity;
mod inbound;
mod key_log;
mod ocsp;
mod outbound;
mod pem;
mod presented;
mod records;
mod resumption;
mod session;
mod sites;
mod suites;
mod verifier;

use std::path::PathBuf;
use std::sync::Arc;

pub use failure::Failure;
pub use hello::Hello;
pub use inbound::{Inbound, Offer};
pub use ocsp::Stapler;
pub use outbound::{Names, Outbound, Profile};
pub use presented::Presented;
use ringroad_config::{Config, Place, Problem, Severity};
pub use rustls::ServerConfig;
pub use session::Negotiated;
pub(crate) use session::{RecordSize, Session};

/// More than anyone reads.
const MOST_PROBLEMS: usize = 1000;

pub struct Tls {
    pub inbound: Inbound,
    pub outbound: Arc<Outbound>,
    /// The first names of the certificates for clients that end soonest, each with that time in seconds since 1970.
    pub expiries: Vec<(String, u64)>,
    key_log: (Option<PathBuf>, Arc<dyn rustls::KeyLog>),
}

impl Tls {
    /// Reads the certificates and keys that `config` names. Those that have not changed are taken from `before`, as
    /// are its sessions. There is no result if any problem is an error. It writes nothing and opens no connection.
    pub fn load(config: &Config, before: Option<&Tls>) -> (Option<Tls>, Vec<Problem>) {
        let (mut findings, path) = (Findings::default(), &config.tls.key_log);
        let kept = before.map(|before| before.key_log.clone()).filter(|(earlier, _)| earlier == path);
        let key_log = kept.unwrap_or_else(|| (path.clone(), key_log::to(path.as_deref())));
        let inbound = Inbound::load(config, before.map(|before| &before.inbound), &key_log.1, &mut findings);
        ocsp::read_prefetched(&inbound.sites, config, &mut findings);
        let outbound = Outbound::load(config, before.map(|before| &*before.outbound), &key_log.1, &mut findings);
        let expiries = inbound.sites.soonest_to_end();
        (
            (!findings.has_error).then(|| Tls { inbound, expiries, outbound: Arc::new(outbound), key_log }),
            findings.problems,
        )
    }

    /// How many certificates for clients there are, and how many of them were not taken from before.
    pub fn certificate_counts(&self) -> (usize, usize) {
        let sites = &self.inbound.sites;
        (sites.all.iter().map(|served| served.identities.len()).sum(), sites.freshly_loaded)
    }
}

/// Whether a handshake failed because the peer's certificate was absent or not trusted.
pub fn is_bad_certificate(error: &std::io::Error) -> bool {
    let cause = error.get_ref().and_then(|cause| cause.downcast_ref());
    matches!(cause, Some(rustls::Error::InvalidCertificate(_) | rustls::Error::NoCertificatesPresented))
        || error.get_ref().is_some_and(|cause| cause.is::<outbound::Misnamed>())
}

#[derive(Default)]
struct Findings {
    problems: Vec<Problem>,
    has_error: bool,
}

impl Findings {
    fn add(&mut self, severity: Severity, place: &Place, cause: String) {
        let is_first_error = severity == Severity::Error && !std::mem::replace(&mut self.has_error, true);
        if self.problems.len() < MOST_PROBLEMS || is_first_error {
            self.problems.push(Problem { severity, place: place.clone(), cause });
        }
    }

    fn check<T>(&mut self, place: &Place, result: Result<T, String>) -> Option<T> {
        result.map_err(|cause| self.add(Severity::Error, place, cause)).ok()
    }
}
