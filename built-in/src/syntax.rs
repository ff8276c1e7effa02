//! What the plugins' arguments and files have in common.

use std::net::IpAddr;
use std::ops::RangeInclusive;
use std::str::FromStr;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::SystemTime;

use ipnet::IpNet;
use ringroad_config::characters::{check_quotes, check_visible};

use ringroad_plugins::{Error, Fields, Lookup, Pattern, Result, Scope, Setup, Url};

/// The options that [`scan`](crate::options::scan) finds. A value that is lacking is an error.
pub fn options<'a>(setup: &mut Setup<'a>, known: &[&'static str]) -> Result<Vec<(&'static str, &'a str)>> {
    crate::options::scan(setup, known).into_iter().map(|(name, value)| Ok((name, value?))).collect()
}

/// For an argument that is no option, where a plugin takes none.
pub fn warn_of_argument(setup: &mut Setup<'_>, argument: &str) {
    setup.warn(format_args!("the argument {argument:?} is unknown, and ignored"));
}

pub fn expect_scope(setup: &Setup<'_>, scope: Scope) -> Result<()> {
    match scope {
        _ if setup.scope() == scope => Ok(()),
        Scope::Global => Err("it works only as a global plugin, in plugin.config".into()),
        Scope::Rule => Err("it works only on a remap rule, with @plugin".into()),
    }
}

/// Comments may be in any encoding. A setting may not, since its bytes would be a guess.
pub fn read_settings(setup: &mut Setup<'_>, file: &str) -> Result<String> {
    let text = setup.read_text(file)?;
    let is_garbled = |line: &str| {
        let mut words = line.split_whitespace().take_while(|word| !word.starts_with('#'));
        words.any(|word| word.contains(char::REPLACEMENT_CHARACTER))
    };
    if let Some((number, _)) = lines(&text).find(|(_, line)| is_garbled(line)) {
        return Err(Error::new("this line is not UTF-8; save the file as UTF-8").at(file, number));
    }
    Ok(text)
}

/// The lines that are neither blank nor comments, with their numbers.
pub fn lines(text: &str) -> impl Iterator<Item = (usize, &str)> {
    (1..).zip(text.lines().map(str::trim)).filter(|(_, line)| !line.is_empty() && !line.starts_with('#'))
}

/// The line up to a `#` that starts a word outside double quotes.
pub fn without_comment(line: &str) -> &str {
    let mut is_quoted = false;
    for (at, character) in line.char_indices() {
        is_quoted ^= character == '"' && !line[..at].ends_with('\\');
        if character == '#' && !is_quoted && line[..at].ends_with([' ', '\t']) {
            return line[..at].trim_end();
        }
    }
    line
}

/// Refuses invisible characters and typographic quotes, which would keep a rule from matching.
pub fn check_characters(setting: &str) -> Result<()> {
    Ok(check_visible(setting).and_then(|()| check_quotes(setting))?)
}

/// The first word, and what follows it.
pub fn first_word(text: &str) -> (&str, &str) {
    text.split_once(char::is_whitespace).map_or((text, ""), |(word, rest)| (word, rest.trim_start()))
}

/// The name and the value in a line of `records.config`.
pub fn record_line(line: &str) -> Result<(&str, &str)> {
    let (keyword, rest) = first_word(line);
    let (name, rest) = first_word(rest);
    match (keyword, first_word(rest)) {
        ("CONFIG", ("INT" | "FLOAT" | "STRING", value)) if !value.is_empty() => Ok((name, value)),
        _ => Err("expected CONFIG, a name, one of INT, FLOAT and STRING, and a value".into()),
    }
}

pub fn number<T: FromStr + PartialOrd + std::fmt::Display>(text: &str, range: RangeInclusive<T>) -> Result<T> {
    let bad = || format!("expected a number from {} to {}, not {text:?}", range.start(), range.end());
    Ok(text.parse().ok().filter(|number| range.contains(number)).ok_or_else(bad)?)
}

pub fn switch(text: &str) -> Result<bool> {
    match &*text.to_ascii_lowercase() {
        "1" | "true" | "yes" | "on" | "enable" => Ok(true),
        "0" | "false" | "no" | "off" | "disable" => Ok(false),
        _ => Err(format!("expected true or false, not {text:?}").into()),
    }
}

pub fn pattern(text: &str) -> Result<Pattern> {
    Ok(Pattern::new(text)?)
}

/// Whether any of `patterns` matches. It fails if one gives up.
pub fn any_matches<'a>(patterns: impl IntoIterator<Item = &'a Pattern>, subject: &[u8]) -> Result<bool> {
    patterns.into_iter().try_fold(false, |has_matched, pattern| Ok(has_matched || pattern.matches(subject)?))
}

/// A header's name, if `text` is one.
pub fn header_name(text: &str) -> Result<String> {
    Fields::default().set(text, "").map(|()| text.into())
}

/// The scalars of a YAML list, or the one that stands in its place.
pub fn scalars(node: &serde_json::Value) -> impl Iterator<Item = &str> {
    node.as_array().map_or(std::slice::from_ref(node), Vec::as_slice).iter().filter_map(serde_json::Value::as_str)
}

pub fn unix_seconds() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs()
}

/// No update under these locks can be left half done by a panic.
pub fn lock<T>(shared: &Mutex<T>) -> MutexGuard<'_, T> {
    shared.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Addresses, networks and ranges.
#[derive(Default)]
pub struct Addresses(Vec<RangeInclusive<IpAddr>>);

impl Addresses {
    pub fn parse(list: &str) -> Result<Self> {
        let range = |text: &str| match (text.split_once('-'), text.parse::<IpNet>()) {
            (Some((first, last)), _) => Some(first.parse().ok()?..=last.parse().ok()?),
            (None, Ok(network)) => Some(network.network()..=network.broadcast()),
            (None, Err(_)) => text.parse().ok().map(|address: IpAddr| address..=address),
        };
        let is_sound =
            |range: &RangeInclusive<IpAddr>| range.start().is_ipv4() == range.end().is_ipv4() && !range.is_empty();
        let read = |text: &str| match text.parse::<IpNet>() {
            Ok(network) if network.prefix_len() == 0 && !network.addr().is_unspecified() => {
                Err(format!("{text:?} covers every address; give the network's real length after the slash"))
            }
            _ => range(text).filter(is_sound).ok_or_else(|| format!("{text:?} is no address, network or range")),
        };
        Ok(Self(list.split([',', ' ', '\t']).filter(|text| !text.is_empty()).map(read).collect::<Result<_, _>>()?))
    }

    pub fn contains(&self, address: IpAddr) -> bool {
        self.0.iter().any(|range| range.contains(&address.to_canonical()))
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

/// As Traffic Server divides a path: without its first slash, and with its `;parameters` apart.
pub fn path_and_parameters(url: &Url) -> (&[u8], &[u8]) {
    let path = url.path().strip_prefix(b"/").unwrap_or(url.path());
    memchr::memchr(b';', path).map_or((path, &[]), |at| (&path[..at], &path[at + 1..]))
}

/// The same path, of a request's target.
pub fn bare_path(path_and_query: &[u8]) -> &[u8] {
    let path = path_and_query.strip_prefix(b"/").unwrap_or(path_and_query);
    &path[..memchr::memchr2(b'?', b';', path).unwrap_or(path.len())]
}

/// Each `name=value` in the lines of `Cookie`, with its name.
pub fn cookies(fields: &Fields) -> impl Iterator<Item = (&[u8], &[u8])> {
    let pairs = fields.lines("Cookie").flat_map(|line| line.split(|&byte| byte == b';')).map(<[u8]>::trim_ascii);
    pairs.filter(|pair| !pair.is_empty()).map(|pair| (name_in(pair), pair))
}

/// The pairs of a query, without the empty ones.
pub fn query_pairs(url: &Url) -> impl Iterator<Item = &[u8]> {
    url.query().unwrap_or_default().split(|&byte| byte == b'&').filter(|pair| !pair.is_empty())
}

/// The value of the first of `pairs` with this name.
pub fn value_among<'a>(mut pairs: impl Iterator<Item = &'a [u8]>, name: &[u8]) -> Option<&'a [u8]> {
    pairs.find(|pair| name_in(pair) == name).map(|pair| pair.get(name.len() + 1..).unwrap_or_default())
}

pub fn name_in(pair: &[u8]) -> &[u8] {
    &pair[..memchr::memchr(b'=', pair).unwrap_or(pair.len())]
}

pub fn lookup_name(lookup: Option<Lookup>) -> &'static str {
    match lookup {
        None => "none",
        Some(Lookup::Miss) => "miss",
        Some(Lookup::Stale) => "hit-stale",
        Some(Lookup::Fresh) => "hit-fresh",
        Some(Lookup::Skipped) => "skipped",
    }
}

pub fn escaped(value: &[u8], special: &[u8], spell: fn(u8) -> String) -> Vec<u8> {
    value.iter().flat_map(|&byte| if special.contains(&byte) { spell(byte).into_bytes() } else { vec![byte] }).collect()
}

pub fn as_markup_text(value: &[u8]) -> Vec<u8> {
    escaped(value, b"<>&\"'\\", |byte| format!("&#{byte};"))
}
