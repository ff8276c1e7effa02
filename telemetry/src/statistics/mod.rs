//! The statistics processor: the operator's formulas, computed over this node and its peers.

mod peers;
mod processor;

use std::collections::{BTreeMap, HashSet};

pub(crate) use peers::Names;
pub use peers::{Cluster, fetch_json};
pub use processor::{FAILED, Processor};
use ringroad_config::statistics::{Formula, Statistics};
use ringroad_config::{Problem, Severity};

use crate::metrics::{Kind, Value, describe};

/// One node's metrics and results, by name.
pub type Values = BTreeMap<String, Value>;

/// Warnings about formulas that cannot give a result here.
pub fn check(statistics: &Statistics) -> Vec<Problem> {
    let formulas = &statistics.formulas;
    let warning =
        |formula: &Formula, cause| Problem { severity: Severity::Warning, place: formula.place.clone(), cause };
    let defined: HashSet<_> = formulas.iter().flat_map(Formula::destinations).collect();
    let is_known = |name: &str| defined.contains(name) || describe(name).is_some_and(|row| row.kind != Kind::Text);
    let (mut lacking, mut failing, mut failed) = (Vec::new(), Vec::new(), HashSet::new());
    for formula in formulas.iter() {
        let names = || formula.expression.operands().filter_map(|operand| operand.name());
        lacking.extend(names().filter(|name| !is_known(name)));
        if names().any(|name| !is_known(name) || failed.contains(name)) {
            failed.extend(formula.destinations());
            failing.push(formula);
        }
    }
    lacking.sort_unstable();
    lacking.dedup();
    let needy = failing.first().map(|first| {
        let names: Vec<_> = failing.iter().filter_map(|formula| formula.destinations().next()).collect();
        let (lacking, names) = (lacking.join(", "), names.join(", "));
        warning(first, format!("ringroad lacks the metrics {lacking}, so these statistics read {FAILED}: {names}"))
    });
    let hidden = formulas.iter().filter_map(|formula| {
        let name = formula.destinations().find(|name| describe(name).is_some())?;
        Some(warning(formula, format!("{name} is one of ringroad's own metrics, so this result is not kept")))
    });
    needy.into_iter().chain(hidden).collect()
}
