//! The admin listener: a small read-only HTTP server, off the cores, that answers one request on each connection.

mod pages;

use std::io;
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use ringroad_config::Records;
use ringroad_http::reason_phrase;
use rustix::event::{PollFd, PollFlags, poll};

use crate::process::{Shared, Telemetry};
use crate::socket::{read_until, write_all};
use pages::Page;

const MOST_CONNECTIONS: usize = 64;
const LONGEST_REQUEST_BYTES: usize = 32 << 10;
/// For the request to arrive, and again for the response to leave.
const PATIENCE: Duration = Duration::from_secs(5);
const FIELDS: &str = "Allow: GET, HEAD\r\nCache-Control: no-store\r\nConnection: close\r\n\
    X-Content-Type-Options: nosniff\r\nContent-Security-Policy: default-src 'none'; script-src 'unsafe-inline'; \
    style-src 'unsafe-inline'; connect-src 'self'; img-src data:; frame-ancestors 'none'\r\n";

/// Dropping it closes the port.
pub struct Admin {
    address: SocketAddr,
    /// Shutting it down ends the thread.
    stop: UnixStream,
    thread: Option<JoinHandle<()>>,
}

impl Admin {
    /// Where the records want the listener, if anywhere.
    pub fn configured_address(records: &Records) -> Option<SocketAddr> {
        records.admin_http_port.map(|port| SocketAddr::new(records.admin_http_address, port))
    }

    /// Binds the port that the records name, if they name one.
    pub fn start(records: &Records, telemetry: &Telemetry) -> io::Result<Option<Admin>> {
        let Some(address) = Admin::configured_address(records) else { return Ok(None) };
        Admin::on(Admin::bind(address)?, telemetry).map(Some)
    }

    pub fn bind(address: SocketAddr) -> io::Result<TcpListener> {
        TcpListener::bind(address)
            .map_err(|error| io::Error::new(error.kind(), format!("the admin listener cannot use {address}: {error}")))
    }

    /// Serves on a socket that is bound already, and that another process may share.
    pub fn on(listener: TcpListener, telemetry: &Telemetry) -> io::Result<Admin> {
        listener.set_nonblocking(true)?;
        let (address, (stop, stopped), shared) =
            (listener.local_addr()?, UnixStream::pair()?, telemetry.shared.clone());
        let thread = thread::Builder::new().name("admin".into()).spawn(move || accept(&listener, &stopped, &shared))?;
        Ok(Admin { address, stop, thread: Some(thread) })
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }
}

impl Drop for Admin {
    fn drop(&mut self) {
        let _ = (self.stop.shutdown(Shutdown::Both), self.thread.take().map(JoinHandle::join));
    }
}

fn accept(listener: &TcpListener, stopped: &UnixStream, shared: &Arc<Shared>) {
    // Each thread holds its stream, so a stream that is still there stands for a thread that is.
    let mut open: Vec<std::sync::Weak<TcpStream>> = Vec::new();
    loop {
        let mut waits = [PollFd::new(listener, PollFlags::IN), PollFd::new(stopped, PollFlags::IN)];
        if poll(&mut waits, None).is_ok() && !waits[1].revents().is_empty() {
            return;
        }
        let stream = match listener.accept() {
            Ok((stream, _)) => Arc::new(stream),
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => continue,
            Err(_) => {
                // Out of descriptors, the socket stays readable.
                thread::sleep(Duration::from_millis(50));
                continue;
            }
        };
        open.retain(|stream| stream.strong_count() > 0);
        // Idle clients must not keep a health check out, so once half the places are taken the oldest give way.
        if let Some(oldest) = open.len().checked_sub(MOST_CONNECTIONS / 2).and_then(|at| open[at].upgrade()) {
            let _ = oldest.shutdown(Shutdown::Read);
        }
        if open.len() < MOST_CONNECTIONS {
            open.push(Arc::downgrade(&stream));
            let shared = shared.clone();
            let _ = thread::Builder::new().name("admin-client".into()).spawn(move || answer(&stream, &shared));
        }
    }
}

fn answer(stream: &TcpStream, shared: &Shared) -> io::Result<()> {
    let is_whole = |bytes: &[u8]| !matches!(parse(bytes), Ok(None));
    let request = read_until(stream, Instant::now() + PATIENCE, LONGEST_REQUEST_BYTES, is_whole)?;
    let (page, is_head) = match parse(&request) {
        Ok(None) => return Ok(()),
        Ok(Some((method @ ("GET" | "HEAD"), target))) => {
            (pages::at(target.split('?').next().unwrap_or_default(), shared), method == "HEAD")
        }
        Ok(Some(_)) => (Page::plain(405, "this listener is read-only"), false),
        Err(_) => (Page::plain(400, "the request is malformed"), false),
    };
    let Page { status, content_type, body } = page;
    let (reason, length, body) = (reason_phrase(status), body.len(), if is_head { "" } else { &body });
    let response = format!(
        "HTTP/1.1 {status} {reason}\r\nContent-Type: {content_type}\r\nContent-Length: {length}\r\n{FIELDS}\r\n{body}"
    );
    write_all(stream, Instant::now() + PATIENCE, response.as_bytes())?;
    // Closing with bytes unread would reset the connection, and could take the response with it.
    stream.shutdown(Shutdown::Write)?;
    read_until(stream, Instant::now() + Duration::from_secs(1), LONGEST_REQUEST_BYTES, |_| false).map(drop)
}

/// The method and the target, once the head is whole.
fn parse(bytes: &[u8]) -> Result<Option<(&str, &str)>, httparse::Error> {
    let mut fields = [httparse::EMPTY_HEADER; 100];
    let mut request = httparse::Request::new(&mut fields);
    let is_whole = request.parse(bytes)?.is_complete();
    Ok(request.method.zip(request.path).filter(|_| is_whole))
}
