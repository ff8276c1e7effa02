//! A response's head as a list of fields. Known names are sent from constants, and nothing is allocated for it here.

use ringroad_http::{Name, Response};
use ringroad_http2::{Field, Follows, Session, StreamId};
use smallvec::SmallVec;

use super::settings;
use crate::client::Hit;

type List<'a> = SmallVec<[Field<'a>; 24]>;

/// Returns about the size that the head would have in HTTP/1.1.
#[inline]
pub fn send_hit(session: &mut Session, stream: StreamId, hit: &Hit<'_>) -> usize {
    let (mut text, mut added) = (SmallVec::<[u8; 256]>::new(), SmallVec::<[(Name, usize); 8]>::new());
    hit.decorate(|name, value| {
        text.extend_from_slice(value.trim_ascii());
        added.push((name, text.len()));
    });
    let (mut numbers, mut list, mut start) = (Numbers::default(), List::new(), 0);
    let is_not_added = |name| !matches!(name, Name::Server | Name::StrictTransportSecurity);
    fill(&mut list, &mut numbers, hit.response, Some(hit.len), is_not_added);
    for &(name, end) in &added {
        list.push(Field::known(name.lower_case(), &text[std::mem::replace(&mut start, end)..end]));
    }
    session.respond(stream, &list, Follows::Body(hit.body, settings::for_body(&hit.transaction.records)));
    hit.head.len() + added.iter().map(|(name, _)| name.text().len() + 4).sum::<usize>() + text.len() + 2
}

pub fn send(session: &mut Session, stream: StreamId, response: &Response, len: Option<u64>, follows: Follows<'_>) {
    let (mut numbers, mut list) = (Numbers::default(), List::new());
    fill(&mut list, &mut numbers, response, len, |_| true);
    if response.is_interim() { session.send_interim(stream, &list) } else { session.respond(stream, &list, follows) }
}

#[derive(Default)]
struct Numbers {
    status: itoa::Buffer,
    len: itoa::Buffer,
}

/// The length is always our own statement, never the origin's text.
#[inline]
fn fill<'a>(
    list: &mut List<'a>,
    numbers: &'a mut Numbers,
    response: &'a Response,
    len: Option<u64>,
    is_wanted: impl Fn(Name) -> bool,
) {
    list.push(Field::known(":status", numbers.status.format(response.status).as_bytes()));
    for field in response.fields.iter() {
        match field.known {
            Some(name) if name.is_connection_specific() || name == Name::ContentLength || !is_wanted(name) => {}
            Some(name) => list.push(Field::known(name.lower_case(), field.value.trim_ascii())),
            None => list.push(Field::new(field.name, field.value.trim_ascii())),
        }
    }
    if let Some(len) = len.filter(|_| response.allows_body()) {
        list.push(Field::known(Name::ContentLength.lower_case(), numbers.len.format(len).as_bytes()));
    }
}
