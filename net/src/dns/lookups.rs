//! The resolver's thread. It answers from hosts files and its own cache, and looks each other name up once for all
//! who are waiting for it.

use std::collections::HashMap;
use std::io::{self, ErrorKind};
use std::path::PathBuf;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};
use std::time::{Duration, Instant};

use ringroad_config::{Config, Records, TtlMode};
use ringroad_ring::{self as ring, Answer, Question};
use tokio::sync::{Semaphore, mpsc};

use super::cache::Cache;
use super::hosts::Hosts;
use super::search::Search;
use super::{FAILED, FOUND, Found, Outcome, Wanted};

/// The bound on the thread's queue, and on the questions that it has taken and not yet answered.
const MOST_WAITING: usize = 32_768;
/// The limit on a lookup when `hostdb.lookup_timeout` sets none.
const LONGEST_LOOKUP: Duration = Duration::from_secs(3600);

type Key = (Box<str>, Wanted);

/// Whether an earlier answer from the name servers will do.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Memory {
    Used,
    Ignored,
}

/// The thread that all cores share. It ends when the last handle is dropped.
#[derive(Clone)]
pub struct Lookups {
    queue: mpsc::Sender<(Key, Memory, Question<Outcome>)>,
    pub(super) records: Arc<Records>,
    service: Weak<Service>,
}

/// What the name servers have said, for as long as it holds.
#[derive(Debug)]
#[non_exhaustive]
pub struct KnownName {
    pub name: String,
    /// Addresses, or the `host:port` of services. None for a failure.
    pub answers: Vec<String>,
    pub lasts: Duration,
}

struct Service {
    records: Arc<Records>,
    hosts_files: Vec<PathBuf>,
    search: Search,
    in_flight: Semaphore,
    state: Mutex<State>,
}

struct State {
    hosts: Hosts,
    known: Cache<Outcome>,
    waiting: HashMap<Key, Vec<Question<Outcome>>>,
    waiting_count: usize,
}

impl Lookups {
    /// Reads `resolv.conf` and the hosts files, and starts the thread.
    pub fn for_config(config: &Config) -> io::Result<Self> {
        let (records, dns) = (Arc::new(config.records.clone()), config.dns.clone());
        let hosts = Hosts::read(&dns.hosts_files, records.hostdb_host_file_interval);
        let service = Arc::new(Service {
            records: records.clone(),
            hosts_files: dns.hosts_files.clone(),
            search: Search::new(records.clone(), dns),
            in_flight: Semaphore::new(records.dns_max_dns_in_flight),
            state: Mutex::new(State { hosts, known: Cache::new(&records), waiting: HashMap::new(), waiting_count: 0 }),
        });
        let ((queue, mut questions), seen_from_outside) = (mpsc::channel(MOST_WAITING), Arc::downgrade(&service));
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        std::thread::Builder::new().name("resolver".into()).spawn(move || {
            runtime.block_on(async {
                while let Some((key, memory, question)) = questions.recv().await {
                    service.take(key, memory, question);
                }
            })
        })?;
        Ok(Self { queue, records, service: seen_from_outside })
    }

    pub fn is_same_as(&self, other: &Self) -> bool {
        self.queue.same_channel(&other.queue)
    }

    /// At most `limit`, of those whose names `is_wanted`.
    pub fn known(&self, limit: usize, is_wanted: impl Fn(&str) -> bool) -> Vec<KnownName> {
        let (Some(service), now) = (self.service.upgrade(), Instant::now()) else { return Vec::new() };
        let describe = |(name, outcome): (&str, &Outcome)| {
            let addresses = outcome.found.iter().flat_map(|found| &found.addresses).map(ToString::to_string);
            let services = outcome.found.iter().flat_map(|found| &found.services);
            let answers = addresses.chain(services.map(|it| format!("{}:{}", it.host, it.port))).collect();
            KnownName { name: name.into(), answers, lasts: outcome.expires - now }
        };
        let state = service.state();
        state.known.iter().filter(|(name, it)| now < it.expires && is_wanted(name)).take(limit).map(describe).collect()
    }

    /// Each core's [`Resolver`](super::Resolver) is to forget too, after this.
    pub fn forget(&self) {
        if let Some(service) = self.service.upgrade() {
            let mut state = service.state();
            state.known.clear();
            state.hosts.expires = Instant::now();
        }
    }

    /// The answer is `None` at once if too many are waiting.
    pub(super) fn ask(&self, name: &str, wanted: Wanted, memory: Memory) -> Answer<Outcome> {
        let (question, answer) = ring::oneshot();
        drop(self.queue.try_send(((name.to_ascii_lowercase().into(), wanted), memory, question)));
        answer
    }
}

impl Service {
    fn take(self: &Arc<Self>, key: Key, memory: Memory, question: Question<Outcome>) {
        let mut state = self.state();
        if let Some(outcome) = self.recall(&mut state, &key, memory) {
            question.answer(outcome);
        } else if state.waiting_count < MOST_WAITING {
            state.waiting_count += 1;
            let waiting = state.waiting.entry(key).or_insert_with_key(|key| {
                tokio::spawn(self.clone().look_up(key.clone()));
                Vec::new()
            });
            waiting.push(question);
        }
    }

    fn recall(&self, state: &mut State, (name, wanted): &Key, memory: Memory) -> Option<Outcome> {
        let now = Instant::now();
        if now >= state.hosts.expires {
            state.hosts = Hosts::read(&self.hosts_files, self.records.hostdb_host_file_interval);
        }
        if let Wanted::Addresses(families) = wanted
            && let Some(addresses) = state.hosts.find(name, families)
        {
            let found = self.tidy(Found { addresses, ..Found::default() });
            return Some(Outcome { found: Ok(found), expires: state.hosts.expires });
        }
        state.known.get(name, *wanted).filter(|known| now < known.expires && memory == Memory::Used).cloned()
    }

    async fn look_up(self: Arc<Self>, key: Key) {
        let (name, wanted) = (&key.0, key.1);
        let search = async {
            let _turn = self.in_flight.acquire().await;
            self.search.find(name, wanted).await
        };
        let timeout = self.records.hostdb_lookup_timeout.unwrap_or(LONGEST_LOOKUP);
        let result = tokio::time::timeout(timeout, search).await.unwrap_or(Err(ErrorKind::TimedOut));
        if result.is_ok() { &FOUND } else { &FAILED }.fetch_add(1, Relaxed);
        let (now, lifetime) = (Instant::now(), lifetime(result.as_ref().ok().map(|(_, ttl)| *ttl), &self.records));
        let outcome = Outcome { found: result.map(|(found, _)| self.tidy(found)), expires: now + lifetime };
        let mut state = self.state();
        let holds_answer = state.known.get(name, wanted).is_some_and(|it| it.found.is_ok() && now < it.expires);
        // A renewal replaces an answer only with another.
        let is_kept = if holds_answer { outcome.found.is_ok() } else { !lifetime.is_zero() };
        if is_kept {
            state.known.insert(name, wanted, outcome.clone(), |known| now < known.expires);
        }
        for question in state.waiting.remove(&key).unwrap_or_default() {
            state.waiting_count -= 1;
            question.answer(outcome.clone());
        }
    }

    /// Name servers shuffle addresses, and a client must keep its own across lookups, so they are sorted.
    fn tidy(&self, mut found: Found) -> Found {
        found.addresses.truncate(self.records.hostdb_round_robin_max_count);
        found.addresses.sort_unstable();
        found.addresses.dedup();
        found.services.sort_by_key(|service| service.priority);
        found.services.truncate(self.records.hostdb_round_robin_max_count);
        found
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// How long the outcome of a lookup holds. A failure has no `ttl`.
fn lifetime(ttl: Option<Duration>, records: &Records) -> Duration {
    match (ttl, records.hostdb_ttl_mode) {
        _ if !records.hostdb => Duration::ZERO,
        (None, _) => records.hostdb_fail_timeout,
        (Some(ttl), TtlMode::Answer) => ttl,
        (Some(_), TtlMode::Fixed) => records.hostdb_timeout,
        (Some(ttl), TtlMode::Shorter) => ttl.min(records.hostdb_timeout),
        (Some(ttl), TtlMode::Longer) => ttl.max(records.hostdb_timeout),
    }
}
