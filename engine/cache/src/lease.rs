//! The right to store what a fetch brings, as the core that fetches holds it.

use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;

use ringroad_http::NotStored;
use ringroad_ring::{self as ring, Cores};

use crate::disks;
use crate::fill::{FetchStatus, Fill};
use crate::key::CacheKey;
use crate::locks::{Finding, Ticket, TicketKind};
use crate::objects::{self, Edit};
use crate::rules::Mode;
use crate::shard::CacheShard;

/// Enough for the head of a body that is in fragments.
const HEAD_ROOM_BYTES: usize = 16 << 10;

/// The right to store what a fetch brings, unless the key is purged first. Dropping it ends the fetch for its followers.
pub struct Lease {
    /// The key that it is for.
    pub key: CacheKey,
    ticket: Ticket,
    finding: Finding,
    /// The core that owns the key.
    core: usize,
    cores: Arc<Cores<CacheShard>>,
}

impl Lease {
    pub(crate) fn new(shard: &CacheShard, core: usize, key: CacheKey, ticket: Ticket) -> Self {
        Self { key, ticket, finding: Finding::Nothing, core, cores: shard.cores.clone() }
    }

    /// The number of its fetch, or zero for a pass.
    pub fn number(&self) -> u64 {
        self.ticket.number
    }

    /// The fill that followers wait on, if anyone can follow the fetch.
    pub fn shared_fill(&self) -> Option<Arc<Fill>> {
        self.ticket.fill.clone()
    }

    /// The fill for the fetch's body, made now if there is none.
    pub fn fill(&mut self) -> Arc<Fill> {
        self.ticket.fill.get_or_insert_default().clone()
    }

    /// Tells the followers how the fetch went.
    pub fn announce(&mut self, status: FetchStatus) {
        if matches!(status, FetchStatus::Arriving(_) | FetchStatus::Complete(..)) {
            self.finding = Finding::Shareable;
        }
        self.ticket.fill.iter().for_each(|fill| fill.announce(status.clone()));
    }

    /// Says that the key's responses can be stored, although this one is not.
    pub fn note_shareable(&mut self) {
        self.finding = Finding::Shareable;
    }

    /// Gives the key a hit-for-pass mark when the lease ends.
    pub fn note_unshareable(&mut self, reason: Option<NotStored>) {
        self.finding = Finding::Unshareable(reason);
    }

    /// Why the key's last response was not stored, if this lease is for a pass.
    pub fn expects(&self) -> Option<NotStored> {
        if let TicketKind::Pass { reason, .. } = self.ticket.kind { reason } else { None }
    }

    /// For a storable response whose body is still to come: ends the key's hit-for-pass mark, and lets others join.
    pub async fn open_to_followers(&mut self, shard: &Rc<CacheShard>) {
        if self.ticket.fill.is_some() {
            return;
        }
        let (key, ticket) = (self.key.clone(), self.ticket.clone());
        let open = async move |shard: Rc<CacheShard>| {
            let opened = shard.locks.borrow_mut().open(&key, &ticket)?;
            Some(Self::new(&shard, shard.index, key, opened))
        };
        if let Some(Some(open)) = shard.ask(self.core, open).await {
            *self = open;
        }
    }

    /// Lets nobody else join.
    pub fn close_to_followers(&self) {
        let (key, number) = (self.key.clone(), self.ticket.number);
        self.cores.tell(self.core, move |shard| shard.locks.borrow_mut().close(&key, number));
    }

    /// From now on the fetch is for those who need these fragments of this body.
    pub fn narrow(&self, shard: &CacheShard, body: u128, run: Range<u32>) {
        let (key, number) = (self.key.clone(), self.ticket.number);
        shard.tell(self.core, move |shard| shard.locks.borrow_mut().narrow(&key, number, body, run));
    }

    /// Makes the change, less what a purge has overtaken. Returns whether a variant was stored.
    pub async fn commit(&self, shard: &Rc<CacheShard>, mut edit: Edit) -> bool {
        let (key, ticket) = (self.key.clone(), self.ticket.clone());
        let commit = async move |shard: Rc<CacheShard>| {
            if edit.add.as_ref().is_some_and(|variant| variant.layout().is_some() && Some(variant.id) != edit.remove) {
                Box::pin(disks::await_room(&shard, &key, HEAD_ROOM_BYTES)).await;
            }
            let current = objects::load(&shard, &key).await;
            if !shard.locks.borrow().may_commit(&key, &ticket) {
                return false;
            }
            edit.add =
                edit.add.and_then(|new| match shard.rules.borrow().judge(key.subject(), &new.stored, ticket.began) {
                    None => Some(new),
                    Some(Mode::Soft) => Some(new.expired()),
                    Some(Mode::Doubt) => Some(new.in_doubt()),
                    Some(Mode::Hard) => None,
                });
            objects::edit(&shard, &key, current.as_ref().map(|found| &*found.object), edit)
        };
        shard.ask(self.core, commit).await.unwrap_or(false)
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        self.ticket.fill.take().inspect(|fill| fill.abandon());
        if !self.ticket.needs_release(self.finding) {
            return;
        }
        let (key, ticket, finding) = (self.key.clone(), self.ticket.clone(), self.finding);
        self.cores.tell(self.core, move |shard| {
            let is_absent = matches!(finding, Finding::Unshareable(_))
                && !disks::may_hold_head(shard, &key)
                && shard.ram.borrow().get(key.digest()).is_none();
            shard.locks.borrow_mut().release(&key, &ticket, finding, is_absent, ring::now());
        });
    }
}
