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
    let (mut request, mut route) = (Request::default(), Route::default());
    let head = format!("GET {url} HTTP/1.0\r\n\r\n");
    if request.parse(head.as_bytes(), &Limits::default()) != Ok(Some(head.len())) {
        return Err(format!("{url:?} is not a URL"));
    }
    route
        .find(
            config,
            &config.records,
            &request,
            config.ports.first().map_or(0, |port| port.address.port()),
            request.path_and_query(),
        )
        .map_err(|refusal| format!("{url}: {}", refusal.cause()))?;
    Ok(route.key_text().to_vec())
}

/// `None` if `payload` is not that of an object's head.
pub fn describe_stored(payload: &[u8]) -> Option<Vec<StoredVariant>> {
    let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
    let describe = |variant: &Variant| {
        let (mut head, selector) = (Vec::new(), variant.stored.selector.fields());
        variant.stored.response.render(&mut head);
        StoredVariant {
            head: text(&head),
            selected_by: selector.iter().map(|field| (text(&field.name), field.value.as_deref().map(text))).collect(),
            body_bytes: variant.len(),
            fragments: variant.layout().map_or(0, |layout| layout.covering(&(0..variant.len())).end),
        }
    };
    Some(
        decode_object(Bytes::new(), &Bytes::copy_from_slice(payload), Stamp(0))?
            .variants
            .iter()
            .map(describe)
            .collect(),
    )
}
