//! YAML that is given to a running server in place of a file. It holds until that file changes.

use std::cell::Cell;
use std::collections::BTreeMap;

use serde_json::{Value as Json, json};
use xxhash_rust::xxh3::xxh3_64;

use crate::problem::{Problems, unknown};
use crate::text::{Source, decode};
use crate::yaml;

/// Each key, with the top keys that its file can have. The first is for a list that is given without one.
const KEYS: [(&str, &[&str]); 9] = [
    ("ip_allow", &["ip_allow", "ip_categories"]),
    ("ip_categories", &["ip_categories"]),
    ("logging", &["logging"]),
    ("records", &["records", "ts"]),
    ("remap", &["remap", "acl_filters"]),
    ("sni", &["sni"]),
    ("ssl_multicert", &["ssl_multicert"]),
    ("storage", &["cache"]),
    ("strategies", &["strategies", "hosts", "groups"]),
];

#[derive(Clone, Debug, Default)]
pub(crate) struct Inline(BTreeMap<String, Entry>);

#[derive(Clone, Debug)]
struct Entry {
    text: String,
    /// A hash of the file that it took the place of, once that has been seen.
    file: Cell<Option<u64>>,
    is_superseded: Cell<bool>,
}

/// The one document in `bytes`, with every scalar as a string. `name` is for messages.
pub fn yaml_to_json(name: &str, bytes: &[u8]) -> Result<Json, String> {
    let (source, mut problems) = (Source::given(name.into(), decode(bytes)?), Problems::default());
    let root = yaml::parse(&source, &mut problems);
    problems.noted().first().map_or_else(|| Ok(root.map_or(Json::Null, |it| it.to_json())), |it| Err(it.to_string()))
}

/// Like [`yaml_to_json`], for a file that may have several documents.
pub fn yaml_documents_to_json(name: &str, bytes: &[u8]) -> Result<Vec<Json>, String> {
    let (source, mut problems) = (Source::given(name.into(), decode(bytes)?), Problems::default());
    let documents = yaml::parse_documents(&source, &mut problems);
    problems
        .noted()
        .first()
        .map_or_else(|| Ok(documents.iter().map(|it| it.to_json()).collect()), |it| Err(it.to_string()))
}

/// The file for `key` that `content` comes to. Each item of a list has the line of its number.
pub(crate) fn source(key: &str, content: &Json) -> Result<Source, String> {
    let known = KEYS.iter().find(|(known, _)| *known == key);
    let (_, tops) = known.ok_or_else(|| unknown("key", key, &KEYS.map(|(key, _)| key)))?;
    let text = match content {
        Json::Object(entries) if entries.keys().any(|top| tops.contains(&top.as_str())) => content.to_string(),
        Json::Array(items) => {
            format!("{{\"{}\": [{}]}}", tops[0], items.iter().map(Json::to_string).collect::<Vec<_>>().join(",\n "))
        }
        _ => json!({ tops[0]: content }).to_string(),
    };
    Ok(named(key, text))
}

fn named(key: &str, text: String) -> Source {
    Source::given(format!("inline {key}.yaml"), text)
}

impl Inline {
    pub fn insert(&mut self, key: &str, text: String, file: Option<u64>) {
        self.0.insert(key.into(), Entry { text, file: file.into(), is_superseded: false.into() });
    }

    pub fn text(&self, key: &str) -> Option<&str> {
        self.0.get(key).map(|entry| &*entry.text)
    }

    /// Keys, texts, and the hashes of the files.
    pub fn entries(&self) -> impl Iterator<Item = (&str, &str, Option<u64>)> {
        let live = self.0.iter().filter(|(_, entry)| !entry.is_superseded.get());
        live.map(|(key, entry)| (&**key, &*entry.text, entry.file.get()))
    }

    /// What was given for `key`, unless the file that `read` gives has changed since.
    pub fn or_file(
        &self,
        key: &str,
        problems: &mut Problems,
        read: impl Fn(&mut Problems) -> Option<Source>,
    ) -> Option<Source> {
        self.instead_of(key, &read).or_else(|| read(problems))
    }

    /// The same, without falling back on the file.
    pub fn instead_of(&self, key: &str, read: impl Fn(&mut Problems) -> Option<Source>) -> Option<Source> {
        let entry = self.0.get(key).filter(|entry| !entry.is_superseded.get())?;
        let file = read(&mut Problems::default()).map_or(0, |source| xxh3_64(source.text.as_bytes()));
        entry.is_superseded.set(entry.file.replace(Some(file)).is_some_and(|earlier| earlier != file));
        (!entry.is_superseded.get()).then(|| named(key, entry.text.clone()))
    }
}
