//! One node asking another for its most popular URLs. The answer is a series of messages, of which the last is empty.

use std::convert::Infallible;
use std::time::Duration;

use bytes::Bytes;
use futures_util::StreamExt;
use tokio::sync::oneshot;
use tokio::time::timeout;

use crate::link::{Link, failed};
use crate::node::Node;

const PART_BYTES: usize = 256 << 10;
const LONGEST_LIST_BYTES: usize = 64 << 20;
/// How long a node may take to go through its RAM tier.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(60);

/// Answers one question at a time, until that fails.
pub async fn answer(node: &Node, link: &Link) -> Result<Infallible, String> {
    let subject = link.subject(&format!("popular.{}", node.settings.name));
    let mut questions = link.client.subscribe(subject).await.map_err(failed("subscribe"))?;
    while let Some(question) = questions.next().await {
        let (Some(reply), Ok(limit)) = (question.reply, serde_json::from_slice(&question.payload)) else { continue };
        if node.is_released.get() {
            continue;
        }
        let (sender, listed) = oneshot::channel();
        node.cache.list_popular(limit, Box::new(|list| _ = sender.send(list)));
        let Ok(list) = listed.await else { continue };
        for part in list.as_bytes().chunks(PART_BYTES.min(link.client.max_payload()).max(1)).chain([&[][..]]) {
            link.client.publish(reply.clone(), Bytes::copy_from_slice(part)).await.map_err(failed("answer a node"))?;
        }
    }
    Err("the subscription has ended".into())
}

/// The list of the node with this name.
pub async fn ask(node: &Node, name: &str, limit: usize) -> Result<String, String> {
    let link = node.link.borrow().clone().map_err(|cause| format!("NATS cannot be used ({cause})"))?;
    let absent = || format!("no node named {name:?} is connected; `cache purge --tag none --wait` lists the names");
    if name
        .split('.')
        .any(|word| word.is_empty() || word.contains(|it: char| !it.is_ascii_graphic() || "*>".contains(it)))
    {
        return Err(absent());
    }
    let inbox = link.client.new_inbox();
    let mut parts = link.client.subscribe(inbox.clone()).await.map_err(failed("subscribe"))?;
    let asked =
        link.client.publish_with_reply(link.subject(&format!("popular.{name}")), inbox, limit.to_string().into());
    asked.await.map_err(failed("ask the node"))?;
    let gather = async {
        let mut list = Vec::new();
        while let Some(part) = parts.next().await.filter(|_| list.len() < LONGEST_LIST_BYTES) {
            match (part.status, part.payload.is_empty()) {
                (Some(_), _) => return Err(absent()),
                (None, true) => return Ok(String::from_utf8_lossy(&list).into()),
                (None, false) => list.extend_from_slice(&part.payload),
            }
        }
        Err(format!("the list of {name} is too long, or has been cut short"))
    };
    tokio::select! {
        cause = link.lost() => Err(format!("NATS cannot be used ({cause})")),
        list = timeout(ANSWER_TIMEOUT, gather) => list.unwrap_or_else(|_| Err(format!("{name} has not answered"))),
    }
}
