//! What has come of one response and has not been taken yet. It holds the response to RFC 9113 section 8.1, and does
//! no I/O. The stream's window bounds it.

use bytes::{Bytes, BytesMut};
use ringroad_http::{Framing, Limits, Malformed, Method, Response, Trailers};
use ringroad_txn::FetchError;

use crate::http1::INTERIM_LIMIT;
use crate::server::AttemptError;

/// As for a chunked body.
const TRAILER_LIMIT_BYTES: usize = 16 << 10;
/// A smaller piece of a body of unknown length is no sign that more is coming.
const LARGE_PIECE_BYTES: usize = 4 << 10;

pub struct Inbox {
    method: Method,
    limits: Limits,
    stage: Stage,
    interim_count: usize,
    /// The oldest first, each with its size.
    interim: Vec<(Response, usize)>,
    head: Option<(Response, usize)>,
    /// The body's length as the head states it; for HEAD, the length that it would have.
    stated_len: Option<u64>,
    /// How much of that is yet to come.
    missing_bytes: Option<u64>,
    /// Frames are joined here, so that the client gets large blocks, and no stream pins the bytes of others.
    unread: BytesMut,
    trailers: Option<Trailers>,
}

#[derive(Clone, Copy, PartialEq)]
enum Stage {
    Head,
    Body { status: u16 },
    Ended,
    Failed(AttemptError),
}

impl Inbox {
    pub fn new(method: Method, limits: Limits) -> Self {
        let (interim_count, interim, head, stated_len, missing_bytes, unread, trailers) = Default::default();
        Self {
            method,
            limits,
            stage: Stage::Head,
            interim_count,
            interim,
            head,
            stated_len,
            missing_bytes,
            unread,
            trailers,
        }
    }

    /// A head, or trailers.
    pub fn add_fields<'a>(
        &mut self,
        list: impl Iterator<Item = (&'a [u8], &'a [u8])> + Clone,
        is_last: bool,
    ) -> Result<(), Malformed> {
        match self.stage {
            Stage::Head => self.add_head(Response::from_list(list, &self.limits)?, is_last),
            Stage::Body { .. } if !is_last => Err(Malformed::Frames),
            Stage::Body { .. } => {
                if list.clone().map(|(name, value)| name.len() + value.len()).sum::<usize>() > TRAILER_LIMIT_BYTES {
                    return Err(Malformed::HeadTooLarge);
                }
                self.trailers = Some(Trailers::read_list(list.map(|(name, value)| (name, value.trim_ascii())))?);
                self.add_data(&[], true, || 0)
            }
            Stage::Ended | Stage::Failed(_) => Ok(()),
        }
    }

    fn add_head(&mut self, (response, head_bytes): (Response, usize), is_last: bool) -> Result<(), Malformed> {
        if response.is_interim() {
            self.interim_count += 1;
            if is_last || self.interim_count > INTERIM_LIMIT {
                return Err(Malformed::Frames);
            }
            self.interim.push((response, head_bytes));
            return Ok(());
        }
        let framing = Framing::of_response(&response, self.method)?;
        self.stated_len = Framing::of_response(&response, Method::Get).ok().and_then(Framing::length);
        (self.stage, self.missing_bytes) = (Stage::Body { status: response.status }, framing.length());
        self.head = Some((response, head_bytes));
        // Whatever follows a head that can have no body is of no interest.
        self.add_data(&[], is_last || framing == Framing::None, || 0)
    }

    /// `following_bytes` says how much of what has arrived behind it could be for this stream.
    pub fn add_data(
        &mut self,
        data: &[u8],
        is_last: bool,
        following_bytes: impl FnOnce() -> usize,
    ) -> Result<(), Malformed> {
        match self.stage {
            Stage::Head => return Err(Malformed::Frames),
            Stage::Body { .. } => {}
            Stage::Ended | Stage::Failed(_) => return Ok(()),
        }
        if let Some(missing) = &mut self.missing_bytes {
            let left = missing.checked_sub(data.len() as u64).ok_or(Malformed::BodyLength)?;
            *missing = Some(left).filter(|&left| left == 0 || !is_last).ok_or(Malformed::BodyLength)?;
        }
        if self.unread.is_empty() && !is_last && data.len() >= LARGE_PIECE_BYTES {
            let expected_bytes = self.missing_bytes.unwrap_or(u64::MAX).min(following_bytes() as u64);
            self.unread.reserve(data.len() + expected_bytes as usize);
        }
        self.unread.extend_from_slice(data);
        if is_last {
            self.stage = Stage::Ended;
        }
        Ok(())
    }

    /// Does nothing if the response is whole, or has failed already. Says whether it has done anything.
    pub fn fail(&mut self, error: AttemptError) -> bool {
        let has_begun = self.stage != Stage::Head || self.interim_count > 0;
        self.stage = match (self.stage, error) {
            (Stage::Ended | Stage::Failed(_), _) => return false,
            // A server that has begun to answer has processed the request, whatever it says later.
            (_, AttemptError::Unanswered | AttemptError::Refused | AttemptError::NeedsHttp1) if has_begun => {
                Stage::Failed(FetchError::Closed.into())
            }
            _ => Stage::Failed(error),
        };
        true
    }

    /// The next head, with its size. That of a response which has failed already is of no use.
    pub fn take_head(&mut self) -> Option<Result<(Response, usize), AttemptError>> {
        match self.stage {
            _ if !self.interim.is_empty() => Some(Ok(self.interim.remove(0))),
            Stage::Failed(error) => Some(Err(error)),
            _ => self.head.take().map(Ok),
        }
    }

    /// The next block, the end or the failure, if any has come. The last bytes of a stated length wait for the stream's
    /// end: with them a client or the store would have a whole response, which may yet turn out to be none.
    pub fn take_block(&mut self) -> Option<Result<Option<Bytes>, FetchError>> {
        let is_withheld = self.missing_bytes == Some(0) && self.stage != Stage::Ended;
        match self.stage {
            _ if !self.unread.is_empty() && !is_withheld => Some(Ok(Some(std::mem::take(&mut self.unread).freeze()))),
            Stage::Ended => Some(Ok(None)),
            Stage::Failed(error) => Some(Err(error.cause())),
            Stage::Head | Stage::Body { .. } => None,
        }
    }

    /// The whole body, if it has come without trailers.
    pub fn take_whole(&mut self) -> Option<Bytes> {
        self.is_whole().then(|| std::mem::take(&mut self.unread).freeze())
    }

    pub fn take_trailers(&mut self) -> Option<Trailers> {
        self.trailers.take()
    }

    /// The length to tell a client, before anything has been taken.
    pub fn whole_len(&self) -> Option<u64> {
        match self.stated_len {
            None if self.is_whole() && self.method != Method::Head => Some(self.unread.len() as u64),
            // Such a length would end the client's stream before the trailers.
            Some(0) if !self.is_whole() => None,
            stated => stated,
        }
    }

    fn is_whole(&self) -> bool {
        self.stage == Stage::Ended && self.trailers.is_none()
    }

    pub fn is_drained(&self) -> bool {
        self.stage == Stage::Ended && self.unread.is_empty()
    }

    /// Whether more of the body is to come.
    pub fn awaits_body(&self) -> bool {
        matches!(self.stage, Stage::Body { .. })
    }

    /// Whether the origin is answering that it does not take the request.
    pub fn is_declining(&self) -> bool {
        matches!(self.stage, Stage::Body { status: 300.. })
    }

    pub fn unread_bytes(&self) -> usize {
        self.unread.len()
    }

    pub fn missing_bytes(&self) -> Option<u64> {
        self.missing_bytes
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn list<'a>(fields: &'a [(&str, &str)]) -> impl Iterator<Item = (&'a [u8], &'a [u8])> + Clone {
        fields.iter().map(|(name, value)| (name.as_bytes(), value.as_bytes()))
    }

    #[test]
    fn whatever_the_frames_the_whole_stated_length_is_given_only_with_a_clean_end() {
        let mut whole_count = 0;
        for seed in 0..20_000 {
            let mut random = fastrand::Rng::with_seed(seed);
            let (stated, mut inbox) = (random.usize(1..6), Inbox::new(Method::Get, Limits::default()));
            inbox.add_fields(list(&[(":status", "200"), ("content-length", &stated.to_string())]), false).unwrap();
            let (mut sent, mut given, mut is_clean, mut has_ended) = (0, 0, true, false);
            while is_clean && !has_ended {
                has_ended = random.u8(..3) == 0;
                let added = match random.u8(..8) {
                    0 => Err(Malformed::Truncated),
                    1 => inbox.add_fields(list(&[("sum", "1")]), has_ended),
                    _ => {
                        let data = vec![0; random.usize(..4)];
                        sent += data.len();
                        inbox.add_data(&data, has_ended, || 0)
                    }
                };
                is_clean = added.inspect_err(|&it| _ = inbox.fail(FetchError::Malformed(it).into())).is_ok();
                while let Some(Ok(Some(block))) = inbox.take_block() {
                    given += block.len();
                }
            }

            assert_eq!(given >= stated, is_clean, "seed {seed}");
            assert_eq!(inbox.take_block() == Some(Ok(None)), is_clean, "seed {seed}");
            assert!(!is_clean || (sent, given) == (stated, stated), "seed {seed}");
            whole_count += usize::from(is_clean);
        }
        assert!(whole_count > 1000);
    }
}
