//! A bounded table of what is known about names.

use std::collections::HashMap;

use ringroad_config::Records;

use super::Wanted;

/// What `hostdb.max_size` counts for a name.
const NAME_BYTES: usize = 256;
/// The bound when the records set none.
const MOST_NAMES: usize = 1 << 20;

pub(super) struct Cache<T> {
    names: HashMap<Box<str>, Vec<(Wanted, T)>>,
    most_names: usize,
}

impl<T> Cache<T> {
    pub fn new(records: &Records) -> Self {
        let limits = [records.hostdb_max_count, records.hostdb_max_size.map(|bytes| bytes / NAME_BYTES)];
        Self { names: HashMap::new(), most_names: limits.into_iter().flatten().min().unwrap_or(MOST_NAMES).max(1) }
    }

    pub fn get(&mut self, name: &str, wanted: Wanted) -> Option<&mut T> {
        self.names.get_mut(name)?.iter_mut().find(|(known, _)| *known == wanted).map(|(_, value)| value)
    }

    pub fn iter(&self) -> impl Iterator<Item = (&str, &T)> {
        self.names.iter().flat_map(|(name, values)| values.iter().map(|(_, value)| (&**name, value)))
    }

    pub fn clear(&mut self) {
        self.names = HashMap::new();
    }

    /// When the table is full, names without a value that `is_useful` go first, and then arbitrary ones. An eighth
    /// goes at once, so that the sweep is rare.
    pub fn insert(&mut self, name: &str, wanted: Wanted, value: T, is_useful: impl Fn(&T) -> bool) {
        if self.names.len() >= self.most_names && !self.names.contains_key(name) {
            self.names.retain(|_, values| values.iter().any(|(_, value)| is_useful(value)));
            let excess = self.names.len().saturating_sub(self.most_names - self.most_names.div_ceil(8));
            self.names.extract_if(|_, _| true).take(excess).for_each(drop);
        }
        let values = self.names.entry(name.into()).or_insert_with(|| Vec::with_capacity(1));
        values.retain(|(known, _)| *known != wanted);
        values.push((wanted, value));
    }
}
