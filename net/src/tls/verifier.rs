//! Judges the certificates of origins and parents.

use std::sync::Arc;

use ringroad_config::VerifyPolicy;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use rustls::crypto::{WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature_with_raw_key};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{CertificateError, DigitallySignedStruct, Error, RootCertStore, SignatureScheme};

use super::certificate::{Certificate, wildcard_for};

#[derive(Debug)]
pub struct Trusted {
    roots: RootCertStore,
    certificates: Vec<CertificateDer<'static>>,
}

/// It checks the chain. The name is checked after the handshake, since it need not be the one that was asked for.
#[derive(Debug)]
pub struct Verifier {
    pub policy: VerifyPolicy,
    /// Absent if the chain is not checked.
    pub trusted: Option<Arc<Trusted>>,
    pub algorithms: WebPkiSupportedAlgorithms,
}

impl Trusted {
    pub fn new(certificates: Vec<CertificateDer<'static>>) -> Self {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(certificates.iter().cloned());
        Self { roots, certificates }
    }
}

impl Verifier {
    fn check_chain(&self, leaf: &CertificateDer<'_>, chain: &[CertificateDer<'_>], now: UnixTime) -> Result<(), Error> {
        let Some(trusted) = &self.trusted else { return Ok(()) };
        // `openssl req -x509` marks a self-signed certificate as an authority, which a leaf may not otherwise be.
        let is_current = || Certificate::parse(leaf).is_some_and(|leaf| leaf.validity().fault().is_none());
        if trusted.certificates.contains(leaf) && is_current() {
            return Ok(());
        }
        let leaf = ParsedCertificate::try_from(leaf)?;
        verify_server_cert_signed_by_trust_anchor(&leaf, &trusted.roots, chain, now, self.algorithms.all)
    }
}

/// As in OpenSSL, the common name counts if a certificate lists no other.
pub fn has_name(leaf: &CertificateDer<'_>, name: &ServerName<'_>) -> bool {
    let by_common_name = || {
        let (wanted, leaf) = (name.to_str(), Certificate::parse(leaf)?);
        let wildcard = wildcard_for(&wanted).filter(|_| matches!(name, ServerName::DnsName(_)));
        let fits = |own: &String| *own == wanted || Some(own) == wildcard.as_ref();
        Some(leaf.alternative_names().is_empty() && leaf.common_names().iter().any(fits))
    };
    ParsedCertificate::try_from(leaf).is_ok_and(|leaf| verify_server_name(&leaf, name).is_ok())
        || by_common_name() == Some(true)
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        leaf: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        match self.check_chain(leaf, chain, now) {
            Err(error) if self.policy == VerifyPolicy::Enforced => return Err(error),
            Err(error) => tracing::warn!("{} is used although it fails its check: {error}", name.to_str()),
            Ok(()) => {}
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        // Where any certificate will do, so will one of version 1, which rustls cannot read.
        if self.policy != VerifyPolicy::Enforced && ParsedCertificate::try_from(leaf).is_err() {
            return Ok(HandshakeSignatureValid::assertion());
        }
        verify_tls12_signature(message, leaf, signed, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        let key = match ParsedCertificate::try_from(leaf) {
            Ok(leaf) => leaf.subject_public_key_info(),
            Err(_) => Certificate::parse(leaf).ok_or(CertificateError::BadEncoding)?.public_key().into(),
        };
        verify_tls13_signature_with_raw_key(message, &key, signed, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
