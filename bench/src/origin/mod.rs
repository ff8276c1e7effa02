//! The built-in origin, and the canned responder that shares its listening threads.

mod canned;
mod site;

use std::cell::Cell;
use std::net::{SocketAddr, TcpListener};
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;
use std::{fmt, io};

use bytes::Bytes;
use ringroad_net::listen_per_core;
use ringroad_ring::{self as ring, Listener};
use socket2::SockRef;

use crate::core_thread::CoreThread;

/// How long a peer may stay silent, or refuse to read. It is longer than proxies keep an idle connection.
const TIMEOUT: Duration = Duration::from_secs(600);
/// With more than this queued on a connection, it waits for the peer.
const QUEUE_LIMIT_BYTES: usize = 256 << 10;
/// Otherwise the kernel takes megabytes for each stalled download, and a few thousand use up the host's `tcp_mem`.
const UNSENT_LIMIT_BYTES: u32 = 128 << 10;
/// A thread closes any connection beyond these.
const CONNECTION_LIMIT: usize = 1 << 20;
const PAUSE_AFTER_ACCEPT_ERROR: Duration = Duration::from_millis(50);

/// An HTTP/1.1 server of made-up content. It stops when it is dropped.
///
/// `/` is a small cacheable page. `/objects/SIZE/NAME` is a cacheable object, such as `/objects/32K/logo`, and
/// `/uncacheable/SIZE/NAME` is one marked `no-store`. An object's bytes follow from its path.
pub struct Origin {
    address: SocketAddr,
    threads: Vec<(Arc<Requests>, CoreThread)>,
}

impl Origin {
    /// Serves on a thread of its own. With port 0, the kernel chooses one.
    pub fn start(address: SocketAddr) -> io::Result<Self> {
        Self::serving(address, Service::Objects, 1)
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// How many requests have arrived. Each is counted before it is answered.
    pub fn requests(&self) -> u64 {
        self.threads.iter().map(|(requests, _)| requests.0.load(Ordering::Relaxed)).sum()
    }

    pub(crate) fn serving(address: SocketAddr, service: Service, threads: usize) -> io::Result<Self> {
        let mut origin = Self { address, threads: Vec::new() };
        for listener in listen_per_core(address, threads, None)? {
            origin.address = listener.local_addr()?;
            if matches!(service, Service::Objects) {
                SockRef::from(&listener).set_tcp_notsent_lowat(UNSENT_LIMIT_BYTES)?;
            }
            let (service, requests) = (service.clone(), Arc::<Requests>::default());
            let counter = requests.clone();
            let thread = CoreThread::start("bench-origin", move || accept(listener, service, counter))?;
            origin.threads.push((requests, thread));
        }
        Ok(origin)
    }
}

impl fmt::Debug for Origin {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Origin").field("address", &self.address).finish_non_exhaustive()
    }
}

#[derive(Clone)]
pub(crate) enum Service {
    Objects,
    /// The whole reply, head and body.
    Canned(Bytes),
}

impl Service {
    pub fn canned(body_bytes: usize) -> Self {
        Self::Canned(canned::reply(body_bytes))
    }
}

/// Aligned so that threads share no cache line.
#[derive(Default)]
#[repr(align(128))]
struct Requests(AtomicU64);

impl Requests {
    fn count_one(&self) {
        self.0.fetch_add(1, Ordering::Relaxed);
    }
}

async fn accept(listener: TcpListener, service: Service, requests: Arc<Requests>) {
    let mut listener = Listener::new(listener);
    let open = Rc::new(Cell::new(0));
    loop {
        let socket = match listener.accept().await {
            Ok(socket) if open.get() < CONNECTION_LIMIT => socket,
            Ok(_) => continue,
            Err(_) => {
                ring::sleep(PAUSE_AFTER_ACCEPT_ERROR).await;
                continue;
            }
        };
        let (service, requests, open) = (service.clone(), requests.clone(), open.clone());
        open.set(open.get() + 1);
        ring::spawn(async move {
            let served = match &service {
                Service::Objects => site::serve(&socket, &requests).await,
                Service::Canned(reply) => canned::serve(&socket, reply, &requests).await,
            };
            // A peer that fails or leaves concerns nobody else.
            if served.is_ok() {
                drop(socket.drain(0, TIMEOUT).await);
            }
            open.set(open.get() - 1);
        });
    }
}
