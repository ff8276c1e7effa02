//! A response as a cache keeps it, with what its age and lifetime are worked out from (RFC 9111 sections 3 and 4.2).

use std::time::Duration;

use crate::directives::{ResponseDirectives, seconds};
use crate::{ContentRange, Field, Name, Response, Selector, Timestamp, digests};

#[derive(Clone, Debug)]
pub struct Stored {
    /// Without `Age`, `Content-Length`, and whatever is for one client or one connection.
    pub response: Response,
    pub selector: Selector,
    pub received: Timestamp,
    /// How old it was when it was received.
    pub initial_age: Duration,
    /// A soft purge has made it stale, whatever its age.
    pub expired: bool,
    /// It may have been purged outright, so it is never served stale. Set only together with `expired`.
    pub is_in_doubt: bool,
    /// Its origin has failed, and is not asked again before this while it may stand in.
    pub reprieved_until: Timestamp,
    /// It comes from a disk that does not say whether it was fit to share if its request had credentials.
    pub may_be_personal: bool,
    pub date: Timestamp,
    pub(crate) directives: ResponseDirectives,
    pub(crate) explicit_lifetime: Option<Duration>,
}

/// When a request left, and when its response came.
#[derive(Clone, Copy, Debug)]
pub struct Exchanged {
    pub requested: Timestamp,
    pub received: Timestamp,
    /// These times come from a clock that is never set back. Dates come from the wall clock, which is so far behind it.
    pub clock_setback: Duration,
}

impl Exchanged {
    /// When the response came, for comparing with dates.
    pub fn received_date(&self) -> Timestamp {
        Timestamp::from_unix_millis(self.received.unix_millis().saturating_sub(self.clock_setback.as_millis() as u64))
    }

    /// RFC 9111 section 4.2.3. `Date` counts whole seconds, so the apparent age does too.
    pub fn initial_age(&self, response: &Response) -> Duration {
        let apparent = response.fields.date(Name::Date).map_or(0, |date| self.received_date().since(date).as_secs());
        let told = response.fields.members(Name::Age).next().and_then(seconds).unwrap_or_default();
        Duration::from_secs(apparent).max(told + self.received.since(self.requested))
    }
}

impl Stored {
    /// Takes from `response`, which has lost its hop-by-hop fields, the part that may be shared.
    pub fn new(response: &Response, selector: Selector, exchanged: Exchanged) -> Self {
        let mut stored = Self::restore(response.clone(), selector, exchanged.received, exchanged.initial_age(response));
        let withheld = &stored.directives.withheld;
        stored.response.fields.retain(|field| {
            !matches!(field.known, Some(Name::Age | Name::ContentLength | Name::SetCookie))
                && !field.name.eq_ignore_ascii_case(b"set-cookie2")
                && !withheld.iter().any(|name| name.eq_ignore_ascii_case(field.name))
        });
        stored.response.compact();
        stored
    }

    /// Rebuilds one from what was written to disk.
    pub fn restore(response: Response, selector: Selector, received: Timestamp, initial_age: Duration) -> Self {
        let directives = ResponseDirectives::of(&response.fields);
        let date = response.fields.date(Name::Date).unwrap_or(received);
        // An `Expires` that is not one valid date lies in the past (RFC 9111 section 5.3).
        let expires = (!directives.targeted && response.fields.has(Name::Expires))
            .then(|| response.fields.date(Name::Expires).map_or(Duration::ZERO, |expires| expires.since(date)));
        let explicit_lifetime = directives.s_maxage.or(directives.max_age).or(expires);
        Self {
            response,
            selector,
            received,
            initial_age,
            expired: false,
            is_in_doubt: false,
            reprieved_until: Timestamp::default(),
            may_be_personal: false,
            date,
            directives,
            explicit_lifetime,
        }
    }

    /// The stored response with the fields of a 304 or of the answer to a HEAD (RFC 9111 section 3.2). Fields that
    /// describe the stored bytes stay as they are.
    pub fn updated_by(&self, update: &Response) -> Response {
        let describes_bytes = |field: &Field<'_>| match field.known {
            // Frameworks put their default type on a 304.
            Some(Name::ContentLength | Name::ContentEncoding | Name::ContentRange | Name::ContentType) => true,
            Some(Name::ETag) => self.response.fields.has(Name::ETag),
            Some(_) => false,
            None => digests::is_digest(field.name),
        };
        let updates = || update.fields.iter().filter(|field| !describes_bytes(field));
        let kept =
            self.response.fields.iter().filter(|old| !updates().any(|new| new.name.eq_ignore_ascii_case(old.name)));
        let mut response = self.response.without_fields();
        kept.chain(updates()).for_each(|field| response.fields.append(field.name, field.value));
        response
    }

    #[inline]
    pub fn age(&self, now: Timestamp) -> Duration {
        self.initial_age + now.since(self.received)
    }

    /// Whether its `Content-Range` says that it is less than the whole, although its status does not.
    #[inline]
    pub(crate) fn is_part(&self) -> bool {
        let fields = &self.response.fields;
        let names_a_place = fields.has(Name::ContentRange)
            && fields.lines(Name::ContentRange).any(|line| line.iter().any(u8::is_ascii_digit));
        names_a_place && !ContentRange::of(fields).is_some_and(|range| range.is_whole())
    }

    /// Whether a directive gives the lifetime, so that `Expires` has no say.
    pub fn has_max_age(&self) -> bool {
        self.directives.max_age.or(self.directives.s_maxage).is_some()
    }

    /// Whether the origin has said how long it may stand in for errors.
    pub fn states_stale_if_error(&self) -> bool {
        self.directives.stale_if_error.is_some()
    }

    /// The values of `Surrogate-Key` and `Cache-Tag`.
    pub fn tags(&self) -> impl Iterator<Item = &[u8]> {
        let fields = &self.response.fields;
        fields.lines(Name::SurrogateKey).chain(fields.lines(Name::CacheTag)).flat_map(split_tags)
    }
}

/// Tags are separated by spaces or commas.
pub fn split_tags(list: &[u8]) -> impl Iterator<Item = &[u8]> {
    list.split(|byte| b" \t,".contains(byte)).filter(|tag| !tag.is_empty())
}
