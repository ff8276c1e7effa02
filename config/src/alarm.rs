//! Where the alarm script is.

use std::path::{Path, PathBuf};

use crate::problem::Problems;
use crate::records::Records;
use crate::records::file::Places;

/// Nothing if the usual one does not exist. One that the operator has named is kept, and looked for at each alarm.
pub(crate) fn script(root: &Path, records: &Records, places: &Places, problems: &mut Problems) -> Option<PathBuf> {
    let folder = records.alarm_abs_path.as_deref().unwrap_or(&records.bin_path);
    let path = root.join(folder).join(records.alarm_bin.as_deref()?);
    let is_usual = records.alarm_bin == Records::default().alarm_bin && records.alarm_abs_path.is_none();
    let place = ["bin", "abs_path"].into_iter().find_map(|name| places.get(&format!("proxy.config.alarm.{name}")));
    match place.filter(|_| !is_usual) {
        _ if path.is_file() => {}
        Some(place) => problems.warn(place, format!("the alarm script {} does not exist", path.display())),
        None => return None,
    }
    Some(path)
}
