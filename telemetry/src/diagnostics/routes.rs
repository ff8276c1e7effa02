//! Which messages are written, and where, by the `diags` records.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use jiff::tz::TimeZone;
use ringroad_config::logging::{Debugging, Destination, Locations, Output, Outputs};
use ringroad_config::{Config, Records};
use tracing::{Level, Metadata};

use super::line::Marks;
use super::{ERROR_LOG, TAGGED_BY_PLUGIN};
use crate::logs::{Identity, Sink, Sinks};

const SYSLOG_SOCKET: &str = "/dev/log";

pub struct Routes {
    pub records: Records,
    pub zone: TimeZone,
    /// Without it, what is meant for `diags.log` goes to standard error.
    pub file: Option<Arc<Sink>>,
    pub errors: Option<Arc<Sink>>,
    pub stdout: Option<Arc<Sink>>,
    pub syslog: Option<Arc<Sink>>,
}

impl Routes {
    pub fn unconfigured() -> Routes {
        Routes {
            records: Records::default(),
            zone: TimeZone::UTC,
            file: None,
            errors: None,
            stdout: None,
            syslog: None,
        }
    }

    pub fn open(config: &Config, identity: &Identity, sinks: &mut Sinks) -> io::Result<Routes> {
        let routes = Routes { records: config.records.clone(), zone: identity.zone.clone(), ..Routes::unconfigured() };
        let all =
            [Level::ERROR, Level::WARN, Level::INFO, Level::DEBUG, Level::TRACE].map(|level| routes.outputs(level));
        let stdout = all.iter().any(|outputs| outputs.stdout).then(|| Output::plain(Destination::Stdout));
        let syslog =
            all.iter().any(|outputs| outputs.syslog).then(|| Output::plain(Destination::Syslog(SYSLOG_SOCKET.into())));
        let mut open =
            |output: &Option<Output>| output.as_ref().map(|output| sinks.open(output, config, identity)).transpose();
        let (file, errors) = (open(&config.logging.diagnostics)?, open(&config.logging.errors)?);
        Ok(Routes { file, errors, stdout: open(&stdout)?, syslog: open(&syslog)?, ..routes })
    }

    pub fn is_debugging(&self) -> bool {
        self.records.diags_debug_enabled != Debugging::Off
    }

    /// Whether any message from this place can be written.
    pub fn wants(&self, metadata: &Metadata) -> bool {
        let (target, tags) = (metadata.target(), &self.records.diags_debug_tags);
        match *metadata.level() {
            _ if !metadata.is_event() => false,
            _ if target == ERROR_LOG => self.errors.is_some(),
            _ if target == TAGGED_BY_PLUGIN => self.is_debugging(),
            // The fleet's thread says once what this library would repeat at each attempt to connect.
            _ if target.starts_with("async_nats") => self.is_debugging() && tags.matches(target),
            Level::DEBUG | Level::TRACE => {
                self.is_debugging()
                    && (tags.matches(target) || target.strip_prefix("ringroad_").is_some_and(|rest| tags.matches(rest)))
            }
            _ => true,
        }
    }

    pub fn is_about_another_client(&self, level: Level, marks: &Marks) -> bool {
        let wanted = self.records.diags_debug_client_ip.map(|address| address.to_canonical());
        let is_limited = level > Level::INFO && self.records.diags_debug_enabled == Debugging::OneClient;
        is_limited && (wanted.is_none() || marks.client != wanted)
    }

    /// The least time between two such messages from one place.
    pub fn pause(&self, level: Level, marks: &Marks) -> Duration {
        match level {
            Level::DEBUG | Level::TRACE => self.records.diags_debug_throttling_interval_msec,
            _ if marks.is_throttled => self.records.log_throttling_interval_msec,
            _ => Duration::ZERO,
        }
    }

    pub fn shows_location(&self, level: Level) -> bool {
        match self.records.diags_show_location {
            Locations::None => false,
            Locations::Debug => level > Level::INFO,
            Locations::All => true,
        }
    }

    pub fn outputs(&self, level: Level) -> Outputs {
        match level {
            Level::ERROR => self.records.diags_output_error,
            Level::WARN => self.records.diags_output_warning,
            Level::INFO => self.records.diags_output_note,
            Level::DEBUG => self.records.diags_output_debug,
            Level::TRACE => self.records.diags_output_diag,
        }
    }
}
