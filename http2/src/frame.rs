//! The few parts of the wire format that are handled outside the library (RFC 9113 sections 4.1, 6 and 7).

pub const HEADER_BYTES: usize = 9;
pub const PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n";

pub const DATA: u8 = 0x0;
pub const HEADERS: u8 = 0x1;
pub const PRIORITY: u8 = 0x2;
pub const RST_STREAM: u8 = 0x3;
pub const SETTINGS: u8 = 0x4;
pub const PING: u8 = 0x6;
pub const GOAWAY: u8 = 0x7;
pub const WINDOW_UPDATE: u8 = 0x8;
pub const CONTINUATION: u8 = 0x9;
pub const PRIORITY_UPDATE: u8 = 0x10;

pub const END_STREAM: u8 = 0x1;
pub const ACK: u8 = 0x1;
pub const END_HEADERS: u8 = 0x4;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct StreamId(pub(crate) i32);

impl StreamId {
    pub fn number(self) -> u32 {
        self.0 as u32
    }
}

/// Why a stream or a connection ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Code(pub u32);

impl Code {
    pub const NO_ERROR: Self = Self(0x0);
    pub const PROTOCOL_ERROR: Self = Self(0x1);
    pub const INTERNAL_ERROR: Self = Self(0x2);
    pub const REFUSED_STREAM: Self = Self(0x7);
    pub const CANCEL: Self = Self(0x8);
    pub const CONNECT_ERROR: Self = Self(0xa);
    pub const ENHANCE_YOUR_CALM: Self = Self(0xb);
    pub const HTTP_1_1_REQUIRED: Self = Self(0xd);

    /// Whether a reset with this code says that its receiver broke the protocol.
    pub(crate) fn blames_receiver(self) -> bool {
        !matches!(
            self,
            Self::NO_ERROR | Self::INTERNAL_ERROR | Self::REFUSED_STREAM | Self::CANCEL | Self::CONNECT_ERROR
        )
    }
}

#[derive(Clone, Copy)]
pub struct Header {
    pub len: usize,
    pub kind: u8,
    pub flags: u8,
    pub stream: StreamId,
    /// Of a well-formed WINDOW_UPDATE.
    pub increment: Option<u32>,
}

impl Header {
    /// `None` until enough of the frame is there to judge it.
    #[inline]
    pub fn read(input: &[u8]) -> Option<Self> {
        let (&[high, middle, low, kind, flags, stream @ ..], payload) = input.split_first_chunk::<HEADER_BYTES>()?;
        let (len, without_reserved_bit) =
            (u32::from_be_bytes([0, high, middle, low]) as usize, |word| u32::from_be_bytes(word) & !(1 << 31));
        let increment = match (kind, len) {
            (WINDOW_UPDATE, 4) => Some(without_reserved_bit(*payload.first_chunk()?)),
            _ => None,
        };
        Some(Self { len, kind, flags, stream: StreamId(without_reserved_bit(stream) as i32), increment })
    }
}

pub fn write_goaway(out: &mut Vec<u8>, last: StreamId, code: Code, reason: &str) {
    out.extend_from_slice(&(8 + reason.len() as u32).to_be_bytes()[1..]);
    out.extend_from_slice(&[GOAWAY, 0, 0, 0, 0, 0]);
    out.extend_from_slice(&last.0.to_be_bytes());
    out.extend_from_slice(&code.0.to_be_bytes());
    out.extend_from_slice(reason.as_bytes());
}
