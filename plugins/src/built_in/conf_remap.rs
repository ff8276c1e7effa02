//! `conf_remap.so`: records of a remap rule's own.

use super::syntax::{lines, read_settings, record_line};
use crate::{Flow, Hook, Hooks, Overrides, Plugin, Record, Result, Setup, Transaction};

pub struct ConfRemap(Overrides);

impl ConfRemap {
    pub fn new(setup: &mut Setup<'_>) -> Result<Self> {
        let mut overrides = Overrides::default();
        if setup.arguments().is_empty() {
            return Err("expected NAME=VALUE, or the name of a file".into());
        }
        for argument in setup.arguments() {
            match argument.split_once('=') {
                Some((name, value)) => overrides.add(name, value)?.into_iter().for_each(|why| setup.warn(why)),
                None => read(setup, argument, &mut overrides)?,
            }
        }
        Ok(Self(overrides))
    }
}

fn read(setup: &mut Setup<'_>, file: &str, overrides: &mut Overrides) -> Result<()> {
    for (number, line) in lines(&read_settings(setup, file)?) {
        let (name, value) = record_line(line).map_err(|error| error.at(file, number))?;
        match overrides.add(name, value) {
            Ok(warning) => warning.into_iter().for_each(|why| setup.warn_at(file, number, why)),
            // Traffic Server passes over such a line too.
            Err(error) if Record::find(name).is_none_or(|record| !record.overridable) => {
                setup.warn_at(file, number, error)
            }
            Err(error) => return Err(error.at(file, number)),
        }
    }
    Ok(())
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
