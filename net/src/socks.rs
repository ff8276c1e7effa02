//! The handshakes of SOCKS 4, 4a and 5 (RFC 1928 and RFC 1929), from either side. Only CONNECT is spoken.

mod wire;

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use bytes::{Buf, BytesMut};
use ringroad_config::Credentials;
use ringroad_ring::Socket;

use self::wire::{CONNECT, NO_AUTHENTICATION, NO_METHOD, PASSWORD, Reader, Stop};
pub use self::wire::{Host, Request, Version};

/// What a SOCKS server has said of an origin.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    Connected,
    Refused(u8),
}

/// Asks the server at the other end for `to`. An error is the server's own fault. The caller bounds the time.
pub async fn connect(
    socket: &Socket,
    version: Version,
    credentials: Option<&Credentials>,
    to: SocketAddr,
) -> io::Result<Verdict> {
    let (mut input, version) = (BytesMut::new(), if to.is_ipv6() { Version::V5 } else { version });
    if version == Version::V5 {
        socket.write(if credentials.is_some() {
            &[5, 2, NO_AUTHENTICATION, PASSWORD]
        } else {
            &[5, 1, NO_AUTHENTICATION]
        });
        match (read(socket, &mut input, |reader| reader.array()).await?, credentials) {
            ([5, NO_AUTHENTICATION], _) => {}
            ([5, PASSWORD], Some(credentials)) => {
                socket.write_with(|out| wire::write_credentials(credentials, out));
                if read(socket, &mut input, |reader| reader.array()).await? != [1, 0] {
                    return Err(io::Error::other("it refuses the user or the password"));
                }
            }
            _ => return Err(io::Error::other("it wants a kind of authentication that socks.config does not give")),
        }
    }
    socket.write_with(|out| wire::write_request(version, to, out));
    let verdict = read(socket, &mut input, |reader| reader.reply(version)).await?;
    // The origin may have spoken already.
    socket.put_back(input);
    Ok(verdict)
}

/// Reads a client's request, and leaves what follows it in `input`. The caller [answers](answer), and bounds the time.
pub async fn accept(socket: &Socket, input: &mut BytesMut) -> io::Result<Request> {
    let offers_none = read(socket, input, |reader| reader.greeting()).await?;
    if let Some(is_acceptable) = offers_none {
        socket.write(&[5, if is_acceptable { NO_AUTHENTICATION } else { NO_METHOD }]);
        if !is_acceptable {
            socket.drain(0, Duration::MAX).await?;
            return Err(io::Error::other("it insists on authentication"));
        }
    }
    let (command, request) = read(socket, input, |reader| reader.request()).await?;
    if command != CONNECT {
        socket.write(answer(request.version, false));
        socket.drain(0, Duration::MAX).await?;
        return Err(io::Error::other("it asks for something other than CONNECT"));
    }
    Ok(request)
}

/// The address that the proxy connects from is not told.
pub fn answer(version: Version, is_granted: bool) -> &'static [u8] {
    match (version, is_granted) {
        (Version::V4, true) => &[0, 90, 0, 0, 0, 0, 0, 0],
        (Version::V4, false) => &[0, 91, 0, 0, 0, 0, 0, 0],
        (Version::V5, true) => &[5, 0, 0, 1, 0, 0, 0, 0, 0, 0],
        (Version::V5, false) => &[5, 1, 0, 1, 0, 0, 0, 0, 0, 0],
    }
}

/// No message is longer than about 520 bytes, so `input` is bounded.
async fn read<T>(
    socket: &Socket,
    input: &mut BytesMut,
    parse: impl Fn(&mut Reader<'_>) -> Result<T, Stop>,
) -> io::Result<T> {
    loop {
        let mut reader = Reader::new(input);
        match parse(&mut reader) {
            Ok(value) => {
                input.advance(reader.position());
                return Ok(value);
            }
            Err(Stop::Malformed) => return Err(io::Error::other("it does not speak SOCKS")),
            Err(Stop::Short) if socket.receive(input, Duration::MAX).await? == 0 => {
                return Err(io::Error::other("it has closed the connection"));
            }
            Err(Stop::Short) => {}
        }
    }
}
