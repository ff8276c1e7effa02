//! A certificate with its chain and its key, ready to be presented.

use std::sync::{Arc, PoisonError, RwLock};

use ringroad_config::{KeyPair, TlsFile};
use rustls::crypto::aws_lc_rs::sign::any_supported_type;
use rustls::sign::CertifiedKey;

use super::certificate::{Certificate, Validity};
use super::ocsp::Staple;
use super::pem;

/// All that an identity is made from. While it stays the same, a reload keeps the identity.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Sources {
    pub pair: KeyPair,
    pub chains: Vec<TlsFile>,
    pub key_dialog: Vec<String>,
}

pub struct Identity {
    pub pair: KeyPair,
    pub names: Vec<String>,
    pub validity: Validity,
    pub staple: Staple,
    /// Replaced whenever the staple changes.
    presented: RwLock<Arc<CertifiedKey>>,
}

impl Identity {
    pub fn load(Sources { pair, chains, key_dialog }: &Sources) -> Result<Self, String> {
        let (key_file, path) = (pair.key.as_ref().unwrap_or(&pair.certificate), pair.certificate.path().display());
        let mut chain = pem::certificates(&pair.certificate)?;
        for file in chains {
            let more: Vec<_> = pem::certificates(file)?.into_iter().filter(|it| !chain.contains(it)).collect();
            chain.extend(more);
        }
        let leaf = Certificate::parse(&chain[0]).ok_or_else(|| format!("{path} holds a malformed certificate"))?;
        let key_path = key_file.path().display();
        let key = any_supported_type(&pem::key(key_file, key_dialog)?).map_err(|_| {
            format!("{key_path}: the key is not RSA of 2048 to 8192 bits, ECDSA on P-256, P-384 or P-521, or Ed25519")
        })?;
        if key.public_key().is_some_and(|public| *public != *leaf.public_key()) {
            return Err(format!("the key in {key_path} does not belong to the first certificate in {path}"));
        }
        Ok(Self {
            pair: pair.clone(),
            names: [leaf.alternative_names(), leaf.common_names()].concat(),
            validity: leaf.validity(),
            staple: Staple::default(),
            presented: RwLock::new(Arc::new(CertifiedKey::new(chain, key))),
        })
    }

    pub fn presented(&self) -> Arc<CertifiedKey> {
        self.presented.read().unwrap_or_else(PoisonError::into_inner).clone()
    }

    pub fn set_ocsp(&self, ocsp: Option<Vec<u8>>) {
        let presented = self.presented();
        if presented.ocsp != ocsp {
            let next = Arc::new(CertifiedKey { ocsp, ..(*presented).clone() });
            *self.presented.write().unwrap_or_else(PoisonError::into_inner) = next;
        }
    }
}
