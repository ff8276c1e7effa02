//! Takes the purges of a server that has released its store to the one that has it now.

use std::sync::{Weak, mpsc};
use std::{io, thread};

use bytes::Bytes;
use ringroad_ring::{self as ring, Question};
use serde_json::{Value as Json, json};

use super::{Control, call};
use crate::cache::CacheKey;
use crate::cache::purge;
use crate::cache::rules::{Mode, Rule};
use crate::cache::succession::{Heir, Purge};

/// One for each connection that a server may have.
const MOST_WAITING: usize = 1 << 15;
pub const METHOD: &str = "ringroad_inherit_purge";

type Purges = mpsc::Receiver<(Purge, Question<Result<bool, String>>)>;

pub fn channel() -> (Heir, Purges) {
    mpsc::sync_channel(MOST_WAITING)
}

pub fn serve(control: Weak<Control>, purges: Purges) -> io::Result<()> {
    let serve = move || {
        for (purge, question) in purges {
            control.upgrade().inspect(|control| pass_on(control, purge, question));
        }
    };
    thread::Builder::new().name("heir".into()).spawn(serve).map(drop)
}

fn pass_on(control: &Control, purge: Purge, question: Question<Result<bool, String>>) {
    if control.server().node.succession.is_released() {
        control.slot.await_holder();
    }
    let server = control.server();
    match control.successor.get() {
        Some(successor) => {
            let response = successor.socket.as_ref().and_then(|path| call(path, METHOD, &encode(&purge)).ok());
            let found = response.and_then(|response| response["result"].as_bool());
            question.answer(found.ok_or_else(|| "the upgraded server has not taken the purge".into()));
        }
        None if server.node.succession.is_released() => question.answer(Err("the store is not open".into())),
        None => server.node.postbox(0).send(Box::new(move |shard| {
            let shard = shard.clone();
            ring::spawn(async move {
                question.answer(purge::carry_out(&shard, purge).await.map_err(|error| error.to_string()));
            });
        })),
    }
}

fn encode(purge: &Purge) -> Json {
    match purge {
        Purge::Rules(rules) => json!({"rules": Vec::from_iter(rules.iter().map(|rule| rule.encode().to_vec()))}),
        Purge::Key(key, mode) => {
            let host = key.host_place();
            json!({"key": &key.text()[..], "host": [host.start, host.end], "soft": *mode == Mode::Soft})
        }
    }
}

pub fn decode(params: &Json) -> Option<Purge> {
    let bytes = |name: &str| serde_json::from_value::<Vec<u8>>(params[name].clone()).ok();
    // The process that an upgrade replaces may be one that passes rules on singly.
    let rules = serde_json::from_value::<Vec<Vec<u8>>>(params["rules"].clone()).ok();
    if let Some(rules) = rules.or_else(|| Some(vec![bytes("rule")?])) {
        return Some(Purge::Rules(rules.into_iter().map(|rule| Rule::decode(&Bytes::from(rule))).collect()));
    }
    let (key, (start, end)) = (bytes("key")?, serde_json::from_value(params["host"].clone()).ok()?);
    let mode = if params["soft"] == true { Mode::Soft } else { Mode::Hard };
    key.get(start..end).map(|_| Purge::Key(CacheKey::new(&key, start..end), mode))
}
