//! `ringroad store`: the store as seen from outside a running proxy.

use std::process::ExitCode;

use anyhow::{Result, anyhow, bail};
use clap::{Args, Subcommand};
use indicatif::{ProgressBar, ProgressStyle};
use ringroad_cache_store::tools::{self, Found, SpanReport, Verdict};
use ringroad_cache_store::{Key, OpenError, Plan, SpanPlan};
use ringroad_config::{Config, Environment, Span};

use crate::diagnostics::{harmless, print, say, size};
use crate::settings::{self, Folder};

#[derive(Subcommand)]
pub enum Command {
    /// Show each span with its format version, and how full its stripes are
    List(Spans),
    /// Show what is stored for a URL, as a client would write it
    Find {
        url: String,
        #[command(flatten)]
        spans: Spans,
    },
    /// Read every record and check its checksum
    Verify(Spans),
    /// Empty spans, make them, or take them over from Traffic Server
    Format {
        /// Also erase one that holds a file system, a partition table, other data or a newer format
        #[arg(long)]
        force: bool,
        #[arg(required = true, value_name = "PATH[:SIZE]")]
        spans: Vec<Span>,
    },
}

#[derive(Args)]
pub struct Spans {
    #[command(flatten)]
    folder: Folder,
    /// Read no folder, and look at this span; may be repeated
    #[arg(long, value_name = "PATH", conflicts_with = "config_dir")]
    storage: Vec<String>,
    /// The origin that `ringroad run` was given
    #[arg(long, value_name = "URL", conflicts_with = "config_dir")]
    origin: Option<String>,
}

impl Spans {
    pub fn of(folder: Folder) -> Self {
        Self { folder, storage: Vec::new(), origin: None }
    }

    fn config(&self) -> Result<Config> {
        if self.storage.is_empty() && self.origin.is_none() {
            return self.folder.load();
        }
        // Only `find` routes, and it insists on the real origin.
        let origin = self.origin.as_deref().unwrap_or("http://localhost");
        settings::accept(Config::for_origin(origin, &[], &self.storage, &Environment::from_process()))
    }

    fn plan(&self) -> Result<Plan> {
        let plan = Plan::from_config(&self.config()?);
        if plan.spans.is_empty() { Err(anyhow!("the configuration names no storage")) } else { Ok(plan) }
    }
}

pub fn run(command: Command) -> Result<ExitCode> {
    let is_well = match command {
        Command::List(spans) => each(tools::list(&spans.plan()?), |report| {
            show_span(&report);
            true
        }),
        Command::Find { url, spans } => find(&url, &spans)?,
        Command::Verify(spans) => each(verify(&spans.plan()?)?, |verdict| show_verdict(&verdict)),
        Command::Format { force, spans } => {
            let formatted = spans.into_iter().map(|span| tools::format(&SpanPlan::new(span.path, span.size), force));
            each(formatted, |report| {
                print(format_args!("{}: formatted, {}", report.path.display(), size(report.size_bytes)));
                true
            })
        }
    };
    Ok(if is_well { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

/// Goes through all spans whatever fails, and returns whether nothing did.
fn each<T>(results: impl IntoIterator<Item = Result<T, OpenError>>, mut show: impl FnMut(T) -> bool) -> bool {
    let outcomes: Vec<_> = results.into_iter().map(|result| result.map_err(say).is_ok_and(&mut show)).collect();
    !outcomes.contains(&false)
}

fn show_span(report: &SpanReport) {
    let (path, bytes) = (report.path.display(), size(report.size_bytes));
    let Some(identity) = report.identity else { return print(format_args!("{path}: {bytes}, not formatted yet")) };
    let (uuid, version) = (uuid::Uuid::from_u128(identity.uuid), identity.format_version);
    print(format_args!("{path}: {bytes}, format {version}, {uuid}, {} live purge rules", report.rules));
    if !report.stripes.is_empty() {
        print("  stripe  volume        size   used     records  directory  laps");
    }
    for (number, stripe) in report.stripes.iter().enumerate() {
        let percent = |part: u64, whole: u64| 100.0 * part as f64 / whole.max(1) as f64;
        let (used, directory) =
            (percent(stripe.used_bytes, stripe.log_bytes), percent(stripe.records, stripe.directory_entries));
        let (volume, bytes, records, laps) =
            (stripe.volume, size(stripe.log_bytes).to_string(), stripe.records, stripe.laps);
        print(format_args!(
            "  {number:6}  {volume:6}  {bytes:>10}  {used:4.0}%  {records:10}  {directory:8.0}%  {laps:4}"
        ));
    }
}

fn find(url: &str, spans: &Spans) -> Result<bool> {
    if !spans.storage.is_empty() && spans.origin.is_none() {
        bail!("with --storage, also give --origin: objects are stored under their origin's URL");
    }
    let config = spans.config()?;
    let key = ringroad_server::key_for_url(&config, url).map_err(|cause| anyhow!(cause))?;
    print(format_args!("key: {}", String::from_utf8_lossy(&key).escape_debug()));
    let found = tools::find(&Plan::from_config(&config), &Key::head(key.into()))?;
    found.iter().for_each(show_object);
    if found.is_empty() {
        print("not stored");
    }
    Ok(!found.is_empty())
}

fn show_object(found: &Found) {
    print(format_args!("stored in {}, stripe {}, at byte {}", found.path.display(), found.stripe, found.offset));
    for variant in ringroad_server::describe_stored(&found.payload).unwrap_or_default() {
        match variant.fragments {
            0 => print(format_args!("\n  {} bytes, kept with the head", variant.body_bytes)),
            count => print(format_args!("\n  {} bytes, in {count} fragments", variant.body_bytes)),
        }
        for (name, value) in &variant.selected_by {
            print(format_args!("  for {name}: {}", value.as_deref().map_or("(absent)".into(), harmless)));
        }
        variant.head.lines().for_each(|line| print(format_args!("  {}", harmless(line))));
    }
}

fn verify(plan: &Plan) -> Result<Vec<Result<Verdict, OpenError>>> {
    let style = ProgressStyle::with_template("{wide_bar} {binary_bytes} of {binary_total_bytes}, {eta} left")?;
    let bar = ProgressBar::no_length().with_style(style);
    let verdicts = tools::verify(plan, |progress| {
        bar.set_length(progress.total_bytes);
        bar.set_position(progress.done_bytes);
    });
    bar.finish_and_clear();
    Ok(verdicts)
}

fn show_verdict(verdict: &Verdict) -> bool {
    let Verdict { path, records, damaged_records, flawed_copies, lost_pieces, .. } = verdict;
    print(format_args!("{}: {records} records, {damaged_records} damaged", path.display()));
    if *lost_pieces > 0 {
        print(format_args!("  {lost_pieces} pieces of a directory have no good copy"));
    }
    if *flawed_copies > 0 {
        print(format_args!("  {flawed_copies} pieces of metadata have one good copy; the next start mends them"));
    }
    verdict.is_sound()
}
