//! Access logs and the files for diagnostics: what is written, and where.

mod fields;
mod file;
mod filter;
mod format;
mod settings;

use std::path::PathBuf;
use std::time::Duration;

pub use fields::{End, Fact, Field, Message, Milestone, Notation, Number, Part, Text, Url, UrlPart, Word};
pub use filter::{Action, Condition, Filter, Words};
pub use format::{Aggregate, Escape, Format, Piece, Quotes, Slice};
pub use settings::{Debugging, Facility, Locations, Logged, Outputs, Peers, Permissions, RollOn, Tags};

use crate::records::Records;

/// `logging.yaml`, and the files that records name.
#[derive(Clone, Debug, Default)]
pub struct Logging {
    /// The folder whose space is limited. Unset if nothing is written there.
    pub folder: Option<PathBuf>,
    pub logs: Vec<Log>,
    /// `diags.log`. Unset if no folder is configured: all diagnostics then go to standard error.
    pub diagnostics: Option<Output>,
    /// `error.log`.
    pub errors: Option<Output>,
}

/// One access log.
#[derive(Clone, Debug)]
pub struct Log {
    pub format: Format,
    pub filters: Vec<Filter>,
    pub output: Output,
    pub longest_line_bytes: usize,
}

/// Where lines go, and how that is looked after.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Output {
    pub destination: Destination,
    /// The first line of each new file.
    pub header: Option<String>,
    pub permissions: Permissions,
    pub rolling: Rolling,
    pub pipe_buffer_bytes: Option<usize>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Destination {
    File(PathBuf),
    Pipe(PathBuf),
    Stdout,
    Stderr,
    /// The datagram socket of a syslog daemon.
    Syslog(PathBuf),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Rolling {
    pub on: RollOn,
    pub interval: Duration,
    /// The hour of the local day from which intervals are counted. Unset, they count from the file's start.
    pub offset_hours: Option<u8>,
    pub size_bytes: u64,
    /// The log's claim on the folder's space, as a number of rolled files.
    pub min_count: Option<u32>,
    pub max_count: Option<u32>,
    pub allows_empty: bool,
}

impl Output {
    /// An output without a header that is never rolled.
    pub fn plain(destination: Destination) -> Output {
        Output {
            destination,
            header: None,
            permissions: Permissions(0o640),
            rolling: Rolling { on: RollOn::Never, ..Rolling::of_logs(&Records::default()) },
            pipe_buffer_bytes: None,
        }
    }
}

impl Rolling {
    fn of_logs(records: &Records) -> Rolling {
        Rolling {
            on: records.log_rolling_enabled,
            interval: Duration::from_secs(records.log_rolling_interval_sec),
            offset_hours: Some(records.log_rolling_offset_hr),
            size_bytes: records.log_rolling_size_mb << 20,
            min_count: records.log_rolling_min_count,
            max_count: records.log_rolling_max_count,
            allows_empty: records.log_rolling_allow_empty,
        }
    }

    fn of_diagnostics(records: &Records) -> Rolling {
        Rolling {
            on: records.diags_logfile_rolling_enabled,
            interval: Duration::from_secs(records.diags_logfile_rolling_interval_sec),
            offset_hours: None,
            size_bytes: records.diags_logfile_rolling_size_mb << 20,
            min_count: records.diags_logfile_rolling_min_count,
            max_count: None,
            allows_empty: false,
        }
    }
}
