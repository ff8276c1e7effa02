//! What can go wrong, in words for the operator.

use std::path::Path;
use std::{fmt, io};

/// A problem with one span, or with the plan as a whole.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct OpenError {
    /// Where the setting came from, such as `storage.config:2`. May be empty.
    pub origin: String,
    pub fault: Fault,
    pub message: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// The settings cannot be met.
    Plan,
    /// The span is mounted, or another process holds it. The store starts without it if others remain.
    InUse,
    /// The span holds something other than ringroad's cache.
    Foreign,
    /// A later release wrote the span.
    NewerFormat,
    /// The span is missing or gives I/O errors. The store starts without it if others remain.
    Unreadable,
    /// The span does not answer. The store starts without it.
    Hung,
}

impl OpenError {
    pub(crate) fn new(origin: &str, fault: Fault, message: impl Into<String>) -> Self {
        Self { origin: origin.to_owned(), fault, message: message.into() }
    }

    /// For a span that fails or hangs when the store tries to `verb` it.
    pub(crate) fn of_io(origin: &str, verb: &str, path: &Path, error: &io::Error) -> Self {
        let fault = if error.kind() == io::ErrorKind::TimedOut { Fault::Hung } else { Fault::Unreadable };
        Self::new(origin, fault, format!("cannot {verb} {}: {error}", path.display()))
    }
}

impl fmt::Display for OpenError {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&located(&self.origin, &self.message))
    }
}

impl std::error::Error for OpenError {}

/// Why a write was not taken. An earlier record of the key stays.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Shed {
    #[error("the disk is behind with its writes")]
    Backlog,
    #[error("the record is too large for its stripe")]
    TooLarge,
    #[error("the head was last checked before a purge rule that has since retired")]
    Outdated,
    #[error("the stripe is offline or closed")]
    Offline,
}

#[derive(Debug, thiserror::Error)]
pub enum RuleError {
    #[error("a purge rule may have at most {limit} bytes, and this one has {0}", limit = crate::MAX_RULE_BYTES)]
    TooLarge(usize),
    #[error("no room for another purge rule: {0} are live")]
    Full(usize),
    #[error("the purge rule could not be stored: {0}")]
    Io(#[from] std::io::Error),
}

pub(crate) fn located(origin: &str, message: &str) -> String {
    if origin.is_empty() { message.to_owned() } else { format!("{origin}: {message}") }
}

/// A size for messages.
pub(crate) fn readable(bytes: u64) -> String {
    let units = [(40, "TiB"), (30, "GiB"), (20, "MiB"), (10, "KiB")];
    match units.into_iter().find(|(shift, _)| bytes >> shift > 0) {
        Some((shift, unit)) if bytes.trailing_zeros() >= shift => format!("{} {unit}", bytes >> shift),
        Some((shift, unit)) => format!("{:.1} {unit}", bytes as f64 / (1u64 << shift) as f64),
        None => format!("{bytes} bytes"),
    }
}
