//! Connections to one FastCGI server. The limits and the queue are the whole process's, and a connection is one core's.
//!
//! A server such as php-fpm gives each open connection a worker, idle or not, and leaves further ones unaccepted. So a
//! new connection takes the place of one that is idle on another core, and while a new one gets no answer, none is
//! kept idle.

use std::cell::RefCell;
use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use super::settings::Settings;
use ringroad_plugins::{Core, Error, PerCore, Question, Result, Stream, oneshot};

const NAME: &str = "ats_fastcgi.so";
/// For connections beyond the least number.
const IDLE_LIMIT: Duration = Duration::from_secs(10);
const WARMING_TIMEOUT: Duration = Duration::from_secs(10);

pub struct Pool {
    pub settings: Settings,
    state: Mutex<State>,
    /// By the numbers that they have in the state.
    parked: PerCore<RefCell<HashMap<u64, Link>>>,
}

#[derive(Default)]
struct State {
    last_number: u64,
    turns: usize,
    queue: BTreeMap<u64, Question<Turn>>,
    /// Each with its core. Dropping the question has that core close the connection.
    idle: BTreeMap<u64, (usize, Question<()>)>,
    unanswered: usize,
}

pub struct Link {
    pub stream: Stream,
    pub requests: u64,
}

/// The right to use one connection.
pub struct Turn(Arc<Pool>);

/// While it lasts, no connection is kept idle.
pub struct Unanswered<'a>(&'a Pool);

struct Queued<'a>(&'a Pool, u64);

impl Pool {
    pub fn new(settings: Settings) -> Self {
        Self { settings, state: Mutex::default(), parked: PerCore::new() }
    }

    /// Opens this core's share of the least number of connections.
    pub fn warm(self: &Arc<Self>, core: &Core) {
        for _ in (core.index()..self.settings.least_connections).step_by(core.cores()) {
            let (pool, own_core) = (self.clone(), core.clone());
            core.spawn(NAME, async move {
                let turn = pool.turn().await?;
                let link = pool.connect(&own_core, WARMING_TIMEOUT).await?;
                turn.finish(&own_core, link);
                Ok(())
            });
        }
    }

    /// Waits in the queue if need be, and fails if that is full.
    pub async fn turn(self: &Arc<Self>) -> Result<Turn> {
        let (_place, answer) = {
            let mut state = self.state();
            if state.turns < self.settings.most_connections {
                state.turns += 1;
                return Ok(Turn(self.clone()));
            } else if state.queue.len() >= self.settings.queue_len {
                return Err(Error::new(format_args!("the queue for {} is full", self.settings.server)).with_status(503));
            }
            let (number, (question, answer)) = (state.next_number(), oneshot());
            state.queue.insert(number, question);
            (Queued(self, number), answer)
        };
        Ok(answer.await.ok_or("the queue was dropped")?)
    }

    pub async fn connect(&self, core: &Core, timeout: Duration) -> Result<Link> {
        let server = &self.settings.server;
        let late = || Error::new(format_args!("{server} did not accept in time")).with_status(504);
        Ok(Link { stream: core.timeout(timeout, core.connect(server)).await.ok_or_else(late)??, requests: 0 })
    }

    pub fn note_unanswered(&self) -> Unanswered<'_> {
        let mut state = self.state();
        state.unanswered += 1;
        state.idle.clear();
        Unanswered(self)
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl State {
    fn next_number(&mut self) -> u64 {
        self.last_number += 1;
        self.last_number
    }
}

impl Turn {
    /// An idle connection of this core. If there is none, the caller may open one.
    pub fn take_idle(&self, core: &Core) -> Option<Link> {
        let (mut state, parked) = (self.0.state(), self.0.parked.get_or(RefCell::default));
        let own = state.idle.iter().rfind(|(_, (owner, _))| *owner == core.index());
        let number = *own.or(state.idle.first_key_value())?.0;
        state.idle.remove(&number);
        parked.borrow_mut().remove(&number).filter(|link| link.stream.is_quiet())
    }

    /// Keeps a connection that is fit for another request.
    pub fn finish(self, core: &Core, link: Link) {
        let (pool, (question, mut taken)) = (&self.0, oneshot());
        let number = {
            let mut state = pool.state();
            if state.unanswered > 0
                || state.turns + state.idle.len() > pool.settings.most_connections
                || !link.stream.is_quiet()
            {
                return;
            }
            let number = state.next_number();
            state.idle.insert(number, (core.index(), question));
            number
        };
        let (pool, parked, own_core) = (Arc::downgrade(pool), pool.parked.get_or(RefCell::default), core.clone());
        parked.borrow_mut().insert(number, link);
        core.spawn(NAME, async move {
            while own_core.timeout(IDLE_LIMIT, &mut taken).await.is_none()
                && let Some(pool) = pool.upgrade()
            {
                let is_open = parked.borrow().get(&number).is_some_and(|link| link.stream.is_quiet());
                let mut state = pool.state();
                if !is_open || state.turns + state.idle.len() > pool.settings.least_connections {
                    state.idle.remove(&number);
                }
            }
            parked.borrow_mut().remove(&number);
            Ok(())
        });
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        let mut state = self.0.state();
        let next = state.queue.pop_first();
        state.turns -= usize::from(next.is_none());
        // If the one who waited has just left, the answer is dropped here, and that takes the lock again.
        drop(state);
        next.into_iter().for_each(|(_, question)| question.answer(Turn(self.0.clone())));
    }
}

impl Drop for Queued<'_> {
    fn drop(&mut self) {
        self.0.state().queue.remove(&self.1);
    }
}

impl Drop for Unanswered<'_> {
    fn drop(&mut self) {
        self.0.state().unanswered -= 1;
    }
}
