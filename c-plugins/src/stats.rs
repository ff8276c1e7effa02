//! Plugins' statistics, and the process's metrics as plugins read them.

use std::collections::BTreeMap;
use std::ffi::{CString, c_int};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;
use ringroad_plugins::{Core, Metric, MetricValue, Record, RecordValue};

use crate::boundary::{Chars, Code, Opaque, Out};
use crate::records::{FLOAT, INT, PROCESS, STRING};
use crate::running::{self, Occasion};

const MOST_STATS: usize = 1 << 16;
/// Of `TSRecordType`.
const CONFIG: c_int = 1;
const OF_PROCESS: c_int = 2;
const OF_NODE: c_int = 4;
const OF_PLUGIN: c_int = 32;

static BY_ID: [OnceLock<Metric>; MOST_STATS] = [const { OnceLock::new() }; MOST_STATS];
static IDS: Mutex<BTreeMap<String, c_int>> = Mutex::new(BTreeMap::new());
/// A plugin asks on a core, which cannot wait for the others to report. So they report beforehand, if a plugin can ask.
static LATEST: Mutex<Option<Arc<BTreeMap<String, RecordValue>>>> = Mutex::new(None);
pub static IS_READ: AtomicBool = AtomicBool::new(false);

pub async fn refresh(core: &Core) {
    if IS_READ.load(Relaxed)
        && let Ok(reading) = core.metrics().await
    {
        let typed = |value| match value {
            MetricValue::Int(number) => RecordValue::Int(number),
            MetricValue::Float(number) => RecordValue::Float(number),
            MetricValue::Text(text) => RecordValue::String(text.into()),
        };
        let values = move || reading.without_paths().values().into_iter().map(|(name, it)| (name, typed(it))).collect();
        *LATEST.lock() = core.blocking(values).await.ok().map(Arc::new);
    }
}

pub fn value_of(name: &str) -> Option<RecordValue> {
    IS_READ.store(true, Relaxed);
    Metric::find(name)
        .map(|metric| RecordValue::Int(metric.get()))
        .or_else(|| LATEST.lock().as_ref()?.get(name).cloned())
}

fn id_of(name: &str, make: impl FnOnce() -> Option<Metric>) -> Option<c_int> {
    let mut ids = IDS.lock();
    if !ids.contains_key(name) {
        BY_ID.get(ids.len())?.set(make()?).ok()?;
        let id = ids.len() as c_int;
        ids.insert(name.into(), id);
    }
    ids.get(name).copied()
}

fn metric(id: c_int) -> Option<&'static Metric> {
    BY_ID.get(usize::try_from(id).ok()?)?.get()
}

/// Every statistic is a sum that begins at 0 with the process.
#[unsafe(no_mangle)]
extern "C" fn TSStatCreate(name: Chars, _kind: c_int, _persistence: c_int, _sync: c_int) -> c_int {
    id_of(&name.text(), || Metric::named(&name.text()).ok()).unwrap_or(-1)
}

#[unsafe(no_mangle)]
extern "C" fn TSStatFindName(name: Chars, id: Out<c_int>) -> Code {
    id.give(id_of(&name.text(), || Metric::find(&name.text())))
}

#[unsafe(no_mangle)]
extern "C" fn TSStatIntIncrement(id: c_int, amount: i64) {
    metric(id).inspect(|metric| metric.add(amount));
}

#[unsafe(no_mangle)]
extern "C" fn TSStatIntDecrement(id: c_int, amount: i64) {
    TSStatIntIncrement(id, amount.wrapping_neg());
}

#[unsafe(no_mangle)]
extern "C" fn TSStatIntGet(id: c_int) -> i64 {
    metric(id).map_or(0, Metric::get)
}

#[unsafe(no_mangle)]
extern "C" fn TSStatIntSet(id: c_int, value: i64) {
    metric(id).inspect(|metric| metric.set(value));
}

#[unsafe(no_mangle)]
extern "C" fn TSRecordDump(kinds: c_int, function: Opaque, data: Opaque) {
    let (records, mut metrics) =
        (PROCESS.read().records.clone(), LATEST.lock().as_deref().cloned().unwrap_or_default());
    metrics.extend(IDS.lock().iter().map(|(name, &id)| (name.clone(), RecordValue::Int(TSStatIntGet(id)))));
    let config = Record::all()
        .iter()
        .filter(|_| kinds & CONFIG != 0)
        .filter_map(|it| Some((it.name(), records.get(&it.name())?)));
    for (name, value) in config.chain(metrics) {
        let starts = [("proxy.config.", CONFIG), ("proxy.process.", OF_PROCESS), ("proxy.node.", OF_NODE)];
        let kind = starts.into_iter().find(|(start, _)| name.starts_with(start)).map_or(OF_PLUGIN, |(_, kind)| kind);
        let text = CString::new(if let RecordValue::String(text) = &value { &**text } else { "" }).unwrap_or_default();
        // `TSRecordData` is a union, and each member begins at its start.
        let (data_kind, datum) = match value {
            RecordValue::Int(number) => (INT, number.to_ne_bytes()),
            RecordValue::Float(number) => {
                (FLOAT, [(number as f32).to_ne_bytes(), [0; 4]].concat().try_into().unwrap_or_default())
            }
            RecordValue::String(_) => (STRING, (text.as_ptr().expose_provenance() as u64).to_ne_bytes()),
        };
        if let (true, Ok(name)) = (kinds & kind != 0, CString::new(name)) {
            let (call, datum) = ((running::library(), Occasion::Function("TSRecordDump")), u64::from_ne_bytes(datum));
            let name = name.as_ptr().expose_provenance();
            running::call(call, function, [kind as usize, data.0, 1, name, data_kind as usize, Opaque::of(&datum).0]);
        }
    }
}
