//! The file of `compress.so`, and what it says of a request or a response.

use super::coding::{Coding, Effort};
use crate::syntax::{first_word, lines, number, read_settings, switch};
use ringroad_plugins::{Fields, Records, Response, Result, Setup};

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

pub fn read(setup: &mut Setup<'_>) -> Result<Vec<Site>> {
    let (mut sites, mut site) = (Vec::new(), Site::new(""));
    let (file, text) = match setup.arguments() {
        [] => ("", String::new()),
        [file] => (&**file, read_settings(setup, file)?),
        _ => return Err("expected the name of one file".into()),
    };
    for (number, line) in lines(&text) {
        let line = line.split(" #").next().unwrap_or_default().trim_end();
        match line.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')) {
            Some(host) => sites.push(std::mem::replace(&mut site, Site::new(host))),
            None => match site.set(first_word(line)) {
                Ok(true) => {}
                Ok(false) => {
                    setup.warn_at(file, number, format_args!("{:?} is unknown, and ignored", first_word(line).0))
                }
                Err(error) => return Err(error.at(file, number)),
            },
        }
    }
    sites.push(site);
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
            statuses: vec![200, 206],
            least_bytes: 1024,
        }
    }

    /// False if there is no such setting.
    fn set(&mut self, (name, value): (&str, &str)) -> Result<bool> {
        let list = || value.split([',', ' ', '\t']).filter(|item| !item.is_empty());
        let coding = |name: &str| {
            let found = Coding::BY_PREFERENCE.into_iter().find(|coding| coding.name() == name);
            found.ok_or_else(|| format!("expected zstd, br, gzip or deflate, not {name:?}"))
        };
        match (name, value) {
            ("enabled", _) => self.is_enabled = switch(value)?,
            ("cache", _) => self.stores_result = switch(value)?,
            ("remove-accept-encoding", _) => self.hides_codings = switch(value)?,
            ("flush", _) => self.flushes = switch(value)?,
            ("range-request", "false" | "no-compression") => self.on_range = OnRange::Pass,
            ("range-request", "true" | "none") => self.on_range = OnRange::CompressIfWhole,
            ("range-request", "remove-range") => self.on_range = OnRange::DropRange,
            ("range-request", "remove-accept-encoding") => self.on_range = OnRange::DropCodings,
            ("range-request", _) => return Err("expected true, false, remove-range or remove-accept-encoding".into()),
            ("supported-algorithms", _) => self.codings = list().map(coding).collect::<Result<_, _>>()?,
            ("allow", _) => self.urls.push(wildcard(value)?),
            ("compressible-content-type", _) => self.types.push(wildcard(value)?),
            ("content_type_ignore_parameters", _) => self.ignores_type_parameters = switch(value)?,
            ("compressible-status-code", _) => {
                self.statuses = list().map(|it| number(it, 100..=999)).collect::<Result<_>>()?
            }
            ("minimum-content-length", _) => self.least_bytes = number(value, 0..=u64::MAX)?,
            ("gzip-compression-level", _) => self.effort.gzip = number(value, 1..=9)?,
            ("brotli-compression-level", _) => self.effort.brotli = number(value, 0..=11)?,
            ("brotli-lgwin", _) => self.effort.brotli_window_bits = number(value, 10..=24)?,
            ("zstd-compression-level", _) => self.effort.zstd = number(value, 1..=22)?,
            _ => return Ok(false),
        }
        Ok(true)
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
        let is_listed = |mut kind: &str| {
            if self.ignores_type_parameters {
                kind = kind.split(';').next().unwrap_or_default().trim_end();
            }
            self.types.iter().rfind(|(pattern, _)| pattern.matches(kind)).is_some_and(|(_, is_listed)| *is_listed)
        };
        self.statuses.contains(&status)
            && !fields.has("Content-Encoding")
            && len.is_none_or(|len| len >= self.least_bytes.max(1))
            && text("Content-Type").is_some_and(is_listed)
            // RFC 9110 section 7.7.
            && !fields.members("Cache-Control").any(|directive| directive.eq_ignore_ascii_case(b"no-transform"))
    }
}

fn wildcard(text: &str) -> Result<(glob::Pattern, bool)> {
    let (pattern, is_in_favour) = text.strip_prefix('!').map_or((text, true), |rest| (rest, false));
    // Two stars mean what one does, and the library would take them for folders.
    let mut letters: Vec<char> = pattern.chars().collect();
    letters.dedup_by(|next, first| (*first, *next) == ('*', '*'));
    let pattern = glob::Pattern::new(&String::from_iter(letters)).ok().filter(|_| !pattern.is_empty());
    Ok((pattern.ok_or_else(|| format!("expected a pattern with *, ? and […], not {text:?}"))?, is_in_favour))
}
