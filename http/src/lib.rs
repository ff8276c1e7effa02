//! HTTP messages, framing, ranges and the decisions of RFC 9111. Nothing here does I/O or reads a clock.

pub mod conditional;
mod date;
mod directives;
mod error;
mod fields;
mod framing;
mod head;
mod name;
mod negotiation;
mod policy;
mod range;
mod request;
mod response;
mod stored;
mod syntax;
mod target;
mod trailers;
mod vary;

pub use date::Timestamp;
pub use directives::RequestDirectives;
pub use error::Malformed;
pub use fields::{Field, Fields};
pub use framing::{BodyDecoder, Decoded, Framing, LAST_CHUNK, write_chunk_size};
pub use head::{HeadScanner, Limits, Version};
pub use name::Name;
pub use negotiation::normalise_accept_encoding;
pub use policy::{Bypass, NotStored, Policy, Usability};
pub use range::{ContentRange, RangeSpec, Ranges};
pub use request::{Method, Request};
pub use response::{Response, reason_phrase};
pub use stored::{Exchanged, Stored, split_tags};
pub use syntax::{decimal, is_token, push_decimal, push_field};
pub use target::Form;
pub use trailers::Trailers;
pub use vary::{Selecting, Selector};
