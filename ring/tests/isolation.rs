//! Sockets of one core share its buffers, and must never see each other's bytes.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::time::Duration;

use bytes::{Buf, BytesMut};
use futures_lite::future::poll_once;
use ringroad_ring::{self as ring, Listener, Socket};

const TIMEOUT: Duration = Duration::from_secs(20);

struct Pair {
    peer: TcpStream,
    socket: Socket,
    input: BytesMut,
    /// What `input` should hold.
    unread: Vec<u8>,
}

impl Pair {
    async fn receive(&mut self, bytes: &[u8]) {
        self.peer.write_all(bytes).unwrap();
        self.unread.extend_from_slice(bytes);
        while self.input.len() < self.unread.len() {
            assert_ne!(self.socket.receive(&mut self.input, TIMEOUT).await.unwrap(), 0);
        }
    }

    /// Then looks for more, which is when an empty buffer is given up.
    async fn consume(&mut self, len: usize) {
        self.input.advance(len);
        self.unread.drain(..len);
        assert!(poll_once(self.socket.receive(&mut self.input, TIMEOUT)).await.is_none());
    }

    /// Gives what the peer gets.
    async fn send(&mut self, bytes: &[u8]) -> Vec<u8> {
        let mut got = vec![0; bytes.len()];
        self.socket.write(bytes);
        self.socket.drain(0, TIMEOUT).await.unwrap();
        self.peer.read_exact(&mut got).unwrap();
        got
    }
}

async fn pair(address: SocketAddr, listener: &mut Listener) -> Pair {
    let peer = TcpStream::connect(address).unwrap();
    peer.set_nodelay(true).unwrap();
    let socket = listener.accept().await.unwrap();
    socket.options(|it| it.set_tcp_nodelay(true)).unwrap();
    Pair { peer, socket, input: BytesMut::new(), unread: Vec::new() }
}

#[test]
fn each_socket_has_only_its_own_bytes_however_they_are_divided_and_consumed() {
    for seed in 0..20 {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let address = listener.local_addr().unwrap();
        let steps = async move {
            let mut listener = Listener::new(listener);
            let (mut random, mut pairs) = (fastrand::Rng::with_seed(seed), Vec::new());
            for _ in 0..6 {
                pairs.push(pair(address, &mut listener).await);
            }
            for step in 0..500 {
                let (number, most) = (random.usize(..pairs.len()), [40, 3000, 9000][random.usize(..3)]);
                let mut bytes = vec![0; random.usize(1..most)];
                random.fill(&mut bytes);
                let it = &mut pairs[number];
                match random.u8(..20) {
                    0 => {
                        it.socket.write(&bytes);
                        *it = pair(address, &mut listener).await;
                    }
                    1..4 => assert!(it.send(&bytes).await == bytes, "seed {seed}, step {step}"),
                    4..9 => it.consume(it.unread.len()).await,
                    9 => it.consume(random.usize(..=it.unread.len())).await,
                    _ => it.receive(&bytes).await,
                }
                assert!(it.input == it.unread, "seed {seed}, step {step}");
            }
        };
        ring::run(None, steps).unwrap();
    }
}
