//! Reading stored objects without a running proxy.

use bytes::Bytes;
use ringroad_cache_store::Stamp;
use ringroad_config::Config;
use ringroad_http::{Limits, Request};

use crate::cache::{Variant, decode_object};
use crate::client::Route;

/// One variant of a stored object.
#[derive(Debug)]
#[non_exhaustive]
pub struct StoredVariant {
    /// The status line and the fields, as HTTP/1.1.
    pub head: String,
    /// The request fields that select it, each with its value if it had one.
    pub selected_by: Vec<(String, Option<String>)>,
    pub body_bytes: u64,
    /// Zero if the body is kept with the head.
    pub fragments: u32,
}

/// The key that a GET of `url` is stored under.
pub fn key_for_url(config: &Config, url: &str) -> Result<Vec<u8>, String> {
    let (request, mut route) = (request_for(url, &[])?, Route::default());
    route
        .find(config, &config.records, &request, receiving_port(config, &request), request.path_and_query())
        .map_err(|refusal| format!("{url}: {}", refusal.cause()))?;
    Ok(route.key_text().to_vec())
}

/// A GET as a client would send it to a reverse proxy, or else to a forward one.
pub(crate) fn request_for(url: &str, fields: &[String]) -> Result<Request, String> {
    let parse = |head: String| {
        let mut request = Request::default();
        (request.parse(head.as_bytes(), &Limits::default()) == Ok(Some(head.len()))).then_some(request)
    };
    let bare = parse(format!("GET {url} HTTP/1.0\r\n\r\n")).ok_or_else(|| format!("{url:?} is not a URL"))?;
    let (host, port) = (String::from_utf8_lossy(bare.host()), bare.port.map(|port| format!(":{port}")));
    let named = (!host.is_empty()).then(|| format!("Host: {host}{}", port.unwrap_or_default()));
    let lines: String = named.iter().chain(fields).map(|line| format!("{line}\r\n")).collect();
    let version = if named.is_some() { "1.1" } else { "1.0" };
    let request = parse(format!("GET {url} HTTP/{version}\r\n{lines}\r\n"));
    let mut request = request.ok_or("a field must be written `Name: value`, and cannot be Host")?;
    request.is_over_tls = request.is_https();
    Ok(request)
}

/// The port that the request would most likely come to.
pub(crate) fn receiving_port(config: &Config, request: &Request) -> u16 {
    let wanted = request.port.unwrap_or(if request.is_https() { 443 } else { 80 });
    let ports = config.ports.iter().enumerate().map(|(at, port)| (port.address.port(), config.port_options(at).tls));
    ports.min_by_key(|&(port, is_tls)| (port != wanted, is_tls != request.is_https())).map_or(0, |(port, _)| port)
}

/// `None` if `payload` is not that of an object's head.
pub fn describe_stored(payload: &[u8]) -> Option<Vec<StoredVariant>> {
    let object = decode_object(Bytes::new(), &Bytes::copy_from_slice(payload), Stamp(0))?;
    Some(object.variants.iter().map(describe).collect())
}

pub(crate) fn describe(variant: &Variant) -> StoredVariant {
    let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
    let (mut head, selector) = (Vec::new(), variant.stored.selector.fields());
    variant.stored.response.render(&mut head);
    StoredVariant {
        head: text(&head),
        selected_by: selector.iter().map(|field| (text(&field.name), field.value.as_deref().map(text))).collect(),
        body_bytes: variant.len(),
        fragments: variant.layout().map_or(0, |layout| layout.covering(&(0..variant.len())).end),
    }
}
