//! What lies on a disk. The first byte chooses the structure.

#[path = "../../engine/src/cache/encoding.rs"]
mod encoding;
#[expect(dead_code)]
#[path = "../../engine/src/cache/names.rs"]
mod names;
#[expect(dead_code)]
#[path = "../../engine/src/cache/object.rs"]
mod object;
#[expect(dead_code, unused_imports)]
#[path = "../../engine/src/cache/rules/mod.rs"]
mod rules;

use bytes::Bytes;
pub use names::{NameKind, Names};
pub use object::{Body, Object, Variant};
use ringroad_cache_store::{Stamp, fuzzing};

pub fn structure(input: &[u8]) {
    match input {
        [b'h', rest @ ..] => fuzzing::header(rest),
        [b'j', rest @ ..] => fuzzing::journal_page(rest),
        [b'c', rest @ ..] => fuzzing::checkpoint_piece(rest),
        [b'r', rest @ ..] => fuzzing::record(rest),
        [b'p', rest @ ..] => fuzzing::rule_page(rest),
        [b'o', rest @ ..] => object(rest),
        [b'u', rest @ ..] => purge_rule(rest),
        _ => {}
    }
}

fn object(payload: &[u8]) {
    let decode = |payload: Vec<u8>| encoding::decode(Bytes::new(), &payload.into(), Stamp(0));
    let Some(object) = decode(payload.into()) else { return };
    let written = encoding::encode(&object).concat();
    assert_eq!(encoding::encode(&decode(written.clone()).unwrap()).concat(), written);
}

fn purge_rule(bytes: &[u8]) {
    let written = rules::Rule::decode(&Bytes::copy_from_slice(bytes)).encode();
    assert_eq!(rules::Rule::decode(&written).encode(), written);
}
