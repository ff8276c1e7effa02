//! A URL that can be changed part by part, and stays fit for a request line.

use std::fmt;
use std::net::Ipv6Addr;

use ringroad_config::Scheme;

use crate::plugin_error::Result;

const LONGEST_HOST: usize = 255;

/// An `http` or `https` URL. The setters escape spaces, control characters and `#`, so no text can
/// break out of its part.
pub struct Url {
    scheme: Scheme,
    /// The port that was named, which may be the usual one.
    port: Option<u16>,
    /// The host, then the path and the query.
    text: Vec<u8>,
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
        let mut url = Self { scheme: scheme.ok_or_else(bad)?, ..Self::blank() };
        url.set_authority(authority).ok().filter(|()| url.host_len > 0).ok_or_else(bad)?;
        url.set_path_and_query(path);
        Ok(url)
    }

    /// The URL that `reference` names when it is read against this one (RFC 3986 section 5.2), without its fragment.
    pub fn join(&self, reference: impl AsRef<[u8]>) -> Result<Self> {
        let reference = reference.as_ref().split(|&byte| byte == b'#').next().unwrap_or_default();
        let has_scheme = reference.iter().find(|byte| b":/?".contains(byte)) == Some(&b':');
        let folder = &self.path()[..memchr::memrchr(b'/', self.path()).map_or(0, |slash| slash + 1)];
        let (mut url, own) = (self.clone(), self.path_and_query());
        match reference {
            [b'/', b'/', ..] => url = Self::parse([self.scheme.as_str().as_bytes(), b":", reference].concat())?,
            [b'/', ..] => url.set_path_and_query(reference),
            [] => url.set_path_and_query(own),
            [b'?', ..] => url.set_path_and_query([self.path(), reference].concat()),
            _ if has_scheme => url = Self::parse(reference)?,
            _ => url.set_path_and_query([folder, reference].concat()),
        }
        url.set_path(without_dot_segments(url.path()));
        Ok(url)
    }

    /// Whether the two have the same scheme, host and port.
    pub fn has_origin_of(&self, other: &Self) -> bool {
        (self.scheme, self.host_bytes(), self.port()) == (other.scheme, other.host_bytes(), other.port())
    }

    /// `http` or `https`.
    #[inline]
    pub fn scheme(&self) -> Scheme {
        self.scheme
    }

    /// The host in lower case, without the port. An IPv6 address has its brackets. It is empty if a client named none.
    pub fn host(&self) -> &str {
        str::from_utf8(self.host_bytes()).unwrap_or_default()
    }

    #[doc(hidden)]
    #[inline]
    pub fn host_bytes(&self) -> &[u8] {
        &self.text[..self.host_len]
    }

    /// The port, which is the scheme's usual one if none was named.
    #[inline]
    pub fn port(&self) -> u16 {
        self.port.unwrap_or(self.scheme.default_port())
    }

    /// The host, and the port unless it is the scheme's usual one.
    pub fn authority(&self) -> String {
        self.with_authority(|text| str::from_utf8(text).unwrap_or_default().into())
    }

    /// The path, and the query with its `?`.
    #[inline]
    pub fn path_and_query(&self) -> &[u8] {
        &self.text[self.host_len..]
    }

    /// The path, with its first slash and any `;parameters`.
    pub fn path(&self) -> &[u8] {
        let all = self.path_and_query();
        &all[..memchr::memchr(b'?', all).unwrap_or(all.len())]
    }

    /// The query, without the `?`.
    pub fn query(&self) -> Option<&[u8]> {
        self.path_and_query().get(self.path().len() + 1..)
    }

    /// The whole URL.
    pub fn to_bytes(&self) -> Vec<u8> {
        self.with_authority(|it| [self.scheme.as_str().as_bytes(), b"://", it, self.path_and_query()].concat())
    }

    /// Changes the scheme. A port that was the old scheme's usual one becomes the new one's.
    pub fn set_scheme(&mut self, scheme: Scheme) {
        self.port.take_if(|port| *port == self.scheme.default_port());
        self.scheme = scheme;
    }

    /// Changes the host. Fails unless it is a name or an address.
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

    /// Changes the port. Zero stands for the scheme's usual one.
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

    /// Changes the path, and keeps the query. The first slash may be left out.
    pub fn set_path(&mut self, path: impl AsRef<[u8]>) {
        let query = self.path_and_query()[self.path().len()..].to_vec();
        self.replace_path(path.as_ref(), b"#?");
        self.text.extend_from_slice(&query);
    }

    /// Changes the query. An empty one removes the `?` too.
    pub fn set_query(&mut self, query: impl AsRef<[u8]>) {
        self.text.truncate(self.host_len + self.path().len());
        if !query.as_ref().is_empty() {
            self.text.push(b'?');
            escape(query.as_ref(), b"#", &mut self.text);
        }
    }

    /// Changes the path and the query. The first slash may be left out.
    pub fn set_path_and_query(&mut self, path_and_query: impl AsRef<[u8]>) {
        self.replace_path(path_and_query.as_ref(), b"#");
    }

    fn replace_path(&mut self, path: &[u8], also_escaped: &[u8]) {
        self.text.truncate(self.host_len);
        self.text.push(b'/');
        escape(path.strip_prefix(b"/").unwrap_or(path), also_escaped, &mut self.text);
    }
}

/// For the engine, whose parts are known to be valid.
#[doc(hidden)]
impl Url {
    pub fn blank() -> Self {
        Self { scheme: Scheme::Http, port: None, text: Vec::new(), host_len: 0 }
    }

    pub fn from_valid_parts(scheme: Scheme, host: &[u8], port: Option<u16>, path_and_query: &[u8]) -> Self {
        Self { scheme, port, text: [host, path_and_query].concat(), host_len: host.len() }
    }

    /// Becomes another URL in the same memory. The caller appends the path to the result.
    #[inline]
    pub fn begin_anew(&mut self, scheme: Scheme, host: &[u8], port: Option<u16>) -> &mut Vec<u8> {
        (self.scheme, self.port, self.host_len) = (scheme, port, host.len());
        self.text.clear();
        self.text.extend_from_slice(host);
        &mut self.text
    }

    #[inline]
    pub fn named_port(&self) -> Option<u16> {
        self.port
    }

    /// Lends what [`authority`](Self::authority) gives, without allocating.
    #[inline]
    pub fn with_authority<T>(&self, take: impl FnOnce(&[u8]) -> T) -> T {
        let Some(port) = self.port.filter(|&port| port != self.scheme.default_port()) else {
            return take(self.host_bytes());
        };
        let mut text = crate::outcome::ShortText::from_slice(self.host_bytes());
        text.push(b':');
        text.extend_from_slice(itoa::Buffer::new().format(port).as_bytes());
        take(&text)
    }

    /// Appends `scheme://host[:port]`, with any port but the usual one.
    #[inline]
    pub fn write_origin(&self, out: &mut Vec<u8>) {
        match self.scheme {
            Scheme::Https => out.extend_from_slice(b"https://"),
            _ => out.extend_from_slice(b"http://"),
        }
        self.write_authority(out);
    }

    /// Appends what [`authority`](Self::authority) gives.
    #[inline(always)]
    pub fn write_authority(&self, out: &mut Vec<u8>) {
        out.extend_from_slice(self.host_bytes());
        if let Some(port) = self.port.filter(|&port| port != self.scheme.default_port()) {
            out.push(b':');
            out.extend_from_slice(itoa::Buffer::new().format(port).as_bytes());
        }
    }

    /// The whole URL, with its port if one was named.
    pub fn as_named(&self) -> Vec<u8> {
        let port = self.port.map(|port| format!(":{port}")).unwrap_or_default();
        [self.scheme.as_str().as_bytes(), b"://", self.host_bytes(), port.as_bytes(), self.path_and_query()].concat()
    }

    /// `text` with its spaces and control characters percent-encoded.
    pub fn escaped(text: &[u8]) -> Vec<u8> {
        let mut out = Vec::with_capacity(text.len());
        escape(text, b"", &mut out);
        out
    }
}

/// RFC 3986 section 5.2.4.
fn without_dot_segments(path: &[u8]) -> Vec<u8> {
    let mut kept: Vec<&[u8]> = vec![b""];
    for segment in path.split(|&byte| byte == b'/').skip(1) {
        match segment {
            b"." => {}
            b".." => kept.truncate(kept.len().max(2) - 1),
            _ => kept.push(segment),
        }
    }
    if path.ends_with(b"/.") || path.ends_with(b"/..") {
        kept.push(b"");
    }
    kept.join(&b'/')
}

/// Percent-encodes spaces, control characters and the bytes in `also`.
#[inline]
fn escape(text: &[u8], also: &[u8], out: &mut Vec<u8>) {
    let digit = |value: u8| b"0123456789ABCDEF"[usize::from(value)];
    let is_escaped = |byte: u8| byte <= b' ' || byte == 0x7f || also.iter().fold(false, |is, &it| is | (it == byte));
    if !text.iter().fold(false, |any, &byte| any | is_escaped(byte)) {
        return out.extend_from_slice(text);
    }
    for &byte in text {
        match is_escaped(byte) {
            true => out.extend([b'%', digit(byte >> 4), digit(byte & 15)]),
            false => out.push(byte),
        }
    }
}

impl Clone for Url {
    fn clone(&self) -> Self {
        Self { text: self.text.clone(), ..*self }
    }

    #[inline]
    fn clone_from(&mut self, source: &Self) {
        self.begin_anew(source.scheme, source.host_bytes(), source.port).extend_from_slice(source.path_and_query());
    }
}

impl PartialEq for Url {
    fn eq(&self, other: &Self) -> bool {
        self.has_origin_of(other) && self.path_and_query() == other.path_and_query()
    }
}

impl Eq for Url {}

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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reference_is_read_against_the_url() {
        let base = Url::parse("http://site/a/b?q").unwrap();
        for (reference, expected) in [
            ("/c#part", "http://site/c"),
            ("c?r", "http://site/a/c?r"),
            ("../../c/./d/..", "http://site/c/"),
            ("?r", "http://site/a/b?r"),
            ("#part", "http://site/a/b?q"),
            ("/a b", "http://site/a%20b"),
            ("/c/..//d", "http://site//d"),
            ("HTTP://SITE:80", "http://site/"),
            ("//other:81/c", "http://other:81/c"),
        ] {
            assert_eq!(base.join(reference).unwrap().to_string(), expected);
        }
        assert!(base.join("mailto:a@site").is_err());
    }
}
