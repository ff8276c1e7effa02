//! An origin whose side of HTTP/2 the test itself plays, a frame at a time.

use std::net::{SocketAddr, TcpListener};
use std::sync::Arc;

use rustls::ServerConfig;

use super::h2::{END_STREAM, GOAWAY};
use super::{AUTHORITY, Connection, Frames, TIMEOUT, Wire, eventually};

pub struct FrameOrigin {
    pub address: SocketAddr,
    listener: TcpListener,
    tls: Option<Arc<ServerConfig>>,
}

impl FrameOrigin {
    pub fn clear() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        listener.set_nonblocking(true).unwrap();
        Self { address: listener.local_addr().unwrap(), listener, tls: None }
    }

    /// For `origin.test` and the names under it. It prefers HTTP/2.
    pub fn secure() -> Self {
        Self { tls: Some(AUTHORITY.issue("origin.test *.origin.test").server(&["h2", "http/1.1"])), ..Self::clear() }
    }

    #[track_caller]
    pub fn accept(&self) -> Frames {
        self.accept_with(&[])
    }

    #[track_caller]
    pub fn accept_with(&self, settings: &[(u16, u32)]) -> Frames {
        Frames::serving(self.accept_raw(), settings)
    }

    #[track_caller]
    pub fn accept_raw(&self) -> Connection {
        let mut accepted = None;
        eventually("the proxy connected", || self.listener.accept().map(|it| accepted = Some(it.0)).is_ok());
        let stream = accepted.unwrap();
        stream.set_read_timeout(Some(TIMEOUT)).unwrap();
        stream.set_nodelay(true).unwrap();
        Connection::on(Wire::accept(stream, self.tls.as_ref()))
    }

    pub fn has_no_other_connection(&self) -> bool {
        self.listener.accept().is_err()
    }
}

impl Frames {
    /// Waits for the newest request for `path` that has not been reset or answered.
    #[track_caller]
    pub fn request_for(&mut self, path: &str) -> u32 {
        let find = |frames: &Self| {
            let mut open = frames.streams.iter().rev().filter(|(_, it)| it.reset.is_none() && it.uploaded_bytes == 0);
            open.find(|(_, it)| it.field(":path") == Some(path)).map(|(stream, _)| *stream)
        };
        self.until(|frames| find(frames).is_some());
        find(self).unwrap()
    }

    /// Sends a head whose body is to follow.
    pub fn begin_answer(&mut self, stream: u32, status: &str, more: &[(&str, &str)]) {
        self.send_fields(stream, 0, &[&[(":status", status)], more].concat());
    }

    /// Answers the request for `path` with a 200, and gives its stream.
    #[track_caller]
    pub fn answer(&mut self, path: &str, more: &[(&str, &str)], body: impl AsRef<[u8]>) -> u32 {
        let stream = self.request_for(path);
        self.begin_answer(stream, "200", more);
        self.upload(stream, body.as_ref());
        self.end(stream);
        stream
    }

    pub fn send_last_fields(&mut self, stream: u32, fields: &[(&str, &str)]) {
        self.send_fields(stream, END_STREAM, fields);
    }

    pub fn go_away(&mut self, last_stream: u32, code: u32) {
        self.send(GOAWAY, 0, 0, &[last_stream.to_be_bytes(), code.to_be_bytes()].concat());
    }
}
