//! The request target and the authority (RFC 9112 section 3.2).

use crate::Malformed;
use crate::syntax::{decimal, has_byte};

static NAME_BYTES: [bool; 256] = {
    let (mut table, mut byte) = ([false; 256], 0u8);
    while byte.is_ascii() {
        table[byte as usize] = byte.is_ascii_alphanumeric() || matches!(byte, b'.' | b'-' | b'_' | b'~');
        byte += 1;
    }
    table
};

/// How a request named its target.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Form {
    /// A path, with the host in `Host`.
    #[default]
    Path,
    HttpUrl,
    HttpsUrl,
    /// `host:port`, for CONNECT.
    Authority,
    /// `*`, for OPTIONS.
    Asterisk,
}

#[derive(Clone, Copy, Default)]
pub(crate) struct Authority<'a> {
    pub host: &'a [u8],
    pub port: Option<u16>,
}

/// Splits a target into its form, its authority if it has one, and its path with the query.
#[inline]
pub(crate) fn split(target: &[u8]) -> Result<(Form, Option<Authority<'_>>, &[u8]), Malformed> {
    if has_byte(target, b'#') {
        return Err(Malformed::Target);
    }
    let after = |prefix: &[u8]| {
        target
            .split_at_checked(prefix.len())
            .filter(|(start, _)| start.eq_ignore_ascii_case(prefix))
            .map(|(_, rest)| rest)
    };
    let (form, rest) = match target {
        [b'/', ..] => return Ok((Form::Path, None, target)),
        b"*" => return Ok((Form::Asterisk, None, target)),
        _ => match (after(b"http://"), after(b"https://")) {
            (Some(rest), _) => (Form::HttpUrl, rest),
            (_, Some(rest)) => (Form::HttpsUrl, rest),
            _ => (Form::Authority, target),
        },
    };
    let (authority, path) = rest.split_at(memchr::memchr2(b'/', b'?', rest).unwrap_or(rest.len()));
    let authority =
        Authority::parse(authority).filter(|authority| !authority.host.is_empty()).ok_or(Malformed::Target)?;
    if form == Form::Authority && (authority.port.is_none() || !path.is_empty()) {
        return Err(Malformed::Target);
    }
    Ok((form, Some(authority), path))
}

impl<'a> Authority<'a> {
    /// Takes only what DNS names and addresses are made of. User information, escapes and delimiters are refused,
    /// because an origin might read them differently and the cache key would then be wrong.
    #[inline]
    pub fn parse(text: &'a [u8]) -> Option<Self> {
        let host_len = if let [b'[', rest @ ..] = text {
            let inner = &rest[..memchr::memchr(b']', rest)?];
            std::str::from_utf8(inner).ok()?.parse::<std::net::Ipv6Addr>().ok()?;
            inner.len() + 2
        } else {
            text.iter().position(|&byte| !NAME_BYTES[usize::from(byte)]).unwrap_or(text.len())
        };
        let (host, rest) = text.split_at(host_len);
        let port = match rest {
            [] | [b':'] => None,
            [b':', digits @ ..] => Some(u16::try_from(decimal(digits)?).ok().filter(|&port| port != 0)?),
            _ => return None,
        };
        (host.len() <= 255).then_some(Self { host, port })
    }
}
