//! Putting purges in the stream: at once, or from the outbox when NATS is back.

use std::convert::Infallible;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::try_join_all;
use tokio::time::timeout;

use crate::link::Link;
use crate::message::Message;
use crate::node::Node;
use crate::position::Position;

/// How many purges from the outbox are under way at once.
const OUTBOX_WINDOW: usize = 256;
/// How long a purge that a predecessor has passed on waits for a look at the stream.
const RECHECK_TIMEOUT: Duration = Duration::from_millis(250);

/// Gives a position that covers the purge, or says why there is none and what becomes of the purge.
pub async fn spread(node: &Node, payload: Bytes) -> Result<Position, String> {
    let (progress, link, _urgent) = (&node.progress, node.link.borrow().clone(), node.urgent.clone());
    let stored = match link {
        Ok(link) => store(node, &link, payload.clone()).await.inspect_err(|cause| link.give_up(cause.clone())),
        Err(cause) => Err(cause),
    };
    let sequence = match stored {
        Ok(sequence) => sequence,
        Err(cause) => {
            let fate = match node.outbox.add(payload).await {
                Ok(()) => "it will be sent when NATS is back".into(),
                Err(error) => format!("it will be sent when NATS is back, unless this process ends first ({error})"),
            };
            return Err(format!("NATS cannot be used ({cause}); {fate}"));
        }
    };
    // If the node met its own purge only after answering, that would remove what clients have fetched since.
    let is_over =
        || progress.applied.get().sequence >= sequence || node.is_released.get() || node.link.borrow().is_err();
    node.until(node.settings.timeout, is_over).await;
    let applied = progress.applied.get();
    Ok(if applied.sequence >= sequence { applied } else { Position { sequence, ..applied } })
}

/// Empties the outbox whenever it has something, until that fails.
pub async fn send_outbox(node: &Node, link: &Link) -> Result<Infallible, String> {
    loop {
        let (names, payloads): (Vec<_>, Vec<_>) = node.outbox.oldest(OUTBOX_WINDOW).await.into_iter().unzip();
        try_join_all(payloads.into_iter().map(|payload| store(node, link, payload))).await?;
        tracing::info!(throttled = true, "purges that have waited for NATS are in the fleet's stream now");
        node.outbox.remove(names).await;
    }
}

/// Takes note of the purges that a predecessor has accepted since it released the store.
pub async fn recheck(node: &Node) -> Result<(), String> {
    node.outbox.read_folder();
    let link = node.link.borrow().clone()?;
    let extent = timeout(RECHECK_TIMEOUT, link.extent()).await.map_err(|error| error.to_string())??;
    if node.link.borrow().as_ref().is_ok_and(|now| std::rc::Rc::ptr_eq(now, &link)) {
        node.progress.wanted.raise(extent.last, None);
    }
    Ok(())
}

async fn store(node: &Node, link: &Link, mut payload: Bytes) -> Result<u64, String> {
    if payload.len() > link.client.max_payload() {
        tracing::warn!("a purge is larger than the max_payload of NATS, so every node will revalidate all that it has");
        payload = Message::everything().encode();
    }
    let before = node.progress.applied.get().sequence;
    let sequence = link.store("purge", payload).await?;
    if sequence <= before {
        return Err("the stream has gone back".into());
    }
    node.progress.wanted.raise(sequence, None);
    node.progress.note_stream_has(sequence);
    Ok(sequence)
}
