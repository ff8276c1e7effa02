//! The heads of requests and responses, as plugins see and change them.

use std::borrow::Cow;

use ringroad_http::{self as http, Name, Version, reason_phrase};
use smallvec::SmallVec;

use crate::{Result, Url};

/// A message may not grow beyond this, counting what was removed from it.
const LARGEST_FIELDS_BYTES: usize = 4 << 20;

/// Names are compared without regard to case. The proxy frames each message itself, so a change to `Content-Length`
/// or `Transfer-Encoding` has no effect.
#[derive(Clone, Debug, Default)]
pub struct Fields(pub(crate) http::Fields);

#[derive(Clone, Debug)]
pub struct Request {
    pub url: Url,
    pub version: Version,
    pub fields: Fields,
    /// For a request that goes upstream: whether its first line has the whole URL, as a parent proxy expects.
    pub names_whole_url: bool,
    pub(crate) method: SmallVec<[u8; 16]>,
}

#[derive(Clone, Debug)]
pub struct Response {
    pub version: Version,
    pub fields: Fields,
    status: u16,
    reason: SmallVec<[u8; 32]>,
}

impl Fields {
    /// The values of all lines with this name, joined by commas.
    pub fn get(&self, name: impl AsRef<[u8]>) -> Option<Cow<'_, [u8]>> {
        self.lines(name).map(Cow::Borrowed).reduce(|mut all, next| {
            all.to_mut().extend(b",".iter().chain(&*next));
            all
        })
    }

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
        let (name, mut value) = (name.as_ref(), value.as_ref());
        check_token("field name", name.strip_prefix(b"@").unwrap_or(name))?;
        if self.0.footprint_bytes() + name.len() + value.len() > LARGEST_FIELDS_BYTES {
            return Err(format!("a message's fields may take {} MiB", LARGEST_FIELDS_BYTES >> 20).into());
        }
        // HTTP/2 allows no space around a value.
        while let [..=b' ' | 0x7f, rest @ ..] | [rest @ .., ..=b' ' | 0x7f] = value {
            value = rest;
        }
        self.0.append(name, value);
        Ok(())
    }

    pub fn remove(&mut self, name: impl AsRef<[u8]>) {
        if self.has(&name) {
            self.retain(|other, _| !other.eq_ignore_ascii_case(name.as_ref()));
        }
    }

    pub fn retain(&mut self, mut keep: impl FnMut(&[u8], &[u8]) -> bool) {
        self.0.retain(|field| keep(field.name, field.value));
    }
}

impl Request {
    /// With a `Host` field that follows the URL.
    pub fn new(method: &str, url: Url) -> Result<Self> {
        let mut request = Self::from_valid_parts(b"", url, Version::Http11, http::Fields::default());
        request.set_method(method)?;
        request.fields.set("Host", request.url.authority())?;
        Ok(request)
    }

    #[doc(hidden)]
    #[inline]
    pub fn from_valid_parts(method: &[u8], url: Url, version: Version, fields: http::Fields) -> Self {
        Self { url, version, fields: Fields(fields), names_whole_url: false, method: SmallVec::from_slice(method) }
    }

    pub fn method(&self) -> &str {
        str::from_utf8(&self.method).unwrap_or_default()
    }

    pub fn set_method(&mut self, method: impl AsRef<[u8]>) -> Result<()> {
        check_token("method", method.as_ref())?;
        self.method = SmallVec::from_slice(method.as_ref());
        Ok(())
    }
}

impl Response {
    /// With the status's usual reason. A status outside 200 to 999 is taken as 500.
    pub fn new(status: u16) -> Self {
        let mut response =
            Self { version: Version::Http11, fields: Fields::default(), status, reason: SmallVec::new() };
        response.set_status(status);
        response
    }

    pub fn status(&self) -> u16 {
        self.status
    }

    /// As in [`new`](Self::new).
    pub fn set_status(&mut self, status: u16) {
        self.status = final_status(status);
        self.set_reason(reason_phrase(self.status));
    }

    pub fn reason(&self) -> &[u8] {
        &self.reason
    }

    /// Control characters become spaces.
    pub fn set_reason(&mut self, reason: impl AsRef<[u8]>) {
        self.reason = reason.as_ref().iter().map(|&byte| if byte.is_ascii_control() { b' ' } else { byte }).collect();
    }

    /// The engine keeps a body's length beside the head.
    #[doc(hidden)]
    pub fn from_engine(response: &http::Response, len: Option<u64>) -> Self {
        let (mut fields, reason) = (response.fields.clone(), SmallVec::from_slice(response.reason()));
        if let Some(len) = len.filter(|_| response.allows_body()) {
            fields.set(Name::ContentLength, itoa::Buffer::new().format(len));
        }
        Self { version: response.version, fields: Fields(fields), status: response.status, reason }
    }

    #[doc(hidden)]
    pub fn to_engine(&self) -> http::Response {
        http::Response::from_parts(self.status, &self.reason, self.version, self.fields.to_engine())
    }
}

impl Fields {
    /// Without the fields that frame a message, and without those that are for plugins and logs alone.
    #[doc(hidden)]
    pub fn to_engine(&self) -> http::Fields {
        let mut fields = self.0.clone();
        fields.retain(|field| {
            !matches!(field.known, Some(Name::ContentLength | Name::TransferEncoding)) && !field.name.starts_with(b"@")
        });
        fields
    }

    #[doc(hidden)]
    pub fn inner(&self) -> &http::Fields {
        &self.0
    }

    #[doc(hidden)]
    pub fn inner_mut(&mut self) -> &mut http::Fields {
        &mut self.0
    }
}

pub(crate) fn final_status(status: u16) -> u16 {
    if (200..1000).contains(&status) { status } else { 500 }
}

pub(crate) fn check_token(what: &str, text: &[u8]) -> Result<()> {
    match http::is_token(text) {
        true => Ok(()),
        false => Err(format!("\"{}\" is not a {what}", text[..text.len().min(100)].escape_ascii()).into()),
    }
}
