//! One HTTP/1.1 connection: it sends a request, reads the response and judges it, and reconnects when it must.

use std::io;
use std::time::Instant;

use bytes::{Buf, BytesMut};
use ringroad_http::{BodyDecoder, Decoded, Framing, HeadScanner, Limits, Method, Response};
use ringroad_net::Transport;
use ringroad_ring as ring;

use super::connect::connect;
use super::outcome::{Check, Failed, Outcome};
use crate::plan::Plan;
use crate::tally::Failure;
use crate::workload::{Ask, Expected};

#[derive(Default)]
pub(super) struct Connection {
    socket: Option<Transport>,
    input: BytesMut,
    response: Response,
}

impl Connection {
    /// The kept socket if it still seems open, or a new one.
    async fn open(&mut self, plan: &Plan) -> Result<Transport, Failed> {
        if let Some(socket) = self.socket.take().filter(Transport::is_quiet) {
            return Ok(socket);
        }
        self.input.clear();
        connect(plan).await
    }

    /// Nothing is retried: a server that drops requests must not look healthy.
    pub async fn request(&mut self, plan: &Plan, ask: Ask) -> Outcome {
        let deadline = ring::now() + plan.timeout;
        let socket = self.open(plan).await?;
        let mut expected = Expected::default();
        socket.write_with(|out| expected = plan.workload.push_request(out, ask));
        self.read_head(&socket, deadline).await?;
        let mut check = Check::new(expected, self.response.status, &self.response.fields);
        self.read_body(plan, &socket, &mut check, deadline).await?;
        if !self.input.is_empty() {
            return Err(Failed::new(Failure::Malformed, "more bytes followed the response"));
        }
        // Asking also has the socket watched, so that a close while it is idle is not taken for an error.
        self.socket = Some(socket).filter(|socket| self.response.keeps_alive() && socket.is_quiet());
        check.finish()
    }

    /// Reads up to the end of the final response's head.
    async fn read_head(&mut self, socket: &Transport, deadline: Instant) -> Result<(), Failed> {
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

    async fn read_body(
        &mut self,
        plan: &Plan,
        socket: &Transport,
        check: &mut Check,
        mut deadline: Instant,
    ) -> Result<(), Failed> {
        let mut decoder = BodyDecoder::new(Framing::of_response(&self.response, Method::Get)?);
        loop {
            match decoder.decode(&mut self.input)? {
                Decoded::Data(data) => {
                    check.take(&data)?;
                    deadline += check.keep_pace(plan).await;
                }
                Decoded::NeedMore if self.receive(socket, deadline).await? == 0 => decoder.close()?,
                Decoded::NeedMore => {}
                Decoded::End => return Ok(()),
            }
        }
    }

    async fn receive(&mut self, socket: &Transport, deadline: Instant) -> Result<usize, Failed> {
        // Checked here too, because a response without end never makes the socket wait.
        let timeout = deadline.checked_duration_since(ring::now()).ok_or_else(Failed::timed_out)?;
        socket.receive(&mut self.input, timeout).await.map_err(|cause| match cause.kind() {
            io::ErrorKind::TimedOut => Failed::timed_out(),
            _ => Failed::new(Failure::Closed, cause),
        })
    }
}
