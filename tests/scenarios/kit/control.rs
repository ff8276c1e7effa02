//! Driving a proxy with `ringroad ctl`.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::process::{Command, Output};

use serde_json::Value;

use super::{Proxy, Setup, TIMEOUT};

/// What a command has printed, and how it has ended.
#[derive(Debug)]
pub struct Said {
    pub code: i32,
    pub out: String,
    pub errors: String,
}

impl Said {
    pub fn by(command: &mut Command) -> Self {
        let Output { status, stdout, stderr } = command.output().unwrap();
        let [out, errors] = [stdout, stderr].map(|bytes| String::from_utf8(bytes).unwrap());
        Self { code: status.code().unwrap(), out, errors }
    }

    #[track_caller]
    pub fn success(self) -> String {
        assert_eq!(self.code, 0, "{self:?}");
        self.out
    }

    /// It has failed as `traffic_ctl` does, and said this.
    #[track_caller]
    pub fn assert_failed(&self, cause: &str) {
        assert!(self.code == 2 && self.errors.contains(cause), "expected {cause:?} in {self:?}");
    }
}

impl Setup {
    /// Replaces a file in one step.
    pub fn rewrite(&self, name: &str, content: impl AsRef<[u8]>) {
        std::fs::write(self.path("rewritten"), content).unwrap();
        std::fs::rename(self.path("rewritten"), self.path(name)).unwrap();
    }

    pub fn append(&self, name: &str, line: &str) {
        self.rewrite(name, std::fs::read_to_string(self.path(name)).unwrap_or_default() + line + "\n");
    }

    /// A link to the binary, in the folder.
    pub fn link(&self, name: &str) -> PathBuf {
        let _ = std::fs::remove_file(self.path(name));
        std::os::unix::fs::symlink(env!("CARGO_BIN_EXE_ringroad"), self.path(name)).unwrap();
        self.path(name)
    }

    /// Like [`command`](Self::command), through such a link.
    pub fn command_named(&self, name: &str, arguments: &[&str]) -> Command {
        let (usual, mut command) = (self.command(arguments), Command::new(self.link(name)));
        command.env_clear().args(arguments).envs(usual.get_envs().filter_map(|(name, value)| Some((name, value?))));
        command
    }
}

impl Proxy {
    /// `line` is split at its spaces.
    pub fn try_ctl(&self, line: &str) -> Said {
        Said::by(self.setup().command(&["ctl"]).args(line.split(' ')))
    }

    #[track_caller]
    pub fn ctl(&self, line: &str) -> String {
        self.try_ctl(line).success()
    }

    /// By its name after `proxy.process.`.
    #[track_caller]
    pub fn metric(&self, name: &str) -> usize {
        self.ctl(&format!("metric get proxy.process.{name}")).split_whitespace().last().unwrap().parse().unwrap()
    }

    #[track_caller]
    pub fn ctl_json(&self, line: &str) -> Value {
        serde_json::from_str(&self.ctl(&format!("{line} --format json"))).unwrap()
    }

    #[track_caller]
    pub fn reload(&self) {
        self.ctl("config reload -m");
    }

    #[track_caller]
    pub fn upgrade(&self) {
        self.note_successor(self.ctl_json("server upgrade")["pid"].as_str().unwrap().parse().unwrap());
    }

    /// Sends `request` as it is, and gives the first response.
    pub fn rpc(&self, request: &str) -> Value {
        let (mut stream, mut line) =
            (UnixStream::connect(self.setup().path("state/jsonrpc20.sock")).unwrap(), String::new());
        stream.set_read_timeout(Some(TIMEOUT)).unwrap();
        stream.write_all(request.as_bytes()).unwrap();
        stream.shutdown(std::net::Shutdown::Write).unwrap();
        BufReader::new(stream).read_line(&mut line).unwrap();
        serde_json::from_str(&line).unwrap_or_default()
    }
}
