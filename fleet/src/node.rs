//! The fleet's thread: it takes orders, keeps a link to NATS, and keeps the store's bookmark.

use std::cell::{Cell, RefCell};
use std::convert::Infallible;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::time::{Duration, SystemTime};

use tokio::sync::{Mutex, mpsc, oneshot, watch};
use tokio::task::spawn_local;
use tokio::time::{sleep, timeout};

use crate::link::Link;
use crate::member::{Cache, Done, Order, Reply, Settings, Start};
use crate::message::Message;
use crate::outbox::Outbox;
use crate::position::{Bookmark, Position};
use crate::progress::Progress;
use crate::{follow, popular, publish, roll_call};

/// After a crash, the purges of this long are applied again.
const BOOKMARK_PERIOD: Duration = Duration::from_secs(1);
const FIRST_PAUSE: Duration = Duration::from_millis(50);
const LONGEST_PAUSE: Duration = Duration::from_secs(1);
/// A bookmark that was handed over longer ago than this was not left for this server.
const LONGEST_HANDOVER_SECONDS: u64 = 600;
/// How long a stop waits for NATS to hear of it.
const FAREWELL_TIMEOUT: Duration = Duration::from_secs(1);

/// What a node is made from, on another thread.
pub struct Parts {
    pub settings: Settings,
    pub progress: Arc<Progress>,
    pub bookmark: Option<Bookmark>,
    pub start: Start,
}

/// What the thread's tasks share.
pub struct Node {
    pub settings: Settings,
    pub progress: Arc<Progress>,
    pub outbox: Outbox,
    /// The link, once the node's positions are those of its stream; or else why there is none.
    pub link: RefCell<Result<Rc<Link>, String>>,
    /// Tells when the node has come further, or has lost its link.
    pub changes: watch::Sender<()>,
    /// Whatever somebody waits for holds a clone, so that the thread does not stop to gather purges.
    pub urgent: Rc<()>,
    pub is_released: Cell<bool>,
    has_failed: Cell<bool>,
    pub cache: Box<dyn Cache>,
    /// The position of the store's bookmark. It is locked while one is written.
    saved: Mutex<Position>,
}

pub async fn run(parts: Parts, cache: Box<dyn Cache>, mut orders: mpsc::Receiver<Order>, joined: Reply<()>) {
    let Parts { settings, progress, bookmark, start } = parts;
    let node = Rc::new(Node {
        outbox: Outbox::open(settings.outbox.clone(), progress.clone()),
        link: RefCell::new(Err("it has not answered yet".into())),
        changes: watch::Sender::new(()),
        urgent: Rc::new(()),
        is_released: Cell::new(false),
        has_failed: Cell::new(false),
        saved: Mutex::new(progress.applied.get()),
        settings,
        progress,
        cache,
    });
    let is_recent =
        |it: Bookmark| unix_time().as_secs().abs_diff(it.handed_over_unix_seconds) < LONGEST_HANDOVER_SECONDS;
    let start = if bookmark.is_some_and(is_recent) { start } else { Start::Afresh };
    spawn_local(node.clone().stay_linked());
    joined(node.catch_up(start).await);
    spawn_local(node.clone().keep_bookmark());
    while let Some(order) = orders.recv().await {
        let node = node.clone();
        match order {
            Order::Spread(payload, reply) => {
                _ = spawn_local(async move { reply(publish::spread(&node, payload).await) })
            }
            Order::Recheck(reply) => _ = spawn_local(async move { reply(publish::recheck(&node).await) }),
            Order::CallRoll(position, limit, reply) => {
                spawn_local(async move { reply(roll_call::call(&node, position, limit).await) });
            }
            Order::AskForPopular(name, limit, reply) => {
                spawn_local(async move { reply(popular::ask(&node, &name, limit).await) });
            }
            Order::Release(reply) => reply(node.release().await),
            Order::Stop(reply) => return reply(node.stop().await),
        }
    }
}

impl Node {
    /// Applies purges, and says that the node is at `position` once they hold.
    pub async fn advance(&self, messages: Vec<Message>, position: Position) -> Result<(), String> {
        if self.is_released.get() {
            return std::future::pending().await;
        }
        self.progress.gaps.fetch_add(messages.iter().any(|message| message.everything).into(), Relaxed);
        self.ask_cache(|done| self.cache.apply(messages, done)).await?;
        self.progress.applied.set(position);
        self.progress.note_if_current();
        self.changes.send_replace(());
        Ok(())
    }

    /// Whether `holds` comes true within `limit`.
    pub async fn until(&self, limit: Duration, holds: impl Fn() -> bool) -> bool {
        timeout(limit, self.changes.subscribe().wait_for(|()| holds())).await.is_ok()
    }

    /// Resolves when the cache may be served from.
    async fn catch_up(&self, start: Start) -> Result<(), String> {
        let progress = &self.progress;
        // A successor goes on as its predecessor would have, which keeps serving while NATS is down.
        let is_settled =
            || progress.has_caught_up.load(Acquire) || start == Start::AsSuccessor && self.has_failed.get();
        while !is_settled() {
            let before = progress.applied.get();
            if !self.until(self.settings.timeout, || is_settled() || progress.applied.get() != before).await {
                break;
            }
        }
        if start == Start::AsSuccessor && !progress.is_connected.load(Relaxed) {
            progress.has_caught_up.store(true, Release);
        }
        if !progress.has_caught_up.load(Acquire) {
            tracing::warn!("the fleet's purges cannot be caught up with, so all that is stored will be revalidated");
            progress.gaps.fetch_add(1, Relaxed);
            self.ask_cache(|done| self.cache.apply(vec![Message::everything()], done)).await?;
        }
        self.save_progress().await;
        Ok(())
    }

    async fn stay_linked(self: Rc<Self>) {
        let mut pause = FIRST_PAUSE;
        loop {
            let Err(cause) = self.use_link().await;
            self.progress.note_if_current();
            self.progress.is_connected.store(false, Relaxed);
            let before = self.link.replace(Err(cause.clone()));
            if before.as_ref().err() != Some(&cause) {
                tracing::warn!("purges do not reach this node or leave it, since NATS cannot be used: {cause}");
            }
            if let Ok(link) = before {
                link.give_up(cause);
                pause = FIRST_PAUSE;
            }
            self.has_failed.set(true);
            self.changes.send_replace(());
            // A fleet's nodes all lose their server at once, and should not all come back at once.
            sleep(pause.mul_f64(0.5 + fastrand::f64() / 2.0)).await;
            pause = LONGEST_PAUSE.min(pause * 2);
        }
    }

    /// Connects, and does all that needs NATS until any of it fails.
    async fn use_link(self: &Rc<Self>) -> Result<Infallible, String> {
        let link = Rc::new(Link::open(&self.settings).await?);
        let work = async {
            // In this order, a node that a roll call takes for stopped has yet to see how far it must catch up.
            roll_call::enter(self, &link).await?;
            let goal = follow::find_place(self, &link).await?;
            drop(self.link.replace(Ok(link.clone())));
            self.progress.is_connected.store(true, Relaxed);
            tracing::info!("{} follows the fleet's stream, which is at {goal}", self.settings.name);
            tokio::select! {
                ended = follow::follow(self, &link, goal) => ended,
                ended = publish::send_outbox(self, &link) => ended,
                ended = roll_call::answer(self, &link) => ended,
                ended = popular::answer(self, &link) => ended,
                ended = roll_call::stay_entered(self, &link) => ended,
            }
        };
        tokio::select! {
            biased;
            cause = link.lost() => Err(cause),
            ended = work => ended,
        }
    }

    async fn keep_bookmark(self: Rc<Self>) {
        loop {
            sleep(BOOKMARK_PERIOD).await;
            self.save_progress().await;
        }
    }

    async fn save_progress(&self) {
        let mut saved = self.saved.lock().await;
        let position = self.progress.applied.get();
        if position != *saved && !self.is_released.get() {
            match self.save(Bookmark { position, handed_over_unix_seconds: 0 }).await {
                Ok(()) => *saved = position,
                Err(cause) => tracing::warn!(throttled = true, "cannot store the place in the fleet's stream: {cause}"),
            }
        }
    }

    async fn release(&self) -> Result<(), String> {
        let (progress, _only_writer) = (&self.progress, self.saved.lock().await);
        if self.is_released.replace(true) {
            return Ok(());
        }
        let position = progress.applied.get();
        let is_current = progress.has_caught_up.load(Acquire) && position.covers(progress.wanted.get());
        self.save(Bookmark { position, handed_over_unix_seconds: u64::from(is_current) * unix_time().as_secs() }).await
    }

    async fn stop(&self) -> Result<(), String> {
        self.save_progress().await;
        let link = self.link.borrow().clone()?;
        if !self.is_released.replace(true) {
            drop(timeout(FAREWELL_TIMEOUT, roll_call::leave(self, &link)).await);
        }
        Ok(())
    }

    async fn save(&self, bookmark: Bookmark) -> Result<(), String> {
        self.ask_cache(|done| self.cache.save(bookmark.encode(), done)).await
    }

    async fn ask_cache(&self, ask: impl FnOnce(Done)) -> Result<(), String> {
        let (sender, outcome) = oneshot::channel();
        ask(Done(sender));
        outcome.await.unwrap_or_else(|_| Err("the cache has stopped".into()))
    }
}

pub fn unix_time() -> Duration {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}
