//! The cache key, the result of the lookup, and what is stored.

use ringroad_plugins::{Keep, Lookup, Result, Transaction};

use super::{Api, Call};
use crate::script_state::ScriptStates;

/// In the order of their constants.
const LOOKUPS: [Lookup; 4] = [Lookup::Miss, Lookup::Stale, Lookup::Fresh, Lookup::Skipped];

/// What scripts have said about storing a response. Traffic Server has a switch for each.
#[derive(Clone, Copy, Default)]
pub struct Storing {
    pub is_forbidden: bool,
    pub has_transform: bool,
    drops_result: bool,
    keeps_original: bool,
}

impl Storing {
    pub fn of(transaction: &Transaction) -> Self {
        transaction.context_or(ScriptStates::default).storing.get()
    }

    pub fn change(transaction: &Transaction, change: impl FnOnce(&mut Self)) {
        let (before, mut after) = (Self::of(transaction), Self::of(transaction));
        change(&mut after);
        transaction.context_or(ScriptStates::default).storing.set(after);
        // Other plugins have a say too, so only a change is passed on.
        if after.keep() != before.keep() {
            transaction.set_keep(after.keep());
        }
        if after.stores_nothing() != before.stores_nothing() {
            transaction.set_no_store(after.stores_nothing());
        }
    }

    fn keep(self) -> Keep {
        if self.drops_result || self.keeps_original { Keep::Original } else { Keep::Result }
    }

    fn stores_nothing(self) -> bool {
        self.is_forbidden || self.has_transform && self.drops_result && !self.keeps_original
    }
}

pub(super) fn define(api: &mut Api) {
    for name in ["http.set_cache_url", "http.set_cache_lookup_url", "http.redo_cache_lookup"] {
        api.define(name, |call| call.tolerate(call.transaction()?.set_cache_key(call.bytes(1)?)));
    }
    api.define("http.get_cache_lookup_url", |call| {
        call.string_or_nil(Some(call.transaction()?.cache_key()).filter(|key| !key.is_empty()))
    });
    api.define("http.get_cache_lookup_status", |call| {
        Ok(call.transaction()?.lookup().and_then(|lookup| LOOKUPS.iter().position(|&known| known == lookup)))
    });
    api.define("http.set_cache_lookup_status", |call| {
        let lookup = LOOKUPS.get(call.integer::<usize>(1)?).ok_or("it takes a TS_LUA_CACHE_LOOKUP_ constant")?;
        call.tolerate(call.transaction()?.set_lookup(*lookup))
    });
    api.define("http.set_server_resp_no_store", |call| switch(call, |storing, is_on| storing.is_forbidden = is_on));
    api.define("http.resp_cache_transformed", |call| switch(call, |storing, is_on| storing.drops_result = !is_on));
    api.define("http.resp_cache_untransformed", |call| switch(call, |storing, is_on| storing.keeps_original = is_on));
}

fn switch(call: &Call<'_>, set: fn(&mut Storing, bool)) -> Result<()> {
    let is_on = call.flag(1)?;
    Storing::change(call.transaction()?, |storing| set(storing, is_on));
    Ok(())
}
