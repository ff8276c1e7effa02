//! Holds the table of records to its word, by reading the workspace's source.

use std::collections::HashSet;
use std::fs;
use std::path::{Path, PathBuf};

use regex::Regex;
use ringroad_config::{Record, Status};

fn sources(folder: &Path, found: &mut Vec<PathBuf>) {
    for path in fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()) {
        let name = path.file_name().unwrap().to_string_lossy();
        if name.ends_with(".rs") {
            found.push(path);
        } else if path.is_dir() && !name.starts_with('.') && !["target", "tests", "fuzz"].contains(&&*name) {
            sources(&path, found);
        }
    }
}

#[test]
fn every_record_that_works_is_read_by_the_product() {
    let (mut paths, mut declared, mut read) = (Vec::new(), Vec::new(), HashSet::new());
    sources(Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap(), &mut paths);
    let (row, word) = (Regex::new(r"=> (\w+):").unwrap(), Regex::new(r"[a-z][a-z0-9_]+").unwrap());
    for path in paths {
        let text = fs::read_to_string(&path).unwrap();
        let product = text.split("#[cfg(test)]\nmod tests {").next().unwrap();
        let code = product.lines().filter(|line| !line.trim_start().starts_with("//"));
        if path.parent().unwrap().ends_with("records/table") {
            declared.extend(row.captures_iter(&text).map(|found| found[1].to_owned()));
        } else {
            read.extend(code.flat_map(|line| word.find_iter(line)).map(|found| found.as_str().to_owned()));
        }
    }

    let working = Record::all().iter().filter(|record| matches!(record.status, Status::Works(_)));
    assert_eq!(declared.len(), working.count());
    declared.retain(|field| !read.contains(field));
    assert!(declared.is_empty(), "these are never read: {declared:?}");
}

#[test]
fn few_records_are_unsupported() {
    let is_unsupported = |record: &&Record| matches!(record.status, Status::Unsupported(_) | Status::Refused(_));

    assert!(Record::all().iter().filter(is_unsupported).count() <= 45);
}
