//! Whether a response may be stored (RFC 9111 section 3).

use std::time::Duration;

use ringroad_config::{CookieCaching, RequiredHeaders};

use super::{Policy, begins_session};
use crate::conditional::has_validator;
use crate::directives::ResponseDirectives;
use crate::{Exchanged, Method, Name, Response, Stored, Timestamp};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NotStored {
    RequestNoStore,
    NoStore,
    Private,
    /// `no-cache`, and no validator to revalidate it with.
    NoCache,
    Authorization,
    Cookies,
    /// The request had credentials, and the origin has given the response no lifetime of its own.
    Personal,
    Status,
    NoLifetime,
    VaryAll,
    TooLarge,
    /// A part that cannot be joined with others safely.
    Partial,
    /// The origin has refused the whole fragments around the client's range.
    WiderRange,
    /// A line of its head that could not be read may have forbidden it.
    Garbled,
    /// A peer keeps it.
    Peer,
    /// It is some other URL's response.
    Redirected,
    /// A plugin has said so.
    Plugin,
}

impl NotStored {
    /// Every reason, in the order of their discriminants.
    pub const ALL: [Self; 17] = {
        use NotStored::*;
        [
            RequestNoStore,
            NoStore,
            Private,
            NoCache,
            Authorization,
            Cookies,
            Personal,
            Status,
            NoLifetime,
            VaryAll,
            TooLarge,
            Partial,
            WiderRange,
            Garbled,
            Peer,
            Redirected,
            Plugin,
        ]
    };

    pub fn token(self) -> &'static str {
        match self {
            Self::RequestNoStore => "request-no-store",
            Self::NoStore => "no-store",
            Self::Private => "private",
            Self::NoCache => "no-cache",
            Self::Authorization => "authorization",
            Self::Cookies => "cookies",
            Self::Personal => "personal",
            Self::Status => "status",
            Self::NoLifetime => "no-lifetime",
            Self::VaryAll => "vary",
            Self::TooLarge => "too-large",
            Self::Partial => "partial",
            Self::WiderRange => "wider-range-refused",
            Self::Garbled => "garbled",
            Self::Peer => "peer",
            Self::Redirected => "redirected",
            Self::Plugin => "plugin",
        }
    }
}

impl Policy<'_> {
    /// What the cache may keep of `response`, which stands for a whole body.
    pub fn store(&self, response: &Response, exchanged: Exchanged) -> Result<Stored, NotStored> {
        if self.directives.no_store {
            return Err(NotStored::RequestNoStore);
        }
        // These answer the request's conditions or its framing, not its URL.
        if matches!(response.status, ..200 | 206 | 304 | 412 | 416 | 417) {
            return Err(NotStored::Status);
        }
        let selector = self.selector(response).ok_or(NotStored::VaryAll)?;
        self.check_sharing(response)?;
        let stored = Stored::new(response, selector, exchanged);
        if stored.is_part() {
            return Err(NotStored::Partial);
        }
        let is_personal = self.concerns_a_user(response) && !self.is_meant_for_reuse(&stored);
        let stored = self.check_lifetime(stored, exchanged)?;
        if is_personal { Err(NotStored::Personal) } else { Ok(stored) }
    }

    /// Whether the origin may know who is asking.
    fn concerns_a_user(&self, response: &Response) -> bool {
        let was_sent = |name| self.rewrites.is_some_and(|rewrites| rewrites.fields().has(name));
        self.request.fields.has(Name::Cookie)
            || self.is_authorised()
            || self.had_credentials
            || was_sent(Name::Cookie)
            || was_sent(Name::Authorization) && !self.records.http_cache_ignore_authentication
            || self.cookie_caching() != CookieCaching::Always && begins_session(&response.fields)
    }

    /// Whether the origin, or else the operator, has said that `stored` is good for more than the request that it
    /// answered. RFC 9111 lets a cache keep much more, and applications do not expect that of their users' pages.
    pub(super) fn is_meant_for_reuse(&self, stored: &Stored) -> bool {
        let fields = &stored.response.fields;
        let has_only_pragma =
            fields.lists(Name::Pragma, "no-cache") && !fields.has(Name::CacheControl) && !stored.directives.targeted;
        match stored.explicit_lifetime {
            _ if self.rules.ttl.is_some() => true,
            _ if (stored.directives.no_cache || has_only_pragma) && !self.ignores_server_no_cache() => false,
            _ if self.rules.revalidate.is_some() => true,
            Some(lifetime) => lifetime > stored.initial_age,
            None => has_headers(stored, self.records.http_cache_required_headers),
        }
    }

    /// Whether the records allow a guess at the lifetime, for an anonymous request at least.
    fn has_required_headers(&self, stored: &Stored) -> bool {
        has_headers(stored, self.records.http_cache_required_headers)
            || has_headers(stored, self.records.http_cache_required_headers_anonymous)
    }

    /// Whether `stored`, which states no lifetime, is a page for anonymous clients, and this one is not. A user who has
    /// logged in may be due another page, but hardly another image or script.
    #[cold]
    pub(super) fn is_for_anonymous_others(&self, stored: &Stored) -> bool {
        has_headers(stored, self.records.http_cache_required_headers_anonymous)
            && self.concerns_a_user(&stored.response)
            && !self.is_meant_for_reuse(stored)
            && !stored.directives.no_cache
            && !is_part_of_a_page(&stored.response)
    }

    fn check_sharing(&self, response: &Response) -> Result<(), NotStored> {
        let directives = ResponseDirectives::of(&response.fields);
        let challenges = response.fields.has(Name::WwwAuthenticate) && !self.records.http_cache_ignore_authentication;
        if challenges || self.is_authorised() && !directives.invites_sharing() {
            return Err(NotStored::Authorization);
        }
        if self.rules.ttl.is_some() {
            return Ok(());
        }
        if directives.private {
            return Err(NotStored::Private);
        }
        if self.cookies_forbid(&response.fields, directives.invites_sharing()) {
            return Err(NotStored::Cookies);
        }
        // RFC 9111 section 5.2.2.3: with `must-understand`, the status decides and `no-store` is for older caches.
        if directives.must_understand && !is_understood(response.status) {
            return Err(NotStored::Status);
        }
        if directives.no_store && !directives.must_understand {
            return Err(NotStored::NoStore);
        }
        let is_useless = directives.no_cache && !has_validator(&response.fields) && !self.ignores_server_no_cache();
        if is_useless { Err(NotStored::NoCache) } else { Ok(()) }
    }

    fn check_lifetime(&self, stored: Stored, exchanged: Exchanged) -> Result<Stored, NotStored> {
        let (records, status) = (self.records, stored.response.status);
        let revalidates_always = stored.directives.no_cache && !self.ignores_server_no_cache();
        if stored.explicit_lifetime.is_some() {
            return Ok(stored);
        }
        if self.request.method == Method::Post && self.rules.ttl.is_none() {
            return Err(NotStored::NoLifetime);
        }
        if records.http_negative_caching_enabled && records.http_negative_caching_list.contains(&status) {
            return Ok(expiring_in(stored, exchanged, records.http_negative_caching_lifetime));
        }
        match status {
            200 if self.has_required_headers(&stored) || revalidates_always || self.rules.ttl.is_some() => Ok(stored),
            200 => Err(NotStored::NoLifetime),
            203 | 300 | 301 | 308 | 410 => Ok(stored),
            // The rest of RFC 9110 section 15.1, but for 404: an error page's date says nothing of what is missing.
            204 | 405 | 414 | 501 if stored.response.fields.has(Name::LastModified) => Ok(stored),
            _ if stored.directives.public => Ok(stored),
            _ => Err(NotStored::Status),
        }
    }
}

fn has_headers(stored: &Stored, required: RequiredHeaders) -> bool {
    match required {
        RequiredHeaders::Nothing => true,
        RequiredHeaders::LastModifiedOrLifetime => stored.response.fields.has(Name::LastModified),
        RequiredHeaders::Lifetime => false,
    }
}

fn is_part_of_a_page(response: &Response) -> bool {
    let kinds = ["image/", "audio/", "video/", "font/", "text/css", "text/javascript", "application/javascript"];
    let kind = response.fields.get(Name::ContentType).unwrap_or_default().to_ascii_lowercase();
    kinds.iter().any(|start| kind.starts_with(start.as_bytes()))
}

/// Writes the lifetime into `Expires`, so that caches further down keep to it too.
fn expiring_in(mut stored: Stored, exchanged: Exchanged, lifetime: Duration) -> Stored {
    let end = stored.date.max(exchanged.received_date()).unix_millis().saturating_add(lifetime.as_millis() as u64);
    stored.response.fields.set(Name::Expires, Timestamp::from_unix_millis(end).to_http_date());
    Stored::restore(stored.response, stored.selector, stored.received, stored.initial_age)
}

/// The final statuses that RFC 9110 defines.
fn is_understood(status: u16) -> bool {
    matches!(status, 200..=206 | 300..=305 | 307 | 308 | 400..=417 | 421 | 422 | 426 | 500..=505)
}
