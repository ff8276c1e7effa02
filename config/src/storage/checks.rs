//! What must hold between spans, volumes and host rules.

use std::collections::HashMap;
use std::hash::Hash;

use super::{HostRule, Hosts, Share, Storage};
use crate::problem::{Place, Problems};

pub(super) const MOST_SPANS: usize = 1024;

impl Storage {
    pub(crate) fn check(&self, problems: &mut Problems) {
        if let Some(span) = self.spans.get(MOST_SPANS) {
            return problems.error(&span.place, format!("more than {MOST_SPANS} spans"));
        }
        // Two links can name one disk.
        let paths = self.spans.iter().map(|span| (span.path.canonicalize().unwrap_or(span.path.clone()), &span.place));
        unique("path", paths, problems);
        unique("id", self.spans.iter().filter_map(|span| Some((span.id.as_ref()?, &span.place))), problems);
        unique("volume", self.volumes.iter().map(|volume| (volume.number, &volume.place)), problems);
        if self.volumes.len() <= usize::from(u8::MAX) {
            self.check_room(problems);
        }
    }

    fn check_room(&self, problems: &mut Problems) {
        let mut claims = vec![Vec::new(); self.spans.len()];
        for volume in &self.volumes {
            for claim in &volume.spans {
                claims[claim.span].push((claim.size, &volume.place));
            }
        }
        let (mut unclaimed_spans, mut unclaimed_bytes) = (0, Some(0u64));
        for (span, claims) in self.spans.iter().zip(&claims) {
            fits(claims, span.size, &span.path.display().to_string(), problems);
            if claims.is_empty() {
                unclaimed_spans += 1;
                unclaimed_bytes = unclaimed_bytes.zip(span.size).map(|(sum, size)| sum.saturating_add(size));
            }
        }
        let sharing = self.volumes.iter().filter(|volume| volume.spans.is_empty());
        let shares: Vec<_> = sharing.map(|volume| (volume.size, &volume.place)).collect();
        match shares.first() {
            Some((_, place)) if unclaimed_spans == 0 => problems.warn(place, "no span is left for this volume"),
            _ => fits(&shares, unclaimed_bytes, "the shared spans", problems),
        }
    }

    /// Drops the host rules that cannot apply, and gives every volume to the hosts that no rule is left for.
    pub(super) fn settle_hosts(&mut self, problems: &mut Problems) {
        let numbers: Vec<_> = self.volumes.iter().map(|volume| volume.number).collect();
        let mut seen = HashMap::new();
        self.hosts.retain(|rule| {
            let outcome = match (rule.volumes.iter().find(|number| !numbers.contains(number)), seen.get(&rule.hosts)) {
                (Some(number), _) => Err(format!("volume {number} is not defined")),
                (None, Some(earlier)) => Err(format!("the same host is already given at {earlier}")),
                (None, None) => Ok(seen.insert(rule.hosts.clone(), rule.place.clone())),
            };
            problems.skip(&rule.place, outcome).is_some()
        });
        if let Some(first) = self.hosts.first().filter(|_| !seen.contains_key(&Hosts::Any)) {
            problems.warn(
                &first.place,
                "there is no rule for hostname=*, so other hosts use proxy.config.cache.default_volumes or all",
            );
            self.hosts.push(HostRule { hosts: Hosts::Any, volumes: numbers, place: first.place.clone() });
        }
    }
}

fn unique<'a, K: Hash + Eq>(what: &str, items: impl Iterator<Item = (K, &'a Place)>, problems: &mut Problems) {
    let mut seen = HashMap::new();
    for (key, place) in items {
        if let Some(earlier) = seen.insert(key, place) {
            problems.error(place, format!("the same {what} is already given at {earlier}"));
        }
    }
}

/// Reports the first share that takes more than there is of `whole`.
fn fits(shares: &[(Option<Share>, &Place)], room_bytes: Option<u64>, whole: &str, problems: &mut Problems) {
    let (mut percent, mut bytes) = (0u32, 0u64);
    for (share, place) in shares {
        match share {
            Some(Share::Percent(more)) => percent += u32::from(*more),
            Some(Share::Bytes(more)) => bytes = bytes.saturating_add(*more),
            None => {}
        }
        if percent > 100 {
            return problems.error(place, format!("the volumes so far take {percent}% of {whole}"));
        } else if let Some(room) = room_bytes.filter(|room| bytes > *room) {
            return problems.error(place, format!("the volumes so far take {bytes} bytes of {whole}, out of {room}"));
        }
    }
}
