//! Carries purges between the nodes of a fleet, on a NATS JetStream stream. `docs/fleet.md` has the guarantees.
//!
//! A [`Member`] is a handle on one thread, which does all that concerns NATS. It knows no HTTP and no store: it is given
//! a [`Cache`] to apply purges to. Cores only read its atomics, and send it messages.

#![warn(missing_docs)]

mod follow;
mod link;
mod member;
mod message;
mod node;
mod outbox;
mod popular;
mod position;
mod progress;
mod publish;
mod roll_call;
mod token;

pub use self::member::{Cache, Done, Member, Settings, Start};
pub use self::message::{Key, Message, Text};
pub use self::position::Position;
pub use self::progress::{Progress, Readings};
pub use self::roll_call::RollCall;
pub use self::token::{Demand, Signer};
