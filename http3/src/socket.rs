//! A port's UDP sockets. One call receives many datagrams (`recvmmsg`, GRO), and one sends a burst (GSO).

use std::io::{self, ErrorKind, IoSliceMut};
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::sync::Arc;
use std::time::Duration;

use bytes::BytesMut;
use quinn_proto::{EcnCodepoint, Transmit};
use quinn_udp::{RecvMeta, UdpSocketState};
use ringroad_ring::{self as ring, datagrams};
use socket2::{Domain, Type};

/// The kernel grants no more than `net.core.rmem_max` and `wmem_max`.
pub(crate) const KERNEL_BUFFER_BYTES: usize = 4 << 20;
const MESSAGES_PER_CALL: usize = 16;
/// The most that the kernel joins into one message.
pub(crate) const MESSAGE_BYTES: usize = 64 << 10;
/// So many of Ethernet's size fit one message.
const MOST_SEGMENTS: usize = 40;
const REST: Duration = Duration::from_millis(50);

pub struct Datagram {
    pub bytes: BytesMut,
    pub(crate) from: SocketAddr,
    /// Which of a wildcard port's addresses it was sent to. Replies must come from there.
    pub(crate) to: Option<IpAddr>,
    pub(crate) ecn: Option<EcnCodepoint>,
}

/// `count` sockets on one address.
pub fn bind(address: SocketAddr, count: usize) -> io::Result<Vec<UdpSocket>> {
    let open = |address: SocketAddr, is_shared| {
        let socket = socket2::Socket::new(Domain::for_address(address), Type::DGRAM, None)?;
        if address.is_ipv6() {
            socket.set_only_v6(true)?;
        }
        socket.set_reuse_port(is_shared)?;
        socket.set_recv_buffer_size(KERNEL_BUFFER_BYTES)?;
        socket.set_send_buffer_size(KERNEL_BUFFER_BYTES)?;
        socket.bind(&address.into())?;
        io::Result::Ok(UdpSocket::from(socket))
    };
    // `SO_REUSEPORT` would let us share the port with another server unawares; a plain bind notices one.
    let address = open(address, false)?.local_addr()?;
    (0..count).map(|_| open(address, true)).collect()
}

pub struct Socket {
    socket: Arc<UdpSocket>,
    state: UdpSocketState,
    pub address: SocketAddr,
}

impl Socket {
    pub fn new(socket: UdpSocket) -> io::Result<Self> {
        Ok(Self { state: UdpSocketState::new((&socket).into())?, address: socket.local_addr()?, socket: socket.into() })
    }

    pub fn may_fragment(&self) -> bool {
        self.state.may_fragment()
    }

    /// How many datagrams one send may carry.
    pub fn segments(&self) -> usize {
        self.state.max_gso_segments().min(MOST_SEGMENTS)
    }

    /// Never ends. The core's other work gets a turn after each batch.
    pub async fn receive(&self, mut take: impl FnMut(Datagram)) {
        let mut space = vec![0; MESSAGES_PER_CALL * MESSAGE_BYTES];
        loop {
            let outcome = datagrams::readable(&self.socket).await;
            match outcome.and_then(|()| self.receive_batch(&mut space, &mut take)) {
                Err(error) if error.kind() != ErrorKind::WouldBlock => {
                    tracing::debug!(target: "quic", "nothing is received on {}: {error}", self.address);
                    ring::sleep(REST).await;
                }
                _ => {}
            }
        }
    }

    fn receive_batch(&self, space: &mut [u8], take: &mut impl FnMut(Datagram)) -> io::Result<()> {
        let mut parts = space.chunks_mut(MESSAGE_BYTES);
        let mut buffers = [(); MESSAGES_PER_CALL].map(|()| IoSliceMut::new(parts.next().unwrap_or_default()));
        let mut messages = [RecvMeta::default(); MESSAGES_PER_CALL];
        let count = self.state.recv((&*self.socket).into(), &mut buffers, &mut messages)?;
        for (message, buffer) in messages.iter().zip(&buffers).take(count) {
            let ecn = message.ecn.and_then(|ecn| EcnCodepoint::from_bits(ecn as u8));
            for bytes in buffer.get(..message.len).unwrap_or_default().chunks(message.stride.max(1)) {
                take(Datagram { bytes: bytes.into(), from: message.addr, to: message.dst_ip, ecn });
            }
        }
        Ok(())
    }

    /// Returns false if the kernel has no room. Any other failure is a loss like those on the way.
    pub fn try_send(&self, transmit: &Transmit, buffer: &[u8]) -> bool {
        let transmit = quinn_udp::Transmit {
            destination: transmit.destination,
            ecn: transmit.ecn.and_then(|ecn| quinn_udp::EcnCodepoint::from_bits(ecn as u8)),
            contents: &buffer[..transmit.size],
            segment_size: transmit.segment_size,
            src_ip: transmit.src_ip,
        };
        !self.state.try_send((&*self.socket).into(), &transmit).is_err_and(|it| it.kind() == ErrorKind::WouldBlock)
    }

    pub async fn send(&self, transmit: &Transmit, buffer: &[u8]) {
        while !self.try_send(transmit, buffer) && datagrams::writable(&self.socket).await.is_ok() {}
    }
}
