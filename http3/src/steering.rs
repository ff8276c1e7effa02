//! Which core a datagram belongs to. The first two bytes of its connection ID say, so a client keeps its core when its
//! address changes. The kernel and the cores apply the same rule. The next four bytes are the tag of its server.

use std::io;
use std::net::UdpSocket;
use std::time::Duration;

use libc::{BPF_A, BPF_ABS, BPF_ALU, BPF_B, BPF_H, BPF_JA, BPF_JMP, BPF_JSET, BPF_K, BPF_LD, BPF_MOD, BPF_RET};
use quinn_proto::{ConnectionId, ConnectionIdGenerator};

const ID_BYTES: usize = 14;
const PLACE_OF_TAG: usize = 2;
/// Where the ID lies in every version of QUIC (RFC 8999 section 5).
const LONG_HEADER: u8 = 0x80;
const PLACE_IN_LONG_HEADER: usize = 6;
const PLACE_IN_SHORT_HEADER: usize = 1;

/// `None` if it is too short to be a packet.
pub fn core_of(datagram: &[u8], cores: usize) -> Option<usize> {
    Some(usize::from(u16::from_be_bytes(*from_id_on(datagram)?.first_chunk()?)) % cores)
}

/// The ID that a new client makes up has a random one.
pub fn tag_of(datagram: &[u8]) -> Option<u32> {
    Some(u32::from_be_bytes(*from_id_on(datagram)?.get(PLACE_OF_TAG..)?.first_chunk()?))
}

fn from_id_on(datagram: &[u8]) -> Option<&[u8]> {
    datagram.get(if datagram.first()? & LONG_HEADER == 0 { PLACE_IN_SHORT_HEADER } else { PLACE_IN_LONG_HEADER }..)
}

/// Makes the kernel give each datagram to its core's socket, if that is among the `sockets` of this port.
pub fn steer(socket: &UdpSocket, cores: usize, sockets: usize) -> io::Result<()> {
    let step = |code: u32, k: usize| libc::sock_filter { code: code as u16, jt: 0, jf: 0, k: k as u32 };
    let program = [
        step(BPF_LD | BPF_B | BPF_ABS, 0),
        libc::sock_filter { jf: 2, ..step(BPF_JMP | BPF_JSET | BPF_K, LONG_HEADER.into()) },
        step(BPF_LD | BPF_H | BPF_ABS, PLACE_IN_LONG_HEADER),
        step(BPF_JMP | BPF_JA, 1),
        step(BPF_LD | BPF_H | BPF_ABS, PLACE_IN_SHORT_HEADER),
        step(BPF_ALU | BPF_MOD | BPF_K, cores),
        step(BPF_ALU | BPF_MOD | BPF_K, sockets),
        step(BPF_RET | BPF_A, 0),
    ];
    ringroad_ring::datagrams::steer(socket, &program)
}

/// Random IDs that lead to one core of one server.
#[derive(Clone, Copy)]
pub struct Ids {
    pub core: usize,
    pub cores: usize,
    pub tag: u32,
}

impl ConnectionIdGenerator for Ids {
    fn generate_cid(&mut self) -> ConnectionId {
        let mut id = [0; ID_BYTES];
        aws_lc_rs::rand::fill(&mut id).expect("the library aborts rather than fail to give random bytes");
        let round = usize::from(u16::from_be_bytes([id[0], id[1]])) % ((1 << 16) / self.cores);
        id[..2].copy_from_slice(&((round * self.cores + self.core) as u16).to_be_bytes());
        id[PLACE_OF_TAG..][..4].copy_from_slice(&self.tag.to_be_bytes());
        ConnectionId::new(&id)
    }

    fn cid_len(&self) -> usize {
        ID_BYTES
    }

    fn cid_lifetime(&self) -> Option<Duration> {
        None
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_kernel_and_the_cores_agree_on_where_an_id_leads() {
        let sockets = crate::bind(([127, 0, 0, 1], 0).into(), 3).unwrap();
        let (client, address) = (UdpSocket::bind("127.0.0.1:0").unwrap(), sockets[0].local_addr().unwrap());
        steer(&sockets[0], 5, 3).unwrap();
        for core in (0..5).cycle().take(200) {
            for header in [&[0x40][..], &[0xc0, 0, 0, 0, 1, ID_BYTES as u8]] {
                let (datagram, mut received) =
                    ([header, &Ids { core, cores: 5, tag: 0 }.generate_cid()].concat(), [0; 64]);
                client.send_to(&datagram, address).unwrap();
                sockets[core % 3].set_read_timeout(Some(Duration::from_secs(60))).unwrap();
                let len = sockets[core % 3].recv(&mut received).unwrap();

                assert_eq!((&received[..len], core_of(&datagram, 5)), (&datagram[..], Some(core)));
            }
        }
    }
}
