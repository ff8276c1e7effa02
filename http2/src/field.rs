//! Fields on their way out, and the block of them that arrived last.

use std::marker::PhantomData;

use libnghttp2_sys as sys;

/// What each field counts for beyond its text (RFC 9113 section 6.5.2).
const OVERHEAD_BYTES: usize = 32;
/// A buffer that grew beyond this is freed rather than kept for the next block.
const KEPT_BYTES: usize = 4 << 10;

/// A field to send, laid out as the library takes it.
#[derive(Clone, Copy)]
#[repr(transparent)]
pub struct Field<'a>(sys::nghttp2_nv, PhantomData<&'a [u8]>);

impl<'a> Field<'a> {
    /// The name is sent in lower case.
    #[inline]
    pub fn new(name: &'a [u8], value: &'a [u8]) -> Self {
        Self::with_flags(name, value, sys::NGHTTP2_NV_FLAG_NONE)
    }

    /// The name must be in lower case already, and is not copied.
    #[inline]
    pub fn known(name: &'static str, value: &'a [u8]) -> Self {
        Self::with_flags(name.as_bytes(), value, sys::NGHTTP2_NV_FLAG_NO_COPY_NAME)
    }

    #[inline]
    fn with_flags(name: &'a [u8], value: &'a [u8], flags: sys::nghttp2_nv_flag) -> Self {
        // The library only reads through these pointers.
        let field = sys::nghttp2_nv {
            name: name.as_ptr().cast_mut(),
            value: value.as_ptr().cast_mut(),
            namelen: name.len(),
            valuelen: value.len(),
            flags: flags as u8,
        };
        Self(field, PhantomData)
    }
}

/// Names and values as the peer sent them, pseudo-fields included. A server's are not checked in any way.
#[derive(Default)]
pub struct Block {
    text: Vec<u8>,
    /// Of each name and its value.
    lens: Vec<(u32, u32)>,
}

impl Block {
    #[inline]
    pub fn iter(&self) -> impl Iterator<Item = (&[u8], &[u8])> + Clone {
        self.lens.iter().scan(&self.text[..], |rest, &(name_len, value_len)| {
            let (name, after) = rest.split_at_checked(name_len as usize)?;
            let (value, after) = after.split_at_checked(value_len as usize)?;
            *rest = after;
            Some((name, value))
        })
    }

    /// The value of the first field with this name.
    pub fn get(&self, name: &str) -> Option<&[u8]> {
        self.iter().find(|field| field.0 == name.as_bytes()).map(|field| field.1)
    }

    #[inline]
    pub(crate) fn clear(&mut self) {
        if self.size() > KEPT_BYTES {
            *self = Self::default();
        }
        self.text.clear();
        self.lens.clear();
    }

    /// Fails if the block would be larger than `limit_bytes`.
    #[inline]
    pub(crate) fn push(&mut self, name: &[u8], value: &[u8], limit_bytes: u32) -> Option<()> {
        (self.size() + name.len() + value.len() + OVERHEAD_BYTES <= limit_bytes as usize).then(|| {
            self.text.extend_from_slice(name);
            self.text.extend_from_slice(value);
            self.lens.push((name.len() as u32, value.len() as u32));
        })
    }

    fn size(&self) -> usize {
        self.text.len() + self.lens.len() * OVERHEAD_BYTES
    }
}
