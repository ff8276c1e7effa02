//! Heads and trailers, between our messages and those that h3 takes and gives.

use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};
use ringroad_http::{Malformed, Trailers};
use ringroad_txn::{Response, Txn};
use smallvec::SmallVec;

/// `is_whole` is whether the stream ended with the head.
pub fn read(txn: &Txn, head: &http::Request<()>, is_whole: bool) -> Result<(), Malformed> {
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
    txn.read_request(|request, limits| request.read_list(list.iter().copied(), is_whole, limits).map(Some)).map(drop)
}

pub fn pairs(fields: &HeaderMap) -> impl Iterator<Item = (&[u8], &[u8])> {
    fields.iter().map(|(name, value)| (name.as_str().as_bytes(), value.as_bytes()))
}

pub fn of_trailers(trailers: &Trailers) -> HeaderMap {
    let mut fields = HeaderMap::new();
    trailers.fields().iter().for_each(|field| add(&mut fields, field.name, field.value));
    fields
}

pub fn of_response(response: &Response) -> http::Response<()> {
    let (mut head, mut fields) = (http::Response::new(()), HeaderMap::with_capacity(16));
    for field in response.headers().iter().filter(|field| field.known.is_none_or(|name| !name.is_connection_specific()))
    {
        add(&mut fields, field.name, field.value);
    }
    *head.status_mut() = StatusCode::from_u16(response.status()).unwrap_or(StatusCode::BAD_GATEWAY);
    *head.headers_mut() = fields;
    head
}

/// A field that HTTP/3 cannot carry is left out.
fn add(fields: &mut HeaderMap, name: &[u8], value: &[u8]) {
    if let (Ok(name), Ok(value)) = (HeaderName::from_bytes(name), HeaderValue::from_bytes(value.trim_ascii())) {
        let _ = fields.try_append(name, value);
    }
}
