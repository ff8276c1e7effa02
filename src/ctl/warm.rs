//! `ctl cache warm` and `ctl cache popular`.

use std::collections::{BTreeMap, HashSet};
use std::io::{self, IsTerminal, Read};
use std::path::{Path, PathBuf};
use std::sync::Mutex;
use std::time::{Duration, Instant};
use std::{fs, thread};

use clap::{Args, value_parser};
use indicatif::{ProgressBar, ProgressStyle};
use ringroad_config::plugins::decode_text;
use serde_json::{Value as Json, json};

use super::link::Failure;
use super::{Format, Outcome, Session, items, text};
use crate::diagnostics::{harmless, say};

const LONGEST_LIST_BYTES: u64 = 256 << 20;
/// So many failures are named, and the rest are counted.
const MOST_NAMED: u64 = 100;
/// Without a terminal, progress is a line this often.
const LINE_PERIOD: Duration = Duration::from_secs(10);

#[derive(Args)]
pub struct Options {
    /// A file with a URL on each line, or - for standard input
    #[arg(required_unless_present = "from", conflicts_with = "from")]
    list: Option<PathBuf>,
    /// Take the most popular URLs of this node of the fleet
    #[arg(long, value_name = "NODE")]
    from: Option<String>,
    /// How many of those [default: 1000]
    #[arg(long, value_name = "NUMBER", conflicts_with = "list")]
    limit: Option<u32>,
    /// The most requests in a second
    #[arg(long, default_value = "50", value_parser = rate)]
    rate: f64,
    /// The most requests at once
    #[arg(long, default_value = "8", value_name = "NUMBER", value_parser = value_parser!(u8).range(1..=32))]
    parallel: u8,
    /// A field of each request that its line does not give; may be repeated
    #[arg(short = 'H', long = "header", value_name = "'NAME: VALUE'")]
    headers: Vec<String>,
}

/// What the threads share.
struct Run<'a> {
    waiting: std::slice::Iter<'a, &'a str>,
    next_due: Instant,
    last_line: Instant,
    cached: u64,
    stored: u64,
    failed: u64,
    /// By reason.
    not_stored: BTreeMap<String, u64>,
    /// Why the server could not be asked, which ends the run.
    failure: Option<Failure>,
}

pub fn popular(session: &Session, limit: Option<u32>, node: Option<&str>) -> Outcome {
    let listed = session.call("ringroad_cache_popular", json!({"limit": limit, "node": node}))?;
    items(&listed["requests"]).iter().for_each(|line| session.show(text(line)));
    Ok(())
}

pub fn warm(session: &Session, options: &Options) -> Outcome {
    if let Some(header) = options.headers.iter().find(|header| !header.contains(':')) {
        return Err(format!("{header:?}: a header must be written `Name: value`").into());
    }
    let (name, list) = match &options.list {
        Some(path) => (path.display().to_string(), read(path)?),
        None => {
            let listed =
                session.ask("ringroad_cache_popular", json!({"limit": options.limit, "node": options.from}))?;
            ("the node's list".into(), Vec::from_iter(items(&listed["requests"]).iter().map(text)).join("\n"))
        }
    };
    let lines = requests_in(&name, &list)?;
    let style =
        ProgressStyle::with_template("{wide_bar} {pos} of {len}, {eta} left: {msg}").map_err(|it| it.to_string())?;
    let bar = ProgressBar::new(lines.len() as u64).with_style(style);
    let (now, (cached, stored, failed, not_stored, failure)) = (Instant::now(), Default::default());
    let run = Mutex::new(Run {
        waiting: lines.iter(),
        next_due: now,
        last_line: now,
        cached,
        stored,
        failed,
        not_stored,
        failure,
    });
    thread::scope(|scope| (0..options.parallel).for_each(|_| _ = scope.spawn(|| work(session, options, &run, &bar))));
    bar.finish_and_clear();

    let run = run.into_inner().map_err(|error| error.to_string())?;
    session.show_json(
        &json!({"stored": run.stored, "cached": run.cached, "not_stored": run.not_stored, "failed": run.failed}),
    );
    session.show(run.summary());
    match (run.failure, run.failed) {
        (Some(failure), _) => Err(failure),
        (None, 0) => Ok(()),
        (None, failed) => Err(format!("{failed} of {} could not be fetched", lines.len()).into()),
    }
}

fn work(session: &Session, options: &Options, run: &Mutex<Run<'_>>, bar: &ProgressBar) -> Option<()> {
    loop {
        let (line, due) = run.lock().ok()?.take_next(options.rate)?;
        thread::sleep(due.saturating_duration_since(Instant::now()));
        let mut parts = line.split('\t').map(str::trim).filter(|part| !part.is_empty());
        let (url, mut fields) = (parts.next()?, Vec::from_iter(parts));
        let name_of = |field: &str| field.split(':').next().map(str::to_ascii_lowercase);
        let named = Vec::from_iter(fields.iter().map(|field| name_of(field)));
        fields.extend(options.headers.iter().map(String::as_str).filter(|header| !named.contains(&name_of(header))));
        let result = session.ask("ringroad_cache_warm", json!({"url": url, "fields": fields}));

        let mut run = run.lock().ok()?;
        match result {
            Ok(result) => run.count(url, &result, bar),
            Err(failure) => run.failure = Some(failure),
        }
        bar.inc(1);
        bar.set_message(run.summary());
        if !io::stderr().is_terminal() && session.format == Format::Text && run.last_line.elapsed() >= LINE_PERIOD {
            say(format_args!("{} of {}: {}", bar.position(), bar.length().unwrap_or(0), run.summary()));
            run.last_line = Instant::now();
        }
    }
}

impl<'a> Run<'a> {
    /// Time that a slow origin has cost is not made up for, since that would be a burst above the rate.
    fn take_next(&mut self, rate: f64) -> Option<(&'a str, Instant)> {
        let line = self.waiting.next().filter(|_| self.failure.is_none())?;
        let due = self.next_due.max(Instant::now());
        self.next_due = due + Duration::from_secs_f64(1.0 / rate);
        Some((line, due))
    }

    fn count(&mut self, url: &str, result: &Json, bar: &ProgressBar) {
        match (text(&result["outcome"]), text(&result["reason"])) {
            ("cached", _) => self.cached += 1,
            ("stored", _) => self.stored += 1,
            ("not_stored", reason) => *self.not_stored.entry(reason.into()).or_default() += 1,
            (_, reason) => {
                self.failed += 1;
                if self.failed <= MOST_NAMED {
                    bar.suspend(|| say(harmless(&format!("{url}: {reason}"))));
                }
            }
        }
    }

    fn summary(&self) -> String {
        let reasons = Vec::from_iter(self.not_stored.iter().map(|(reason, count)| format!("{count} {reason}")));
        let why = if reasons.is_empty() { String::new() } else { format!(" ({})", reasons.join(", ")) };
        let (Self { stored, cached, failed, .. }, not_stored) = (self, self.not_stored.values().sum::<u64>());
        format!("{stored} stored, {cached} cached already, {not_stored} not stored{why}, {failed} failed")
    }
}

fn read(path: &Path) -> Outcome<String> {
    let (mut bytes, name) = (Vec::new(), path.display());
    let mut take = |input: &mut dyn Read| input.take(LONGEST_LIST_BYTES).read_to_end(&mut bytes);
    let len = if path == Path::new("-") {
        take(&mut io::stdin())
    } else {
        fs::File::open(path).and_then(|mut it| take(&mut it))
    };
    if len.map_err(|error| format!("cannot read {name}: {error}"))? as u64 == LONGEST_LIST_BYTES {
        return Err(format!("{name} must be smaller than {} MiB", LONGEST_LIST_BYTES >> 20).into());
    }
    Ok(decode_text(&bytes).map_err(|cause| format!("{name}: {cause}"))?)
}

/// The lines that are not blank, comments or repeats. Nothing is fetched from a list with a line that is no URL.
fn requests_in<'a>(name: &str, list: &'a str) -> Outcome<Vec<&'a str>> {
    let (mut lines, mut seen) = (Vec::new(), HashSet::new());
    for (index, line) in
        list.lines().map(str::trim).enumerate().filter(|(_, it)| !it.is_empty() && !it.starts_with('#'))
    {
        let url = line.split('\t').next().unwrap_or_default().trim();
        let is_url = url
            .split_once("://")
            .is_some_and(|(scheme, _)| ["http", "https"].iter().any(|it| scheme.eq_ignore_ascii_case(it)));
        if !is_url || url.contains(' ') {
            return Err(format!("{name}:{}: expected one URL that begins with http:// or https://", index + 1).into());
        }
        lines.extend(seen.insert(line).then_some(line));
    }
    Ok(lines)
}

fn rate(text: &str) -> Result<f64, &'static str> {
    text.parse().ok().filter(|rate| (0.01..=100_000.0).contains(rate)).ok_or("expected a number from 0.01 to 100000")
}
