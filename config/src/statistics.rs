//! Derived statistics: the formulas of `stats.config.xml`.

mod expression;
mod file;

use std::sync::Arc;
use std::time::Duration;

pub use expression::{Expression, Operand};

use crate::problem::{Place, Problems};

/// The formulas, in the order in which they are computed.
#[derive(Clone, Debug, PartialEq)]
pub struct Statistics {
    pub formulas: Arc<[Formula]>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Formula {
    pub place: Place,
    /// The name of the result for this node. At least one of the two results is named.
    pub node: Option<String>,
    pub cluster: Option<(String, Operation)>,
    pub expression: Expression,
    /// Unset, the result is computed whenever it is read.
    pub interval: Option<Duration>,
    pub minimum: Option<f64>,
    pub maximum: Option<f64>,
    /// Stands for a result beyond those bounds. Unset, the bound does.
    pub default: Option<f64>,
}

/// How a result for the cluster comes about.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operation {
    /// The nodes' results are added up.
    Sum,
    /// The nodes' inputs are added up, and the expression is computed from the sums.
    Recalculate,
}

impl Formula {
    pub fn destinations(&self) -> impl Iterator<Item = &str> {
        self.node.as_deref().into_iter().chain(self.cluster.as_ref().map(|(name, _)| name.as_str()))
    }
}

impl Default for Statistics {
    /// The set that ships with ringroad.
    fn default() -> Self {
        let place = |line| Place { file: "the built-in statistics".into(), line: line as u32 };
        file::parse(include_str!("statistics/default.xml"), &place, &mut Problems::default())
    }
}
