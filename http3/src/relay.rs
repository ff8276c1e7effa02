//! Keeps connections alive through a restart or an upgrade. Only the newest server reads the ports' sockets, and it
//! passes on the datagrams whose connection IDs bear an earlier server's tag. Each server sends for itself.
//!
//! A message is `PORT FROM TO ECN`, a line feed and the datagram. Releases must agree on that, and on where the tag is.

use std::io::{self, ErrorKind, IoSlice};
use std::net::{SocketAddr, UdpSocket};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixDatagram;
use std::sync::Arc;
use std::time::Duration;

use quinn_proto::EcnCodepoint;
use ringroad_ring::{self as ring, datagrams};
use socket2::SockRef;

use crate::socket::{Datagram, KERNEL_BUFFER_BYTES, MESSAGE_BYTES};
use crate::steering::tag_of;

const MESSAGES_PER_TURN: usize = 64;
const REST: Duration = Duration::from_millis(50);

/// The way to one server.
pub struct RelayChannel {
    pub tag: u32,
    pub socket: OwnedFd,
}

pub struct Relay {
    tag: u32,
    /// A Unix socket, of which only what all datagram sockets have is used.
    inlet: Arc<UdpSocket>,
    earlier: Vec<RelayChannel>,
}

impl RelayChannel {
    pub fn try_clone(&self) -> io::Result<Self> {
        Ok(Self { tag: self.tag, socket: self.socket.try_clone()? })
    }

    /// False if the server has ended. If it has no room, that is a loss like those on the way.
    fn send(&self, parts: &[IoSlice<'_>]) -> bool {
        let sent = SockRef::from(&self.socket).send_vectored_with_flags(parts, libc::MSG_DONTWAIT | libc::MSG_NOSIGNAL);
        !sent.is_err_and(|error| matches!(error.kind(), ErrorKind::ConnectionRefused | ErrorKind::NotConnected))
    }
}

impl Relay {
    /// Leaves in `relay_channels` what the next server will need: those that still lead somewhere, and its own.
    pub fn new(relay_channels: &mut Vec<RelayChannel>) -> io::Result<Self> {
        relay_channels.retain(|channel| channel.send(&[]));
        let earlier = relay_channels.iter().map(RelayChannel::try_clone).collect::<io::Result<_>>()?;
        let ((inlet, send_side), mut tag) = (UnixDatagram::pair()?, [0; 4]);
        inlet.set_nonblocking(true)?;
        SockRef::from(&send_side).set_send_buffer_size(KERNEL_BUFFER_BYTES)?;
        aws_lc_rs::rand::fill(&mut tag).map_err(|_| io::Error::other("there are no random bytes"))?;
        let tag = u32::from_be_bytes(tag);
        relay_channels.push(RelayChannel { tag, socket: send_side.into() });
        Ok(Self { tag, inlet: Arc::new(OwnedFd::from(inlet).into()), earlier })
    }

    pub fn tag(&self) -> u32 {
        self.tag
    }

    /// Says whether the datagram was an earlier server's. `port` is the address that the configuration gives.
    pub fn pass_on(&self, port: SocketAddr, Datagram { bytes, from, to, ecn }: &Datagram) -> bool {
        self.earlier.iter().find(|channel| tag_of(bytes) == Some(channel.tag)).is_some_and(|channel| {
            let (to, ecn) = (to.map_or("-".into(), |to| to.to_string()), ecn.map_or(0, |ecn| ecn as u8));
            channel.send(&[IoSlice::new(format!("{port} {from} {to} {ecn}\n").as_bytes()), IoSlice::new(bytes)])
        })
    }

    /// Gives `take` what later servers pass on, with its port. It never ends.
    pub async fn receive(&self, mut take: impl FnMut(SocketAddr, Datagram)) {
        let mut space = vec![0; MESSAGE_BYTES];
        loop {
            if datagrams::readable(&self.inlet).await.is_err() {
                ring::sleep(REST).await;
            }
            for _ in 0..MESSAGES_PER_TURN {
                let Ok(len) = self.inlet.recv(&mut space) else { break };
                read(&space[..len]).into_iter().for_each(|(port, datagram)| take(port, datagram));
            }
        }
    }
}

fn read(message: &[u8]) -> Option<(SocketAddr, Datagram)> {
    let (line, rest) = message.split_at(message.iter().position(|&byte| byte == b'\n')?);
    let mut words = str::from_utf8(line).ok()?.split(' ');
    let (port, from, to) = (words.next()?.parse().ok()?, words.next()?.parse().ok()?, words.next()?.parse().ok());
    let ecn = EcnCodepoint::from_bits(words.next()?.parse().ok()?);
    Some((port, Datagram { bytes: rest[1..].into(), from, to, ecn }))
}

#[cfg(test)]
mod tests {
    use quinn_proto::ConnectionIdGenerator;

    use super::*;
    use crate::steering::Ids;

    #[test]
    fn a_datagram_reaches_the_server_whose_tag_it_bears_for_as_long_as_that_lives() {
        let (mut relay_channels, port) = (Vec::new(), "[::]:443".parse().unwrap());
        let [first, second, third] = [(); 3].map(|()| Relay::new(&mut relay_channels).unwrap());
        let (from, to, ecn) = ("[fe80::1%2]:5".parse().unwrap(), "::1".parse().ok(), Some(EcnCodepoint::Ce));
        let [for_first, for_second, for_third] = [&first, &second, &third].map(|relay| {
            let id = Ids { core: 0, cores: 1, tag: relay.tag }.generate_cid();
            Datagram { bytes: [b"\x40", &id[..], b"\n and more"].concat()[..].into(), from, to, ecn }
        });
        drop(second);

        assert_eq!([&for_first, &for_second, &for_third].map(|it| third.pass_on(port, it)), [true, false, false]);

        let mut space = [0; 200];
        let len = std::iter::repeat_with(|| first.inlet.recv(&mut space).unwrap()).find(|&len| len > 0).unwrap();
        let (named, got) = read(&space[..len]).unwrap();
        assert_eq!((named, got.bytes, got.from, got.to, got.ecn), (port, for_first.bytes, from, to, ecn));
        Relay::new(&mut relay_channels).unwrap();
        assert_eq!(relay_channels.len(), 3);
    }
}
