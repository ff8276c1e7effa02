//! A URL that can be changed part by part, and stays fit for a request line.

use std::fmt;
use std::net::Ipv6Addr;

use ringroad_config::Scheme;
use smallvec::SmallVec;

use crate::Result;

const LONGEST_HOST: usize = 255;

/// The setters escape spaces, control characters and `#`, so no text can break out of its part.
#[derive(Clone, PartialEq, Eq)]
pub struct Url {
    scheme: Scheme,
    port: Option<u16>,
    /// The host, then the path and the query.
    text: SmallVec<[u8; 96]>,
    host_len: usize,
}

impl Url {
    /// Takes `http` and `https` URLs, and drops a fragment.
    pub fn parse(text: impl AsRef<[u8]>) -> Result<Self> {
        let text = text.as_ref();
        let bad = || format!("\"{}\" is not an http or https URL", text[..text.len().min(200)].escape_ascii());
        let (scheme, rest) = text.split_at(memchr::memmem::find(text, b"://").ok_or_else(bad)?);
        let scheme =
            [Scheme::Http, Scheme::Https].into_iter().find(|it| scheme.eq_ignore_ascii_case(it.as_str().as_bytes()));
        let rest = &rest[3..memchr::memchr(b'#', rest).unwrap_or(rest.len())];
        let (authority, path) = rest.split_at(memchr::memchr2(b'/', b'?', rest).unwrap_or(rest.len()));
        let mut url = Self::from_valid_parts(scheme.ok_or_else(bad)?, b"", None, b"");
        url.set_authority(authority).ok().filter(|()| url.host_len > 0).ok_or_else(bad)?;
        url.set_path_and_query(path);
        Ok(url)
    }

    #[doc(hidden)]
    #[inline]
    pub fn from_valid_parts(scheme: Scheme, host: &[u8], port: Option<u16>, path_and_query: &[u8]) -> Self {
        let mut text = SmallVec::with_capacity(host.len() + path_and_query.len());
        text.extend_from_slice(host);
        text.extend_from_slice(path_and_query);
        Self { scheme, port: port.filter(|&port| port != scheme.default_port()), text, host_len: host.len() }
    }

    pub fn scheme(&self) -> Scheme {
        self.scheme
    }

    /// In lower case; an IPv6 address has its brackets. It is empty if a client named no host.
    pub fn host(&self) -> &str {
        str::from_utf8(self.host_bytes()).unwrap_or_default()
    }

    #[doc(hidden)]
    pub fn host_bytes(&self) -> &[u8] {
        &self.text[..self.host_len]
    }

    pub fn port(&self) -> u16 {
        self.port.unwrap_or(self.scheme.default_port())
    }

    /// The host, and the port unless it is the scheme's usual one.
    pub fn authority(&self) -> String {
        match self.port() {
            port if port == self.scheme.default_port() => self.host().into(),
            port => format!("{}:{port}", self.host()),
        }
    }

    pub fn path_and_query(&self) -> &[u8] {
        &self.text[self.host_len..]
    }

    /// With its first slash, and with any `;parameters`.
    pub fn path(&self) -> &[u8] {
        let all = self.path_and_query();
        &all[..memchr::memchr(b'?', all).unwrap_or(all.len())]
    }

    /// Without the `?`.
    pub fn query(&self) -> Option<&[u8]> {
        self.path_and_query().get(self.path().len() + 1..)
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        [self.scheme.as_str().as_bytes(), b"://", self.authority().as_bytes(), self.path_and_query()].concat()
    }

    /// A port that was the old scheme's usual one becomes the new one's.
    pub fn set_scheme(&mut self, scheme: Scheme) {
        self.scheme = scheme;
    }

    pub fn set_host(&mut self, host: impl AsRef<[u8]>) -> Result<()> {
        let (host, is_in_name) = (host.as_ref(), |byte: &u8| byte.is_ascii_alphanumeric() || b".-_~".contains(byte));
        let inner = host.strip_prefix(b"[").and_then(|rest| rest.strip_suffix(b"]")).unwrap_or(host);
        let host = match str::from_utf8(inner).ok().and_then(|text| text.parse::<Ipv6Addr>().ok()) {
            Some(_) => [b"[", inner, b"]"].concat(),
            None if host.len() <= LONGEST_HOST && host.iter().all(is_in_name) => host.into(),
            None => return Err(format!("\"{}\" is not a host", host[..host.len().min(200)].escape_ascii()).into()),
        };
        self.text = host.iter().map(u8::to_ascii_lowercase).chain(self.path_and_query().iter().copied()).collect();
        self.host_len = host.len();
        Ok(())
    }

    /// Zero stands for the scheme's usual port.
    pub fn set_port(&mut self, port: u16) {
        self.port = Some(port).filter(|&port| port != 0);
    }

    /// Takes `host` or `host:port`. A failure changes nothing.
    pub fn set_authority(&mut self, authority: impl AsRef<[u8]>) -> Result<()> {
        let authority = authority.as_ref();
        let colon = memchr::memrchr(b':', authority).filter(|_| !authority.ends_with(b"]"));
        let (host, port) = colon.map_or((authority, &[][..]), |at| (&authority[..at], &authority[at + 1..]));
        let number = if port.is_empty() { Some(0) } else { ringroad_http::decimal(port) };
        let number = number.and_then(|number| u16::try_from(number).ok()).ok_or("a port is a number up to 65535")?;
        self.set_host(host)?;
        self.set_port(if number == self.scheme.default_port() { 0 } else { number });
        Ok(())
    }

    /// The first slash may be left out.
    pub fn set_path(&mut self, path: impl AsRef<[u8]>) {
        let query = self.path_and_query()[self.path().len()..].to_vec();
        self.replace_path(path.as_ref(), b"#?");
        self.text.extend_from_slice(&query);
    }

    /// An empty query removes the `?` too.
    pub fn set_query(&mut self, query: impl AsRef<[u8]>) {
        self.text.truncate(self.host_len + self.path().len());
        if !query.as_ref().is_empty() {
            self.text.push(b'?');
            escape(query.as_ref(), b"#", &mut self.text);
        }
    }

    pub fn set_path_and_query(&mut self, path_and_query: impl AsRef<[u8]>) {
        self.replace_path(path_and_query.as_ref(), b"#");
    }

    fn replace_path(&mut self, path: &[u8], also_escaped: &[u8]) {
        self.text.truncate(self.host_len);
        self.text.push(b'/');
        escape(path.strip_prefix(b"/").unwrap_or(path), also_escaped, &mut self.text);
    }
}

/// Percent-encodes spaces, control characters and the bytes in `also`.
pub(crate) fn escape(text: &[u8], also: &[u8], out: &mut impl Extend<u8>) {
    let digit = |value: u8| b"0123456789ABCDEF"[usize::from(value)];
    for &byte in text {
        match byte <= b' ' || byte == 0x7f || also.contains(&byte) {
            true => out.extend([b'%', digit(byte >> 4), digit(byte & 15)]),
            false => out.extend([byte]),
        }
    }
}

impl fmt::Display for Url {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        String::from_utf8_lossy(&self.to_bytes()).fmt(f)
    }
}

impl fmt::Debug for Url {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}
