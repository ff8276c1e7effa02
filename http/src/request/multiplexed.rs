//! A request's head from a list of fields, as HTTP/2 carries it (RFC 9113 section 8). Such a list can hold any byte
//! anywhere, so whatever would read differently as HTTP/1.1 is refused.

use super::{Method, Request};
use crate::head::FIELD_LIMIT;
use crate::syntax::{is_field_value, is_lower_case_token, is_token_byte};
use crate::target::Authority;
use crate::{Form, Framing, Limits, Malformed, Name, Version};

/// What a field line has besides its name and value, so that limits mean the same as in HTTP/1.1.
const LINE_OVERHEAD_BYTES: usize = 4;

#[derive(Default)]
struct Pseudo<'a> {
    method: Option<&'a [u8]>,
    scheme: Option<&'a [u8]>,
    authority: Option<&'a [u8]>,
    path: Option<&'a [u8]>,
}

impl Request {
    /// `is_whole` is whether the stream ended with the head. A body of unknown length counts as chunked. Returns
    /// about the size that the head would have in HTTP/1.1.
    #[inline]
    pub fn read_list<'a>(
        &mut self,
        list: impl Iterator<Item = (&'a [u8], &'a [u8])> + Clone,
        is_whole: bool,
        limits: &Limits,
    ) -> Result<usize, Malformed> {
        let (mut pseudo, mut list) = (Pseudo::default(), list.peekable());
        while let Some((name, value)) = list.next_if(|(name, _)| name.starts_with(b":")) {
            let place = match name {
                b":method" => &mut pseudo.method,
                b":scheme" => &mut pseudo.scheme,
                b":authority" => &mut pseudo.authority,
                b":path" => &mut pseudo.path,
                _ => return Err(Malformed::Field),
            };
            if place.replace(value).is_some() {
                return Err(Malformed::Field);
            }
        }
        self.fields.clear();
        self.version = Version::Http2;
        let line_bytes = self.read_pseudo(&pseudo, limits)?;
        let (host, head_bytes) = self.read_fields(list, line_bytes, limits)?;
        self.read_authority(pseudo.authority, host)?;
        let expects_body = matches!(self.method, Method::Post | Method::Put | Method::Push);
        self.framing = match Framing::of_request(self.version, &self.fields)? {
            Framing::Length(1..) if is_whole => return Err(Malformed::Length),
            Framing::None if is_whole && expects_body => Framing::Length(0),
            Framing::None if !is_whole && self.method != Method::Connect => Framing::Chunked,
            framing => framing,
        };
        Ok(head_bytes)
    }

    /// Returns the length of the method and the path.
    #[inline]
    fn read_pseudo(&mut self, pseudo: &Pseudo<'_>, limits: &Limits) -> Result<usize, Malformed> {
        let method = pseudo.method.filter(|text| !text.is_empty() && text.iter().copied().all(is_token_byte));
        let method = method.and_then(|text| str::from_utf8(text).ok()).ok_or(Malformed::FirstLine)?;
        (self.method, self.method_text) = (Method::of(method), self.fields.keep(method.as_bytes()));
        let path;
        (self.form, path) = match (self.method, pseudo.scheme, pseudo.path) {
            (Method::Connect, None, None) => (Form::Authority, &b"/"[..]),
            (Method::Connect, ..) => return Err(Malformed::Target),
            (Method::Options, Some(_), Some(path @ b"*")) => (Form::Asterisk, path),
            (_, Some(scheme), Some(path)) if is_path(path) => match scheme {
                _ if scheme.eq_ignore_ascii_case(b"https") => (Form::HttpsUrl, path),
                _ if scheme.eq_ignore_ascii_case(b"http") => (Form::HttpUrl, path),
                _ => return Err(Malformed::Target),
            },
            _ => return Err(Malformed::Target),
        };
        self.path_and_query = self.fields.keep(path);
        Some(method.len() + path.len()).filter(|&len| len <= limits.line_bytes).ok_or(Malformed::LineTooLong)
    }

    /// Returns `Host`, which is not added.
    #[inline]
    fn read_fields<'a>(
        &mut self,
        list: impl Iterator<Item = (&'a [u8], &'a [u8])> + Clone,
        mut head_bytes: usize,
        limits: &Limits,
    ) -> Result<(Option<&'a [u8]>, usize), Malformed> {
        let (mut host, mut count, mut cookie_bytes) = (None, 0, 0);
        for (name, value) in list.clone() {
            if !is_lower_case_token(name) || !is_field_value(value) {
                return Err(Malformed::Field);
            }
            head_bytes += name.len() + value.len() + LINE_OVERHEAD_BYTES;
            match Name::of(name) {
                _ if name.len() + value.len() > limits.field_bytes => return Err(Malformed::FieldTooLarge),
                _ if head_bytes > limits.head_bytes.min(u32::MAX as usize / 4) => return Err(Malformed::HeadTooLarge),
                Some(Name::Cookie) => cookie_bytes += value.len(),
                Some(Name::Host) if host.is_some() => return Err(Malformed::Host),
                Some(Name::Host) => host = Some(value),
                Some(Name::Te) if value.eq_ignore_ascii_case(b"trailers") => {}
                Some(known) if known.is_connection_specific() => return Err(Malformed::Field),
                _ if count == FIELD_LIMIT => return Err(Malformed::TooManyFields),
                known => {
                    self.fields.push(known, name, [value]);
                    count += 1;
                }
            }
        }
        if cookie_bytes > limits.field_bytes {
            return Err(Malformed::FieldTooLarge);
        }
        if cookie_bytes > 0 {
            // RFC 9113 section 8.2.3.
            let crumbs = list.filter(|&(name, value)| name == b"cookie" && !value.is_empty());
            self.fields.push(Some(Name::Cookie), b"cookie", crumbs.flat_map(|(_, value)| [b"; ", value]).skip(1));
        }
        Ok((host, head_bytes))
    }

    #[inline]
    fn read_authority(&mut self, pseudo: Option<&[u8]>, host: Option<&[u8]>) -> Result<(), Malformed> {
        let text = pseudo.or(host).ok_or(Malformed::Host)?;
        let named = Authority::parse(text).filter(|named| !named.host.is_empty()).ok_or(Malformed::Host)?;
        if self.form == Form::Authority && (pseudo.is_none() || named.port.is_none()) {
            return Err(Malformed::Target);
        }
        let usual_port = if self.form == Form::HttpUrl { 80 } else { 443 };
        let agrees = |other: Authority<'_>| {
            other.host.eq_ignore_ascii_case(named.host)
                && other.port.unwrap_or(usual_port) == named.port.unwrap_or(usual_port)
        };
        if host.is_some_and(|host| !Authority::parse(host).is_some_and(agrees)) {
            return Err(Malformed::Host);
        }
        self.fields.push(Some(Name::Host), b"host", [text]);
        (self.port, self.host) = (named.port, self.fields.keep(named.host));
        self.fields.lower_case(self.host);
        Ok(())
    }
}

/// As HTTP/1 takes one: visible characters, of UTF-8 if not of ASCII.
#[inline]
fn is_path(text: &[u8]) -> bool {
    text.starts_with(b"/")
        && text.iter().fold(true, |is_valid, &byte| is_valid & (byte > b' ') & (byte != 0x7f) & (byte != b'#'))
        && (text.is_ascii() || str::from_utf8(text).is_ok())
}
