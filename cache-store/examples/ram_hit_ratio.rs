//! Compares the RAM tier's hit ratio with LRU's, on a trace and on a working set that changes completely.
//!
//! Usage: `ram_hit_ratio TRACE.xz`, where the trace is a series of big-endian 32-bit keys.

use std::collections::{BTreeMap, HashMap};
use std::error::Error;
use std::fs::File;
use std::io::BufReader;

use ringroad_cache_store::{Digest, Heat, RamTier, Resident};

/// So large that the tier's bookkeeping does not change how many fit.
const OBJECT_BYTES: usize = 1 << 30;

#[derive(Default)]
struct Object(Heat);

impl Resident for Object {
    fn heat(&self) -> &Heat {
        &self.0
    }
}

fn main() -> Result<(), Box<dyn Error>> {
    let path = std::env::args().nth(1).ok_or("usage: ram_hit_ratio TRACE.xz")?;
    let mut bytes = Vec::new();
    lzma_rs::xz_decompress(&mut BufReader::new(File::open(path)?), &mut bytes)?;
    let trace: Vec<u32> = bytes.as_chunks().0.iter().map(|key| u32::from_be_bytes(*key)).collect();

    println!("{} requests\nobjects    LRU   tier  tier with seen filter", trace.len());
    for objects in [300, 1200, 3000] {
        let [lru, plain, filtered] = all_policies(&trace, objects).map(|hits| percent(&hits));
        println!("{objects:7} {lru:5.1}% {plain:5.1}% {filtered:5.1}%");
    }

    println!("\nroom for 1000; 800 keys are asked for at random, then 800 others");
    println!("requests since the change    LRU   tier  tier with seen filter");
    let mut random = fastrand::Rng::with_seed(1);
    let shifting: Vec<u32> = (0..40_000).map(|request| random.u32(..800) + request / 20_000 * 800).collect();
    let outcomes = all_policies(&shifting, 1000);
    for start in (0..10_000).step_by(2000) {
        let [lru, plain, filtered] = outcomes.each_ref().map(|hits| percent(&hits[20_000 + start..][..2000]));
        println!("{start:16} to {:5} {lru:5.1}% {plain:5.1}% {filtered:5.1}%", start + 2000);
    }
    Ok(())
}

fn all_policies(trace: &[u32], objects: usize) -> [Vec<bool>; 3] {
    [lru(trace, objects), tier(trace, objects, false), tier(trace, objects, true)]
}

fn tier(trace: &[u32], objects: usize, seen_filter: bool) -> Vec<bool> {
    let mut tier = RamTier::<Object>::new(objects * OBJECT_BYTES + OBJECT_BYTES / 2, seen_filter);
    let request = |key: &u32| {
        let digest = Digest::of_head(&key.to_be_bytes());
        let is_hit = tier.get(digest).inspect(|object| object.heat().warm()).is_some();
        if !is_hit && tier.admits(digest, OBJECT_BYTES) {
            tier.insert(digest, Object::default(), OBJECT_BYTES, |_, _| {});
        }
        is_hit
    };
    trace.iter().map(request).collect()
}

fn lru(trace: &[u32], objects: usize) -> Vec<bool> {
    let (mut last_use, mut by_time) = (HashMap::new(), BTreeMap::new());
    let request = |(time, &key): (usize, &u32)| {
        let is_hit = last_use.insert(key, time).and_then(|earlier| by_time.remove(&earlier)).is_some();
        by_time.insert(time, key);
        if by_time.len() > objects
            && let Some((_, oldest)) = by_time.pop_first()
        {
            last_use.remove(&oldest);
        }
        is_hit
    };
    trace.iter().enumerate().map(request).collect()
}

fn percent(hits: &[bool]) -> f64 {
    100.0 * hits.iter().filter(|&&is_hit| is_hit).count() as f64 / hits.len() as f64
}
