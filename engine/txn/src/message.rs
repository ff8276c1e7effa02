//! The live heads of requests and responses. What is documented here is checked, and is for plugins. The engine works
//! on the same values through the methods that are hidden.

use std::borrow::Cow;

use ringroad_config::Scheme;
use ringroad_http::{self as http, FieldHandle, Mark, Method, Name, Version, is_restricted_since, reason_phrase};
use smallvec::SmallVec;

use crate::plugin_error::Result;
use crate::url::Url;

/// A message may not grow beyond this, counting what was removed from it.
const LARGEST_FIELDS_BYTES: usize = 4 << 20;

/// The headers of a message. Names are compared without regard to case. The proxy frames each message itself, so a
/// change to `Content-Length` or `Transfer-Encoding` has no effect.
#[derive(Clone, Debug, Default)]
pub struct Fields(http::Fields);

/// The head of a request.
#[derive(Clone, Debug)]
pub struct Request {
    /// What is asked for.
    pub url: Url,
    /// The version of HTTP. HTTP/3 counts as HTTP/2.
    pub version: Version,
    /// The headers.
    pub fields: Fields,
    /// For a request that goes upstream: whether its first line has the whole URL, as a parent proxy expects.
    pub names_whole_url: bool,
    method: SmallVec<[u8; 16]>,
    method_kind: Method,
}

/// The head of a response.
#[derive(Clone, Debug)]
pub struct Response {
    /// The version of HTTP.
    pub version: Version,
    /// The headers.
    pub fields: Fields,
    status: u16,
    reason: Vec<u8>,
}

impl Fields {
    /// The values of all lines with this name, joined by commas.
    pub fn get(&self, name: impl AsRef<[u8]>) -> Option<Cow<'_, [u8]>> {
        self.lines(name).map(Cow::Borrowed).reduce(|mut all, next| {
            all.to_mut().extend(b",".iter().chain(&*next));
            all
        })
    }

    /// Whether any line has this name.
    pub fn has(&self, name: impl AsRef<[u8]>) -> bool {
        self.lines(name).next().is_some()
    }

    /// The value as a date, if there is one line with this name.
    pub fn unix_seconds(&self, name: impl AsRef<[u8]>) -> Option<u64> {
        Some(http::Timestamp::parse(&self.get(name)?)?.unix_millis() / 1000)
    }

    /// The value of each line with this name.
    pub fn lines(&self, name: impl AsRef<[u8]>) -> impl Iterator<Item = &[u8]> {
        self.0.named(name)
    }

    /// The members of a comma-separated list, across its lines.
    pub fn members(&self, name: impl AsRef<[u8]>) -> impl Iterator<Item = &[u8]> {
        let members = self.lines(name).flat_map(|line| line.split(|&byte| byte == b','));
        members.map(<[u8]>::trim_ascii).filter(|member| !member.is_empty())
    }

    /// Each line's name and value.
    pub fn iter(&self) -> impl Iterator<Item = (&[u8], &[u8])> {
        self.0.iter().map(|field| (field.name, field.value))
    }

    /// Replaces all lines with this name by one.
    pub fn set(&mut self, name: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result<()> {
        self.remove(&name);
        self.append(name, value)
    }

    /// Adds a line. The name must be a token. Control characters in the value become spaces, so no text can start
    /// another line.
    pub fn append(&mut self, name: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result<()> {
        let name = name.as_ref();
        check_token("field name", name.strip_prefix(b"@").unwrap_or(name))?;
        self.0.append_checked(name, self.check_value(name.len(), value.as_ref())?);
        Ok(())
    }

    /// Removes all lines with this name.
    pub fn remove(&mut self, name: impl AsRef<[u8]>) {
        self.0.remove_named(name.as_ref());
    }

    /// Keeps only the lines whose name and value `keep` holds for.
    pub fn retain(&mut self, mut keep: impl FnMut(&[u8], &[u8]) -> bool) {
        self.0.retain(|field| keep(field.name, field.value));
    }

    /// A handle for each line, in their order. It stays valid until that line is removed, whatever else changes.
    pub fn handles(&self) -> impl Iterator<Item = FieldHandle> {
        self.0.handles()
    }

    /// The name and the value of one line, unless it has been removed.
    pub fn line(&self, handle: FieldHandle) -> Option<(&[u8], &[u8])> {
        self.0.line(handle).map(|field| (field.name, field.value))
    }

    /// Gives one line another value, in its place. Fails if the line has been removed.
    pub fn set_line(&mut self, handle: FieldHandle, value: impl AsRef<[u8]>) -> Result<()> {
        let value = self.check_value(0, value.as_ref())?;
        if self.0.set_value(handle, value) { Ok(()) } else { Err("the field has been removed".into()) }
    }

    /// Removes one line, if it is still there.
    pub fn remove_line(&mut self, handle: FieldHandle) {
        self.0.remove_line(handle);
    }

    /// The value without the space around it, which HTTP/2 does not allow.
    fn check_value<'a>(&self, name_bytes: usize, mut value: &'a [u8]) -> Result<&'a [u8]> {
        if self.0.footprint_bytes() + name_bytes + value.len() > LARGEST_FIELDS_BYTES {
            return Err(format!("a message's fields may take {} MiB", LARGEST_FIELDS_BYTES >> 20).into());
        }
        while let [..=b' ' | 0x7f, rest @ ..] | [rest @ .., ..=b' ' | 0x7f] = value {
            value = rest;
        }
        Ok(value)
    }
}

impl Request {
    /// A request for `url`, with a `Host` that names its host.
    pub fn new(method: &str, url: Url) -> Result<Self> {
        let mut request = Self { url, ..Self::blank() };
        request.set_method(method)?;
        request.fields.set("Host", request.url.authority())?;
        Ok(request)
    }

    /// The method, such as `GET`.
    pub fn method(&self) -> &str {
        str::from_utf8(&self.method).unwrap_or_default()
    }

    /// Changes the method. It must be a token.
    pub fn set_method(&mut self, method: impl AsRef<[u8]>) -> Result<()> {
        check_token("method", method.as_ref())?;
        self.method = SmallVec::from_slice(method.as_ref());
        self.method_kind = Method::of(self.method());
        Ok(())
    }
}

impl Response {
    /// A response with this status and its usual reason. A status outside 200 to 999 is taken as 500.
    pub fn new(status: u16) -> Self {
        let mut response = Self { version: Version::Http11, fields: Fields::default(), status, reason: Vec::new() };
        response.set_status(status);
        response
    }

    /// The status code.
    #[inline]
    pub fn status(&self) -> u16 {
        self.status
    }

    /// Changes the status, and gives it its usual reason phrase. A status outside 200 to 999 is taken as 500.
    pub fn set_status(&mut self, status: u16) {
        self.status = final_status(status);
        self.reason.clear();
        self.reason.extend_from_slice(reason_phrase(self.status).as_bytes());
    }

    /// The reason phrase.
    pub fn reason(&self) -> &[u8] {
        &self.reason
    }

    /// Changes the reason phrase. Control characters become spaces.
    pub fn set_reason(&mut self, reason: impl AsRef<[u8]>) {
        self.reason = reason.as_ref().iter().map(|&byte| if byte.is_ascii_control() { b' ' } else { byte }).collect();
    }
}

#[doc(hidden)]
impl Request {
    /// A GET with no URL, for a transaction that has no request.
    pub fn blank() -> Self {
        let (url, fields, method, method_kind) = (Url::blank(), Fields::default(), SmallVec::new(), Method::Get);
        Self { url, version: Version::Http11, fields, names_whole_url: false, method, method_kind }
    }

    #[inline]
    pub fn take_parsed(&mut self, parsed: http::Request) {
        let scheme = if parsed.is_https() { Scheme::Https } else { Scheme::Http };
        self.url.begin_anew(scheme, parsed.host(), parsed.port).extend_from_slice(parsed.path_and_query());
        if (self.method_kind, parsed.method) != (Method::Get, Method::Get) || self.method.is_empty() {
            (self.method, self.method_kind) = (SmallVec::from_slice(parsed.method_text()), parsed.method);
        }
        (self.version, self.fields.0) = (parsed.version, parsed.fields);
    }

    /// Becomes a copy of `source`, in the memory that it has.
    #[inline]
    pub fn copy_from(&mut self, source: &Self) {
        self.url.clone_from(&source.url);
        self.fields.0.clone_from(&source.fields.0);
        self.method = SmallVec::from_slice(&source.method);
        (self.version, self.method_kind) = (source.version, source.method_kind);
    }

    pub fn make_get(&mut self) {
        (self.method, self.method_kind) = (SmallVec::from_slice(b"GET"), Method::Get);
    }

    #[inline]
    pub fn method_kind(&self) -> Method {
        self.method_kind
    }

    #[inline]
    pub fn method_bytes(&self) -> &[u8] {
        &self.method
    }

    #[inline]
    pub fn headers(&self) -> &http::Fields {
        &self.fields.0
    }

    #[inline]
    pub fn headers_mut(&mut self) -> &mut http::Fields {
        &mut self.fields.0
    }

    /// Makes `Host` name the URL's host.
    #[inline]
    pub fn set_host_from_url(&mut self) {
        self.fields.0.replace_with(Name::Host, |out| self.url.write_authority(out));
    }

    /// What the origin is told, which is the URL's own host if a plugin has removed the header.
    #[inline]
    pub fn host_header(&self) -> Cow<'_, [u8]> {
        self.fields.0.get(Name::Host).map_or_else(|| self.url.authority().into_bytes().into(), Cow::Borrowed)
    }
}

#[doc(hidden)]
impl Response {
    pub fn from_parsed(parsed: http::Response) -> Self {
        let reason = parsed.reason().to_vec();
        Self { version: parsed.version, status: parsed.status, reason, fields: Fields(parsed.fields) }
    }

    pub fn into_parsed(self) -> http::Response {
        http::Response::from_parts(self.status, &self.reason, self.version, self.fields.0)
    }

    /// Begins anew with a stored head, in the memory that it has. Edits are appended to that.
    #[inline]
    pub fn load(&mut self, head: &http::Response) {
        (self.version, self.status) = (head.version, head.status);
        if (&self.reason[..], head.reason()) != (b"OK", b"OK") {
            self.reason.clear();
            self.reason.extend_from_slice(head.reason());
        }
        self.fields.0.clone_from(&head.fields);
    }

    #[inline]
    pub fn headers(&self) -> &http::Fields {
        &self.fields.0
    }

    #[inline]
    pub fn headers_mut(&mut self) -> &mut http::Fields {
        &mut self.fields.0
    }

    /// Whether this status can have a body (RFC 9110 section 6.4.1).
    #[inline]
    pub fn allows_body(&self) -> bool {
        !matches!(self.status, 100..200 | 204 | 304)
    }

    /// Makes `Content-Length` say `len`, or removes it.
    #[inline(always)]
    pub fn state_len(&mut self, len: Option<u64>) {
        self.fields.0.remove(Name::ContentLength);
        if let Some(len) = len.filter(|_| self.allows_body()) {
            self.fields.0.add_number(Name::ContentLength, len);
        }
    }

    /// Like [`state_len`](Self::state_len), for a head that most likely says so already.
    pub fn restate_len(&mut self, len: Option<u64>) {
        let stated = self.fields.0.only(Name::ContentLength).and_then(http::decimal);
        if stated.is_none() || stated != len.filter(|_| self.allows_body()) {
            self.state_len(len);
        }
    }

    /// Makes what plugins have set since `mark` fit to be stored or sent. If they have set a `Cache-Control` that
    /// forbids sharing, the origin's `CDN-Cache-Control` goes, which would beat it. Returns whether they have.
    pub fn accept_edits(&mut self, mark: Mark) -> bool {
        let headers = &mut self.fields.0;
        let is_unsendable = |it: http::Field<'_>| it.known == Some(Name::TransferEncoding) || it.name.starts_with(b"@");
        if headers.has(Name::TransferEncoding) || headers.has_initial(b'@') {
            headers.retain(|field| !is_unsendable(field));
        }
        let is_restricted = headers.has_since(mark, Name::CacheControl)
            && is_restricted_since(headers, mark)
            && !headers.has_since(mark, Name::CdnCacheControl);
        if is_restricted {
            headers.remove(Name::CdnCacheControl);
        }
        is_restricted
    }

    /// Appends the status line and the headers in HTTP/1, without the empty line that ends a head.
    #[inline]
    pub fn render(&self, version: Version, out: &mut Vec<u8>) {
        let digit = |place: u16| b'0' + (self.status / place % 10) as u8;
        let minor = if version == Version::Http10 { b'0' } else { b'1' };
        if (minor, self.status, &self.reason[..]) == (b'1', 200, b"OK") {
            out.extend_from_slice(b"HTTP/1.1 200 OK\r\n");
        } else {
            out.extend_from_slice(b"HTTP/1.");
            out.extend_from_slice(&[minor, b' ', digit(100), digit(10), digit(1), b' ']);
            out.extend_from_slice(&self.reason);
            out.extend_from_slice(b"\r\n");
        }
        self.fields.0.render(out);
    }

    /// The size of the whole head in HTTP/1.1.
    pub fn rendered_len(&self) -> usize {
        let fields: usize = self.fields.iter().map(|(name, value)| name.len() + value.len() + ": \r\n".len()).sum();
        "HTTP/1.1 200 \r\n\r\n".len() + self.reason.len() + fields
    }
}

/// `status` if a final response can have it, or else 500.
pub fn final_status(status: u16) -> u16 {
    if (200..1000).contains(&status) { status } else { 500 }
}

fn check_token(what: &str, text: &[u8]) -> Result<()> {
    match http::is_token(text) {
        true => Ok(()),
        false => Err(format!("\"{}\" is not a {what}", text[..text.len().min(100)].escape_ascii()).into()),
    }
}
