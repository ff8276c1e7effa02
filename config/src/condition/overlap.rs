//! What can be told of conditions without a request: that they never hold, or that one rule's take in another's.

use super::Condition;
use crate::address::in_domain;
use crate::method;
use crate::problem::quoted;

/// Patterns that match every host and every URL.
const CATCH_ALLS: [&str; 8] = [".", ".*", ".+", "^.*", "^.*$", "^.+$", "(.*)", "^(.*)$"];

/// Whether every request that meets all of `narrow` is known to meet all of `wide`.
pub(crate) fn covers(wide: &[Condition], narrow: &[Condition]) -> bool {
    wide.iter().all(|wanted| wanted.always_holds() || narrow.iter().any(|given| given.implies(wanted)))
}

/// Why one of the conditions does not hold for the requests that it was written for.
pub(crate) fn flaw(conditions: &[Condition]) -> Option<String> {
    conditions.iter().find_map(Condition::flaw)
}

impl Condition {
    fn always_holds(&self) -> bool {
        match self {
            Condition::Domain(text) | Condition::Prefix(text) => text.is_empty(),
            Condition::Suffix(suffixes) => suffixes.iter().any(|suffix| suffix.is_empty()),
            Condition::HostPattern(pattern) | Condition::UrlPattern(pattern) => CATCH_ALLS.contains(&pattern.as_str()),
            _ => false,
        }
    }

    fn implies(&self, other: &Condition) -> bool {
        use Condition::*;
        match (self, other) {
            (Host(own), Host(other)) | (Method(own), Method(other)) => own.eq_ignore_ascii_case(other),
            (Host(own) | Domain(own), Domain(other)) => in_domain(own.as_bytes(), other),
            (Host(own), HostPattern(other)) => other.is_match(own.as_bytes()),
            (Prefix(own), UrlPattern(other)) => {
                !other.as_str().contains(['^', '$']) && other.is_match(format!("/{own}").as_bytes())
            }
            (Url(own), Url(other)) => own == other,
            (Url(own), UrlPattern(other)) => other.is_match(own.as_bytes()),
            (HostPattern(own), HostPattern(other)) | (UrlPattern(own), UrlPattern(other)) => {
                // Text that is added to a plain pattern only narrows it.
                let added = own.as_str().strip_prefix(other.as_str()).filter(|_| !own.as_str().contains('|'));
                own.as_str() == other.as_str() || added.is_some_and(|added| !added.starts_with(['*', '?', '{']))
            }
            (Destination(own), Destination(other)) | (Client(own), Client(other)) => {
                other.first <= own.first && own.last <= other.last
            }
            (Port(own), Port(other)) => other.contains(own.start()) && other.contains(own.end()),
            (Time(own, _), Time(other, _)) => other.contains(own.start()) && other.contains(own.end()),
            (Scheme(own), Scheme(other)) => own == other,
            (Prefix(own), Prefix(other)) => own.starts_with(&**other),
            (Suffix(own), Suffix(other)) => own.iter().all(|own| other.iter().any(|other| own.ends_with(&**other))),
            (Internal(own), Internal(other)) => own == other,
            (ReceivingPort(own), ReceivingPort(other)) => own == other,
            _ => false,
        }
    }

    fn flaw(&self) -> Option<String> {
        let is_in_single_quotes = |text: &str| text.len() > 1 && text.starts_with('\'') && text.ends_with('\'');
        let plain = |key, text: &str| {
            Some(format!(
                "{key} is compared as plain text with the path, so {} does not match; use url_regex",
                quoted(text)
            ))
        };
        match self {
            Condition::Tag => Some("the rule matches nothing, as in Traffic Server: no request has a tag".into()),
            Condition::Method(name) => method::check_spelling(name).err(),
            Condition::Prefix(text) if text.contains(['*', '?', ';', '|']) || text.starts_with(['^', '\'']) => {
                plain("prefix", text)
            }
            Condition::Prefix(text) if text.contains(",/") || text.contains("://") => plain("prefix", text),
            Condition::Suffix(suffixes) => {
                plain("suffix", suffixes.iter().find(|text| text.contains(['*', '?', ';', '|', '$', '\'']))?)
            }
            Condition::Url(url)
                if !url.starts_with("http://") && !url.starts_with("https://") || url.ends_with('*') =>
            {
                Some(format!("url must equal the whole URL, so {} does not match; use url_regex", quoted(url)))
            }
            Condition::HostPattern(pattern) | Condition::UrlPattern(pattern)
                if is_in_single_quotes(pattern.as_str()) =>
            {
                Some("single quotes would be read as part of the pattern; use double quotes".into())
            }
            Condition::UrlPattern(pattern) if pattern.as_str().starts_with("^/") && !pattern.as_str().contains('|') => {
                Some("url_regex is matched against the whole URL, which never begins with a slash".into())
            }
            _ => None,
        }
    }
}
