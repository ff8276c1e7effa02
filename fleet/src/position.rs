//! A place in the stream, how a store keeps it, and whether a stream goes on from there.

use bytes::{Buf, BufMut};

const BOOKMARK_FORMAT: u8 = 1;

/// A message of the stream. Its time tells it from the one with the same number in a stream that was made anew.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Position {
    /// Its number, from 1.
    pub sequence: u64,
    /// When NATS stored it, by that server's clock.
    pub unix_nanos: u64,
}

/// What a store keeps.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Bookmark {
    /// Every purge up to here is durable in the store.
    pub position: Position,
    /// When a server that knew of no later purge left the store to a successor, or zero.
    pub handed_over_unix_seconds: u64,
}

/// What a stream holds.
#[derive(Clone, Copy)]
pub(crate) struct Extent {
    pub created_unix_nanos: u64,
    pub first: u64,
    pub last: u64,
}

/// Why a node cannot tell which purges it lacks.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Gap {
    NeverFollowed,
    Expired,
    MadeAnew,
    /// The stream has lost its newest messages, which other nodes may never have got.
    Rewound,
}

impl Position {
    /// Whether a node that is here has applied the purge at `other`.
    pub fn covers(self, other: Self) -> bool {
        self.sequence >= other.sequence && self.unix_nanos >= other.unix_nanos
    }

    /// What keeps a node from going on from here. `stored_unix_nanos` is the time of the message that has this number now.
    pub(crate) fn gap_in(self, stream: Extent, stored_unix_nanos: Option<u64>) -> Option<Gap> {
        match stored_unix_nanos {
            _ if self.sequence == 0 => Some(Gap::NeverFollowed),
            Some(time) if time == self.unix_nanos => None,
            _ if stream.created_unix_nanos > self.unix_nanos => Some(Gap::MadeAnew),
            Some(_) => Some(Gap::Rewound),
            None if stream.last < self.sequence => Some(Gap::Rewound),
            None if stream.first > self.sequence.saturating_add(1) => Some(Gap::Expired),
            None => None,
        }
    }
}

impl Gap {
    pub fn cause(self) -> &'static str {
        match self {
            Self::NeverFollowed => "the store has no place in the fleet's stream yet",
            Self::Expired => "the fleet's stream no longer reaches back to this node's place",
            Self::MadeAnew => "the fleet's stream has been made anew",
            Self::Rewound => "the fleet's stream has lost purges that it had stored",
        }
    }
}

impl Bookmark {
    pub fn encode(self) -> Vec<u8> {
        let mut out = vec![BOOKMARK_FORMAT];
        let numbers = [self.position.sequence, self.position.unix_nanos, self.handed_over_unix_seconds];
        numbers.into_iter().for_each(|number| out.put_u64_le(number));
        out
    }

    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let mut input = bytes.strip_prefix(&[BOOKMARK_FORMAT])?;
        let mut number = || input.try_get_u64_le().ok();
        let position = Position { sequence: number()?, unix_nanos: number()? };
        Some(Self { position, handed_over_unix_seconds: number()? })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_node_goes_on_only_in_the_stream_that_it_left_and_only_if_nothing_is_missing() {
        let gap = |created_unix_nanos, first, last, stored| {
            Position { sequence: 10, unix_nanos: 500 }.gap_in(Extent { created_unix_nanos, first, last }, stored)
        };
        assert_eq!(gap(100, 1, 20, Some(500)), None);
        assert_eq!(gap(100, 11, 20, None), None);
        assert_eq!(gap(100, 11, 10, None), None);
        assert_eq!(gap(100, 12, 20, None), Some(Gap::Expired));
        assert_eq!(gap(100, 1, 9, None), Some(Gap::Rewound));
        assert_eq!(gap(100, 1, 20, Some(700)), Some(Gap::Rewound));
        assert_eq!(gap(600, 1, 20, Some(700)), Some(Gap::MadeAnew));
        assert_eq!(gap(600, 11, 20, None), Some(Gap::MadeAnew));
        assert_eq!(gap(600, 0, 0, None), Some(Gap::MadeAnew));
    }

    #[test]
    fn a_bookmark_keeps_its_format() {
        let bookmark = Bookmark { position: Position { sequence: 2, unix_nanos: 3 }, handed_over_unix_seconds: 4 };
        let bytes = b"\x01\x02\0\0\0\0\0\0\0\x03\0\0\0\0\0\0\0\x04\0\0\0\0\0\0\0";
        assert_eq!((&bookmark.encode()[..], Bookmark::decode(bytes)), (&bytes[..], Some(bookmark)));
        assert_eq!(Bookmark::decode(&bytes[..24]), None);
    }
}
