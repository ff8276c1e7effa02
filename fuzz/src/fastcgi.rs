//! What a FastCGI server sends. It must mean the same however it is divided.

#[expect(dead_code)]
#[path = "../../built-in/src/fastcgi/wire.rs"]
mod wire;

use bytes::BytesMut;

pub fn records(input: &[u8]) {
    assert_eq!(read(input, usize::MAX), read(input, 1));
}

/// The records, and whether they end in an error.
fn read(input: &[u8], piece_bytes: usize) -> (Vec<wire::Record>, bool) {
    let (mut waiting, mut records) = (BytesMut::new(), Vec::new());
    for piece in input.chunks(piece_bytes) {
        waiting.extend_from_slice(piece);
        while let Some(record) = wire::take(&mut waiting).transpose() {
            let Ok(record) = record else { return (records, true) };
            records.push(record);
        }
    }
    (records, false)
}
