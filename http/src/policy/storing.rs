//! Whether a response may be stored (RFC 9111 section 3).

use std::time::Duration;

use ringroad_config::{ClientIpField, RequiredHeaders};

use super::Policy;
use crate::conditional::has_validator;
use crate::directives::ResponseDirectives;
use crate::{Exchanged, Method, Name, Response, Selector, Stored, Timestamp};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NotStored {
    RequestNoStore,
    NoStore,
    Private,
    /// `no-cache`, and no validator to revalidate it with.
    NoCache,
    Authorization,
    Cookies,
    Status,
    NoLifetime,
    VaryAll,
    TooLarge,
    /// A part that cannot be joined with others safely.
    Partial,
    /// A peer keeps it.
    Peer,
    /// It is some other URL's response.
    Redirected,
    /// A plugin has said so.
    Plugin,
}

impl NotStored {
    pub fn token(self) -> &'static str {
        match self {
            Self::RequestNoStore => "request-no-store",
            Self::NoStore => "no-store",
            Self::Private => "private",
            Self::NoCache => "no-cache",
            Self::Authorization => "authorization",
            Self::Cookies => "cookies",
            Self::Status => "status",
            Self::NoLifetime => "no-lifetime",
            Self::VaryAll => "vary",
            Self::TooLarge => "too-large",
            Self::Partial => "partial",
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
        let selector = Selector::new(&response.fields, &self.request.fields);
        let selector = selector.filter(|selector| !self.varies_by_client(selector)).ok_or(NotStored::VaryAll)?;
        self.check_sharing(response)?;
        self.check_lifetime(Stored::new(response, selector, exchanged))
    }

    /// Whether it varies on a field in which the proxy names the client, and which the client's own request lacks.
    fn varies_by_client(&self, selector: &Selector) -> bool {
        selector.fields().iter().any(|field| match &field.name[..] {
            b"x-forwarded-for" => self.records.http_insert_squid_x_forwarded_for,
            b"client-ip" => self.records.http_insert_client_ip != ClientIpField::Never,
            b"forwarded" => self.records.http_insert_forwarded.is_some(),
            _ => false,
        })
    }

    fn check_sharing(&self, response: &Response) -> Result<(), NotStored> {
        let directives = ResponseDirectives::of(&response.fields);
        let challenges = response.fields.has(Name::WwwAuthenticate) && !self.records.http_cache_ignore_authentication;
        if challenges || self.is_authorised() && !directives.shares_authorised() {
            return Err(NotStored::Authorization);
        }
        if self.rules.ttl.is_some() {
            return Ok(());
        }
        if directives.private {
            return Err(NotStored::Private);
        }
        if self.cookies_forbid(&response.fields, directives.public) {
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

    fn check_lifetime(&self, stored: Stored) -> Result<Stored, NotStored> {
        let (records, status) = (self.records, stored.response.status);
        let revalidates_always = stored.directives.no_cache && !self.ignores_server_no_cache();
        if stored.explicit_lifetime.is_some() {
            return Ok(stored);
        }
        if self.request.method == Method::Post && self.rules.ttl.is_none() {
            return Err(NotStored::NoLifetime);
        }
        if records.http_negative_caching_enabled && records.http_negative_caching_list.contains(&status) {
            return Ok(expiring_in(stored, records.http_negative_caching_lifetime));
        }
        let has_required = match records.http_cache_required_headers {
            RequiredHeaders::Nothing => true,
            RequiredHeaders::LastModifiedOrLifetime => stored.response.fields.has(Name::LastModified),
            RequiredHeaders::Lifetime => false,
        };
        match status {
            200 if has_required || revalidates_always || self.rules.ttl.is_some() => Ok(stored),
            200 => Err(NotStored::NoLifetime),
            203 | 300 | 301 | 308 | 410 => Ok(stored),
            // The rest of RFC 9110 section 15.1, but for 404: an error page's date says nothing of what is missing.
            204 | 405 | 414 | 501 if stored.response.fields.has(Name::LastModified) => Ok(stored),
            _ if stored.directives.public => Ok(stored),
            _ => Err(NotStored::Status),
        }
    }
}

/// Writes the lifetime into `Expires`, so that caches further down keep to it too.
fn expiring_in(mut stored: Stored, lifetime: Duration) -> Stored {
    let end = stored.date.max(stored.received).unix_millis().saturating_add(lifetime.as_millis() as u64);
    stored.response.fields.set(Name::Expires, Timestamp::from_unix_millis(end).to_http_date());
    Stored::restore(stored.response, stored.selector, stored.received, stored.initial_age)
}

/// The final statuses that RFC 9110 defines.
fn is_understood(status: u16) -> bool {
    matches!(status, 200..=206 | 300..=305 | 307 | 308 | 400..=417 | 421 | 422 | 426 | 500..=505)
}
