//! Sends [lent pages](crate::pages), and what another socket has received, through a pipe, which passes on references and not bytes.
//!
//! These are plain system calls that never wait. io_uring would give each splice to a worker thread.

use std::fs::{File, OpenOptions};
use std::io::{self, Read};
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd, RawFd};
use std::ptr::null_mut;

/// A user's pipes may have 64 MiB together, and every core has one.
const PIPE_BYTES: usize = 256 << 10;

/// Empty between calls.
pub(crate) struct Pipe {
    output: File,
    input: OwnedFd,
    /// Takes what a socket has not.
    sink: File,
}

/// The pipe is of no more use. The socket has taken this many bytes.
pub(crate) struct Broken(pub usize);

impl Pipe {
    pub fn new() -> io::Result<Self> {
        let (sink, mut ends) = (OpenOptions::new().write(true).open("/dev/null")?, [0; 2]);
        // SAFETY: the first call writes two new descriptors, which have no other owner. The second takes no pointer.
        unsafe {
            count(libc::pipe2(ends.as_mut_ptr(), libc::O_CLOEXEC | libc::O_NONBLOCK) as isize)?;
            let [output, input] = ends.map(|end| OwnedFd::from_raw_fd(end));
            libc::fcntl(input.as_raw_fd(), libc::F_SETPIPE_SZ, PIPE_BYTES as libc::c_int);
            Ok(Self { output: output.into(), input, sink })
        }
    }

    /// Gives a socket that does not block the beginning of `lent`. Says how much it took, and whether that was all
    /// that it was offered.
    pub fn send(&self, socket: RawFd, lent: &[u8], has_more: bool) -> Result<io::Result<(usize, bool)>, Broken> {
        let vector = libc::iovec { iov_base: lent.as_ptr().cast_mut().cast(), iov_len: lent.len() };
        // SAFETY: the kernel only reads these pages, and they are never written again.
        let offered = count(unsafe { libc::vmsplice(self.input.as_raw_fd(), &vector, 1, libc::SPLICE_F_NONBLOCK) });
        let offered = offered.ok().filter(|&bytes| bytes > 0).ok_or(Broken(0))?;
        let sent = self.pour(socket, offered, if has_more || offered < lent.len() { libc::SPLICE_F_MORE } else { 0 });
        let taken = sent.as_ref().map_or(0, |&bytes| bytes);
        // What stayed behind would go to the next socket.
        if taken < offered && self.pour(self.sink.as_raw_fd(), offered - taken, 0).ok() != Some(offered - taken) {
            return Err(Broken(taken));
        }
        match sent {
            Err(error) if matches!(error.raw_os_error(), Some(libc::EINVAL | libc::ENOSYS | libc::EPERM)) => {
                Err(Broken(0))
            }
            sent => Ok(sent.map(|bytes| (bytes, bytes == offered))),
        }
    }

    /// Moves up to `most_bytes` between two sockets that do not block, and says how many left the first. What the second
    /// has not taken is appended to `rest`.
    pub fn relay(
        &self,
        from: RawFd,
        to: RawFd,
        most_bytes: usize,
        rest: &mut Vec<u8>,
    ) -> Result<io::Result<usize>, Broken> {
        let (into, len) = (self.input.as_raw_fd(), most_bytes.min(PIPE_BYTES));
        // SAFETY: the call is given no pointer.
        let moved =
            match count(unsafe { libc::splice(from, null_mut(), into, null_mut(), len, libc::SPLICE_F_NONBLOCK) }) {
                Ok(moved @ 1..) => moved,
                nothing => return Ok(nothing),
            };
        // The ordinary send that follows will meet a failure too.
        let taken = self.pour(to, moved, 0).unwrap_or(0);
        rest.reserve_exact(moved - taken);
        match (&self.output).take((moved - taken) as u64).read_to_end(rest) {
            Ok(len) if taken + len == moved => Ok(Ok(moved)),
            _ => Err(Broken(taken)),
        }
    }

    fn pour(&self, into: RawFd, bytes: usize, flags: libc::c_uint) -> io::Result<usize> {
        let from = self.output.as_raw_fd();
        // SAFETY: the call is given no pointer.
        count(unsafe { libc::splice(from, null_mut(), into, null_mut(), bytes, flags | libc::SPLICE_F_NONBLOCK) })
    }
}

fn count(result: isize) -> io::Result<usize> {
    usize::try_from(result).map_err(|_| io::Error::last_os_error())
}
