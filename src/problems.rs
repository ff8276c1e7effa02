//! What is wrong with a configuration, as the operator is told it: each cause once, and the errors last.

use std::collections::HashMap;

use anyhow::{Result, anyhow};
use ringroad_config::{Place, Problem, Severity};

use crate::diagnostics::say;

/// Further places of one cause are only counted.
const MOST_PLACES: usize = 10;

/// How an error is marked.
#[derive(Clone, Copy)]
pub enum Label {
    Own,
    /// Scripts look for `ERROR` in what `traffic_server -C verify_config` prints.
    TrafficServer,
}

/// Lines about a configuration, gathered before any is printed.
#[derive(Default)]
pub struct Report {
    pub warnings: Vec<String>,
    pub errors: Vec<String>,
}

impl Report {
    pub fn of(problems: &[Problem]) -> Self {
        let (mut causes, mut positions) = (Vec::<(&Problem, Vec<&Place>)>::new(), HashMap::new());
        for problem in problems {
            let position = *positions.entry((problem.is_error(), &problem.cause)).or_insert(causes.len());
            match causes.get_mut(position) {
                None => causes.push((problem, Vec::new())),
                Some((first, others)) if first.place == problem.place || others.contains(&&problem.place) => {}
                Some((_, others)) => others.push(&problem.place),
            }
        }
        let mut report = Self::default();
        for (Problem { severity, place, cause }, others) in causes {
            match severity {
                Severity::Warning => report.warnings.push(format!("{place}: warning: {cause}{}", also_at(&others))),
                Severity::Error => report.errors.push(format!("{place}: {cause}{}", also_at(&others))),
            }
        }
        report
    }

    /// Prints it, and fails if it has an error.
    pub fn tell(self, label: Label) -> Result<()> {
        let label = match label {
            Label::Own => "error",
            Label::TrafficServer => "ERROR",
        };
        self.warnings.iter().for_each(say);
        self.errors.iter().for_each(|error| say(format_args!("{label}: {error}")));
        match self.errors.len() {
            0 => Ok(()),
            1 => Err(anyhow!("the configuration cannot be used: 1 error")),
            count => Err(anyhow!("the configuration cannot be used: {count} errors")),
        }
    }
}

fn also_at(places: &[&Place]) -> String {
    let listed = places.iter().take(MOST_PLACES).map(ToString::to_string).collect::<Vec<_>>().join(", ");
    match places.len() {
        0 => String::new(),
        1..=MOST_PLACES => format!(" (also at {listed})"),
        count => format!(" (also at {listed} and {} more)", count - MOST_PLACES),
    }
}
