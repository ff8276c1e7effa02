//! Overriding records and timeouts for one transaction.

use std::time::Duration;

use mlua::Value;
use ringroad_plugins::{Overrides, Record, RecordKind, RecordValue, Result, Timeout};

use super::{Api, Call};

/// The constants that do not follow from the table: their names differ.
const OTHER_NAMES: [(&str, &str); 10] = [
    ("DISABLE_PARENT_MARKDOWNS", "http.parent_proxy.disable_parent_markdowns"),
    ("ENABLE_PARENT_TIMEOUT_MARKDOWNS", "http.parent_proxy.enable_parent_timeout_markdowns"),
    ("HTTP_ANONYMIZE_INSERT_CLIENT_IP", "http.insert_client_ip"),
    ("HTTP_FLOW_CONTROL_HIGH_WATER_MARK", "http.flow_control.high_water"),
    ("HTTP_FLOW_CONTROL_LOW_WATER_MARK", "http.flow_control.low_water"),
    ("HTTP_PARENT_CONNECT_ATTEMPT_TIMEOUT", "http.parent_proxy.connect_attempts_timeout"),
    ("HTTP_PER_PARENT_CONNECT_ATTEMPTS", "http.parent_proxy.per_parent_connect_attempts"),
    ("PARENT_FAILURES_UPDATE_HOSTDB", "http.parent_proxy.mark_down_hostdb"),
    ("SSL_CERT_FILENAME", "ssl.client.cert.filename"),
    ("SSL_CERT_FILEPATH", "ssl.client.cert.path"),
];

/// Those for which there is no record.
const VACANT_NAMES: [&str; 3] = ["HTTP_DOWN_SERVER_ABORT_THRESHOLD", "SSL_CLIENT_VERIFY_SERVER", "LAST_ENTRY"];

/// In the order of their constants.
const TIMEOUTS: [Timeout; 4] = [Timeout::Active, Timeout::Connect, Timeout::Dns, Timeout::NoActivity];

const PREFIX: &str = "proxy.config.";

/// Each is its record's position in the table.
pub(super) fn constants() -> impl Iterator<Item = (String, i64)> {
    let names_of = |(record, number): (&Record, i64)| {
        let name = record.name().replace(PREFIX, "");
        let own = record.overridable.then(|| name.replace('.', "_").to_uppercase());
        let other = OTHER_NAMES.iter().find(|(_, short)| *short == name).map(|(other, _)| other.to_string());
        own.into_iter().chain(other).map(move |name| (name, number))
    };
    let vacant = VACANT_NAMES.map(|name| (name.into(), Record::all().len() as i64));
    Record::all()
        .iter()
        .zip(0..)
        .flat_map(names_of)
        .chain(vacant)
        .map(|(name, number)| (format!("CONFIG_{name}"), number))
}

pub(super) fn define(api: &mut Api) {
    for kind in ["int", "float", "string"] {
        api.define(format!("http.config_{kind}_get"), |call| {
            let Some(record) = record(call)? else { return Ok(Value::Nil) };
            Ok(match call.transaction()?.records().get(&record.name()) {
                Some(RecordValue::Int(number)) => Value::Number(number as f64),
                Some(RecordValue::Float(number)) => Value::Number(number),
                Some(RecordValue::String(text)) => call.string(&*text)?,
                None => Value::Nil,
            })
        });
        api.define(format!("http.config_{kind}_set"), |call| {
            let Some(record) = record(call)? else { return Ok(()) };
            let value = match record.kind {
                RecordKind::Int => call.integer::<i64>(2)?.to_string(),
                RecordKind::Float | RecordKind::String => call.text(2)?,
            };
            match record.overridable {
                true => set(call, &record.name(), &value),
                false => call.tolerate(call.transaction()?.override_record(&record.name(), &value)),
            }
        });
    }
    api.define("http.enable_redirect", |call| {
        let name = "proxy.config.http.number_of_redirections";
        let before = call.transaction()?.records().get(name);
        let count = if let Some(RecordValue::Int(count)) = before { count.max(1) } else { 1 };
        set(call, name, &(count * i64::from(call.flag(1)?)).to_string())
    });
    api.define("http.timeout_set", |call| {
        let timeout = TIMEOUTS.get(call.integer::<usize>(1)?).ok_or("it takes a TS_LUA_TIMEOUT_ constant")?;
        call.transaction()?.set_timeout(*timeout, Duration::from_millis(call.integer::<u32>(2)?.into()));
        Ok(())
    });
}

/// By its constant or its name.
fn record(call: &Call<'_>) -> Result<Option<&'static Record>> {
    if call.value(1).is_string() {
        let name = call.text(1)?;
        return Ok(Some(Record::find(&name).ok_or_else(|| format!("{name:?} is not a record"))?));
    }
    let record = Record::all().get(call.integer::<usize>(1)?);
    if record.is_none() {
        call.ignore("ringroad has no such record");
    }
    Ok(record)
}

fn set(call: &Call<'_>, name: &str, value: &str) -> Result<()> {
    // `Overrides` tells a record that has no effect from a mistake.
    call.transaction()?.override_record(name, value).or_else(|error| {
        call.ignore(Overrides::default().add(name, value)?.ok_or(error)?);
        Ok(())
    })
}
