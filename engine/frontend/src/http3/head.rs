//! Heads and trailers, between our messages and HTTP/3's lists of fields.

use ringroad_http::{Fields, Malformed, Version, is_token};
use ringroad_http3::{FieldList, SendSide};
use ringroad_txn::{Response, Txn};

/// `head` is `None` if it was too large. `is_whole` is whether the stream ended with it.
pub fn read(txn: &Txn, head: Option<&FieldList>, is_whole: bool) -> Result<(), Malformed> {
    let read = txn.read_request(|request, limits| {
        request.version = Version::Http2;
        request.read_list(head.ok_or(Malformed::HeadTooLarge)?.iter(), is_whole, limits).map(Some)
    });
    read.map(drop)
}

/// Whether the request is of a kind that has no body. Its end may still come in a later packet than its head.
pub fn expects_end(head: &FieldList) -> bool {
    head.iter().all(|(name, value)| match name {
        b":method" => ringroad_http::Method::of(value).is_safe(),
        b"content-length" | b"expect" => false,
        _ => true,
    })
}

pub fn send(send_side: &SendSide, response: &Response) {
    let status = [100, 10, 1].map(|place| b'0' + (response.status() / place % 10) as u8);
    send_side.send_fields([(&b":status"[..], &status[..])].into_iter().chain(carried(response.headers())));
}

/// A field that HTTP/3 cannot carry is left out.
pub fn carried(fields: &Fields) -> impl Iterator<Item = (&[u8], &[u8])> {
    let kept = fields.iter().filter(|it| it.known.map_or_else(|| is_token(it.name), |it| !it.is_connection_specific()));
    kept.map(|field| (field.name, field.value.trim_ascii()))
}
