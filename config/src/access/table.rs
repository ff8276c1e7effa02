//! Finds the first rule that covers an address by binary search, however the rules overlap.

use std::collections::BTreeSet;
use std::net::IpAddr;

use crate::address::Range;

/// An address as its family's version and its bits.
type Point = (u8, u128);

#[derive(Clone, Debug)]
pub(super) struct Table<T> {
    values: Vec<T>,
    /// From each point up to the next, the position of the first rule that applies.
    stretches: Vec<(Point, Option<usize>)>,
}

/// A range that its rule never decides for. Rules are given by their position.
pub(super) struct Hidden {
    pub rule: usize,
    pub range: Range,
    /// The rules that decide for its first and its last address.
    pub by: [usize; 2],
}

impl<T> Table<T> {
    pub fn new(rules: Vec<(Vec<Range>, T)>) -> Table<T> {
        Table::with_hidden(rules).0
    }

    /// Also gives the ranges for which earlier rules decide wholly.
    pub fn with_hidden(rules: Vec<(Vec<Range>, T)>) -> (Table<T>, Vec<Hidden>) {
        let ranges =
            rules.iter().enumerate().flat_map(|(rule, (ranges, _))| ranges.iter().map(move |range| (rule, range)));
        let mut edges = Vec::new();
        for (serial, (rule, range)) in ranges.clone().enumerate() {
            let (family, last) = point(range.last);
            let after = last.checked_add(1).map_or((family + 1, 0), |next| (family, next));
            edges.extend([(point(range.first), rule, serial), (after, rule, serial)]);
        }
        edges.sort_unstable();
        let mut decides = vec![false; edges.len() / 2];
        let (mut open, mut stretches) = (BTreeSet::new(), Vec::<(Point, Option<usize>)>::new());
        for together in edges.chunk_by(|a, b| a.0 == b.0) {
            for &(_, rule, serial) in together {
                // A range's first edge opens it and its second closes it.
                if !open.insert((rule, serial)) {
                    open.remove(&(rule, serial));
                }
            }
            stretches.push((together[0].0, open.first().map(|(rule, _)| *rule)));
            open.first().into_iter().for_each(|(_, serial)| decides[*serial] = true);
        }
        stretches.dedup_by_key(|(_, rule)| *rule);
        let mut table = Table { values: Vec::new(), stretches };
        let idle = ranges.zip(decides).filter(|(_, decides)| !decides);
        let hidden = idle.filter_map(|((rule, range), _)| {
            let by = [table.position(range.first)?, table.position(range.last)?];
            (!by.contains(&rule)).then_some(Hidden { rule, range: *range, by })
        });
        let hidden = hidden.collect();
        table.values = rules.into_iter().map(|(_, value)| value).collect();
        (table, hidden)
    }

    pub fn find(&self, address: IpAddr) -> Option<&T> {
        self.values.get(self.position(address)?)
    }

    fn position(&self, address: IpAddr) -> Option<usize> {
        let address = point(address.to_canonical());
        let at = self.stretches.partition_point(|(start, _)| *start <= address).checked_sub(1)?;
        self.stretches[at].1
    }
}

fn point(address: IpAddr) -> Point {
    match address {
        IpAddr::V4(address) => (4, address.to_bits().into()),
        IpAddr::V6(address) => (6, address.to_bits()),
    }
}
