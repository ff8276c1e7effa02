//! Messages between two processes: a length, JSON, and then the descriptors that go with it.

use std::io::{self, ErrorKind, IoSlice, IoSliceMut, Read, Write};
use std::mem::MaybeUninit;
use std::net::Shutdown;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::net::{
    RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer, SendAncillaryMessage, SendFlags,
    recvmsg, sendmsg,
};
use serde_json::Value as Json;

/// The kernel takes 253 at once.
const BATCH: usize = 200;
const LONGEST_MESSAGE_BYTES: u64 = 1 << 30;
const SEND_PATIENCE: Duration = Duration::from_secs(60);

pub struct Wire(UnixStream);

impl Wire {
    pub fn new(stream: UnixStream) -> io::Result<Self> {
        stream.set_write_timeout(Some(SEND_PATIENCE))?;
        Ok(Self(stream))
    }

    pub fn send(&self, mut message: Json, descriptors: &[BorrowedFd<'_>]) -> io::Result<()> {
        message["descriptors"] = descriptors.len().into();
        let text = message.to_string();
        (&self.0).write_all(&[&(text.len() as u64).to_le_bytes(), text.as_bytes()].concat())?;
        for batch in descriptors.chunks(BATCH) {
            let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(BATCH))];
            let mut rights = SendAncillaryBuffer::new(&mut space);
            rights.push(SendAncillaryMessage::ScmRights(batch));
            sendmsg(&self.0, &[IoSlice::new(&[0])], &mut rights, SendFlags::NOSIGNAL)?;
        }
        Ok(())
    }

    pub fn has_news(&self, patience: Duration) -> bool {
        is_ready(self.as_fd(), PollFlags::IN, patience)
    }

    /// Fails with the other side's reason, if that comes instead.
    pub fn expect(&self, step: &str) -> io::Result<(Json, Vec<OwnedFd>)> {
        let ended = |error: io::Error| match error.kind() {
            ErrorKind::UnexpectedEof | ErrorKind::ConnectionReset => io::Error::other("the other process has ended"),
            _ => error,
        };
        let (message, descriptors) = self.receive().map_err(ended)?;
        if message["step"] == step {
            return Ok((message, descriptors));
        }
        Err(io::Error::other(message["cause"].as_str().unwrap_or("the other process has spoken out of turn")))
    }

    pub fn close(&self) {
        let _ = self.0.shutdown(Shutdown::Write);
    }

    fn receive(&self) -> io::Result<(Json, Vec<OwnedFd>)> {
        let (mut len, mut text, mut descriptors) = ([0; 8], Vec::new(), Vec::new());
        (&self.0).read_exact(&mut len)?;
        (&self.0).take(u64::from_le_bytes(len).min(LONGEST_MESSAGE_BYTES)).read_to_end(&mut text)?;
        let message: Json = serde_json::from_slice(&text)?;
        let count = message["descriptors"].as_u64().unwrap_or(0) as usize;
        for _ in 0..count.div_ceil(BATCH) {
            let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(BATCH))];
            let mut rights = RecvAncillaryBuffer::new(&mut space);
            if recvmsg(&self.0, &mut [IoSliceMut::new(&mut [0])], &mut rights, RecvFlags::CMSG_CLOEXEC)?.bytes == 0 {
                return Err(ErrorKind::UnexpectedEof.into());
            }
            for message in rights.drain() {
                if let RecvAncillaryMessage::ScmRights(batch) = message {
                    descriptors.extend(batch);
                }
            }
        }
        if descriptors.len() < count {
            return Err(io::Error::other("there are too many descriptors for the limit on open files"));
        }
        Ok((message, descriptors))
    }
}

impl AsFd for Wire {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

/// Whether the other end is.
pub fn is_closed(socket: BorrowedFd<'_>) -> bool {
    is_ready(socket, PollFlags::RDHUP, Duration::ZERO)
}

fn is_ready(socket: BorrowedFd<'_>, flags: PollFlags, patience: Duration) -> bool {
    poll(&mut [PollFd::new(&socket, flags)], Timespec::try_from(patience).ok().as_ref()).is_ok_and(|ready| ready > 0)
}
