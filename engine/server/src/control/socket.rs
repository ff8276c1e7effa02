//! The control socket, from both ends. Anyone may connect; what a caller may do depends on who it is.

use std::fs::{self, File, Permissions};
use std::io::{self, BufRead, BufReader, ErrorKind, Read, Write};
use std::net::Shutdown;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Weak};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags, poll};
use serde_json::{Value as Json, json};

use super::Control;
use super::rpc::{self, Caller};
use ringroad_budget::Count;

/// What fits a socket's address.
const LONGEST_PATH_BYTES: usize = 107;
const IDLE_TIMEOUT: Duration = Duration::from_secs(60);
const REPLY_TIMEOUT: Duration = Duration::from_secs(2);

pub struct ControlSocket {
    pub path: PathBuf,
    listener: UnixListener,
    /// Shutting the stream down ends the thread.
    serving: Option<(UnixStream, JoinHandle<()>)>,
    /// Requests that have been read, and not answered.
    pending: Arc<Count>,
    is_own: bool,
}

impl ControlSocket {
    /// At the first of `paths` that will do. The proxy works without one.
    pub fn bind(paths: &[PathBuf], inherited: Option<(PathBuf, UnixListener)>) -> Option<Self> {
        let mut causes = Vec::new();
        let mut try_at = |path: &PathBuf| {
            let failed = |error: &io::Error| causes.push(format!("{}: {error}", path.display()));
            Some((path.clone(), listen(path).inspect_err(failed).ok()?))
        };
        let found = inherited.filter(|(path, _)| paths.contains(path)).or_else(|| paths.iter().find_map(&mut try_at));
        if found.is_none() && !causes.is_empty() {
            tracing::warn!("there is no control socket, so `ctl` will not work: {}", causes.join("; "));
        }
        found.map(|(path, listener)| Self { path, listener, serving: None, pending: Arc::default(), is_own: true })
    }

    pub fn serve(&mut self, control: Weak<Control>) -> io::Result<()> {
        let (listener, (stop, stopped), pending) =
            (self.listener.try_clone()?, UnixStream::pair()?, self.pending.clone());
        listener.set_nonblocking(true)?;
        let accept = move || accept(&listener, &stopped, &control, &pending);
        self.serving = Some((stop, thread::Builder::new().name("control".into()).spawn(accept)?));
        Ok(())
    }

    /// Accepts no more. A successor has its socket at `path`.
    pub fn leave_to(&mut self, path: Option<&Path>) {
        if let Some((stop, thread)) = self.serving.take() {
            let _ = (stop.shutdown(Shutdown::Both), thread.join());
        }
        self.is_own &= path != Some(&self.path);
    }

    /// Gives answers that are on their way a moment to arrive.
    pub fn close(mut self) {
        self.leave_to(None);
        if self.is_own {
            let _ = fs::remove_file(&self.path);
        }
        let began = Instant::now();
        while self.pending.get() > 0 && began.elapsed() < REPLY_TIMEOUT {
            thread::sleep(Duration::from_millis(1));
        }
    }
}

impl AsFd for ControlSocket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.listener.as_fd()
    }
}

/// Calls a method of the server whose control socket is at `path`, and gives the whole JSON-RPC response.
pub fn call(path: &Path, method: &str, params: &Json) -> io::Result<Json> {
    let mut stream = by_short_path(path, |path| UnixStream::connect(path))?;
    let request = json!({"jsonrpc": "2.0", "id": "1", "method": method, "params": params});
    // A refusal may come before the whole request has been taken.
    let sent = stream.write_all(request.to_string().as_bytes());
    let response = serde_json::Deserializer::from_reader(BufReader::new(stream)).into_iter().next();
    Ok(response.ok_or_else(|| sent.err().unwrap_or_else(|| io::Error::other("the server has hung up")))??)
}

fn listen(path: &Path) -> io::Result<UnixListener> {
    path.parent().map(fs::create_dir_all).transpose()?;
    if fs::symlink_metadata(path).is_ok_and(|found| found.file_type().is_socket()) {
        if by_short_path(path, |path| UnixStream::connect(path)).is_ok() {
            return Err(io::Error::other("another server has it"));
        }
        fs::remove_file(path)?;
    }
    let listener = by_short_path(path, |path| UnixListener::bind(path))?;
    fs::set_permissions(path, Permissions::from_mode(0o666))?;
    Ok(listener)
}

fn by_short_path<T>(path: &Path, use_path: impl FnOnce(&Path) -> io::Result<T>) -> io::Result<T> {
    match path.parent().zip(path.file_name()).filter(|_| path.as_os_str().len() > LONGEST_PATH_BYTES) {
        None => use_path(path),
        Some((folder, name)) => {
            let folder = File::open(folder)?;
            use_path(&Path::new(&format!("/proc/self/fd/{}", folder.as_raw_fd())).join(name))
        }
    }
}

fn accept(listener: &UnixListener, stopped: &UnixStream, control: &Weak<Control>, pending: &Arc<Count>) {
    // Others must not be able to keep the owner out, so they are counted apart.
    let (owners, others) = (Count::default(), Count::default());
    loop {
        let mut waits = [PollFd::new(listener, PollFlags::IN), PollFd::new(stopped, PollFlags::IN)];
        if poll(&mut waits, None).is_ok() && !waits[1].revents().is_empty() {
            return;
        }
        let stream = match listener.accept() {
            Ok((stream, _)) => stream,
            Err(error) if error.kind() == ErrorKind::WouldBlock => continue,
            Err(_) => {
                // Out of descriptors, the socket stays readable.
                thread::sleep(Duration::from_millis(50));
                continue;
            }
        };
        let caller = Caller::of(&stream);
        let counted =
            if caller == Caller::Owner { &owners } else { &others }.add_below(Some(caller.most_connections()));
        // The first request counts from here, so that one which races with an upgrade is still answered.
        let (control, first, pending) = (control.clone(), pending.add_below(None), pending.clone());
        let serve_connection =
            |counted| move || drop((serve_connection(&stream, caller, &control, (first, &pending)), counted));
        drop(
            counted
                .map(|counted| thread::Builder::new().name("control-client".into()).spawn(serve_connection(counted))),
        );
    }
}

fn serve_connection(
    mut stream: &UnixStream,
    caller: Caller,
    control: &Weak<Control>,
    (mut first, pending): (Option<ringroad_budget::Counted>, &Count),
) -> io::Result<()> {
    stream.set_read_timeout(Some(IDLE_TIMEOUT))?;
    stream.set_write_timeout(Some(IDLE_TIMEOUT))?;
    let mut input = BufReader::new(stream);
    while let Some(request) = read_request(&mut input, caller.longest_request_bytes())? {
        let (Some(control), _pending) = (control.upgrade(), first.take().or_else(|| pending.add_below(None))) else {
            break;
        };
        let is_readable = request.is_ok();
        if let Some(response) = rpc::answer(&control, caller, request) {
            stream.write_all(format!("{response}\n").as_bytes())?;
        }
        if !is_readable {
            break;
        }
    }
    Ok(())
}

/// JSON ends by itself. Anything else is read to the end of the stream, as YAML.
fn read_request(input: &mut BufReader<&UnixStream>, limit_bytes: u64) -> io::Result<Option<Result<Json, String>>> {
    let mut input = input.take(limit_bytes);
    let first = loop {
        match input.fill_buf()?.first().copied() {
            Some(byte) if byte.is_ascii_whitespace() => input.consume(1),
            Some(byte) => break byte,
            None => return Ok(None),
        }
    };
    let request = if matches!(first, b'{' | b'[') {
        let request = serde_json::Deserializer::from_reader(&mut input).into_iter().next();
        request.unwrap_or(Ok(Json::Null)).map_err(|error| error.to_string())
    } else {
        let mut text = Vec::new();
        input.read_to_end(&mut text)?;
        ringroad_config::yaml_to_json("the request", &text)
    };
    Ok(Some(if input.limit() == 0 {
        Err(format!("a request must have fewer than {limit_bytes} bytes"))
    } else {
        request
    }))
}
