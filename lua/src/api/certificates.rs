//! The two certificates of the client's handshake. What is absent reads as nil.

use mlua::IntoLua;
use ringroad_plugins::{Certificate, NameKind, NameStyle, Party};

use super::Api;

pub(super) fn define(api: &mut Api) {
    define_part(api, "pem", |it| Some(it.pem()));
    define_part(api, "subject", |it| Some(it.subject(NameStyle::Rfc2253)));
    define_part(api, "issuer", |it| Some(it.issuer(NameStyle::Rfc2253)));
    define_part(api, "serial", |it| Some(it.serial()));
    define_part(api, "signature", |it| {
        Some(it.signature().iter().map(|byte| format!("{byte:02x}")).collect::<Vec<_>>().join(":"))
    });
    define_part(api, "not_before", |it| it.not_before());
    define_part(api, "not_after", |it| it.not_after());
    define_part(api, "version", |it| Some(it.version()));
    define_part(api, "san_dns", |it| names(it, NameKind::Dns));
    define_part(api, "san_ip", |it| names(it, NameKind::Ip));
    define_part(api, "san_email", |it| names(it, NameKind::Email));
    define_part(api, "san_uri", |it| names(it, NameKind::Uri));
}

fn define_part<T: IntoLua + 'static>(api: &mut Api, part: &str, read: fn(&Certificate<'_>) -> Option<T>) {
    for (owner, party) in [("client", Party::Client), ("server", Party::ProxyAsServer)] {
        api.define(format!("client_request.{owner}_cert_get_{part}"), move |call| {
            Ok(call.transaction()?.certificate(party).and_then(|der| read(&Certificate::parse(&der)?)))
        });
    }
}

fn names(certificate: &Certificate<'_>, kind: NameKind) -> Option<Vec<String>> {
    Some(certificate.alternative_names(kind)).filter(|names| !names.is_empty())
}
