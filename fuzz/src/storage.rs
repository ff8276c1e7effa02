//! What lies on a disk. The first byte chooses the structure.

use bytes::Bytes;
use ringroad_cache::{decode_object, encode_object, rules};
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
    let decode = |payload: Vec<u8>| decode_object(Bytes::new(), &payload.into(), Stamp(0));
    let Some(object) = decode(payload.into()) else { return };
    let written = encode_object(&object).concat();
    assert_eq!(encode_object(&decode(written.clone()).unwrap()).concat(), written);
}

fn purge_rule(bytes: &[u8]) {
    let written = rules::Rule::decode(&Bytes::copy_from_slice(bytes)).encode();
    assert_eq!(rules::Rule::decode(&written).encode(), written);
}
