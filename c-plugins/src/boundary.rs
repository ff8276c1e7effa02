//! The values that cross between a plugin and the host.
//!
//! The pointers in these types come from a plugin's call or from the constructors here. Their methods are sound as long
//! as the plugin keeps the API's contract, which nothing can check.

use std::any::Any;
use std::borrow::Cow;
use std::cell::RefCell;
use std::collections::VecDeque;
use std::ffi::{CStr, c_char, c_int, c_void};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::ops::Deref;
use std::ptr::{self, NonNull};
use std::sync::Arc;

use socket2::SockAddr;

/// How many of the objects that plugins have destroyed on a thread are still kept.
const RETIRED_OBJECTS: usize = 128;

/// A pointer that is only passed on.
#[repr(transparent)]
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Opaque(pub usize);

/// `TSReturnCode`.
#[repr(C)]
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Code {
    #[default]
    Error = -1,
    Success = 0,
}

/// `const char *`.
#[repr(transparent)]
#[derive(Clone, Copy)]
pub struct Chars(*const c_char);

/// Where a plugin wants a result, or room for several. It may be null.
#[repr(transparent)]
pub struct Out<T>(*mut T);

/// `const struct sockaddr *`.
#[repr(transparent)]
#[derive(Clone, Copy)]
pub struct Address(*const libc::sockaddr);

/// A plugin's pointer to an object that is in an [`Arc`].
#[repr(transparent)]
pub struct Handle<T>(NonNull<T>);

impl Opaque {
    pub const NULL: Self = Self(0);

    pub fn of<T>(object: &T) -> Self {
        Self(ptr::from_ref(object).expose_provenance())
    }
}

impl From<bool> for Code {
    fn from(has_succeeded: bool) -> Self {
        if has_succeeded { Self::Success } else { Self::Error }
    }
}

impl<T> From<Option<T>> for Code {
    fn from(outcome: Option<T>) -> Self {
        outcome.is_some().into()
    }
}

impl<T, E> From<Result<T, E>> for Code {
    fn from(outcome: Result<T, E>) -> Self {
        outcome.is_ok().into()
    }
}

// SAFETY: nothing is written through it, and what it points to belongs to no thread.
unsafe impl Sync for Chars {}

impl Default for Chars {
    fn default() -> Self {
        Self::NULL
    }
}

impl Chars {
    pub const NULL: Self = Self(ptr::null());

    /// `text` must last for as long as the API promises.
    pub const fn of(text: &[u8]) -> Self {
        Self(text.as_ptr().cast())
    }

    /// A copy with a terminator, which the plugin frees.
    pub fn allocated(text: &[u8]) -> Self {
        // SAFETY: `calloc` takes any size.
        let copy = Out(unsafe { libc::calloc(text.len() + 1, 1) }.cast::<u8>());
        copy.fill(text);
        Self(copy.0.cast())
    }

    /// Frees text whose ownership a plugin has handed over.
    pub fn free(self) {
        // SAFETY: the contract says that it came from `TSmalloc`.
        unsafe { libc::free(self.0.cast_mut().cast::<c_void>()) }
    }

    pub fn is_null(self) -> bool {
        self.0.is_null()
    }

    /// Up to the terminator, if `len` is negative. The result is valid until the plugin's call returns.
    pub fn bytes<'a>(self, len: impl TryInto<usize>) -> &'a [u8] {
        match len.try_into() {
            _ if self.is_null() => &[],
            // SAFETY: the plugin has said that there are so many bytes.
            Ok(len) => unsafe { std::slice::from_raw_parts(self.0.cast(), len) },
            // SAFETY: the plugin has said that there is a terminator.
            Err(_) => unsafe { CStr::from_ptr(self.0) }.to_bytes(),
        }
    }

    pub fn text<'a>(self) -> Cow<'a, str> {
        String::from_utf8_lossy(self.bytes(-1))
    }

    /// The bytes from here to `end`.
    pub fn until<'a>(self, end: Self) -> &'a [u8] {
        self.bytes(end.0.addr().saturating_sub(self.0.addr()))
    }

    pub fn advanced(self, len: usize) -> Self {
        Self(self.0.wrapping_add(len))
    }
}

impl<T> Out<T> {
    pub fn set(&self, value: T) {
        if !self.0.is_null() {
            // SAFETY: the plugin has given room for one value.
            unsafe { self.0.write(value) }
        }
    }

    /// Sets it if there is a value, and says whether there is.
    pub fn give(&self, value: Option<T>) -> Code {
        value.map(|value| self.set(value)).into()
    }
}

impl<T: Copy> Out<T> {
    /// The caller has checked that the plugin has room for all of `values`.
    pub fn fill(&self, values: &[T]) {
        if !self.0.is_null() {
            // SAFETY: there is room, and the ranges may overlap.
            unsafe { ptr::copy(values.as_ptr(), self.0, values.len()) }
        }
    }
}

impl Out<u8> {
    pub fn as_chars(&self) -> Chars {
        Chars(self.0.cast())
    }
}

impl Out<c_int> {
    /// Gives text as the API does: with its length here, and as null if it is empty.
    pub fn measure(&self, text: &[u8]) -> Chars {
        self.set(text.len() as c_int);
        if text.is_empty() { Chars::NULL } else { Chars::of(text) }
    }
}

impl Default for Address {
    fn default() -> Self {
        Self(ptr::null())
    }
}

impl Address {
    /// `address` must last for as long as the API promises.
    pub fn of(address: &SockAddr) -> Self {
        Self(address.as_ptr().cast())
    }

    pub fn get(self) -> Option<SocketAddr> {
        // SAFETY: the family says which kind of address the plugin has given.
        unsafe {
            match c_int::from(self.0.as_ref()?.sa_family) {
                libc::AF_INET => {
                    let own = self.0.cast::<libc::sockaddr_in>().read_unaligned();
                    Some((Ipv4Addr::from(u32::from_be(own.sin_addr.s_addr)), u16::from_be(own.sin_port)).into())
                }
                libc::AF_INET6 => {
                    let own = self.0.cast::<libc::sockaddr_in6>().read_unaligned();
                    Some((Ipv6Addr::from(own.sin6_addr.s6_addr), u16::from_be(own.sin6_port)).into())
                }
                _ => None,
            }
        }
    }

    /// The bytes of the structure.
    pub fn bytes(address: &SockAddr) -> &[u8] {
        Chars(address.as_ptr().cast()).bytes(address.len())
    }
}

impl<T: 'static> Handle<T> {
    /// One that holds the object until it is [released](Self::release).
    pub fn owning(object: Arc<T>) -> Self {
        Self(NonNull::new(Arc::into_raw(object).cast_mut()).expect("an object has an address"))
    }

    /// One that is valid for as long as something else holds the object.
    pub fn borrowing(object: &Arc<T>) -> Self {
        Self(NonNull::new(Arc::as_ptr(object).cast_mut()).expect("an object has an address"))
    }

    pub fn shared(self) -> Arc<T> {
        // SAFETY: it came from an `Arc` that is still alive, and the new count is the result's.
        unsafe {
            Arc::increment_strong_count(self.0.as_ptr());
            Arc::from_raw(self.0.as_ptr())
        }
    }

    /// Gives up the hold of [`owning`](Self::owning).
    pub fn release(self) {
        // SAFETY: this is the count that `owning` kept.
        retire(unsafe { Arc::from_raw(self.0.as_ptr()) });
    }

    /// The same, for an object that no plugin touches afterwards, or that something else holds.
    pub fn release_now(self) {
        // SAFETY: this is the count that `owning` kept.
        drop(unsafe { Arc::from_raw(self.0.as_ptr()) });
    }

    pub fn opaque(self) -> Opaque {
        Opaque(self.0.as_ptr().expose_provenance())
    }
}

impl<T> Clone for Handle<T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T> Copy for Handle<T> {}

impl<T> Deref for Handle<T> {
    type Target = T;

    fn deref(&self) -> &T {
        // SAFETY: a plugin passes only handles that it has been given and that are still valid.
        unsafe { self.0.as_ref() }
    }
}

/// Drops an object a little later. Traffic Server keeps freed objects in lists, so plugins that touch one just after
/// destroying it work there, and many do.
pub fn retire(object: Arc<dyn Any>) {
    thread_local!(static RETIRED: RefCell<VecDeque<Arc<dyn Any>>> = RefCell::default());
    let oldest = RETIRED.try_with(|retired| {
        let mut retired = retired.borrow_mut();
        retired.push_back(object);
        if retired.len() > RETIRED_OBJECTS { retired.pop_front() } else { None }
    });
    drop(oldest);
}
