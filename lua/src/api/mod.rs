//! The functions of `ts`. Each file defines those of one subject, and their constants.

mod absent;
mod addresses;
mod cache;
mod call;
mod certificates;
mod digests;
mod fetch;
mod fields;
mod hooks;
mod intercept;
mod logs;
mod metrics;
mod modules;
mod process;
mod proxy_header;
mod records;
mod request;
mod response;
mod traffic;
mod transaction;
mod transform;
mod waiting;

use std::rc::Rc;

use mlua::{IntoLuaMulti, LightUserData, Lua, MultiValue, Table, Value};
use ringroad_plugins::Result;

pub use self::absent::why_absent;
pub use self::cache::Storing;
use self::call::Call;
pub use self::call::{Context, Role, code_of};
pub use self::fields::Message;
pub use self::metrics::Metrics;
pub use self::transform::add_transform;
use crate::vm::Shared;

/// As a function's first result: the runtime raises the second, so that a script catches a string with its own line.
pub const FAILED: Value = marker(1);
/// As a function's result: the runtime yields, and gives the script what the wait gives.
pub const WAITING: Value = marker(2);

const fn marker(number: usize) -> Value {
    Value::LightUserData(LightUserData(std::ptr::without_provenance_mut(number)))
}

type Body = Box<dyn Fn(&Call<'_>) -> Result<MultiValue>>;

#[derive(Default)]
struct Api(Vec<(String, Body)>);

impl Api {
    /// `name` comes without `ts.`.
    fn define<R: IntoLuaMulti>(&mut self, name: impl Into<String>, body: impl Fn(&Call<'_>) -> Result<R> + 'static) {
        self.0.push((name.into(), Box::new(move |call| Ok(body(call)?.into_lua_multi(call.lua)?))));
    }
}

/// Every function, by its name.
pub fn functions(lua: &Lua, shared: &Rc<Shared>) -> mlua::Result<Table> {
    let subjects = [
        absent::define,
        addresses::define,
        cache::define,
        certificates::define,
        digests::define,
        fetch::define,
        fields::define,
        hooks::define,
        intercept::define,
        logs::define,
        metrics::define,
        modules::define,
        process::define,
        proxy_header::define,
        records::define,
        request::define,
        response::define,
        traffic::define,
        transaction::define,
        transform::define,
        waiting::define,
    ];
    let (mut api, table) = (Api::default(), lua.create_table()?);
    subjects.into_iter().for_each(|define| define(&mut api));
    for (name, body) in api.0 {
        let shown = name.strip_prefix("own.").map_or_else(|| format!("ts.{name}"), String::from);
        let (shown, shared) = (shown.split(".__").next().unwrap_or_default().to_owned(), shared.clone());
        let function = lua.create_function(move |lua, (first, second, third)| {
            let context = shared.context.borrow();
            let call =
                Call { lua, shared: &shared, context: &context, name: &shown, arguments: [first, second, third] };
            body(&call).or_else(|error| (FAILED, format!("{shown}: {error}")).into_lua_multi(lua))
        });
        table.raw_set(name, function?)?;
    }
    Ok(table)
}

/// Each `TS_LUA_` constant.
pub fn define_constants(globals: &Table) -> mlua::Result<()> {
    let runs: [(&str, i64, &str); 11] = [
        ("REMAP_", -1, "ERROR NO_REMAP DID_REMAP NO_REMAP_STOP DID_REMAP_STOP"),
        ("CACHE_LOOKUP_", 0, "MISS HIT_STALE HIT_FRESH SKIPPED"),
        ("SRVSTATE_", 0, transaction::SERVER_STATES),
        ("TIMEOUT_", 0, "ACTIVE CONNECT DNS NO_ACTIVITY"),
        ("THREAD_POOL_", 0, "NET TASK"),
        ("RECORDDATATYPE_", 1, "INT"),
        ("STAT_", 1, "PERSISTENT NON_PERSISTENT"),
        ("STAT_SYNC_", 0, "SUM COUNT AVG TIMEAVG"),
        ("PP_INFO_", proxy_header::FIRST_KEY, proxy_header::KEYS),
        ("AF_", 1, "UNIX"),
        ("TXN_INFO_CACHE_", 0, traffic::CACHE_FACTS),
    ];
    let set = |name: &str, value: i64| globals.raw_set(format!("TS_LUA_{name}"), value as f64);
    for (prefix, first, names) in runs {
        names.split(' ').zip(first..).try_for_each(|(name, value)| set(&format!("{prefix}{name}"), value))?;
    }
    let singles =
        [("INT64_MAX", i64::MAX), ("INT64_MIN", i64::MIN), ("AF_INET", addresses::IPV4), ("AF_INET6", addresses::IPV6)];
    singles.into_iter().try_for_each(|(name, value)| set(name, value))?;
    hooks::constants().chain(transaction::constants()).chain(records::constants()).try_for_each(|it| set(&it.0, it.1))
}
