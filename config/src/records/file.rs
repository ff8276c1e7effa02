//! Reads `records.config`, and applies its settings or those of `records.yaml`, and then the environment's.

use std::collections::BTreeMap;

use super::{EXACT, GUARDS, Record, RecordError, Records, Status, Value, yaml};
use crate::environment::Environment;
use crate::problem::{Place, Problems, Severity, quoted, suggestion};
use crate::text::Source;

pub(crate) const FILE: &str = "records.config";

/// Where each record that is set got its value, by full name.
pub(crate) type Places = BTreeMap<String, Place>;

pub(crate) struct Setting {
    pub record: &'static Record,
    pub value: String,
    pub place: Place,
}

/// Applies the file and then the environment to `records`.
pub(crate) fn read(
    records: &mut Records,
    source: Option<&Source>,
    env: &Environment,
    problems: &mut Problems,
) -> Places {
    // Only the last setting of a record counts, so only that one is judged.
    let mut last = BTreeMap::new();
    let in_yaml = source.filter(|source| source.is_yaml()).map(|source| yaml::settings(source, problems));
    last.extend(in_yaml.into_iter().flatten().map(|setting| (setting.record.name(), setting)));
    for (place, line) in source.into_iter().filter(|source| !source.is_yaml()).flat_map(Source::lines) {
        if problems.is_full() {
            break;
        }
        last.extend(parse_line(line, place, problems).map(|setting| (setting.record.name(), setting)));
    }
    last.extend(variables(env, problems).into_iter().map(|setting| (setting.record.name(), setting)));
    for setting in last.values() {
        apply(records, setting, problems);
    }
    last.into_iter().map(|(name, setting)| (name, setting.place)).collect()
}

/// Whether the line names a record that guards or routes requests.
pub(crate) fn is_needed(line: &str) -> bool {
    GUARDS.iter().chain(&EXACT).any(|name| line.contains(name))
}

fn parse_line(line: &str, place: Place, problems: &mut Problems) -> Option<Setting> {
    let (scope, rest) = first_word(line);
    let (name, rest) = first_word(rest);
    let (kind, value) = first_word(rest);
    let is_needed = is_needed(line);
    if !["CONFIG", "LOCAL"].iter().any(|known| scope.eq_ignore_ascii_case(known)) {
        let hint = suggestion(scope, ["CONFIG", "LOCAL"]);
        let cause = format!("expected CONFIG NAME TYPE VALUE, but the line starts with {}{hint}", quoted(scope));
        return problems.skip_unless(is_needed, &place, Err(cause));
    }
    let kinds = ["INT", "FLOAT", "STRING", "COUNTER"];
    if !kinds.iter().any(|known| kind.eq_ignore_ascii_case(known)) {
        let hint = suggestion(kind, kinds);
        let cause = format!("expected INT, FLOAT or STRING after the name, not {}{hint}", quoted(kind));
        return problems.skip_unless(is_needed, &place, Err(cause));
    }
    let record = Record::written(name, &place, problems)?;
    if !kind.eq_ignore_ascii_case(&record.kind.to_string()) {
        problems.warn(&place, format!("{name} is read as {}, which is its type, not as {kind}", record.kind));
    }
    // A string runs to the end of its line, since values such as `#-1` hold a hash.
    let value = match record.kind {
        super::Kind::String => value,
        _ => value.split('#').next().unwrap_or_default(),
    };
    if value.is_empty() {
        let cause = format!("{name} has no value, so the line is ignored; write NULL for an empty string");
        problems.add(if record.is_guard() { Severity::Error } else { Severity::Warning }, &place, cause);
        return None;
    }
    Some(Setting { record, value: value.into(), place })
}

fn first_word(text: &str) -> (&str, &str) {
    text.split_once([' ', '\t']).map_or((text, ""), |(word, rest)| (word, rest.trim_start()))
}

fn variables(env: &Environment, problems: &mut Problems) -> Vec<Setting> {
    let variable = |name: &str| name.replace('.', "_").to_ascii_uppercase();
    let mut settings = Vec::new();
    for (name, value) in env.record_variables() {
        let place = Place::outside_files(name);
        match (Record::names().find(|(known, _)| variable(known) == name), value.to_str()) {
            (Some((_, record)), Some(value)) => settings.push(Setting { record, value: value.into(), place }),
            (Some(_), None) => problems.error(&place, "the value is not UTF-8"),
            (None, _) => {
                let hint = suggestion(name, Record::names().map(|(known, _)| variable(&known)));
                problems.warn(&place, format!("this variable names no record{hint}"));
            }
        }
    }
    settings
}

pub(crate) fn apply(records: &mut Records, Setting { record, value, place }: &Setting, problems: &mut Problems) {
    let name = record.name();
    let outcome: Result<(), RecordError> = records.assign(record, value);
    let in_use = Value::parse(record.kind, value).ok() != record.default_value();
    match (record.status, outcome) {
        (Status::Works(_), Err(error)) => {
            // Traffic Server checks a variable or a command, but takes whatever a file says.
            let stand_in = record.stand_in_for(value).filter(|_| place.line > 0);
            match stand_in.filter(|stand_in| records.assign(record, stand_in).is_ok()) {
                Some(stand_in) => problems.warn(place, format!("{error}; {} is used", quoted(&stand_in))),
                None => problems.error(place, error.to_string()),
            }
        }
        (Status::Refused(reason), _) if in_use => problems.error(place, format!("{name} is not supported: {reason}")),
        (Status::Unsupported(reason), _) if in_use => {
            problems.warn(place, format!("{name} is not supported and has no effect: {reason}"));
        }
        (Status::NotApplicable(reason), _) if in_use => {
            problems.warn(place, format!("{name} does not apply: {reason}"))
        }
        _ => {}
    }
}
