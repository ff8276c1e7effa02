//! The objects that are hit most, as the requests that would fetch them.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::sync::Arc;

use ringroad_ring as ring;

use crate::names::NameKind;
use crate::object::Object;
use crate::shard::CacheShard;

/// The headers that choose a variant and say nothing about who asked for it.
const SHAREABLE_HEADERS: [&str; 4] = ["accept", "accept-encoding", "accept-language", "origin"];

/// Up to `limit` of the objects that this core serves from RAM, each with a score that rises with its hits. An object
/// comes as a line for each variant: its URL, and after a tab each, the headers that choose the variant.
pub async fn most_popular(shard: &CacheShard, limit: usize) -> Vec<(u32, Vec<u8>)> {
    let (mut objects, mut least): (Vec<Arc<Object>>, _) = (Vec::new(), BinaryHeap::new());
    let mut part = Some(0);
    while let Some(position) = part {
        part = shard.hot.borrow().visit_part(position, |score, object| {
            let is_too_low =
                least.len() >= limit && least.peek().is_none_or(|weakest: &Reverse<(u32, usize)>| weakest.0.0 >= score);
            if is_too_low || !shard.rules.borrow().spares(object) {
                return;
            }
            if least.len() < limit {
                least.push(Reverse((score, objects.len())));
                objects.push(object.clone());
            } else if let Some(mut weakest) = least.peek_mut() {
                (weakest.0.0, objects[weakest.0.1]) = (score, object.clone());
            }
        });
        ring::yield_now().await;
    }
    let mut lines = Vec::new();
    for chosen in least.into_vec().chunks(1024) {
        for &Reverse((score, place)) in chosen {
            lines.extend(requests_for(&objects[place]).into_iter().map(|line| (score, line)));
        }
        ring::yield_now().await;
    }
    lines
}

fn requests_for(object: &Object) -> Vec<Vec<u8>> {
    let url = object.names.iter().filter(|(kind, _)| *kind == NameKind::Url).last();
    let Some((_, url)) = url.filter(|_| !object.key.ends_with(b" POST")) else { return Vec::new() };
    let mut lines = Vec::new();
    for variant in &object.variants {
        let mut line = url.to_vec();
        for field in variant.stored.selector.fields() {
            let is_shareable = SHAREABLE_HEADERS.iter().any(|name| field.name.eq_ignore_ascii_case(name.as_bytes()));
            if let Some(value) = field.value.as_ref().filter(|value| is_shareable && !value.contains(&b'\t')) {
                line.extend([b"\t", &field.name[..], b": ", value].concat());
            }
        }
        lines.push(line);
    }
    lines.sort_unstable();
    lines.dedup();
    lines
}
