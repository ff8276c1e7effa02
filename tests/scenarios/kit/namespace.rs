//! A host of its own, as far as the network goes. It has no way out but the links that a test gives it.

use std::fs::File;
use std::io::Read;
use std::os::fd::AsFd;
use std::process::{Child, Command, Stdio};
use std::thread;

use rustix::thread::{LinkNameSpaceType, move_into_link_name_space};

use super::{installed, skip};

/// It lasts as long as a process that waits for the test's end, so none is left behind.
pub struct Namespace(Child);

impl Namespace {
    /// `None`, with a message, where this user may not make one. In CI that is a failure.
    pub fn new() -> Option<Self> {
        (installed("ip") && installed("nft")).then_some(())?;
        let mut holder = Command::new("unshare");
        holder.args(["--net", "sh", "-c", "echo; exec cat"]).stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut namespace = Self(holder.stderr(Stdio::null()).spawn().unwrap());
        if namespace.0.stdout.as_mut().unwrap().read_exact(&mut [0]).is_err() {
            skip("this user may not make a network namespace");
            return None;
        }
        namespace.run("ip link set lo up");
        Some(namespace)
    }

    /// Sockets and processes that `act` makes belong to this host for good.
    pub fn enter<T: Send>(&self, act: impl FnOnce() -> T + Send) -> T {
        let handle = File::open(format!("/proc/{}/ns/net", self.0.id())).unwrap();
        let inside = || {
            move_into_link_name_space(handle.as_fd(), Some(LinkNameSpaceType::Network)).unwrap();
            act()
        };
        thread::scope(|scope| scope.spawn(inside).join().unwrap())
    }

    #[track_caller]
    pub fn run(&self, script: &str) {
        let mut shell = Command::new("sh");
        shell.args(["-ec", script]).env("PATH", "/usr/sbin:/usr/bin:/sbin:/bin");
        let output = self.enter(|| shell.output().unwrap());
        assert!(output.status.success(), "{script}: {}", String::from_utf8_lossy(&output.stderr));
    }

    /// Joins `other` to it by a link called `name`, and makes it the other's router. In the network `number`, it has
    /// the addresses `10.number.0.1` and `fd00:number::1`, and the other has those that end in 2.
    pub fn attach(&self, other: &Self, name: &str, number: u8) {
        let up = |host| {
            format!(
                "ip address add 10.{number}.0.{host}/24 dev {name}
                 ip address add fd00:{number}::{host}/64 dev {name} nodad
                 ip link set {name} up"
            )
        };
        self.run(&format!("ip link add {name} type veth peer name {name} netns {}; {}", other.0.id(), up(1)));
        other.run(&format!(
            "{}; for to in 10.{number}.0.1 fd00:{number}::1; do ip route add default via $to; done",
            up(2)
        ));
    }
}

impl Drop for Namespace {
    fn drop(&mut self) {
        let _ = self.0.wait();
    }
}
