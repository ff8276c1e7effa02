//! Which stored variant a request gets (RFC 9111 section 4.1).

use ringroad_config::IgnoreMismatch;

use super::Policy;
use crate::negotiation::{accepts_charset, accepts_coding, accepts_language, accepts_type};
use crate::{Fields, Stored};

type Accepts = fn(&Fields, &Fields) -> bool;

impl Policy<'_> {
    /// The position of the suitable variant with the latest `Date`. Ties go by the selectors, so the order of
    /// `variants` does not matter.
    #[inline]
    pub fn choose<'v>(&self, variants: impl Iterator<Item = &'v Stored>) -> Option<usize> {
        let suitable = variants.enumerate().filter(|(_, stored)| self.suits(stored));
        let rank = |stored: &'v Stored| (stored.date, stored.selector.fields().len(), &stored.selector);
        suitable.max_by_key(|(_, stored)| rank(stored)).map(|(position, _)| position)
    }

    #[inline]
    pub fn suits(&self, stored: &Stored) -> bool {
        let (records, request) = (self.records, &self.request.fields);
        let negotiated: [(&[u8], IgnoreMismatch, Accepts); 4] = [
            (b"accept", records.http_cache_ignore_accept_mismatch, accepts_type),
            (b"accept-charset", records.http_cache_ignore_accept_charset_mismatch, accepts_charset),
            (b"accept-encoding", records.http_cache_ignore_accept_encoding_mismatch, accepts_coding),
            (b"accept-language", records.http_cache_ignore_accept_language_mismatch, accepts_language),
        ];
        let ignored = |name| negotiated.iter().any(|&(each, mode, _)| mode == IgnoreMismatch::Always && each == name);
        stored.selector.fields().iter().all(|field| field.matches(request) || ignored(&field.name[..]))
            && negotiated
                .iter()
                .all(|(_, mode, accepts)| *mode != IgnoreMismatch::Never || accepts(request, &stored.response.fields))
    }
}
