//! What a purge asks for, and why it can fail.

use ringroad_cache_store::RuleError;

use crate::key::CacheKey;
use crate::rules::{Mode, Rule};

/// What is to be purged.
#[derive(Clone)]
pub enum Purge {
    /// One object.
    Key(CacheKey, Mode),
    /// All that these rules cover.
    Rules(Vec<Rule>),
}

/// Why a purge could not be made durable.
#[derive(Debug, thiserror::Error)]
#[expect(missing_docs, reason = "each variant's message describes it")]
pub enum PurgeError {
    #[error(transparent)]
    Rule(#[from] RuleError),
    #[error("the purge could not be stored: {0}")]
    Disk(#[from] std::io::Error),
    #[error("the cache is stopping")]
    Stopping,
    #[error("{0}")]
    Successor(String),
}
