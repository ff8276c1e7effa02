//! Loopback delivers each write whole, and a network does not.

use std::io::{self, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::thread;
use std::time::Duration;

/// Relays connections to a server, and passes their bytes on in pieces of many sizes, with pauses.
pub struct Chopper {
    pub address: SocketAddr,
    listener: TcpListener,
}

impl Chopper {
    pub fn before(server: SocketAddr) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let chopper = Self { address: listener.local_addr().unwrap(), listener: listener.try_clone().unwrap() };
        thread::spawn(move || {
            for (near, seed) in listener.incoming().map_while(Result::ok).zip(0..) {
                let Ok(far) = TcpStream::connect(server) else { continue };
                for (from, to) in [(near.try_clone().unwrap(), far.try_clone().unwrap()), (far, near)] {
                    thread::spawn(move || {
                        let _ = chop(&from, &to, seed);
                        to.shutdown(Shutdown::Write)
                    });
                }
            }
        });
        chopper
    }
}

impl Drop for Chopper {
    fn drop(&mut self) {
        let _ = socket2::SockRef::from(&self.listener).shutdown(Shutdown::Both);
    }
}

fn chop(mut from: &TcpStream, mut to: &TcpStream, seed: u64) -> io::Result<()> {
    let (mut random, mut piece) = (fastrand::Rng::with_seed(seed), [0; 9000]);
    to.set_nodelay(true)?;
    loop {
        let most = [8, 1460, 4096, piece.len()][random.usize(..4)];
        match from.read(&mut piece[..random.usize(1..=most)])? {
            0 => return Ok(()),
            len => to.write_all(&piece[..len])?,
        }
        thread::sleep(Duration::from_micros(random.u64(..600)));
    }
}
