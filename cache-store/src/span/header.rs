//! The label, which names the format, and the header, which says what lies where on a span.

use bytes::{Buf, BufMut, Bytes};

use super::carve::Extent;
use crate::FORMAT_VERSION;
use crate::checksum::{CHECKSUM_BYTES, seal, unseal};
use crate::device::{PAGE_BYTES, blank_pages};
use crate::layout::Layout;

/// Both copies lie clear of the places where other software keeps its signatures.
pub const COPY_OFFSETS: [usize; 2] = [256 << 10, 640 << 10];
const MAX_HEADER_BYTES: usize = 384 << 10;
const MAGIC: &[u8; 16] = b"ringroad span\0\0\0";
/// Checksum, magic, version and length: every version of the label and of the header starts with these.
const ENVELOPE_BYTES: usize = 32;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Header {
    /// The disk's name for life.
    pub uuid: u128,
    /// Drawn anew whenever the span is emptied.
    pub incarnation: u64,
    /// Counts the starts of the store. Records carry it, and of the two copies it tells which is newer.
    pub run: u32,
    /// Where the stamps of the next run begin.
    pub next_stamp: u64,
    pub size_bytes: u64,
    /// Pages in each of the two copies of the purge rules.
    pub rule_pages: u32,
    pub extents: Vec<Extent>,
    pub layout: Layout,
}

/// What the first megabyte says, for a span of a version that this release reads.
#[derive(Clone, Debug, Default)]
pub struct Front {
    pub labelled: bool,
    pub header: Option<Header>,
    /// The copy that `header` came from, which must be overwritten last.
    pub best_copy: usize,
}

pub struct NewerFormat(pub u32);

impl Front {
    pub fn decode(front: &[u8]) -> Result<Self, NewerFormat> {
        let mut found = Self { labelled: open_envelope(front)?.is_some(), ..Self::default() };
        let age = |header: &Header| (header.run, header.layout.epoch);
        for (copy, offset) in COPY_OFFSETS.into_iter().enumerate() {
            let header = open_envelope(front.get(offset..).unwrap_or_default())?.and_then(Header::decode);
            if header.as_ref().map(age) > found.header.as_ref().map(age) {
                (found.header, found.best_copy) = (header, copy);
            }
        }
        Ok(found)
    }
}

impl Header {
    /// Both copies with their offsets, in the order to write them, or `None` if the header is too large.
    pub fn copies(&self, last_copy: usize) -> Option<[(Bytes, u64); 2]> {
        let mut body = Vec::new();
        body.put_u128_le(self.uuid);
        body.put_u64_le(self.incarnation);
        body.put_u32_le(self.run);
        body.put_u64_le(self.next_stamp);
        body.put_u64_le(self.size_bytes);
        body.put_u32_le(self.rule_pages);
        put_list(&mut body, &self.extents, Extent::encode);
        self.layout.encode(&mut body);
        let bytes = Some(envelope(FORMAT_VERSION, &body)).filter(|bytes| bytes.len() <= MAX_HEADER_BYTES)?;
        Some([1 - last_copy, last_copy].map(|copy| (bytes.clone(), COPY_OFFSETS[copy] as u64)))
    }

    pub fn decode(mut body: &[u8]) -> Option<Self> {
        let header = Self {
            uuid: body.try_get_u128_le().ok()?,
            incarnation: body.try_get_u64_le().ok()?,
            run: body.try_get_u32_le().ok()?,
            next_stamp: body.try_get_u64_le().ok()?,
            size_bytes: body.try_get_u64_le().ok()?,
            rule_pages: body.try_get_u32_le().ok()?,
            extents: get_list(&mut body, Extent::decode)?,
            layout: Layout::decode(&mut body)?,
        };
        let mut free_from = header.first_extent_offset();
        for extent in &header.extents {
            free_from = Some(extent.end()).filter(|&end| extent.offset >= free_from && end <= header.size_bytes)?;
        }
        (header.rule_pages <= crate::rules::MAX_PAGES).then_some(header)
    }

    pub fn first_extent_offset(&self) -> u64 {
        super::FRONT_BYTES as u64 + 2 * u64::from(self.rule_pages) * PAGE_BYTES as u64
    }
}

/// The first page of a span.
pub fn label() -> Bytes {
    envelope(FORMAT_VERSION, &[])
}

/// Whether `bytes` begin like a label or a header, whatever their checksum says.
pub fn has_magic(bytes: &[u8]) -> bool {
    bytes.get(CHECKSUM_BYTES..).is_some_and(|rest| rest.starts_with(MAGIC))
}

pub fn put_list<T>(out: &mut Vec<u8>, items: &[T], put: impl Fn(&T, &mut Vec<u8>)) {
    out.put_u32_le(items.len() as u32);
    items.iter().for_each(|item| put(item, out));
}

/// Every item takes at least a byte, so a wrong count ends with the input.
pub fn get_list<T>(input: &mut &[u8], get: impl Fn(&mut &[u8]) -> Option<T>) -> Option<Vec<T>> {
    (0..input.try_get_u32_le().ok()?).map(|_| get(input)).collect()
}

pub fn envelope(version: u32, body: &[u8]) -> Bytes {
    let len = ENVELOPE_BYTES + body.len();
    let mut pages = blank_pages(len);
    let mut out = &mut pages[CHECKSUM_BYTES..];
    out.put_slice(MAGIC);
    out.put_u32_le(version);
    out.put_u32_le(len as u32);
    out.put_slice(body);
    seal(0, &mut pages[..len]);
    pages.freeze()
}

fn open_envelope(bytes: &[u8]) -> Result<Option<&[u8]>, NewerFormat> {
    let opened = || {
        let mut fields = bytes.get(CHECKSUM_BYTES..)?.strip_prefix(MAGIC)?;
        let (version, len) = (fields.try_get_u32_le().ok()?, fields.try_get_u32_le().ok()?);
        let body = unseal(0, bytes.get(..len as usize)?)?.get(ENVELOPE_BYTES - CHECKSUM_BYTES..)?;
        Some((version, body))
    };
    match opened() {
        Some((version, _)) if version > FORMAT_VERSION => Err(NewerFormat(version)),
        opened => Ok(opened.map(|(_, body)| body)),
    }
}
