//! Records that many transactions override in the same way.

use std::rc::Rc;

use ringroad_config::{RecordError, Records};

use crate::{PerCore, Result, Transaction};

/// Applying these costs next to nothing, since each core keeps the result.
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

    pub fn apply(&self, transaction: &Transaction) -> Result<()> {
        if self.values.is_empty() {
            return Ok(());
        }
        let before = transaction.records();
        let latest = match self.latest.get().filter(|latest| Rc::ptr_eq(&latest.0, &before)) {
            Some(latest) => latest,
            None => {
                let mut after = Records::clone(&before);
                self.values.iter().try_for_each(|(name, value)| after.override_for_transaction(name, value))?;
                self.latest.set((before, Rc::new(after)))
            }
        };
        transaction.state().records.replace(latest.1.clone());
        Ok(())
    }
}

/// Whether ignoring the record would be unsafe.
fn is_refused(name: &str) -> bool {
    ringroad_config::Record::find(name)
        .is_some_and(|record| matches!(record.status, ringroad_config::Status::Refused(_)))
}
