//! QUIC and HTTP/3 on a core's ring. quinn-proto keeps QUIC's state.
//!
//! Each core has an [`Endpoint`] for each port. It gives an [`Incoming`] for a client that is new, and that becomes a
//! [`Link`], on which a [`Session`] accepts requests. Who may connect, and what requests mean,
//! is for the engine to say.

mod code;
mod endpoint;
mod frames;
mod handshake;
mod link;
mod outboxes;
mod qlog;
mod qpack;
mod receive;
mod relay;
mod send;
mod session;
mod socket;
mod steering;
mod tuning;

pub use code::Code;
pub use endpoint::{Endpoint, Incoming};
pub use handshake::HandshakeResult;
pub use link::{Ending, Link};
pub use qpack::FieldList;
pub use receive::{Part, ReceiveSide, StreamError};
pub use relay::{Relay, RelayChannel};
pub use send::SendSide;
pub use session::{Session, open_request};
pub use socket::{Datagram, bind};
pub use steering::{core_of, steer};
