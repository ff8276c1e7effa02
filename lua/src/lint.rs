//! Finds, in a script's text, the uses of `ts` that would fail once a request reaches them.

use mlua::{Table, Value};

use crate::api;
use crate::program::Chunk;

const MOST_FINDINGS: usize = 100;

/// A use that would fail.
#[derive(Clone)]
pub struct Finding {
    pub file: String,
    pub line: usize,
    pub cause: String,
}

/// `globals` are those of a VM that has loaded the script, so what the script has added to `ts` is there.
pub fn examine<'a>(chunks: impl Iterator<Item = &'a Chunk> + Clone, globals: &Table) -> Vec<Finding> {
    let codes: Vec<_> = chunks.clone().map(|chunk| without_comments_and_strings(&chunk.text)).collect();
    let is_assigned =
        |name: &str| codes.iter().flat_map(|code| names(code)).any(|it| it.text == name && it.is_assigned());
    let mut findings = Vec::<Finding>::new();
    for (chunk, code) in chunks.zip(&codes) {
        let has_own_ts = names(code).any(|it| it.text == "ts" && it.is_assigned() && !it.rest.contains("require"));
        for name in names(code).filter(|name| !name.is_assigned()) {
            let cause = match name.text.strip_prefix("ts.").filter(|_| name.is_called() && !has_own_ts) {
                Some(path) => match api::why_absent(path) {
                    Some(reason) => format!("{} will fail: it is not available, since ringroad {reason}", name.text),
                    None if exists(name.text, globals) => continue,
                    None => format!("{} will fail: there is no such function", name.text),
                },
                None if name.text.starts_with("TS_LUA_") && !exists(name.text, globals) => {
                    format!("{} is nil: there is no such constant", name.text)
                }
                None => continue,
            };
            if findings.len() < MOST_FINDINGS && findings.iter().all(|it| it.cause != cause) && !is_assigned(name.text)
            {
                findings.push(Finding { file: chunk.file.clone(), line: name.line, cause });
            }
        }
    }
    findings
}

/// A name with all its dots, such as `ts.http.set_resp`.
struct Name<'a> {
    text: &'a str,
    line: usize,
    /// What comes before it and after it on its line, without the nearest spaces.
    before: &'a str,
    rest: &'a str,
}

impl Name<'_> {
    fn is_called(&self) -> bool {
        self.rest.starts_with(['(', '{', '"'])
    }

    fn is_assigned(&self) -> bool {
        self.before.ends_with("function") || self.rest.starts_with('=') && !self.rest.starts_with("==")
    }
}

fn names(code: &str) -> impl Iterator<Item = Name<'_>> {
    (1..).zip(code.lines()).flat_map(|(line, whole)| {
        let parts = whole.split(|it: char| !(it.is_ascii_alphanumeric() || matches!(it, '_' | '.' | ':')));
        // Two dots join strings.
        let parts = parts.flat_map(|part| part.split("..")).filter(|text| text.starts_with(['t', 'T']));
        parts.map(move |text| {
            let start = text.as_ptr().addr() - whole.as_ptr().addr();
            Name { text, line, before: whole[..start].trim_end(), rest: whole[start + text.len()..].trim_start() }
        })
    })
}

/// What a table with a metatable holds is only known during a request, so all is taken to be there.
fn exists(path: &str, globals: &Table) -> bool {
    let mut parts = path.split(['.', ':']);
    let mut value = parts.next().and_then(|first| globals.get(first).ok()).unwrap_or(Value::Nil);
    for part in parts {
        value = match value {
            Value::Table(table) if table.metatable().is_none() => table.raw_get(part).unwrap_or(Value::Nil),
            other => return !other.is_nil(),
        };
    }
    !value.is_nil()
}

/// Each string becomes one `"`. All stays on its line.
fn without_comments_and_strings(mut rest: &[u8]) -> String {
    let mut code = String::new();
    while let Some(&first) = rest.first() {
        let (len, mark) = match (rest.strip_prefix(b"--"), first) {
            (Some(comment), _) => {
                let line_len = || comment.iter().position(|byte| *byte == b'\n').unwrap_or(comment.len());
                (2 + long_bracket_len(comment).unwrap_or_else(line_len), ' ')
            }
            (None, b'"' | b'\'') => (quoted_len(rest), '"'),
            (None, _) => {
                long_bracket_len(rest).map_or((1, if first.is_ascii() { first.into() } else { ' ' }), |len| (len, '"'))
            }
        };
        let (skipped, after) = rest.split_at(len.min(rest.len()));
        code.push(mark);
        code.extend(skipped[1..].iter().filter(|byte| **byte == b'\n').map(|_| '\n'));
        rest = after;
    }
    code
}

/// The length of the `[==[ ... ]==]` that `text` begins with.
fn long_bracket_len(text: &[u8]) -> Option<usize> {
    let level = text.strip_prefix(b"[")?.iter().take_while(|byte| **byte == b'=').count();
    if text.get(1 + level) != Some(&b'[') {
        return None;
    }
    let close = format!("]{}]", "=".repeat(level));
    Some(text.windows(close.len()).position(|it| it == close.as_bytes()).map_or(text.len(), |at| at + close.len()))
}

fn quoted_len(text: &[u8]) -> usize {
    let mut at = 1;
    while text.get(at).is_some_and(|byte| *byte != text[0]) {
        at += if text[at] == b'\\' { 2 } else { 1 };
    }
    at + 1
}
