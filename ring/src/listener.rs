//! Accepting connections, with one multishot operation per listening socket.

use std::collections::VecDeque;
use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::Arc;

use io_uring::{opcode, types};

use crate::Socket;
use crate::operation::{Held, Operation};

pub struct Listener {
    socket: Arc<OwnedFd>,
    accepting: Option<Operation>,
}

impl Listener {
    /// Takes a socket that is already listening. Connections inherit its options, such as `TCP_NODELAY`.
    pub fn new(socket: impl Into<OwnedFd>) -> Self {
        Self { socket: Arc::new(socket.into()), accepting: None }
    }

    /// The kernel accepts ahead of this call, so keep calling it or drop the listener. After an error, such as
    /// running out of descriptors, the next call starts again.
    pub async fn accept(&mut self) -> io::Result<Socket> {
        loop {
            let accepting = self.accepting.get_or_insert_with(|| {
                let entry = opcode::AcceptMulti::new(types::Fd(self.socket.as_raw_fd())).flags(libc::SOCK_CLOEXEC);
                let held = Held::Accept { _listener: self.socket.clone(), accepted: VecDeque::new() };
                // SAFETY: the entry refers to the listening socket alone.
                unsafe { Operation::submit(entry.build(), held) }
            });
            if let Some(connection) = accepting.next_accepted().await {
                return Ok(Socket::adopt(connection));
            }
            if let Some(stopped) = self.accepting.take() {
                stopped.finish().await.0?;
            }
        }
    }

    /// Stops accepting, and gives the connections that the kernel has accepted ahead. Dropping would close them.
    pub async fn finish(self) -> Vec<Socket> {
        let (Some(mut accepting), mut accepted) = (self.accepting, Vec::new()) else { return Vec::new() };
        accepting.cancel();
        while let Some(connection) = accepting.next_accepted().await {
            accepted.push(Socket::adopt(connection));
        }
        accepted
    }
}
