//! Name resolution that never blocks a core: threads ask the system's resolver, and each core keeps the answers.

use std::cell::RefCell;
use std::collections::HashMap;
use std::io;
use std::net::{IpAddr, ToSocketAddrs};
use std::rc::Rc;
use std::sync::mpsc::{self, SyncSender};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use ringroad_ring::{self as ring, Question};

const THREADS: usize = 4;
const QUEUE_LIMIT: usize = 2048;
const NAME_LIMIT: usize = 10_000;

type Lookup = (String, Question<io::Result<Vec<IpAddr>>>);

/// The threads that all cores share. They end when the last handle is dropped.
#[derive(Clone)]
pub struct Lookups(SyncSender<Lookup>);

impl Lookups {
    pub fn start() -> io::Result<Self> {
        let (sender, receiver) = mpsc::sync_channel::<Lookup>(QUEUE_LIMIT);
        let receiver = Arc::new(Mutex::new(receiver));
        for _ in 0..THREADS {
            let receiver = receiver.clone();
            std::thread::Builder::new().name("resolver".into()).spawn(move || {
                while let Some((name, question)) = receiver.lock().ok().and_then(|queue| queue.recv().ok()) {
                    question.answer((name, 0).to_socket_addrs().map(|found| found.map(|each| each.ip()).collect()));
                }
            })?;
        }
        Ok(Self(sender))
    }
}

pub struct Resolver {
    lookups: Lookups,
    known: RefCell<HashMap<String, Known>>,
}

impl Resolver {
    pub fn new(lookups: Lookups) -> Self {
        Self { lookups, known: RefCell::default() }
    }

    /// An answer is reused for `lifetime`.
    pub async fn resolve(&self, host: &str, patience: Duration, lifetime: Duration) -> io::Result<Rc<[IpAddr]>> {
        if let Ok(address) = host.trim_matches(['[', ']']).parse() {
            return Ok(Rc::new([address]));
        }
        if let Some((addresses, _)) = self.known.borrow().get(host).filter(|(_, when)| ring::now() - *when < lifetime) {
            return Ok(addresses.clone());
        }
        let (question, answer) = ring::oneshot();
        self.lookups
            .0
            .try_send((host.into(), question))
            .map_err(|_| io::Error::other("too many lookups are waiting"))?;
        let addresses: Rc<[IpAddr]> =
            ring::timeout(patience, answer).await.flatten().ok_or(io::ErrorKind::TimedOut)??.into();
        let mut known = self.known.borrow_mut();
        if known.len() >= NAME_LIMIT {
            known.clear();
        }
        known.insert(host.into(), (addresses.clone(), ring::now()));
        Ok(addresses)
    }
}

/// A name's addresses, and when they were looked up.
type Known = (Rc<[IpAddr]>, Instant);
