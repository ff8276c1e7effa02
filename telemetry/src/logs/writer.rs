//! Writes whole lines to a file, a pipe, a stream or syslog. It may block, and the time is an argument.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::FileTypeExt;
use std::os::unix::net::UnixDatagram;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use jiff::tz::TimeZone;
use ringroad_config::logging::{Destination, Output};
use rustix::fs::{CWD, Mode, OFlags};
use rustix::pipe::PIPE_BUF;

use super::permissions;
use super::rolling::RollingFile;

#[derive(Clone)]
pub struct Settings {
    pub output: Output,
    /// For the names of rolled files.
    pub host: Arc<str>,
    pub zone: TimeZone,
    /// The least time between two warnings.
    pub pause: Duration,
}

pub struct Writer {
    settings: Settings,
    file: RollingFile,
    pipe: Option<File>,
    last_warning: Option<Timestamp>,
}

impl Writer {
    pub fn new(settings: Settings) -> Writer {
        Writer { settings, file: RollingFile::default(), pipe: None, last_warning: None }
    }

    pub fn configure(&mut self, settings: Settings) {
        self.settings = settings;
    }

    pub fn is_open(&self) -> bool {
        self.file.is_open() || self.pipe.is_some()
    }

    pub fn needs_ticks(&self) -> bool {
        matches!(self.settings.output.destination, Destination::File(_) | Destination::Pipe(_))
    }

    /// Rolls a file that is due, and lets in a reader that waits at a pipe.
    pub fn look_after(&mut self, now: Timestamp) {
        let outcome = match &self.settings.output.destination {
            Destination::File(path) => self.file.look_after(path, &self.settings, now),
            Destination::Pipe(path) => match open_pipe(&mut self.pipe, path, &self.settings.output) {
                Err(error) if error.kind() != ErrorKind::NotConnected => Err(error),
                _ => Ok(()),
            },
            _ => Ok(()),
        };
        self.report(outcome, now);
    }

    /// Returns how many of the bytes were written.
    pub fn write(&mut self, lines: &[u8], now: Timestamp) -> usize {
        let mut rest = lines;
        let outcome = match &self.settings.output.destination {
            Destination::File(path) => self.file.append(&mut rest, path, &self.settings, now),
            Destination::Pipe(path) => open_pipe(&mut self.pipe, path, &self.settings.output)
                .and_then(|pipe| write_atomically(pipe, &mut rest))
                .inspect_err(|_| self.pipe = None),
            Destination::Stdout => write_atomically(&mut io::stdout(), &mut rest),
            Destination::Stderr => write_atomically(&mut io::stderr(), &mut rest),
            Destination::Syslog(path) => {
                UnixDatagram::unbound().and_then(|socket| socket.send_to(lines, path)).map(|_| rest = &[])
            }
        };
        self.report(outcome, now);
        lines.len() - rest.len()
    }

    /// The warning may itself come here and fail, so there is always a pause.
    fn report(&mut self, outcome: io::Result<()>, now: Timestamp) {
        let pause = self.settings.pause.max(Duration::from_secs(1));
        let is_due = self.last_warning.is_none_or(|last| now.duration_since(last).unsigned_abs() >= pause);
        let Some(error) = outcome.err().filter(|_| is_due) else { return };
        self.last_warning = Some(now);
        let name = match &self.settings.output.destination {
            Destination::File(path) | Destination::Pipe(path) | Destination::Syslog(path) => path.to_string_lossy(),
            Destination::Stdout => "standard output".into(),
            Destination::Stderr => "standard error".into(),
        };
        tracing::warn!(console = true, "cannot write the log {name}: {error}");
    }
}

fn open_pipe<'a>(pipe: &'a mut Option<File>, path: &Path, output: &Output) -> io::Result<&'a mut File> {
    if let Some(open) = pipe {
        return Ok(open);
    }
    match fs::metadata(path) {
        Ok(found) if found.file_type().is_fifo() => {}
        Ok(_) => return Err(io::Error::other("it exists, and is not a pipe")),
        Err(_) => {
            permissions::create_folder(path, output.permissions)?;
            // Whoever reads a pipe takes its lines from the others, so it is never open to all.
            rustix::fs::mkfifoat(CWD, path, Mode::from_raw_mode(output.permissions.0 & 0o770))?;
        }
    }
    let opened = match rustix::fs::open(path, OFlags::WRONLY | OFlags::NONBLOCK | OFlags::CLOEXEC, Mode::empty()) {
        Err(rustix::io::Errno::NXIO) => return Err(io::Error::new(ErrorKind::NotConnected, "nothing reads the pipe")),
        opened => opened?,
    };
    rustix::fs::fcntl_setfl(&opened, OFlags::empty())?;
    if let Some(Err(error)) = output.pipe_buffer_bytes.map(|bytes| rustix::pipe::fcntl_setpipe_size(&opened, bytes)) {
        tracing::warn!("the buffer of {} keeps its usual size: {error}", path.display());
    }
    Ok(pipe.insert(opened.into()))
}

/// In pieces of whole lines that a pipe takes at once, so that they do not mix with another writer's.
fn write_atomically(stream: &mut impl Write, rest: &mut &[u8]) -> io::Result<()> {
    while !rest.is_empty() {
        let end = memchr::memrchr(b'\n', &rest[..rest.len().min(PIPE_BUF)]).or_else(|| memchr::memchr(b'\n', rest));
        let (piece, later) = rest.split_at(end.map_or(rest.len(), |end| end + 1));
        stream.write_all(piece)?;
        *rest = later;
    }
    Ok(())
}
