//! The distributions of keys, sizes and cacheability.

use rand::SeedableRng;
use rand::rngs::SmallRng;

use super::parse;
use crate::workload::Workload;

const DRAWS: usize = 50_000;

fn workload(options: &str) -> Workload {
    Workload::new(&parse(&format!("http://site {options}")).unwrap(), "http", "site", "/base/").unwrap()
}

#[track_caller]
fn assert_share(count: usize, expected: f64) {
    let share = count as f64 / DRAWS as f64;
    assert!((share - expected).abs() < 0.01, "{share} is not {expected}");
}

#[test]
fn keys_are_uniform_or_follow_zipfs_law() {
    for (options, weights) in [("--keys 4", [1.0; 4]), ("--keys 4 --zipf 1", [1.0, 1.0 / 2.0, 1.0 / 3.0, 1.0 / 4.0])] {
        let (workload, mut random, mut counts) = (workload(options), SmallRng::seed_from_u64(1), [0; 4]);
        (0..DRAWS).for_each(|_| counts[workload.choose_key(&mut random) as usize] += 1);
        for (count, weight) in counts.into_iter().zip(weights) {
            assert_share(count, weight / weights.iter().sum::<f64>());
        }
    }
}

#[test]
fn sizes_and_cacheability_are_spread_over_keys_independently() {
    let workload = workload("--sizes 100:7,2k:2,1M --uncacheable 25");

    let objects: Vec<_> =
        (0..DRAWS as u64).map(|key| workload.push_request(&mut Vec::new(), key.into()).object.unwrap()).collect();

    for (len, share) in [(100, 0.7), (2048, 0.2), (1 << 20, 0.1)] {
        assert_share(objects.iter().filter(|object| object.len == len).count(), share);
        assert_share(objects.iter().filter(|object| object.len == len && !object.cacheable).count(), share / 4.0);
    }
}

#[test]
fn objects_lie_under_the_urls_path_and_a_plain_url_is_left_alone() {
    assert_eq!(workload("--sizes 2K").target(7), "/base/objects/2048/7");
    assert_eq!(workload("--uncacheable 100").target(7), "/base/uncacheable/1024/7");
    assert_eq!(workload("").target(7), "/base/");
}
