//! URLs, in the parts that Traffic Server keeps. Each may be missing, and the path has no first slash.

use std::cell::Cell;
use std::ffi::c_int;

use super::parser::{DONE, FAILED};
use super::{Heap, Text};
use crate::boundary::{Chars, Code, Handle, Opaque, Out};
use crate::buffer::Buffer;
use crate::names::{SCHEMES, well_known};

#[derive(Clone)]
pub struct Url {
    heap: &'static Heap,
    parts: [Text; 8],
    /// Zero if none is named.
    pub(super) port: Cell<u16>,
}

#[derive(Clone, Copy)]
pub(super) enum Part {
    Scheme,
    User,
    Password,
    Host,
    Path,
    Parameters,
    Query,
    Fragment,
}

impl Heap {
    pub fn url(&self) -> &'static Url {
        self.keep(Url { heap: self.for_its_objects(), parts: Default::default(), port: 0.into() })
    }
}

impl Url {
    pub(super) fn get(&self, part: Part) -> &'static [u8] {
        self.parts[part as usize].get()
    }

    /// Text that is there already stays where it is.
    pub(super) fn set(&self, part: Part, text: &[u8]) {
        if self.get(part) != text {
            let known = if let Part::Scheme = part { well_known(SCHEMES, text) } else { None };
            self.parts[part as usize].set(known.unwrap_or_else(|| self.heap.text(text)));
        }
    }

    pub(super) fn set_target(&self, target: &[u8]) {
        let (rest, fragment) = split(target, b'#');
        let (rest, query) = split(rest, b'?');
        let (path, parameters) = split(rest, b';');
        self.set(Part::Path, path.strip_prefix(b"/").unwrap_or(path));
        self.set(Part::Parameters, parameters);
        self.set(Part::Query, query);
        self.set(Part::Fragment, fragment);
    }

    pub fn parse(&self, text: &[u8]) -> Option<()> {
        let text = text.trim_ascii();
        let is_scheme =
            |len: &usize| text[..*len].iter().all(|byte| byte.is_ascii_alphanumeric() || b"+-.".contains(byte));
        let (scheme, rest) = match memchr::memmem::find(text, b"://").filter(is_scheme) {
            Some(len) => (&text[..len], &text[len + 3..]),
            None => (&[][..], text),
        };
        let (authority, target) = rest.split_at(memchr::memchr3(b'/', b'?', b'#', rest).unwrap_or(rest.len()));
        let (login, site) = memchr::memrchr(b'@', authority)
            .map_or((&[][..], authority), |at| (&authority[..at], &authority[at + 1..]));
        let colon = memchr::memrchr(b':', site).filter(|_| !site.ends_with(b"]"));
        let (host, port) = colon.map_or((site, &[][..]), |at| (&site[..at], &site[at + 1..]));
        self.port.set(if port.is_empty() { 0 } else { ringroad_http::decimal(port)?.try_into().ok()? });
        let (user, password) = split(login, b':');
        let parts = [(Part::Scheme, scheme), (Part::User, user), (Part::Password, password), (Part::Host, bare(host))];
        parts.into_iter().for_each(|(part, text)| self.set(part, text));
        // Plugins count on a path's first slashes becoming one.
        self.set_target(&target[target.iter().take_while(|&&byte| byte == b'/').count()..]);
        (!text.is_empty()).then_some(())
    }

    /// The path with its first slash, the parameters and the query.
    pub(super) fn write_target(&self, out: &mut Vec<u8>) {
        out.push(b'/');
        out.extend_from_slice(self.get(Part::Path));
        self.write_after(b';', Part::Parameters, out);
        self.write_after(b'?', Part::Query, out);
    }

    pub fn print(&self) -> Vec<u8> {
        let (host, target_len) = (self.get(Part::Host), self.get(Part::Path).len() + self.get(Part::Query).len());
        let mut out = Vec::with_capacity("https://:65535/?".len() + host.len() + target_len);
        out.extend_from_slice(self.get(Part::Scheme));
        out.extend_from_slice(if out.is_empty() { b"" } else { b"://" });
        if !self.get(Part::User).is_empty() {
            out.extend_from_slice(self.get(Part::User));
            self.write_after(b':', Part::Password, &mut out);
            out.push(b'@');
        }
        if host.contains(&b':') {
            out.extend([b"[", bare(host), b"]"].concat())
        } else {
            out.extend_from_slice(host)
        }
        if self.port.get() != 0 && !host.is_empty() {
            out.push(b':');
            ringroad_http::push_decimal(&mut out, self.port.get().into());
        }
        self.write_target(&mut out);
        self.write_after(b'#', Part::Fragment, &mut out);
        out
    }

    pub(super) fn copy_from(&self, source: &Self) {
        let all = [
            Part::Scheme,
            Part::User,
            Part::Password,
            Part::Host,
            Part::Path,
            Part::Parameters,
            Part::Query,
            Part::Fragment,
        ];
        all.into_iter().for_each(|part| self.set(part, source.get(part)));
        self.port.set(source.port.get());
    }

    pub(super) fn is_secure(&self) -> bool {
        matches!(self.get(Part::Scheme), b"https" | b"wss")
    }

    pub(super) fn is_in(&self, heap: &Heap) -> bool {
        std::ptr::eq(self.heap, heap)
    }

    /// For a plugin's change.
    pub fn change(&self, change: impl FnOnce(&Self)) -> Code {
        self.heap.change(|| change(self))
    }

    fn write_after(&self, mark: u8, part: Part, out: &mut Vec<u8>) {
        if !self.get(part).is_empty() {
            out.push(mark);
            out.extend_from_slice(self.get(part));
        }
    }
}

fn split(text: &[u8], mark: u8) -> (&[u8], &[u8]) {
    memchr::memchr(mark, text).map_or((text, &[]), |at| (&text[..at], &text[at + 1..]))
}

/// Without the brackets of an IPv6 address.
pub(super) fn bare(host: &[u8]) -> &[u8] {
    host.strip_prefix(b"[").and_then(|rest| rest.strip_suffix(b"]")).unwrap_or(host)
}

macro_rules! parts {
    ($($part:ident $get:ident $set:ident,)*) => {$(
        #[unsafe(no_mangle)]
        extern "C" fn $get(_heap: Opaque, url: &Url, len: Out<c_int>) -> Chars {
            len.measure(url.get(Part::$part))
        }

        #[unsafe(no_mangle)]
        extern "C" fn $set(_heap: Opaque, url: &Url, text: Chars, len: c_int) -> Code {
            url.change(|url| url.set(Part::$part, text.bytes(len)))
        }
    )*};
}

parts! {
    Scheme TSUrlSchemeGet TSUrlSchemeSet,
    User TSUrlUserGet TSUrlUserSet,
    Password TSUrlPasswordGet TSUrlPasswordSet,
    Host TSUrlHostGet TSUrlHostSet,
    Path TSUrlPathGet TSUrlPathSet,
    Parameters TSUrlHttpParamsGet TSUrlHttpParamsSet,
    Query TSUrlHttpQueryGet TSUrlHttpQuerySet,
    Fragment TSUrlHttpFragmentGet TSUrlHttpFragmentSet,
}

#[unsafe(no_mangle)]
extern "C" fn TSUrlRawSchemeGet(heap: Opaque, url: &Url, len: Out<c_int>) -> Chars {
    TSUrlSchemeGet(heap, url, len)
}

#[unsafe(no_mangle)]
extern "C" fn TSUrlCreate(heap: &Heap, url: Out<&'static Url>) -> Code {
    url.give(Some(heap.url()))
}

#[unsafe(no_mangle)]
extern "C" fn TSUrlClone(heap: &Heap, _source_heap: Opaque, source: &Url, copy: Out<&'static Url>) -> Code {
    copy.give(Some(heap.url()).inspect(|url| url.copy_from(source)))
}

#[unsafe(no_mangle)]
extern "C" fn TSUrlCopy(_heap: Opaque, url: &Url, _source_heap: Opaque, source: &Url) -> Code {
    url.change(|url| url.copy_from(source))
}

#[unsafe(no_mangle)]
extern "C" fn TSUrlParse(_heap: Opaque, url: &Url, start: &mut Chars, end: Chars) -> c_int {
    let (text, mut outcome) = (std::mem::replace(start, end).until(end), FAILED);
    url.change(|url| outcome = url.parse(text).map_or(FAILED, |()| DONE));
    outcome
}

#[unsafe(no_mangle)]
extern "C" fn TSUrlStringGet(_heap: Opaque, url: &Url, len: Out<c_int>) -> Chars {
    let text = url.print();
    len.set(text.len() as c_int);
    Chars::allocated(&text)
}

#[unsafe(no_mangle)]
extern "C" fn TSUrlLengthGet(_heap: Opaque, url: &Url) -> c_int {
    url.print().len() as c_int
}

#[unsafe(no_mangle)]
extern "C" fn TSUrlPrint(_heap: Opaque, url: &Url, buffer: Handle<Buffer>) {
    buffer.shared().write(&url.print());
}

#[unsafe(no_mangle)]
extern "C" fn TSUrlPortGet(_heap: Opaque, url: &Url) -> c_int {
    match (url.port.get(), url.get(Part::Scheme)) {
        (0, b"https" | b"wss") => 443,
        (0, b"http" | b"ws") => 80,
        (port, _) => port.into(),
    }
}

#[unsafe(no_mangle)]
extern "C" fn TSUrlRawPortGet(_heap: Opaque, url: &Url) -> c_int {
    url.port.get().into()
}

#[unsafe(no_mangle)]
extern "C" fn TSUrlPortSet(_heap: Opaque, url: &Url, port: c_int) -> Code {
    port.try_into().map_or(Code::Error, |port| url.change(|url| url.port.set(port)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_url_is_printed_as_it_was_parsed() {
        let heap = Heap::new();
        for text in
            ["http://site/", "https://a:b@[::1]:8443/x/y;m=1?q=2;3#f", "/only?q=http://other/", "ftp://site:21/a"]
        {
            let url = heap.url();
            url.parse(text.as_bytes()).unwrap();

            assert_eq!(url.print(), text.as_bytes());
        }
        assert_eq!(heap.url().parse(b"http://site:99999/"), None);
    }
}
