//! What a datagram socket needs from the ring: to know when it is ready, and to share a port between cores.

use std::io;
use std::net::UdpSocket;
use std::os::fd::AsRawFd;
use std::sync::Arc;

use io_uring::{opcode, types};

use crate::operation::{Held, Operation};

pub async fn readable(socket: &Arc<UdpSocket>) -> io::Result<()> {
    ready(socket, libc::POLLIN).await
}

pub async fn writable(socket: &Arc<UdpSocket>) -> io::Result<()> {
    ready(socket, libc::POLLOUT).await
}

async fn ready(socket: &Arc<UdpSocket>, events: libc::c_short) -> io::Result<()> {
    let entry = opcode::PollAdd::new(types::Fd(socket.as_raw_fd()), events as u32).build();
    // SAFETY: the entry refers to the socket alone.
    let operation = unsafe { Operation::submit(entry, Held::Poll { _socket: socket.clone() }) };
    operation.finish().await.0.map(drop)
}

/// Has a classic BPF program choose among the sockets that share this one's port. It sees a datagram's payload, and
/// returns a position in the order of binding. This takes no privilege.
pub fn steer(socket: &UdpSocket, program: &[libc::sock_filter]) -> io::Result<()> {
    let len = program.len().try_into().map_err(io::Error::other)?;
    let program = libc::sock_fprog { len, filter: program.as_ptr().cast_mut() };
    let (value, size) = ((&raw const program).cast(), size_of_val(&program) as libc::socklen_t);
    // SAFETY: the call is told the size of the value, and only copies the `len` instructions that it points to.
    let status =
        unsafe { libc::setsockopt(socket.as_raw_fd(), libc::SOL_SOCKET, libc::SO_ATTACH_REUSEPORT_CBPF, value, size) };
    if status == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}
