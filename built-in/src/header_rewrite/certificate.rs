//! The parts of a certificate, spelled as OpenSSL prints them, since that is what rules and origins expect.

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

type Certificate = CertificateInner<Raw>;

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

/// How to get the part with this name from a certificate in DER.
pub fn part(name: &str) -> Option<impl Fn(&[u8]) -> Option<String> + use<>> {
    let read: fn(&[u8], &Certificate) -> Option<String> = match name {
        "PEM" => |der, _| Some(pem(der)),
        "SIG" => |_, it| Some(hexadecimal(it.signature.raw_bytes())),
        "SUBJECT" => |_, it| Some(one_line(&it.tbs_certificate.subject)),
        "ISSUER" => |_, it| Some(one_line(&it.tbs_certificate.issuer)),
        "SERIAL" => |_, it| match it.tbs_certificate.serial_number.as_bytes() {
            [0, rest @ ..] if !rest.is_empty() => Some(hexadecimal(rest)),
            all => Some(hexadecimal(all)),
        },
        "NOT_BEFORE" => |_, it| date(it.tbs_certificate.validity.not_before),
        "NOT_AFTER" => |_, it| date(it.tbs_certificate.validity.not_after),
        "VERSION" => |_, it| Some((it.tbs_certificate.version as u8).to_string()),
        "SAN:DNS" => |_, it| other_names(it, "DNS"),
        "SAN:IP" => |_, it| other_names(it, "IP"),
        "SAN:EMAIL" => |_, it| other_names(it, "EMAIL"),
        "SAN:URI" => |_, it| other_names(it, "URI"),
        _ => return None,
    };
    Some(move |der: &[u8]| read(der, &Certificate::from_der(der).ok()?))
}

/// With a space for each line break.
fn pem(der: &[u8]) -> String {
    let lines = der.chunks(PEM_LINE_BYTES / 4 * 3).map(|line| BASE64_STANDARD.encode(line) + " ");
    format!("-----BEGIN CERTIFICATE----- {}-----END CERTIFICATE-----", lines.collect::<String>())
}

fn hexadecimal(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02X}")).collect()
}

fn date(time: Time) -> Option<String> {
    Some(jiff::Timestamp::try_from(time.to_system_time()).ok()?.strftime("%b %e %H:%M:%S %Y GMT").to_string())
}

fn one_line(name: &Name) -> String {
    let parts = name.0.iter().map(|part| part.0.iter().map(attribute).collect::<Vec<_>>().join(" + "));
    parts.collect::<Vec<_>>().join(", ")
}

/// A value that could pass for further attributes is quoted.
fn attribute(AttributeTypeAndValue { oid, value }: &AttributeTypeAndValue) -> String {
    let name = SHORT_NAMES.iter().find(|(known, _)| known == oid).map_or(oid.to_string(), |(_, name)| (*name).into());
    let wide = (value.tag() == Tag::BmpString).then(|| BmpString::from_ucs2(value.value()).ok()).flatten();
    let bytes = wide.map_or(value.value().to_vec(), |text| text.to_string().into());
    let is_quoted =
        bytes.iter().any(|byte| b",+<>;".contains(byte)) || matches!(bytes[..], [b' ' | b'#', ..] | [.., b' ']);
    let escaped = bytes.iter().map(|&byte| match byte {
        b'"' | b'\\' => format!("\\{}", char::from(byte)),
        b' '..=b'~' => char::from(byte).into(),
        _ => format!("\\{byte:02X}"),
    });
    let quote = if is_quoted { "\"" } else { "" };
    format!("{name} = {quote}{}{quote}", escaped.collect::<String>())
}

fn other_names(certificate: &Certificate, wanted: &str) -> Option<String> {
    let (_, SubjectAltName(names)) = certificate.tbs_certificate.get().ok()??;
    let chosen = names.iter().filter_map(|name| match (name, wanted) {
        (GeneralName::DnsName(text), "DNS")
        | (GeneralName::Rfc822Name(text), "EMAIL")
        | (GeneralName::UniformResourceIdentifier(text), "URI") => Some(text.to_string()),
        (GeneralName::IpAddress(bytes), "IP") => {
            let v4 = <[u8; 4]>::try_from(bytes.as_bytes()).map(IpAddr::from);
            v4.or_else(|_| <[u8; 16]>::try_from(bytes.as_bytes()).map(IpAddr::from)).ok().map(|it| it.to_string())
        }
        _ => None,
    });
    Some(chosen.collect::<Vec<_>>().join(";"))
}
