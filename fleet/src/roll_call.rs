//! Finding out which nodes have applied a purge. NATS keeps each node's last word, which says whom to expect.

use std::collections::BTreeSet;
use std::convert::Infallible;
use std::rc::Rc;
use std::sync::atomic::Ordering::Acquire;
use std::time::Duration;

use async_nats::Subscriber;
use futures_util::{StreamExt, TryStreamExt, stream};
use serde::Serialize;
use tokio::time::{Instant, sleep, timeout, timeout_at};

use crate::link::{Link, failed};
use crate::node::Node;
use crate::position::Position;

const SERVING: &str = "serving";
const STOPPED: &str = "stopped";
/// A node says this often that it is still there.
const ENTRY_PERIOD: Duration = Duration::from_secs(60);
/// A call is repeated for nodes that were not connected, ever less often.
const FIRST_ROUND: Duration = Duration::from_millis(100);
const LONGEST_ROUND: Duration = Duration::from_secs(1);
const MOST_CALLS: usize = 1024;
const MOST_NODES: usize = 100_000;
const LOOKUPS_AT_ONCE: usize = 64;

/// The fleet's nodes by name, as they stand towards one purge.
#[derive(Default, Serialize)]
pub struct RollCall {
    /// They serve nothing that it has purged.
    pub applied: BTreeSet<String>,
    /// They have stopped in good order, and catch up before they serve again.
    pub stopped: BTreeSet<String>,
    /// They have not said that they have applied it.
    pub missing: BTreeSet<String>,
}

pub async fn enter(node: &Node, link: &Link) -> Result<(), String> {
    // Once the store is released, the name is the successor's.
    if node.is_released.get() { Ok(()) } else { say(node, link, SERVING).await }
}

pub async fn stay_entered(node: &Node, link: &Link) -> Result<Infallible, String> {
    loop {
        sleep(ENTRY_PERIOD).await;
        enter(node, link).await?;
    }
}

pub async fn leave(node: &Node, link: &Link) -> Result<(), String> {
    say(node, link, STOPPED).await
}

/// Answers each call with the node's name, as soon as it has come as far as the call asks.
pub async fn answer(node: &Node, link: &Link) -> Result<Infallible, String> {
    let calls = link.client.subscribe(link.subject("roll")).await.map_err(failed("subscribe"))?;
    let answer = async |call: async_nats::Message| {
        let (Some(reply), Ok((sequence, unix_nanos))) = (call.reply, serde_json::from_slice(&call.payload)) else {
            return;
        };
        let (progress, position) = (&node.progress, Position { sequence, unix_nanos });
        let has_applied = || {
            progress.answers_roll_calls.load(Acquire)
                && !node.is_released.get()
                && progress.applied.get().covers(position)
        };
        if node.until(LONGEST_ROUND, has_applied).await {
            let _urgent = node.urgent.clone();
            drop(link.client.publish(reply, node.settings.name.clone().into()).await);
            drop(timeout(FIRST_ROUND, link.client.flush()).await);
        }
    };
    calls.for_each_concurrent(MOST_CALLS, answer).await;
    Err("the subscription has ended".into())
}

/// Returns when no node is missing, or after `limit`. If NATS is lost meanwhile, it goes on with the next link.
pub async fn call(node: &Node, position: Position, limit: Duration) -> Result<RollCall, String> {
    let (mut roll, _urgent) = (None, node.urgent.clone());
    let mut trouble = String::from("it has not answered in time");
    let call = async {
        loop {
            let link = node.link.borrow().clone();
            match async { call_on(link?, position, &mut roll).await }.await {
                Ok(()) => return,
                Err(cause) => trouble = cause,
            }
            sleep(FIRST_ROUND).await;
        }
    };
    drop(timeout(limit, call).await);
    roll.ok_or_else(|| format!("NATS cannot say which nodes there are: {trouble}"))
}

async fn call_on(link: Rc<Link>, position: Position, roll: &mut Option<RollCall>) -> Result<(), String> {
    let call = async {
        let roll = match roll {
            Some(roll) => roll,
            None => roll.insert(RollCall { missing: names(&link).await?, ..RollCall::default() }),
        };
        let inbox = link.client.new_inbox();
        let mut answers = link.client.subscribe(inbox.clone()).await.map_err(failed("subscribe"))?;
        let (question, mut round) = (format!("[{},{}]", position.sequence, position.unix_nanos), FIRST_ROUND);
        loop {
            let asked = link.client.publish_with_reply(link.subject("roll"), inbox.clone(), question.clone().into());
            asked.await.map_err(failed("call the nodes"))?;
            roll.take_answers(&mut answers, Instant::now() + round).await;
            roll.set_stopped_aside(&link).await;
            if roll.missing.is_empty() {
                return Ok(());
            }
            round = LONGEST_ROUND.min(round * 2);
        }
    };
    tokio::select! {
        cause = link.lost() => Err(cause),
        outcome = call => outcome,
    }
}

impl RollCall {
    async fn take_answers(&mut self, answers: &mut Subscriber, deadline: Instant) {
        while !self.missing.is_empty()
            && let Ok(Some(answer)) = timeout_at(deadline, answers.next()).await
        {
            let name = String::from_utf8_lossy(&answer.payload).into_owned();
            if !name.is_empty() && self.applied.len() < MOST_NODES {
                self.missing.remove(&name);
                self.stopped.remove(&name);
                self.applied.insert(name);
            }
        }
    }

    async fn set_stopped_aside(&mut self, link: &Link) {
        let look_up = async |name: String| {
            let word = link.nodes.get_last_raw_message_by_subject(&link.subject(&format!("node.{name}"))).await;
            word.is_ok_and(|word| word.payload == STOPPED).then_some(name)
        };
        let mut found = stream::iter(self.missing.clone()).map(look_up).buffer_unordered(LOOKUPS_AT_ONCE);
        while let Some(stopped) = found.next().await {
            self.stopped.extend(stopped.filter(|name| self.missing.remove(name)));
        }
    }
}

async fn say(node: &Node, link: &Link, word: &'static str) -> Result<(), String> {
    link.store(&format!("node.{}", node.settings.name), word.into()).await.map(drop)
}

async fn names(link: &Link) -> Result<BTreeSet<String>, String> {
    let prefix = link.subject("node.");
    let subjects = link.nodes.info_with_subjects(format!("{prefix}>")).await.map_err(failed("list the nodes"))?;
    let names =
        subjects.take(MOST_NODES).map_ok(|(subject, _)| subject.strip_prefix(&prefix).unwrap_or(&subject).into());
    names.try_collect().await.map_err(failed("list the nodes"))
}
