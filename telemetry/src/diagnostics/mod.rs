//! Messages for the operator: a `tracing` subscriber that formats where it is called and writes elsewhere.
//!
//! A message's target is its debug tag. These fields have a meaning, and are not printed:
//!
//! - `client = %address`: whom a debug message is about, for `diags.debug.client_ip`.
//! - `throttled = true`: the message can come in floods, so `log.throttling_interval_msec` applies.
//! - `console = true`: the message goes to standard error too, wherever else its level goes.

mod line;
mod recorder;
mod routes;

use std::io;
use std::time::{Duration, Instant};

pub(crate) use recorder::Recorder;
use tracing::Dispatch;

/// The target of the messages for `error.log`: `tracing::warn!(target: ERROR_LOG, ...)`.
pub const ERROR_LOG: &str = "error_log";
/// The target of debug messages whose tag a plugin has checked by itself.
pub const TAGGED_BY_PLUGIN: &str = "plugin";

const LONGEST_FLUSH: Duration = Duration::from_secs(2);

/// Dropping it writes what is still waiting.
pub struct Diagnostics(Dispatch);

impl Diagnostics {
    /// Becomes the process's subscriber. Messages go to standard error until a [`Telemetry`](crate::Telemetry) is
    /// given a configuration that says otherwise.
    pub fn start() -> io::Result<Diagnostics> {
        let dispatch = Dispatch::new(Recorder::new()?);
        tracing::dispatcher::set_global_default(dispatch.clone()).map_err(io::Error::other)?;
        Ok(Diagnostics(dispatch))
    }

    /// Waits, though not for long, until all messages so far are written.
    pub fn flush(&self) {
        self.0.downcast_ref::<Recorder>().inspect(|recorder| recorder.flush(Instant::now() + LONGEST_FLUSH));
    }
}

impl Drop for Diagnostics {
    fn drop(&mut self) {
        self.flush();
    }
}
