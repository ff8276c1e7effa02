//! The handle by which a server and its cores reach the fleet's thread.

use std::io;
use std::path::PathBuf;
use std::sync::atomic::Ordering::Release;
use std::sync::{Arc, Mutex, PoisonError, mpsc as blocking};
use std::thread::{self, Thread};
use std::time::Duration;

use bytes::Bytes;
use ringroad_config::Fleet;
use tokio::sync::{mpsc, oneshot};

use crate::message::Message;
use crate::node;
use crate::position::{Bookmark, Position};
use crate::progress::Progress;
use crate::roll_call::RollCall;

/// One for each connection that a server may have.
const MOST_ORDERS: usize = 1 << 15;
const STOPPED: &str = "the fleet's thread has ended";

/// All that a member needs to know of its node.
pub struct Settings {
    /// The servers, and the files to reach them with.
    pub fleet: Fleet,
    /// The name of the stream.
    pub stream: String,
    /// How many servers keep a stream that this node makes.
    pub replicas: usize,
    /// The node's name in roll calls.
    pub name: String,
    /// How long NATS may take.
    pub timeout: Duration,
    /// The folder for purges that wait for NATS.
    pub outbox: Option<PathBuf>,
}

/// How a server has come by its store.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Start {
    /// Nobody was serving from it.
    Afresh,
    /// Another server has just released it.
    AsSuccessor,
}

/// What purges are applied to. No call may block.
pub trait Cache: Send {
    /// Makes purges hold on every core. They need not be durable.
    fn apply(&self, messages: Vec<Message>, done: Done);

    /// Makes all that has been applied durable, and then `bookmark`.
    fn save(&self, bookmark: Vec<u8>, done: Done);

    /// Gives up to `limit` lines that name the most popular objects.
    fn list_popular(&self, limit: usize, done: Box<dyn FnOnce(String) + Send>);
}

/// Takes the outcome of a call to the [`Cache`], on any thread.
pub struct Done(pub(crate) oneshot::Sender<Result<(), String>>);

/// A node's part in its fleet.
pub struct Member {
    progress: Arc<Progress>,
    orders: mpsc::Sender<Order>,
    unstarted: Mutex<Option<(node::Parts, mpsc::Receiver<Order>)>>,
    thread: std::sync::OnceLock<Thread>,
}

pub(crate) type Reply<T> = Box<dyn FnOnce(Result<T, String>) + Send>;

pub(crate) enum Order {
    Spread(Bytes, Reply<Position>),
    Recheck(Reply<()>),
    CallRoll(Position, Duration, Reply<RollCall>),
    AskForPopular(String, usize, Reply<String>),
    Release(Reply<()>),
    Stop(Reply<()>),
}

impl Done {
    /// Says how the call has ended.
    pub fn tell(self, outcome: Result<(), String>) {
        let _ = self.0.send(outcome);
    }
}

impl Member {
    /// A member that stands at the store's `bookmark`. It does nothing before it [joins](Self::join).
    pub fn new(settings: Settings, bookmark: Option<&[u8]>, start: Start) -> Self {
        let bookmark = bookmark.and_then(Bookmark::decode);
        let progress = Arc::new(Progress::at(bookmark.map(|it| it.position).unwrap_or_default()));
        let (orders, taken) = mpsc::channel(MOST_ORDERS);
        let parts = node::Parts { settings, progress: progress.clone(), bookmark, start };
        Self { progress, orders, unstarted: Mutex::new(Some((parts, taken))), thread: Default::default() }
    }

    /// Starts the thread, and blocks until `cache` may be served from: it has caught up, or all in it is in doubt.
    pub fn join(&self, cache: Box<dyn Cache>) -> io::Result<()> {
        let Some((parts, orders)) = self.unstarted.lock().unwrap_or_else(PoisonError::into_inner).take() else {
            return Ok(());
        };
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().max_blocking_threads(8).build()?;
        let joined = block_on(|reply| {
            let run = move || {
                tokio::task::LocalSet::new().block_on(&runtime, node::run(parts, cache, orders, reply));
                // A name server that is silent must not hold the thread.
                runtime.shutdown_background();
            };
            if let Ok(handle) = thread::Builder::new().name("fleet".into()).spawn(run) {
                let _ = self.thread.set(handle.thread().clone());
            }
        });
        joined.map_err(|cause| io::Error::other(format!("cannot join the fleet: {cause}")))
    }

    /// How far the node has come.
    pub fn progress(&self) -> &Progress {
        &self.progress
    }

    /// Puts a purge in the stream. `reply` gets a position that covers it, or else what has become of it.
    pub fn spread(&self, message: &Message, reply: impl FnOnce(Result<Position, String>) + Send + 'static) {
        self.order(Order::Spread(message.encode(), Box::new(reply)));
    }

    /// Finds out what a predecessor has put in the stream or in the outbox, so that no parent is asked for less.
    pub fn recheck(&self, reply: impl FnOnce() + Send + 'static) {
        self.order(Order::Recheck(Box::new(|_| reply())));
    }

    /// Has the thread apply what it has now, rather than gather more.
    pub fn hurry(&self) {
        self.thread.get().inspect(|thread| thread.unpark());
    }

    /// From now on the node says which purges it has applied. No other server may serve from its store any more.
    pub fn answer_roll_calls(&self) {
        self.progress.answers_roll_calls.store(true, Release);
    }

    /// Blocks until every node has applied the purges up to `position`, or for `timeout`.
    pub fn call_roll(&self, position: Position, timeout: Duration) -> Result<RollCall, String> {
        block_on(|reply| self.order(Order::CallRoll(position, timeout, reply)))
    }

    /// Blocks until the node with this name has listed its most popular objects.
    pub fn ask_for_popular(&self, name: String, limit: usize) -> Result<String, String> {
        block_on(|reply| self.order(Order::AskForPopular(name, limit, reply)))
    }

    /// Applies no more, and blocks until the store has a bookmark for a successor. Purges can still be spread.
    pub fn release(&self) {
        drop(block_on(|reply| self.order(Order::Release(reply))));
    }

    /// Ends the thread. Unless the store has been released, it gets a bookmark, and the fleet hears of the stop.
    pub fn stop(&self) {
        self.unstarted.lock().unwrap_or_else(PoisonError::into_inner).take();
        drop(block_on(|reply| self.order(Order::Stop(reply))));
    }

    fn order(&self, order: Order) {
        match self.orders.try_send(order) {
            Ok(()) => self.hurry(),
            Err(mpsc::error::TrySendError::Full(Order::Spread(_, reply))) => {
                reply(Err("too many purges are under way; send it again".into()));
            }
            // Only the control plane gives these orders, and it may block.
            Err(mpsc::error::TrySendError::Full(order @ (Order::Release(_) | Order::Stop(_)))) => {
                drop(self.orders.blocking_send(order));
            }
            Err(_) => {}
        }
    }
}

fn block_on<T: Send + 'static>(ask: impl FnOnce(Reply<T>)) -> Result<T, String> {
    let (sender, outcome) = blocking::channel();
    ask(Box::new(move |outcome| _ = sender.send(outcome)));
    outcome.recv().unwrap_or_else(|_| Err(STOPPED.into()))
}
