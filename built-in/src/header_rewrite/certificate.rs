//! The parts of a certificate, each on one line.

use ringroad_plugins::{Certificate, NameKind, NameStyle};

/// How to get the part with this name from a certificate in DER.
pub fn part(name: &str) -> Option<impl Fn(&[u8]) -> Option<String> + use<>> {
    let read: fn(&Certificate<'_>) -> Option<String> = match name {
        "PEM" => |it| Some(it.pem().trim_end().replace('\n', " ")),
        "SIG" => |it| Some(it.signature().iter().map(|byte| format!("{byte:02X}")).collect()),
        "SUBJECT" => |it| Some(it.subject(NameStyle::OneLine)),
        "ISSUER" => |it| Some(it.issuer(NameStyle::OneLine)),
        "SERIAL" => |it| Some(it.serial()),
        "NOT_BEFORE" => |it| it.not_before(),
        "NOT_AFTER" => |it| it.not_after(),
        "VERSION" => |it| Some(it.version().to_string()),
        "SAN:DNS" => |it| names(it, NameKind::Dns),
        "SAN:IP" => |it| names(it, NameKind::Ip),
        "SAN:EMAIL" => |it| names(it, NameKind::Email),
        "SAN:URI" => |it| names(it, NameKind::Uri),
        _ => return None,
    };
    Some(move |der: &[u8]| read(&Certificate::parse(der)?))
}

fn names(certificate: &Certificate<'_>, kind: NameKind) -> Option<String> {
    Some(certificate.alternative_names(kind).join(";")).filter(|names| !names.is_empty())
}
