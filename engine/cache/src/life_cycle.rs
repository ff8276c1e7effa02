//! A shard from the recovery of its stripes to their close.

use std::rc::Rc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use ringroad_cache_store::{Store, Stripe, StripeId};
use ringroad_ring as ring;

use crate::handover::OVERLAP;
use crate::shard::CacheShard;
use crate::troubles::Troubles;
use crate::{disks, objects, retirement};

const CHORE_PERIOD: Duration = Duration::from_secs(1);

impl CacheShard {
    /// Starts the shard's background work, and recovers the stripes that it owns.
    pub async fn start(self: &Rc<Self>) {
        ring::spawn(self.clone().do_chores());
        ring::spawn(retirement::run(self.clone()));
        let stripes = self.cache.store.iter().flat_map(|store| store.stripes().iter().map(|it| (store.clone(), it.id)));
        let recover = |(store, id): (Store, _)| {
            let (shard, weak) = (self.clone(), Rc::downgrade(self));
            let keep = move |key: &[u8], payload: &[u8], at| retirement::restamp(&*weak.upgrade()?, key, payload, at);
            async move { shard.stripes.adopt(id, store.start_stripe(id, keep).await) }
        };
        join_all(stripes.filter(|(_, id)| self.cache.owner_of(*id) == self.index).map(recover)).await;
        self.cache.cores_recovering.fetch_sub(1, Ordering::AcqRel);
    }

    /// A stripe, if this core owns it and has recovered it.
    pub fn stripe(&self, id: StripeId) -> Option<Stripe> {
        self.stripes.own(id)
    }

    /// Does `work` on all of this core's stripes side by side, and waits for it.
    pub async fn on_stripes(&self, work: impl AsyncFn(Stripe) + Copy + 'static) {
        join_all(self.stripes.all_own().into_iter().map(|stripe| async move { work(stripe).await })).await;
    }

    /// Says that a successor is about to take the purges, so that this shard may serve only a moment longer.
    pub fn expect_successor(&self) {
        self.serves_until.set(self.serves_until.get().or(Some(Instant::now() + OVERLAP)));
    }

    /// Whether [`expect_successor`](Self::expect_successor) has been called.
    pub fn has_successor(&self) -> bool {
        self.serves_until.get().is_some()
    }

    async fn do_chores(self: Rc<Self>) {
        let mut troubles = Troubles::default();
        loop {
            ring::sleep(CHORE_PERIOD).await;
            self.budget.end_idle_loans();
            if self.has_lost_cache() {
                objects::resize_ram(&self, 0);
            } else if self.cache.is_recovered() && !self.cache.handover.is_released() {
                disks::report_touches(&self);
                troubles.report(&self);
            }
        }
    }
}

async fn join_all(tasks: impl Iterator<Item = impl Future<Output = ()> + 'static>) {
    let spawn = |task| {
        let (done, awaited) = ring::oneshot();
        ring::spawn(async move {
            task.await;
            done.answer(());
        });
        awaited
    };
    for awaited in tasks.map(spawn).collect::<Vec<_>>() {
        awaited.await;
    }
}
