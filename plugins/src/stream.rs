//! A plugin's own connection, for a protocol that is not HTTP.

use std::fmt;
use std::io;
use std::net::SocketAddr;
use std::os::fd::OwnedFd;
use std::path::PathBuf;
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use ringroad_ring::Socket;
use socket2::{Domain, SockAddr, Type};

use crate::{Core, Error, Result};

const WATER_MARK_BYTES: usize = 64 << 10;

/// What a plugin can connect to.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Endpoint {
    /// A TCP port.
    Tcp(SocketAddr),
    /// A Unix socket.
    Unix(PathBuf),
}

/// It stays on its core, and closes when it is dropped. Nothing here has a time limit: use [`Core::timeout`].
pub struct Stream(Socket);

impl Core {
    /// A failure has the status 502.
    pub async fn connect(&self, endpoint: &Endpoint) -> Result<Stream> {
        let connected = async {
            match endpoint {
                Endpoint::Tcp(address) => Socket::connect(*address).await,
                Endpoint::Unix(path) => {
                    Socket::connect_with(socket2::Socket::new(Domain::UNIX, Type::STREAM, None)?, SockAddr::unix(path)?)
                        .await
                }
            }
        };
        let failure = |why: io::Error| Error::new(format_args!("cannot connect to {endpoint}: {why}")).with_status(502);
        connected.await.map(Stream).map_err(failure)
    }

    /// Takes over a stream socket that is connected.
    pub fn adopt(&self, socket: OwnedFd) -> Result<Stream> {
        socket2::SockRef::from(&socket).peer_addr()?;
        Ok(Stream(Socket::adopt(socket)))
    }
}

impl Stream {
    /// Sends all that is queued, and then the end of the stream. The other side may still send.
    pub async fn finish(&self) -> Result<()> {
        self.0.drain(0, Duration::MAX).await?;
        Ok(self.0.shut_down_output()?)
    }

    /// Our end and the other one, if it is a TCP connection.
    pub fn addresses(&self) -> Option<(SocketAddr, SocketAddr)> {
        self.0.local_address().ok().zip(self.0.peer_address().ok())
    }

    /// Queues `bytes`, and waits while much is queued.
    pub async fn send(&self, bytes: &Bytes) -> Result<()> {
        self.0.write_shared(bytes);
        Ok(self.0.drain(WATER_MARK_BYTES, Duration::MAX).await?)
    }

    /// Appends what arrives next, and gives its length, or 0 at the end. Cancelling it loses nothing.
    pub async fn receive(&self, buffer: &mut BytesMut) -> Result<usize> {
        Ok(self.0.receive(buffer, Duration::MAX).await?)
    }

    /// Whether it is open, with nothing unread.
    pub fn is_quiet(&self) -> bool {
        self.0.is_quiet()
    }
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tcp(address) => address.fmt(f),
            Self::Unix(path) => write!(f, "unix:{}", path.display()),
        }
    }
}
