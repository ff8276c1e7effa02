//! Databases in MaxMind's format, each in memory once however many rules name it.

use std::net::IpAddr;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, Weak};
use std::time::SystemTime;

use maxminddb::{PathElement, Reader};
use ringroad_plugins::{Result, Setup};
use serde::Deserialize;

use crate::syntax::lock;

pub struct Database {
    reader: Reader<Vec<u8>>,
    file: (PathBuf, u64, SystemTime),
}

impl Database {
    /// A reload opens it anew when the file has changed.
    pub fn open(setup: &mut Setup<'_>, name: &str) -> Result<Arc<Self>> {
        static OPEN: Mutex<Vec<Weak<Database>>> = Mutex::new(Vec::new());
        let path = setup.depend_on(name);
        let unusable = |why: &dyn std::fmt::Display| format!("cannot read the database {}: {why}", path.display());
        let metadata = path.metadata().map_err(|error| unusable(&error))?;
        if !metadata.is_file() {
            return Err(unusable(&"it is not a file").into());
        }
        let (file, mut open) = ((path.clone(), metadata.len(), metadata.modified()?), lock(&OPEN));
        open.retain(|database| database.strong_count() > 0);
        if let Some(database) = open.iter().filter_map(Weak::upgrade).find(|database| database.file == file) {
            return Ok(database);
        }
        let database = Arc::new(Self { reader: Reader::open_readfile(&path).map_err(|error| unusable(&error))?, file });
        open.push(Arc::downgrade(&database));
        Ok(database)
    }

    /// `header_rewrite` names one database for all its lines. This makes `named` that one, or else gives the one that is.
    pub fn for_all_rules(named: Option<Arc<Self>>) -> Option<Arc<Self>> {
        static LATEST: Mutex<Weak<Database>> = Mutex::new(Weak::new());
        named.inspect(|database| *lock(&LATEST) = Arc::downgrade(database)).or_else(|| lock(&LATEST).upgrade())
    }

    pub fn knows(&self, address: IpAddr) -> bool {
        self.reader.lookup(address).is_ok_and(|entry| entry.has_data())
    }

    /// The value under these keys in the entry for `address`.
    pub fn get<'a, T: Deserialize<'a>>(&'a self, address: IpAddr, keys: &[&str]) -> Option<T> {
        let path: Vec<_> = keys.iter().map(|key| PathElement::Key(key)).collect();
        self.reader.lookup(address).ok()?.decode_path(&path).ok()?
    }

    /// The two letters of ISO 3166.
    pub fn country(&self, address: IpAddr) -> Option<&str> {
        self.get(address, &["country", "iso_code"]).or_else(|| self.get(address, &["country_code"]))
    }
}
