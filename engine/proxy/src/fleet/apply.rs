//! Applies purges from the fleet's stream, by this node's own rules and plugins as well as by those of their sender.

use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use ringroad_cache::rules::{Mode, Rule, Test};
use ringroad_cache::{CacheKey, Purge, PurgeError, replay};
use ringroad_cache_store::MAX_RULE_BYTES;
use ringroad_fleet::Message;
use ringroad_ring as ring;

use crate::context::Proxy;
use crate::explain::{parse_get, receiving_port};
use crate::key;
use crate::operator::OperatorRequest;

/// How long plugins may take over the key of a purged URL. All later purges wait for that.
const ROUTING_TIMEOUT: Duration = Duration::from_secs(2);

/// The purges that one message comes to here, each once.
#[derive(Default)]
struct Found {
    keys: Vec<CacheKey>,
    rules: Vec<Rule>,
}

/// Resolves when all of them hold on every core. They go side by side, since each may wait for a disk or a plugin.
pub async fn apply_all(proxy: &Rc<Proxy>, messages: Vec<Message>) -> Result<(), PurgeError> {
    let begin = |message| {
        let (proxy, (question, answer)) = (proxy.clone(), ring::oneshot());
        ring::spawn(async move { question.answer(apply(&proxy, message).await) });
        answer
    };
    let mut outcome = Ok(());
    for answer in Vec::from_iter(messages.into_iter().map(begin)) {
        outcome = outcome.and(answer.await.unwrap_or(Err(PurgeError::Stopping)));
    }
    outcome
}

async fn apply(proxy: &Rc<Proxy>, message: Message) -> Result<(), PurgeError> {
    let mut found = Found {
        keys: message.keys.iter().map(|key| CacheKey::new(&key.text.0, key.host.0..key.host.1)).collect(),
        rules: message.rules.iter().map(|rule| Rule::decode(&rule.0)).collect(),
    };
    let by_key = if message.soft { Mode::Soft } else { Mode::Hard };
    let (mode, test) = found.rules.first().map_or((by_key, None), |rule| (rule.mode, Some(rule.test.clone())));
    for url in &message.urls {
        found.route(proxy, (&url.0, &message.headers.0), mode, test.as_ref()).await;
    }
    if message.everything {
        found.rules.push(Rule::of_keys(Mode::Doubt, Bytes::new(), Test::All));
    }
    found.keys.sort_unstable_by_key(CacheKey::digest);
    found.keys.dedup_by_key(|key| key.digest());
    for key in found.keys {
        replay::apply(&proxy.cache, Purge::Key(key, by_key)).await?;
    }
    let mut rules: Vec<_> = found.rules.into_iter().map(storable).collect();
    rules.sort_unstable_by(|one, other| one.0.cmp(&other.0));
    rules.dedup_by(|one, other| one.0 == other.0);
    if !rules.is_empty() {
        replay::apply(&proxy.cache, Purge::Rules(rules.into_iter().map(|(_, rule)| rule).collect())).await?;
    }
    Ok(())
}

impl Found {
    /// A URL that leads nowhere here adds nothing.
    async fn route(&mut self, proxy: &Rc<Proxy>, (url, headers): (&[u8], &[u8]), mode: Mode, test: Option<&Test>) {
        let Some(request) = parse_get(url, headers).or_else(|| parse_get(url, b"")) else { return };
        let (config, url) = (proxy.config(), request.url.clone());
        let (config, records) = (&config.settings.config, &config.settings.records);
        let routed = ring::timeout(ROUTING_TIMEOUT, OperatorRequest::of(proxy, request)).await.and_then(Result::ok);
        let purges = routed.and_then(|request| request.purges(mode, test).ok());
        if test.is_none() {
            // The sender may be a parent of this node.
            self.keys.push(key::bare(&key::of_url(records, &url)));
        }
        if test.is_none() && purges.is_none() {
            let plain = key::without_plugins(config, records, &url, receiving_port(config, &url));
            self.keys.extend(plain.as_ref().map(key::bare));
        }
        for purge in purges.into_iter().flatten() {
            match purge {
                Purge::Key(key, _) => self.keys.push(key),
                Purge::Rules(rules) => self.rules.extend(rules),
            }
        }
    }
}

/// A rule with its bytes. One that is too large for the store is widened, since it would hold up all later purges.
fn storable(rule: Rule) -> (Bytes, Rule) {
    match rule.encode() {
        bytes if bytes.len() <= MAX_RULE_BYTES => (bytes, rule),
        _ => {
            let scope = rule.scope.slice(..rule.scope.len().min(MAX_RULE_BYTES / 2));
            let wider = Rule { scope, test: Test::All, ..rule };
            (wider.encode(), wider)
        }
    }
}
