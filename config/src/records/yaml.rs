//! Reads `records.yaml`, whose nested keys spell the names of records.

use super::file::Setting;
use super::{GUARDS, Kind, PREFIX, Record};
use crate::problem::Problems;
use crate::text::Source;
use crate::yaml::{self, Node};

/// The top key; the second is what the first releases with this file used.
const ROOTS: [&str; 2] = ["records", "ts"];

pub(crate) fn settings(source: &Source, problems: &mut Problems) -> Vec<Setting> {
    let mut settings = Vec::new();
    for document in yaml::parse_documents(source, problems) {
        // What stands beside the top key is lost, as in Traffic Server.
        let entries = document.entries(&mut Problems::default());
        let loses_guard = entries.iter().any(|(key, node)| !ROOTS.contains(key) && names_guard(key, node));
        let fields = problems.leniently(!loses_guard, |problems| document.fields(&ROOTS, problems));
        if !has_root(&document) && !loses_guard {
            problems.warn(&document.place, "these settings have no effect, since they are not under \"records\"");
        }
        let Some(fields) = fields else { continue };
        for root in ROOTS.iter().filter_map(|root| fields.get(root)) {
            walk(root, PREFIX, &mut settings, problems);
        }
    }
    settings
}

/// Whether the file holds anything under its top key, or is at fault in a way that reading it will report.
pub(crate) fn is_meant_to_be_read(source: &Source) -> bool {
    let documents = yaml::parse_documents(source, &mut Problems::default());
    documents.is_empty() || documents.iter().any(has_root)
}

fn has_root(document: &Node) -> bool {
    document.entries(&mut Problems::default()).iter().any(|(key, _)| ROOTS.contains(key))
}

/// Whether this key, or one beneath it, ends as the name of a guard does.
fn names_guard(key: &str, node: &Node) -> bool {
    let last_part = |name: &str| name.rsplit('.').next().unwrap_or_default().to_owned();
    let is_guard = |guard: &&str| last_part(guard) == last_part(key) && last_part(key) != "filename";
    GUARDS.iter().any(is_guard)
        || ["ip_allow", "servername"].contains(&key)
        || node.entries(&mut Problems::default()).iter().any(|(key, node)| names_guard(key, node))
}

fn walk(mapping: &Node, prefix: &str, settings: &mut Vec<Setting>, problems: &mut Problems) {
    for (key, node) in mapping.entries(problems) {
        let name = format!("{prefix}{key}");
        if problems.is_full() {
            return;
        } else if node.is_mapping() {
            walk(node, &(name + "."), settings, problems);
            continue;
        }
        let Some(record) = Record::written(&name, &node.place, problems) else { continue };
        let is_dispensable = record.stand_in_for("").is_some();
        let text =
            problems.leniently(is_dispensable, |problems| if node.is_blank() { Some("") } else { node.text(problems) });
        let value = match (record.kind, text) {
            (_, None) => continue,
            (Kind::Int, Some("true")) => "1",
            (Kind::Int, Some("false")) => "0",
            (_, Some(text)) => text,
        };
        settings.push(Setting { record, value: value.into(), place: node.place.clone() });
    }
}
