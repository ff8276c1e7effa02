//! Reads `records.yaml`, whose nested keys spell the names of records.

use super::file::Setting;
use super::{Kind, PREFIX, Record};
use crate::problem::Problems;
use crate::text::Source;
use crate::yaml::{self, Node};

/// The top key; the second is what the first releases with this file used.
const ROOTS: [&str; 2] = ["records", "ts"];

pub(crate) fn settings(source: &Source, problems: &mut Problems) -> Vec<Setting> {
    let mut settings = Vec::new();
    for document in yaml::parse_documents(source, problems) {
        // Without the top key, every setting would be lost.
        let has_root = document.entries(&mut Problems::default()).iter().any(|(key, _)| ROOTS.contains(key));
        let Some(fields) = problems.leniently(has_root, |problems| document.fields(&ROOTS, problems)) else { continue };
        for root in ROOTS.iter().filter_map(|root| fields.get(root)) {
            walk(root, PREFIX, &mut settings, problems);
        }
    }
    settings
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
