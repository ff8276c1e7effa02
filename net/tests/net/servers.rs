//! Name servers on loopback, and a resolver that knows no others.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::net::{IpAddr, SocketAddr, TcpListener, TcpStream, UdpSocket};
use std::path::{Path, PathBuf};
use std::process::{Child, Command};
use std::sync::{Arc, Mutex};
use std::time::Duration;
use std::{env, thread};

use hickory_proto::op::{Message, ResponseCode};
use hickory_proto::rr::{Name, RData, Record};
use ringroad_config::{Config, Environment, Records};
use ringroad_net::{Lookups, Resolver};
use tempfile::TempDir;

pub struct Dnsmasq {
    pub address: SocketAddr,
    child: Child,
    home: TempDir,
}

impl Dnsmasq {
    /// A server that forwards nothing and knows only what `options` say. Nothing if it is not installed.
    pub fn start(options: &str) -> Option<Dnsmasq> {
        let path = env::var_os("PATH").unwrap_or_default();
        let folders = env::split_paths(&path).chain(["/usr/sbin", "/sbin"].map(PathBuf::from));
        let Some(program) = folders.map(|folder| folder.join("dnsmasq")).find(|program| program.is_file()) else {
            assert!(env::var_os("CI").is_none(), "dnsmasq is missing; install dnsmasq-base");
            eprintln!("skipped: dnsmasq is missing; install dnsmasq-base");
            return None;
        };
        // Another process may take the port between its choice and its use.
        Some((0..10).find_map(|_| Dnsmasq::try_start(&program, options)).expect("dnsmasq starts"))
    }

    fn try_start(program: &Path, options: &str) -> Option<Dnsmasq> {
        let address = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
        let home = TempDir::new().unwrap();
        let fixed = "--no-daemon --conf-file=/dev/null --no-resolv --no-hosts --local=/#/ --bind-interfaces \
            --listen-address=127.0.0.1 --log-queries --log-facility=-";
        let child = Command::new(program)
            .args(fixed.split_whitespace().chain(options.split_whitespace()))
            .arg(format!("--port={}", address.port()))
            .stderr(File::create(home.path().join("log")).unwrap())
            .spawn()
            .unwrap();
        let mut server = Dnsmasq { address, child, home };
        for _ in 0..3000 {
            if server.child.try_wait().unwrap().is_some() {
                break;
            } else if server.log().contains("started") && TcpStream::connect(address).is_ok() {
                return Some(server);
            }
            thread::sleep(Duration::from_millis(10));
        }
        eprintln!("{}", server.log());
        None
    }

    /// Each as `[TYPE] NAME from ADDRESS`. A query is logged before it is answered.
    pub fn queries(&self) -> Vec<String> {
        self.log().lines().filter_map(|line| Some(format!("[{}", line.split_once(" query[")?.1))).collect()
    }

    fn log(&self) -> String {
        fs::read_to_string(self.home.path().join("log")).unwrap()
    }
}

impl Drop for Dnsmasq {
    fn drop(&mut self) {
        let _ = (self.child.kill(), self.child.wait());
    }
}

/// A server for what a real one cannot be told to do.
pub struct Scripted {
    pub address: SocketAddr,
    names: Arc<Mutex<Vec<String>>>,
}

impl Scripted {
    /// `script` gets the number of each query from 0 and an empty answer to it, and gives the datagrams to send.
    pub fn start(script: impl Fn(usize, Message) -> Vec<Message> + Send + 'static) -> Scripted {
        Self::on(UdpSocket::bind("127.0.0.1:0").unwrap(), script)
    }

    /// The same, but a query over TCP gets the address 192.0.2.`last`.
    pub fn with_tcp(last: u8, script: impl Fn(usize, Message) -> Vec<Message> + Send + 'static) -> Scripted {
        let bind_both = |_| {
            let listener = TcpListener::bind("127.0.0.1:0").unwrap();
            Some((UdpSocket::bind(listener.local_addr().unwrap()).ok()?, listener))
        };
        let (socket, listener) = (0..10).find_map(bind_both).unwrap();
        thread::spawn(move || {
            for mut stream in listener.incoming().flatten() {
                let mut length = [0; 2];
                stream.read_exact(&mut length).unwrap();
                let mut query = vec![0; u16::from_be_bytes(length).into()];
                stream.read_exact(&mut query).unwrap();
                let answer = with_address(Message::from_vec(&query).unwrap().into_response(), None, last);
                let bytes = answer.to_vec().unwrap();
                stream.write_all(&[&(bytes.len() as u16).to_be_bytes()[..], &bytes].concat()).unwrap();
            }
        });
        Self::on(socket, script)
    }

    fn on(socket: UdpSocket, script: impl Fn(usize, Message) -> Vec<Message> + Send + 'static) -> Scripted {
        let server = Scripted { address: socket.local_addr().unwrap(), names: Arc::default() };
        let names = server.names.clone();
        thread::spawn(move || {
            let mut buffer = [0; 512];
            for number in 0.. {
                let (length, client) = socket.recv_from(&mut buffer).unwrap();
                let answer = Message::from_vec(&buffer[..length]).unwrap().into_response();
                names.lock().unwrap().push(answer.queries[0].name.to_ascii());
                for message in script(number, answer) {
                    socket.send_to(&message.to_vec().unwrap(), client).unwrap();
                }
            }
        });
        server
    }

    pub fn names(&self) -> Vec<String> {
        self.names.lock().unwrap().clone()
    }
}

/// Adds the address 192.0.2.`last`, with no time to live, for `name` or else for the name that was asked.
pub fn with_address(mut answer: Message, name: Option<&str>, last: u8) -> Message {
    let name = name.map_or_else(|| answer.queries[0].name.clone(), |name| Name::from_ascii(name).unwrap());
    answer.add_answer(Record::from_rdata(name, 0, RData::A(std::net::Ipv4Addr::new(192, 0, 2, last).into())));
    answer
}

pub fn failed(mut answer: Message) -> Message {
    answer.metadata.response_code = ResponseCode::ServFail;
    answer
}

/// A configuration folder whose `resolv.conf` is its own, and names no server.
pub struct Setup {
    home: TempDir,
    records: String,
}

/// A core's resolver.
pub struct Core {
    pub resolver: Resolver,
    pub records: Records,
    pub lookups: Lookups,
    pub folder: PathBuf,
}

impl Setup {
    pub fn asking(servers: &[SocketAddr]) -> Setup {
        let servers: Vec<_> = servers.iter().map(ToString::to_string).collect();
        let setup = Setup { home: TempDir::new().unwrap(), records: String::new() };
        setup
            .record("dns.resolv_conf STRING resolv.conf")
            .record(&format!("dns.nameservers STRING {}", servers.join(" ")))
    }

    pub fn record(mut self, line: &str) -> Setup {
        self.records += &format!("CONFIG proxy.config.{line}\n");
        self
    }

    pub fn file(self, name: &str, text: &str) -> Setup {
        fs::write(self.home.path().join(name), text).unwrap();
        self
    }

    pub fn run<T: 'static>(self, test: impl AsyncFnOnce(Core) -> T + 'static) -> T {
        let folder = self.home.path().to_owned();
        fs::write(folder.join("records.config"), &self.records).unwrap();
        let (config, problems) = Config::load(&folder, &Environment::default());
        let config = config.unwrap_or_else(|| panic!("{problems:?}"));
        let lookups = Lookups::for_config(&config).unwrap();
        let core = Core { resolver: Resolver::new(lookups.clone()), records: config.records, lookups, folder };
        ringroad_ring::run(None, async move { test(core).await }).unwrap()
    }

    /// What each name comes to, one after the other.
    pub fn resolve<const N: usize>(self, names: [&'static str; N]) -> [String; N] {
        self.run(async move |core| {
            let mut found = Vec::new();
            for name in names {
                found.push(core.resolve(name).await);
            }
            found.try_into().unwrap()
        })
    }
}

impl Core {
    /// The addresses with spaces between them, or the kind of failure.
    pub async fn resolve(&self, name: &str) -> String {
        self.resolve_for(name, [10, 0, 0, 1].into()).await
    }

    pub async fn resolve_for(&self, name: &str, client: IpAddr) -> String {
        match self.resolver.resolve(name, &self.records, client).await.map_err(|error| error.kind()) {
            Ok(addresses) => addresses.iter().map(ToString::to_string).collect::<Vec<_>>().join(" "),
            Err(kind) => format!("{kind:?}"),
        }
    }

    /// Resolves a name until it comes to something other than `old`.
    pub async fn next_answer(&self, name: &str, old: &str) -> String {
        for _ in 0..3000 {
            match self.resolve(name).await {
                found if found == old => ringroad_ring::sleep(Duration::from_millis(10)).await,
                found => return found,
            }
        }
        panic!("{name} stays {old}");
    }
}
