//! The file of `compress.so`, and what it says of a request or a response.

use super::coding::{Coding, Effort};
use crate::options::leading_number;
use crate::syntax::{lines, read_settings, warn_of_argument};
use ringroad_plugins::{Fields, Records, Response, Result, Scope, Setup};

/// One section of the file. It takes nothing over from the lines before it.
pub struct Site {
    pub host: String,
    pub is_enabled: bool,
    pub stores_result: bool,
    /// Whether the origin is kept from compressing.
    pub hides_codings: bool,
    pub flushes: bool,
    pub on_range: OnRange,
    pub codings: Vec<Coding>,
    pub effort: Effort,
    /// Each with whether a match is in favour, like the next.
    urls: Vec<(glob::Pattern, bool)>,
    types: Vec<(glob::Pattern, bool)>,
    ignores_type_parameters: bool,
    /// Without any, 200 and 206.
    statuses: Vec<u16>,
    least_bytes: u64,
}

/// What becomes of a request for a range. A part of a body is never compressed.
#[derive(Clone, Copy, PartialEq)]
pub enum OnRange {
    Pass,
    CompressIfWhole,
    DropRange,
    DropCodings,
}

/// The settings that take one word. It may be on a later line.
const WITH_ONE_WORD: [&str; 13] = [
    "enabled",
    "cache",
    "remove-accept-encoding",
    "flush",
    "range-request",
    "allow",
    "compressible-content-type",
    "content_type_ignore_parameters",
    "minimum-content-length",
    "gzip-compression-level",
    "brotli-compression-level",
    "brotli-lgwin",
    "zstd-compression-level",
];

pub fn read(setup: &mut Setup<'_>) -> Result<Vec<Site>> {
    let file = setup.arguments().first().map_or("", String::as_str);
    setup.arguments().iter().skip(1).for_each(|argument| warn_of_argument(setup, argument));
    let text = match (!file.is_empty()).then(|| read_settings(setup, file)).transpose() {
        Ok(text) => text.unwrap_or_default(),
        // A global one is left out, with a warning.
        Err(error) if setup.scope() == Scope::Global => return Err(error),
        Err(error) => {
            setup.warn(format_args!("nothing is compressed: {error}"));
            return Ok(vec![Site::new("")]);
        }
    };
    let sites = parse(&text, &mut |number, why| setup.warn_at(file, number, why));
    if !sites.iter().any(Site::has_types) {
        setup.warn("there is no compressible-content-type, so nothing is compressed");
    }
    setup.record("proxy.config.http.normalize_ae");
    let kept: &[_] = match reduction(setup.records()) {
        0 => &Coding::BY_PREFERENCE,
        1 => &[Coding::Gzip],
        _ => &[Coding::Gzip, Coding::Brotli],
    };
    for lost in Coding::BY_PREFERENCE
        .iter()
        .filter(|it| !kept.contains(it) && sites.iter().any(|site| site.codings.contains(it)))
    {
        setup.warn(format_args!(
            "proxy.config.http.normalize_ae removes {} from requests, unless a rule overrides it",
            lost.name()
        ));
    }
    Ok(sites)
}

/// The file is a series of words, so that a line may have several settings.
fn parse(text: &str, warn: &mut dyn FnMut(usize, String)) -> Vec<Site> {
    let words = lines(text).flat_map(|(number, line)| {
        line.split_whitespace().take_while(|word| !word.starts_with('#')).map(move |word| (number, word))
    });
    let (mut sites, mut site, mut words) = (Vec::new(), Site::new(""), words.peekable());
    while let Some((number, name)) = words.next() {
        let values: Vec<_> = if let Some(host) = name.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')) {
            sites.push(std::mem::replace(&mut site, Site::new(host)));
            continue;
        } else if WITH_ONE_WORD.contains(&name) {
            vec![words.next().map_or("", |(_, word)| word)]
        } else if matches!(name, "supported-algorithms" | "compressible-status-code") {
            site.codings.retain(|_| name != "supported-algorithms");
            let rest_of_line = std::iter::from_fn(|| words.next_if(|(own, _)| *own == number));
            rest_of_line.flat_map(|(_, word)| word.split(',')).filter(|item| !item.is_empty()).collect()
        } else {
            warn(number, format!("{name:?} is unknown, and ignored"));
            // Its value needs no warning of its own.
            words.next_if(|(own, word)| *own == number && !WITH_ONE_WORD.contains(word));
            continue;
        };
        for value in values {
            if let Err(error) = site.set(name, value, &mut |why| warn(number, format!("{name}: {why}"))) {
                warn(number, format!("{name} {value:?} is ignored: {error}"));
            }
        }
    }
    sites.push(site);
    sites
}

/// The value of `proxy.config.http.normalize_ae`.
pub fn reduction(records: &Records) -> u8 {
    records.http_normalize_ae as u8
}

impl Site {
    fn new(host: &str) -> Self {
        Self {
            host: host.to_ascii_lowercase(),
            is_enabled: true,
            stores_result: true,
            hides_codings: false,
            flushes: false,
            on_range: OnRange::Pass,
            codings: vec![Coding::Gzip],
            effort: Effort::USUAL,
            urls: Vec::new(),
            types: Vec::new(),
            ignores_type_parameters: false,
            statuses: Vec::new(),
            least_bytes: 1024,
        }
    }

    fn set(&mut self, name: &str, value: &str, warn: &mut dyn FnMut(String)) -> Result<()> {
        let mut is_on = || {
            if !matches!(value, "true" | "false") {
                warn(format!("{value:?} is read as false"));
            }
            value == "true"
        };
        match (name, value) {
            (_, "") => return Err("expected a value".into()),
            ("enabled", _) => self.is_enabled = is_on(),
            ("cache", _) => self.stores_result = is_on(),
            ("remove-accept-encoding", _) => self.hides_codings = is_on(),
            ("flush", _) => self.flushes = is_on(),
            ("content_type_ignore_parameters", _) => self.ignores_type_parameters = is_on(),
            ("range-request", "false" | "no-compression") => self.on_range = OnRange::Pass,
            ("range-request", "true" | "none") => self.on_range = OnRange::CompressIfWhole,
            ("range-request", "remove-range") => self.on_range = OnRange::DropRange,
            ("range-request", "remove-accept-encoding") => self.on_range = OnRange::DropCodings,
            ("range-request", _) => return Err("expected true, false, remove-range or remove-accept-encoding".into()),
            ("supported-algorithms", _) => {
                let coding = Coding::BY_PREFERENCE.into_iter().find(|coding| coding.name() == value);
                self.codings.push(coding.ok_or("expected zstd, br, gzip or deflate")?);
            }
            ("allow", _) => self.urls.push(wildcard(value, warn)?),
            ("compressible-content-type", _) => self.types.push(wildcard(value, warn)?),
            ("compressible-status-code", _) => self.statuses.push(leading_number(value, 100..=999, warn)?),
            ("minimum-content-length", _) => self.least_bytes = leading_number(value, 0..=u64::MAX, warn)?,
            ("gzip-compression-level", _) => self.effort.gzip = leading_number(value, 1..=9, warn)?,
            ("brotli-compression-level", _) => self.effort.brotli = leading_number(value, 0..=11, warn)?,
            ("brotli-lgwin", _) => self.effort.brotli_window_bits = leading_number(value, 10..=24, warn)?,
            _ => self.effort.zstd = leading_number(value, 1..=22, warn)?,
        }
        Ok(())
    }

    pub fn has_types(&self) -> bool {
        !self.types.is_empty()
    }

    /// The first pattern that matches decides.
    pub fn allows(&self, url: impl FnOnce() -> String) -> bool {
        self.urls.is_empty() || {
            let url = url();
            self.urls.iter().find(|(pattern, _)| pattern.matches(&url)).is_some_and(|(_, is_allowed)| *is_allowed)
        }
    }

    pub fn coding_for(&self, request: &Fields) -> Option<Coding> {
        Coding::BY_PREFERENCE.into_iter().find(|coding| self.codings.contains(coding) && coding.is_accepted(request))
    }

    /// Whether the response is of a kind to compress. Of the patterns for types, the last that matches decides.
    pub fn takes(&self, response: &Response) -> bool {
        let (fields, status) = (&response.fields, response.status());
        let text = |name| fields.members(name).next().and_then(|value| str::from_utf8(value).ok());
        let len = text("Content-Length").and_then(|len| len.parse::<u64>().ok()).filter(|_| status != 206);
        let is_listed = |kind: &str| {
            let matches = |pattern: &glob::Pattern| match kind.split_once(';') {
                Some((bare, _)) if self.ignores_type_parameters && !pattern.as_str().contains(';') => {
                    pattern.matches(bare.trim_end())
                }
                _ => pattern.matches(kind),
            };
            self.types.iter().rfind(|(pattern, _)| matches(pattern)).is_some_and(|(_, is_listed)| *is_listed)
        };
        (self.statuses.contains(&status) || self.statuses.is_empty() && matches!(status, 200 | 206))
            && !fields.has("Content-Encoding")
            && len.is_none_or(|len| len >= self.least_bytes.max(1))
            && text("Content-Type").is_some_and(is_listed)
            // RFC 9110 section 7.7.
            && !fields.members("Cache-Control").any(|directive| directive.eq_ignore_ascii_case(b"no-transform"))
    }
}

fn wildcard(text: &str, warn: &mut dyn FnMut(String)) -> Result<(glob::Pattern, bool)> {
    let (pattern, is_in_favour) = text.strip_prefix('!').map_or((text, true), |rest| (rest, false));
    // Two stars mean what one does, and the library would take them for folders.
    let mut letters: Vec<char> = pattern.chars().collect();
    letters.dedup_by(|next, first| (*first, *next) == ('*', '*'));
    let pattern = String::from_iter(letters);
    let pattern = glob::Pattern::new(&pattern).or_else(|_| {
        warn(format!("a [ in {text:?} is not closed, so each stands for itself"));
        glob::Pattern::new(&pattern.replace('[', "[[]"))
    });
    Ok((pattern?, is_in_favour))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn settings_are_words_wherever_the_lines_end() {
        let text = "flush true cache\nfalse\t# not stored\ncompressible-status-code 200\ncompressible-status-code 404, x\n\
                    supported-algorithms lzma,br minimum-content-length\n[a.test] enabled yes minimum-content-length 9k";

        let sites = parse(text, &mut |_, _| {});

        let [all, own] = &sites[..] else { panic!("there are {} sections", sites.len()) };
        assert_eq!((all.flushes, all.stores_result, &all.statuses[..]), (true, false, &[200, 404][..]));
        assert!(all.codings == [Coding::Brotli]);
        assert_eq!((&*own.host, own.is_enabled, own.least_bytes), ("a.test", false, 9));
    }
}
