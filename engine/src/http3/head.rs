//! Heads and trailers, between our messages and those that h3 takes and gives.

use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};
use ringroad_http::{Malformed, Name, Response, Trailers};
use smallvec::SmallVec;

use crate::client::Hit;
use crate::http1::limits;
use crate::transaction::Transaction;

/// `is_whole` is whether the stream ended with the head.
pub fn read(transaction: &mut Transaction, head: &http::Request<()>, is_whole: bool) -> Result<(), Malformed> {
    let uri = head.uri();
    let pseudo = [
        (":method", Some(head.method().as_str())),
        (":scheme", uri.scheme_str()),
        (":authority", uri.authority().map(|authority| authority.as_str())),
        (":path", uri.path_and_query().map(|path| path.as_str())),
        (":protocol", head.extensions().get::<h3::ext::Protocol>().map(|protocol| protocol.as_str())),
    ];
    let pseudo = pseudo.into_iter().filter_map(|(name, value)| Some((name.as_bytes(), value?.as_bytes())));
    let list: SmallVec<[_; 32]> = pseudo.chain(pairs(head.headers())).collect();
    // As HTTP/1.1 would spell it.
    transaction.head_bytes = list.iter().map(|(name, value)| name.len() + value.len() + 4).sum();
    transaction.request.read_list(list.iter().copied(), is_whole, &limits(&transaction.records))
}

pub fn pairs(fields: &HeaderMap) -> impl Iterator<Item = (&[u8], &[u8])> {
    fields.iter().map(|(name, value)| (name.as_str().as_bytes(), value.as_bytes()))
}

/// With about the size that it would have in HTTP/1.1.
pub fn of_hit(hit: &Hit<'_>) -> (http::Response<()>, usize) {
    let is_not_added = |name| !matches!(name, Name::Server | Name::StrictTransportSecurity);
    let (mut head, mut len) = (render(hit.response, Some(hit.len), is_not_added), hit.head.len() + 2);
    hit.decorate(|name, value| {
        add(head.headers_mut(), name.lower_case().as_bytes(), value);
        len += name.text().len() + value.len() + 4;
    });
    (head, len)
}

pub fn of_response(response: &Response, len: Option<u64>) -> http::Response<()> {
    render(response, len, |_| true)
}

pub fn of_trailers(trailers: &Trailers) -> HeaderMap {
    let mut fields = HeaderMap::new();
    trailers.fields().iter().for_each(|field| add(&mut fields, field.name, field.value));
    fields
}

/// The length is always our own statement, never the origin's text.
fn render(response: &Response, len: Option<u64>, is_wanted: impl Fn(Name) -> bool) -> http::Response<()> {
    let (mut head, mut fields) = (http::Response::new(()), HeaderMap::with_capacity(16));
    let is_sent = |name: Name| !name.is_connection_specific() && name != Name::ContentLength && is_wanted(name);
    for field in response.fields.iter().filter(|field| field.known.is_none_or(is_sent)) {
        add(&mut fields, field.name, field.value);
    }
    if let Some(len) = len.filter(|_| response.allows_body()) {
        add(&mut fields, Name::ContentLength.lower_case().as_bytes(), itoa::Buffer::new().format(len).as_bytes());
    }
    *head.status_mut() = StatusCode::from_u16(response.status).unwrap_or(StatusCode::BAD_GATEWAY);
    *head.headers_mut() = fields;
    head
}

/// A field that HTTP/3 cannot carry is left out.
fn add(fields: &mut HeaderMap, name: &[u8], value: &[u8]) {
    if let (Ok(name), Ok(value)) = (HeaderName::from_bytes(name), HeaderValue::from_bytes(value.trim_ascii())) {
        let _ = fields.try_append(name, value);
    }
}
