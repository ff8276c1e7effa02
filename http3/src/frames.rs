//! A filter between a stream and h3 (RFC 9114 section 7).
//!
//! h3 holds a frame whole however long it claims to be, and takes an empty or unfinished DATA frame for a body's end.
//! So it is given only DATA frames that carry something, and known frames that are whole and within a limit.

use bytes::{Buf, Bytes, BytesMut};
use quinn_proto::VarInt;
use quinn_proto::coding::Codec;

const CONTROL_STREAM: u64 = 0;
const DATA: u64 = 0;
const SETTINGS: u64 = 4;
const MAX_PUSH_ID: u64 = 0xd;
/// Up to here, a type is either defined or forbidden.
const LAST_OF_HTTP2: u64 = 9;

#[derive(Clone, Copy)]
pub struct Limits {
    /// Of any frame but DATA.
    pub frame_bytes: u64,
    pub settings: usize,
}

#[derive(Debug, PartialEq)]
pub enum Excess {
    Frame,
    Settings,
}

pub struct FrameFilter {
    limits: Limits,
    state: State,
    /// The frame so far. A copy, since each small piece would keep its whole datagram in memory.
    held: BytesMut,
}

#[derive(Clone, Copy, PartialEq)]
enum State {
    StreamType,
    /// A one-way stream that has no frames.
    Unframed,
    Header,
    /// Each with the bytes that are yet to come.
    Passing(u64),
    Skipping(u64),
    Gathering(u64),
}

impl FrameFilter {
    pub fn for_request(limits: Limits) -> Self {
        Self { limits, state: State::Header, held: BytesMut::new() }
    }

    pub fn for_one_way_stream(limits: Limits) -> Self {
        Self { state: State::StreamType, ..Self::for_request(limits) }
    }

    pub fn held_bytes(&self) -> usize {
        self.held.len()
    }

    /// Whether the stream may end here.
    pub fn is_between_frames(&self) -> bool {
        matches!(self.state, State::StreamType | State::Unframed) || self.state == State::Header && self.held.is_empty()
    }

    /// The next piece for h3, or `None` when `input` is used up.
    pub fn sift(&mut self, input: &mut Bytes) -> Result<Option<Bytes>, Excess> {
        while !input.is_empty() {
            let mut take = |left: u64| input.split_to(left.min(input.len() as u64) as usize);
            match self.state {
                State::Unframed => return Ok(Some(std::mem::take(input))),
                State::Passing(left) | State::Skipping(left) => {
                    let (piece, is_passed) = (take(left), self.state == State::Passing(left));
                    self.state = match left - piece.len() as u64 {
                        0 => State::Header,
                        left if is_passed => State::Passing(left),
                        left => State::Skipping(left),
                    };
                    if is_passed {
                        return Ok(Some(piece));
                    }
                }
                State::Gathering(left) => {
                    let piece = take(left);
                    self.held.extend_from_slice(&piece);
                    self.state = State::Gathering(left - piece.len() as u64);
                }
                State::StreamType => {
                    self.held.extend_from_slice(&[input.get_u8()]);
                    if let Some(kind) = number(&mut &self.held[..]) {
                        return Ok(self.release(if kind == CONTROL_STREAM { State::Header } else { State::Unframed }));
                    }
                }
                State::Header => {
                    self.held.extend_from_slice(&[input.get_u8()]);
                    let mut header = &self.held[..];
                    match number(&mut header).and_then(|kind| Some((kind, number(&mut header)?))) {
                        None => {}
                        Some((DATA, len @ 1..)) => return Ok(self.release(State::Passing(len))),
                        Some((1..=LAST_OF_HTTP2 | MAX_PUSH_ID, len)) if len > self.limits.frame_bytes => {
                            return Err(Excess::Frame);
                        }
                        Some((1..=LAST_OF_HTTP2 | MAX_PUSH_ID, len)) => self.state = State::Gathering(len),
                        Some((_, len)) => {
                            self.held.clear();
                            self.state = if len == 0 { State::Header } else { State::Skipping(len) };
                        }
                    }
                }
            }
            if self.state == State::Gathering(0) {
                return if self.has_too_many_settings() {
                    Err(Excess::Settings)
                } else {
                    Ok(self.release(State::Header))
                };
            }
        }
        Ok(None)
    }

    fn release(&mut self, next: State) -> Option<Bytes> {
        self.state = next;
        Some(std::mem::take(&mut self.held).freeze())
    }

    fn has_too_many_settings(&self) -> bool {
        let mut frame = &self.held[..];
        let mut numbers = std::iter::from_fn(|| number(&mut frame));
        numbers.next() == Some(SETTINGS) && numbers.skip(1).count() / 2 > self.limits.settings
    }
}

fn number(bytes: &mut &[u8]) -> Option<u64> {
    VarInt::decode(bytes).ok().map(VarInt::into_inner)
}

/// What comes before so many bytes of a body.
pub fn data_header(len: usize) -> Bytes {
    let mut header = Vec::with_capacity(9);
    header.push(DATA as u8);
    VarInt::try_from(len).unwrap_or(VarInt::MAX).encode(&mut header);
    header.into()
}

#[cfg(test)]
mod tests {
    use super::*;

    const LIMITS: Limits = Limits { frame_bytes: 100, settings: 2 };

    fn sifted(filter: &mut FrameFilter, input: &[u8], cut: usize) -> Result<Vec<u8>, Excess> {
        let mut output = Vec::new();
        for mut piece in input.chunks(cut).map(Bytes::copy_from_slice) {
            while let Some(passed) = filter.sift(&mut piece)? {
                assert!(!passed.is_empty());
                output.extend_from_slice(&passed);
            }
            assert!(filter.held_bytes() <= 116);
        }
        Ok(output)
    }

    #[test]
    fn empty_and_unknown_frames_are_left_out_however_the_stream_is_cut() {
        let input = b"\x21\x02xx\x01\x03abc\x00\x00\x40\x41\x00\x00\x40\x02de\x01\x00";
        for cut in 1..=input.len() {
            let mut filter = FrameFilter::for_request(LIMITS);

            assert_eq!(sifted(&mut filter, input, cut).unwrap(), b"\x01\x03abc\x00\x40\x02de\x01\x00");
            assert!(filter.is_between_frames());
        }
    }

    #[test]
    fn a_long_frame_is_refused_at_its_header_and_an_unfinished_one_is_noticed() {
        assert_eq!(sifted(&mut FrameFilter::for_request(LIMITS), b"\x01\x40\x65", 1), Err(Excess::Frame));
        for input in [&b"\x00"[..], b"\x00\x02", b"\x00\x02a", b"\x01\x01", b"\x21\x01"] {
            let mut filter = FrameFilter::for_request(LIMITS);
            sifted(&mut filter, input, 1).unwrap();
            assert!(!filter.is_between_frames());
        }
    }

    #[test]
    fn settings_are_counted_on_the_control_stream_alone() {
        let one_way = |input| sifted(&mut FrameFilter::for_one_way_stream(LIMITS), input, 3).map(|output| output.len());

        assert_eq!(one_way(b"\x00\x04\x04\x01\x00\x07\x00"), Ok(7));
        assert_eq!(one_way(b"\x00\x04\x06\x01\x00\x07\x00\x06\x01"), Err(Excess::Settings));
        assert_eq!(one_way(b"\x02\x04\x06\x01\x00\x07\x00\x06\x01"), Ok(9));
    }

    #[test]
    fn what_passes_of_any_input_does_not_depend_on_its_cuts() {
        let mut random = fastrand::Rng::with_seed(3);
        for _ in 0..5000 {
            let most = [5, 16, 255][random.usize(..3)];
            let input: Vec<_> = (0..random.usize(1..200)).map(|_| random.u8(..=most)).collect();
            let sift = |cut| sifted(&mut FrameFilter::for_request(LIMITS), &input, cut);

            assert_eq!(sift(random.usize(1..9)), sift(input.len()));
        }
    }
}
