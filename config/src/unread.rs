//! Traffic Server's files that ringroad does not act on. One that holds rules is never passed over in silence.

use std::path::Path;

use crate::problem::Severity::{self, Error, Warning};
use crate::problem::{Problems, quoted};
use crate::records::Records;
use crate::text::Source;

/// A file's usual name, the record that can rename it, how bad it is to ignore the file, and why.
type Unread = (&'static str, Option<&'static str>, Severity, &'static str);

const FILES: &[Unread] = &[
    ("plugin.yaml", None, Error, "plugins are not implemented yet; requests would pass without them"),
    // This takes effect only through a record, and using that is an error.
    (
        "socks.config",
        Some("proxy.config.socks.socks_config_file"),
        Warning,
        "SOCKS is not implemented yet, so this file has no effect",
    ),
];

/// Plugins that only observe or economise. Any other may guard or redirect requests.
const DISPENSABLE_PLUGINS: &[&str] = &[
    "background_fetch.so",
    "collapsed_forwarding.so",
    "compress.so",
    "remap_stats.so",
    "stats_over_http.so",
    "system_stats.so",
    "tcpinfo.so",
    "xdebug.so",
];

pub(crate) fn report(folder: &Path, records: &Records, problems: &mut Problems) {
    for (usual, record, severity, cause) in FILES {
        let renamed = record.and_then(|record| records.get(record));
        let name = renamed.as_ref().and_then(|value| value.text()).filter(|name| !name.is_empty()).unwrap_or(usual);
        let source = Source::read(folder, name, problems);
        if let Some((place, _)) = source.iter().flat_map(Source::lines).find(|(_, line)| *line != "---") {
            problems.add(*severity, &place, (*cause).into());
        }
    }
    let plugins = Source::read(folder, "plugin.config", problems);
    for (place, line) in plugins.iter().flat_map(Source::lines) {
        let path = line.split_whitespace().next().unwrap_or_default();
        let cause = format!("{} is not loaded: plugins are not implemented yet", quoted(path));
        if path.rsplit('/').next().is_some_and(|name| DISPENSABLE_PLUGINS.contains(&name)) {
            problems.warn(&place, cause);
        } else {
            problems.error(&place, cause + ", and requests would pass without it");
        }
    }
}
