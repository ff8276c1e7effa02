//! Takes up the spans that were left out at the start, because they were missing, locked or hung, once they answer.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, Weak};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use ringroad_cache_store::{Plan, SpanPlan, Store};

use super::slot::{IfTaken, Turn};
use super::{Control, restart};
use crate::lock;

const FIRST_PAUSE: Duration = Duration::from_secs(1);
/// Taking a span up restarts the server, so attempts that fail become rarer.
const LONGEST_PAUSE: Duration = Duration::from_secs(600);

/// A thread for each such span, since asking one that hangs blocks.
#[derive(Default)]
pub struct LateSpans(Mutex<BTreeMap<PathBuf, JoinHandle<()>>>);

impl LateSpans {
    /// Begins to wait for those that nobody waits for yet.
    pub fn look(&self, control: &Arc<Control>) {
        let mut waiting = lock(&self.0);
        waiting.retain(|_, thread| !thread.is_finished());
        for path in control.server().late_spans() {
            if waiting.contains_key(&path) {
                continue;
            }
            let (control, own) = (Arc::downgrade(control), path.clone());
            match thread::Builder::new().name("late-span".into()).spawn(move || _ = await_span(&control, own)) {
                Ok(thread) => drop(waiting.insert(path, thread)),
                Err(error) => tracing::warn!(throttled = true, "cannot wait for {}: {error}", path.display()),
            }
        }
    }
}

/// Ends when the span is no longer late, or the proxy has stopped or been upgraded.
fn await_span(control: &Weak<Control>, path: PathBuf) -> Option<()> {
    let mut pause = FIRST_PAUSE;
    loop {
        thread::sleep(pause);
        let span = late_plan(&*control.upgrade()?, &path)?;
        let held = control.upgrade()?.server().held_span(&path);
        if !Store::is_available(&span, &held) {
            continue;
        }
        drop(held);
        let Ok(turn) = Turn::take(&control.upgrade()?, ("Storage online", "storage"), None, IfTaken::Refuse) else {
            continue;
        };
        late_plan(&turn.control, &path)?;
        tracing::info!("{} answers now, and is taken into the store", path.display());
        if let Err(cause) = restart::revive(&turn, std::slice::from_ref(&path)) {
            tracing::warn!("{} could not be taken into the store: {cause}", path.display());
        }
        pause = (2 * pause).min(LONGEST_PAUSE);
    }
}

fn late_plan(control: &Control, path: &PathBuf) -> Option<SpanPlan> {
    let server = control.server();
    if control.slot.is_closed() || !server.late_spans().contains(path) {
        return None;
    }
    Plan::from_config(&server.snapshot().config).spans.into_iter().find(|span| span.path == *path)
}
