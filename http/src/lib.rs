//! HTTP messages, framing, ranges and the decisions of RFC 9111. Nothing here does I/O or reads a clock.

mod date;
mod error;
mod fields;
mod framing;
mod head;
mod name;
mod request;
mod response;
mod syntax;
mod target;

pub use date::Timestamp;
pub use error::Malformed;
pub use fields::{Field, Fields};
pub use framing::{BodyDecoder, Decoded, Framing, LAST_CHUNK, write_chunk_size};
pub use head::{HeadScanner, Limits, Version};
pub use name::Name;
pub use request::{Method, Request};
pub use response::{Response, reason_phrase};
pub use syntax::{decimal, push_decimal, push_field};
pub use target::Form;
