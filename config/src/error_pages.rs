//! Error pages made from the operator's templates, which Traffic Server calls the body factory.

use std::collections::{BTreeMap, HashMap};
use std::path::Path;

use crate::logging::Format;
use crate::problem::{Place, Problems, quoted};
use crate::records::Records;
use crate::records::choices::Customization;
use crate::text::{Source, entries, read_bytes};

const DEFAULT: &str = "default";
const INFO_FILE: &str = ".body_factory_info";
const MOST_BYTES: usize = 64 << 20;
/// Items of an `Accept-*` field beyond these are not looked at.
const MOST_PREFERENCES: usize = 32;

/// The template sets, by the names of their folders.
#[derive(Clone, Debug, Default)]
pub struct ErrorPages {
    sets: BTreeMap<String, Set>,
}

/// What the choice of a template depends on.
#[derive(Clone, Copy, Debug, Default)]
pub struct PageQuery<'a> {
    /// Such as `connect#failed_connect`.
    pub template: &'a str,
    pub accept_language: Option<&'a [u8]>,
    pub accept_charset: Option<&'a [u8]>,
    /// The host that the client named, in lower case and without a port.
    pub host: &'a [u8],
}

/// A response's body, with its `Content-Type` and `Content-Language`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Page<'a> {
    pub body: Vec<u8>,
    pub content_type: &'a str,
    pub language: &'a str,
}

#[derive(Clone, Debug)]
struct Set {
    language: String,
    charset: String,
    content_type: String,
    templates: HashMap<String, Vec<u8>>,
}

impl ErrorPages {
    /// Whether there is no template at all.
    pub fn is_empty(&self) -> bool {
        self.sets.is_empty()
    }

    /// Whether a template shows the value of a metric.
    pub fn names_metric(&self) -> bool {
        let templates = self.sets.values().flat_map(|set| set.templates.values());
        templates.flat_map(|template| fields_of(template)).any(|field| field.is_ok_and(|it| it.names_metric()))
    }

    /// The page for an error; nothing if there is no template for it, or if it would be larger than
    /// `response_max_size`. `expand` gives the value of a log field such as `cquuc` or `{Host}cqh`, which is escaped
    /// for HTML; a field without a value becomes a dash. Suppressing pages is up to the caller.
    pub fn render(
        &self,
        query: &PageQuery,
        records: &Records,
        expand: impl Fn(&str) -> Option<Vec<u8>>,
    ) -> Option<Page<'_>> {
        let preferred = match records.body_factory_enable_customizations {
            Customization::Off => return None,
            Customization::DefaultSet => None,
            Customization::ByLanguage => self.by_language(query),
            Customization::ByHost => str::from_utf8(query.host).ok().and_then(|host| self.sets.get(host)),
        };
        let base = Some(&*records.body_factory_template_base).filter(|base| !matches!(*base, "" | "NONE"));
        let prefixed = base.map(|base| format!("{base}_{}", query.template));
        let (set, template) = preferred.into_iter().chain(self.sets.get(DEFAULT)).find_map(|set| {
            let mut names = prefixed.as_deref().into_iter().chain([query.template, DEFAULT]);
            Some((set, names.find_map(|name| set.templates.get(name))?))
        })?;
        let body = fill(template, records.body_factory_response_max_size, expand)?;
        Some(Page { body, content_type: &set.content_type, language: &set.language })
    }

    /// Reads each folder in `path`, which the configuration calls `name`.
    pub(crate) fn read(path: &Path, name: &str, problems: &mut Problems) -> ErrorPages {
        let (mut sets, mut room) = (BTreeMap::new(), MOST_BYTES);
        let place = Place::outside_files(name);
        let names = problems.check(&place, entries(path)).unwrap_or_default();
        for name in names.into_iter().filter(|name| path.join(name).is_dir()) {
            let set = Set::read(&path.join(&name), &mut room, problems);
            sets.extend(problems.check(&place, set).map(|set| (name.to_ascii_lowercase(), set)));
        }
        ErrorPages { sets }
    }

    /// The set that the client likes best, with ties going to the default one.
    fn by_language(&self, query: &PageQuery) -> Option<&Set> {
        let sets = self.sets.get(DEFAULT).into_iter().chain(self.sets.values());
        let rated = sets.map(|set| {
            (quality(query.accept_language, &set.language) * quality(query.accept_charset, &set.charset), set)
        });
        rated.filter(|(rating, _)| *rating > 0.0).min_by(|a, b| b.0.total_cmp(&a.0)).map(|(_, set)| set)
    }
}

impl Set {
    fn read(path: &Path, room: &mut usize, problems: &mut Problems) -> Result<Set, String> {
        let [mut language, mut charset, mut media_type] = ["en", "utf-8", "text/html"].map(String::from);
        let info = Source::read(Path::new(""), &path.join(INFO_FILE).to_string_lossy(), problems);
        for (place, line) in info.iter().flat_map(Source::lines) {
            let (name, value) = line.split_once(':').unwrap_or((line, ""));
            let value = value.split('#').next().unwrap_or_default().trim();
            let is_fit = !value.is_empty() && value.bytes().all(|byte| byte.is_ascii_graphic());
            match name.trim().to_ascii_lowercase().as_str() {
                "content-language" if is_fit => language = value.into(),
                "content-charset" if is_fit => charset = value.into(),
                "content-type" if is_fit => media_type = value.into(),
                _ => problems.warn(
                    &place,
                    format!("{} is ignored; expected Content-Language, -Charset or -Type and one word", quoted(line)),
                ),
            }
        }
        let mut templates = HashMap::new();
        for name in entries(path)?.into_iter().filter(|name| path.join(name).is_file()) {
            let text = read_bytes(&path.join(&name))?;
            let too_large = || format!("the templates are larger than {} MiB together", MOST_BYTES >> 20);
            *room = room.checked_sub(text.len()).ok_or_else(too_large)?;
            if !name.starts_with("README") {
                report_unknown_fields(&text, &path.join(&name), problems);
            }
            templates.insert(name, text);
        }
        Ok(Set { content_type: format!("{media_type}; charset={charset}"), language, charset, templates })
    }
}

fn fields_of(template: &[u8]) -> Vec<Result<Format, String>> {
    let text = String::from_utf8_lossy(template);
    let codes = text.split("%<").skip(1).filter_map(|rest| rest.split_once('>'));
    codes.map(|(code, _)| Format::parse(&format!("%<{code}>"), &Records::default())).collect()
}

fn report_unknown_fields(template: &[u8], path: &Path, problems: &mut Problems) {
    for cause in fields_of(template).into_iter().filter_map(Result::err) {
        problems.warn(&Place::outside_files(&path.to_string_lossy()), format!("{cause} (it is shown as -)"));
    }
}

/// How much a field likes `offer`, by the longest of its ranges that covers it (RFC 4647 section 3.3.1).
fn quality(field: Option<&[u8]>, offer: &str) -> f32 {
    let Some(field) = field.and_then(|field| str::from_utf8(field).ok()) else { return 1.0 };
    let covering = field.split(',').take(MOST_PREFERENCES).filter_map(|item| {
        let (range, parameter) = item.split_once(';').unwrap_or((item, ""));
        let range = range.trim();
        let is_prefix = offer.split_at_checked(range.len()).is_some_and(|(start, rest)| {
            start.eq_ignore_ascii_case(range) && (rest.is_empty() || rest.starts_with('-'))
        });
        let weight = parameter.split_once('=').and_then(|(_, weight)| weight.trim().parse().ok());
        (is_prefix || range == "*").then_some((range.len(), weight.unwrap_or(1.0f32).clamp(0.0, 1.0)))
    });
    covering.max_by_key(|(length, _)| *length).map_or(0.0, |(_, weight)| weight)
}

/// Replaces each `%<field>`.
fn fill(mut rest: &[u8], most_bytes: usize, expand: impl Fn(&str) -> Option<Vec<u8>>) -> Option<Vec<u8>> {
    let mut body = Vec::new();
    while let Some(start) = memchr::memmem::find(rest, b"%<").filter(|_| body.len() <= most_bytes) {
        let Some(length) = memchr::memchr(b'>', &rest[start..]) else { break };
        body.extend_from_slice(&rest[..start]);
        let value = str::from_utf8(&rest[start + 2..start + length]).ok().and_then(&expand);
        for byte in value.as_deref().unwrap_or(b"-") {
            body.extend_from_slice(match byte {
                b'<' => b"&lt;",
                b'>' => b"&gt;",
                b'&' => b"&amp;",
                b'"' => b"&quot;",
                b'\'' => b"&#39;",
                _ => std::slice::from_ref(byte),
            });
        }
        rest = &rest[start + length + 1..];
    }
    (body.len() + rest.len() <= most_bytes).then(|| [&body, rest].concat())
}
