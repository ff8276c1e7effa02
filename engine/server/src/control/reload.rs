//! A reload: the new configuration is built whole beside the running one, and only then given to the cores.
//!
//! Building reads files and runs plugins, either of which may hang. So it has a thread of its own, which can be left
//! behind.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::{Duration, Instant};

use ringroad_config::{Config, Problem, Progress, Recipe, Records, Reload, Reread};
use ringroad_net::tls::Tls;
use ringroad_plugins::Event;
use ringroad_plugins::host::{PluginFiles, Set};

use super::rollback::Earlier;
use super::slot::{IfTaken, Turn};
use super::trace::{Status, Task, Trace};
use super::{Control, unix_millis};
use crate::lock;
use ringroad_proxy::Snapshot;

pub const RELOAD: (&str, &str) = ("Main reload task", "rldtk");
/// Of which all but one have been left behind.
const MOST_BUILDERS: usize = 8;
pub const ABANDONMENT_POLL: Duration = Duration::from_millis(20);
/// Beyond this many, plugins get no task each.
const MOST_PLUGIN_TASKS: usize = 100;
const TLS: &str = "ssl_client_coordinator";

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Effect {
    Apply,
    DryRun,
}

/// Why a change has not happened.
pub enum ChangeError {
    Failed(String),
    TimedOut(Duration),
}

impl From<String> for ChangeError {
    fn from(cause: String) -> Self {
        Self::Failed(cause)
    }
}

/// Tells when a step has taken too long, or is no longer wanted.
pub struct Deadline<'a> {
    trace: &'a Trace,
    began: Instant,
    checked: Instant,
    timeout: Duration,
    interval: Duration,
}

impl<'a> Deadline<'a> {
    pub fn new(trace: &'a Trace, records: &Records) -> Self {
        let (now, interval) = (Instant::now(), records.admin_reload_check_interval.max(Duration::from_secs(1)));
        Self { trace, began: now, checked: now, timeout: records.admin_reload_timeout, interval }
    }

    pub fn check(&mut self) -> Result<(), ChangeError> {
        if self.checked.elapsed() >= self.interval {
            self.checked = Instant::now();
            if !self.timeout.is_zero() && self.began.elapsed() >= self.timeout {
                return Err(ChangeError::TimedOut(self.timeout));
            }
        }
        self.trace.abandoned().map_or(Ok(()), |cause| Err(cause.into()))
    }
}

/// For SIGHUP. It waits for a change that is under way, since that may have read the files already.
pub fn on_signal(control: &Arc<Control>) {
    if control.has_reload_waiting.swap(true, SeqCst) {
        return;
    }
    let waiting = control.clone();
    let reload = move || {
        let turn = Turn::take(&waiting, ("Reload on SIGHUP", RELOAD.1), None, IfTaken::Wait);
        waiting.has_reload_waiting.store(false, SeqCst);
        match turn {
            Ok(turn) => drop(run(&turn, turn.recipe(), Reread::ChangedFiles, Effect::Apply)),
            Err(refused) => tracing::error!("SIGHUP has no effect: {refused}"),
        }
    };
    if let Err(error) = thread::Builder::new().name("reload".into()).spawn(reload) {
        control.has_reload_waiting.store(false, SeqCst);
        tracing::error!("SIGHUP has no effect: {error}");
    }
}

pub fn run(turn: &Turn, recipe: Recipe, reread: Reread, effect: Effect) -> Result<(), String> {
    let Turn { control, trace } = turn;
    if effect == Effect::DryRun {
        trace.at(&[], |root| root.log("This is a dry run: nothing is applied."));
        return turn.conclude(build(turn, recipe, reread).map(drop));
    }
    control.systemd.tell_reloading();
    let outcome = build(turn, recipe, reread).and_then(|(recipe, snapshot)| {
        // Reloading twice must not leave the same configuration to go back to.
        let running = control.server().snapshot();
        // Certificates have a task for their warnings too.
        let has_new_certificates =
            snapshot.tls.certificate_counts().1 > 0 || !snapshot.config.secures_as(&running.config);
        let has_changed = trace.task_names().iter().any(|name| name != TLS || has_new_certificates);
        let earlier = has_changed.then(|| Earlier::of(&running, turn.recipe(), &trace.token));
        apply(turn, recipe, snapshot)?;
        let mut history = lock(&control.history);
        history.earlier = earlier.or(history.earlier.take());
        history.distrusts_files &= reread == Reread::Nothing;
        Ok(())
    });
    turn.report(outcome)
}

impl Turn {
    pub fn recipe(&self) -> Recipe {
        lock(&self.control.recipe).clone()
    }

    /// Ends a change that was meant to take effect, and tells all who want to know.
    pub fn report(&self, outcome: Result<(), ChangeError>) -> Result<(), String> {
        let Self { control, trace } = self;
        let detail = match &outcome {
            Ok(()) => trace.task_names().join(", "),
            Err(ChangeError::Failed(cause)) => cause.lines().next().unwrap_or_default().into(),
            Err(ChangeError::TimedOut(_)) => "timed out".into(),
        };
        let (unix_seconds, is_applied, token) = (unix_millis() / 1000, outcome.is_ok(), &trace.token);
        if !is_applied {
            control.alarms.raise(&control.server(), &format!("A reload has failed, and nothing has changed: {detail}"));
        }
        // Anyone can read the admin listener, and a cause may quote a file.
        let public = if matches!(outcome, Err(ChangeError::Failed(_))) { "see ctl config status" } else { &detail };
        let note = ringroad_telemetry::Reload { unix_seconds, is_applied, detail: format!("{token}: {public}") };
        control.server().shared.telemetry.note_reload(note);
        if control.successor.get().is_none() {
            control.systemd.tell("READY=1");
        }
        self.conclude(outcome).inspect(|()| tracing::info!("{token} has taken effect: {detail}")).inspect_err(|cause| {
            cause.lines().for_each(|line| tracing::error!("{token} has failed, and nothing has changed: {line}"));
        })
    }

    pub fn conclude(&self, outcome: Result<(), ChangeError>) -> Result<(), String> {
        match &outcome {
            Ok(()) => self.trace.finish(Status::Success, None),
            Err(ChangeError::Failed(cause)) => self.trace.finish(Status::Fail, Some(cause)),
            Err(ChangeError::TimedOut(limit)) => {
                let cause = format!("it took more than the {} s of proxy.config.admin.reload.timeout", limit.as_secs());
                self.trace.finish(Status::Timeout, Some(&cause));
            }
        }
        outcome.map_err(|_| self.trace.errors().join("\n"))
    }
}

pub fn build(turn: &Turn, mut recipe: Recipe, reread: Reread) -> Result<(Recipe, Arc<Snapshot>), ChangeError> {
    let distrusts_files = reread == Reread::Nothing && lock(&turn.control.history).distrusts_files;
    in_background(turn, move |running, trace| {
        assemble(&mut recipe, reread, distrusts_files, running, trace).map(|snapshot| (recipe, Arc::new(snapshot)))
    })
}

/// Runs `make` with the running snapshot, on a thread that is left behind if it takes too long.
pub fn in_background<T: Send + 'static>(
    turn: &Turn,
    make: impl FnOnce(&Snapshot, &Trace) -> Result<T, String> + Send + 'static,
) -> Result<T, ChangeError> {
    let (running, trace, (sender, built)) = (turn.control.server().snapshot(), turn.trace.clone(), mpsc::channel());
    let mut deadline = Deadline::new(&turn.trace, &running.config.records);
    let counted = turn.control.builders.add_below(Some(MOST_BUILDERS));
    let counted = counted.ok_or_else(|| format!("{MOST_BUILDERS} earlier reloads are still stuck"))?;
    let work = move || {
        ringroad_ring::stand_back();
        let made = make(&running, &trace);
        drop((counted, running));
        let _ = sender.send(made);
    };
    thread::Builder::new().name("build".into()).spawn(work).map_err(|error| error.to_string())?;
    loop {
        match built.recv_timeout(ABANDONMENT_POLL) {
            Ok(built) => return Ok(built?),
            Err(RecvTimeoutError::Timeout) => deadline.check()?,
            Err(RecvTimeoutError::Disconnected) => return Err(String::from("building it panicked").into()),
        }
    }
}

pub fn apply(Turn { control, trace }: &Turn, recipe: Recipe, snapshot: Arc<Snapshot>) -> Result<(), String> {
    let (server, hosts) = (control.server(), lock(&control.hosts));
    hosts.impose_on(&snapshot);
    let outdated = server.snapshot();
    trace.step("cores", || server.adopt(snapshot.clone()))?;
    drop(hosts);
    *lock(&control.recipe) = recipe;
    lock(&control.outdated).retain(|earlier| Arc::strong_count(earlier) > 1);
    lock(&control.outdated).push(outdated);
    [Event::TlsConfigured, Event::Reloaded].into_iter().for_each(|event| snapshot.plugins.announce(event));
    Ok(())
}

fn assemble(
    recipe: &mut Recipe,
    reread: Reread,
    distrusts_files: bool,
    running: &Snapshot,
    trace: &Trace,
) -> Result<Snapshot, String> {
    let progress = &mut Parts { trace, present: Vec::new() };
    let (config, problems) = recipe.reload(Reload { running: &running.config, reread, progress });
    let config = config.ok_or_else(|| errors_in(&problems))?;
    let tls = match distrusts_files && config.secures_as(&running.config) {
        true => Some(running.tls.clone()),
        false => load_certificates(&config, running, trace).map(Arc::new),
    };
    let plugins =
        load_plugins(&config, running, distrusts_files.then(|| running.plugins.files_as_read()).as_ref(), trace);
    let (tls, plugins) = tls.zip(plugins).ok_or_else(|| trace.errors().join("\n"))?;
    if trace.task_names().iter().any(|name| name == "stats") {
        trace.at(&["stats"], |task| note(task, &ringroad_telemetry::check(&config.statistics)));
    }
    trace.at(&[], |root| {
        config.needs_restart().iter().for_each(|what| root.log(format!("A restart is needed for {what}.")));
    });
    Snapshot::of_parts(config.into(), tls, plugins, Some(running)).map_err(|error| error.to_string())
}

fn load_certificates(config: &Config, running: &Snapshot, trace: &Trace) -> Option<Tls> {
    let path = [TLS, "certificates"];
    trace.at(&path, |_| {});
    let (tls, problems) = Tls::load(config, Some(&running.tls));
    let counts = tls.as_ref().map(Tls::certificate_counts);
    trace.at(&path, |task| {
        counts.iter().for_each(|(all, fresh)| task.log(format!("{fresh} of {all} were read anew")));
        note(task, &problems);
    });
    if matches!(counts, Some((_, 0))) && problems.is_empty() {
        trace.omit(&path);
    }
    tls
}

pub fn load_plugins(config: &Config, running: &Snapshot, restored: Option<&PluginFiles>, trace: &Trace) -> Option<Set> {
    let path = ["plugin instances"];
    trace.at(&path, |_| {});
    let (set, problems) = match restored {
        Some(files) => Set::restored(config, &running.plugins, files),
        None => Set::after(config, &running.plugins),
    };
    let made: Vec<_> = set.iter().flat_map(Set::made).collect();
    for line in made.iter().take(MOST_PLUGIN_TASKS) {
        trace.at(&[path[0], &format!("{} at {}", line.name, line.place)], Task::end);
    }
    trace.at(&path, |task| note(task, &problems));
    if set.is_some() && made.is_empty() {
        trace.omit(&path);
    }
    set
}

/// Ends the task.
fn note(task: &mut Task, problems: &[Problem]) {
    for problem in problems {
        match problem.is_error() {
            true => task.fail(&problem.to_string()),
            false => task.log(format!("{}: warning: {}", problem.place, problem.cause)),
        }
    }
    task.end();
}

fn errors_in(problems: &[Problem]) -> String {
    problems.iter().filter(|problem| problem.is_error()).map(Problem::to_string).collect::<Vec<_>>().join("\n")
}

/// Makes a task of each part of the configuration that is built anew.
struct Parts<'a> {
    trace: &'a Trace,
    present: Vec<&'static str>,
}

impl Progress for Parts<'_> {
    fn begin(&mut self, part: &'static str) {
        self.present = if matches!(part, "sni" | "ssl_multicert" | "ssl_files") { vec![TLS, part] } else { vec![part] };
        self.trace.at(&self.present, |_| {});
    }

    fn end(&mut self, _: &'static str, file: Option<&Path>, problems: &[Problem]) {
        self.trace.at(&self.present, |task| {
            task.name_file(file);
            note(task, problems);
        });
    }

    fn note(&mut self, line: String) {
        self.trace.at(&self.present, |task| task.log(line));
    }
}
