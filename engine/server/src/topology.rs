//! How many serving threads there are, and the processor that each is pinned to.

use std::collections::BTreeMap;
use std::fs;

use ringroad_config::{Records, ThreadAffinity};

/// One entry for each thread. `cpus` are those that the process may use.
pub fn place_threads(records: &Records, cpus: &[usize]) -> Vec<Option<usize>> {
    let threads = match records.exec_thread_autoconfig {
        true => ((cpus.len() as f64 * records.exec_thread_autoconfig_scale) as usize).max(1),
        false => records.exec_thread_limit,
    };
    if records.exec_thread_affinity == ThreadAffinity::Machine || threads > cpus.len() {
        return vec![None; threads];
    }
    deal(cpus, |cpu| group_of(cpu, records.exec_thread_affinity)).into_iter().take(threads).map(Some).collect()
}

/// Orders processors so that each group gets one thread before any gets a second.
fn deal(cpus: &[usize], group_of: impl Fn(usize) -> Option<String>) -> Vec<usize> {
    let mut dealt = BTreeMap::new();
    let mut rounds: Vec<_> = (cpus.iter())
        .map(|&cpu| (*dealt.entry(group_of(cpu)).and_modify(|round| *round += 1).or_insert(0usize), cpu))
        .collect();
    rounds.sort_unstable();
    rounds.into_iter().map(|(_, cpu)| cpu).collect()
}

fn group_of(cpu: usize, level: ThreadAffinity) -> Option<String> {
    let folder = format!("/sys/devices/system/cpu/cpu{cpu}");
    let read = |name: &str| fs::read_to_string(format!("{folder}/topology/{name}")).ok();
    match level {
        ThreadAffinity::NumaNode => {
            let mut names =
                fs::read_dir(&folder).ok()?.flatten().filter_map(|entry| entry.file_name().into_string().ok());
            names.find(|name| name.starts_with("node"))
        }
        ThreadAffinity::Socket => read("physical_package_id"),
        ThreadAffinity::Core => read("thread_siblings_list"),
        ThreadAffinity::Machine | ThreadAffinity::ProcessingUnit => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn groups_take_turns() {
        assert_eq!(deal(&[0, 1, 2, 3, 4, 5], |cpu| Some((cpu / 3).to_string())), [0, 3, 1, 4, 2, 5]);
        assert_eq!(deal(&[2, 4, 6], |_| None), [2, 4, 6]);
    }

    #[test]
    fn the_records_decide_the_number_of_threads_and_whether_they_are_pinned() {
        let mut records = Records::default();
        records.exec_thread_affinity = ThreadAffinity::ProcessingUnit;
        records.exec_thread_autoconfig_scale = 0.5;
        assert_eq!(place_threads(&records, &[0, 1, 2, 3]), [Some(0), Some(1)]);

        (records.exec_thread_autoconfig, records.exec_thread_limit) = (false, 3);
        assert_eq!(place_threads(&records, &[0, 1]), [None; 3]);

        records.exec_thread_affinity = ThreadAffinity::Machine;
        assert_eq!(place_threads(&records, &[0, 1, 2, 3]), [None; 3]);
    }
}
