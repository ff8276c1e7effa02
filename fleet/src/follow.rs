//! Reading the stream: finding the node's place in it, and applying what follows in batches.

use std::convert::Infallible;
use std::rc::Rc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::time::{Duration, Instant};

use async_nats::jetstream::consumer::DeliverPolicy;
use async_nats::jetstream::consumer::push::{Ordered, OrderedConfig};
use futures_util::{FutureExt, StreamExt};
use tokio::task::yield_now;
use tokio::time::timeout;

use crate::link::{Link, failed, nanos};
use crate::message::Message;
use crate::node::{Node, unix_time};
use crate::position::{Extent, Gap, Position};

const BATCH_LIMIT: usize = 128;
/// While purges keep coming, they are gathered for this long, so that the thread and the cores wake less often.
const BATCH_PERIOD: Duration = Duration::from_millis(10);
/// A stream that is quiet for this long is asked whether it is still there, and has nothing more.
const IDLE_PERIOD: Duration = Duration::from_secs(2);

/// Leaves the node at a position from which the stream goes on, and gives the number of the stream's last message.
pub async fn find_place(node: &Node, link: &Link) -> Result<u64, String> {
    let (progress, extent) = (&node.progress, link.extent().await?);
    if node.is_released.get() {
        return Ok(extent.last);
    }
    let applied = progress.applied.get();
    let is_held = (extent.first.max(1)..=extent.last).contains(&applied.sequence);
    let stored = if is_held { link.time_of(applied.sequence).await? } else { None };
    let has_lost_own = progress.wanted.get().sequence > extent.last;
    let Some(gap) = applied.gap_in(extent, stored).or(has_lost_own.then_some(Gap::Rewound)) else {
        progress.wanted.raise(extent.last, None);
        progress.last_known.store(extent.last, Relaxed);
        return Ok(extent.last);
    };
    match gap {
        Gap::NeverFollowed => tracing::info!("{}, so anything that is stored will be revalidated", gap.cause()),
        _ => tracing::warn!("{}, so all that is stored will be revalidated", gap.cause()),
    }
    // The node goes on from a message of its own, since the stream may have none.
    let mark = if gap == Gap::Rewound { Message::everything() } else { Message::default() };
    let sequence = link.store("purge", mark.encode()).await?;
    let unix_nanos = link.time_of(sequence).await?.ok_or("the stream does not keep its messages")?;
    progress.wanted.set(Position { sequence, unix_nanos });
    progress.last_known.store(sequence, Relaxed);
    node.advance(vec![Message::everything()], Position { sequence, unix_nanos }).await?;
    Ok(sequence)
}

/// Applies purges until something fails. The node has caught up when it is at `goal`.
pub async fn follow(node: &Node, link: &Link, goal: u64) -> Result<Infallible, String> {
    let progress = &node.progress;
    if node.is_released.get() {
        return std::future::pending().await;
    }
    let start_sequence = progress.applied.get().sequence.saturating_add(1);
    let config = OrderedConfig {
        deliver_subject: link.client.new_inbox(),
        description: Some(node.settings.name.clone()),
        deliver_policy: DeliverPolicy::ByStartSequence { start_sequence },
        ..OrderedConfig::default()
    };
    let consumer = link.purges.create_consumer(config).await.map_err(failed("make a consumer"))?;
    let mut messages = consumer.messages().await.map_err(failed("subscribe"))?;
    let (mut last_batch, mut when_last_idle) = (None::<Instant>, None);
    loop {
        if progress.applied.get().sequence >= goal && !progress.has_caught_up.load(Acquire) {
            progress.has_caught_up.store(true, Release);
            node.changes.send_replace(());
        }
        let Ok(first) = timeout(IDLE_PERIOD, messages.next()).await else {
            when_last_idle = Some(check_idle_stream(node, link, when_last_idle).await?);
            continue;
        };
        let first = first.ok_or("the subscription has ended")?.map_err(failed("read the stream"))?;
        if let Some(left) = last_batch.and_then(|began| BATCH_PERIOD.checked_sub(began.elapsed())) {
            gather(node, left).await;
        }
        let began = Instant::now();
        let batch = take_ready(first, &mut messages)?;
        (last_batch, when_last_idle) = ((batch.len() < BATCH_LIMIT).then_some(began), None);
        apply(node, &batch).await?;
    }
}

/// Stops the whole thread, so that one read of the socket brings many purges. Whoever waits for one ends that.
async fn gather(node: &Node, period: Duration) {
    if Rc::strong_count(&node.urgent) == 1 {
        std::thread::park_timeout(period);
        // The socket is polled in one turn, and read in the next.
        yield_now().await;
        yield_now().await;
    }
}

type Delivered = async_nats::jetstream::Message;

fn take_ready(first: Delivered, messages: &mut Ordered) -> Result<Vec<Delivered>, String> {
    let rest = std::iter::from_fn(|| messages.next().now_or_never().flatten());
    [Ok(first)].into_iter().chain(rest).take(BATCH_LIMIT).collect::<Result<_, _>>().map_err(failed("read the stream"))
}

async fn apply(node: &Node, batch: &[Delivered]) -> Result<(), String> {
    let progress = &node.progress;
    let (mut position, mut messages, mut times) = (progress.applied.get(), Vec::new(), Vec::new());
    for delivered in batch {
        let info = delivered.info().map_err(failed("read a message"))?;
        match info.stream_sequence.saturating_sub(position.sequence) {
            0 => return Err("the stream has gone back".into()),
            1 => {}
            _ => {
                tracing::warn!("purges are missing from the fleet's stream, so all that is stored will be revalidated");
                messages.push(Message::everything());
            }
        }
        position =
            Position { sequence: info.stream_sequence, unix_nanos: nanos(info.published.unix_timestamp_nanos()) };
        progress.note_stream_has(position.sequence.saturating_add(info.pending));
        let message = Message::decode(&delivered.payload);
        if message != Message::default() {
            messages.push(message);
            times.push(Duration::from_nanos(position.unix_nanos));
        }
    }
    progress.wanted.raise(position.sequence, Some(position.unix_nanos));
    node.advance(messages, position).await?;
    let now = unix_time();
    times.into_iter().for_each(|stored| progress.count_applied(now.saturating_sub(stored)));
    Ok(())
}

/// A consumer hears nothing of a server that hangs, or of a stream that is deleted. `before` is what the last check
/// gave, if no purge has come since.
async fn check_idle_stream(node: &Node, link: &Link, before: Option<Extent>) -> Result<Extent, String> {
    let (extent, applied) = (link.extent().await?, node.progress.applied.get());
    let created = nanos(link.purges.cached_info().created.unix_timestamp_nanos());
    if extent.created_unix_nanos != created || extent.last < applied.sequence {
        return Err("the stream has changed".into());
    }
    if before.is_some_and(|before| before.last > applied.sequence) {
        // If they have been deleted, only a later message shows the gap.
        if link.time_of(extent.last).await?.is_none() {
            link.store("purge", Message::default().encode()).await?;
        }
        return Err("the stream has purges that do not arrive".into());
    }
    node.progress.note_stream_has(extent.last);
    Ok(extent)
}
