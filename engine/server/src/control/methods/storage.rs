//! Taking spans out of service, and back in.

use std::fs;
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use ringroad_cache_store::{SpanInfo, Store, Stripe};
use serde_json::{Value as Json, json};

use super::{STORAGE, no_answer};
use crate::control::params::{Fault, List, Outcome};
use crate::control::slot::{IfTaken, Turn};
use crate::control::trace::Status;
use crate::control::{Control, restart};
use crate::core::Core;
use crate::server::{CORE_TIMEOUT, Server};

/// A span may be taken offline because it hangs.
const FLUSH_TIMEOUT: Duration = Duration::from_secs(5);

/// One that the configuration names.
struct Span {
    configured: PathBuf,
    /// Absent if it was left out at the start.
    taken: Option<SpanInfo>,
}

impl Span {
    fn is_online(&self) -> bool {
        self.taken.as_ref().is_some_and(|span| span.online)
    }

    fn is_at(&self, path: &Path) -> bool {
        let mut own = self.taken.iter().map(|span| &span.path).chain([&self.configured]);
        own.any(|own| {
            own == path || fs::canonicalize(own).is_ok_and(|it| fs::canonicalize(path).is_ok_and(|to| to == it))
        })
    }
}

/// Those at `paths`, or all if there are none.
fn spans(server: &Server, paths: &[String]) -> Result<Vec<Span>, Fault> {
    let (snapshot, taken) = (server.snapshot(), server.store().into_iter().flat_map(Store::spans).collect::<Vec<_>>());
    let all = || {
        snapshot.config.storage.spans.iter().map(|span| {
            let at = |is_at: &dyn Fn(&Path) -> bool| taken.iter().find(|it| is_at(&it.path)).cloned();
            let taken = at(&|path| path == span.path).or_else(|| at(&|path| path.parent() == Some(&span.path)));
            Span { configured: span.path.clone(), taken }
        })
    };
    let find = |path: &String| {
        all().find(|span| span.is_at(Path::new(path))).ok_or_else(|| {
            let known: Vec<_> = all().map(|span| span.configured.display().to_string()).collect();
            Fault::failed(STORAGE, format!("{path} is not a span; there are: {}", known.join(", ")))
        })
    };
    if paths.is_empty() { Ok(all().collect()) } else { paths.iter().map(find).collect() }
}

fn some_paths(List(paths): List<String>) -> Result<Vec<String>, Fault> {
    if paths.is_empty() { Err(Fault::Params("expected a list of paths".into())) } else { Ok(paths) }
}

pub fn status(control: &Arc<Control>, params: List<String>) -> Outcome {
    let describe = |span: &Span| {
        let (errors, bytes) = span.taken.as_ref().map_or((0, 0), |span| (span.errors, span.size_bytes));
        json!({"cachedisk": {
            "path": span.configured.to_string_lossy(), "status": if span.is_online() { "online" } else { "offline" },
            "error_count": errors.to_string(), "size": bytes.to_string(),
        }})
    };
    Ok(spans(&control.server(), &params.0)?.iter().map(describe).collect())
}

pub fn take_offline(control: &Arc<Control>, params: List<String>) -> Outcome {
    let paths = some_paths(params)?;
    let turn = Turn::take(control, ("Storage offline", "storage"), None, IfTaken::Wait)?;
    let server = control.server();
    let outcome = spans(&server, &paths).map(|chosen| {
        let store = server.store()?.clone();
        // What is still in memory would otherwise be missing when a span comes back.
        let flush =
            async |core: Rc<Core>| core.cache.on_stripes(async |stripe: Stripe| drop(stripe.flush().await)).await;
        server.on_cores(FLUSH_TIMEOUT, flush);
        let taken = chosen.iter().flat_map(|span| &span.taken);
        control.alarms.without_alarm(&server, || taken.for_each(|span| store.withdraw(span.id)));
        server.on_a_core(CORE_TIMEOUT, async move |_| drop(store.settle().await))
    });
    turn.trace.at(&[], |root| root.log(paths.join(", ")));
    let status = if let Ok(Some(())) = outcome { Status::Success } else { Status::Fail };
    turn.trace.finish(status, None);
    outcome?.ok_or_else(no_answer)?;
    let is_any_left = spans(&server, &[])?.iter().any(Span::is_online).to_string();
    Ok(paths.iter().map(|path| json!({"path": path, "has_online_storage_left": is_any_left})).collect::<Json>())
}

pub fn bring_online(control: &Arc<Control>, params: List<String>) -> Outcome {
    let paths = some_paths(params)?;
    if !spans(&control.server(), &paths)?.iter().all(Span::is_online) {
        let turn = Turn::take(control, ("Storage online", "storage"), None, IfTaken::Wait)?;
        let server = control.server();
        let file = |span: Span| span.taken.map(|it| it.path).or_else(|| server.left_out(&span.configured));
        let files: Vec<_> = spans(&server, &paths)?.into_iter().filter_map(file).collect();
        restart::revive(&turn, &files).map_err(|cause| Fault::failed(STORAGE, cause))?;
    }
    let server = control.server();
    if spans(&server, &paths)?.iter().all(Span::is_online) {
        return status(control, List(paths));
    }
    let warnings = server.store().into_iter().flat_map(|store| store.warnings().iter().cloned());
    Err(Fault::failed(
        STORAGE,
        ["a span is still offline".into()].into_iter().chain(warnings).collect::<Vec<_>>().join("\n"),
    ))
}
