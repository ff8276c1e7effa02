//! The `Accept` family (RFC 9110 section 12.5).

use ringroad_config::NormalizeAe;

use crate::syntax::{members, split_once};
use crate::{Fields, Name};

/// Reduces `Accept-Encoding` to a few values, so that a URL has few variants.
#[inline]
pub fn normalise_accept_encoding(request: &mut Fields, mode: NormalizeAe) {
    if mode == NormalizeAe::Off || !request.has(Name::AcceptEncoding) {
        return;
    }
    // Every browser begins so.
    if mode == NormalizeAe::Gzip && request.keep_first_member(Name::AcceptEncoding, "gzip") {
        return;
    }
    let brotli = mode != NormalizeAe::Gzip && asks_for_coding(request, "br");
    let zstd = matches!(mode, NormalizeAe::BestOfThree | NormalizeAe::AllThree) && asks_for_coding(request, "zstd");
    let keeps_all = matches!(mode, NormalizeAe::BrotliAndGzip | NormalizeAe::AllThree);
    let value = match (zstd, brotli, asks_for_coding(request, "gzip")) {
        (true, true, true) if keeps_all => "zstd, br, gzip",
        (true, true, false) if keeps_all => "zstd, br",
        (true, false, true) if keeps_all => "zstd, gzip",
        (true, ..) => "zstd",
        (false, true, true) if keeps_all => "br, gzip",
        (false, true, _) => "br",
        (false, false, true) => "gzip",
        (false, false, false) => return request.remove(Name::AcceptEncoding),
    };
    request.replace(Name::AcceptEncoding, value.as_bytes());
}

/// Whether the request names `coding` with a weight above zero.
fn asks_for_coding(request: &Fields, coding: &str) -> bool {
    request
        .members(Name::AcceptEncoding)
        .map(weighted)
        .any(|(name, wanted)| wanted && same_coding(name, coding.as_bytes()))
}

/// Whether an origin that chooses among types might send this one for the request.
///
/// Origins choose among image formats without saying so in `Vary`. Any other type is taken for the only one unless the
/// response has a `Vary`, as in Traffic Server.
#[inline]
pub(crate) fn may_get_type(request: &Fields, response: &Fields) -> bool {
    if !request.has(Name::Accept) {
        return true;
    }
    let content_type = response.get(Name::ContentType).unwrap_or_default();
    let (is_image, varies) = (starts_with_ignoring_case(content_type, b"image/"), response.has(Name::Vary));
    if is_image {
        may_get_image(request, response, weighted(content_type).0)
    } else {
        !varies || request.only(Name::Accept) == Some(b"*/*") || accepts_type(request, response)
    }
}

fn may_get_image(request: &Fields, response: &Fields, offered: &[u8]) -> bool {
    let mut names_others = false;
    for (range, is_wanted) in request.members(Name::Accept).map(weighted) {
        if range.eq_ignore_ascii_case(offered) {
            return is_wanted;
        }
        names_others |= starts_with_ignoring_case(range, b"image/") && !range.ends_with(b"*");
    }
    if !names_others && !response.has(Name::Vary) {
        return true;
    }
    // Browsers that cannot show these send wildcards all the same.
    let must_be_named = ["image/webp", "image/avif", "image/jxl", "image/heic", "image/heif"];
    !must_be_named.iter().any(|it| offered.eq_ignore_ascii_case(it.as_bytes())) && accepts_type(request, response)
}

pub(crate) fn accepts_type(request: &Fields, response: &Fields) -> bool {
    response.get(Name::ContentType).is_none_or(|content_type| {
        let offered = weighted(content_type).0;
        accepts(request, "accept", |range| match range.strip_suffix(b"*") {
            Some(b"*/") => Some(0),
            Some(family) => starts_with_ignoring_case(offered, family).then_some(1),
            None => range.eq_ignore_ascii_case(offered).then_some(2),
        })
    })
}

pub(crate) fn accepts_charset(request: &Fields, response: &Fields) -> bool {
    let parameters = response.get(Name::ContentType).unwrap_or_default().split(|&byte| byte == b';');
    let mut pairs = parameters.filter_map(|parameter| split_once(parameter.trim_ascii(), b'='));
    pairs.find(|(name, _)| name.eq_ignore_ascii_case(b"charset")).is_none_or(|(_, charset)| {
        let charset = charset.strip_prefix(b"\"").and_then(|rest| rest.strip_suffix(b"\"")).unwrap_or(charset);
        accepts(request, "accept-charset", |name| exact_or_any(name, name.eq_ignore_ascii_case(charset)))
    })
}

pub(crate) fn accepts_language(request: &Fields, response: &Fields) -> bool {
    !response.has(Name::ContentLanguage)
        || response.members(Name::ContentLanguage).any(|tag| {
            accepts(request, "accept-language", |range| {
                let covers = starts_with_ignoring_case(tag, range) && matches!(tag.get(range.len()), None | Some(b'-'));
                exact_or_any(range, covers)
            })
        })
}

pub(crate) fn accepts_coding(request: &Fields, response: &Fields) -> bool {
    response.members(Name::ContentEncoding).filter(|coding| !coding.eq_ignore_ascii_case(b"identity")).all(|coding| {
        request.has(Name::AcceptEncoding)
            && accepts(request, "accept-encoding", |name| exact_or_any(name, same_coding(name, coding)))
    })
}

/// Whether the most specific member that matches has a weight above zero. An absent field accepts anything.
fn accepts(request: &Fields, field: &str, specificity: impl Fn(&[u8]) -> Option<usize>) -> bool {
    let matching = request.named(field).flat_map(members).map(weighted);
    let best = matching.filter_map(|(name, wanted)| Some((specificity(name)?, wanted))).max();
    best.map_or_else(|| request.named(field).next().is_none(), |(_, wanted)| wanted)
}

fn exact_or_any(name: &[u8], matches: bool) -> Option<usize> {
    if name == b"*" { Some(0) } else { matches.then_some(name.len()) }
}

/// A member's name, and whether its weight is above zero.
fn weighted(member: &[u8]) -> (&[u8], bool) {
    let mut parts = member.split(|&byte| byte == b';').map(<[u8]>::trim_ascii);
    let name = parts.next().unwrap_or_default();
    let is_zero = |part: &[u8]| matches!(part, [b'q' | b'Q', b'=', b'0', rest @ ..] if rest.iter().all(|byte| b".0".contains(byte)));
    (name, !parts.any(is_zero))
}

fn same_coding(one: &[u8], other: &[u8]) -> bool {
    fn plain(coding: &[u8]) -> &[u8] {
        if coding.eq_ignore_ascii_case(b"x-gzip") { b"gzip" } else { coding }
    }
    plain(one).eq_ignore_ascii_case(plain(other))
}

pub(crate) fn starts_with_ignoring_case(text: &[u8], prefix: &[u8]) -> bool {
    text.get(..prefix.len()).is_some_and(|start| start.eq_ignore_ascii_case(prefix))
}
