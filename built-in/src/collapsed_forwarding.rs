//! `collapsed_forwarding.so`. The cache does its job by itself, so it only undoes the records that would keep it from that.

use ringroad_plugins::{Flow, Hook, Hooks, Lookup, Overrides, Plugin, RecordValue, Result, Setup, Transaction};

const WRITE_FAIL_ACTION: &str = "proxy.config.http.cache.open_write_fail_action";

/// Traffic Server's needs records that answer 502 while another request fetches, and turns
/// that answer into waiting.
pub struct Collapsing {
    waiting: Overrides,
    is_needed: bool,
}

impl Collapsing {
    pub fn new(setup: &mut Setup<'_>) -> Result<Self> {
        for argument in setup.arguments() {
            setup.warn(format_args!(
                "{argument:?} has no effect: a request waits for another's fetch, and does not poll"
            ));
        }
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
