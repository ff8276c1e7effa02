//! Where traces are sent, and with which credentials.

use std::fmt;
use std::path::Path;
use std::sync::Arc;

use crate::problem::{Place, Problems};
use crate::records::convert::FromText;
use crate::records::{Records, file};
use crate::text::{Source, decode, read_bytes};

/// Where OTLP over HTTP takes traces, unless the URL has a path of its own.
const USUAL_PATH: &str = "/v1/traces";
/// The exporter sets these itself.
const OWN_HEADERS: [&str; 4] = ["content-length", "content-type", "content-encoding", "transfer-encoding"];

/// The whole URL of a collector's traces, if there is one.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct TraceEndpoint(Option<Arc<str>>);

/// An OpenTelemetry collector.
#[derive(Clone, PartialEq, Eq)]
pub struct Collector {
    pub url: Arc<str>,
    pub headers: Vec<(String, String)>,
    /// The certificates in PEM that vouch for it, in place of the system's.
    pub authorities: Option<String>,
}

impl FromText for TraceEndpoint {
    const FORM: &str = "an http or https URL without a user, or NULL for unset";

    fn from_text(text: &str) -> Option<Self> {
        if text.is_empty() {
            return Some(Self(None));
        }
        let rest = text.strip_prefix("http://").or_else(|| text.strip_prefix("https://"))?;
        let (authority, path) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
        let is_in_authority = |byte: u8| byte.is_ascii_alphanumeric() || b"-._:[]".contains(&byte);
        let is_in_path = |byte: u8| byte.is_ascii_alphanumeric() || b"-._~:/?@!$&'()*+,;=%".contains(&byte);
        let (host, port) =
            authority.rsplit_once(':').filter(|(_, port)| !port.ends_with(']')).unwrap_or((authority, "80"));
        let is_host = !host.is_empty() && (!host.contains([':', '[', ']']) || is_bracketed_address(host));
        if !(is_host
            && port.parse::<u16>().is_ok()
            && authority.bytes().all(is_in_authority)
            && path.bytes().all(is_in_path))
        {
            return None;
        }
        let url = if path.len() > 1 { text.into() } else { [text.trim_end_matches('/'), USUAL_PATH].concat() };
        Some(Self(Some(url.into())))
    }
}

fn is_bracketed_address(host: &str) -> bool {
    let address = host.strip_prefix('[').and_then(|rest| rest.strip_suffix(']'));
    address.is_some_and(|address| address.parse::<std::net::Ipv6Addr>().is_ok())
}

impl Collector {
    /// Files are named relative to `folder`.
    pub(crate) fn read(
        folder: &Path,
        records: &Records,
        places: &file::Places,
        problems: &mut Problems,
    ) -> Option<Self> {
        let url = records.otel_endpoint.0.clone()?;
        let place = |record: &str| places.get(record).cloned().unwrap_or_else(|| Place::outside_files(file::FILE));
        let headers = records.otel_headers_filename.as_ref().and_then(|name| {
            let source = Source::read(folder, name, problems).ok_or_else(|| format!("{name} does not exist"));
            let source = problems.check(&place("proxy.config.otel.headers.filename"), source)?;
            Some(source.lines().filter_map(|(place, line)| problems.check(&place, header_in(line))).collect())
        });
        let authorities = records.otel_ca_cert_filename.as_ref().and_then(|name| {
            let text = read_bytes(&folder.join(&**name)).and_then(|bytes| decode(&bytes)).and_then(|text| {
                let has_certificate = text.contains("-----BEGIN CERTIFICATE-----");
                if has_certificate { Ok(text) } else { Err(format!("{name} holds no certificate in PEM")) }
            });
            problems.check(&place("proxy.config.otel.CA.cert.filename"), text)
        });
        Some(Self { url, headers: headers.unwrap_or_default(), authorities })
    }
}

/// An error never quotes the line, which is likely to hold a secret.
fn header_in(line: &str) -> Result<(String, String), String> {
    let is_name =
        |name: &str| !name.is_empty() && name.bytes().all(|it| it.is_ascii_alphanumeric() || b"-_.".contains(&it));
    let (name, value) = line.split_once(':').filter(|(name, _)| is_name(name)).ok_or("expected `Name: value`")?;
    if !value.trim().bytes().all(|byte| matches!(byte, b' '..=b'~')) {
        return Err("a header's value must be printable ASCII".into());
    } else if OWN_HEADERS.iter().any(|own| name.eq_ignore_ascii_case(own)) {
        return Err(format!("{name} cannot be set"));
    }
    Ok((name.into(), value.trim().into()))
}

/// Without the headers, which hold credentials.
impl fmt::Debug for Collector {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Collector").field("url", &self.url).finish_non_exhaustive()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_endpoint_gets_the_usual_path_unless_it_has_one() {
        let url = |text| TraceEndpoint::from_text(text).map(|it| it.0.unwrap().to_string());

        assert_eq!(url("http://otel:4318/").unwrap(), "http://otel:4318/v1/traces");
        assert_eq!(url("http://[::1]").unwrap(), "http://[::1]/v1/traces");
        assert_eq!(url("https://[::1]:1/otlp/v1/traces").unwrap(), "https://[::1]:1/otlp/v1/traces");
        for bad in
            ["otel:4318", "grpc://otel", "http://", "http://a:b@otel", "http://a:70000", "http://::1", "http://a/b c"]
        {
            assert_eq!(url(bad), None, "{bad}");
        }
    }
}
