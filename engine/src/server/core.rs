//! The life of a serving thread.

use std::io;
use std::rc::Rc;
use std::sync::{Arc, mpsc};
use std::time::Duration;

use ringroad_cache_store::Store;
use ringroad_ring::{self as ring, Answer, Mailbox};
use ringroad_telemetry::LogSet;

use crate::cache::retirement;
use crate::node::Node;
use crate::settings::Snapshot;
use crate::shard::{Job, Shard};

const DRAIN_POLL: Duration = Duration::from_millis(10);

/// What it starts with.
pub struct Core {
    pub index: usize,
    pub node: Arc<Node>,
    pub snapshot: Arc<Snapshot>,
    pub logs: LogSet,
    pub mailbox: Mailbox<Job>,
    pub must_end: Answer<()>,
    /// Hears when its stripes are recovered.
    pub report: mpsc::Sender<io::Result<()>>,
}

impl Core {
    pub async fn run(self) {
        let Self { index, node, snapshot, logs, mailbox, must_end, report } = self;
        let shard = Rc::new(Shard::new(index, node, snapshot, logs));
        shard.take_up_settings();
        ring::spawn(shard.clone().handle_messages(mailbox));
        ring::spawn(shard.clone().do_chores());
        ring::spawn(retirement::run(shard.clone()));
        recover_stripes(&shard).await;
        let _ = report.send(Ok(()));
        must_end.await;
        ringroad_plugins::host::clear_core();
        join_all(shard.disks.all_own().into_iter().map(|stripe| async move { stripe.close().await })).await;
    }
}

async fn recover_stripes(shard: &Rc<Shard>) {
    let stripes = shard.node.store.iter().flat_map(|store| store.stripes().iter().map(|it| (store.clone(), it.id)));
    let recover = |(store, id): (Store, _)| {
        let (shard, keeper) = (shard.clone(), Rc::downgrade(shard));
        let keep =
            move |key: &[u8], payload: &[u8], stamp| retirement::restamp(&*keeper.upgrade()?, key, payload, stamp);
        async move { shard.disks.adopt(id, store.start_stripe(id, keep).await) }
    };
    join_all(stripes.filter(|(_, id)| shard.node.owner_of(*id) == shard.index).map(recover)).await;
    shard.node.note_core_recovered();
}

pub async fn flush_stripes(shard: &Shard) {
    join_all(shard.disks.all_own().into_iter().map(|stripe| async move { drop(stripe.flush().await) })).await;
}

pub async fn release_stripes(shard: &Shard) {
    join_all(shard.disks.all_own().into_iter().map(|stripe| async move { stripe.release().await })).await;
}

pub async fn finish_requests(shard: &Shard, grace: Duration) {
    shard.stopping.set(true);
    shard.http2_connections.rouse_all();
    shard.quic.rouse_all();
    let finish = async {
        while shard.is_busy() {
            ring::sleep(DRAIN_POLL).await;
        }
    };
    ring::timeout(grace, finish).await;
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
