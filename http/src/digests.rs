//! Checksums of a body, which must go only with the bytes that they cover (RFC 9530).

use crate::Fields;

/// These cover the bytes in one message, which for a 206 are a part.
const OF_CONTENT: [&str; 3] = ["content-md5", "content-digest", "x-ms-content-crc64"];
/// Amazon S3 has one for each algorithm.
const OF_CONTENT_PREFIX: &[u8] = b"x-amz-checksum-";
/// These cover the whole body, whichever part a message carries.
const OF_WHOLE_BODY: [&str; 4] = ["digest", "repr-digest", "x-goog-hash", "x-ms-blob-content-md5"];

/// For a message that is to carry other bytes of the same body.
pub fn remove_of_content(fields: &mut Fields) {
    if fields.iter().any(|field| field.known.is_none() && covers_content(field.name)) {
        fields.retain(|field| !covers_content(field.name));
    }
}

/// For a message that is to carry another body.
pub fn remove_all(fields: &mut Fields) {
    fields.retain(|field| !is_digest(field.name));
}

pub(crate) fn is_digest(name: &[u8]) -> bool {
    covers_content(name) || OF_WHOLE_BODY.iter().any(|known| name.eq_ignore_ascii_case(known.as_bytes()))
}

fn covers_content(name: &[u8]) -> bool {
    OF_CONTENT.iter().any(|known| name.eq_ignore_ascii_case(known.as_bytes()))
        || crate::negotiation::starts_with_ignoring_case(name, OF_CONTENT_PREFIX)
}
