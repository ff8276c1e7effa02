//! What TLS needs from the configuration: certificates, authorities, and the rules of `sni.yaml`.
//!
//! Files are found and stamped here, and read by whoever builds TLS from them.

mod files;
mod multicert;
mod names;
mod overrides;
mod route;
mod sni;

use std::path::{Path, PathBuf};
use std::sync::Arc;

pub use files::{Authorities, KeyPair, TlsFile};
pub use multicert::{Destination, Site};
pub use overrides::{HandshakeSettings, Http2Limits};
pub use route::{Prewarm, RouteKind, SniRoute};
pub use sni::{Sni, SniRule, TlsVersions};

use self::files::Folders;
use crate::problem::{Place, Problems};
use crate::records::Records;
use crate::records::choices::{ClientCertificate, VerifyPolicy, VerifyProperties};
use crate::text::Source;

#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Tls {
    /// The lines of `ssl_multicert.config`.
    pub sites: Arc<[Site]>,
    pub sni: Arc<Sni>,
    /// Certificates that follow every site's own.
    pub shared_chain: Option<TlsFile>,
    pub ticket_keys: Option<TlsFile>,
    /// Who vouches for clients, unless a rule names others.
    pub client_authorities: Authorities,
    pub key_log: Option<PathBuf>,
    folders: Folders,
}

/// What is demanded of a client.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Demand<'a> {
    pub level: ClientCertificate,
    pub authorities: &'a Authorities,
}

/// How an origin is judged, and what it is shown. Files go by the names that records and rules give them.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct OriginPolicy {
    pub verify: VerifyPolicy,
    pub properties: VerifyProperties,
    authorities: Option<Arc<str>>,
    certificate: Option<Arc<str>>,
    key: Option<Arc<str>>,
}

impl Tls {
    pub fn demand<'a>(&'a self, rule: Option<&'a SniRule>, records: &Records) -> Demand<'a> {
        Demand {
            level: rule.and_then(|rule| rule.verify_client).unwrap_or(records.ssl_client_certification_level),
            authorities: rule.and_then(|rule| rule.client_authorities.as_ref()).unwrap_or(&self.client_authorities),
        }
    }

    /// The authorities and the client certificate of `policy`. This looks at the file system.
    pub fn origin_files(&self, policy: &OriginPolicy) -> (Authorities, Option<KeyPair>) {
        let Folders { origin_authorities, client_certificates, client_keys, .. } = &self.folders;
        let pair = |name: &Arc<str>| KeyPair {
            certificate: TlsFile::at(client_certificates.join(&**name)),
            key: policy.key.as_ref().map(|name| TlsFile::at(client_keys.join(&**name))),
        };
        (origin_authorities.authorities(policy.authorities.as_deref()), policy.certificate.as_ref().map(pair))
    }

    /// `root` is what relative folders start from if they are not in `folder`.
    pub(crate) fn new(folder: &Path, root: &Path, records: &Records) -> Tls {
        let folders = Folders::new(folder, root, records);
        let beside_certificates = |name: &Arc<str>| TlsFile::at(folders.certificates.join(&**name));
        Tls {
            shared_chain: records.ssl_server_cert_chain_filename.as_ref().map(beside_certificates),
            ticket_keys: records.ssl_server_ticket_key_filename.as_ref().map(beside_certificates),
            client_authorities: folders.client_authorities.authorities(records.ssl_ca_cert_filename.as_deref()),
            key_log: records.ssl_keylog_file.as_deref().map(|name| root.join(name)),
            folders,
            ..Tls::default()
        }
    }

    pub(crate) fn read_sites(&self, source: &Source, problems: &mut Problems) -> Arc<[Site]> {
        multicert::read(source, &self.folders, problems).into()
    }

    pub(crate) fn read_rules(source: &Source, folder: &Path, records: &Records, problems: &mut Problems) -> Arc<Sni> {
        Arc::new(sni::read(source, folder, records, problems))
    }

    /// One certificate for every name and address.
    pub(crate) fn set_only_site(&mut self, certificate: &Path, key: Option<&Path>, place: Place) {
        let pair =
            KeyPair { certificate: TlsFile::at(certificate.into()), key: key.map(|key| TlsFile::at(key.into())) };
        self.sites = [Site { pairs: vec![pair], destination: Some(Destination::Any), ..Site::new(place) }].into();
    }
}

impl OriginPolicy {
    /// A transaction's `own` records win where they differ from the `usual` ones; then comes the rule.
    pub fn new(rule: Option<&SniRule>, usual: &Records, own: &Records) -> Self {
        fn choose<T: PartialEq + Copy>(usual: T, rule: Option<T>, own: T) -> T {
            if own == usual { rule.unwrap_or(own) } else { own }
        }
        let rule_for_certificate = rule
            .filter(|rule| rule.client_certificate.is_some())
            .filter(|_| own.ssl_client_cert_filename == usual.ssl_client_cert_filename);
        let (certificate, key) = match rule_for_certificate {
            Some(rule) => (&rule.client_certificate, &rule.client_key),
            None => (&own.ssl_client_cert_filename, &own.ssl_client_private_key_filename),
        };
        let other_folder =
            own.ssl_client_cert_path.as_ref().filter(|_| own.ssl_client_cert_path != usual.ssl_client_cert_path);
        let within = |folder: Option<&Arc<str>>, name: &Option<Arc<str>>| match folder.zip(name.as_ref()) {
            Some((folder, name)) => Some(Path::new(&**folder).join(&**name).to_string_lossy().into()),
            None => name.clone(),
        };
        Self {
            verify: choose(
                usual.ssl_client_verify_server_policy,
                rule.and_then(|rule| rule.verify_server_policy),
                own.ssl_client_verify_server_policy,
            ),
            properties: choose(
                usual.ssl_client_verify_server_properties,
                rule.and_then(|rule| rule.verify_server_properties),
                own.ssl_client_verify_server_properties,
            ),
            authorities: own.ssl_client_ca_cert_filename.clone(),
            certificate: within(other_folder, certificate),
            key: within(other_folder.filter(|_| own.ssl_client_private_key_path.is_none()), key),
        }
    }
}
