//! Memory that is given back must not stay with the process as the rest of a huge page.

use std::fs;

use ringroad_ring as ring;

#[global_allocator]
static ALLOCATOR: ring::Allocator = ring::Allocator;

const BLOCK_BYTES: usize = 1 << 20;

fn number_in(path: &str, name: &str) -> usize {
    let text = fs::read_to_string(path).unwrap();
    text.lines().find_map(|line| line.strip_prefix(name)?.split_whitespace().next()?.parse().ok()).unwrap_or(0)
}

/// Makes blocks, and frees every other one. Most huge pages lose a part by that, and must be split.
fn assert_split<T>(make: impl Fn() -> T) {
    let huge_pages = || number_in("/proc/self/smaps_rollup", "AnonHugePages:") / 2048;
    // This counts the whole host's, which can only make it larger.
    let splits = || number_in("/proc/vmstat", "thp_split_page ");
    let mut blocks: Vec<_> = (0..64).map(|_| Some(make())).collect();
    let (huge_before, splits_before) = (huge_pages(), splits());
    if huge_before < 16 {
        return eprintln!("skipped: this host gives no huge pages");
    }

    blocks.iter_mut().step_by(2).for_each(|block| *block = None);
    ring::release_memory();

    let (broken, split) = (huge_before - huge_pages(), splits() - splits_before);
    assert!(broken > 0 && split >= broken / 2, "{broken} huge pages lost a part, and {split} were split");
}

#[test]
fn huge_pages_are_split_when_a_part_is_given_back() {
    let body = vec![1u8; BLOCK_BYTES];

    assert_split(|| ring::copy_for_sending(&body));
    assert_split(|| body.clone());
}
