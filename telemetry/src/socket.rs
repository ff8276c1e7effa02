//! Blocking reads and writes with one deadline for the whole, so that a slow peer cannot stretch them.

use std::io::{self, ErrorKind, Read, Write};
use std::net::TcpStream;
use std::time::{Duration, Instant};

/// Reads until the end, or until what has come `is_whole`.
pub fn read_until(
    mut stream: &TcpStream,
    deadline: Instant,
    limit_bytes: usize,
    is_whole: impl Fn(&[u8]) -> bool,
) -> io::Result<Vec<u8>> {
    let (mut all, mut block) = (Vec::new(), [0; 16 << 10]);
    while !is_whole(&all) {
        stream.set_read_timeout(Some(time_left(deadline)?))?;
        match stream.read(&mut block) {
            Ok(0) => break,
            Ok(length) if all.len() + length > limit_bytes => return Err(ErrorKind::FileTooLarge.into()),
            Ok(length) => all.extend_from_slice(&block[..length]),
            Err(error) => go_on(error)?,
        }
    }
    Ok(all)
}

pub fn write_all(mut stream: &TcpStream, deadline: Instant, mut bytes: &[u8]) -> io::Result<()> {
    while !bytes.is_empty() {
        stream.set_write_timeout(Some(time_left(deadline)?))?;
        match stream.write(bytes) {
            Ok(length) => bytes = &bytes[length..],
            Err(error) => go_on(error)?,
        }
    }
    Ok(())
}

fn go_on(error: io::Error) -> io::Result<()> {
    if matches!(error.kind(), ErrorKind::Interrupted | ErrorKind::WouldBlock) { Ok(()) } else { Err(error) }
}

fn time_left(deadline: Instant) -> io::Result<Duration> {
    let left = deadline.saturating_duration_since(Instant::now());
    if left.is_zero() { Err(ErrorKind::TimedOut.into()) } else { Ok(left) }
}
