//! Records that many transactions override in the same way.

use std::rc::Rc;

use ringroad_config::{RecordError, Records};

use crate::{PerCore, Result, Transaction};

/// Values for records, known when a plugin is made. Applying them costs next to nothing, since each core keeps the result.
#[derive(Default)]
pub struct Overrides {
    values: Vec<(String, String)>,
    /// What they were last applied to, and the result.
    latest: PerCore<(Rc<Records>, Rc<Records>)>,
}

impl Overrides {
    /// Takes a record's full name, and its value as `records.config` has it. If ringroad gives the record no effect,
    /// it is left out and the result says why.
    pub fn add(&mut self, name: &str, value: &str) -> Result<Option<String>> {
        match Records::default().override_for_transaction(name, value) {
            Ok(()) => self.values.push((name.into(), value.into())),
            Err(error @ RecordError::NoEffect { .. }) if !is_refused(name) => return Ok(Some(error.to_string())),
            Err(error) => return Err(error.into()),
        }
        self.latest = PerCore::new();
        Ok(None)
    }

    /// Gives the transaction these values.
    pub fn apply(&self, transaction: &Transaction) -> Result<()> {
        let before = transaction.records();
        let latest = match self.latest.get().filter(|latest| Rc::ptr_eq(&latest.0, &before)) {
            Some(latest) => latest,
            None => self.latest.set((before.clone(), self.applied_to(&before)?)),
        };
        transaction.0.records.replace(latest.1.clone());
        Ok(())
    }

    pub(crate) fn applied_to(&self, before: &Rc<Records>) -> Result<Rc<Records>> {
        let mut after = before.clone();
        self.values
            .iter()
            .try_for_each(|(name, value)| Rc::make_mut(&mut after).override_for_transaction(name, value))?;
        Ok(after)
    }
}

/// Whether ignoring the record would be unsafe.
fn is_refused(name: &str) -> bool {
    ringroad_config::Record::find(name)
        .is_some_and(|record| matches!(record.status, ringroad_config::Status::Refused(_)))
}
