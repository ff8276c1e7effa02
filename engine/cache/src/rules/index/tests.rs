use std::time::Duration;

use bytes::Bytes;
use fastrand::Rng;
use ringroad_http::{Response, Selector, Timestamp};

use super::*;
use crate::rules::compile;
use crate::rules::merge::{self, Breadth};

fn word(random: &mut Rng, len: usize) -> String {
    (0..len).map(|_| random.choice(['a', 'b', '/']).unwrap()).collect()
}

fn any_rule(random: &mut Rng) -> Rule {
    let len = random.usize(1..4);
    let scope = Bytes::from(word(random, len));
    let test = match random.u8(..8) {
        0 => Test::All,
        1 => Test::AnyTag,
        2 | 3 => Test::Pattern { pattern: compile(&word(random, 3)).unwrap(), client_path: scope.clone() },
        _ => Test::Tags(format!("{} {}", word(random, 2), word(random, 2)).into()),
    };
    let (mode, kind) = (random.choice([Mode::Soft, Mode::Hard]).unwrap(), [NameKind::Key, NameKind::Url]);
    let rule = Rule { mode, kind: random.choice(kind).unwrap(), scope, test, covers_unnamed: random.u8(..4) == 0 };
    Rule::decode(&rule.encode())
}

fn stored((stamp, rule): &(Stamp, Rule)) -> store::Rule {
    store::Rule { stamp: *stamp, bytes: rule.encode() }
}

/// A stored response, which may be one of format 1.
struct Sample {
    key: String,
    url: Option<String>,
    tag: Option<String>,
}

impl Sample {
    fn any(random: &mut Rng) -> Self {
        let url = (random.u8(..4) > 0).then(|| word(random, 5));
        Self { key: word(random, 5), url, tag: random.bool().then(|| word(random, 2)) }
    }

    fn judged_by(&self, rules: &Rules, checked: Stamp) -> Option<Mode> {
        let mut response = Response::new(200);
        self.tag.iter().for_each(|tag| response.fields.append("Surrogate-Key", tag));
        let stored = Stored::restore(response, Selector::default(), Timestamp::default(), Duration::ZERO);
        let names = Names::new(self.url.iter().map(|url| (NameKind::Url, url.as_bytes())));
        rules.judge(Subject { key: self.key.as_bytes(), names: [&names, Names::none()] }, &stored, checked)
    }

    fn is_purged_by(&self, rule: &Rule) -> bool {
        let name = if rule.kind == NameKind::Key { Some(&self.key) } else { self.url.as_ref() };
        let name = name.filter(|name| name.as_bytes().starts_with(&rule.scope));
        let is_presumed = rule.covers_unnamed && self.url.is_none();
        let is_in_scope = name.is_some() || is_presumed;
        match &rule.test {
            Test::All => is_in_scope,
            Test::AnyTag => is_in_scope && self.tag.is_some(),
            Test::Tags(list) => {
                is_in_scope && split_tags(list).any(|it| Some(it) == self.tag.as_deref().map(str::as_bytes))
            }
            Test::Pattern { pattern, .. } => is_presumed || name.is_some_and(|name| pattern.is_match(name.as_bytes())),
        }
    }

    fn expected(&self, rules: &[(Stamp, Rule)], checked: Stamp) -> Option<Mode> {
        rules
            .iter()
            .filter(|(stamp, rule)| *stamp > checked && self.is_purged_by(rule))
            .map(|(_, rule)| rule.mode)
            .max()
    }
}

#[test]
fn the_index_agrees_with_trying_every_rule_in_turn_also_without_the_rules_that_others_cover() {
    let (mut random, mut rules, mut all) = (Rng::with_seed(7), Rules::default(), Vec::new());
    let (mut floor, mut covered) = (0, 0);
    for stamp in 1..1500 {
        all.push((Stamp(stamp), any_rule(&mut random)));
        rules.add(Stamp(stamp), &all[all.len() - 1].1);
        floor = floor.max(stamp.saturating_sub(random.u64(10..40)));
        rules.retire(Stamp(floor), Stamp(floor));
        all.retain(|(stamp, _)| stamp.0 > floor);
        let older = stored(random.choice(&all).unwrap());
        if rules.covers(older.stamp, &Rule::decode_roughly(&older.bytes)) {
            rules.remove(&[older]);
            covered += 1;
        }

        for _ in 0..4 {
            let (sample, checked) = (Sample::any(&mut random), Stamp(random.u64(floor..=stamp)));
            assert_eq!(sample.judged_by(&rules, checked), sample.expected(&all, checked), "at {stamp}");
        }
    }
    rules.retire(Stamp(1500), Stamp(1500));
    assert!(covered > 50 && rules.is_empty() && rules.scopes.is_empty() && rules.scope_lengths.is_empty());
}

#[test]
fn merged_rules_purge_all_that_the_old_ones_did_and_nothing_that_was_checked_since() {
    let mut random = Rng::with_seed(8);
    for round in 0..80 {
        let old: Vec<_> = (1..=30).map(|stamp| (Stamp(stamp), any_rule(&mut random))).collect();
        let mut rules = Rules::new(&old, Stamp(0), Stamp(31));
        let rough = |(stamp, rule): &(Stamp, Rule)| (*stamp, Rule::decode_roughly(&rule.encode()));
        let (gone, new) = match [Breadth::Scope, Breadth::Site, Breadth::Everywhere].get(round % 4) {
            Some(&breadth) => (old[..20].to_vec(), merge::widen(&Vec::from_iter(old[..20].iter().map(rough)), breadth)),
            None => merge::join_patterns(old.iter().filter(|(_, rule)| rule.is_pattern())),
        };

        rules.remove(&Vec::from_iter(gone.iter().map(stored)));
        new.iter().for_each(|(stamp, rule)| rules.add(*stamp, rule));

        for _ in 0..60 {
            let (sample, checked) = (Sample::any(&mut random), Stamp(random.u64(..=30)));
            assert!(sample.judged_by(&rules, checked) >= sample.expected(&old, checked), "in round {round}");
            assert_eq!(sample.judged_by(&rules, Stamp(30)), None);
        }
    }
}
