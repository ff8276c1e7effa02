//! Takes the purges of a server that has released its store to the one that has it now.

use std::sync::{Weak, mpsc};
use std::time::Duration;
use std::{io, thread};

use bytes::Bytes;
use ringroad_ring::Question;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::{Control, call};
use crate::core::Core;
use ringroad_cache::rules::{Mode, Rule};
use ringroad_cache::{CacheKey, Purge, PurgeForwarder, purge};

/// One for each connection that a server may have.
const MOST_WAITING: usize = 1 << 15;
pub const METHOD: &str = "ringroad_inherit_purge";

type Purges = mpsc::Receiver<(Purge, Question<Result<bool, String>>)>;

/// A purge on its way to another process.
#[derive(Serialize, Deserialize)]
#[serde(untagged)]
pub enum Forwarded {
    Rules {
        rules: Vec<Vec<u8>>,
    },
    /// As a process sends it that has not been upgraded yet.
    Rule {
        rule: Vec<u8>,
    },
    Key {
        key: Vec<u8>,
        host: (usize, usize),
        soft: bool,
    },
}

pub fn channel() -> (PurgeForwarder, Purges) {
    mpsc::sync_channel(MOST_WAITING)
}

pub fn serve(control: Weak<Control>, purges: Purges) -> io::Result<()> {
    let serve = move || {
        for (purge, question) in purges {
            control.upgrade().inspect(|control| pass_on(control, purge, question));
        }
    };
    thread::Builder::new().name("purges".into()).spawn(serve).map(drop)
}

fn pass_on(control: &Control, purge: Purge, question: Question<Result<bool, String>>) {
    if control.server().shared.cache.handover.is_released() {
        control.slot.await_holder();
    }
    let server = control.server();
    match control.successor.get() {
        Some(successor) => {
            let response =
                successor.socket.as_ref().and_then(|path| call(path, METHOD, &json!(Forwarded::from(&purge))).ok());
            let found = response.and_then(|response| response["result"].as_bool());
            question.answer(found.ok_or_else(|| "the upgraded server has not taken the purge".into()));
        }
        None if server.shared.cache.handover.is_released() => question.answer(Err("the store is not open".into())),
        None => server.shared.cores.start(0, async move |core| question.answer(inherit(&core, purge).await)),
    }
}

/// Carries out a predecessor's purge, which that has spread already.
pub async fn inherit(core: &Core, purge: Purge) -> Result<bool, String> {
    core.cache.await_recovery(Duration::MAX).await;
    if let Some(member) = &core.proxy.fleet {
        let (question, answer) = ringroad_ring::oneshot();
        member.recheck(|| question.answer(()));
        answer.await;
    }
    purge::carry_out(&core.cache, purge).await.map_err(|error| error.to_string())
}

impl From<&Purge> for Forwarded {
    fn from(purge: &Purge) -> Self {
        match purge {
            Purge::Rules(rules) => Self::Rules { rules: rules.iter().map(|rule| rule.encode().to_vec()).collect() },
            Purge::Key(key, mode) => {
                let host = key.host_place();
                Self::Key { key: key.text().to_vec(), host: (host.start, host.end), soft: *mode == Mode::Soft }
            }
        }
    }
}

impl Forwarded {
    /// `None` if the host's place is not within the key.
    pub fn into_purge(self) -> Option<Purge> {
        let decode = |rule| Rule::decode(&Bytes::from(rule));
        match self {
            Self::Rules { rules } => Some(Purge::Rules(rules.into_iter().map(decode).collect())),
            Self::Rule { rule } => Some(Purge::Rules(vec![decode(rule)])),
            Self::Key { key, host: (start, end), soft } => {
                let mode = if soft { Mode::Soft } else { Mode::Hard };
                key.get(start..end).map(|_| Purge::Key(CacheKey::new(&key, start..end), mode))
            }
        }
    }
}
