//! `ts.hook`, and the part of `ts.ctx` that reaches into other scripts.

use mlua::{Lua, Value};
use ringroad_plugins::{Hook, Result};

use super::{Api, Call, add_transform, code_of};
use crate::entry::Entry;
use crate::script_state::ScriptStates;

/// In the order of their constants.
const POINTS: [(&str, Option<Entry>); 16] = [
    ("HOOK_DUMMY", None),
    ("HOOK_CACHE_LOOKUP_COMPLETE", Some(Entry::Lookup)),
    ("HOOK_SEND_REQUEST_HDR", Some(Entry::SendRequest)),
    ("HOOK_READ_RESPONSE_HDR", Some(Entry::ReadResponse)),
    ("HOOK_SEND_RESPONSE_HDR", Some(Entry::SendResponse)),
    ("HOOK_READ_REQUEST_HDR", Some(Entry::ReadRequest)),
    ("HOOK_TXN_START", Some(Entry::Start)),
    ("HOOK_PRE_REMAP", Some(Entry::PreRemap)),
    ("HOOK_POST_REMAP", Some(Entry::PostRemap)),
    ("HOOK_OS_DNS", Some(Entry::Dns)),
    ("HOOK_READ_CACHE_HDR", Some(Entry::ReadCache)),
    ("HOOK_TXN_CLOSE", Some(Entry::Close)),
    ("REQUEST_TRANSFORM", Some(Entry::RequestTransform)),
    ("RESPONSE_TRANSFORM", Some(Entry::ResponseTransform)),
    ("HOOK_VCONN_START", Some(Entry::Connection)),
    ("HOOK_LAST", None),
];

const MOST_VALUES_COPIED: usize = 10_000;
const DEEPEST_TABLE_COPIED: usize = 16;

pub(super) fn constants() -> impl Iterator<Item = (String, i64)> {
    POINTS.iter().map(|(name, _)| name.to_string()).zip(0..)
}

pub(super) fn define(api: &mut Api) {
    api.define("own.entry_for", |call| Ok(point(call).map(Entry::name)));
    api.define("hook", |call| {
        let (transaction, state) = (call.transaction()?, call.state()?.clone());
        let Some((entry, job)) = point(call).zip(call.job(2)) else { return Ok(()) };
        let is_ahead =
            |hook: &Hook| entry != Entry::Start && transaction.hook().is_none_or(|now| *hook >= now.min(Hook::Dns));
        match entry {
            Entry::RequestTransform | Entry::ResponseTransform => {
                call.tolerate(add_transform(transaction, &state, entry, job))
            }
            _ => match entry.global_hook().filter(is_ahead) {
                Some(hook) => transaction.on(hook, async move |transaction| state.hook(&transaction, job).await),
                None => call.tolerate(Err("the transaction is past that point".into())),
            },
        }
    });
    api.define("own.context_of_others", context_of_others);
    api.define("own.has_watchdog_struck", |_| Ok(crate::watchdog::has_struck()));
}

fn point(call: &Call<'_>) -> Option<Entry> {
    let entry = usize::try_from(code_of(call.value(1))).ok().and_then(|number| POINTS.get(number)?.1);
    entry.or_else(|| {
        call.ignore("there is no such hook point");
        None
    })
}

/// Global scripts and a rule's scripts can read each other's `ts.ctx`. They are in different VMs, so they get copies.
fn context_of_others(call: &Call<'_>) -> Result<Value> {
    let states = call.transaction().ok().and_then(|transaction| transaction.context::<ScriptStates>());
    let (Some(states), Value::String(key)) = (states, call.value(1)) else { return Ok(Value::Nil) };
    let scope = call.state()?.script.scope;
    for other in states.all.borrow().iter().filter(|other| other.script.scope != scope) {
        let vm = &other.script.vm;
        let value: Value = vm.ask("context", (other.slot, vm.lua.create_string(key.as_bytes())?))?;
        if !value.is_nil() {
            return copy(value, call.lua, DEEPEST_TABLE_COPIED, &mut { MOST_VALUES_COPIED });
        }
    }
    Ok(Value::Nil)
}

/// Functions and the like become nil.
fn copy(value: Value, into: &Lua, depth: usize, room: &mut usize) -> Result<Value> {
    *room = room.checked_sub(1).filter(|_| depth > 0).ok_or("another script's value in ts.ctx is too large to copy")?;
    Ok(match value {
        Value::Boolean(_) | Value::Integer(_) | Value::Number(_) => value,
        Value::String(text) => Value::String(into.create_string(text.as_bytes())?),
        Value::Table(table) => {
            let copied = into.create_table()?;
            for pair in table.pairs() {
                let (key, value) = pair?;
                let key = copy(key, into, depth - 1, room)?;
                if !key.is_nil() {
                    copied.raw_set(key, copy(value, into, depth - 1, room)?)?;
                }
            }
            Value::Table(copied)
        }
        _ => Value::Nil,
    })
}
