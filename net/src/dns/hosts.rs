//! Hosts files, and the reading of the resolver's files.

use std::collections::HashMap;
use std::fs::File;
use std::io::Read;
use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use ringroad_config::Family;

use super::family_of;

const LARGEST_FILE_BYTES: u64 = 64 << 20;
/// For a machine whose files leave it out (RFC 6761 section 6.3).
const LOCALHOST: &str = "127.0.0.1 localhost\n::1 localhost";

pub(super) struct Hosts {
    /// One for each file.
    tables: Vec<HashMap<String, Vec<IpAddr>>>,
    /// When the files are to be read again.
    pub expires: Instant,
}

impl Hosts {
    pub fn read(paths: &[PathBuf], lifetime: Duration) -> Self {
        let texts = paths.iter().map(|path| read_file(path)).chain([LOCALHOST.into()]);
        let tables = texts.map(|text| parse(&String::from_utf8_lossy(&text))).collect();
        Self { tables, expires: Instant::now() + lifetime }
    }

    pub fn find(&self, name: &str, families: &[Family]) -> Option<Vec<IpAddr>> {
        let name = name.strip_suffix('.').unwrap_or(name);
        self.tables.iter().filter_map(|table| table.get(name)).find_map(|addresses| {
            let family = families.iter().find(|family| addresses.iter().any(|each| family_of(*each) == **family))?;
            Some(addresses.iter().copied().filter(|each| family_of(*each) == *family).collect())
        })
    }
}

/// Empty if it cannot be read, as with the C library's resolver. Opening a pipe would block, so none is opened.
pub(super) fn read_file(path: &Path) -> Vec<u8> {
    let mut bytes = Vec::new();
    let is_read = path.is_file()
        && File::open(path).and_then(|file| file.take(LARGEST_FILE_BYTES).read_to_end(&mut bytes)).is_ok();
    if is_read { bytes } else { Vec::new() }
}

fn parse(text: &str) -> HashMap<String, Vec<IpAddr>> {
    let mut table = HashMap::<_, Vec<_>>::new();
    for line in text.lines() {
        let mut words = line.split('#').next().unwrap_or_default().split_whitespace();
        let Some(address) = words.next().and_then(|word| word.parse().ok()) else { continue };
        words.for_each(|name| table.entry(name.trim_end_matches('.').to_ascii_lowercase()).or_default().push(address));
    }
    table
}
