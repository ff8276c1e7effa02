//! A request's body between the client and the origin. The stream's window bounds it.

use bytes::{Bytes, BytesMut};
use ringroad_http::{Malformed, Trailers};

pub struct Upload {
    unread: BytesMut,
    /// By `content-length`.
    missing_bytes: Option<u64>,
    has_ended: bool,
    pub trailers: Option<Trailers>,
}

pub enum Taken {
    Data(Bytes),
    Nothing,
    End,
}

impl Upload {
    pub fn new(declared_bytes: Option<u64>, has_ended: bool) -> Self {
        Self { unread: BytesMut::new(), missing_bytes: declared_bytes, has_ended, trailers: None }
    }

    /// Fails if the body is not as long as it was declared to be (RFC 9113 section 8.1.1).
    pub fn add(&mut self, data: &[u8], is_last: bool) -> Result<(), Malformed> {
        if let Some(missing) = &mut self.missing_bytes {
            let left = missing.checked_sub(data.len() as u64);
            *missing = left.filter(|&left| left == 0 || !is_last).ok_or(Malformed::Length)?;
        }
        self.unread.extend_from_slice(data);
        self.has_ended = is_last;
        Ok(())
    }

    /// The last bytes of a declared length wait for the stream's end. With them the origin would have a whole request,
    /// which may yet turn out to be malformed.
    pub fn take(&mut self) -> Taken {
        match (self.unread.is_empty(), self.has_ended) {
            (true, true) => Taken::End,
            (true, false) => Taken::Nothing,
            (false, false) if self.missing_bytes == Some(0) => Taken::Nothing,
            (false, _) => Taken::Data(std::mem::take(&mut self.unread).freeze()),
        }
    }

    /// Returns how many bytes were dropped.
    pub fn discard(&mut self) -> usize {
        std::mem::take(&mut self.unread).len()
    }

    pub fn unread_bytes(&self) -> usize {
        self.unread.len()
    }

    pub fn has_ended(&self) -> bool {
        self.has_ended
    }
}
