//! Writes connections' secrets in the form that Wireshark reads, from a thread of its own.

use std::cell::RefCell;
use std::fmt::Write as _;
use std::fs::File;
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::mpsc::{self, SyncSender};
use std::sync::{Arc, OnceLock};
use std::thread;

use rustls::crypto::tls13::OkmBlock;
use rustls::{KeyLog, NoKeyLog};

/// Further lines are dropped.
const WAITING_LINE_LIMIT: usize = 4096;

/// Nothing is created until there is a secret.
#[derive(Debug)]
struct KeyFile {
    path: PathBuf,
    lines: OnceLock<SyncSender<String>>,
}

/// The traffic secrets of TLS 1.3: the server's, and the client's.
pub type Secrets = [Option<OkmBlock>; 2];

/// Keeps a server's secrets for [`take_captured`], and passes everything on. A key update needs the secrets, and rustls
/// otherwise gives out only the first keys.
#[derive(Debug)]
pub struct Capture(pub Arc<dyn KeyLog>);

const CAPTURED_LABELS: [&str; 2] = ["SERVER_TRAFFIC_SECRET_0", "CLIENT_TRAFFIC_SECRET_0"];

thread_local!(static CAPTURED: RefCell<Secrets> = const { RefCell::new([None, None]) });

/// Moves into `secrets` those that the last call into rustls on this thread has made.
pub fn take_captured(secrets: &mut Secrets) {
    for (own, captured) in secrets.iter_mut().zip(CAPTURED.take()) {
        *own = captured.or(own.take());
    }
}

impl KeyLog for Capture {
    fn will_log(&self, label: &str) -> bool {
        CAPTURED_LABELS.contains(&label) || self.0.will_log(label)
    }

    fn log(&self, label: &str, client_random: &[u8], secret: &[u8]) {
        if let Some(position) = CAPTURED_LABELS.iter().position(|known| *known == label) {
            CAPTURED.with_borrow_mut(|secrets| secrets[position] = Some(OkmBlock::new(secret)));
        }
        self.0.log(label, client_random, secret);
    }
}

pub fn to(path: Option<&Path>) -> Arc<dyn KeyLog> {
    match path {
        Some(path) => Arc::new(KeyFile { path: path.into(), lines: OnceLock::new() }),
        None => Arc::new(NoKeyLog),
    }
}

impl KeyLog for KeyFile {
    fn log(&self, label: &str, client_random: &[u8], secret: &[u8]) {
        let mut line = label.to_owned();
        for bytes in [client_random, secret] {
            line.push(' ');
            bytes.iter().for_each(|byte| _ = write!(line, "{byte:02x}"));
        }
        let _ = self.lines.get_or_init(|| start_writing(self.path.clone())).try_send(line + "\n");
    }
}

fn start_writing(path: PathBuf) -> SyncSender<String> {
    let (sender, lines) = mpsc::sync_channel::<String>(WAITING_LINE_LIMIT);
    let _ = thread::Builder::new().name("key-log".into()).spawn(move || {
        match File::options().append(true).create(true).mode(0o600).open(&path) {
            Ok(mut file) => lines.iter().for_each(|line| _ = file.write_all(line.as_bytes())),
            Err(error) => tracing::warn!("cannot write the key log {}: {error}", path.display()),
        }
    });
    sender
}
