//! HTTP/3 on a link: the control streams of both sides, and the opening of requests (RFC 9114 sections 5 and 6).

use std::future::poll_fn;
use std::rc::Rc;
use std::task::{Context, Poll, ready};

use quinn_proto::{Dir, StreamId};

use crate::code::Code;
use crate::frames::{self, CANCEL_PUSH, CONTROL_STREAM, Frame, GOAWAY, MAX_PUSH_ID, SETTINGS};
use crate::link::Link;
use crate::receive::{ReceiveSide, StreamError};

const PUSH_STREAM: u64 = 1;
const ENCODER_STREAM: u64 = 2;
const DECODER_STREAM: u64 = 3;
const MAX_FIELD_SECTION_SIZE: u64 = 6;
/// All that an encoder without a dynamic table may say (RFC 9204 section 4.3.1).
const SET_NO_CAPACITY: u8 = 0x20;

/// Why the connection must be closed.
type Fault = (Code, &'static str);

/// It must be polled by the task that [drives](Link::drive) its link.
pub struct Session {
    link: Rc<Link>,
    control: StreamId,
    /// The peer's one-way streams, each with its type once that has come.
    one_way: Vec<(ReceiveSide, Option<u64>)>,
    has_settings: bool,
    /// The stream of the request after the last one that was accepted.
    next_request: u64,
    takes_requests: bool,
}

impl Session {
    /// Opens the control stream as soon as the peer allows. `None` if the connection ends first.
    pub async fn begin(link: &Rc<Link>) -> Option<Self> {
        let control = open(link, Dir::Uni).await?;
        let settings = frames::of_numbers(SETTINGS, &[MAX_FIELD_SECTION_SIZE, link.limits.field_list_bytes.into()]);
        link.change().outboxes.write(control, [vec![CONTROL_STREAM as u8], settings].concat().into());
        let link = link.clone();
        Some(Self { link, control, one_way: Vec::new(), has_settings: false, next_request: 0, takes_requests: true })
    }

    /// The next request, or `None` once the connection is over. A client gets none, but must ask all the same.
    pub async fn accept(&mut self) -> Option<ReceiveSide> {
        poll_fn(|context| {
            loop {
                let Some(id) = self.link.state().quic.streams().accept(Dir::Bi) else {
                    if let Err((code, reason)) = self.read_one_way_streams(context) {
                        self.link.close(code, reason);
                    }
                    return if self.link.state().ending.is_some() {
                        Poll::Ready(None)
                    } else {
                        self.link.wait(context)
                    };
                };
                let (stream, mut state) = (ReceiveSide::new(&self.link, id), self.link.state());
                // If the client has stopped it already, so has the link.
                if matches!(state.quic.send_stream(id).stopped(), Ok(None)) {
                    state.outboxes.open(id);
                }
                drop(state);
                if self.takes_requests {
                    self.next_request = u64::from(id) + 4;
                    return Poll::Ready(Some(stream));
                }
                stream.send_side.reset(Code::RequestRejected);
            }
        })
        .await
    }

    /// Tells the client that it may send elsewhere any request that has not been accepted yet, and rejects those.
    pub fn go_away(&mut self) {
        self.link.change().outboxes.write(self.control, frames::of_numbers(GOAWAY, &[self.next_request]).into());
        self.takes_requests = false;
    }

    fn read_one_way_streams(&mut self, context: &Context<'_>) -> Result<(), Fault> {
        if self.link.state().outboxes.get(self.control).is_none() {
            return Err((Code::ClosedCriticalStream, "the control stream was stopped"));
        }
        let accept = || self.link.state().quic.streams().accept(Dir::Uni);
        self.one_way.extend(std::iter::from_fn(accept).map(|id| (ReceiveSide::new(&self.link, id), None)));
        for at in (0..self.one_way.len()).rev() {
            if self.poll_one_way(at, context)?.is_ready() {
                self.one_way.swap_remove(at);
            }
        }
        Ok(())
    }

    /// Is ready when the stream is of no more interest.
    fn poll_one_way(&mut self, at: usize, context: &Context<'_>) -> Poll<Result<(), Fault>> {
        let is_taken = |session: &Self, kind| session.one_way.iter().any(|(_, other)| *other == Some(kind));
        Poll::Ready(loop {
            match (self.one_way[at].1, ready!(self.one_way[at].0.poll_frame(context))) {
                (None, Ok(Some(Frame::StreamType(kind @ ..=DECODER_STREAM)))) => {
                    if kind == PUSH_STREAM || is_taken(self, kind) {
                        break Err((Code::StreamCreationError, "a one-way stream is not allowed"));
                    }
                    self.one_way[at].1 = Some(kind);
                }
                (None, _) => break Ok(()),
                (Some(CONTROL_STREAM), Ok(Some(frame))) => self.take_control_frame(frame)?,
                (Some(ENCODER_STREAM), Ok(Some(Frame::Data(said)))) if said.iter().any(|it| *it != SET_NO_CAPACITY) => {
                    break Err((Code::QpackEncoderStreamError, "there is no dynamic table"));
                }
                (_, Ok(Some(_))) => {}
                (_, Err(StreamError::FrameTooLong)) => break Err((Code::ExcessiveLoad, "a frame is too long")),
                _ => break Err((Code::ClosedCriticalStream, "a control or QPACK stream was closed")),
            }
        })
    }

    fn take_control_frame(&mut self, frame: Frame) -> Result<(), Fault> {
        match (std::mem::replace(&mut self.has_settings, true), frame) {
            (false, Frame::Whole(SETTINGS, payload)) => self.take_settings(&payload),
            (false, _) => Err((Code::MissingSettings, "the control stream does not begin with settings")),
            (_, Frame::Whole(kind @ (GOAWAY | MAX_PUSH_ID), payload)) => {
                let mut rest = &payload[..];
                let id = frames::numbers::<1>(&mut rest).filter(|_| rest.is_empty());
                self.link.state().has_goaway |= kind == GOAWAY;
                id.map(drop).ok_or((Code::FrameError, "a frame does not hold one ID"))
            }
            (_, Frame::Whole(CANCEL_PUSH, _)) => Err((Code::IdError, "nothing was pushed")),
            (_, Frame::Unknown) => Ok(()),
            _ => Err((Code::FrameUnexpected, "the control stream has a frame out of place")),
        }
    }

    fn take_settings(&self, mut payload: &[u8]) -> Result<(), Fault> {
        for _ in 0..self.link.limits.settings {
            match (payload.is_empty(), frames::numbers(&mut payload)) {
                (true, _) => break,
                (_, None) => return Err((Code::FrameError, "a setting is cut short")),
                (_, Some([0 | 2..=5, _])) => return Err((Code::SettingsError, "a setting is one of HTTP/2")),
                (_, Some([MAX_FIELD_SECTION_SIZE, bytes])) => self.link.state().peer_field_list_bytes = bytes,
                _ => {}
            }
        }
        if payload.is_empty() { Ok(()) } else { Err((Code::ExcessiveLoad, "there are too many settings")) }
    }
}

/// Opens a client's request as soon as the server allows. `None` if the connection ends first, or the server has said
/// that it takes no more.
pub async fn open_request(link: &Rc<Link>) -> Option<ReceiveSide> {
    let stream = ReceiveSide::new(link, open(link, Dir::Bi).await?);
    (!link.state().has_goaway).then_some(stream)
}

async fn open(link: &Link, direction: Dir) -> Option<StreamId> {
    poll_fn(|context| {
        let mut state = link.state();
        if state.ending.is_some() {
            return Poll::Ready(None);
        }
        let Some(id) = state.quic.streams().open(direction) else {
            if !state.openers.iter().any(|opener| opener.will_wake(context.waker())) {
                state.openers.push(context.waker().clone());
            }
            return Poll::Pending;
        };
        state.outboxes.open(id);
        Poll::Ready(Some(id))
    })
    .await
}
