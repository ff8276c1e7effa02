//! What this host would hold against a start. The proxy may be meant for another host, user or set of limits, so
//! nothing here is an error.

use std::path::Path;
use std::sync::{RwLock, mpsc};
use std::{io, thread};

use ringroad_config::{Config, Records};
use ringroad_ring as ring;
use rustix::fs::{Access, AtFlags, CWD, accessat};
use rustix::io::Errno;
use rustix::process::{Resource, geteuid, getrlimit};

use crate::topology;

const OLDEST_KERNEL: [u32; 2] = [6, 1];
const MOST_TRIED_THREADS: usize = 256;

/// Warnings about the kernel, io_uring, the limits of this process, and what its user may write.
pub fn examine_host(config: &Config) -> Vec<String> {
    let release = std::fs::read_to_string("/proc/sys/kernel/osrelease").unwrap_or_default();
    let spans = config.storage.spans.iter().map(|span| ringroad_cache_store::span_file(&span.path));
    let denied = spans.chain(config.logging.folder.clone()).filter_map(|path| denial(&path));
    let others = [old_kernel(release.trim()), failing_rings(&config.records), few_descriptors(&config.records)];
    others.into_iter().flatten().chain(denied).collect()
}

fn old_kernel(release: &str) -> Option<String> {
    let mut numbers = release.split(|character: char| !character.is_ascii_digit()).map(|number| number.parse().ok());
    let [major, minor] = OLDEST_KERNEL;
    ([numbers.next()??, numbers.next()??] < OLDEST_KERNEL)
        .then(|| format!("this is Linux {release}, and ringroad needs {major}.{minor} or later"))
}

/// Kernels differ in what they charge to locked memory, so every thread's ring is really made, and all at once.
fn failing_rings(records: &Records) -> Option<String> {
    let threads = topology::place_threads(records, &ring::allowed_cpus().ok()?).len();
    static TRIAL: RwLock<()> = RwLock::new(());
    let start = || {
        let (report, outcome) = mpsc::channel();
        let ready = report.clone();
        let hold = async move { drop((ready.send(Ok(())), TRIAL.read())) };
        thread::Builder::new().spawn(move || ring::run(None, hold).map_err(|error| drop(report.send(Err(error)))))?;
        outcome.recv().unwrap_or_else(|_| Err(io::Error::other("the executor failed")))
    };
    let _until_all_have_started = TRIAL.write();
    (1..=threads.min(MOST_TRIED_THREADS))
        .find_map(|number| start().err().map(|error| format!("thread {number} of {threads} cannot start: {error}")))
}

fn few_descriptors(records: &Records) -> Option<String> {
    let (limit, wanted) = (getrlimit(Resource::Nofile).maximum?, records.net_connections_throttle?);
    (limit < wanted as u64).then(|| {
        format!(
            "{limit} files may be open, fewer than the {wanted} connections of proxy.config.net.connections_throttle; \
             raise the hard limit with `ulimit -Hn` or LimitNOFILE="
        )
    })
}

/// What does not exist would be made in the nearest folder that does.
fn denial(path: &Path) -> Option<String> {
    let nearest = path.ancestors().find(|path| path.exists())?;
    let error = accessat(CWD, nearest, Access::WRITE_OK, AtFlags::EACCESS).err()?;
    matches!(error, Errno::ACCESS | Errno::PERM | Errno::ROFS).then(|| {
        format!("user {} cannot write to {}: {}", geteuid().as_raw(), nearest.display(), io::Error::from(error))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_kernel_that_is_surely_too_old_is_named() {
        let releases = ["5.15.0-91-generic", "6.0", "6.1.0-13-amd64", "6.12-rc1", "10.0", "", "odd"];

        assert_eq!(releases.map(|it| old_kernel(it).is_some()), [true, true, false, false, false, false, false]);
    }
}
