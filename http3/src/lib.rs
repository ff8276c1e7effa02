//! QUIC on a core's ring. quinn-proto keeps the protocol's state, and h3 speaks HTTP/3 over a [`Transport`].
//!
//! Each core has an [`Endpoint`] for each port. It gives a [`Incoming`] for a client that is new, and that becomes a
//! [`Link`]. Who may connect, and what requests mean, is for the engine to say.

mod endpoint;
mod frames;
mod handshake;
mod link;
mod outboxes;
mod qlog;
mod relay;
mod socket;
mod steering;
mod transport;
mod tuning;

pub use endpoint::{Endpoint, Incoming};
pub use handshake::HandshakeResult;
pub use link::{Ending, Link};
pub use relay::{Relay, RelayChannel};
pub use socket::{Datagram, bind};
pub use steering::{core_of, steer};
pub use transport::{SendSide, Stream, Transport};
pub use tuning::field_list_bytes;
