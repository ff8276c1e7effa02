//! Requests with a signature that may cover `Range` or a condition.

use crate::{Name, RequestRef};

/// Their credentials are the same whatever the request's other fields are.
const UNSIGNED_SCHEMES: [&str; 5] = ["Basic", "Bearer", "Digest", "Negotiate", "NTLM"];

pub fn may_be_signed(request: RequestRef<'_>) -> bool {
    let is_signature = |credentials: &[u8]| {
        let scheme = credentials.split(|&byte| byte == b' ').next().unwrap_or_default();
        !UNSIGNED_SCHEMES.iter().any(|known| scheme.eq_ignore_ascii_case(known.as_bytes()))
    };
    request.fields.lines(Name::Authorization).any(is_signature)
        // RFC 9421, and the drafts before it.
        || request.fields.named("Signature").next().is_some()
        || link_signs_fields(request.path_and_query)
}

/// The signed links of S3 and of Google's storage list the fields that they cover, in lower case.
fn link_signs_fields(path_and_query: &[u8]) -> bool {
    let Some(query) = memchr::memchr(b'?', path_and_query).map(|at| &path_and_query[at..]) else { return false };
    let lists = memchr::memmem::find_iter(query, "SignedHeaders=");
    let mut lists = lists.filter_map(|at| query[at..].split(|&byte| byte == b'&').next());
    lists.any(|list| ["range", "if-"].iter().any(|name| memchr::memmem::find(list, name.as_bytes()).is_some()))
}
