//! `regex_revalidate.so`: rules that make what was stored before them stale.

use std::collections::BTreeMap;
use std::fs;
use std::path::PathBuf;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};

use super::options::each_option;
use super::syntax::{expect_scope, header_name, lines, lock, number, pattern, unix_seconds, warn_of_argument};
use super::watch::watch;
use ringroad_plugins::{
    Core, Event, Flow, Hook, Hooks, Lookup, Metric, Pattern, PerCore, Plugin, Result, Scope, Setup, Transaction,
};

/// Traffic Server's manual calls the third `--disable-timed-updates`, and its code `--disable-timed-reload`.
const OPTIONS: [&str; 5] = [
    "--config -c =",
    "--log -l =",
    "--disable-timed-reload --disable-timed-updates -d",
    "--state-file -f =",
    "--match-header -m =",
];
const PERIOD: Duration = Duration::from_secs(60);
const LARGEST_FILE_BYTES: u64 = 64 << 20;

pub struct RegexRevalidate {
    rule_file: Arc<RuleFile>,
    is_timed: bool,
    /// Tells the origin which rule has caused the request.
    match_header: Option<String>,
    /// With the edition that they are of.
    own_rules: PerCore<(usize, Arc<[Rule]>)>,
    made_stale: Metric,
    made_miss: Metric,
}

/// The rules of one file.
struct RuleFile {
    path: PathBuf,
    state_path: Option<PathBuf>,
    /// With the text that they were read from.
    rules: Mutex<(String, Arc<[Rule]>)>,
    edition: AtomicUsize,
    last_expiry_unix_seconds: AtomicU64,
}

struct Rule {
    pattern: Pattern,
    since_unix_seconds: u64,
    expiry_unix_seconds: u64,
    result: Lookup,
}

/// For each file of rules, the text of its state. It outlasts reloads, so that a rule keeps its first time.
static STATES: Mutex<BTreeMap<PathBuf, String>> = Mutex::new(BTreeMap::new());

impl RegexRevalidate {
    pub fn new(setup: &mut Setup<'_>) -> Result<Self> {
        expect_scope(setup, Scope::Global)?;
        let (mut file, mut state_path, mut is_timed, mut match_header) = (None, None, true, None);
        each_option(setup, &OPTIONS, |setup, name, value| {
            match name {
                "--config" => file = Some(value),
                "--state-file" => state_path = Some(setup.root().join("var/trafficserver").join(value)),
                "--disable-timed-reload" => is_timed = false,
                "--log" => setup.warn(format_args!("{name} has no effect: changes are noted in the diagnostics")),
                "--match-header" => match_header = Some(header_name(value)?),
                _ => warn_of_argument(setup, value),
            }
            Ok(())
        })?;
        let file = file.ok_or("expected --config and the name of a file")?;
        let text = setup.read_text(file).unwrap_or_else(|error| {
            setup.warn(format_args!("there are no rules yet: {error}"));
            String::new()
        });
        let (rules, edition, last_expiry_unix_seconds) = Default::default();
        let rule_file = RuleFile { path: setup.path(file), state_path, rules, edition, last_expiry_unix_seconds };
        rule_file.revise(text, &mut |number, why| setup.warn_at(file, number, why));
        let [made_stale, made_miss] =
            ["stale", "miss"].map(|it| Metric::named(&format!("plugin.regex_revalidate.{it}")));
        Ok(Self {
            rule_file: Arc::new(rule_file),
            is_timed,
            match_header,
            own_rules: PerCore::new(),
            made_stale: made_stale?,
            made_miss: made_miss?,
        })
    }
}

impl RuleFile {
    fn revise(&self, text: String, warn: &mut dyn FnMut(usize, String)) {
        let (now, saved) = (unix_seconds(), || self.state_path.as_deref().and_then(read));
        let state = lock(&STATES).get(&self.path).cloned().or_else(saved).unwrap_or_default();
        let mut known = BTreeMap::new();
        for line in state.lines() {
            if let [pattern, since, expiry, result] = line.split_whitespace().collect::<Vec<_>>()[..] {
                known.extend(since.parse::<u64>().ok().map(|since| (format!("{pattern} {expiry} {result}"), since)));
            }
        }
        let mut rules = Vec::new();
        for (number, line) in lines(&text) {
            match Rule::parse(line) {
                Ok(rule) if rule.expiry_unix_seconds < now => {}
                Ok(rule) => {
                    let identity = format!("{} {} {}", rule.pattern, rule.expiry_unix_seconds, rule.result_name());
                    rules.push(Rule {
                        since_unix_seconds: known.get(&identity).map_or(now, |since| now.min(*since)),
                        ..rule
                    });
                }
                Err(error) => warn(number, format!("this rule is ignored: {error}")),
            }
        }
        lock(&STATES).insert(self.path.clone(), rules.iter().map(Rule::state).collect());
        self.last_expiry_unix_seconds.store(rules.iter().map(|it| it.expiry_unix_seconds).max().unwrap_or(0), Relaxed);
        *lock(&self.rules) = (text, rules.into());
        self.edition.fetch_add(1, Release);
    }

    fn look_again(&self) {
        let Some(text) = read(&self.path).filter(|text| !text.lines().eq(lock(&self.rules).0.lines())) else { return };
        let file = self.path.display();
        self.revise(text, &mut |number, why| tracing::warn!(throttled = true, "{file}:{number}: {why}"));
        tracing::info!("regex_revalidate.so has {} rules from {file}", lock(&self.rules).1.len());
        self.save().unwrap_or_else(|error| tracing::error!("regex_revalidate.so failed: {error}"));
    }

    fn save(&self) -> Result<()> {
        let Some(path) = &self.state_path else { return Ok(()) };
        let (state, draft) =
            (lock(&self.rules).1.iter().map(Rule::state).collect::<String>(), path.with_added_extension("new"));
        let saved = fs::write(&draft, state).and_then(|()| fs::rename(&draft, path));
        Ok(saved.map_err(|error| format!("cannot write {}: {error}", path.display()))?)
    }
}

impl Rule {
    fn parse(line: &str) -> Result<Self> {
        let (text, expiry, result) = match line.split_whitespace().collect::<Vec<_>>()[..] {
            [text, expiry] => (text, expiry, Lookup::Stale),
            [text, expiry, result] if "MISS".starts_with(&result.to_ascii_uppercase()) => (text, expiry, Lookup::Miss),
            // Whatever else is asked for, the object is no longer wanted as it is.
            [text, expiry, _] => (text, expiry, Lookup::Stale),
            _ => {
                return Err(
                    "expected a regular expression, its expiry in Unix seconds, and STALE, MISS or nothing".into()
                );
            }
        };
        Ok(Self {
            pattern: pattern(text)?,
            since_unix_seconds: 0,
            expiry_unix_seconds: number(expiry, 0..=u64::MAX)?,
            result,
        })
    }

    fn result_name(&self) -> &'static str {
        if self.result == Lookup::Miss { "MISS" } else { "STALE" }
    }

    /// Its line in the state file, which is as Traffic Server's.
    fn state(&self) -> String {
        format!("{} {} {} {}\n", self.pattern, self.since_unix_seconds, self.expiry_unix_seconds, self.result_name())
    }
}

impl Plugin for RegexRevalidate {
    fn hooks(&self) -> Hooks {
        Hook::CacheLookupComplete.into()
    }

    fn concerns(&self, _: &[u8], _: &dyn Fn(&str) -> bool) -> bool {
        unix_seconds() <= self.rule_file.last_expiry_unix_seconds.load(Relaxed)
    }

    fn start_on_core(&self, core: &Core) -> Result<()> {
        if self.is_timed {
            watch(core, &self.rule_file, PERIOD, RuleFile::look_again);
        }
        Ok(())
    }

    fn notice(&self, event: Event<'_>) -> Result<()> {
        if matches!(event, Event::PortsInitialized | Event::Reloaded) { self.rule_file.save() } else { Ok(()) }
    }

    async fn handle(&self, _: Hook, transaction: &Transaction) -> Result<Flow> {
        if transaction.lookup() != Some(Lookup::Fresh) {
            return Ok(Flow::Continue);
        }
        let edition = self.rule_file.edition.load(Acquire);
        let own = self.own_rules.get().filter(|own| own.0 == edition);
        let own = own.unwrap_or_else(|| self.own_rules.set((edition, lock(&self.rule_file.rules).1.clone())));
        let date = transaction.cached_response().and_then(|response| response.fields.unix_seconds("Date"));
        let (now, url) = (unix_seconds(), transaction.request().url.to_bytes());
        let applies = |rule: &&Rule| {
            date.unwrap_or(0) <= rule.since_unix_seconds
                && now <= rule.expiry_unix_seconds
                && rule.pattern.matches(&url).unwrap_or(true)
        };
        if let Some(rule) = own.1.iter().find(applies) {
            transaction.set_lookup(rule.result)?;
            if let Some(name) = &self.match_header {
                let text = format!("{} {} {}", rule.pattern, rule.expiry_unix_seconds, rule.result_name());
                transaction.request_mut().fields.set(name, utf8_percent_encode(&text, NON_ALPHANUMERIC).to_string())?;
            }
            if rule.result == Lookup::Miss { &self.made_miss } else { &self.made_stale }.add(1);
        }
        Ok(Flow::Continue)
    }
}

fn read(path: &std::path::Path) -> Option<String> {
    let is_fit = fs::metadata(path).is_ok_and(|file| file.is_file() && file.len() <= LARGEST_FILE_BYTES);
    is_fit.then(|| fs::read(path).ok()).flatten().and_then(|bytes| ringroad_config::plugins::decode_text(&bytes).ok())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_changed_file_is_read_again_and_only_its_new_rules_start_now() {
        let folder = tempfile::tempdir().unwrap();
        let (path, state) = (folder.path().join("rules"), folder.path().join("state"));
        let (rules, edition, last_expiry_unix_seconds) = Default::default();
        let rule_file =
            RuleFile { path: path.clone(), state_path: Some(state.clone()), rules, edition, last_expiry_unix_seconds };
        fs::write(&state, "kept 5 9000000000 STALE\nlater 5 9000000000 STALE\nharder 5 9000000000 STALE\n").unwrap();
        fs::write(&path, "kept 9000000000\nlater 9000000001\nharder 9000000000 MISS\nover 9\n( 9000000000\n").unwrap();

        rule_file.look_again();
        rule_file.look_again();

        let ages: Vec<_> = lock(&rule_file.rules).1.iter().map(|rule| rule.since_unix_seconds == 5).collect();
        assert_eq!((ages, rule_file.edition.load(Acquire)), (vec![true, false, false], 1));
        assert_eq!(fs::read_to_string(&state).unwrap().lines().count(), 3);
    }
}
