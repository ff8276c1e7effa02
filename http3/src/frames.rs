//! Cuts a stream into frames, and makes them (RFC 9114 section 7).

use bytes::{Buf, Bytes, BytesMut};
use quinn_proto::VarInt;
use quinn_proto::coding::Codec;

pub const DATA: u64 = 0;
pub const HEADERS: u64 = 1;
pub const CANCEL_PUSH: u64 = 3;
pub const SETTINGS: u64 = 4;
pub const GOAWAY: u64 = 7;
pub const MAX_PUSH_ID: u64 = 0xd;
/// Up to here, a type is either defined or forbidden.
const LAST_OF_HTTP2: u64 = 9;
/// The type of the only one-way stream that has frames.
pub const CONTROL_STREAM: u64 = 0;

#[derive(Debug, PartialEq)]
pub enum Frame {
    /// What a one-way stream begins with.
    StreamType(u64),
    /// The next part of a DATA frame, or of a stream that has no frames. It may be empty.
    Data(Bytes),
    /// The type and the payload of any other frame that is defined or forbidden.
    Whole(u64, Bytes),
    /// Its payload is skipped.
    Unknown,
}

/// A frame other than DATA is longer than the limit.
#[derive(Debug, PartialEq)]
pub struct TooLong;

pub struct FrameReader {
    limit_bytes: u64,
    state: State,
    /// The header or the payload so far. A copy, since each small piece would keep its whole datagram in memory.
    held: BytesMut,
}

#[derive(Clone, Copy, PartialEq)]
enum State {
    StreamType,
    Unframed,
    Header,
    Payload { kind: u64, left: u64 },
}

impl FrameReader {
    pub fn new(is_one_way: bool, limit_bytes: u64) -> Self {
        Self { limit_bytes, state: if is_one_way { State::StreamType } else { State::Header }, held: BytesMut::new() }
    }

    pub fn held_bytes(&self) -> usize {
        self.held.len()
    }

    /// Whether the stream may end here.
    pub fn is_between_frames(&self) -> bool {
        matches!(self.state, State::StreamType | State::Unframed) || self.state == State::Header && self.held.is_empty()
    }

    /// `None` when `input` is used up.
    pub fn next(&mut self, input: &mut Bytes) -> Result<Option<Frame>, TooLong> {
        loop {
            match self.state {
                State::Payload { kind, left } if left == 0 || !input.is_empty() => {
                    let piece = input.split_to(left.min(input.len() as u64) as usize);
                    let left = left - piece.len() as u64;
                    self.state = if left == 0 { State::Header } else { State::Payload { kind, left } };
                    match kind {
                        DATA => return Ok(Some(Frame::Data(piece))),
                        _ if !is_gathered(kind) => continue,
                        _ if left == 0 && self.held.is_empty() => return Ok(Some(Frame::Whole(kind, piece))),
                        _ => self.held.extend_from_slice(&piece),
                    }
                    if left == 0 {
                        return Ok(Some(Frame::Whole(kind, std::mem::take(&mut self.held).freeze())));
                    }
                }
                State::Header => {
                    let Some([kind, left]) = self.numbers(input) else { return Ok(None) };
                    if is_gathered(kind) && left > self.limit_bytes {
                        return Err(TooLong);
                    }
                    self.state = State::Payload { kind, left };
                    if kind != DATA && !is_gathered(kind) {
                        return Ok(Some(Frame::Unknown));
                    }
                }
                State::StreamType => {
                    let Some([kind]) = self.numbers(input) else { return Ok(None) };
                    self.state = if kind == CONTROL_STREAM { State::Header } else { State::Unframed };
                    return Ok(Some(Frame::StreamType(kind)));
                }
                State::Unframed if !input.is_empty() => return Ok(Some(Frame::Data(std::mem::take(input)))),
                _ => return Ok(None),
            }
        }
    }

    /// `None` if `input` ends before they do.
    fn numbers<const COUNT: usize>(&mut self, input: &mut Bytes) -> Option<[u64; COUNT]> {
        let mut rest = &input[..];
        if let Some(found) = numbers(&mut rest).filter(|_| self.held.is_empty()) {
            input.advance(input.len() - rest.len());
            return Some(found);
        }
        loop {
            self.held.extend_from_slice(&[input.try_get_u8().ok()?]);
            if let Some(found) = numbers(&mut &self.held[..]) {
                self.held.clear();
                return Some(found);
            }
        }
    }
}

fn is_gathered(kind: u64) -> bool {
    matches!(kind, HEADERS..=LAST_OF_HTTP2 | MAX_PUSH_ID)
}

/// Takes so many variable-length integers from the start of `bytes`.
pub fn numbers<const COUNT: usize>(bytes: &mut &[u8]) -> Option<[u64; COUNT]> {
    let mut found = [0; COUNT];
    for place in &mut found {
        *place = VarInt::decode(bytes).ok()?.into_inner();
    }
    Some(found)
}

pub fn push_numbers(out: &mut Vec<u8>, numbers: &[u64]) {
    numbers.iter().for_each(|&number| VarInt::try_from(number).unwrap_or(VarInt::MAX).encode(out));
}

/// A frame that holds only numbers.
pub fn of_numbers(kind: u64, numbers: &[u64]) -> Vec<u8> {
    let (mut frame, mut payload) = (Vec::new(), Vec::new());
    push_numbers(&mut payload, numbers);
    push_numbers(&mut frame, &[kind, payload.len() as u64]);
    [frame, payload].concat()
}

/// Appends a HEADERS frame whose payload `write` appends.
pub fn push_headers<T>(out: &mut Vec<u8>, write: impl FnOnce(&mut Vec<u8>) -> T) -> T {
    // A length may take more bytes than it needs (RFC 9000 section 16), so four are left for it.
    push_numbers(out, &[HEADERS, 1 << 14]);
    let (start, result) = (out.len(), write(out));
    let len = (out.len() - start) as u32 | 1 << 31;
    out[start - 4..start].copy_from_slice(&len.to_be_bytes());
    result
}

#[cfg(test)]
mod tests {
    use super::*;

    /// With each run of data joined.
    fn read(reader: &mut FrameReader, input: &[u8], cut: usize) -> Result<Vec<Frame>, TooLong> {
        let mut frames = Vec::new();
        for mut piece in input.chunks(cut).map(Bytes::copy_from_slice) {
            while let Some(frame) = reader.next(&mut piece)? {
                match (frames.last_mut(), frame) {
                    (Some(Frame::Data(run)), Frame::Data(more)) => *run = [&run[..], &more].concat().into(),
                    (_, frame) => frames.push(frame),
                }
            }
            assert!(piece.is_empty() && reader.held_bytes() <= 100);
        }
        Ok(frames)
    }

    #[test]
    fn the_frames_are_the_same_however_the_stream_is_cut() {
        let mut input = b"\x40\x00\x21\x02xx\x01\x00\x00\x00\x00\x40\x02de".to_vec();
        push_headers(&mut input, |out| out.extend_from_slice(b"abc"));
        for cut in 1..=input.len() {
            let mut reader = FrameReader::new(true, 100);
            let (empty, last) = (Frame::Whole(HEADERS, Bytes::new()), Frame::Whole(HEADERS, "abc".into()));

            let expected = [Frame::StreamType(0), Frame::Unknown, empty, Frame::Data("de".into()), last];
            assert_eq!(read(&mut reader, &input, cut).unwrap(), expected);
            assert!(reader.is_between_frames());
        }
    }

    #[test]
    fn a_long_frame_is_refused_at_its_header_and_an_unfinished_one_is_noticed() {
        assert_eq!(read(&mut FrameReader::new(false, 100), b"\x01\x40\x65", 1), Err(TooLong));
        for input in [&b"\x00"[..], b"\x00\x02", b"\x00\x02a", b"\x01\x01", b"\x21\x01"] {
            let mut reader = FrameReader::new(false, 100);
            read(&mut reader, input, 1).unwrap();
            assert!(!reader.is_between_frames());
        }
    }

    #[test]
    fn what_is_read_of_any_input_does_not_depend_on_its_cuts() {
        let mut random = fastrand::Rng::with_seed(3);
        for _ in 0..5000 {
            let (most, is_one_way) = ([5, 16, 255][random.usize(..3)], random.bool());
            let input: Vec<_> = (0..random.usize(1..200)).map(|_| random.u8(..=most)).collect();
            let frames = |cut| read(&mut FrameReader::new(is_one_way, 100), &input, cut);

            assert_eq!(frames(random.usize(1..9)), frames(input.len()));
        }
    }
}
