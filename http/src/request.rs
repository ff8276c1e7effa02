//! A request's head.

mod multiplexed;
mod scan;

use crate::fields::Span;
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
    /// The method with this name, which is case-sensitive.
    #[inline(always)]
    pub fn of(text: impl AsRef<[u8]>) -> Self {
        match text.as_ref() {
            b"GET" => Self::Get,
            b"HEAD" => Self::Head,
            b"POST" => Self::Post,
            b"PUT" => Self::Put,
            b"DELETE" => Self::Delete,
            b"CONNECT" => Self::Connect,
            b"OPTIONS" => Self::Options,
            b"TRACE" => Self::Trace,
            b"PURGE" => Self::Purge,
            b"PUSH" => Self::Push,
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
    /// One that will be parsed into the memory of `fields`.
    #[inline]
    pub fn reusing(fields: Fields) -> Self {
        Self { fields, ..Self::default() }
    }

    /// Reads a head from the start of `input`. Returns its length, or `None` if it has not ended yet.
    #[inline]
    pub fn parse(&mut self, input: &[u8], limits: &Limits) -> Result<Option<usize>, Malformed> {
        self.fields.clear();
        let scanned = scan::scan(input, &mut self.fields).and_then(|head| match head.len {
            _ if head.method.len() + head.target.len() > limits.line_bytes => Err(Some(Malformed::LineTooLong)),
            len => limits.check_whole(len, self.fields.line_lens()).map(|()| head).map_err(Some),
        });
        let scan::Head { method, target, version, len } = match scanned {
            Ok(head) => head,
            Err(fault) => {
                self.fields.clear();
                return fault.map_or_else(|| limits.check_partial(input).map(|()| None), Err);
            }
        };
        let head = &input[..len];
        self.fields.load_text(head);
        (self.method, self.method_text) = (Method::of(&head[method.clone()]), Span::of(method));
        self.version = version;
        self.read_target(head, &head[target])?;
        self.framing = Framing::of_request(self.version, &self.fields)?;
        Ok(Some(len))
    }

    #[inline]
    fn read_target(&mut self, head: &[u8], target: &[u8]) -> Result<(), Malformed> {
        let (form, in_target, path) = target::split(target)?;
        let fits_method = match form {
            Form::Authority => self.method == Method::Connect,
            Form::Asterisk => self.method == Method::Options,
            _ => self.method != Method::Connect,
        };
        if !fits_method {
            return Err(Malformed::Target);
        }
        let in_field = match self.fields.only_span(Name::Host) {
            Some(host) => Authority::parse(host.in_text(head)).ok_or(Malformed::Host)?,
            None if self.version == Version::Http10 && !self.fields.has(Name::Host) => Authority::default(),
            None => return Err(Malformed::Host),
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

/// What the cache's decisions need of a request.
#[derive(Clone, Copy)]
pub struct RequestRef<'a> {
    pub method: Method,
    pub framing: Framing,
    pub path_and_query: &'a [u8],
    pub fields: &'a Fields,
}

impl<'a> From<&'a Request> for RequestRef<'a> {
    fn from(request: &'a Request) -> Self {
        let Request { method, framing, ref fields, .. } = *request;
        Self { method, framing, path_and_query: request.path_and_query(), fields }
    }
}
