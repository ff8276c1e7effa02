//! The options of `cachekey.so`.

use std::collections::BTreeMap;

use super::capture::Capture;
use crate::options::{is_true, scan};
use crate::syntax::{any_matches, lines, pattern, read_settings, warn_of_argument};
use ringroad_plugins::{Pattern, Result, Setup};

const OPTIONS: [&str; 23] = [
    "--uri-type [=]",
    "--key-type [=]",
    "--separator [=]",
    "--remove-prefix [=true]",
    "--canonical-prefix [=true]",
    "--static-prefix [=]",
    "--capture-prefix [=]",
    "--capture-prefix-uri [=]",
    "--ua-allowlist --ua-whitelist [=]",
    "--ua-denylist --ua-blacklist [=]",
    "--ua-capture [=]",
    "--include-headers [=]",
    "--capture-header [=]",
    "--include-cookies [=]",
    "--remove-path [=true]",
    "--capture-path [=]",
    "--capture-path-uri [=]",
    "--remove-all-params [=true]",
    "--sort-params [=true]",
    "--include-params [=]",
    "--exclude-params [=]",
    "--include-match-params [=]",
    "--exclude-match-params [=]",
];

#[derive(Default)]
pub struct Settings {
    pub is_pristine: bool,
    pub names_object: bool,
    pub chooses_parent: bool,
    pub separator: String,
    pub drops_prefix: bool,
    pub is_canonical: bool,
    pub static_prefix: Option<String>,
    pub prefix: Option<Capture>,
    pub prefix_of_url: Option<Capture>,
    pub classes: Vec<Class>,
    pub user_agent: Option<Capture>,
    pub fields: Vec<String>,
    pub of_fields: BTreeMap<String, Vec<Capture>>,
    pub cookies: Vec<String>,
    pub drops_path: bool,
    pub path: Option<Capture>,
    pub path_of_url: Option<Capture>,
    pub drops_query: bool,
    pub sorts_query: bool,
    pub included: Names,
    pub excluded: Names,
}

/// A kind of user agent.
pub struct Class {
    pub name: String,
    pub patterns: Vec<Pattern>,
    /// Otherwise it is for those that no pattern matches.
    pub is_for_matches: bool,
}

/// Of a query's parameters.
#[derive(Default)]
pub struct Names {
    exact: Vec<String>,
    patterns: Vec<Pattern>,
}

impl Settings {
    pub fn read(setup: &mut Setup<'_>) -> Result<Self> {
        // Without one of these, requests that are meant to be kept apart would share their responses.
        let separates = |name: &&str| ["--include", "--capture", "--ua"].iter().any(|start| name.starts_with(start));
        let is_known = |name: &&str| OPTIONS.iter().flat_map(|it| it.split(' ')).any(|own| own.starts_with(name));
        let mut names = setup.arguments().iter().filter_map(|argument| argument.split('=').next());
        if let Some(name) = names.find(|name| separates(name) && !is_known(name)) {
            return Err(format!("unknown option {name:?}").into());
        }
        let mut settings = Self { separator: "/".into(), ..Self::default() };
        for (name, value) in scan(setup, &OPTIONS) {
            match (name, value) {
                ("--uri-type" | "--key-type" | "--separator", Err(error)) => {
                    setup.warn(format_args!("{name} is ignored: {error}"))
                }
                (_, value) => settings.set(name, value?, setup)?,
            }
        }
        settings.names_object |= !settings.chooses_parent;
        Ok(settings)
    }

    fn set(&mut self, name: &str, value: &str, setup: &mut Setup<'_>) -> Result<()> {
        let list = || value.split(',').filter(|item| !item.is_empty()).map(String::from);
        let mut is_on = || is_true(value, |why| setup.warn(format_args!("{name}: {why}")));
        let capture = || (!value.is_empty()).then(|| Capture::parse(value)).transpose();
        let pair = |form| value.split_once(':').ok_or_else(|| format!("expected {name}={form}"));
        match name {
            "--uri-type" => match &*value.to_ascii_lowercase() {
                "remap" | "" => self.is_pristine = false,
                "pristine" => self.is_pristine = true,
                _ => return Err("expected --uri-type=remap or --uri-type=pristine".into()),
            },
            "--key-type" => {
                for kind in list() {
                    match &*kind.to_ascii_lowercase() {
                        "cache_key" => self.names_object = true,
                        "parent_selection_url" => self.chooses_parent = true,
                        _ => return Err(format!("expected cache_key or parent_selection_url, not {kind:?}").into()),
                    }
                }
            }
            "--separator" => self.separator = value.into(),
            "--remove-prefix" => self.drops_prefix = is_on(),
            "--canonical-prefix" => self.is_canonical = is_on(),
            "--static-prefix" => self.static_prefix = (!value.is_empty()).then(|| value.into()),
            "--capture-prefix" => self.prefix = capture()?,
            "--capture-prefix-uri" => self.prefix_of_url = capture()?,
            "--ua-allowlist" => self.classes.push(Class::read(pair("CLASS:FILE")?, true, setup)?),
            "--ua-denylist" => self.classes.push(Class::read(pair("CLASS:FILE")?, false, setup)?),
            "--ua-capture" => self.user_agent = capture()?,
            "--include-headers" => self.fields.extend(list()),
            "--capture-header" => {
                let (field, definition) = pair("FIELD:CAPTURE")?;
                self.of_fields.entry(field.into()).or_default().push(Capture::parse(definition)?);
            }
            "--include-cookies" => self.cookies.extend(list()),
            "--remove-path" => self.drops_path = is_on(),
            "--capture-path" => self.path = capture()?,
            "--capture-path-uri" => self.path_of_url = capture()?,
            "--remove-all-params" => self.drops_query = is_on(),
            "--sort-params" => self.sorts_query = is_on(),
            "--include-params" => self.included.exact.extend(list()),
            "--exclude-params" => self.excluded.exact.extend(list()),
            "--include-match-params" => self.included.patterns.push(pattern(value)?),
            "--exclude-match-params" => self.excluded.patterns.push(pattern_for_some_text(value)?),
            _ => warn_of_argument(setup, value),
        }
        Ok(())
    }
}

impl Class {
    fn read((name, file): (&str, &str), is_for_matches: bool, setup: &mut Setup<'_>) -> Result<Self> {
        let text = read_settings(setup, file)?;
        let patterns = lines(&text).map(|(number, line)| {
            let text = line.split('#').next().unwrap_or_default().trim_end();
            pattern_for_some_text(text).map_err(|error| error.at(file, number))
        });
        Ok(Self { name: name.into(), patterns: patterns.collect::<Result<_>>()?, is_for_matches })
    }
}

impl Names {
    pub fn is_empty(&self) -> bool {
        self.exact.is_empty() && self.patterns.is_empty()
    }

    pub fn has(&self, name: &[u8]) -> Result<bool> {
        Ok(self.exact.iter().any(|it| it.as_bytes() == name) || any_matches(&self.patterns, name)?)
    }
}

/// An empty match does not count, or `a*` would match every name.
fn pattern_for_some_text(text: &str) -> Result<Pattern> {
    let plain = pattern(text)?;
    let is_empty_in = |sample: &[u8]| matches!(plain.groups(sample), Ok(Some(groups)) if groups.get(0) == Some(b""));
    if is_empty_in(b"\0") { pattern(&format!(r"(?=(?<rest>(?s:.*)))(?:{text})(?!\k<rest>\z)")) } else { Ok(plain) }
}
