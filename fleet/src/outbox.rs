//! Purges that wait for NATS. Each is a file, so that it outlasts the process, and two processes can share the folder.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering::Release;

use bytes::Bytes;
use tokio::sync::Notify;
use tokio::task::spawn_blocking;

use crate::message::Message;
use crate::node::unix_time;
use crate::progress::Progress;

/// Beyond these, one message that puts everything in doubt stands for all further purges.
const MOST_PURGES: usize = if cfg!(test) { 3 } else { 100_000 };
const MOST_BYTES: usize = 64 << 20;
const EXTENSION: &str = ".json";

pub struct Outbox {
    folder: Option<PathBuf>,
    /// By their files' names, which begin with the time.
    waiting: RefCell<BTreeMap<String, Bytes>>,
    bytes: Cell<usize>,
    /// The file of the message that stands for the overflow, until that is on its way.
    overflow: RefCell<Option<String>>,
    added: Notify,
    progress: Arc<Progress>,
}

impl Outbox {
    /// With what earlier runs have left in `folder`.
    pub fn open(folder: Option<PathBuf>, progress: Arc<Progress>) -> Self {
        let (waiting, bytes, overflow, added) = Default::default();
        let outbox = Self { folder, waiting, bytes, overflow, added, progress };
        outbox.read_folder();
        outbox
    }

    /// Takes up the files that another process has written.
    pub fn read_folder(&self) {
        let files = self.folder.iter().filter_map(|folder| fs::read_dir(folder).ok()).flatten().flatten();
        for (name, path) in files.filter_map(|file| Some((file.file_name().into_string().ok()?, file.path()))) {
            if !name.ends_with(EXTENSION) || self.waiting.borrow().contains_key(&name) {
                continue;
            }
            match read(&path) {
                Ok(payload) if !self.is_full() => self.insert(name, payload),
                Err(error) if error.kind() == io::ErrorKind::NotFound => {}
                _ => self.insert(name, Message::everything().encode()),
            }
        }
    }

    /// After an error, the purge waits in memory alone.
    pub async fn add(&self, mut payload: Bytes) -> io::Result<()> {
        let name = format!("{:020}-{:016x}{EXTENSION}", unix_time().as_nanos(), fastrand::u64(..));
        let overflows = self.is_full();
        if overflows && self.overflow.borrow().is_some() {
            return Ok(());
        } else if overflows {
            tracing::warn!(
                "too many purges wait for NATS; when it is back, every node will revalidate all that it has"
            );
            payload = Message::everything().encode();
        }
        let written = match self.folder.clone() {
            Some(folder) => {
                let (name, payload) = (name.clone(), payload.clone());
                spawn_blocking(move || write(&folder, &name, &payload)).await.unwrap_or_else(|error| Err(error.into()))
            }
            None => Err(io::Error::other("no folder for state can be written")),
        };
        if overflows {
            self.overflow.replace(Some(name.clone()));
        }
        self.insert(name, payload);
        written
    }

    /// Waits until there is any.
    pub async fn oldest(&self, limit: usize) -> Vec<(String, Bytes)> {
        while self.waiting.borrow().is_empty() {
            self.added.notified().await;
        }
        let oldest: Vec<_> =
            self.waiting.borrow().iter().take(limit).map(|(name, it)| (name.clone(), it.clone())).collect();
        self.overflow.borrow_mut().take_if(|own| oldest.iter().any(|(name, _)| name == own));
        oldest
    }

    pub async fn remove(&self, names: Vec<String>) {
        for payload in names.iter().filter_map(|name| self.waiting.borrow_mut().remove(name)) {
            self.bytes.update(|bytes| bytes - payload.len());
        }
        self.progress.unsent.store(self.waiting.borrow().len() as u64, Release);
        if let Some(folder) = self.folder.clone() {
            // A file that stays costs no more than a purge that is made twice.
            drop(spawn_blocking(move || names.iter().for_each(|name| _ = fs::remove_file(folder.join(name)))).await);
        }
    }

    fn is_full(&self) -> bool {
        self.waiting.borrow().len() >= MOST_PURGES || self.bytes.get() >= MOST_BYTES
    }

    fn insert(&self, name: String, payload: Bytes) {
        let (mut waiting, added) = (self.waiting.borrow_mut(), payload.len());
        let replaced = waiting.insert(name, payload).map_or(0, |old| old.len());
        self.bytes.update(|bytes| bytes + added - replaced);
        self.progress.unsent.store(waiting.len() as u64, Release);
        self.added.notify_one();
    }
}

fn read(path: &Path) -> io::Result<Bytes> {
    let mut payload = Vec::new();
    File::open(path)?.take(MOST_BYTES as u64).read_to_end(&mut payload)?;
    Ok(payload.into())
}

fn write(folder: &Path, name: &str, payload: &[u8]) -> io::Result<()> {
    let (path, draft) = (folder.join(name), folder.join(name).with_extension("new"));
    let write = || {
        let mut file = File::options().write(true).create_new(true).mode(0o600).open(&draft)?;
        file.write_all(payload)?;
        file.sync_all()?;
        fs::rename(&draft, &path)?;
        File::open(folder)?.sync_all()
    };
    write().map_err(|error| {
        let _ = fs::remove_file(&draft);
        io::Error::other(format!("cannot write to {}: {error}", folder.display()))
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::position::Position;

    #[tokio::test]
    async fn purges_beyond_the_limit_become_one_for_everything_and_all_outlast_the_process() {
        let folder = tempfile::tempdir().unwrap();
        let open = || Outbox::open(Some(folder.path().into()), Arc::new(Progress::at(Position::default())));
        let outbox = open();
        for payload in ["a", "b", "c", "d", "e"] {
            outbox.add(payload.into()).await.unwrap();
        }
        let (names, payloads): (Vec<_>, Vec<_>) = outbox.oldest(10).await.into_iter().unzip();
        assert_eq!(payloads, ["a", "b", "c", r#"{"everything":true}"#]);

        // What is on its way already cannot stand for a later purge.
        outbox.add("f".into()).await.unwrap();
        outbox.remove(names).await;

        let left = open().oldest(10).await;
        assert_eq!(Vec::from_iter(left.into_iter().map(|(_, payload)| payload)), [Message::everything().encode()]);
    }
}
