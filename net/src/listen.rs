//! One listening socket per core on the same address; the kernel spreads connections over them.

use std::io;
use std::net::{SocketAddr, TcpListener};

use ringroad_config::{PortOptions, Records};
use socket2::{Domain, Protocol, SockRef, Socket, Type};

use crate::options;

/// Listeners with the default options. With no `backlog`, the kernel's limit applies.
pub fn listen_per_core(address: SocketAddr, cores: usize, backlog: Option<u32>) -> io::Result<Vec<TcpListener>> {
    let mut records = Records::default();
    records.net_listen_backlog = backlog;
    listen_as_configured(address, cores, &records)
}

/// Listeners with the backlog and the inbound socket options of `records`, which their connections inherit.
pub fn listen_as_configured(address: SocketAddr, cores: usize, records: &Records) -> io::Result<Vec<TcpListener>> {
    listen_for_port(address, PortOptions::default(), cores, records)
}

/// The same, with the options of a port.
pub fn listen_for_port(
    address: SocketAddr,
    port: PortOptions,
    cores: usize,
    records: &Records,
) -> io::Result<Vec<TcpListener>> {
    let mut protocol = port.multipath.then_some(Protocol::MPTCP);
    if port.multipath
        && let Err(error) = socket(address, port, protocol)
    {
        tracing::warn!("{address} takes plain TCP only, since the kernel refuses Multipath TCP: {error}");
        protocol = None;
    }
    let socket = |address| socket(address, port, protocol);
    // `SO_REUSEPORT` would let us share the port with another server unawares; a plain bind notices one.
    let probe = socket(address)?;
    probe.bind(&address.into())?;
    let address = probe.local_addr()?;
    drop(probe);
    let listen = |_| {
        let listener = socket(address.as_socket().ok_or(io::ErrorKind::Unsupported)?)?;
        listener.set_reuse_port(true)?;
        options::set_inbound(&listener, records)?;
        listener.bind(&address)?;
        listener.listen(backlog(records))?;
        Ok(listener.into())
    };
    (0..cores).map(listen).collect()
}

/// Gives a socket that is listening already the backlog and the options of `records`.
pub fn listen_again(listener: &TcpListener, records: &Records) -> io::Result<()> {
    set_backlog(listener, records)?;
    options::set_inbound(&SockRef::from(listener), records)
}

pub fn set_backlog(listener: &TcpListener, records: &Records) -> io::Result<()> {
    SockRef::from(listener).listen(backlog(records))
}

/// Makes a socket that is listening already take connections for any address, or no longer.
pub fn intercept(listener: &TcpListener, intercepts: bool) -> io::Result<()> {
    options::set_transparent(&SockRef::from(listener), intercepts)
}

pub(crate) fn backlog(records: &Records) -> i32 {
    records.net_listen_backlog.and_then(|backlog| backlog.try_into().ok()).unwrap_or(i32::MAX)
}

/// Whether an error says that the kernel does not have the address's family.
pub fn lacks_family(error: &io::Error) -> bool {
    error.raw_os_error() == Some(libc::EAFNOSUPPORT)
}

fn socket(address: SocketAddr, port: PortOptions, protocol: Option<Protocol>) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, protocol)?;
    if port.passage.intercepts {
        options::set_transparent(&socket, true)?;
    }
    socket.set_reuse_address(true)?;
    if address.is_ipv6() {
        socket.set_only_v6(true)?;
    }
    Ok(socket)
}
