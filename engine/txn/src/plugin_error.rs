//! Why a plugin could not be set up, or could not do its part in a transaction.

use std::any::Any;
use std::fmt;
use std::panic::{AssertUnwindSafe, catch_unwind};

use futures_lite::FutureExt;
use ringroad_config::Place;

/// The result of what a plugin does.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a plugin failed. Any text or error converts into it.
#[derive(Clone, Debug)]
pub struct Error(Box<Details>);

#[derive(Clone, Debug)]
struct Details {
    cause: String,
    place: Option<Place>,
    status: u16,
    is_in_guard: bool,
}

impl Error {
    /// An error with this message, and the status 500.
    pub fn new(cause: impl fmt::Display) -> Self {
        Self(Box::new(Details { cause: cause.to_string(), place: None, status: 500, is_in_guard: false }))
    }

    /// Blames a line of the plugin's own file, counted from 1, and not the line that names the plugin.
    pub fn at(mut self, file: &str, line: usize) -> Self {
        self.0.place = Some(Place { file: file.into(), line: line.try_into().unwrap_or(u32::MAX) });
        self
    }

    /// From an intercept, 502, 503 and 504 count as an origin's failure, for which a stale response may stand in.
    pub fn with_status(mut self, status: u16) -> Self {
        self.0.status = status;
        self
    }

    /// Marks a mistake in an access rule. It stops the start even if the plugin is one that serving can do without.
    #[doc(hidden)]
    pub fn in_guard(mut self) -> Self {
        self.0.is_in_guard = true;
        self
    }

    #[doc(hidden)]
    pub fn is_in_guard(&self) -> bool {
        self.0.is_in_guard
    }

    /// The status that goes with the error.
    pub fn status(&self) -> u16 {
        self.0.status
    }

    #[doc(hidden)]
    pub fn into_parts(self) -> (Option<Place>, String) {
        (self.0.place, self.0.cause)
    }

    fn of_panic(panic: Box<dyn Any + Send>) -> Self {
        let text = panic.downcast_ref::<&str>().copied().or(panic.downcast_ref::<String>().map(String::as_str));
        Self::new(format_args!("it panicked: {}", text.unwrap_or("no reason was given")))
    }

    #[doc(hidden)]
    pub fn log(&self, plugin: &str) {
        tracing::error!(throttled = true, "{plugin} failed: {self}");
    }
}

impl<E: Into<Box<dyn std::error::Error>>> From<E> for Error {
    fn from(cause: E) -> Self {
        Self::new(cause.into())
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.place.iter().try_for_each(|place| write!(f, "{place}: "))?;
        f.write_str(&self.0.cause)
    }
}

/// The name of the plugin that some code belongs to, for the log.
pub type Author = &'static str;

/// Turns a panic into an error.
#[inline]
pub fn contain<T>(work: impl FnOnce() -> Result<T>) -> Result<T> {
    catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|panic| Err(Error::of_panic(panic)))
}

/// Turns a panic in any poll of `work` into an error.
pub async fn contain_async<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    AssertUnwindSafe(work).catch_unwind().await.unwrap_or_else(|panic| Err(Error::of_panic(panic)))
}
