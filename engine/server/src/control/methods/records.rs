//! Reading records and metrics, which Traffic Server keeps in one table.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use regex::{Regex, RegexBuilder};
use ringroad_config::{Config, Record, Status, Value};
use ringroad_telemetry::{self as telemetry, Kind};
use serde_json::{Value as Json, json};

use super::{no_answer, success};
use crate::control::Control;
use crate::control::params::{Fault, Ignored, List, Number, Outcome};
use crate::lock;
use serde::Deserialize;

const NOT_FOUND: &str = "2000";
const WRONG_TYPE: &str = "2007";
const BAD_PATTERN: &str = "2008";
/// The bits of `rec_types`.
const RECORDS: u64 = 1 | 16;
const METRICS: u64 = 2 | 4 | 32;
const MOST_QUESTIONS: usize = 2000;
const MOST_ANSWERS: usize = 100_000;

type Metrics = BTreeMap<String, telemetry::Value>;

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Query {
    record_name: Option<String>,
    record_name_regex: Option<String>,
    rec_types: List<Number>,
}

enum Question<'a> {
    Name(&'a str),
    Pattern(&'a str, Option<Regex>),
}

impl<'a> Question<'a> {
    fn read(query: &'a Query) -> Result<Self, Fault> {
        let Some(pattern) = &query.record_name_regex else {
            let name = query.record_name.as_deref().map(Self::Name);
            return name.ok_or_else(|| Fault::Params("record_name must be given, as a string".into()));
        };
        Ok(Self::Pattern(pattern, RegexBuilder::new(pattern).case_insensitive(true).size_limit(1 << 20).build().ok()))
    }

    fn covers(&self, name: &str) -> bool {
        match self {
            Self::Name(wanted) => *wanted == name,
            Self::Pattern(_, pattern) => pattern.as_ref().is_some_and(|pattern| pattern.is_match(name)),
        }
    }

    /// For one that has found nothing.
    fn error(&self, is_of_other_type: bool) -> Option<Json> {
        let (code, name) = match self {
            Self::Name(name) => (if is_of_other_type { WRONG_TYPE } else { NOT_FOUND }, name),
            Self::Pattern(text, None) => (BAD_PATTERN, text),
            Self::Pattern(_, Some(_)) => return None,
        };
        Some(json!({"code": code, "record_name": name}))
    }
}

pub fn look_up(control: &Arc<Control>, List(queries): List<Query>) -> Outcome {
    let too_much = || Fault::Params("too much is asked at once".into());
    if queries.len() > MOST_QUESTIONS {
        return Err(too_much());
    }
    let questions = queries.iter().map(Question::read).collect::<Result<Vec<_>, _>>()?;
    let (snapshot, metrics) = (control.server().snapshot(), read(control, &questions)?);
    let (mut found, mut errors) = (Vec::new(), Vec::new());
    for (item, question) in queries.iter().zip(&questions) {
        if found.len() > MOST_ANSWERS {
            return Err(too_much());
        }
        let types = item.rec_types.0.iter().map(|bit| bit.0).reduce(|all, bit| all | bit).unwrap_or(u64::MAX);
        let before = found.len();
        let records: Vec<_> = match *question {
            Question::Name(name) => Record::find(name).map(|record| (name.into(), record)).into_iter().collect(),
            _ => Record::all().iter().map(|it| (it.name(), it)).filter(|(name, _)| question.covers(name)).collect(),
        };
        let values: Vec<_> = metrics.iter().filter(|(name, _)| question.covers(name)).collect();
        if types & RECORDS != 0 {
            found.extend(records.iter().map(|(name, record)| describe_record(name, record, &snapshot.config)));
        }
        if types & METRICS != 0 {
            found.extend(values.iter().map(|(name, value)| describe_metric(name, value)));
        }
        errors.extend((found.len() == before).then(|| question.error(records.len() + values.len() > 0)).flatten());
    }
    Ok(json!({"recordList": found, "errorList": errors}))
}

/// In the shape of `stats_over_http`.
pub fn metrics(control: &Arc<Control>, _: Ignored) -> Outcome {
    let reading = control.server().shared.telemetry.read().ok_or_else(no_answer)?;
    Ok(serde_json::from_str(&reading.json()).unwrap_or_default())
}

pub fn zero(control: &Arc<Control>, List(queries): List<Query>) -> Outcome {
    let questions = queries.iter().map(Question::read).collect::<Result<Vec<_>, _>>()?;
    let metrics = read(control, &questions)?;
    let unanswered = questions.iter().filter(|question| !metrics.keys().any(|name| question.covers(name)));
    let errors: Vec<_> = unanswered.filter_map(|question| question.error(false)).collect();
    let is_chosen = |name: &str| questions.iter().any(|question| question.covers(name));
    control.server().shared.telemetry.zero(is_chosen).ok_or_else(no_answer)?;
    Ok(json!({"errorList": errors}))
}

pub fn zero_all(control: &Arc<Control>, _: Ignored) -> Outcome {
    control.server().shared.telemetry.zero(|_| true).ok_or_else(no_answer)?;
    success()
}

/// With those that only the control plane knows.
fn read(control: &Control, questions: &[Question<'_>]) -> Result<Metrics, Fault> {
    let (server, snapshot) = (control.server(), control.server().snapshot());
    let mut metrics = server.shared.telemetry.read().ok_or_else(no_answer)?.values();
    for (host, status) in lock(&control.hosts).statuses(&snapshot) {
        metrics.insert(format!("proxy.process.host_status.{host}"), telemetry::Value::Text(status));
    }
    let states: [(&str, &dyn Fn() -> i64); 4] = [
        ("proxy.node.config.draining", &|| control.is_draining.load(SeqCst).into()),
        ("proxy.node.config.reconfigure_required", &|| (snapshot.is_outdated() == Some(true)).into()),
        ("proxy.node.config.reconfigure_time", &|| snapshot.made.as_second()),
        ("proxy.node.config.restart_required.proxy", &|| (!snapshot.config.needs_restart().is_empty()).into()),
    ];
    let asked = states.iter().filter(|(name, _)| questions.iter().any(|question| question.covers(name)));
    metrics.extend(asked.map(|(name, value)| (name.to_string(), telemetry::Value::Int(value()))));
    Ok(metrics)
}

/// 1 if a change takes effect at once, and 2 if it needs a restart.
pub fn update_type(record: &Record) -> &'static str {
    if record.reloadable { "1" } else { "2" }
}

fn describe_record(name: &str, record: &Record, config: &Config) -> Json {
    let text = |value: Option<Value>| match value {
        Some(Value::Float(number)) => format!("{number:.6}"),
        value => value.map(|value| value.to_string()).unwrap_or_default(),
    };
    let (wanted, place) = (config.wanted(name), config.place_of(&record.name()));
    let class = if name.starts_with("proxy.local.") { "16" } else { "1" };
    let source = match &*place.file {
        _ if wanted == record.default_value() && !config.has_place_for(&record.name()) => "1",
        file if file.starts_with("PROXY_") => "4",
        _ => "3",
    };
    let help = match record.status {
        Status::Works(help) => help.into(),
        Status::NotApplicable(reason) => format!("Not applicable: {reason}."),
        Status::Unsupported(reason) | Status::Refused(reason) => format!("Unsupported: {reason}."),
    };
    let limits = if matches!(record.status, Status::Works(_)) { record.limits() } else { String::new() };
    json!({"record": {
        "record_name": name, "record_type": class, "record_class": class, "version": "0", "raw_stat_block": "0",
        "order": Record::all().iter().position(|it| std::ptr::eq(it, record)).unwrap_or(0).to_string(),
        "config_meta": {
            "access_type": "0", "update_type": update_type(record), "source": source,
            "update_status": if config.records.get(name) == wanted { "0" } else { "1" },
            "checktype": if limits.is_empty() { "0" } else { "1" }, "check_expr": limits,
        },
        "overridable": record.overridable.to_string(), "data_type": record.kind.to_string(),
        "current_value": text(wanted), "default_value": text(record.default_value()), "help": help,
    }})
}

fn describe_metric(name: &str, value: &telemetry::Value) -> Json {
    let row = telemetry::describe(name);
    let (data_type, default) = match value {
        telemetry::Value::Int(_) if row.is_some_and(|row| matches!(row.kind, Kind::Counter)) => ("COUNTER", "0"),
        telemetry::Value::Int(_) => ("INT", "0"),
        telemetry::Value::Float(_) => ("FLOAT", "0.000000"),
        telemetry::Value::Text(_) => ("STRING", "NULL"),
    };
    let class = match name.split('.').nth(1) {
        Some("process") => "2",
        Some("node" | "cluster") => "4",
        _ => "32",
    };
    json!({"record": {
        "record_name": name, "record_type": class, "record_class": class, "version": "0", "raw_stat_block": "0",
        "order": "0", "stat_meta": {"persist_type": "2"}, "overridable": "false", "data_type": data_type,
        "current_value": value.to_string(), "default_value": default, "help": row.map_or("", |row| row.help),
    }})
}
