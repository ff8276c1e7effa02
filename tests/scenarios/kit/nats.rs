//! A real `nats-server`, and a relay that can cut one node off from it.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::path::PathBuf;
use std::process::{Child, Stdio};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;
use std::{fs, thread};

use serde_json::Value;
use tempfile::TempDir;

use super::{Setup, TIMEOUT, eventually, installed, own_address, tool};

pub struct Nats {
    pub address: SocketAddr,
    home: TempDir,
    child: Option<Child>,
}

impl Nats {
    /// Nothing if it is not installed.
    pub fn start() -> Option<Self> {
        let mut nats = Self::prepare()?;
        nats.run("");
        Some(nats)
    }

    /// One that is yet to [`run`](Self::run).
    pub fn prepare() -> Option<Self> {
        installed("nats-server").then(|| Self {
            address: own_address(),
            home: tempfile::tempdir().unwrap(),
            child: None,
        })
    }

    /// Starts it with these further settings, and with whatever it has stored.
    pub fn run(&mut self, settings: &str) {
        let store = self.home.path().display();
        let jetstream = format!("jetstream {{ store_dir: \"{store}\", max_file_store: 8G }}");
        self.run_as(&format!("listen: \"{}\"\n{jetstream}\n{settings}\n", self.address), &[]);
    }

    /// Starts it with this whole configuration, and these arguments.
    pub fn run_as(&mut self, config: &str, arguments: &[&str]) {
        self.kill();
        let (config, log) = (self.file("nats.conf", config), self.file("log", ""));
        let child =
            tool("nats-server").arg("-c").arg(config).arg("-l").arg(&log).args(arguments).stdin(Stdio::null()).spawn();
        let child = self.child.insert(child.unwrap());
        eventually("nats-server was ready", || {
            let said = fs::read_to_string(&log).unwrap();
            assert!(child.try_wait().unwrap().is_none(), "nats-server has ended: {said}");
            said.contains("Server is ready")
        });
    }

    pub fn kill(&mut self) {
        self.child.take().map(|mut child| (child.kill(), child.wait()));
    }

    pub fn file(&self, name: &str, content: &str) -> PathBuf {
        fs::write(self.home.path().join(name), content).unwrap();
        self.home.path().join(name)
    }

    /// Where JetStream keeps its streams.
    pub fn store(&self) -> PathBuf {
        self.home.path().join("jetstream")
    }

    /// Sends a request, such as one of JetStream's API, and gives the answer.
    #[track_caller]
    pub fn request(&self, subject: &str, payload: &str) -> Value {
        let mut stream = TcpStream::connect(self.address).unwrap();
        stream.set_read_timeout(Some(TIMEOUT)).unwrap();
        let len = payload.len();
        write!(stream, "CONNECT {{\"verbose\":false}}\r\nSUB reply 1\r\nPUB {subject} reply {len}\r\n{payload}\r\n")
            .unwrap();
        let mut lines = BufReader::new(stream).lines().map(Result::unwrap).skip_while(|line| !line.starts_with("MSG"));
        let answer: Value = serde_json::from_str(&lines.nth(1).unwrap()).unwrap();
        assert!(answer["error"].is_null(), "{answer}");
        answer
    }
}

impl Drop for Nats {
    fn drop(&mut self) {
        self.kill();
    }
}

impl Setup {
    /// Makes it a node of the fleet whose NATS server is at `address`.
    pub fn in_fleet(self, address: SocketAddr, name: &str) -> Self {
        self.record("fleet.servers", format!("nats://{address}"))
            .record("fleet.node_name", name)
            .record("fleet.secret_file", "fleet.secret")
            .records_line("CONFIG proxy.config.fleet.timeout STRING 20s")
            .file("fleet.secret", "the secret of this fleet\n")
    }

    /// For a node that is to start while NATS is down.
    pub fn quick_to_give_up(self) -> Self {
        self.records_line("CONFIG proxy.config.fleet.timeout STRING 1s")
    }
}

/// Passes connections on to a server, until the test ends.
pub struct Relay {
    pub address: SocketAddr,
    is_stalled: Arc<AtomicBool>,
    listener: TcpListener,
}

impl Relay {
    pub fn before(server: SocketAddr) -> Self {
        let listener = TcpListener::bind(own_address()).unwrap();
        let relay = Self { address: listener.local_addr().unwrap(), is_stalled: Arc::default(), listener };
        let (listener, is_stalled) = (relay.listener.try_clone().unwrap(), relay.is_stalled.clone());
        thread::spawn(move || {
            for client in listener.incoming().map_while(Result::ok) {
                let Ok(server) = TcpStream::connect(server) else { continue };
                for (from, to) in [(&client, &server), (&server, &client)] {
                    let (from, to, is_stalled) =
                        (from.try_clone().unwrap(), to.try_clone().unwrap(), is_stalled.clone());
                    thread::spawn(move || pass_on(from, to, &is_stalled));
                }
            }
        });
        relay
    }

    /// While it is stalled, connections stay open and nothing passes.
    pub fn stall(&self, is_stalled: bool) {
        self.is_stalled.store(is_stalled, SeqCst);
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.stall(false);
        let _ = socket2::SockRef::from(&self.listener).shutdown(Shutdown::Both);
    }
}

fn pass_on(mut from: TcpStream, mut to: TcpStream, is_stalled: &AtomicBool) {
    let (mut buffer, _) = ([0; 16 << 10], to.set_nodelay(true));
    while let Ok(len @ 1..) = from.read(&mut buffer) {
        while is_stalled.load(SeqCst) {
            thread::sleep(Duration::from_millis(2));
        }
        if to.write_all(&buffer[..len]).is_err() {
            break;
        }
    }
    let _ = to.shutdown(Shutdown::Both);
}
