//! Traffic Server's files that ringroad does not act on. One that holds rules is never passed over in silence.

use std::path::Path;

use crate::problem::Problems;
use crate::problem::Severity::{self, Warning};
use crate::records::Records;
use crate::text::Source;

/// A file's usual name, the record that can rename it, how bad it is to ignore the file, and why.
type Unread = (&'static str, Option<&'static str>, Severity, &'static str);

const FILES: &[Unread] = &[
    // This takes effect only through a record, and using that is an error.
    (
        "socks.config",
        Some("proxy.config.socks.socks_config_file"),
        Warning,
        "SOCKS is not implemented yet, so this file has no effect",
    ),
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
}
