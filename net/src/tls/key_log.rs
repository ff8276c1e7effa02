//! Writes connections' secrets in the form that Wireshark reads, from a thread of its own.

use std::fmt::Write as _;
use std::fs::File;
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::mpsc::{self, SyncSender};
use std::sync::{Arc, OnceLock};
use std::thread;

use rustls::{KeyLog, NoKeyLog};

/// Further lines are dropped.
const WAITING_LINE_LIMIT: usize = 4096;

/// Nothing is created until there is a secret.
#[derive(Debug)]
struct KeyFile {
    path: PathBuf,
    lines: OnceLock<SyncSender<String>>,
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
