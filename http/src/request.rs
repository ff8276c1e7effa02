//! A request's head.

mod multiplexed;

use std::mem::MaybeUninit;

use crate::fields::Span;
use crate::head::FIELD_LIMIT;
use crate::target::{self, Authority};
use crate::{Fields, Form, Framing, Limits, Malformed, Name, Version};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Method {
    #[default]
    Get,
    Head,
    Post,
    Put,
    Delete,
    Connect,
    Options,
    Trace,
    Purge,
    Push,
    Other,
}

impl Method {
    #[inline]
    fn of(text: &str) -> Self {
        match text {
            "GET" => Self::Get,
            "HEAD" => Self::Head,
            "POST" => Self::Post,
            "PUT" => Self::Put,
            "DELETE" => Self::Delete,
            "CONNECT" => Self::Connect,
            "OPTIONS" => Self::Options,
            "TRACE" => Self::Trace,
            "PURGE" => Self::Purge,
            "PUSH" => Self::Push,
            _ => Self::Other,
        }
    }

    /// RFC 9110 section 9.2.1. A method that is not known to be safe is not.
    pub fn is_safe(self) -> bool {
        matches!(self, Self::Get | Self::Head | Self::Options | Self::Trace)
    }

    /// RFC 9110 section 9.2.2.
    pub fn is_idempotent(self) -> bool {
        self.is_safe() || matches!(self, Self::Put | Self::Delete)
    }
}

/// One value is reused for request after request, so that parsing allocates nothing.
#[derive(Clone, Debug, Default)]
pub struct Request {
    pub method: Method,
    pub version: Version,
    pub form: Form,
    /// The port that the client named.
    pub port: Option<u16>,
    pub framing: Framing,
    /// Whether it came over TLS. Parsing leaves this as it is.
    pub is_over_tls: bool,
    /// Edit these in place: the first line's text is kept with them.
    pub fields: Fields,
    method_text: Span,
    host: Span,
    path_and_query: Span,
}

impl Request {
    /// Reads a head from the start of `input`. Returns its length, or `None` if it has not ended yet.
    pub fn parse(&mut self, input: &[u8], limits: &Limits) -> Result<Option<usize>, Malformed> {
        let mut slots = [const { MaybeUninit::uninit() }; FIELD_LIMIT];
        let mut parsed = httparse::Request::new(&mut []);
        let httparse::Status::Complete(len) = parsed.parse_with_uninit_headers(input, &mut slots)? else {
            return limits.check_partial(input).map(|()| None);
        };
        let (method, target) = (parsed.method.unwrap_or_default(), parsed.path.unwrap_or_default().as_bytes());
        if method.len() + target.len() > limits.line_bytes {
            return Err(Malformed::LineTooLong);
        }
        limits.check_whole(len, parsed.headers)?;
        let head = &input[..len];
        self.fields.load(head, parsed.headers);
        self.method = Method::of(method);
        self.method_text = Span::within(head, method.as_bytes());
        self.version = Version::from_minor(parsed.version);
        self.read_target(head, target, parsed.headers)?;
        self.framing = Framing::of_request(self.version, &self.fields)?;
        Ok(Some(len))
    }

    #[inline]
    fn read_target(&mut self, head: &[u8], target: &[u8], fields: &[httparse::Header<'_>]) -> Result<(), Malformed> {
        let (form, in_target, path) = target::split(target)?;
        let fits_method = match form {
            Form::Authority => self.method == Method::Connect,
            Form::Asterisk => self.method == Method::Options,
            _ => self.method != Method::Connect,
        };
        if !fits_method {
            return Err(Malformed::Target);
        }
        let mut hosts = fields.iter().filter(|field| field.name.eq_ignore_ascii_case("host"));
        let in_field = match (hosts.next(), hosts.next()) {
            (Some(host), None) => Authority::parse(host.value).ok_or(Malformed::Host)?,
            (None, _) if self.version == Version::Http10 => Authority::default(),
            _ => return Err(Malformed::Host),
        };
        // RFC 9112 section 3.2.2: a host in the target wins.
        let authority = in_target.unwrap_or(in_field);
        (self.form, self.port, self.host) = (form, authority.port, Span::within(head, authority.host));
        self.fields.lower_case(self.host);
        self.path_and_query = match path {
            [] | [b'?', ..] => self.fields.keep(&[b"/", path].concat()),
            _ => Span::within(head, path),
        };
        Ok(())
    }

    /// A GET for the URL that `reference` names when read against this request's (RFC 3986 section 5.2),
    /// if it has the same scheme, host and port.
    pub fn sibling(&self, reference: &[u8]) -> Option<Self> {
        let reference = reference.split(|&byte| byte == b'#').next()?;
        let folder = &self.path()[..memchr::memrchr(b'/', self.path())? + 1];
        let has_scheme = reference.iter().find(|byte| b":/?".contains(byte)) == Some(&b':');
        let absolute = match reference {
            [b'/', b'/', ..] => [self.scheme().as_bytes(), b":", reference].concat(),
            [b'/', ..] => reference.to_vec(),
            [] => self.path_and_query().to_vec(),
            [b'?', ..] => [self.path(), reference].concat(),
            _ if has_scheme => reference.to_vec(),
            _ => [folder, reference].concat(),
        };
        let (form, authority, path) = target::split(&absolute).ok()?;
        let (own_form, usual_port) = if self.is_https() { (Form::HttpsUrl, 443) } else { (Form::HttpUrl, 80) };
        let same_host = authority.is_none_or(|named| {
            named.host.eq_ignore_ascii_case(self.host())
                && named.port.unwrap_or(usual_port) == self.port.unwrap_or(usual_port)
        });
        if !same_host || ![Form::Path, own_form].contains(&form) {
            return None;
        }
        let mut sibling = self.clone();
        sibling.make_plain_get();
        sibling.path_and_query = sibling.fields.keep(&without_dot_segments(path));
        Some(sibling)
    }

    /// The same request with other texts and fields, all of which must be valid.
    pub fn remade(&self, method: &str, host: &[u8], path_and_query: &[u8], mut fields: Fields) -> Self {
        let (method_text, host) = (fields.keep(method.as_bytes()), fields.keep(host));
        Self {
            method: Method::of(method),
            method_text,
            host,
            path_and_query: fields.keep(path_and_query),
            fields,
            ..*self
        }
    }

    /// Turns the request into a GET without a body.
    pub fn make_plain_get(&mut self) {
        if self.method != Method::Get {
            (self.method, self.method_text) = (Method::Get, self.fields.keep(b"GET"));
        }
        self.framing = Framing::None;
    }

    #[inline]
    pub fn method_text(&self) -> &[u8] {
        self.fields.at(self.method_text)
    }

    /// In lower case, without the port; empty if the client named none.
    #[inline]
    pub fn host(&self) -> &[u8] {
        self.fields.at(self.host)
    }

    #[inline]
    pub fn path(&self) -> &[u8] {
        self.split_query().0
    }

    #[inline]
    pub fn path_and_query(&self) -> &[u8] {
        self.fields.at(self.path_and_query)
    }

    /// What its URL says, or else its connection.
    #[inline]
    pub fn is_https(&self) -> bool {
        self.form == Form::HttpsUrl || self.is_over_tls && self.form != Form::HttpUrl
    }

    pub fn scheme(&self) -> &'static str {
        if self.is_https() { "https" } else { "http" }
    }

    /// The whole URL, as the client named it.
    pub fn url(&self) -> Vec<u8> {
        let port = self.port.map(|port| format!(":{port}")).unwrap_or_default();
        [self.scheme().as_bytes(), b"://", self.host(), port.as_bytes(), self.path_and_query()].concat()
    }

    /// The path, and the query with its `?`.
    #[inline]
    pub fn split_query(&self) -> (&[u8], &[u8]) {
        let whole = self.path_and_query();
        whole.split_at(memchr::memchr(b'?', whole).unwrap_or(whole.len()))
    }

    #[inline]
    pub fn keeps_alive(&self) -> bool {
        self.version.persists(&self.fields)
    }

    /// Whether the client waits for `100 Continue` before it sends the body (RFC 9110 section 10.1.1).
    pub fn expects_continue(&self) -> bool {
        self.version != Version::Http10 && self.fields.lists(Name::Expect, "100-continue")
    }
}

/// RFC 3986 section 5.2.4, for a path that may have a query.
fn without_dot_segments(path_and_query: &[u8]) -> Vec<u8> {
    let (path, query) = path_and_query.split_at(memchr::memchr(b'?', path_and_query).unwrap_or(path_and_query.len()));
    let mut kept: Vec<&[u8]> = Vec::new();
    for segment in path.split(|&byte| byte == b'/').skip(1) {
        match segment {
            b"." => {}
            b".." => drop(kept.pop()),
            _ => kept.push(segment),
        }
    }
    if path.ends_with(b"/.") || path.ends_with(b"/..") {
        kept.push(b"");
    }
    [b"/", &kept.join(&b'/')[..], query].concat()
}
