//! Which stored variant a request gets (RFC 9111 section 4.1).

use ringroad_config::{ClientIpField, IgnoreMismatch};

use super::Policy;
use crate::negotiation::{accepts_charset, accepts_coding, accepts_language, accepts_type, may_get_type};
use crate::{Fields, Name, Response, Selector, Stored};

/// Frameworks build links and routes from these without naming them in `Vary`, and any client can send them.
const SITE_FIELDS: [&str; 11] = [
    "x-forwarded-host",
    "x-forwarded-port",
    "x-forwarded-prefix",
    "x-forwarded-proto",
    "x-forwarded-protocol",
    "x-forwarded-scheme",
    "x-forwarded-ssl",
    "x-host",
    "x-http-method-override",
    "x-original-url",
    "x-rewrite-url",
];

/// Origins take these for the client's own word, so an operator has no reason to keep some clients from sending them.
const CLIENTS_OWN_FIELDS: [&str; 8] = [
    "accept",
    "accept-charset",
    "accept-encoding",
    "accept-language",
    "authorization",
    "cookie",
    "origin",
    "user-agent",
];

type Accepts = fn(&Fields, &Fields) -> bool;

impl Policy<'_> {
    /// The position of the best variant that suits the request. One that the origin chose for such a request beats one
    /// that says nothing of it, and then the latest `Date` wins. Ties go by the selectors, so the order of `variants`
    /// does not matter.
    #[inline]
    pub fn choose<'v>(&self, variants: impl Iterator<Item = &'v Stored>) -> Option<usize> {
        best(variants.enumerate().filter(|(_, stored)| self.suits(stored)))
    }

    /// The same while it is not known what plugins will change in the request.
    pub fn choose_before_rewrites<'v>(&self, variants: impl Iterator<Item = &'v Stored>) -> Option<usize> {
        best(variants.enumerate().filter(|(_, stored)| self.suits_client(stored)))
    }

    #[inline]
    pub fn suits(&self, stored: &Stored) -> bool {
        self.suits_client(stored) && self.suits_rewrites(stored)
    }

    /// Whether it depends on what plugins would send to the origin, and only on that, if `stored` suits the request.
    pub fn depends_on_rewrites(&self, stored: &Stored) -> bool {
        let is_clients_own = |name: &[u8]| CLIENTS_OWN_FIELDS.iter().any(|it| name.eq_ignore_ascii_case(it.as_bytes()));
        let may_be_rewritten =
            stored.selector.has_rewrites() || !stored.response.fields.members(Name::Vary).all(is_clients_own);
        may_be_rewritten && self.suits_client(stored)
    }

    /// The requests that `response` answers, if it is this one's. `None` if it can answer no other.
    pub fn selector(&self, response: &Response) -> Option<Selector> {
        let (records, request, fields) = (self.records, self.request.fields, &response.fields);
        let mut selector = Selector::new(fields, request).filter(|selector| !self.varies_by_client(selector))?;
        for name in SITE_FIELDS.iter().filter(|name| request.named(name).next().is_some()) {
            selector.add(name.as_bytes(), request);
        }
        if records.http_insert_forwarded.is_some_and(|parameters| parameters.host) {
            selector.add(b"host", request);
        }
        // The origin has sent what the request did not ask for, so it would do that again.
        if records.http_cache_ignore_accept_mismatch == IgnoreMismatch::WithoutVary && !self.gets_type(response) {
            selector.add(b"accept", request);
        }
        if records.http_cache_ignore_accept_encoding_mismatch == IgnoreMismatch::WithoutVary
            && !accepts_coding(request, fields)
        {
            selector.add(b"accept-encoding", request);
        }
        if let Some(rewrites) = self.rewrites {
            rewrites.selecting(fields).for_each(|name| selector.add_rewritten(name, rewrites));
        }
        Some(selector)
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

    #[inline]
    fn suits_client(&self, stored: &Stored) -> bool {
        let (records, request) = (self.records, self.request.fields);
        if stored.is_part() || stored.may_be_personal && !self.is_meant_for_reuse(stored) {
            return false;
        }
        if stored.explicit_lifetime.is_none() && self.is_for_anonymous_others(stored) {
            return false;
        }
        let negotiated: [(&[u8], IgnoreMismatch, Accepts); 4] = [
            (b"accept", records.http_cache_ignore_accept_mismatch, accepts_type),
            (b"accept-charset", records.http_cache_ignore_accept_charset_mismatch, accepts_charset),
            (b"accept-encoding", records.http_cache_ignore_accept_encoding_mismatch, accepts_coding),
            (b"accept-language", records.http_cache_ignore_accept_language_mismatch, accepts_language),
        ];
        let ignored = |name| negotiated.iter().any(|&(each, mode, _)| mode == IgnoreMismatch::Always && each == name);
        let is_settled = |name| ignored(name) || stored.selector.has(name);
        let (selecting, response) = (stored.selector.fields(), &stored.response);
        selecting.iter().all(|field| field.rewritten().is_some() || field.matches(request) || ignored(&field.name[..]))
            && negotiated
                .iter()
                .all(|(_, mode, accepts)| *mode != IgnoreMismatch::Never || accepts(request, &response.fields))
            && (!request.has(Name::Accept) || self.gets_type(response) || is_settled(b"accept"))
            && (!response.fields.has(Name::ContentEncoding)
                || is_settled(b"accept-encoding")
                || accepts_coding(request, &response.fields))
    }

    /// Whether plugins change just those of its fields that they changed for `stored`, and to the same values.
    #[inline]
    fn suits_rewrites(&self, stored: &Stored) -> bool {
        let mut rewritten = stored.selector.fields().iter().filter_map(|field| Some((field.rewritten()?, field)));
        let Some(rewrites) = self.rewrites else { return rewritten.next().is_none() };
        rewritten.clone().count() == rewrites.selecting(&stored.response.fields).count()
            && rewritten.all(|(name, field)| rewrites.has(name) && field.matches(rewrites.fields()))
    }

    /// The type of an error page or a redirect is no matter of choice.
    #[inline]
    fn gets_type(&self, response: &Response) -> bool {
        response.status != 200 || may_get_type(self.request.fields, &response.fields)
    }
}

#[inline]
fn best<'v>(suitable: impl Iterator<Item = (usize, &'v Stored)>) -> Option<usize> {
    let rank = |stored: &'v Stored| {
        let (varies, selecting) = (stored.response.fields.has(Name::Vary), stored.selector.fields().len());
        (varies, selecting > 0, stored.date, selecting, &stored.selector)
    };
    suitable.max_by_key(|(_, stored)| rank(stored)).map(|(position, _)| position)
}
