//! The real binary, in a folder of its own.

use std::fmt::Display;
use std::io::{BufRead, BufReader};
use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Output, Stdio};
use std::sync::atomic::{AtomicU32, Ordering};
use std::sync::{Arc, Mutex, mpsc};
use std::{fs, thread};

use rustix::fs::OFlags;
use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;

use super::{AUTHORITY, Connection, Origin, Reply, Request, TIMEOUT, TlsClient, eventually, get, request};

/// The binary, with none of the caller's settings in its environment.
pub fn ringroad() -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_ringroad"));
    command.env_clear().stdin(Stdio::null());
    command
}

/// A loopback address and port that no other test uses, so that none can race for it.
pub fn own_address() -> SocketAddr {
    static COUNT: AtomicU32 = AtomicU32::new(1);
    let (process, count) = (std::process::id(), COUNT.fetch_add(1, Ordering::Relaxed));
    let address = Ipv4Addr::new(127, 1 + (process % 250) as u8, (count / 250) as u8, 1 + (count % 250) as u8);
    (address, 20_000 + (process / 250 % 10_000) as u16).into()
}

/// A configuration folder.
pub struct Setup {
    pub address: SocketAddr,
    home: TempDir,
    records: String,
    environment: Vec<(String, String)>,
}

impl Setup {
    pub fn new() -> Self {
        let (address, home) = (own_address(), tempfile::tempdir().unwrap());
        let setup = Self { address, home, records: String::new(), environment: Vec::new() };
        let (store, state) = (setup.path("store"), setup.path("state"));
        [&store, &state].iter().for_each(|folder| fs::create_dir(folder).unwrap());
        setup
            .record("http.server_ports", format!("{}:ip-in={}", address.port(), address.ip()))
            .record("local_state_dir", state.display())
            .record("http.insert_cache_status", 1)
            .record("exec_thread.autoconfig", 0)
            .cores(2)
            .store_size("64M")
    }

    /// Makes its port an `ssl` one, with a certificate for `site.test`, `*.site.test` and its address, in `site.pem`.
    /// The authority is in `ca.pem`.
    pub fn tls(self) -> Self {
        let (ip, port) = (self.address.ip(), self.address.port());
        self.record("http.server_ports", format!("{port}:ssl:ip-in={ip}"))
            .file("site.pem", AUTHORITY.issue(&format!("site.test *.site.test {ip}")).combined())
            .file("ca.pem", AUTHORITY.pem())
            .file("ssl_multicert.config", "dest_ip=* ssl_cert_name=site.pem\n")
    }

    pub fn cores(self, count: usize) -> Self {
        self.record("exec_thread.limit", count)
    }

    pub fn store_size(self, size: &str) -> Self {
        let line = format!("{} {size}\n", self.path("store").display());
        self.file("storage.config", line)
    }

    /// Makes every hit come from the store.
    pub fn without_ram(self) -> Self {
        self.record("cache.ram_cache.size", 0)
    }

    /// `name` comes without `proxy.config.`; the type follows from the value.
    pub fn record(self, name: &str, value: impl Display) -> Self {
        let value = value.to_string();
        let kind = match value.trim_end_matches(['K', 'M', 'G']) {
            number if number.parse::<i64>().is_ok() => "INT",
            number if number.parse::<f64>().is_ok() => "FLOAT",
            _ => "STRING",
        };
        self.records_line(&format!("CONFIG proxy.config.{name} {kind} {value}"))
    }

    pub fn records_line(mut self, line: &str) -> Self {
        self.records += &format!("{line}\n");
        let records = self.records.clone();
        self.file("records.config", records)
    }

    pub fn file(self, name: &str, content: impl AsRef<[u8]>) -> Self {
        fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        fs::write(self.path(name), content).unwrap();
        self
    }

    pub fn env(mut self, name: &str, value: impl Display) -> Self {
        self.environment.push((name.into(), value.to_string()));
        self
    }

    pub fn folder(&self) -> &Path {
        self.home.path()
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder().join(name)
    }

    /// `ringroad` with these arguments, on this folder.
    pub fn command(&self, arguments: &[&str]) -> Command {
        let mut command = ringroad();
        command
            .args(arguments)
            .env("PROXY_CONFIG_CONFIG_DIR", self.folder())
            .env("STATE_DIRECTORY", self.path("lib"))
            .envs(self.environment.clone());
        command
    }

    /// Runs a command that ends by itself. Returns whether it succeeded, and all that it printed.
    pub fn run(&self, arguments: &[&str]) -> (bool, String) {
        let Output { status, stdout, stderr } = self.command(arguments).output().unwrap();
        (status.success(), String::from_utf8_lossy(&[stdout, stderr].concat()).into())
    }

    #[track_caller]
    pub fn start(self) -> Proxy {
        let command = self.command(&["run"]);
        self.start_with(command)
    }

    /// Starts one of the package's examples, each of which is a ringroad with a plugin of its own.
    #[track_caller]
    pub fn start_example(self, name: &str) -> Proxy {
        let program = Path::new(env!("CARGO_BIN_EXE_ringroad")).with_file_name("examples").join(name);
        assert!(program.exists(), "{name} is not built: run `cargo build --examples`, or all the tests");
        let mut command = Command::new(program);
        command.env_clear().stdin(Stdio::null()).arg("run").env("PROXY_CONFIG_CONFIG_DIR", self.folder());
        command.env("STATE_DIRECTORY", self.path("lib"));
        self.start_with(command)
    }

    #[track_caller]
    pub fn start_with(self, mut command: Command) -> Proxy {
        let mut child = command.stderr(Stdio::piped()).spawn().unwrap();
        let (lines, log) = (BufReader::new(child.stderr.take().unwrap()).lines(), Arc::new(Mutex::new(String::new())));
        let ((ready, is_ready), shared_log) = (mpsc::channel(), log.clone());
        let reader = thread::spawn(move || {
            for line in lines.map_while(Result::ok) {
                *shared_log.lock().unwrap() += &format!("{line}\n");
                if line.contains("ready: ") {
                    let _ = ready.send(());
                }
            }
        });
        let successors = Mutex::default();
        let proxy = Proxy {
            address: self.address,
            folder: self.folder().into(),
            setup: Some(self),
            child,
            successors,
            log,
            reader: Some(reader),
        };
        assert!(is_ready.recv_timeout(TIMEOUT).is_ok(), "ringroad did not start");
        proxy
    }
}

pub struct Proxy {
    pub address: SocketAddr,
    folder: PathBuf,
    setup: Option<Setup>,
    child: Child,
    /// The processes that upgrades have started.
    successors: Mutex<Vec<u32>>,
    log: Arc<Mutex<String>>,
    reader: Option<thread::JoinHandle<()>>,
}

impl Proxy {
    /// A folder that maps everything to `origin`, with two cores, a small store and `Cache-Status`.
    pub fn before(origin: &Origin) -> Setup {
        Setup::new().file("remap.config", format!("map / {}/\n", origin.url()))
    }

    pub fn setup(&self) -> &Setup {
        self.setup.as_ref().unwrap()
    }

    pub fn url(&self, path: &str) -> String {
        format!("http://{}{path}", self.address)
    }

    pub fn connect(&self) -> Connection {
        Connection::to(self.address)
    }

    /// HTTP/1.1 over TLS, as `site.test`.
    #[track_caller]
    pub fn connect_securely(&self) -> Connection {
        TlsClient::new().connect(self.address, "site.test")
    }

    /// Sends a request on a new connection, and leaves the reply to be read.
    pub fn begin(&self, request: Request) -> Connection {
        let mut connection = self.connect();
        connection.start(&request);
        connection
    }

    /// Begins `count` copies of a request, and gives the proxy time to take them in.
    pub fn begin_many(&self, count: usize, request: Request) -> Vec<Connection> {
        let connections = (0..count).map(|_| self.begin(request.clone())).collect();
        self.settle();
        connections
    }

    /// Makes round trips through every core, behind whatever was sent before.
    pub fn settle(&self) {
        (0..16).for_each(|number| _ = self.is_cached(&format!("/settle/{number}")));
    }

    #[track_caller]
    pub fn send(&self, request: Request) -> Reply {
        self.connect().send(request)
    }

    #[track_caller]
    pub fn get(&self, target: &str) -> Reply {
        self.send(get(target))
    }

    pub fn get_together(&self, count: usize, target: &str) -> Vec<Reply> {
        self.begin_many(count, get(target)).iter_mut().map(Connection::reply).collect()
    }

    #[track_caller]
    pub fn purge(&self, target: &str) -> u16 {
        self.send(request("PURGE", target)).status
    }

    /// Whether a fresh response is stored. The origin is not asked.
    pub fn is_cached(&self, target: &str) -> bool {
        self.send(get(target).field("Cache-Control", "only-if-cached"))
            .field("Cache-Status")
            .is_some_and(|status| status.contains("; hit"))
    }

    pub fn log(&self) -> String {
        self.log.lock().unwrap().clone()
    }

    /// Stops it, so that nothing more can come.
    pub fn whole_log(&mut self) -> String {
        self.signal(Signal::TERM);
        self.exit_status();
        self.reader.take().map(thread::JoinHandle::join);
        self.log()
    }

    /// The same, for a test that expects a panic in it.
    pub fn log_with_panics(mut self) -> String {
        self.whole_log();
        std::mem::take(&mut self.log.lock().unwrap())
    }

    /// Of the newest process.
    pub fn process_id(&self) -> u32 {
        self.successors.lock().unwrap().last().copied().unwrap_or(self.child.id())
    }

    pub(super) fn note_successor(&self, process_id: u32) {
        self.successors.lock().unwrap().push(process_id);
    }

    /// Those of its successors that have not ended. Their number may be another's by now, so the folder must fit too.
    fn live_successors(&self) -> Vec<Pid> {
        let folder = self.folder.as_os_str().as_encoded_bytes();
        let is_ours = |id: &&u32| {
            fs::read(format!("/proc/{id}/environ")).is_ok_and(|all| memchr::memmem::find(&all, folder).is_some())
        };
        self.successors.lock().unwrap().iter().filter(is_ours).filter_map(|&id| Pid::from_raw(id as i32)).collect()
    }

    /// Waits for the end of the process that the test has started, which may have a successor.
    pub fn first_exit_status(&mut self) -> ExitStatus {
        eventually("ringroad ended", || self.child.try_wait().unwrap().is_some());
        self.child.wait().unwrap()
    }

    /// The most memory that it has held so far.
    pub fn peak_resident_bytes(&self) -> usize {
        let status = fs::read_to_string(format!("/proc/{}/status", self.process_id())).unwrap();
        let line = status.lines().find(|line| line.starts_with("VmHWM:")).unwrap();
        line.split_whitespace().nth(1).unwrap().parse::<usize>().unwrap() << 10
    }

    /// The flags of each descriptor that it has for `path`.
    pub fn open_flags(&self, path: &Path) -> Vec<OFlags> {
        let folder = PathBuf::from(format!("/proc/{}", self.process_id()));
        let descriptors = fs::read_dir(folder.join("fd")).unwrap().flatten();
        let flags = |descriptor: fs::DirEntry| {
            let info = fs::read_to_string(folder.join("fdinfo").join(descriptor.file_name())).unwrap();
            let octal = info.lines().find_map(|line| line.strip_prefix("flags:")).unwrap().trim();
            OFlags::from_bits_retain(u32::from_str_radix(octal, 8).unwrap())
        };
        descriptors
            .filter(|descriptor| fs::read_link(descriptor.path()).is_ok_and(|to| to == path))
            .map(flags)
            .collect()
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_raw(self.process_id() as i32).unwrap(), signal).unwrap();
    }

    /// Stops it in good order, and returns its folder for another start.
    #[track_caller]
    pub fn stop(self) -> Setup {
        self.stop_with(Signal::TERM)
    }

    #[track_caller]
    pub fn stop_with(mut self, signal: Signal) -> Setup {
        self.signal(signal);
        let status = self.exit_status();
        assert!(status.success() || signal == Signal::KILL, "ringroad ended with {status}");
        self.setup.take().unwrap()
    }

    /// Waits for it to end by itself, and gives its log and its folder.
    pub fn await_crash(mut self) -> (String, Setup) {
        assert!(!self.exit_status().success());
        self.reader.take().map(thread::JoinHandle::join);
        (self.log(), self.setup.take().unwrap())
    }

    pub fn kill(self) -> Setup {
        self.stop_with(Signal::KILL)
    }

    #[track_caller]
    pub fn restart(self) -> Self {
        self.stop().start()
    }

    pub fn exit_status(&mut self) -> ExitStatus {
        eventually("its successors ended", || self.live_successors().is_empty());
        self.first_exit_status()
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.live_successors().into_iter().for_each(|id| _ = kill_process(id, Signal::KILL));
        let _ = (self.child.kill(), self.child.wait(), self.reader.take().map(thread::JoinHandle::join));
        if thread::panicking() {
            eprintln!("ringroad said:\n{}", self.log());
        } else {
            assert!(!self.log().contains("panicked"), "{}", self.log());
        }
    }
}
