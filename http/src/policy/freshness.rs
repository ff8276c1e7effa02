//! What a stored response may be used for (RFC 9111 section 4.2, RFC 5861).

use std::time::Duration;

use ringroad_config::Revalidation;

use super::Policy;
use crate::{Name, Stored, Timestamp};

/// Each core reads the clock for itself, so one may be a little behind another.
const CLOCK_TOLERANCE_MILLIS: u64 = 10_000;
/// Longer than any lifetime that an origin can state (RFC 9111 section 1.2.2).
const UNKNOWN_AGE: Duration = Duration::from_secs(1 << 32);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Usability {
    /// Fresh, or no staler than the client accepts.
    Fresh,
    StaleWhileRefreshing,
    MustRevalidate,
    /// Fresh, but the client asks for a check.
    ClientRevalidates,
    /// The client asks for a new copy, or its credentials rule this one out.
    NotForThisRequest,
}

impl Policy<'_> {
    #[inline]
    pub fn usability(&self, stored: &Stored, now: Timestamp) -> Usability {
        let (asked, told) = (&self.directives, &stored.directives);
        if self.is_personal(stored) || asked.no_cache && !self.records.http_cache_ims_on_client_no_cache {
            return Usability::NotForThisRequest;
        }
        let (age, lifetime) = (self.counted_age(stored, now), self.lifetime(stored));
        let too_old = asked.max_age.is_some_and(|limit| age > limit || limit.is_zero());
        let ends_too_soon = asked.min_fresh.is_some_and(|margin| age + margin > lifetime);
        let client_objects = asked.no_cache || too_old || ends_too_soon;
        if age < lifetime && !stored.expired {
            return if client_objects { Usability::ClientRevalidates } else { Usability::Fresh };
        }
        match self.staleness(stored, now).filter(|_| !client_objects) {
            Some(stale) if !stored.expired && asked.max_stale.is_some_and(|limit| stale <= limit) => Usability::Fresh,
            Some(_) if !stored.expired && now < stored.reprieved_until => Usability::Fresh,
            Some(stale) if told.stale_while_revalidate.is_some_and(|window| stale < window) => {
                Usability::StaleWhileRefreshing
            }
            _ => Usability::MustRevalidate,
        }
    }

    /// Whether `stored` may stand in for an origin that cannot be reached or has failed.
    pub fn serves_on_error(&self, stored: &Stored, now: Timestamp) -> bool {
        // A window that the origin or the client states is kept to, whether it is longer or shorter than ours.
        let window = self.directives.stale_if_error.max(stored.directives.stale_if_error);
        self.staleness(stored, now).is_some_and(|stale| match window {
            Some(window) => stale < window,
            None => self.records.http_negative_revalidating_enabled,
        })
    }

    /// Whether `stored` may stand in for an origin that answers its revalidation with `status`.
    pub fn serves_on_status(&self, stored: &Stored, status: u16, now: Timestamp) -> bool {
        let is_failure = match self.directives.stale_if_error.max(stored.directives.stale_if_error) {
            // RFC 5861 section 4.
            Some(_) => matches!(status, 500 | 502 | 503 | 504),
            None => status >= 400 && self.records.http_negative_revalidating_list.contains(&status),
        };
        is_failure && self.serves_on_error(stored, now)
    }

    /// Whether `stored` may be served at all without the origin's word.
    pub fn allows_stale(&self, stored: &Stored, now: Timestamp) -> bool {
        self.staleness(stored, now).is_some()
    }

    /// Seconds of freshness left; negative once it is stale.
    pub fn seconds_to_live(&self, stored: &Stored, now: Timestamp) -> i64 {
        let lifetime = self.lifetime(stored).as_secs().min(i32::MAX as u64) as i64;
        let left = lifetime - self.counted_age(stored, now).as_secs() as i64;
        if stored.expired { left.min(0) } else { left }
    }

    /// Zero for a response that must be revalidated for each use.
    #[inline]
    pub fn lifetime(&self, stored: &Stored) -> Duration {
        let records = self.records;
        if let Some(ttl) = self.rules.ttl {
            return ttl;
        }
        match records.http_cache_when_to_revalidate {
            _ if stored.directives.no_cache && !self.ignores_server_no_cache() => return Duration::ZERO,
            Revalidation::Always => return Duration::ZERO,
            Revalidation::Never => return Duration::MAX,
            Revalidation::WhenHeuristic if stored.explicit_lifetime.is_none() => return Duration::ZERO,
            Revalidation::WhenStaleOrConditional if self.request.fields.has(Name::IfModifiedSince) => {
                return Duration::ZERO;
            }
            _ => {}
        }
        self.rules.revalidate.unwrap_or_else(|| {
            let lifetime = stored.explicit_lifetime.unwrap_or_else(|| self.guessed_lifetime(stored));
            let longest = records.http_cache_guaranteed_max_lifetime.unwrap_or(Duration::MAX);
            lifetime.min(longest).max(records.http_cache_guaranteed_min_lifetime)
        })
    }

    /// RFC 9111 section 4.2.2.
    fn guessed_lifetime(&self, stored: &Stored) -> Duration {
        let records = self.records;
        let unchanged = stored.response.fields.date(Name::LastModified).map(|modified| stored.date.since(modified));
        let guess = unchanged.unwrap_or_default().mul_f64(records.http_cache_heuristic_lm_factor);
        guess.min(records.http_cache_heuristic_max_lifetime).max(records.http_cache_heuristic_min_lifetime)
    }

    /// `ttl-in-cache` counts the time in this cache alone.
    #[inline]
    fn counted_age(&self, stored: &Stored, now: Timestamp) -> Duration {
        // The clock was set back between two runs of the proxy, so there is no telling how old it is.
        if stored.received.unix_millis() > now.unix_millis().saturating_add(CLOCK_TOLERANCE_MILLIS) {
            return UNKNOWN_AGE;
        }
        if self.rules.ttl.is_some() { now.since(stored.received) } else { stored.age(now) }
    }

    /// How far past its lifetime `stored` is, or `None` if it may not be served stale.
    fn staleness(&self, stored: &Stored, now: Timestamp) -> Option<Duration> {
        let told = &stored.directives;
        let forbidden = stored.is_in_doubt || told.forbids_stale() || told.no_cache && !self.ignores_server_no_cache();
        let stale = self.counted_age(stored, now).saturating_sub(self.lifetime(stored));
        let allowed = !forbidden && !self.directives.no_cache && !self.is_personal(stored);
        (allowed && stale <= self.records.http_cache_max_stale_age).then_some(stale)
    }

    /// Whether this client's credentials may get it a different answer from the origin.
    #[inline]
    fn is_personal(&self, stored: &Stored) -> bool {
        self.is_authorised() && !stored.directives.invites_sharing()
            || self.cookies_forbid(&stored.response.fields, stored.directives.invites_sharing())
    }
}
