//! What the streams of HTTP/2 and HTTP/3 have in common.

mod upload;

use std::cell::Cell;

use ringroad_http::{Method, Name};
use ringroad_txn::Txn;

pub use self::upload::{Taken, Upload};

/// How far a stream's reply has come.
#[derive(Clone, Copy, PartialEq)]
pub enum Reply {
    NotBegun,
    /// With how many bytes are to come, if the head has told.
    Begun(Option<u64>),
    Ended,
}

/// What becomes of a block of a reply's body.
pub enum Block {
    Sent,
    Ignored,
    /// It is more than the head has promised, so the stream must be reset.
    Excess,
}

impl Reply {
    pub fn count(reply: &Cell<Self>, len: usize) -> Block {
        let (Self::Begun(left), 1..) = (reply.get(), len) else { return Block::Ignored };
        let (next, block) = match left.map(|left| left.checked_sub(len as u64)) {
            Some(None) => (Self::NotBegun, Block::Excess),
            left => (Self::Begun(left.flatten()), Block::Sent),
        };
        reply.set(next);
        block
    }

    /// A body that is shorter than its head says is left unended, and so will be reset.
    pub fn may_end(self) -> bool {
        matches!(self, Self::Begun(None | Some(0)))
    }
}

/// Whether a request ends as soon as its client gives it up, even before its reply has begun. What has changed the
/// origin must get to invalidate the cache, but a gRPC call is cancelled in just this way, and names nothing stored.
pub fn may_be_dropped(txn: &Txn) -> bool {
    let (method, is_grpc) = (txn.received.get().method, |kind: &[u8]| kind.starts_with(b"application/grpc"));
    method.is_safe() || method == Method::Connect || txn.request().headers().get(Name::ContentType).is_some_and(is_grpc)
}
