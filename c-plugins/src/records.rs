//! Records and folders, for the process and for one transaction. Any thread may ask, so the newest are kept here.

mod overridable;

use std::collections::BTreeMap;
use std::ffi::c_int;
use std::path::PathBuf;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use parking_lot::RwLock;
use ringroad_plugins::{Core, Overrides, Record, RecordKind, RecordValue, Records, Result, Setup, is_debugging};

use crate::boundary::{Chars, Code, Out};
use crate::names::interned;
use crate::stats;
use crate::txn::Txn;

const PERIOD: Duration = Duration::from_millis(500);
/// Of `TSRecordDataType`.
pub const INT: c_int = 1;
pub const FLOAT: c_int = 2;
pub const STRING: c_int = 3;

#[derive(Default)]
pub struct Process {
    pub records: Arc<Records>,
    folder: PathBuf,
    root: PathBuf,
    /// Those that are plugins' own.
    own: BTreeMap<String, RecordValue>,
}

pub static PROCESS: LazyLock<RwLock<Process>> = LazyLock::new(RwLock::default);
/// So that a debug message that nobody wants takes no lock.
static IS_DEBUGGING: AtomicBool = AtomicBool::new(false);

pub fn adopt(setup: &Setup<'_>) {
    let mut process = PROCESS.write();
    (process.folder, process.root) = (setup.folder().into(), setup.root().into());
    let text = std::fs::read_to_string(setup.path("records.config")).unwrap_or_default();
    process.own.extend(text.lines().filter_map(record_of_plugin));
    drop(process);
    note(setup.records());
}

/// The value on a line of `records.config`, if its record is not one of the proxy's.
fn record_of_plugin(line: &str) -> Option<(String, RecordValue)> {
    let ["CONFIG" | "LOCAL", name, kind, ref value @ ..] = line.split_whitespace().collect::<Vec<_>>()[..] else {
        return None;
    };
    let value = match kind {
        _ if Record::find(name).is_some() => return None,
        "INT" => RecordValue::Int(value.first()?.parse().ok()?),
        "FLOAT" => RecordValue::Float(value.first()?.parse().ok()?),
        _ => RecordValue::String(value.join(" ").into()),
    };
    Some((name.into(), value))
}

fn note(records: &Records) {
    IS_DEBUGGING.store(records.get("proxy.config.diags.debug.enabled") != Some(RecordValue::Int(0)), Relaxed);
    PROCESS.write().records = Arc::new(records.clone());
}

/// One core runs this, to keep up with reloads and with the metrics.
pub async fn follow(core: Core) -> Result<()> {
    let mut known = None;
    loop {
        let records = core.records();
        if known.as_ref().is_none_or(|known| !std::rc::Rc::ptr_eq(known, &records)) {
            note(known.insert(records));
        }
        stats::refresh(&core).await;
        core.sleep(PERIOD).await;
    }
}

pub fn task_threads() -> usize {
    PROCESS.read().records.task_threads
}

pub fn log_folder() -> PathBuf {
    let process = PROCESS.read();
    process.root.join(process.records.log_logfile_dir.as_deref().unwrap_or("var/log/trafficserver"))
}

fn value_of(name: Chars) -> Option<RecordValue> {
    let (process, name) = (PROCESS.read(), name.text());
    process.records.get(&name).or_else(|| process.own.get(&*name).cloned()).or_else(|| stats::value_of(&name))
}

pub fn as_int(value: Option<RecordValue>) -> Option<i64> {
    if let RecordValue::Int(number) = value? { Some(number) } else { None }
}

fn as_float(value: Option<RecordValue>) -> Option<f32> {
    if let RecordValue::Float(number) = value? { Some(number as f32) } else { None }
}

fn as_text(value: Option<RecordValue>) -> Option<Arc<str>> {
    if let RecordValue::String(text) = value? { Some(text) } else { None }
}

fn kind_of(name: &str) -> Option<c_int> {
    Some(match Record::find(name)?.kind {
        RecordKind::Int => INT,
        RecordKind::Float => FLOAT,
        RecordKind::String => STRING,
    })
}

fn for_transaction(txn: &Txn, key: c_int) -> Option<RecordValue> {
    let name = overridable::name(key)?;
    txn.with(|transaction, _| transaction.records().get(&name))
}

/// A record that has no effect here is accepted.
fn set_for_transaction(txn: &Txn, key: c_int, value: &str) -> Code {
    let Some(name) = overridable::name(key) else { return Code::Error };
    txn.act(|transaction| {
        transaction.override_record(&name, value).or_else(|_| Overrides::default().add(&name, value).map(drop))
    })
}

#[unsafe(no_mangle)]
pub extern "C" fn TSIsDebugTagSet(tag: Chars) -> c_int {
    (IS_DEBUGGING.load(Relaxed) && is_debugging(&PROCESS.read().records, &tag.text())).into()
}

#[unsafe(no_mangle)]
extern "C" fn TSMgmtIntGet(name: Chars, value: Out<i64>) -> Code {
    value.give(as_int(value_of(name)))
}

#[unsafe(no_mangle)]
extern "C" fn TSMgmtCounterGet(name: Chars, value: Out<i64>) -> Code {
    TSMgmtIntGet(name, value)
}

#[unsafe(no_mangle)]
extern "C" fn TSMgmtFloatGet(name: Chars, value: Out<f32>) -> Code {
    value.give(as_float(value_of(name)))
}

#[unsafe(no_mangle)]
extern "C" fn TSMgmtStringGet(name: Chars, value: Out<Chars>) -> Code {
    value.give(as_text(value_of(name)).map(|text| Chars::allocated(text.as_bytes())))
}

#[unsafe(no_mangle)]
extern "C" fn TSMgmtDataTypeGet(name: Chars, kind: Out<c_int>) -> Code {
    kind.give(kind_of(&name.text()))
}

#[unsafe(no_mangle)]
extern "C" fn TSMgmtIntCreate(_kind: c_int, name: Chars, default: i64) -> Code {
    PROCESS.write().own.entry(name.text().into()).or_insert(RecordValue::Int(default));
    Code::Success
}

#[unsafe(no_mangle)]
extern "C" fn TSMgmtStringCreate(_kind: c_int, name: Chars, default: Chars) -> Code {
    PROCESS.write().own.entry(name.text().into()).or_insert(RecordValue::String(default.text().into()));
    Code::Success
}

#[unsafe(no_mangle)]
extern "C" fn TSHttpTxnConfigFind(name: Chars, len: c_int, key: Out<c_int>, kind: Out<c_int>) -> Code {
    let name = String::from_utf8_lossy(name.bytes(len));
    let found = overridable::key(&name).zip(kind_of(&name));
    kind.give(found.map(|found| found.1));
    key.give(found.map(|found| found.0))
}

#[unsafe(no_mangle)]
extern "C" fn TSHttpTxnConfigIntSet(txn: &Txn, key: c_int, value: i64) -> Code {
    set_for_transaction(txn, key, &value.to_string())
}

#[unsafe(no_mangle)]
extern "C" fn TSHttpTxnConfigFloatSet(txn: &Txn, key: c_int, value: f32) -> Code {
    set_for_transaction(txn, key, &value.to_string())
}

#[unsafe(no_mangle)]
extern "C" fn TSHttpTxnConfigStringSet(txn: &Txn, key: c_int, value: Chars, len: c_int) -> Code {
    set_for_transaction(txn, key, &String::from_utf8_lossy(value.bytes(len)))
}

#[unsafe(no_mangle)]
extern "C" fn TSHttpTxnConfigIntGet(txn: &Txn, key: c_int, value: Out<i64>) -> Code {
    value.give(as_int(for_transaction(txn, key)))
}

#[unsafe(no_mangle)]
extern "C" fn TSHttpTxnConfigFloatGet(txn: &Txn, key: c_int, value: Out<f32>) -> Code {
    value.give(as_float(for_transaction(txn, key)))
}

#[unsafe(no_mangle)]
extern "C" fn TSHttpTxnConfigStringGet(txn: &Txn, key: c_int, value: Out<Chars>, len: Out<c_int>) -> Code {
    let text = as_text(for_transaction(txn, key));
    len.give(text.as_ref().map(|text| text.len() as c_int));
    value.give(text.map(|text| txn.with(|_, own| own.text(&*text))))
}

fn folder(choose: impl FnOnce(&Process) -> PathBuf) -> Chars {
    let path = choose(&PROCESS.read());
    interned(&std::path::absolute(&path).unwrap_or(path).to_string_lossy())
}

#[unsafe(no_mangle)]
extern "C" fn TSConfigDirGet() -> Chars {
    folder(|process| process.folder.clone())
}

#[unsafe(no_mangle)]
extern "C" fn TSInstallDirGet() -> Chars {
    folder(|process| process.root.clone())
}

#[unsafe(no_mangle)]
extern "C" fn TSRuntimeDirGet() -> Chars {
    folder(|it| {
        it.root.join(
            as_text(it.records.get("proxy.config.local_state_dir"))
                .as_deref()
                .filter(|name| !name.is_empty())
                .unwrap_or("var/trafficserver"),
        )
    })
}

#[unsafe(no_mangle)]
extern "C" fn TSPluginDirGet() -> Chars {
    folder(|process| process.root.join(&*process.records.plugin_plugin_dir))
}
