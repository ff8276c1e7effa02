//! An origin that follows a script and remembers what it was asked.

use std::io::{self, BufReader, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::ops::Deref;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::thread;

use rustls::ServerConfig;

use super::wire::{Body, Head};
use super::{Handshake, Script, Wire, reply};

pub struct Origin {
    pub address: SocketAddr,
    listener: TcpListener,
    shared: Arc<Shared>,
}

/// A request as the origin received it.
#[derive(Clone, Debug)]
pub struct Seen {
    head: Head,
    pub body: Vec<u8>,
    pub peer: SocketAddr,
    /// Which request this is, from zero.
    pub number: usize,
    pub tls: Handshake,
}

type Choose = Arc<dyn Fn(&Seen) -> Script + Send + Sync>;

struct Shared {
    choose: Mutex<Choose>,
    seen: Mutex<Vec<Seen>>,
    peers: Mutex<Vec<SocketAddr>>,
    open_connections: AtomicUsize,
    body_bytes: AtomicUsize,
    stopped: AtomicBool,
    tls: Mutex<Option<Arc<ServerConfig>>>,
}

impl Origin {
    pub fn always(script: Script) -> Self {
        Self::serve(move |_| script.clone())
    }

    /// One script for each request in turn; any further request gets a 599.
    pub fn script(scripts: impl Into<Vec<Script>>) -> Self {
        let scripts = scripts.into();
        Self::serve(move |seen| scripts.get(seen.number).cloned().unwrap_or(reply(599).body("not in the script")))
    }

    /// Answers with these directives, and with the request's number as the body.
    pub fn counting(control: &'static str) -> Self {
        Self::serve(move |seen| reply(200).control(control).body(seen.number.to_string()))
    }

    pub fn serve(choose: impl Fn(&Seen) -> Script + Send + Sync + 'static) -> Self {
        Self::serve_on(TcpListener::bind("127.0.0.1:0").unwrap(), choose)
    }

    pub fn serve_on(listener: TcpListener, choose: impl Fn(&Seen) -> Script + Send + Sync + 'static) -> Self {
        socket2::SockRef::from(&listener).listen(4096).unwrap();
        let shared = Arc::new(Shared {
            choose: Mutex::new(Arc::new(choose)),
            seen: Mutex::default(),
            peers: Mutex::default(),
            open_connections: AtomicUsize::new(0),
            body_bytes: AtomicUsize::new(0),
            stopped: AtomicBool::new(false),
            tls: Mutex::default(),
        });
        let origin = Self {
            address: listener.local_addr().unwrap(),
            listener: listener.try_clone().unwrap(),
            shared: shared.clone(),
        };
        thread::spawn(move || {
            for stream in listener.incoming().take_while(|_| !shared.stopped.load(SeqCst)).flatten() {
                let shared = shared.clone();
                shared.peers.lock().unwrap().push(stream.peer_addr().unwrap_or(([0; 4], 0).into()));
                shared.open_connections.fetch_add(1, SeqCst);
                thread::spawn(move || {
                    let _ = shared.exchange(stream);
                    shared.open_connections.fetch_sub(1, SeqCst);
                });
            }
        });
        origin
    }

    /// From now on it speaks TLS.
    pub fn secured(self, config: Arc<ServerConfig>) -> Self {
        *self.shared.tls.lock().unwrap() = Some(config);
        self
    }

    /// Answers every further request this way.
    pub fn switch_to(&self, script: Script) {
        *self.shared.choose.lock().unwrap() = Arc::new(move |_| script.clone());
    }

    pub fn url(&self) -> String {
        format!("http{}://{}", if self.shared.tls.lock().unwrap().is_some() { "s" } else { "" }, self.address)
    }

    pub fn requests(&self) -> usize {
        self.shared.seen.lock().unwrap().len()
    }

    pub fn seen(&self) -> Vec<Seen> {
        self.shared.seen.lock().unwrap().clone()
    }

    #[track_caller]
    pub fn last(&self) -> Seen {
        self.seen().pop().expect("the origin has had a request")
    }

    pub fn connections(&self) -> usize {
        self.shared.peers.lock().unwrap().len()
    }

    /// Where each connection came from.
    pub fn peers(&self) -> Vec<SocketAddr> {
        self.shared.peers.lock().unwrap().clone()
    }

    pub fn open_connections(&self) -> usize {
        self.shared.open_connections.load(SeqCst)
    }

    pub fn body_bytes_sent(&self) -> usize {
        self.shared.body_bytes.load(SeqCst)
    }
}

impl Drop for Origin {
    fn drop(&mut self) {
        self.shared.stopped.store(true, SeqCst);
        let _ = socket2::SockRef::from(&self.listener).shutdown(Shutdown::Both);
    }
}

impl Shared {
    fn exchange(&self, stream: TcpStream) -> io::Result<()> {
        stream.set_nodelay(true)?;
        let peer = stream.peer_addr()?;
        let mut input = BufReader::new(Wire::accept(stream, self.tls.lock().unwrap().as_ref()));
        loop {
            let head = Head::read(&mut input)?;
            let mut seen = Seen { head, body: Vec::new(), peer, number: 0, tls: input.get_ref().handshake() };
            if seen.has("Expect") {
                input.get_mut().write_all(b"HTTP/1.1 100 Continue\r\n\r\n")?;
            }
            Body::of(&seen.head).unwrap_or(Body::Counted(0)).read_to_end(&mut input, &mut seen.body)?;
            {
                let mut all = self.seen.lock().unwrap();
                seen.number = all.len();
                all.push(seen.clone());
            }
            let choose = self.choose.lock().unwrap().clone();
            let count = |bytes| _ = self.body_bytes.fetch_add(bytes, SeqCst);
            if !choose(&seen).play(&seen, input.get_mut(), count)? {
                return Ok(());
            }
        }
    }
}

impl Seen {
    pub fn method(&self) -> &str {
        self.head.first_line.split(' ').next().unwrap()
    }

    pub fn target(&self) -> &str {
        self.head.first_line.split(' ').nth(1).unwrap()
    }
}

impl Deref for Seen {
    type Target = Head;

    fn deref(&self) -> &Head {
        &self.head
    }
}
