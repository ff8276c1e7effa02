//! A script's own metrics, and `ts.mgmt`, which reads any record or metric by its name.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, HashMap};
use std::time::{Duration, Instant};

use mlua::{IntoLua, Lua, Value};
use ringroad_plugins::{Metric, MetricValue, RecordValue, Result};

use super::{Api, Call};

/// The proxy's metrics have to be gathered from every core, so a reading is used for this long.
const READING_LIFETIME: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Metrics {
    own: RefCell<HashMap<String, Metric>>,
    reading: RefCell<BTreeMap<String, MetricValue>>,
    asked: Cell<Option<Instant>>,
}

#[derive(Clone, Copy, PartialEq)]
enum Wanted {
    Number,
    Text,
}

pub(super) fn define(api: &mut Api) {
    api.define("stat_create", |call| Metric::named(&call.text(1)?).map(|_| true));
    api.define("stat_find", |call| Ok(find(call, &call.text(1)?).is_some()));
    api.define("own.increment", |call| change(call, |metric, amount| metric.add(amount)));
    api.define("own.decrement", |call| change(call, |metric, amount| metric.add(amount.wrapping_neg())));
    api.define("own.set_value", |call| change(call, Metric::set));
    api.define("own.get_value", |call| Ok(find(call, &call.text(1)?).map(|metric| metric.get() as f64)));
    for name in ["mgmt.get_int", "mgmt.get_counter", "mgmt.get_float"] {
        api.define(name, |call| read(call, Wanted::Number));
    }
    api.define("mgmt.get_string", |call| read(call, Wanted::Text));
}

fn find(call: &Call<'_>, name: &str) -> Option<Metric> {
    let mut own = call.shared.metrics.own.borrow_mut();
    own.get(name).cloned().or_else(|| Metric::find(name).inspect(|metric| _ = own.insert(name.into(), metric.clone())))
}

fn change(call: &Call<'_>, change: fn(&Metric, i64)) -> Result<()> {
    let (metric, amount) = (find(call, &call.text(1)?).ok_or("there is no such metric")?, call.integer(2)?);
    if !call.is_trial() {
        change(&metric, amount);
    }
    Ok(())
}

fn read(call: &Call<'_>, wanted: Wanted) -> Result<Value> {
    let (name, metrics) = (call.text(1)?, &call.shared.metrics);
    let known = match call.records()?.get(&name) {
        Some(RecordValue::Int(number)) => Some(MetricValue::Int(number)),
        Some(RecordValue::Float(number)) => Some(MetricValue::Float(number)),
        Some(RecordValue::String(text)) => Some(MetricValue::Text(text.to_string())),
        None if name.starts_with("proxy.process.") => None,
        None => find(call, &name).map(|metric| MetricValue::Int(metric.get())),
    };
    let is_recent =
        metrics.asked.get().is_some_and(|at| at.elapsed() < READING_LIFETIME) && !metrics.reading.borrow().is_empty();
    if known.is_some() || is_recent || call.state().is_err() {
        return to_lua(call.lua, known.as_ref().or(metrics.reading.borrow().get(&name)), wanted);
    }
    metrics.asked.set(Some(Instant::now()));
    let (shared, lua) = (call.shared.clone(), call.lua.clone());
    call.wait(async move |core| {
        shared.metrics.reading.replace(core.metrics().await?.values());
        to_lua(&lua, shared.metrics.reading.borrow().get(&name), wanted)
    })
}

fn to_lua(lua: &Lua, value: Option<&MetricValue>, wanted: Wanted) -> Result<Value> {
    Ok(match (value, wanted) {
        (Some(MetricValue::Int(number)), Wanted::Number) => Value::Number(*number as f64),
        (Some(MetricValue::Float(number)), Wanted::Number) => Value::Number(*number),
        (Some(MetricValue::Text(text)), Wanted::Text) if !text.is_empty() => text.as_str().into_lua(lua)?,
        _ => Value::Nil,
    })
}
