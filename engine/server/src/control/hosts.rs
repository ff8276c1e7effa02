//! Parents that the operator has marked down, each for one or more reasons.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::unix_millis;
use ringroad_proxy::Snapshot;

const REASONS: [Reason; 3] = [Reason::Active, Reason::Local, Reason::Manual];
const MOST_HOSTS: usize = 10_000;

/// When it was made, in Unix seconds, and for how many seconds; 0 for no end.
type Mark = (u64, u64);

#[derive(Clone, Copy, Debug, Default, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Reason {
    Active,
    Local,
    #[default]
    Manual,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Hosts(BTreeMap<String, [Option<Mark>; REASONS.len()]>);

impl Hosts {
    /// Without `seconds`, the host is up again.
    pub fn mark(&mut self, host: &str, reason: Reason, seconds: Option<u64>) -> Result<(), String> {
        if self.0.len() >= MOST_HOSTS {
            self.0.retain(|_, marks| marks.iter().any(holds));
        }
        if self.0.len() >= MOST_HOSTS && !self.0.contains_key(&host.to_ascii_lowercase()) {
            return Err(format!("{MOST_HOSTS} hosts are marked down already"));
        }
        self.0.entry(host.to_ascii_lowercase()).or_default()[reason as usize] =
            seconds.map(|it| (unix_millis() / 1000, it));
        Ok(())
    }

    pub fn impose_on(&self, snapshot: &Snapshot) {
        for (parent, health) in snapshot.config.parents.hosts().iter().zip(&snapshot.upstreams.parents.hosts) {
            let marks = self.0.get(&parent.host).into_iter().flatten().flatten();
            health.mark_down_until(marks.map(|&mark| end_unix_millis(mark)).max().unwrap_or(0));
        }
    }

    /// Of every parent, and of every other host that has been marked, in Traffic Server's words.
    pub fn statuses(&self, snapshot: &Snapshot) -> BTreeMap<String, String> {
        let parents = snapshot.config.parents.hosts().iter().map(|parent| &parent.host);
        parents.chain(self.0.keys()).map(|host| (host.clone(), self.status(host))).collect()
    }

    fn status(&self, host: &str) -> String {
        let marks = self.0.get(host).copied().unwrap_or_default().map(|mark| mark.filter(|_| holds(&mark)));
        let word = |is_down| if is_down { "DOWN" } else { "UP" };
        let reasons = REASONS.iter().zip(marks).map(|(reason, mark)| {
            let (since, seconds) = mark.unwrap_or_default();
            format!("{}:{}:{since}:{seconds},", format!("{reason:?}").to_ascii_uppercase(), word(mark.is_some()))
        });
        let overall = word(marks.iter().any(Option::is_some));
        format!("HOST_STATUS_{overall},{}SELF_DETECT:UP:0", reasons.collect::<String>())
    }
}

fn holds(mark: &Option<Mark>) -> bool {
    mark.is_some_and(|mark| unix_millis() < end_unix_millis(mark))
}

/// The second in which the mark was made does not count.
fn end_unix_millis((since, seconds): Mark) -> u64 {
    if seconds == 0 { u64::MAX } else { since.saturating_add(seconds).saturating_add(1).saturating_mul(1000) }
}
