//! How the cache dealt with a request, and the spelling of that in `Cache-Status` (RFC 9211).

use ringroad_http::Bypass;
use ringroad_telemetry::CacheResult;

use super::via::Text;
use crate::cache::keeper::Tier;

#[derive(Clone, Copy, Debug, Default)]
pub struct Outcome {
    pub course: Course,
    pub origin_status: Option<u16>,
    pub seconds_to_live: Option<i64>,
    pub stored: bool,
    /// The response came from another request's fetch.
    pub collapsed: bool,
    pub detail: Option<&'static str>,
    /// What metrics and logs are to say, where the rest does not tell.
    pub verdict: Option<CacheResult>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Course {
    /// The proxy answered by itself.
    #[default]
    Own,
    Hit(Tier),
    Bypass,
    Method,
    UriMiss,
    VaryMiss,
    Stale,
    /// A fresh response is stored, but the request rules it out.
    Request,
    /// Some of the body's fragments were absent.
    Partial,
}

impl Outcome {
    pub fn of(course: Course) -> Self {
        Self { course, ..Self::default() }
    }

    pub fn bypassing(reason: Bypass) -> Self {
        match reason {
            Bypass::Method => Self::of(Course::Method),
            _ => Self::of(Course::Bypass).because(reason.token()),
        }
    }

    pub fn because(self, detail: &'static str) -> Self {
        Self { detail: Some(detail), ..self }
    }

    pub fn is_stale_served(&self) -> bool {
        matches!(self.detail, Some("stale-on-error" | "being-fetched"))
    }

    /// Set if a response was fetched for this request, and kept out of the cache.
    pub fn why_not_stored(&self) -> Option<&'static str> {
        let is_passed = self.origin_status.is_some() && !self.stored && !self.collapsed && !self.is_stale_served();
        self.detail.or((self.course == Course::Method).then_some("method")).filter(|_| is_passed)
    }

    /// `None` for a reply of the proxy's own, which has no entry (RFC 9211 section 2).
    pub fn cache_status(&self, name: &str) -> Option<Text> {
        let mut text = Text::new();
        push_name(&mut text, name);
        let mut push = |parts: &[&str]| parts.iter().for_each(|part| text.extend_from_slice(part.as_bytes()));
        push(match self.course {
            Course::Own => return None,
            Course::Hit(_) => &["; hit"],
            Course::Bypass => &["; fwd=bypass"],
            Course::Method => &["; fwd=method"],
            Course::UriMiss => &["; fwd=uri-miss"],
            Course::VaryMiss => &["; fwd=vary-miss"],
            Course::Stale => &["; fwd=stale"],
            Course::Request => &["; fwd=request"],
            Course::Partial => &["; fwd=partial"],
        });
        self.origin_status.inspect(|&status| push(&["; fwd-status=", itoa::Buffer::new().format(status)]));
        self.seconds_to_live.inspect(|&seconds| push(&["; ttl=", itoa::Buffer::new().format(seconds)]));
        push(&[if self.stored { "; stored" } else { "" }, if self.collapsed { "; collapsed" } else { "" }]);
        let tier = match self.course {
            Course::Hit(Tier::Ram) => Some("ram"),
            Course::Hit(Tier::Disk) => Some("disk"),
            _ => None,
        };
        self.detail.or(tier).inspect(|detail| push(&["; detail=", detail]));
        Some(text)
    }
}

/// As a token if it is one, and otherwise as a string (RFC 8941 section 3.3).
fn push_name(text: &mut Text, name: &str) {
    let is_token = name.starts_with(|first: char| first.is_ascii_alphabetic())
        && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._".contains(&byte));
    if is_token {
        return text.extend_from_slice(name.as_bytes());
    }
    text.push(b'"');
    for byte in name.bytes() {
        text.extend(b"\"\\".contains(&byte).then_some(b'\\'));
        text.push(if byte.is_ascii_graphic() { byte } else { b'?' });
    }
    text.push(b'"');
}
