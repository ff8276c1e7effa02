//! The least that a server on our ring can do: find the end of each head, and queue the same bytes.

use std::io;

use bytes::{Buf, Bytes, BytesMut};
use memchr::memmem::Finder;
use ringroad_ring::Socket;

use super::{QUEUE_LIMIT_BYTES, Requests, TIMEOUT};

const END_OF_HEAD: &[u8] = b"\r\n\r\n";

pub(super) fn reply(body_bytes: usize) -> Bytes {
    let mut reply = format!("HTTP/1.1 200 OK\r\nContent-Length: {body_bytes}\r\n\r\n").into_bytes();
    reply.resize(reply.len() + body_bytes, b'.');
    ringroad_ring::copy_for_sending(&reply)
}

pub(super) async fn serve(socket: &Socket, reply: &Bytes, requests: &Requests) -> io::Result<()> {
    let (mut input, end_of_head) = (BytesMut::new(), Finder::new(END_OF_HEAD));
    while socket.receive(&mut input, TIMEOUT).await? > 0 {
        while let Some(start) = end_of_head.find(&input) {
            input.advance(start + END_OF_HEAD.len());
            requests.count_one();
            socket.write_shared(reply);
            if socket.queued() > QUEUE_LIMIT_BYTES {
                socket.drain(QUEUE_LIMIT_BYTES, TIMEOUT).await?;
            }
        }
        // Only what may begin the end of a head is worth keeping.
        input.advance(input.len().saturating_sub(END_OF_HEAD.len() - 1));
    }
    Ok(())
}
