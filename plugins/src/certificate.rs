//! The parts of a certificate, spelled as OpenSSL prints them, since that is what rules, scripts and origins expect.

use std::net::IpAddr;

use base64::prelude::{BASE64_STANDARD, Engine};
use x509_cert::attr::AttributeTypeAndValue;
use x509_cert::certificate::{CertificateInner, Raw};
use x509_cert::der::asn1::BmpString;
use x509_cert::der::oid::db::{rfc3280, rfc4519};
use x509_cert::der::{Decode, Tag, Tagged};
use x509_cert::ext::pkix::SubjectAltName;
use x509_cert::ext::pkix::name::GeneralName;
use x509_cert::name::Name;
use x509_cert::spki::ObjectIdentifier;
use x509_cert::time::Time;

const PEM_LINE_BYTES: usize = 64;
const SHORT_NAMES: [(ObjectIdentifier, &str); 15] = [
    (rfc4519::CN, "CN"),
    (rfc4519::C, "C"),
    (rfc4519::L, "L"),
    (rfc4519::ST, "ST"),
    (rfc4519::O, "O"),
    (rfc4519::OU, "OU"),
    (rfc4519::DC, "DC"),
    (rfc4519::UID, "UID"),
    (rfc4519::SN, "SN"),
    (rfc4519::GIVEN_NAME, "GN"),
    (rfc4519::SERIAL_NUMBER, "serialNumber"),
    (rfc4519::STREET, "street"),
    (rfc4519::POSTAL_CODE, "postalCode"),
    (rfc4519::TITLE, "title"),
    (rfc3280::EMAIL_ADDRESS, "emailAddress"),
];

/// What [`Transaction::certificate`](crate::Transaction::certificate) gives, parsed.
pub struct Certificate<'a> {
    der: &'a [u8],
    parts: CertificateInner<Raw>,
}

/// How a subject or an issuer is spelled. In both, no value can pass for further attributes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum NameStyle {
    /// `O = "A, B", CN = a.test`
    OneLine,
    /// `CN=a.test,O=A\, B`
    Rfc2253,
}

/// A kind of alternative name.
#[derive(Clone, Copy)]
pub enum NameKind {
    /// A host name.
    Dns,
    /// An IP address.
    Ip,
    /// A mail address.
    Email,
    /// A URI.
    Uri,
}

impl<'a> Certificate<'a> {
    /// `None` if `der` is no certificate.
    pub fn parse(der: &'a [u8]) -> Option<Self> {
        Some(Self { der, parts: CertificateInner::from_der(der).ok()? })
    }

    /// As in a file, with a line break at the end.
    pub fn pem(&self) -> String {
        let lines = self.der.chunks(PEM_LINE_BYTES / 4 * 3).map(|line| BASE64_STANDARD.encode(line) + "\n");
        format!("-----BEGIN CERTIFICATE-----\n{}-----END CERTIFICATE-----\n", lines.collect::<String>())
    }

    /// The issuer's signature.
    pub fn signature(&self) -> &[u8] {
        self.parts.signature.raw_bytes()
    }

    /// Whose it is.
    pub fn subject(&self, style: NameStyle) -> String {
        spell(&self.parts.tbs_certificate.subject, style)
    }

    /// Who signed it.
    pub fn issuer(&self, style: NameStyle) -> String {
        spell(&self.parts.tbs_certificate.issuer, style)
    }

    /// In hexadecimal, with capitals.
    pub fn serial(&self) -> String {
        let bytes = match self.parts.tbs_certificate.serial_number.as_bytes() {
            [0, rest @ ..] if !rest.is_empty() => rest,
            all => all,
        };
        bytes.iter().map(|byte| format!("{byte:02X}")).collect()
    }

    /// Such as `Jan  2 03:04:05 2030 GMT`.
    pub fn not_before(&self) -> Option<String> {
        date(self.parts.tbs_certificate.validity.not_before)
    }

    /// Spelled as [`not_before`](Self::not_before) is.
    pub fn not_after(&self) -> Option<String> {
        date(self.parts.tbs_certificate.validity.not_after)
    }

    /// As it is encoded: 2 stands for version 3.
    pub fn version(&self) -> u8 {
        self.parts.tbs_certificate.version as u8
    }

    /// The subject's alternative names of one kind.
    pub fn alternative_names(&self, kind: NameKind) -> Vec<String> {
        let Ok(Some((_, SubjectAltName(names)))) = self.parts.tbs_certificate.get() else { return Vec::new() };
        let chosen = names.iter().filter_map(|name| match (name, kind) {
            (GeneralName::DnsName(text), NameKind::Dns)
            | (GeneralName::Rfc822Name(text), NameKind::Email)
            | (GeneralName::UniformResourceIdentifier(text), NameKind::Uri) => Some(text.to_string()),
            (GeneralName::IpAddress(bytes), NameKind::Ip) => {
                let v4 = <[u8; 4]>::try_from(bytes.as_bytes()).map(IpAddr::from);
                let address = v4.or_else(|_| <[u8; 16]>::try_from(bytes.as_bytes()).map(IpAddr::from));
                Some(address.ok()?.to_string())
            }
            _ => None,
        });
        chosen.collect()
    }
}

fn date(time: Time) -> Option<String> {
    Some(jiff::Timestamp::try_from(time.to_system_time()).ok()?.strftime("%b %e %H:%M:%S %Y GMT").to_string())
}

fn spell(name: &Name, style: NameStyle) -> String {
    let parts = name.0.iter().map(|part| part.0.iter().map(|it| attribute(it, style)));
    match style {
        NameStyle::OneLine => parts.map(|part| part.collect::<Vec<_>>().join(" + ")).collect::<Vec<_>>().join(", "),
        NameStyle::Rfc2253 => {
            parts.rev().map(|part| part.rev().collect::<Vec<_>>().join("+")).collect::<Vec<_>>().join(",")
        }
    }
}

fn attribute(AttributeTypeAndValue { oid, value }: &AttributeTypeAndValue, style: NameStyle) -> String {
    let name = SHORT_NAMES.iter().find(|(known, _)| known == oid).map_or(oid.to_string(), |(_, name)| (*name).into());
    let wide = (value.tag() == Tag::BmpString).then(|| BmpString::from_ucs2(value.value()).ok()).flatten();
    let bytes = wide.map_or(value.value().to_vec(), |text| text.to_string().into());
    let is_syntax = |at: usize| match bytes[at] {
        b' ' => at == 0 || at + 1 == bytes.len(),
        b'#' => at == 0,
        byte => b",+<>;".contains(&byte),
    };
    let escape = |(at, &byte): (usize, &u8)| match byte {
        _ if b"\"\\".contains(&byte) || style == NameStyle::Rfc2253 && is_syntax(at) => {
            format!("\\{}", char::from(byte))
        }
        b' '..=b'~' => char::from(byte).into(),
        _ => format!("\\{byte:02X}"),
    };
    let text: String = bytes.iter().enumerate().map(escape).collect();
    match style {
        NameStyle::Rfc2253 => format!("{name}={text}"),
        NameStyle::OneLine if (0..bytes.len()).any(is_syntax) => format!("{name} = \"{text}\""),
        NameStyle::OneLine => format!("{name} = {text}"),
    }
}
