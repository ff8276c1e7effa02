//! HTTP/2 sessions over libnghttp2. Nothing here does I/O or reads a clock.
//!
//! A [`Session`] takes the peer's bytes a frame at a time and says what arrived; it never calls its user, so no code
//! can enter it twice. It knows frames, streams and windows. What the fields mean is for `ringroad-http` to judge.

mod callbacks;
mod field;
mod frame;
mod guard;
mod memory;
mod native;
mod outgoing;
mod session;
mod settings;

pub use field::{Block, Field};
pub use frame::{Code, StreamId};
pub use guard::{Fault, Guards};
pub use outgoing::BodyTimeouts;
pub use session::{Arrival, Follows, Notice, Part, Session};
pub use settings::Settings;
