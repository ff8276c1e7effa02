//! Listening on a Unix socket. The kernel cannot spread its connections, so all cores accept on the one socket.

use std::fs::{self, Permissions};
use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::fs::{FileTypeExt, PermissionsExt, lchown};
use std::path::Path;

use nix::unistd::{Group, User};
use ringroad_config::{Records, UnixPort};
use socket2::{Domain, SockAddr, Socket, Type};

use crate::listen::backlog;

/// Makes the socket, in place of one that nobody listens on any more. No other kind of file is ever replaced.
pub fn listen_on_path(port: &UnixPort, records: &Records) -> io::Result<OwnedFd> {
    let (socket, address) = (Socket::new(Domain::UNIX, Type::STREAM, None)?, SockAddr::unix(&port.path)?);
    if is_abandoned(&port.path, &address)? {
        fs::remove_file(&port.path)?;
    }
    socket.bind(&address)?;
    // Nobody can connect before `listen`, so the permissions hold from the first connection.
    set_access(port)?;
    socket.listen(backlog(records))?;
    Ok(socket.into())
}

/// Gives the socket's file the owner and the permissions that `port` asks for.
pub fn set_access(port: &UnixPort) -> io::Result<()> {
    let user = id_of(port.user.as_deref(), |name| Some(User::from_name(name).ok()??.uid.as_raw()))?;
    let group = id_of(port.group.as_deref(), |name| Some(Group::from_name(name).ok()??.gid.as_raw()))?;
    if user.or(group).is_some() {
        lchown(&port.path, user, group)?;
    }
    if fs::metadata(&port.path)?.permissions().mode() & 0o777 == port.mode {
        return Ok(());
    }
    fs::set_permissions(&port.path, Permissions::from_mode(port.mode))
}

fn id_of(name: Option<&str>, find: impl Fn(&str) -> Option<u32>) -> io::Result<Option<u32>> {
    let missing = |name| io::Error::other(format!("there is no user or group {name:?}"));
    name.map(|name| name.parse().ok().or_else(|| find(name)).ok_or_else(|| missing(name))).transpose()
}

fn is_abandoned(path: &Path, address: &SockAddr) -> io::Result<bool> {
    if !fs::symlink_metadata(path).is_ok_and(|found| found.file_type().is_socket()) {
        return Ok(false);
    }
    // A server whose queue is full would make a blocking attempt wait.
    let probe = Socket::new(Domain::UNIX, Type::STREAM.nonblocking(), None)?;
    Ok(probe.connect(address).is_err_and(|error| error.kind() == io::ErrorKind::ConnectionRefused))
}
