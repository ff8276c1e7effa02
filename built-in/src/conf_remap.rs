//! `conf_remap.so`: records of a remap rule's own.

use serde_json::Value;

use super::syntax::{lines, read_settings, record_line, without_comment};
use ringroad_plugins::{Error, Flow, Hook, Hooks, Overrides, Plugin, Record, Result, Setup, Transaction};

pub struct ConfRemap(Overrides);

impl ConfRemap {
    pub fn new(setup: &mut Setup<'_>) -> Result<Self> {
        let mut overrides = Overrides::default();
        if setup.arguments().is_empty() {
            return Err("expected NAME=VALUE, or the name of a file".into());
        }
        for argument in setup.arguments() {
            match argument.split_once('=') {
                Some((name, value)) => add(&mut overrides, name, value)?.into_iter().for_each(|why| setup.warn(why)),
                None => read(setup, argument, &mut overrides)?,
            }
        }
        Ok(Self(overrides))
    }
}

fn read(setup: &mut Setup<'_>, file: &str, overrides: &mut Overrides) -> Result<()> {
    let text = read_settings(setup, file)?;
    // Traffic Server 10 reads YAML whatever the file is called.
    let has_yaml = lines(&text).any(|(_, line)| line.starts_with("records:") || line.starts_with("ts:"));
    if has_yaml || file.ends_with(".yaml") || file.ends_with(".yml") {
        return read_yaml(setup, file, overrides);
    }
    for (number, line) in lines(&text) {
        let warning = match record_line(line) {
            Ok((name, value)) if line.contains("STRING") => add(overrides, name, value),
            Ok((name, value)) => add(overrides, name, without_comment(value)),
            Err(error) if line.split([' ', '\t', '=']).any(must_be_exact) => Err(error),
            Err(error) => Ok(Some(format!("this line is ignored: {error}"))),
        };
        note(setup, (file, number), warning);
    }
    Ok(())
}

fn read_yaml(setup: &mut Setup<'_>, file: &str, overrides: &mut Overrides) -> Result<()> {
    let mut records = Vec::new();
    for tree in ringroad_config::yaml_documents_to_json(file, &setup.read(file)?)? {
        ["records", "ts"].iter().for_each(|top| flatten("proxy.config", &tree[top], &mut records));
    }
    if records.is_empty() {
        return Err(Error::new("expected records under `records:`").at(file, 0));
    }
    for (name, value) in records {
        note(setup, (file, 0), add(overrides, &name, &value));
    }
    Ok(())
}

fn note(setup: &mut Setup<'_>, (file, line): (&str, usize), warning: Result<Option<String>>) {
    match warning {
        Ok(warning) => warning.into_iter().for_each(|why| setup.warn_at(file, line, why)),
        Err(error) => setup.fail(error.at(file, line)),
    }
}

/// Whether this is the name of a record that guards or routes a rule's requests.
fn must_be_exact(name: &str) -> bool {
    Record::find(name).is_some_and(|record| record.overridable && record.stand_in_for("").is_none())
}

/// Gives the reason if the record has no effect.
pub fn add(overrides: &mut Overrides, name: &str, value: &str) -> Result<Option<String>> {
    match overrides.add(name, value) {
        // Traffic Server passes over such a record too.
        Err(error) if Record::find(name).is_none_or(|record| !record.overridable) => Ok(Some(error.to_string())),
        Err(error) => {
            let other =
                Record::find(name).and_then(|record| record.stand_in_for(value)).ok_or_else(|| error.to_string())?;
            overrides.add(name, &other).map(|_| Some(format!("{error}; {other:?} is used")))
        }
        outcome => outcome,
    }
}

fn flatten(name: &str, node: &Value, records: &mut Vec<(String, String)>) {
    match node {
        Value::Object(members) => members.iter().for_each(|(key, it)| flatten(&format!("{name}.{key}"), it, records)),
        Value::String(value) => records.push((name.into(), value.clone())),
        _ => {}
    }
}

impl Plugin for ConfRemap {
    fn hooks(&self) -> Hooks {
        Hook::Remap.into()
    }

    fn overrides(&self) -> Option<&Overrides> {
        Some(&self.0)
    }

    async fn handle(&self, _: Hook, transaction: &Transaction) -> Result<Flow> {
        self.0.apply(transaction)?;
        Ok(Flow::Continue)
    }
}
