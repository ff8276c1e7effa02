//! The admin listener: a small read-only HTTP server, off the cores, that answers one request on each connection.

mod pages;

use std::collections::VecDeque;
use std::io;
use std::net::{SocketAddr, TcpListener};
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Method, Request, Response};
use hyper_util::rt::TokioIo;
use ringroad_config::{Config, Records};
use tokio::sync::oneshot;
use tokio::{task, time};

use crate::process::{Shared, Telemetry};
use pages::Page;

const MOST_CONNECTIONS: usize = 32;
const LONGEST_REQUEST_BYTES: usize = 32 << 10;
/// For the request to arrive and the response to leave.
const TIMEOUT: Duration = Duration::from_secs(10);
const POLICY: &str = "default-src 'none'; script-src 'unsafe-inline'; style-src 'unsafe-inline'; connect-src 'self'; \
    img-src data:; frame-ancestors 'none'";

/// Dropping it closes the port.
pub struct Admin {
    address: SocketAddr,
    /// Dropping it ends the thread.
    stop: Option<oneshot::Sender<()>>,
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

    /// If the port is only a default and is taken, any other will do.
    pub fn bind_for(config: &Config, address: SocketAddr) -> io::Result<TcpListener> {
        match Admin::bind(address) {
            Err(_) if !config.has_place_for("proxy.config.admin.http.port") => Admin::bind((address.ip(), 0).into()),
            bound => bound,
        }
    }

    /// Serves on a socket that is bound already, and that another process may share.
    pub fn on(listener: TcpListener, telemetry: &Telemetry) -> io::Result<Admin> {
        listener.set_nonblocking(true)?;
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .max_blocking_threads(MOST_CONNECTIONS)
            .build()?;
        let address = listener.local_addr()?;
        let listener = runtime.block_on(async { tokio::net::TcpListener::from_std(listener) })?;
        runtime.spawn(accept(listener, telemetry.shared.clone()));
        let (stop, stopped) = oneshot::channel();
        let serve = move || {
            let _ = runtime.block_on(stopped);
            runtime.shutdown_background();
        };
        let thread = thread::Builder::new().name("admin".into()).spawn(serve)?;
        Ok(Admin { address, stop: Some(stop), thread: Some(thread) })
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }
}

impl Drop for Admin {
    fn drop(&mut self) {
        self.stop = None;
        let _ = self.thread.take().map(JoinHandle::join);
    }
}

async fn accept(listener: tokio::net::TcpListener, shared: Arc<Shared>) {
    let mut open = VecDeque::<task::JoinHandle<_>>::new();
    loop {
        let Ok((stream, _)) = listener.accept().await else {
            // Out of descriptors, the socket stays readable.
            time::sleep(Duration::from_millis(50)).await;
            continue;
        };
        // Idle clients must not keep a health check out, so the oldest gives way.
        open.retain(|connection| !connection.is_finished());
        if open.len() == MOST_CONNECTIONS {
            open.pop_front().inspect(|oldest| oldest.abort());
        }
        let shared = shared.clone();
        let mut builder = http1::Builder::new();
        builder.keep_alive(false).half_close(true).title_case_headers(true).max_buf_size(LONGEST_REQUEST_BYTES);
        let service = service_fn(move |request| answer(request, shared.clone()));
        open.push_back(task::spawn(time::timeout(TIMEOUT, builder.serve_connection(TokioIo::new(stream), service))));
    }
}

async fn answer(request: Request<Incoming>, shared: Arc<Shared>) -> hyper::http::Result<Response<String>> {
    let page = match *request.method() {
        // A page waits for the cores.
        Method::GET | Method::HEAD => task::spawn_blocking(move || pages::at(request.uri().path(), &shared)).await,
        _ => Ok(Page::plain(405, "this listener is read-only")),
    };
    let page = page.unwrap_or_else(|_| Page::plain(500, "the page could not be made"));
    Response::builder()
        .status(page.status)
        .header("Content-Type", page.content_type)
        .header("Allow", "GET, HEAD")
        .header("Cache-Control", "no-store")
        .header("X-Content-Type-Options", "nosniff")
        .header("Content-Security-Policy", POLICY)
        .body(page.body)
}
