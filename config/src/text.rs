//! The one place where files become text, however an editor saved them.

use std::fs;
use std::io::Read;
use std::path::Path;
use std::sync::Arc;

use crate::problem::{Place, Problems, Severity, quoted, unknown};
use crate::{characters, watch};

const MOST_FOLDER_ENTRIES: usize = 100_000;
const LARGEST_FILE_BYTES: u64 = 64 << 20;
/// Stands for bytes that could not be decoded.
const UNDECODED: char = char::REPLACEMENT_CHARACTER;

/// A decoded file, with `\n` between its lines.
#[derive(Debug)]
pub(crate) struct Source {
    name: Arc<str>,
    pub text: String,
    /// For a text joined from several files, the name of each and the number of lines before it.
    parts: Vec<(Arc<str>, usize)>,
}

impl Source {
    /// Reads `name`, which is relative to `folder` unless absolute. Nothing if it does not exist. A file that
    /// exists but cannot be read is an error, and comes back empty.
    pub fn read(folder: &Path, name: &str, problems: &mut Problems) -> Option<Source> {
        Self::read_with(folder, name, |_| true, problems)
    }

    /// Like [`read`](Self::read). An invisible character gets only a warning on a line that is not vital without it.
    pub fn read_with(folder: &Path, name: &str, is_vital: fn(&str) -> bool, problems: &mut Problems) -> Option<Source> {
        let path = folder.join(name);
        if watch::is_absent(&path) {
            watch::note_presence(&path);
            return None;
        }
        let text = problems.check(&Place::outside_files(name), read_bytes(&path).and_then(|bytes| decode(&bytes)));
        let source =
            Source { name: name.into(), text: excuse_xml_comments(text.unwrap_or_default()), parts: Vec::new() };
        source.check_characters(is_vital, problems);
        Some(source)
    }

    /// The files that `name` stands for: itself, or those in it in the order of their names if it is a folder.
    pub fn names_in(folder: &Path, name: &str) -> Result<Vec<String>, String> {
        let path = folder.join(name);
        if !path.is_dir() {
            return Ok(vec![name.into()]);
        }
        let files = entries(&path)?.into_iter().filter(|file| !path.join(file).is_dir());
        Ok(files.map(|file| format!("{}/{file}", name.trim_end_matches('/'))).collect())
    }

    /// Several files as one text, in which each line keeps its own place.
    pub fn join(name: &str, sources: Vec<Source>) -> Source {
        let (mut joined, mut lines) = (Source { name: name.into(), text: String::new(), parts: Vec::new() }, 0);
        for source in sources {
            joined.parts.push((source.name, lines));
            joined.text.extend(source.text.lines().inspect(|_| lines += 1).flat_map(|line| [line, "\n"]));
        }
        joined
    }

    /// Text that comes from no file.
    pub fn given(name: String, text: String) -> Source {
        Source { name: name.into(), text, parts: Vec::new() }
    }

    pub fn is_yaml(&self) -> bool {
        self.name.ends_with(".yaml")
    }

    pub fn place(&self, line: usize) -> Place {
        let part = self.parts.iter().rfind(|(_, before)| *before < line);
        let (file, line) = part.map_or((&self.name, line), |(name, before)| (name, line - before));
        Place { file: file.clone(), line: line.try_into().unwrap_or(u32::MAX) }
    }

    /// The trimmed lines that are neither blank nor comments.
    pub fn lines(&self) -> impl Iterator<Item = (Place, &str)> {
        let lines = self.text.lines().map(str::trim).enumerate();
        lines
            .filter(|(_, line)| !line.is_empty() && !line.starts_with('#'))
            .map(|(at, line)| (self.place(at + 1), line))
    }

    /// Reports typographic quotes. It is for files of rules, in which they would keep a rule from matching.
    pub fn check_quotes(&self, problems: &mut Problems) {
        for (place, line) in self.lines() {
            problems.check(&place, characters::check_quotes(without_comment(line)));
        }
    }

    /// Comments may be in any encoding. A setting may not, since its bytes would be a guess.
    fn check_characters(&self, is_vital: fn(&str) -> bool, problems: &mut Problems) {
        for (place, line) in self.lines() {
            let line = without_comment(line);
            if line.contains(UNDECODED) {
                problems.error(&place, "this line is not UTF-8; save the file as UTF-8");
            } else if let Err(cause) = characters::check_visible(line) {
                let is_vital = is_vital(&line.replace(|it: char| !it.is_ascii_graphic(), ""));
                problems.add(if is_vital { Severity::Error } else { Severity::Warning }, &place, cause);
            }
        }
    }
}

/// They too may be in any encoding. Only XML begins with `<`.
fn excuse_xml_comments(text: String) -> String {
    if !text.trim_start().starts_with('<') {
        return text;
    }
    let excuse = |part: &str| match part.split_once("<!--") {
        Some((before, comment)) => format!("{before}<!--{}", comment.replace(UNDECODED, "?")),
        None => part.into(),
    };
    text.split_inclusive("-->").map(excuse).collect()
}

/// The names in a folder, in order and without hidden ones.
pub(crate) fn entries(path: &Path) -> Result<Vec<String>, String> {
    let names = list(path);
    watch::note_names(path, &names);
    names
}

fn list(path: &Path) -> Result<Vec<String>, String> {
    let failed = |error| format!("cannot read {}: {error}", path.display());
    let mut names = Vec::new();
    for (count, entry) in fs::read_dir(path).map_err(failed)?.enumerate() {
        if count == MOST_FOLDER_ENTRIES {
            return Err(format!("{} holds more than {MOST_FOLDER_ENTRIES} files", path.display()));
        }
        names.push(entry.map_err(failed)?.file_name().to_string_lossy().into_owned());
    }
    names.retain(|name| !name.starts_with('.'));
    names.sort_unstable();
    Ok(names)
}

/// The line up to a `#` that starts a word.
pub(crate) fn without_comment(line: &str) -> &str {
    let starts_word = |at: &usize| *at == 0 || line[..*at].ends_with([' ', '\t']);
    line.match_indices('#').map(|(at, _)| at).find(starts_word).map_or(line, |at| line[..at].trim_end())
}

/// The `key=value` pairs of a line, with keys in lower case. A value in double quotes may hold spaces.
pub(crate) fn pairs(line: &str) -> Result<Vec<(String, &str)>, String> {
    let mut pairs: Vec<(String, &str)> = Vec::new();
    for (key, value) in pairs_as_written(line)? {
        match pairs.iter().find(|(earlier, _)| *earlier == key) {
            _ if value.is_empty() => return Err(format!("{} has no value", quoted(&key))),
            Some((_, earlier)) if *earlier != value => return Err(format!("{} appears twice", quoted(&key))),
            Some(_) => {}
            None => pairs.push((key, value)),
        }
    }
    Ok(pairs)
}

/// Like [`pairs`], but a key may be repeated and a value may be empty.
pub(crate) fn pairs_as_written(line: &str) -> Result<Vec<(String, &str)>, String> {
    const MOST_PAIRS: usize = 40;
    let mut pairs: Vec<(String, &str)> = Vec::new();
    let mut rest = line.trim_start();
    while !rest.is_empty() && !rest.starts_with('#') {
        let word = rest.split([' ', '\t']).next().unwrap_or_default();
        let Some((key, _)) = word.split_once('=').filter(|(key, _)| !key.is_empty()) else {
            return Err(format!("expected key=value with no spaces around the sign, not {}", quoted(word)));
        };
        let after = &rest[key.len() + 1..];
        let (value, later) = match after.strip_prefix('"') {
            Some(inside) => {
                inside.split_once('"').ok_or_else(|| format!("the quote after {} is not closed", quoted(key)))?
            }
            None => after.split_once([' ', '\t']).unwrap_or((after, "")),
        };
        let key = key.to_ascii_lowercase();
        if pairs.len() == MOST_PAIRS {
            return Err(format!("more than {MOST_PAIRS} settings on one line"));
        }
        pairs.push((key, value));
        rest = later.trim_start();
    }
    Ok(pairs)
}

/// Between double quotes, Traffic Server reads two backslashes as one.
pub(crate) fn unescape_quoted(line: &str) -> String {
    let parts = line.split('"').enumerate();
    parts
        .map(|(at, part)| if at % 2 == 1 { part.replace(r"\\", r"\") } else { part.into() })
        .collect::<Vec<_>>()
        .join("\"")
}

pub(crate) fn parse_switch(text: &str) -> Result<bool, String> {
    match text.to_ascii_lowercase().as_str() {
        "true" | "yes" | "y" | "on" => Ok(true),
        "false" | "no" | "n" | "off" => Ok(false),
        _ => Err(format!("expected true or false, not {}", quoted(text))),
    }
}

/// The value that a word stands for.
pub(crate) fn parse_choice<T: Copy>(what: &str, word: &str, choices: &[(&str, T)]) -> Result<T, String> {
    let found = choices.iter().find(|(name, _)| name.eq_ignore_ascii_case(word)).map(|(_, value)| *value);
    found.ok_or_else(|| unknown(what, word, &choices.iter().map(|(name, _)| *name).collect::<Vec<_>>()))
}

pub(crate) fn read_bytes(path: &Path) -> Result<Vec<u8>, String> {
    let bytes = read_whole(path);
    watch::note_content(path, &bytes);
    bytes
}

fn read_whole(path: &Path) -> Result<Vec<u8>, String> {
    let failed = |error| format!("cannot read {}: {error}", path.display());
    // Opening a pipe would block, and a device may never end. A link to /dev/null is a usual way to empty a file.
    if !fs::metadata(path).map_err(failed)?.is_file()
        && !fs::canonicalize(path).is_ok_and(|to| to == Path::new("/dev/null"))
    {
        return Err(format!("{} is not a regular file", path.display()));
    }
    let mut bytes = Vec::new();
    fs::File::open(path).and_then(|file| file.take(LARGEST_FILE_BYTES + 1).read_to_end(&mut bytes)).map_err(failed)?;
    if bytes.len() as u64 > LARGEST_FILE_BYTES {
        return Err(format!("the file is larger than {} MiB", LARGEST_FILE_BYTES >> 20));
    }
    Ok(bytes)
}

/// UTF-8, unless a byte-order mark says UTF-16. Every kind of line ending becomes `\n`.
pub(crate) fn decode(bytes: &[u8]) -> Result<String, String> {
    let (text, ..) = encoding_rs::UTF_8.decode(bytes);
    if text.contains('\0') {
        return Err("the file holds NUL bytes, so it is not UTF-8 text; save it as UTF-8".into());
    }
    Ok(text.replace("\r\n", "\n").replace('\r', "\n"))
}
