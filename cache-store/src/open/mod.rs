//! The start of a store: check every span of the plan, and only then take them.

mod assemble;
pub mod deadline;
mod draft;
mod returns;
mod witness;

use std::io;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

pub use assemble::{Parts, assemble};
pub use draft::{blank_front, new_uuid};
use futures_lite::future::block_on;
use rustix::rand::{GetRandomFlags, getrandom};
#[cfg(test)]
pub use witness::WitnessFile;

use crate::device::{Cores, HUNG_AFTER};
use crate::error::{Fault, OpenError};
use crate::held::Held;
use crate::plan::{Plan, SpanPlan};
use crate::span::carve::{Quotas, shared_quotas};
use crate::span::file::{Access, Identity, Prepared, SpanFile};
use crate::span::probe::Content;
use crate::store::Store;

/// How long one span may take over a step of the start, while others are waiting to serve.
const STEP_TIMEOUT: Duration = Duration::from_secs(5);
/// The kernel keeps the lock of a process that was killed until its I/O has ended, so a lock is tried again.
const LOCK_ATTEMPTS: u32 = 40;
const LOCK_PAUSE: Duration = Duration::from_millis(50);

type Examined = (Identity, Result<SpanFile, OpenError>);

/// Spans that have passed their checks and are locked. Nothing has been created or written.
pub struct Checked {
    plan: Plan,
    given: Held,
    files: Vec<SpanFile>,
    quotas: Quotas,
    warnings: Vec<String>,
}

impl Checked {
    /// Checks and locks every span. Some may be `given` by a store that has been [released](Store::release).
    pub fn new(plan: Plan, given: Held) -> Result<Self, Vec<OpenError>> {
        let mut warnings = Vec::new();
        let (files, quotas) = check(&plan, Access::Write, &given, &mut warnings)?;
        Ok(Self { plan, given, files, quotas, warnings })
    }

    /// Takes the spans. Also gives what the next store would need to take them over.
    pub fn open(self) -> Result<(Store, Held), Vec<OpenError>> {
        open(&self.plan, &self.given, self.files, self.quotas, self.warnings)
    }
}

fn open(
    plan: &Plan,
    given: &Held,
    files: Vec<SpanFile>,
    quotas: Quotas,
    mut warnings: Vec<String>,
) -> Result<(Store, Held), Vec<OpenError>> {
    let mut held = Held::default();
    let (limit, plans) = (step_timeout(plan), Vec::from_iter(files.iter().map(|file| file.plan.clone())));
    let prepared = deadline::run_all(limit, files.into_iter().map(|file| move || file.prepare(limit)));
    let prepared = plans.iter().zip(prepared).map(|(span, it)| it.map_err(|error| unanswered(span, &error))?);
    let mut candidates = Vec::new();
    for Prepared { candidate, file, warning } in sift(prepared.collect(), &mut warnings)? {
        held.files.push((candidate.path.clone(), file));
        warnings.extend(warning);
        candidates.push(candidate);
    }
    let witnesses = witness::open_all(plan, limit, given, &mut held, &mut warnings);
    for (path, file) in given.files.iter().filter(|(path, _)| given.offline.contains(path)) {
        held.files.extend(file.try_clone().map(|file| (path.clone(), file)));
        held.offline.push(path.clone());
    }
    let random = seeded().map_err(|error| vec![error])?;
    let is_span_missing = candidates.len() < plan.spans.len();
    let parts = Parts { candidates, is_span_missing, quotas, witnesses, warnings, runtime: Arc::new(Cores), random };
    Ok((block_on(assemble(plan, parts))?, held))
}

pub fn inspect(plan: &Plan, held: &Held) -> Result<Vec<String>, Vec<OpenError>> {
    let mut warnings = Vec::new();
    check(plan, Access::Look, held, &mut warnings).map(|_| warnings)
}

/// Whether a start would now take the span. Blocks for as long as the span does.
pub fn is_available(span: &SpanPlan, held: &Held) -> bool {
    SpanFile::find_among(span, Access::Read, held).is_ok_and(|file| file.check_content().and(file.check_size()).is_ok())
}

pub fn seeded() -> Result<fastrand::Rng, OpenError> {
    let mut seed = [0; 8];
    match getrandom(&mut seed, GetRandomFlags::empty()) {
        Ok(_) => Ok(fastrand::Rng::with_seed(u64::from_le_bytes(seed))),
        Err(error) => Err(OpenError::new("", Fault::Plan, format!("cannot get random bytes from the kernel: {error}"))),
    }
}

fn check(
    plan: &Plan,
    access: Access,
    held: &Held,
    warnings: &mut Vec<String>,
) -> Result<(Vec<SpanFile>, Quotas), Vec<OpenError>> {
    let mut jobs = Vec::new();
    for span in &plan.spans {
        let held = held.try_clone().map_err(|error| vec![unanswered(span, &error)])?;
        let span = span.clone();
        jobs.push(move || (Identity::of(&span), examine(&span, access, &held)));
    }
    let (mut identities, mut uuids) = (Vec::new(), Vec::new());
    let compare = |(span, examined): (&SpanPlan, io::Result<Examined>)| {
        let (identity, file) = examined.map_err(|error| unanswered(span, &error))?;
        if identities.contains(&identity) {
            return Err(OpenError::new(&span.origin, Fault::Plan, format!("{} is listed twice", span.path.display())));
        }
        identities.push(identity);
        let file = file?;
        if let Content::Ours(front) = &file.content
            && let Some(header) = &front.header
        {
            if uuids.contains(&header.uuid) {
                let advice = format!("to use it, run `ringroad store format {}`", file.path.display());
                return Err(file.error(Fault::Plan, format!("is a copy of another span; {advice}")));
            }
            uuids.push(header.uuid);
        }
        Ok(file)
    };
    let examined = plan.spans.iter().zip(deadline::run_all(step_timeout(plan), jobs)).map(compare);
    let files = sift(plan.contradictions().into_iter().map(Err).chain(examined).collect(), warnings)?;
    let shared_bytes = files.iter().filter(|file| file.plan.claims.is_empty()).map(|file| file.size_bytes).sum();
    let quotas = shared_quotas(plan, shared_bytes, files.len() < plan.spans.len()).map_err(|error| vec![error])?;
    Ok((files, quotas))
}

fn examine(span: &SpanPlan, access: Access, held: &Held) -> Result<SpanFile, OpenError> {
    let mut found = SpanFile::find_among(span, access, held);
    for _ in 1..LOCK_ATTEMPTS {
        if !found.as_ref().is_err_and(|error| error.fault == Fault::InUse) {
            break;
        }
        thread::sleep(LOCK_PAUSE);
        found = SpanFile::find_among(span, access, held);
    }
    let file = found.map_err(|error| match error.fault {
        // A mounted file system is a mistake in the configuration, and no lock to wait out.
        Fault::InUse if holds_other_data(span) => OpenError { fault: Fault::Foreign, ..error },
        _ => error,
    })?;
    file.check_content()?;
    file.check_size()?;
    Ok(file)
}

fn holds_other_data(span: &SpanPlan) -> bool {
    SpanFile::find(span, Access::Peek).is_ok_and(|file| file.check_content().is_err())
}

fn step_timeout(plan: &Plan) -> Duration {
    if plan.spans.len() > 1 { STEP_TIMEOUT } else { HUNG_AFTER }
}

fn unanswered(span: &SpanPlan, error: &io::Error) -> OpenError {
    OpenError::of_io(&span.origin, "open", &span.path, error)
}

/// Spans that hang become warnings. So do those that are unreadable or locked, as long as another span remains.
fn sift<T>(results: Vec<Result<T, OpenError>>, warnings: &mut Vec<String>) -> Result<Vec<T>, Vec<OpenError>> {
    let (mut usable, mut errors) = (Vec::new(), Vec::new());
    for result in results {
        match result {
            Ok(span) => usable.push(span),
            Err(error) => errors.push(error),
        }
    }
    let is_fatal = |error: &OpenError| match error.fault {
        Fault::Hung => false,
        Fault::Unreadable | Fault::InUse => usable.is_empty(),
        Fault::Plan | Fault::Foreign | Fault::NewerFormat => true,
    };
    if errors.iter().any(is_fatal) {
        return Err(errors);
    }
    warnings.extend(errors.iter().map(|error| format!("{error}; going on without it")));
    Ok(usable)
}
