//! All that one core owns, and the messages by which other cores reach it.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use ringroad_config::Records;
use ringroad_http::{Exchanged, Timestamp};
use ringroad_ring::{self as ring, Mailbox};
use ringroad_telemetry::{Core, LogSet};

use crate::accept::Accepting;
use crate::cache::disks::{self, Disks};
use crate::cache::hot::Hot;
use crate::cache::keeper::Keeper;
use crate::cache::retirement::Retirement;
use crate::cache::rules::Rules;
use crate::cache::succession::OVERLAP;
use crate::cache::troubles::Troubles;
use crate::fetch::{self, Health, Pool};
use crate::http2::Roster;
use crate::http3::Endpoints;
use crate::memory::{Loans, Readers, Requests};
use crate::node::Node;
use crate::peer::Peer;
use crate::settings::{Settings, Snapshot};
use crate::transaction::{Spares, Transaction};

const CHORE_PERIOD: Duration = Duration::from_secs(1);
/// How many messages are handled before the core's other work gets a turn.
const JOBS_PER_TURN: usize = 256;
const READINESS_POLL: Duration = Duration::from_millis(5);

pub type Job = Box<dyn FnOnce(&Rc<Shard>) + Send>;

pub struct Shard {
    pub index: usize,
    pub node: Arc<Node>,
    pub hot: RefCell<Hot>,
    pub keeper: RefCell<Keeper>,
    pub rules: RefCell<Rules>,
    pub retirement: Retirement,
    pub disks: Disks,
    pub readers: Readers,
    pub loans: Loans,
    pub requests: Requests,
    pub pool: Pool,
    pub health: Health,
    pub spares: Spares,
    pub telemetry: Core,
    pub http2_connections: Roster,
    pub quic: Endpoints,
    pub accepting: RefCell<Accepting>,
    /// Whether connections are to end after their next response.
    pub draining: Cell<bool>,
    pub stopping: Cell<bool>,
    /// When what is stored here may no longer be served, since a successor takes the purges.
    cache_until: Cell<Option<Instant>>,
    /// Each transaction that is under way holds a clone.
    pub busy: Rc<()>,
    /// Each reply that is being read from the store holds a clone.
    pub reading: Rc<()>,
    settings: RefCell<Rc<Settings>>,
    date: RefCell<(u64, String)>,
}

impl Shard {
    pub fn new(index: usize, node: Arc<Node>, snapshot: Arc<Snapshot>, logs: LogSet) -> Self {
        let (records, (rules, floor, horizon)) = (&node.records, &node.first_rules);
        Self {
            index,
            hot: RefCell::new(Hot::new(index)),
            keeper: RefCell::new(Keeper::new(node.ram_bytes_of(index), records.cache_ram_cache_use_seen_filter)),
            rules: RefCell::new(Rules::new(rules, *floor, *horizon)),
            retirement: Retirement::default(),
            disks: Disks::default(),
            readers: Readers::new(node.ram_bytes_of(index)),
            loans: Loans::new(node.ram_bytes_of(index)),
            requests: Requests::new(node.ram_bytes_of(index)),
            pool: Pool::default(),
            health: Health::default(),
            spares: Spares::default(),
            telemetry: Core::new(index, node.cores(), logs),
            http2_connections: Roster::default(),
            quic: Endpoints::default(),
            accepting: RefCell::default(),
            draining: Cell::new(false),
            stopping: Cell::new(false),
            cache_until: Cell::new(None),
            busy: Rc::new(()),
            reading: Rc::new(()),
            settings: RefCell::new(Rc::new(Settings::new(snapshot, None))),
            date: RefCell::default(),
            node,
        }
    }

    /// Transactions that are under way keep the settings that they have.
    pub fn adopt(self: &Rc<Self>, snapshot: Arc<Snapshot>, logs: LogSet) {
        let settings = Rc::new(Settings::new(snapshot, Some(&self.settings())));
        self.spares.drop_outdated(&settings);
        self.settings.replace(settings);
        self.telemetry.replace_logs(logs);
        self.take_up_settings();
    }

    /// Starts what runs for as long as the present settings hold.
    pub fn take_up_settings(self: &Rc<Self>) {
        crate::plugins::start_on_core(self);
        ring::spawn(fetch::keep_warm(self.clone(), self.settings()));
    }

    pub fn drain(&self, is_draining: bool) {
        self.draining.set(is_draining);
        self.http2_connections.rouse_all();
        self.quic.rouse_all();
    }

    pub fn is_busy(&self) -> bool {
        Rc::strong_count(&self.busy) > 1 || ring::has_unsent_bytes()
    }

    pub fn limit_cache(&self) {
        self.cache_until.set(self.cache_until.get().or(Some(Instant::now() + OVERLAP)));
    }

    pub fn has_successor(&self) -> bool {
        self.cache_until.get().is_some()
    }

    #[inline]
    pub fn has_lost_cache(&self) -> bool {
        self.cache_until.get().is_some_and(|until| Instant::now() >= until)
    }

    /// The newest. Whoever waits for long with no transaction must let go of it.
    #[inline]
    pub fn settings(&self) -> Rc<Settings> {
        self.settings.borrow().clone()
    }

    #[inline]
    pub fn records(&self) -> Rc<Records> {
        self.settings.borrow().records.clone()
    }

    /// A transaction under the newest settings. Give it back to [`spares`](Self::spares).
    #[inline]
    pub fn begin(&self, peer: &Rc<Peer>) -> Box<Transaction> {
        self.spares.take(&self.settings.borrow(), peer, self.telemetry.next_id())
    }

    /// Runs `job` on `core`, and waits for its result. `None` if that core has stopped.
    pub async fn ask<T: Send + 'static>(
        self: &Rc<Self>,
        core: usize,
        job: impl AsyncFnOnce(Rc<Shard>) -> T + Send + 'static,
    ) -> Option<T> {
        if core == self.index {
            return Some(job(self.clone()).await);
        }
        let (question, answer) = ring::oneshot();
        self.node.postbox(core).send(Box::new(move |shard| {
            let shard = shard.clone();
            ring::spawn(async move { question.answer(job(shard).await) });
        }));
        answer.await
    }

    /// Runs `job` on `core`: at once if that is this one, and otherwise after what was told to it before.
    pub fn tell(&self, core: usize, job: impl FnOnce(&Shard) + Send + 'static) {
        if core == self.index { job(self) } else { self.node.postbox(core).send(Box::new(move |shard| job(shard))) }
    }

    /// Tells every core. The result may be awaited to know that they are done.
    pub fn tell_all<J: Fn(&Shard) + Clone + Send + 'static>(&self, job: J) -> impl Future<Output = ()> + use<J> {
        let tell = |core| {
            let (job, (question, answer)) = (job.clone(), ring::oneshot());
            self.tell(core, move |shard| {
                job(shard);
                question.answer(());
            });
            answer
        };
        let answers: Vec<_> = (0..self.node.cores()).map(tell).collect();
        async {
            for answer in answers {
                answer.await;
            }
        }
    }

    /// Whether the stripes of all cores are recovered within `patience`. It waits only just after a start.
    pub async fn await_cache(&self, patience: Duration) -> bool {
        let began = ring::now();
        while !self.node.is_cache_ready() && ring::now() - began < patience {
            ring::sleep(READINESS_POLL).await;
        }
        self.node.is_cache_ready()
    }

    /// Gives the time as `Date` spells it.
    pub fn with_date<T>(&self, take: impl FnOnce(&str) -> T) -> T {
        let (now, mut date) = (Timestamp::from_unix_millis(ring::unix_millis()), self.date.borrow_mut());
        if date.0 != now.unix_millis() / 1000 {
            *date = (now.unix_millis() / 1000, now.to_http_date());
        }
        take(&date.1)
    }

    pub async fn handle_messages(self: Rc<Self>, mut mailbox: Mailbox<Job>) {
        loop {
            for _ in 0..JOBS_PER_TURN {
                mailbox.receive().await(&self);
            }
            ring::yield_now().await;
        }
    }

    pub async fn do_chores(self: Rc<Self>) {
        let mut troubles = Troubles::default();
        loop {
            ring::sleep(CHORE_PERIOD).await;
            self.telemetry.tick(ring::now());
            ringroad_plugins::host::sweep_core();
            self.pool.close_idle(self.records().http_per_server_connection_min);
            self.spares.drop_outdated(&self.settings());
            self.loans.settle();
            if self.has_lost_cache() {
                crate::cache::resize_ram(&self, 0);
            } else if self.node.is_cache_ready() && !self.node.succession.is_released() {
                disks::report_touches(&self);
                troubles.report(&self);
            }
        }
    }
}

/// The time for ages, which runs on when the wall clock is set back. It is not for dates.
#[inline]
pub fn now() -> Timestamp {
    Timestamp::from_unix_millis(ring::steady_unix_millis())
}

/// The times of a response that has just come.
pub fn exchanged_since(requested: Timestamp) -> Exchanged {
    let received = now();
    Exchanged { requested, received, clock_setback: received.since(Timestamp::from_unix_millis(ring::unix_millis())) }
}

/// A record's timeout, where none means no limit.
#[inline]
pub fn patience(record: Option<Duration>) -> Duration {
    record.unwrap_or(Duration::MAX)
}
