//! One client connection: it sends a request, reads the response and judges it, and reconnects when it must.

use std::fmt::Display;
use std::io;
use std::time::Instant;

use bytes::{Buf, BytesMut};
use ringroad_http::{BodyDecoder, Decoded, Framing, HeadScanner, Limits, Malformed, Method, Response};
use ringroad_ring::{self as ring, Socket};

use super::cache_marks::{self, Mark};
use crate::object::Object;
use crate::plan::Plan;
use crate::tally::Failure;

pub(super) struct Success {
    pub body_bytes: u64,
    pub mark: Option<Mark>,
}

pub(super) struct Failed {
    pub kind: Failure,
    pub detail: String,
}

impl Failed {
    fn new(kind: Failure, detail: impl Display) -> Self {
        Self { kind, detail: detail.to_string() }
    }
}

impl From<Malformed> for Failed {
    fn from(fault: Malformed) -> Self {
        Self::new(if fault == Malformed::Truncated { Failure::Closed } else { Failure::Malformed }, fault)
    }
}

#[derive(Default)]
pub(super) struct Connection {
    socket: Option<Socket>,
    input: BytesMut,
    response: Response,
}

impl Connection {
    /// The kept socket if it still seems open, or a new one.
    async fn open(&mut self, plan: &Plan) -> Result<Socket, Failed> {
        if let Some(socket) = self.socket.take().filter(Socket::is_quiet) {
            return Ok(socket);
        }
        self.input.clear();
        let connected = ring::timeout(plan.timeout, Socket::connect(plan.address)).await;
        connected.unwrap_or(Err(io::ErrorKind::TimedOut.into())).map_err(|cause| Failed::new(Failure::Connect, cause))
    }

    /// Nothing is retried: a server that drops requests must not look healthy.
    pub async fn request(&mut self, plan: &Plan, key: u64) -> Result<Success, Failed> {
        let deadline = ring::now() + plan.timeout;
        let socket = self.open(plan).await?;
        let mut object = None;
        socket.write_with(|out| object = plan.workload.push_request(out, key));
        self.read_head(&socket, deadline).await?;
        let status = self.response.status;
        let acceptable = if object.is_some() { status == 200 } else { status < 400 };
        let framing = Framing::of_response(&self.response, Method::Get)?;
        let body_bytes = self.read_body(&socket, framing, object.filter(|_| acceptable), deadline).await?;
        if !self.input.is_empty() {
            return Err(Failed::new(Failure::Malformed, "more bytes followed the response"));
        }
        // Asking also has the socket watched, so that a close while it is idle is not taken for an error.
        self.socket = Some(socket).filter(|socket| self.response.keeps_alive() && socket.is_quiet());
        if !acceptable {
            return Err(Failed::new(Failure::Status, format_args!("status {status}")));
        }
        Ok(Success { body_bytes, mark: cache_marks::read(&self.response.fields) })
    }

    /// Reads up to the end of the final response's head.
    async fn read_head(&mut self, socket: &Socket, deadline: Instant) -> Result<(), Failed> {
        let (mut scanner, limits) = (HeadScanner::default(), Limits::default());
        loop {
            if scanner.worth_parsing(&self.input, &limits)
                && let Some(len) = self.response.parse(&self.input, &limits)?
            {
                self.input.advance(len);
                if !self.response.is_interim() {
                    return Ok(());
                }
                scanner = HeadScanner::default();
            } else if self.receive(socket, deadline).await? == 0 {
                return Err(Failed::new(Failure::Closed, "the connection closed before a response came"));
            }
        }
    }

    /// Returns the body's length.
    async fn read_body(
        &mut self,
        socket: &Socket,
        framing: Framing,
        expected: Option<Object>,
        deadline: Instant,
    ) -> Result<u64, Failed> {
        let (mut decoder, mut len) = (BodyDecoder::new(framing), 0);
        loop {
            match decoder.decode(&mut self.input)? {
                Decoded::Data(data) => {
                    if let Some(offset) = expected.and_then(|object| object.first_difference(len, &data)) {
                        return Err(Failed::new(Failure::Body, format_args!("the body differs at byte {offset}")));
                    }
                    len += data.len() as u64;
                }
                Decoded::NeedMore if self.receive(socket, deadline).await? == 0 => decoder.close()?,
                Decoded::NeedMore => {}
                Decoded::End => break,
            }
        }
        match expected {
            Some(object) if object.len != len => {
                Err(Failed::new(Failure::Body, format_args!("the body ended after {len} of {} bytes", object.len)))
            }
            _ => Ok(len),
        }
    }

    async fn receive(&mut self, socket: &Socket, deadline: Instant) -> Result<usize, Failed> {
        let timed_out = || Failed::new(Failure::Timeout, "no complete response came within --timeout");
        // Checked here too, because a response without end never makes the socket wait.
        let patience = deadline.checked_duration_since(ring::now()).ok_or_else(timed_out)?;
        socket.receive(&mut self.input, patience).await.map_err(|cause| match cause.kind() {
            io::ErrorKind::TimedOut => timed_out(),
            _ => Failed::new(Failure::Closed, cause),
        })
    }
}
