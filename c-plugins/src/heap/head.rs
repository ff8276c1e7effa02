//! The heads of messages. One of MIME alone is the same object, without a first line.

use std::cell::Cell;
use std::ffi::c_int;

use ringroad_http::{push_field, reason_phrase};

use super::fields::Field;
use super::url::{Part, Url, bare};
use super::{Heap, Text};
use crate::boundary::{Chars, Code, Handle, Opaque, Out};
use crate::buffer::Buffer;
use crate::names::{METHODS, well_known};

pub(super) const REQUEST: c_int = 1;
pub(super) const RESPONSE: c_int = 2;
/// The major number is in the upper half.
pub(super) const HTTP_1_0: c_int = 1 << 16;

pub struct Head {
    pub(super) heap: &'static Heap,
    pub(super) kind: Cell<c_int>,
    pub(super) version: Cell<c_int>,
    pub(super) method: Text,
    pub(super) url: Cell<Option<&'static Url>>,
    pub(super) status: Cell<c_int>,
    pub(super) reason: Text,
    pub(super) first: Cell<Option<&'static Field>>,
    pub(super) last: Cell<Option<&'static Field>>,
}

impl Heap {
    pub fn head(&self) -> &'static Head {
        let (kind, method, url, status, reason, first, last) = Default::default();
        let (heap, version) = (self.for_its_objects(), HTTP_1_0.into());
        self.keep(Head { heap, kind, version, method, url, status, reason, first, last })
    }
}

impl Head {
    pub fn url(&self) -> &'static Url {
        self.url.get().unwrap_or_else(|| {
            let url = self.heap.url();
            self.url.set(Some(url));
            url
        })
    }

    pub(super) fn set_method(&self, method: &[u8]) {
        if self.method.get() != method {
            self.method.set(
                well_known(METHODS, method).filter(|known| *known == method).unwrap_or_else(|| self.heap.text(method)),
            );
        }
    }

    pub(super) fn set_reason(&self, reason: &[u8]) {
        if self.reason.get() != reason {
            self.reason.set(self.heap.text(reason));
        }
    }

    pub fn print(&self) -> Vec<u8> {
        let version = format!("HTTP/{}.{}", self.version.get() >> 16, self.version.get() & 0xffff);
        let mut out = match self.kind.get() {
            REQUEST => [self.method.get(), b" ", &self.url().print(), b" ", version.as_bytes(), b"\r\n"].concat(),
            RESPONSE => {
                [format!("{version} {:03} ", self.status.get()).as_bytes(), self.reason.get(), b"\r\n"].concat()
            }
            _ => Vec::new(),
        };
        self.write_fields(&mut out);
        out
    }

    /// With the empty line after them. Those whose names begin with `@` are never sent.
    pub(super) fn write_fields(&self, out: &mut Vec<u8>) {
        let sent = self.fields().filter(|field| !field.name.get().starts_with(b"@"));
        sent.for_each(|field| push_field(out, field.name.get(), field.value.get()));
        out.extend_from_slice(b"\r\n");
    }

    /// The URL, with the host of `Host` if it has none.
    pub fn effective_url(&self) -> Vec<u8> {
        let heap = Heap::new();
        let url = heap.url();
        if self.url().get(Part::Host).is_empty() {
            url.parse(self.find(b"Host").map_or(b"", |field| field.value.get()));
            let mut target = Vec::new();
            self.url().write_target(&mut target);
            url.set_target(&target);
            url.set(Part::Scheme, self.url().get(Part::Scheme));
        } else {
            url.copy_from(self.url());
        }
        if url.get(Part::Scheme).is_empty() {
            url.set(Part::Scheme, b"http");
        }
        url.print()
    }

    fn copy_from(&self, source: &Self) {
        if !std::ptr::eq(self, source) {
            self.kind.set(source.kind.get());
            self.version.set(source.version.get());
            self.status.set(source.status.get());
            self.set_method(source.method.get());
            self.set_reason(source.reason.get());
            source.url.get().inspect(|url| self.url().copy_from(url));
            self.copy_fields_from(source);
        }
    }
}

#[unsafe(no_mangle)]
extern "C" fn TSHttpHdrCreate(heap: &Heap) -> &'static Head {
    heap.head()
}

/// Its memory is freed with its heap.
#[unsafe(no_mangle)]
extern "C" fn TSHttpHdrDestroy(_heap: Opaque, _head: Opaque) {}

#[unsafe(no_mangle)]
extern "C" fn TSHttpHdrClone(heap: &Heap, _source_heap: Opaque, source: &Head, copy: Out<&'static Head>) -> Code {
    copy.give(Some(heap.head()).inspect(|head| head.copy_from(source)))
}

#[unsafe(no_mangle)]
extern "C" fn TSHttpHdrCopy(_heap: Opaque, head: &Head, _source_heap: Opaque, source: &Head) -> Code {
    head.heap.change(|| head.copy_from(source))
}

#[unsafe(no_mangle)]
extern "C" fn TSHttpHdrPrint(_heap: Opaque, head: &Head, buffer: Handle<Buffer>) {
    buffer.shared().write(&head.print());
}

#[unsafe(no_mangle)]
extern "C" fn TSHttpHdrLengthGet(_heap: Opaque, head: &Head) -> c_int {
    head.print().len() as c_int
}

#[unsafe(no_mangle)]
extern "C" fn TSHttpHdrTypeGet(_heap: Opaque, head: &Head) -> c_int {
    head.kind.get()
}

#[unsafe(no_mangle)]
extern "C" fn TSHttpHdrTypeSet(_heap: Opaque, head: &Head, kind: c_int) -> Code {
    head.heap.change(|| head.kind.set(kind))
}

#[unsafe(no_mangle)]
extern "C" fn TSHttpHdrVersionGet(_heap: Opaque, head: &Head) -> c_int {
    head.version.get()
}

#[unsafe(no_mangle)]
extern "C" fn TSHttpHdrVersionSet(_heap: Opaque, head: &Head, version: c_int) -> Code {
    head.heap.change(|| head.version.set(version))
}

#[unsafe(no_mangle)]
extern "C" fn TSHttpHdrMethodGet(_heap: Opaque, head: &Head, len: Out<c_int>) -> Chars {
    len.measure(head.method.get())
}

#[unsafe(no_mangle)]
extern "C" fn TSHttpHdrMethodSet(_heap: Opaque, head: &Head, method: Chars, len: c_int) -> Code {
    head.heap.change(|| head.set_method(method.bytes(len)))
}

#[unsafe(no_mangle)]
extern "C" fn TSHttpHdrHostGet(_heap: Opaque, head: &Head, len: Out<c_int>) -> Chars {
    let in_url = head.url.get().map(|url| url.get(Part::Host)).filter(|host| !host.is_empty());
    let in_field = || {
        let site = head.find(b"Host")?.value.get();
        Some(bare(&site[..memchr::memrchr(b':', site).filter(|_| !site.ends_with(b"]")).unwrap_or(site.len())]))
    };
    len.measure(in_url.or_else(in_field).unwrap_or_default())
}

#[unsafe(no_mangle)]
extern "C" fn TSHttpHdrUrlGet(_heap: Opaque, head: &Head, url: Out<&'static Url>) -> Code {
    url.give((head.kind.get() == REQUEST).then(|| head.url()))
}

/// Later changes to `url` count for the head, if the two have one heap.
#[unsafe(no_mangle)]
extern "C" fn TSHttpHdrUrlSet(_heap: Opaque, head: &Head, url: &'static Url) -> Code {
    head.heap.change(|| if url.is_in(head.heap) { head.url.set(Some(url)) } else { head.url().copy_from(url) })
}

#[unsafe(no_mangle)]
extern "C" fn TSHttpHdrEffectiveUrlBufGet(_heap: Opaque, head: &Head, text: Out<u8>, room: i64, len: Out<i64>) -> Code {
    let url = (head.kind.get() == REQUEST).then(|| head.effective_url());
    url.iter().filter(|url| url.len() as i64 <= room).for_each(|url| text.fill(url));
    len.give(url.map(|url| url.len() as i64))
}

#[unsafe(no_mangle)]
extern "C" fn TSHttpHdrStatusGet(_heap: Opaque, head: &Head) -> c_int {
    head.status.get()
}

#[unsafe(no_mangle)]
extern "C" fn TSHttpHdrStatusSet(_heap: Opaque, head: &Head, status: c_int) -> Code {
    head.heap.change(|| head.status.set(status))
}

#[unsafe(no_mangle)]
extern "C" fn TSHttpHdrReasonGet(_heap: Opaque, head: &Head, len: Out<c_int>) -> Chars {
    len.measure(head.reason.get())
}

#[unsafe(no_mangle)]
extern "C" fn TSHttpHdrReasonSet(_heap: Opaque, head: &Head, reason: Chars, len: c_int) -> Code {
    head.heap.change(|| head.set_reason(reason.bytes(len)))
}

#[unsafe(no_mangle)]
extern "C" fn TSHttpHdrReasonLookup(status: c_int) -> Chars {
    crate::names::interned(reason_phrase(status as u16))
}
