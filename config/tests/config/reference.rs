//! Makes `docs/records.md` from the table of records.

use std::collections::BTreeMap;
use std::fmt::Write;
use std::path::Path;
use std::{env, fs};

use ringroad_config::{Record, Status};

const OPENING: &str = "\
# Records

Every record that ringroad knows. Names are shown without `proxy.config.`.
[Configuration](configuration.md) explains how to set them.

This page is made from the table in `config/src/records/table/`. After a change there, run
`UPDATE_DOCS=1 cargo test -p ringroad-config reference`.

## Records that work

| Record | Type | Default | Values | Effect |
|---|---|---|---|---|
";

/// The heading and the first sentence for each status other than working.
const SECTIONS: [(&str, &str); 3] = [
    (
        "Unsupported records that stop the start",
        "Ignoring these would be unsafe, so a value other than the default is an error.",
    ),
    ("Unsupported records", "A value other than the default gets a warning and has no effect."),
    (
        "Records that do not apply",
        "These tune machinery that ringroad does not have. A value other than the default gets a warning.",
    ),
];

fn page() -> Result<String, std::fmt::Error> {
    let mut records: Vec<_> =
        Record::all().iter().map(|record| (record.name().replace("proxy.config.", ""), record)).collect();
    records.sort_by(|(a, _), (b, _)| a.cmp(b));
    let mut page = OPENING.to_owned();
    let mut by_reason: [BTreeMap<&str, Vec<String>>; 3] = Default::default();
    for (name, record) in records {
        let (section, reason) = match record.status {
            Status::Works(effect) => {
                let default = if record.default.is_empty() { "NULL" } else { record.default };
                let default = default.replace(env!("CARGO_PKG_VERSION"), "VERSION");
                writeln!(page, "| `{name}` | {} | `{default}` | {} | {effect} |", record.kind, record.limits())?;
                continue;
            }
            Status::Refused(reason) => (0, reason),
            Status::Unsupported(reason) => (1, reason),
            Status::NotApplicable(reason) => (2, reason),
        };
        by_reason[section].entry(reason).or_default().push(format!("`{name}`"));
    }
    for ((heading, opening), reasons) in SECTIONS.iter().zip(by_reason).filter(|(_, reasons)| !reasons.is_empty()) {
        writeln!(page, "\n## {heading}\n\n{opening}\n\n| Reason | Records |\n|---|---|")?;
        for (reason, names) in reasons {
            writeln!(page, "| {reason} | {} |", names.join(", "))?;
        }
    }
    Ok(page)
}

#[test]
fn the_reference_page_is_current() {
    let (path, page) = (Path::new(env!("CARGO_MANIFEST_DIR")).join("../docs/records.md"), page().unwrap());
    if env::var_os("UPDATE_DOCS").is_some() {
        fs::write(&path, &page).unwrap();
    }

    let is_current = fs::read_to_string(path).is_ok_and(|written| written == page);
    assert!(is_current, "docs/records.md is out of date; run UPDATE_DOCS=1 cargo test -p ringroad-config reference");
}
