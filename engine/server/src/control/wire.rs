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
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

/// The kernel takes 253 at once.
const BATCH: usize = 200;
const LONGEST_MESSAGE_BYTES: u64 = 1 << 30;
const SEND_TIMEOUT: Duration = Duration::from_secs(60);

pub struct Wire(UnixStream);

#[derive(Serialize, Deserialize)]
struct Envelope<M> {
    #[serde(flatten)]
    message: M,
    /// How many follow.
    descriptors: usize,
}

impl Wire {
    pub fn new(stream: UnixStream) -> io::Result<Self> {
        stream.set_write_timeout(Some(SEND_TIMEOUT))?;
        Ok(Self(stream))
    }

    pub fn send(&self, message: impl Serialize, descriptors: &[BorrowedFd<'_>]) -> io::Result<()> {
        let text = serde_json::to_string(&Envelope { message, descriptors: descriptors.len() })?;
        (&self.0).write_all(&[&(text.len() as u64).to_le_bytes(), text.as_bytes()].concat())?;
        for batch in descriptors.chunks(BATCH) {
            let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(BATCH))];
            let mut rights = SendAncillaryBuffer::new(&mut space);
            rights.push(SendAncillaryMessage::ScmRights(batch));
            sendmsg(&self.0, &[IoSlice::new(&[0])], &mut rights, SendFlags::NOSIGNAL)?;
        }
        Ok(())
    }

    pub fn has_message(&self, timeout: Duration) -> bool {
        is_ready(self.as_fd(), PollFlags::IN, timeout)
    }

    /// Waits for the next message.
    pub fn receive<M: DeserializeOwned>(&self) -> io::Result<(M, Vec<OwnedFd>)> {
        self.read_message().map_err(|error| match error.kind() {
            ErrorKind::UnexpectedEof | ErrorKind::ConnectionReset => io::Error::other("the other process has ended"),
            _ => error,
        })
    }

    pub fn close(&self) {
        let _ = self.0.shutdown(Shutdown::Write);
    }

    fn read_message<M: DeserializeOwned>(&self) -> io::Result<(M, Vec<OwnedFd>)> {
        let (mut len, mut text, mut descriptors) = ([0; 8], Vec::new(), Vec::new());
        (&self.0).read_exact(&mut len)?;
        (&self.0).take(u64::from_le_bytes(len).min(LONGEST_MESSAGE_BYTES)).read_to_end(&mut text)?;
        let Envelope { message, descriptors: count } = serde_json::from_slice(&text)?;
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

fn is_ready(socket: BorrowedFd<'_>, flags: PollFlags, timeout: Duration) -> bool {
    poll(&mut [PollFd::new(&socket, flags)], Timespec::try_from(timeout).ok().as_ref()).is_ok_and(|ready| ready > 0)
}
