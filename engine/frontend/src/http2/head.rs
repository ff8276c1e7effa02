//! A response's head as a list of fields. Known names are sent from constants, and nothing is allocated for it here.

use ringroad_http2::{Field, Follows, Session, StreamId};
use ringroad_txn::Response;
use smallvec::SmallVec;

/// Returns about the size that the head would have in HTTP/1.1.
#[inline]
pub fn send(session: &mut Session, stream: StreamId, response: &Response, follows: Follows<'_>) -> usize {
    let (mut status, mut list) = (itoa::Buffer::new(), SmallVec::<[Field<'_>; 24]>::new());
    let mut head_bytes = "HTTP/1.1 200 \r\n\r\n".len() + response.reason().len();
    list.push(Field::known(":status", status.format(response.status()).as_bytes()));
    for field in response.headers().iter() {
        head_bytes += field.name.len() + field.value.len() + ": \r\n".len();
        match field.known {
            Some(name) if name.is_connection_specific() => {}
            Some(name) => list.push(Field::known(name.lower_case(), field.value.trim_ascii())),
            None => list.push(Field::new(field.name, field.value.trim_ascii())),
        }
    }
    if response.status() < 200 {
        session.send_interim(stream, &list)
    } else {
        session.respond(stream, &list, follows)
    }
    head_bytes
}
