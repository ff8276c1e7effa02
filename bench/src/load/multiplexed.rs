//! One HTTP/2 connection: a task that carries the requests of several others, and reconnects when it must.

use std::collections::{BTreeMap, VecDeque};
use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::{Buf, BytesMut};
use futures_lite::FutureExt;
use futures_lite::future::poll_once;
use ringroad_http::{Fields, decimal};
use ringroad_http2::{Arrival, Block, Code, Follows, Notice, Part, Session, Settings, StreamId};
use ringroad_net::Transport;
use ringroad_ring::{self as ring, Mailbox, Postbox, Question};

use super::connect::connect;
use super::outcome::{Check, Failed, Outcome};
use crate::plan::Plan;
use crate::tally::Failure;
use crate::workload::{Ask, Expected};

/// How often timeouts are looked for, and viewers ask for more.
const SWEEP_PERIOD: Duration = Duration::from_millis(100);
/// With this much unsent, the server is asking for answers without reading them.
const BACKLOG_LIMIT_BYTES: usize = 64 << 20;

/// Each clone has one request in flight.
#[derive(Clone)]
pub(super) struct Multiplexed(Postbox<Job>);

struct Job {
    ask: Ask,
    deadline: Instant,
    outcome: Question<Outcome>,
}

impl Multiplexed {
    /// The task lasts as long as its thread.
    pub fn start(plan: Arc<Plan>) -> Self {
        let (jobs, mailbox) = ring::mailbox();
        ring::spawn(async move { Carrier { plan: &plan, mailbox, waiting: VecDeque::new() }.run().await });
        Self(jobs)
    }

    pub async fn request(&self, plan: &Plan, ask: Ask) -> Outcome {
        let (outcome, answer) = ring::oneshot();
        self.0.send(Job { ask, deadline: ring::now() + plan.timeout, outcome });
        answer.await.unwrap_or_else(|| Err(Failed::new(Failure::Closed, "the connection's task ended")))
    }
}

struct Carrier<'a> {
    plan: &'a Plan,
    mailbox: Mailbox<Job>,
    /// Not sent, or turned away unread by a server that is closing the connection.
    waiting: VecDeque<Job>,
}

impl Carrier<'_> {
    async fn run(mut self) {
        loop {
            if self.waiting.is_empty() {
                self.waiting.push_back(self.mailbox.receive().await);
            }
            let settings = Settings { window_bytes: self.plan.window_bytes(), ..Settings::default() };
            let session = Session::client(settings, ring::now()).map_err(|fault| Failed::new(Failure::Connect, fault));
            let (failed, jobs): (_, Vec<_>) = match (connect(self.plan).await, session) {
                (Ok(transport), Ok(session)) => {
                    let mut link = Link { session, sent: BTreeMap::new(), has_carried: false, is_retired: false };
                    let Err(failed) = self.exchange(&transport, &mut link).await else { continue };
                    (failed, link.sent.into_values().map(|sent| sent.job).collect())
                }
                (Err(failed), _) | (_, Err(failed)) => (failed, self.waiting.drain(..).collect()),
            };
            jobs.into_iter().for_each(|job| job.outcome.answer(Err(failed.clone())));
        }
    }

    /// Until the connection has failed, or can take no more requests and has none in flight.
    async fn exchange(&mut self, transport: &Transport, link: &mut Link) -> Result<(), Failed> {
        let (mut input, mut target, mut next_sweep) = (BytesMut::new(), Vec::new(), ring::now());
        loop {
            let now = ring::now();
            link.take_input(self.plan, &mut input, now);
            if now >= next_sweep {
                link.keep_pace(self.plan);
                link.give_up_overdue(now);
                next_sweep = now + SWEEP_PERIOD;
            }
            while let Some(job) = poll_once(self.mailbox.receive()).await {
                self.waiting.push_back(job);
            }
            while !link.is_retired
                && let Some(job) = self.waiting.pop_front()
            {
                link.begin(self.plan, job, &mut target).into_iter().for_each(|job| self.waiting.push_front(job));
            }
            transport.write_with(|out| _ = link.session.send(out, usize::MAX, now));
            let is_over = link.session.is_over();
            if is_over && !link.session.has_heard_goaway() || transport.queued() > BACKLOG_LIMIT_BYTES {
                return Err(Failed::new(Failure::Malformed, "what the server sends is not valid HTTP/2"));
            }
            link.take_notices(&mut self.waiting);
            if link.is_retired && link.sent.is_empty() {
                return Ok(());
            }
            if is_over {
                return Err(Failed::new(Failure::Closed, "the server ended the connection"));
            }
            let timeout = if link.sent.is_empty() { Duration::MAX } else { SWEEP_PERIOD };
            let next_job = async {
                self.waiting.push_back(self.mailbox.receive().await);
                Ok(true)
            };
            match async { Ok::<_, io::Error>(transport.receive(&mut input, timeout).await? > 0) }.or(next_job).await {
                Ok(true) => {}
                Ok(false) => return Err(Failed::new(Failure::Closed, "the connection closed before a response came")),
                Err(error) if error.kind() == io::ErrorKind::TimedOut && error.raw_os_error().is_none() => {}
                Err(error) => return Err(Failed::new(Failure::Closed, error)),
            }
        }
    }
}

struct Link {
    session: Session,
    sent: BTreeMap<StreamId, Sent>,
    /// Whether any response has come whole.
    has_carried: bool,
    is_retired: bool,
}

struct Sent {
    job: Job,
    expected: Expected,
    /// What a viewer has been sent, and has not let the server replace.
    unwatched_bytes: usize,
    /// Once the final head has come.
    check: Option<Check>,
}

impl Link {
    /// Gives the job back if this connection takes no more.
    fn begin(&mut self, plan: &Plan, job: Job, target: &mut Vec<u8>) -> Option<Job> {
        if ring::now() >= job.deadline {
            job.outcome.answer(Err(Failed::timed_out()));
            return None;
        }
        let (expected, stream) =
            plan.workload.list_request(target, job.ask, |fields| self.session.request(fields, Follows::Nothing));
        let Some(stream) = stream else {
            self.is_retired = true;
            return Some(job);
        };
        self.sent.insert(stream, Sent { job, expected, unwatched_bytes: 0, check: None });
        None
    }

    fn take_input(&mut self, plan: &Plan, input: &mut BytesMut, now: Instant) {
        let mut rest = &input[..];
        while let Some(Arrival { stream, part, is_last }) = self.session.receive(&mut rest, now) {
            let Some(sent) = self.sent.get_mut(&stream) else { continue };
            let taken = match (part, &mut sent.check) {
                (Part::Data(data), Some(check)) => {
                    match plan.pace {
                        None => self.session.consume(stream, data.len()),
                        Some(_) => sent.unwatched_bytes += data.len(),
                    }
                    check.take(data)
                }
                (Part::Fields, None) => {
                    sent.check = read_head(self.session.fields(), &sent.expected);
                    Ok(())
                }
                _ => Ok(()),
            };
            let outcome = match (taken, &sent.check) {
                (Err(failed), _) => Err(failed),
                (Ok(()), Some(check)) if is_last => check.finish(),
                (Ok(()), _) => continue,
            };
            if !is_last {
                self.session.reset(stream, Code::CANCEL);
            }
            self.has_carried = true;
            let Some(Sent { job, check, .. }) = self.sent.remove(&stream) else { continue };
            match check.map(|check| check.time_ahead(plan)).filter(|rest| !rest.is_zero() && outcome.is_ok()) {
                None => job.outcome.answer(outcome),
                Some(rest) => ring::spawn(async move {
                    ring::sleep(rest).await;
                    job.outcome.answer(outcome);
                }),
            }
        }
        input.advance(input.len() - rest.len());
    }

    /// A request that crossed a GOAWAY is sent again, as one that follows `Connection: close` goes to a new connection.
    fn take_notices(&mut self, waiting: &mut VecDeque<Job>) {
        self.is_retired |= self.session.has_heard_goaway();
        while let Some(notice) = self.session.next_notice() {
            let (Notice::Reset(stream, code) | Notice::ResetByPeer(stream, code)) = notice else { continue };
            let Some(Sent { job, .. }) = self.sent.remove(&stream) else { continue };
            match code {
                Code::REFUSED_STREAM
                    if self.session.has_heard_goaway() && (self.has_carried || !self.sent.is_empty()) =>
                {
                    waiting.push_back(job);
                }
                Code(number) => {
                    let detail = format_args!("the stream was reset with code {number}");
                    job.outcome.answer(Err(Failed::new(Failure::Closed, detail)));
                }
            }
        }
    }

    /// Lets the server send more to each viewer that is about to run out. The time that one holds back is its own.
    fn keep_pace(&mut self, plan: &Plan) {
        for (&stream, sent) in self.sent.iter_mut().filter(|(_, sent)| sent.unwatched_bytes > 0) {
            sent.job.deadline += SWEEP_PERIOD;
            if sent.check.as_ref().is_some_and(|check| check.time_ahead(plan) < 2 * SWEEP_PERIOD) {
                self.session.consume(stream, std::mem::take(&mut sent.unwatched_bytes));
            }
        }
    }

    /// The connection may be dead, so it gets no more requests.
    fn give_up_overdue(&mut self, now: Instant) {
        for (stream, sent) in self.sent.extract_if(.., |_, sent| now >= sent.job.deadline) {
            self.session.reset(stream, Code::CANCEL);
            sent.job.outcome.answer(Err(Failed::timed_out()));
            self.is_retired = true;
        }
    }
}

/// `None` for an interim response. The session has checked that there is a status.
fn read_head(block: &Block, expected: &Expected) -> Option<Check> {
    let (status, mut fields) = (decimal(block.get(":status")?).filter(|&status| status >= 200)?, Fields::default());
    let is_checked =
        |name: &[u8]| matches!(name, b"age" | b"content-range" | b"cache-status" | b"x-cache" | b"x-cache-status");
    block.iter().filter(|(name, _)| is_checked(name)).for_each(|(name, value)| fields.append(name, value));
    Some(Check::new(expected.clone(), status as u16, &fields))
}
