//! What we need to know about a certificate, read more leniently than a verifier would.

use std::time::SystemTime;

use x509_cert::certificate::{CertificateInner, Raw, TbsCertificateInner};
use x509_cert::der::oid::db::{rfc4519::COMMON_NAME, rfc5280::ID_AD_OCSP};
use x509_cert::der::{Decode, Encode};
use x509_cert::ext::pkix::name::GeneralName;
use x509_cert::ext::pkix::{AuthorityInfoAccessSyntax, SubjectAltName};

pub struct Certificate(pub TbsCertificateInner<Raw>);

impl Certificate {
    pub fn parse(der: &[u8]) -> Option<Self> {
        CertificateInner::<Raw>::from_der(der).ok().map(|certificate| Self(certificate.tbs_certificate))
    }

    /// In lower case, like the next.
    pub fn common_names(&self) -> Vec<String> {
        let attributes = self.0.subject.0.iter().flat_map(|part| part.0.iter()).filter(|it| it.oid == COMMON_NAME);
        attributes.map(|attribute| String::from_utf8_lossy(attribute.value.value()).to_ascii_lowercase()).collect()
    }

    pub fn alternative_names(&self) -> Vec<String> {
        let names = self.0.get::<SubjectAltName>().ok().flatten().into_iter().flat_map(|(_, names)| names.0);
        let text =
            |name| if let GeneralName::DnsName(name) = name { Some(name.as_str().to_ascii_lowercase()) } else { None };
        names.filter_map(text).collect()
    }

    pub fn public_key(&self) -> Vec<u8> {
        self.0.subject_public_key_info.to_der().unwrap_or_default()
    }

    pub fn ocsp_responder(&self) -> Option<String> {
        let (_, access) = self.0.get::<AuthorityInfoAccessSyntax>().ok()??;
        access.0.into_iter().filter(|it| it.access_method == ID_AD_OCSP).find_map(|it| match it.access_location {
            GeneralName::UniformResourceIdentifier(url) => Some(url.to_string()),
            _ => None,
        })
    }

    pub fn validity(&self) -> Validity {
        Validity(self.0.validity)
    }
}

#[derive(Clone, Copy)]
pub struct Validity(x509_cert::time::Validity);

impl Validity {
    /// Its last moment, in seconds since 1970.
    pub fn end(&self) -> u64 {
        self.0.not_after.to_unix_duration().as_secs()
    }

    /// Words to follow the certificate's name, if it is not valid now.
    pub fn fault(&self) -> Option<String> {
        let (now, first, last) = (SystemTime::now(), self.0.not_before, self.0.not_after);
        if now > last.to_system_time() {
            Some(format!("expired on {last}"))
        } else {
            (now < first.to_system_time()).then(|| format!("is not valid before {first}"))
        }
    }
}

/// The wildcard that covers `name`: it stands for the first label alone.
pub fn wildcard_for(name: &str) -> Option<String> {
    name.split_once('.').filter(|(first, _)| !first.is_empty()).map(|(_, domain)| format!("*.{domain}"))
}
