//! Plugins whose job the cache does by itself. Each only undoes the records that would keep it from that.

use super::syntax::options;
use crate::{Flow, Hook, Hooks, Lookup, Overrides, Plugin, RecordValue, Result, Setup, Transaction};

const WRITE_FAIL_ACTION: &str = "proxy.config.http.cache.open_write_fail_action";

/// `slice.so`, `cache_range_requests.so` and `background_fetch.so`.
pub struct Ranges(Overrides);

impl Ranges {
    pub fn new(setup: &mut Setup<'_>) -> Result<Self> {
        warn_of_options(
            setup,
            "the cache stores ranges by itself, in pieces of proxy.config.cache.target_fragment_size",
        )?;
        let mut overrides = Overrides::default();
        overrides.add("proxy.config.http.cache.range.lookup", "1")?;
        overrides.add("proxy.config.http.cache.range.write", "1")?;
        Ok(Self(overrides))
    }
}

impl Plugin for Ranges {
    fn hooks(&self) -> Hooks {
        Hook::PostRemap.into()
    }

    fn concerns(&self, _: &[u8], has_field: &dyn Fn(&str) -> bool) -> bool {
        has_field("Range")
    }

    async fn handle(&self, _: Hook, transaction: &Transaction) -> Result<Flow> {
        if transaction.request().fields.has("Range") {
            self.0.apply(transaction)?;
        }
        Ok(Flow::Continue)
    }
}

/// `collapsed_forwarding.so`. Traffic Server's needs records that answer 502 while another request fetches, and turns
/// that answer into waiting.
pub struct Collapsing {
    waiting: Overrides,
    is_needed: bool,
}

impl Collapsing {
    pub fn new(setup: &mut Setup<'_>) -> Result<Self> {
        warn_of_options(setup, "a request waits for another's fetch, and does not try again and again")?;
        let mut waiting = Overrides::default();
        waiting.add(WRITE_FAIL_ACTION, "5")?;
        Ok(Self { waiting, is_needed: matches!(setup.record(WRITE_FAIL_ACTION), Some(RecordValue::Int(1 | 3 | 4))) })
    }
}

impl Plugin for Collapsing {
    fn hooks(&self) -> Hooks {
        Hook::CacheLookupComplete.into()
    }

    fn concerns(&self, _: &[u8], _: &dyn Fn(&str) -> bool) -> bool {
        self.is_needed
    }

    async fn handle(&self, _: Hook, transaction: &Transaction) -> Result<Flow> {
        let action = || transaction.records().get(WRITE_FAIL_ACTION);
        let would_fail = match transaction.lookup() {
            Some(Lookup::Miss) => matches!(action(), Some(RecordValue::Int(1 | 3 | 4))),
            Some(Lookup::Stale) => action() == Some(RecordValue::Int(4)),
            _ => false,
        };
        if would_fail {
            self.waiting.apply(transaction)?;
        }
        Ok(Flow::Continue)
    }
}

fn warn_of_options(setup: &mut Setup<'_>, why: &str) -> Result<()> {
    for (name, value) in options(setup.arguments(), &[])? {
        setup.warn(format_args!("{:?} has no effect: {why}", if name.is_empty() { value } else { name }));
    }
    Ok(())
}
