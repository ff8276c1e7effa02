//! Which certificate we have shown in a handshake. rustls does not say, so the resolvers note what they give it.

use std::cell::Cell;
use std::sync::Arc;

use rustls::SignatureScheme;
use rustls::client::ResolvesClientCert;
use rustls::sign::CertifiedKey;

thread_local! {
    static LATEST: Cell<Presented> = const { Cell::new(Presented::NotAsked) };
}

/// Our side's certificate in one handshake.
#[derive(Clone, Debug, Default)]
pub enum Presented {
    #[default]
    NotAsked,
    Nothing,
    Certificate(Arc<CertifiedKey>),
}

impl Presented {
    /// Runs a step of a handshake, and takes note of a certificate that is chosen in it.
    pub fn watch<T>(&mut self, step: impl FnOnce() -> T) -> T {
        LATEST.take();
        let result = step();
        match LATEST.take() {
            Self::NotAsked => {}
            chosen => *self = chosen,
        }
        result
    }

    pub(super) fn note(chosen: Option<Arc<CertifiedKey>>) -> Option<Arc<CertifiedKey>> {
        LATEST.set(chosen.clone().map_or(Self::Nothing, Self::Certificate));
        chosen
    }

    /// In DER.
    pub fn certificate(&self) -> Option<&[u8]> {
        let Self::Certificate(chosen) = self else { return None };
        chosen.cert.first().map(|leaf| &leaf[..])
    }
}

/// What an origin gets if it asks for a certificate.
#[derive(Debug)]
pub(super) struct ClientCertificate(pub Option<Arc<CertifiedKey>>);

impl ResolvesClientCert for ClientCertificate {
    fn resolve(&self, _: &[&[u8]], _: &[SignatureScheme]) -> Option<Arc<CertifiedKey>> {
        Presented::note(self.0.clone())
    }

    fn has_certs(&self) -> bool {
        self.0.is_some()
    }
}
