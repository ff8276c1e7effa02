//! Runs the operator's alarm script, one alarm at a time, on a thread of its own.

use std::collections::BTreeSet;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::mpsc::{self, SyncSender};
use std::time::{Duration, Instant};
use std::{io, thread};

use ringroad_cache_store::Store;
use ringroad_config::characters::is_control;
use rustix::process::{Pid, Signal, kill_process_group};

use crate::lock;
use crate::server::Server;

const MOST_WAITING: usize = 32;
const LONGEST_MESSAGE: usize = 1000;
const POLL: Duration = Duration::from_millis(20);

pub struct Alarms {
    queue: SyncSender<(Command, Duration)>,
    /// What needs no alarm any more.
    offline: Mutex<BTreeSet<PathBuf>>,
    is_out_of_log_space: AtomicBool,
}

impl Alarms {
    pub fn start() -> io::Result<Self> {
        let (queue, alarms) = mpsc::sync_channel::<(Command, Duration)>(MOST_WAITING);
        thread::Builder::new().name("alarms".into()).spawn(move || {
            let _ = rustix::thread::clear_ambient_capability_set();
            for (mut script, limit) in alarms {
                if let Err(error) = run(&mut script, limit) {
                    tracing::error!("the alarm script {} has failed: {error}", script.get_program().display());
                }
            }
        })?;
        Ok(Self { queue, offline: Mutex::default(), is_out_of_log_space: false.into() })
    }

    /// `message` must begin with our own words, so that it cannot be taken for an option.
    pub fn raise(&self, server: &Server, message: &str) {
        let config = &server.snapshot().config;
        let (Some(path), records) = (&config.alarm_script, &config.records) else { return };
        let printable = message.chars().map(|character| if is_control(character) { ' ' } else { character });
        let mut script = Command::new(path);
        script.arg(printable.take(LONGEST_MESSAGE).collect::<String>());
        if let Some(email) = &records.alarm_email {
            script.args([&*records.product_name, &*records.admin_user_id, &**email]);
        }
        if self.queue.try_send((script, records.alarm_script_runtime.max(Duration::from_secs(1)))).is_err() {
            tracing::warn!(throttled = true, "an alarm is dropped, since {MOST_WAITING} are waiting for the script");
        }
    }

    /// Raises an alarm for what has gone wrong since the last look.
    pub fn look(&self, server: &Server) {
        let mut known = lock(&self.offline);
        let offline = offline_spans(server);
        for path in offline.difference(&known) {
            self.raise(server, &format!("A disk has failed and is offline: {}", path.display()));
        }
        *known = offline;
        let is_full = server.shared.telemetry.is_out_of_log_space();
        if !self.is_out_of_log_space.swap(is_full, Relaxed) && is_full {
            self.raise(server, "Log space has run out, so logs are stopped");
        }
    }

    /// For when the operator takes disks offline, which is no failure.
    pub fn without_alarm(&self, server: &Server, withdraw: impl FnOnce()) {
        let (mut known, before) = (lock(&self.offline), offline_spans(server));
        withdraw();
        known.extend(offline_spans(server).difference(&before).cloned());
    }
}

fn offline_spans(server: &Server) -> BTreeSet<PathBuf> {
    server.store().into_iter().flat_map(Store::spans).filter(|span| !span.online).map(|span| span.path).collect()
}

fn run(script: &mut Command, limit: Duration) -> io::Result<()> {
    script.stdin(Stdio::null()).stdout(Stdio::null()).process_group(0).env_remove("NOTIFY_SOCKET");
    let (mut child, began) = (script.spawn()?, Instant::now());
    while began.elapsed() < limit {
        match child.try_wait()? {
            Some(status) if status.success() => return Ok(()),
            Some(status) => return Err(io::Error::other(status.to_string())),
            None => thread::sleep(POLL),
        }
    }
    kill_process_group(Pid::from_child(&child), Signal::KILL)?;
    child.wait()?;
    Err(io::Error::other(format!("it was killed after the {} s of proxy.config.alarm.script_runtime", limit.as_secs())))
}
