//! The start of a store: check every span of the plan, and only then take them.

mod assemble;
mod draft;

use std::fs::{self, OpenOptions};
use std::io;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::sync::Arc;

pub use assemble::{Parts, assemble};
pub use draft::{blank_front, new_uuid};
use futures_lite::future::block_on;
use rustix::rand::{GetRandomFlags, getrandom};

use crate::device::Cores;
use crate::error::{Fault, OpenError};
use crate::held::Held;
use crate::plan::Plan;
use crate::span::carve::{Quotas, shared_quotas};
use crate::span::file::{self, Access, Identity, SpanFile};
use crate::span::probe::Content;
use crate::span::{FRONT_BYTES, Medium};
use crate::store::Store;

const WITNESS_FILE: &str = "ringroad.witness";

pub fn open(plan: &Plan, given: &Held) -> Result<(Store, Held), Vec<OpenError>> {
    let (mut warnings, mut held) = (Vec::new(), Held::default());
    let (files, quotas) = check(plan, Access::Write, given, &mut warnings)?;
    let prepared = files.into_iter().map(|file| file.prepare(&mut warnings, &mut held)).collect();
    let candidates = sift(prepared, &mut warnings)?;
    let witness = plan.settings.state_folder.as_deref().and_then(|folder| {
        let complain =
            |error: &io::Error| warnings.push(format!("cannot keep a witness file in {}: {error}", folder.display()));
        open_witness(folder, given, &mut held).inspect_err(complain).ok()
    });
    for (path, file) in given.files.iter().filter(|(path, _)| given.offline.contains(path)) {
        held.files.extend(file.try_clone().map(|file| (path.clone(), file)));
        held.offline.push(path.clone());
    }
    let random = seeded().map_err(|error| vec![error])?;
    let parts = Parts { candidates, quotas, witness, warnings, runtime: Arc::new(Cores), random };
    Ok((block_on(assemble(plan, parts))?, held))
}

pub fn inspect(plan: &Plan, held: &Held) -> Result<Vec<String>, Vec<OpenError>> {
    let mut warnings = Vec::new();
    check(plan, Access::Look, held, &mut warnings).map(|_| warnings)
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
    let (mut identities, mut uuids, mut found) = (Vec::new(), Vec::new(), Vec::new());
    let mut examine = |span| {
        let identity = Identity::of(span);
        if identities.contains(&identity) {
            return Err(OpenError::new(&span.origin, Fault::Plan, format!("{} is listed twice", span.path.display())));
        }
        identities.push(identity);
        let file = SpanFile::find_among(span, access, held)?;
        file.check_content()?;
        file.check_size()?;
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
    found.extend(plan.contradictions().into_iter().map(Err));
    found.extend(plan.spans.iter().map(&mut examine));
    let files = sift(found, warnings)?;
    let shared_bytes = files.iter().filter(|file| file.plan.claims.is_empty()).map(|file| file.size_bytes).sum();
    let quotas = shared_quotas(plan, shared_bytes, files.len() < plan.spans.len()).map_err(|error| vec![error])?;
    Ok((files, quotas))
}

/// Unreadable spans become warnings, as long as another span remains and nothing else is wrong.
fn sift<T>(results: Vec<Result<T, OpenError>>, warnings: &mut Vec<String>) -> Result<Vec<T>, Vec<OpenError>> {
    let (mut usable, mut errors) = (Vec::new(), Vec::new());
    for result in results {
        match result {
            Ok(span) => usable.push(span),
            Err(error) => errors.push(error),
        }
    }
    if errors.iter().any(|error| usable.is_empty() || error.fault != Fault::Unreadable) {
        return Err(errors);
    }
    warnings.extend(errors.iter().map(|error| format!("{error}; going on without it")));
    Ok(usable)
}

/// The witness has the shape of a span's front, and is sparse.
fn open_witness(folder: &Path, given: &Held, held: &mut Held) -> io::Result<Medium> {
    let path = folder.join(WITNESS_FILE);
    let witness = match given.find(&path) {
        Some((_, file)) => file,
        None => {
            fs::create_dir_all(folder)?;
            OpenOptions::new().read(true).write(true).create(true).truncate(false).mode(0o600).open(&path)?
        }
    };
    witness.try_lock().map_err(|_| io::Error::other("another process has it"))?;
    if witness.metadata()?.len() < FRONT_BYTES as u64 {
        witness.set_len(FRONT_BYTES as u64)?;
        file::sync_folder_of(&path)?;
    }
    held.files.push((path, witness.try_clone()?));
    file::medium(witness)
}
