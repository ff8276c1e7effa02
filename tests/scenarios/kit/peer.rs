//! Other servers, run from a scratch folder on loopback.

use std::fs::{self, File};
use std::net::{SocketAddr, TcpStream};
use std::process::{Child, Command, Stdio};

use rustix::process::{Pid, Signal, kill_process};

use super::{Setup, eventually, installed, tool};

pub struct Peer {
    pub address: SocketAddr,
    child: Child,
    stop: Signal,
    setup: Setup,
}

impl Peer {
    /// The real Traffic Server on a folder made for ringroad, with what it needs besides.
    pub fn traffic_server(setup: Setup) -> Self {
        let (log, levels) = (setup.path("state"), if setup.path("logging.yaml").exists() { 3 } else { 0 });
        let mut setup = (setup.store_size("300M").cores(1).record("admin.user_id", "#-1"))
            .record("log.logfile_dir", log.display())
            .record("log.logging_enabled", levels)
            .record("crash_log_helper", "NULL")
            .record("net.connections_throttle", 500)
            .record("http.wait_for_cache", 1)
            // With a parent rule it would wait for a name server to name each origin's address.
            .record("cache.hostdb.disable_reverse_lookup", 1);
        let open = "ip_allow: [{apply: in, ip_addrs: [0/0, '::/0'], action: allow, methods: ALL}]\n";
        let needed = [
            "plugin.config",
            "cache.config",
            "hosting.config",
            "parent.config",
            "volume.config",
            "sni.yaml",
            "ssl_multicert.config",
            "remap.config",
        ];
        for (name, content) in needed.map(|name| (name, "")).into_iter().chain([("ip_allow.yaml", open)]) {
            if !setup.path(name).exists() {
                setup = setup.file(name, content);
            }
        }
        let mut command = tool("traffic_server");
        command.env("PROXY_CONFIG_CONFIG_DIR", setup.folder());
        Self::start(command, setup)
    }

    /// nginx, with `server` as the inside of its one server block.
    pub fn nginx(setup: Setup, server: &str) -> Self {
        let (home, address) = (setup.folder().display().to_string(), setup.address);
        let kinds = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"];
        let temporary = kinds.map(|kind| format!("{kind}_temp_path {home}/state;")).concat();
        let http = format!("access_log off; {temporary} server {{ listen {address}; root {home}; {server} }}");
        let setup = setup.file(
            "nginx.conf",
            format!("daemon off; master_process off; pid {home}/pid; events {{}} http {{ {http} }}"),
        );
        let mut command = tool("nginx");
        command.args(["-e", "stderr", "-c"]).arg(setup.path("nginx.conf"));
        Self::start(command, setup)
    }

    /// HAProxy, with these options on its one port and this line in its one proxy.
    pub fn haproxy(bind_options: &str, line: &str) -> Self {
        let (setup, timeouts) = (Setup::new(), "timeout client 60s\n timeout server 60s\n timeout connect 60s");
        let content = format!(
            "global\n maxconn 100\nlisten all\n mode http\n {timeouts}\n bind {} {bind_options}\n {line}\n",
            setup.address
        );
        let (setup, mut command) = (setup.file("haproxy.cfg", content), tool("haproxy"));
        command.arg("-f").arg(setup.path("haproxy.cfg"));
        Self::start(command, setup)
    }

    /// php-fpm with this many workers at its address, and one more at the socket `php.sock` in its folder.
    pub fn php_fpm(setup: Setup, workers: usize) -> Self {
        let pool = |name, listen: String, workers| {
            format!("[{name}]\nlisten={listen}\npm=static\npm.max_children={workers}\n")
        };
        let pools = pool("unix", setup.path("php.sock").display().to_string(), 1)
            + &pool("tcp", setup.address.to_string(), workers);
        let content = format!("[global]\nerror_log={}\n{pools}", setup.path("state/diags.log").display());
        let (setup, mut command) = (setup.file("fpm.conf", content), tool("php-fpm"));
        command
            .args(["--nodaemonize", "--allow-to-run-as-root", "-n", "-d", "log_errors=1", "-y"])
            .arg(setup.path("fpm.conf"));
        let mut peer = Self::start(command, setup);
        // It must have the chance to end its workers.
        peer.stop = Signal::TERM;
        peer
    }

    /// A server of SOCKS 5 alone, whose connections come from its own address. `login` is a user and a password.
    pub fn microsocks(setup: Setup, login: Option<[&str; 2]>) -> Self {
        let (mut command, ip) = (tool("microsocks"), setup.address.ip().to_string());
        command.args(["-i", &ip, "-b", &ip, "-p", &setup.address.port().to_string()]);
        command.args(login.iter().flat_map(|[user, password]| ["-u", user, "-P", password]));
        Self::start(command, setup)
    }

    /// A server of SOCKS 4 alone, for loopback. It tells of each connection in the file `output`.
    pub fn dante() -> Self {
        // It takes only an address that an interface has, so the port must be what no other test uses.
        let mut setup = Setup::new();
        setup.address = ([127, 0, 0, 1], 10_000 + (std::process::id() % 10_000) as u16).into();
        let content = format!(
            "logoutput: stderr\ninternal: {} port = {}\nexternal: 127.0.0.1\nclientmethod: none\nsocksmethod: none\n\
             client pass {{ from: 0/0 to: 0/0 }}\n\
             socks pass {{ from: 0/0 to: 127.0.0.0/8 proxyprotocol: socks_v4\nlog: connect }}\n",
            setup.address.ip(),
            setup.address.port()
        );
        let (setup, mut command) = (setup.file("danted.conf", content), tool("danted"));
        command.arg("-f").arg(setup.path("danted.conf")).arg("-p").arg(setup.path("pid"));
        let mut peer = Self::start(command, setup);
        peer.stop = Signal::TERM;
        peer
    }

    /// A name server for `.test` that asks no other. `None`, with a message, if it is not installed.
    pub fn dnsmasq(records: &[String]) -> Option<Self> {
        installed("dnsmasq").then(|| Self::dnsmasq_on(Setup::new(), records))
    }

    /// Another name server in the place of this one.
    pub fn with_other_names(self, records: &[String]) -> Self {
        let mut setup = Setup::new();
        setup.address = self.address;
        drop(self);
        Self::dnsmasq_on(setup, records)
    }

    fn dnsmasq_on(setup: Setup, records: &[String]) -> Self {
        let mut command = tool("dnsmasq");
        command.args([
            "--no-daemon",
            "--conf-file=/dev/null",
            "--no-resolv",
            "--no-hosts",
            "--bind-interfaces",
            "--local=/test/",
        ]);
        command
            .arg(format!("--listen-address={}", setup.address.ip()))
            .arg(format!("--port={}", setup.address.port()))
            .args(records);
        Self::start(command, setup)
    }

    fn start(mut command: Command, setup: Setup) -> Self {
        let output = File::create(setup.path("output")).unwrap();
        let child = command.stdin(Stdio::null()).stdout(output.try_clone().unwrap()).stderr(output).spawn().unwrap();
        let mut peer = Self { address: setup.address, child, stop: Signal::KILL, setup };
        eventually("the peer listens", || {
            let said = |name| fs::read_to_string(peer.setup.path(name)).unwrap_or_default();
            assert!(
                peer.child.try_wait().unwrap().is_none(),
                "{command:?} ended: {}{}",
                said("output"),
                said("state/diags.log")
            );
            TcpStream::connect(peer.address).is_ok()
        });
        peer
    }

    pub fn setup(&self) -> &Setup {
        &self.setup
    }
}

impl Drop for Peer {
    fn drop(&mut self) {
        if self.child.try_wait().is_ok_and(|status| status.is_none()) {
            let _ = (kill_process(Pid::from_child(&self.child), self.stop), self.child.wait());
        }
    }
}
