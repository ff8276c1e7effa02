//! One load thread: a task for each request that it has in flight, all drawing on one schedule.

use std::cell::RefCell;
use std::io;
use std::ops::Range;
use std::rc::Rc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use rand::SeedableRng;
use rand::rngs::SmallRng;
use ringroad_ring::{self as ring, Mailbox, Postbox};

use super::cache_marks::Mark;
use super::connection::Connection;
use super::multiplexed::Multiplexed;
use super::outcome::{Failed, Outcome, Success};
use super::quic::Quic;
use super::schedule::Schedule;
use crate::core_thread::CoreThread;
use crate::plan::Plan;
use crate::tally::{Failure, Tally};

/// Keeps a closed loop from spinning on a server that has gone.
const PAUSE_AFTER_REFUSAL: Duration = Duration::from_millis(10);

/// The handle of a load thread. Connections stay open from one phase to the next.
pub(super) struct Worker {
    orders: Postbox<Order>,
    counts: Arc<Counts>,
    _thread: CoreThread,
}

struct Order {
    period: Range<Instant>,
    outcome: mpsc::SyncSender<Tally>,
}

/// For the progress line. Aligned so that threads share no cache line.
#[derive(Default)]
#[repr(align(128))]
struct Counts {
    responses: AtomicU64,
    failures: AtomicU64,
}

impl Worker {
    pub fn start(plan: Arc<Plan>, index: u32) -> io::Result<Self> {
        let (orders, mailbox) = ring::mailbox();
        let counts = Arc::<Counts>::default();
        let shared = counts.clone();
        let thread = CoreThread::start("bench-load", move || obey(mailbox, plan, index, shared))?;
        Ok(Self { orders, counts, _thread: thread })
    }

    /// The tally arrives once every request that was sent within `period` has ended.
    pub fn apply_load(&self, period: Range<Instant>) -> mpsc::Receiver<Tally> {
        let (outcome, receiver) = mpsc::sync_channel(1);
        self.orders.send(Order { period, outcome });
        receiver
    }

    /// Responses and failures since the thread started.
    pub fn counts(&self) -> (u64, u64) {
        (self.counts.responses.load(Ordering::Relaxed), self.counts.failures.load(Ordering::Relaxed))
    }
}

/// The place of one request in flight.
enum Lane {
    Own(Box<Connection>),
    Shared(Multiplexed),
    Quic(Quic),
}

/// What the tasks of one thread share during a phase.
struct Phase {
    plan: Arc<Plan>,
    counts: Arc<Counts>,
    random: Rc<RefCell<SmallRng>>,
    schedule: RefCell<Schedule>,
    tally: RefCell<Tally>,
}

async fn obey(mut orders: Mailbox<Order>, plan: Arc<Plan>, index: u32, counts: Arc<Counts>) {
    let random = Rc::new(RefCell::new(SmallRng::seed_from_u64(index.into())));
    let share = (index..plan.connections).step_by(plan.threads as usize);
    let mut lanes: Vec<_> = match plan.streams {
        None => share.map(|_| Lane::Own(Box::default())).collect(),
        Some(streams) if plan.is_http3 => {
            let connections: Vec<_> = share.map(|_| Quic::default()).collect();
            (0..streams).flat_map(|_| connections.iter().cloned().map(Lane::Quic)).collect()
        }
        Some(streams) => {
            let connections: Vec<_> = share.map(|_| Multiplexed::start(plan.clone())).collect();
            // In this order, a fixed rate is spread over the connections.
            (0..streams).flat_map(|_| connections.iter().cloned().map(Lane::Shared)).collect()
        }
    };
    let mut passed = Duration::ZERO;
    loop {
        let order = orders.receive().await;
        let mut schedule = Schedule::new(order.period.clone(), plan.rate, index, plan.threads);
        if let Some(replay) = plan.workload.replay() {
            schedule = schedule.replaying(replay.times.clone(), passed);
        }
        passed += order.period.end - order.period.start;
        let phase = Rc::new(Phase {
            plan: plan.clone(),
            counts: counts.clone(),
            random: random.clone(),
            tally: Tally::for_period(&order.period, &plan).into(),
            schedule: schedule.into(),
        });
        let tasks: Vec<_> = lanes.drain(..).map(|lane| phase.clone().spawn(lane)).collect();
        for task in tasks {
            let Some(lane) = task.await else { return };
            lanes.push(lane);
        }
        if order.outcome.send(phase.close()).is_err() {
            return;
        }
    }
}

impl Phase {
    /// The lane comes back when the phase is over.
    fn spawn(self: Rc<Self>, mut lane: Lane) -> ring::Answer<Lane> {
        let (done, answer) = ring::oneshot();
        ring::spawn(async move {
            self.drive(&mut lane).await;
            done.answer(lane);
        });
        answer
    }

    async fn drive(&self, lane: &mut Lane) {
        let mut now = Instant::now();
        while let Some((number, due)) = self.claim(now) {
            if due > now {
                ring::sleep_until(due).await;
            }
            let ask = self.plan.workload.choose(number, &mut self.random.borrow_mut());
            let outcome = match lane {
                Lane::Own(connection) => connection.request(&self.plan, ask).await,
                Lane::Shared(connection) => connection.request(&self.plan, ask).await,
                Lane::Quic(connection) => connection.request(&self.plan, ask).await,
            };
            let refused = matches!(outcome, Err(Failed { kind: Failure::Connect, .. }));
            now = Instant::now();
            self.record(ask.key, outcome, due..now);
            if refused && !self.plan.is_scheduled() {
                ring::sleep(PAUSE_AFTER_REFUSAL).await;
                now = Instant::now();
            } else if refused {
                // Out of descriptors, connecting fails without waiting, and others need their turn.
                ring::yield_now().await;
            }
        }
    }

    fn claim(&self, now: Instant) -> Option<(u64, Instant)> {
        let mut schedule = self.schedule.borrow_mut();
        Some((schedule.next_number(), schedule.claim(now)?))
    }

    fn record(&self, key: u64, outcome: Outcome, time: Range<Instant>) {
        let mut tally = self.tally.borrow_mut();
        if let Some(timeline) = &mut tally.timeline {
            timeline.record(time.end, outcome.is_ok().then(|| time.end - time.start));
        }
        match outcome {
            Ok(Success { body_bytes, mark }) => {
                self.counts.responses.fetch_add(1, Ordering::Relaxed);
                tally.responses += 1;
                tally.body_bytes += body_bytes;
                tally.hits += u64::from(mark == Some(Mark::Hit));
                tally.misses += u64::from(mark == Some(Mark::Miss));
                tally.last_response = Some(time.end);
                tally.record_latency(time.end - time.start, 1);
            }
            Err(Failed { kind, detail }) => {
                self.counts.failures.fetch_add(1, Ordering::Relaxed);
                tally.record_failure(kind, || format!("{}: {detail}", self.plan.workload.target(key)));
                // Leaving out the slowest requests would flatter the server.
                if kind == Failure::Timeout {
                    tally.record_latency(time.end - time.start, 1);
                }
            }
        }
    }

    fn close(&self) -> Tally {
        let mut tally = self.tally.take();
        for (wait, requests) in self.schedule.borrow().backlog() {
            tally.unsent += requests;
            tally.record_latency(wait, requests);
        }
        tally
    }
}
