//! An HTTP/3 client that we did not write: aioquic, driven through `quic.py`.

use std::io::{BufRead, BufReader, Write};
use std::net::SocketAddr;
use std::path::Path;
use std::process::{Child, ChildStdout, Command, Stdio};

use serde_json::{Value, json};

use super::{AUTHORITY, Setup};

pub struct Quic {
    child: Child,
    answers: BufReader<ChildStdout>,
}

#[derive(Debug)]
pub struct Answer {
    /// Interim heads, the final one, and trailers.
    pub heads: Vec<Vec<(String, String)>>,
    pub body: super::client::Content,
    /// `"whole"`, or the code of the stream's reset.
    pub end: Value,
}

/// The fields of a request to `site.test`.
pub fn h3(method: &str, path: &str, more: &[(&str, &str)]) -> Value {
    let own = [(":method", method), (":scheme", "https"), (":authority", "site.test"), (":path", path)];
    let is_replaced = |name| more.iter().any(|(other, _)| *other == name);
    own.iter().filter(|(name, _)| !is_replaced(*name)).chain(more).map(|(name, value)| json!([name, value])).collect()
}

impl Setup {
    /// Like [`tls`](Self::tls), with a `quic` port of the same number.
    pub fn quic(self) -> Self {
        let (ip, port) = (self.address.ip(), self.address.port());
        self.tls().record("http.server_ports", format!("{port}:ssl:ip-in={ip} {port}:quic:ip-in={ip}"))
    }
}

impl Quic {
    /// `None`, with a message, unless `scripts/test` has installed aioquic; in CI, that is a failure.
    pub fn new() -> Option<Self> {
        let venv = Path::new(env!("CARGO_TARGET_TMPDIR")).with_file_name("venv");
        if !std::fs::read_to_string(venv.join("installed")).is_ok_and(|list| list.contains("aioquic")) {
            assert!(std::env::var_os("CI").is_none(), "aioquic is not installed");
            eprintln!("skipped: aioquic is not installed; scripts/test does that");
            return None;
        }
        let mut command = Command::new(venv.join("bin/python"));
        command
            .arg(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/scenarios/kit/quic.py"))
            .stdin(Stdio::piped())
            .stdout(Stdio::piped());
        let mut child = command.spawn().unwrap();
        Some(Self { answers: BufReader::new(child.stdout.take().unwrap()), child })
    }

    /// If the connection ends before there is an answer, that is `closed` with the code, and `reason`.
    #[track_caller]
    pub fn ask(&mut self, action: &str, mut command: Value) -> Value {
        let mut line = String::new();
        command["do"] = action.into();
        self.child.stdin.as_mut().unwrap().write_all(format!("{command}\n").as_bytes()).unwrap();
        self.answers.read_line(&mut line).unwrap();
        serde_json::from_str(&line).expect("the client answers")
    }

    /// Replaces its connection. Gives the server's transport parameters, and the number of `retries`.
    #[track_caller]
    pub fn connect_with(&mut self, address: SocketAddr, mut options: Value) -> Value {
        (options["host"], options["port"]) = (address.ip().to_string().into(), address.port().into());
        options["authority"] = options.get("authority").cloned().unwrap_or_else(|| AUTHORITY.pem().into());
        self.ask("connect", options)
    }

    #[track_caller]
    pub fn connect(&mut self, address: SocketAddr) -> Value {
        let facts = self.connect_with(address, json!({}));
        assert!(facts.get("closed").is_none(), "{facts}");
        facts
    }

    /// Gives the stream.
    #[track_caller]
    pub fn begin(&mut self, command: Value) -> Value {
        self.ask("send", command)
    }

    #[track_caller]
    pub fn reply(&mut self, stream: &Value) -> Answer {
        let reply = self.ask("reply", stream.clone());
        let hex = reply["body"].as_str().unwrap_or_else(|| panic!("there is no reply: {reply}"));
        let body = (0..hex.len()).step_by(2).map(|at| u8::from_str_radix(&hex[at..at + 2], 16).unwrap()).collect();
        let heads = serde_json::from_value(reply["heads"].clone()).unwrap();
        Answer { heads, body: super::client::Content(body), end: reply["end"].clone() }
    }

    #[track_caller]
    pub fn send(&mut self, command: Value) -> Answer {
        let stream = self.begin(command);
        self.reply(&stream)
    }

    #[track_caller]
    pub fn get(&mut self, path: &str) -> Answer {
        self.send(json!({"fields": h3("GET", path, &[])}))
    }

    /// Waits for the server to close, and gives its code.
    #[track_caller]
    pub fn closing_code(&mut self) -> Value {
        self.ask("end", json!({}))["closed"].take()
    }

    pub fn hex(bytes: &[u8]) -> String {
        bytes
            .iter()
            .flat_map(|byte| [byte >> 4, byte & 15])
            .map(|digit| b"0123456789abcdef"[digit as usize] as char)
            .collect()
    }
}

impl Answer {
    /// The last with this name.
    pub fn field(&self, name: &str) -> Option<&str> {
        self.heads.iter().flatten().rfind(|field| field.0 == name).map(|field| &*field.1)
    }

    #[track_caller]
    pub fn status(&self) -> u16 {
        assert_eq!(self.end, "whole", "{self:?}");
        self.field(":status").unwrap().parse().unwrap()
    }

    pub fn is_hit(&self) -> bool {
        self.field("cache-status").is_some_and(|status| status.contains("; hit"))
    }
}

impl Drop for Quic {
    fn drop(&mut self) {
        let _ = (self.child.kill(), self.child.wait());
    }
}
