//! Tells what a device or file holds, so that nothing but ringroad's own cache is ever overwritten.

use std::io;

use super::FRONT_BYTES;
use super::header::{COPY_OFFSETS, Front, Header, NewerFormat, has_magic};
use super::signatures::Signature;
use crate::device::{Device, PAGE_BYTES, read_insistently};
use crate::stripe::{Geometry, is_in_record};

/// A blank span has zeroes in this many evenly spaced places, and at each power of two.
const SAMPLES: u64 = 64;
const SAMPLE_BYTES: u64 = 64 << 10;
const TRAFFIC_SERVER_OFFSET: usize = 8192;
const TRAFFIC_SERVER_MAGIC: &[u8] = &0xabcd_1237_u32.to_le_bytes();
const UNKNOWN: &str = "data that ringroad does not recognise";

#[derive(Clone, Debug)]
pub enum Content {
    Blank,
    Ours(Box<Front>),
    TrafficServer,
    NewerFormat(u32),
    /// What it is, to follow the word "holds".
    Foreign(String),
}

/// Reads the front of a device of `len` bytes and, if that is blank, its end and samples between.
///
/// `next_data` gives the first offset from its argument on that is not in a hole of a sparse file.
pub async fn probe(device: &dyn Device, len: u64, next_data: impl Fn(u64) -> Option<u64>) -> io::Result<Content> {
    let front = read_front(device, len.min(FRONT_BYTES as u64) as usize).await?;
    let content = classify(&front);
    if !matches!(content, Content::Blank) {
        return Ok(content);
    }
    let evenly = (1..SAMPLES).map(|sample| len / SAMPLES * sample);
    let doubling = (FRONT_BYTES.ilog2()..u64::BITS).map(|shift| 1 << shift);
    let samples = evenly.chain(doubling).filter(|&offset| offset < len).filter_map(next_data);
    let end = (len.saturating_sub(FRONT_BYTES as u64), 2 * FRONT_BYTES as u64);
    for (offset, bytes) in samples.map(|offset| (offset, SAMPLE_BYTES)).chain([end]) {
        let offset = offset / PAGE_BYTES as u64 * PAGE_BYTES as u64;
        let bytes = bytes.min(len.saturating_sub(offset)) as usize;
        if bytes > 0 && !is_zero(&read_insistently(device, bytes, offset).await?) {
            return Ok(Content::Foreign(UNKNOWN.into()));
        }
    }
    Ok(Content::Blank)
}

impl Content {
    /// A signature outweighs a header of ours, since other software overwrites only the places that it needs.
    /// The exception is one that lies in an intact record: a cached body may hold any bytes.
    pub async fn weigh(self, device: &dyn Device, signatures: &[Signature]) -> Self {
        let header = if let Self::Ours(front) = &self { front.header.as_ref() } else { None };
        for signature in signatures {
            if !is_cached_data(device, header, signature.offset).await {
                return Self::Foreign(signature.to_string());
            }
        }
        self
    }
}

async fn is_cached_data(device: &dyn Device, header: Option<&Header>, offset: u64) -> bool {
    let mut extents = header.iter().flat_map(|header| &header.extents);
    let Some(extent) = extents.find(|extent| (extent.offset..extent.end()).contains(&offset)) else { return false };
    let geometry = Geometry::new(extent, ((offset - extent.offset) / extent.stripe_bytes) as u32);
    is_in_record(device, &geometry, offset).await.unwrap_or(false)
}

/// A bad sector under one header must not hide the other, but only a span of ours may be judged by a part.
async fn read_front(device: &dyn Device, len: usize) -> io::Result<Vec<u8>> {
    const PART_BYTES: usize = 128 << 10;
    let (mut front, mut failure) = (vec![0; len], None);
    for (index, part) in front.chunks_mut(PART_BYTES).enumerate() {
        match read_insistently(device, part.len(), (index * PART_BYTES) as u64).await {
            Ok(bytes) => part.copy_from_slice(&bytes),
            Err(error) => failure = Some(error),
        }
    }
    match failure {
        Some(error) if !Front::decode(&front).is_ok_and(|front| front.header.is_some()) => Err(error),
        _ => Ok(front),
    }
}

fn classify(front: &[u8]) -> Content {
    if front.get(TRAFFIC_SERVER_OFFSET..).is_some_and(|rest| rest.starts_with(TRAFFIC_SERVER_MAGIC)) {
        return Content::TrafficServer;
    }
    // Between the label and the first header, where most software begins to write, a span of ours has only zeroes.
    let unused = &front[..COPY_OFFSETS[0].min(front.len())];
    let unused = if has_magic(front) { unused.get(PAGE_BYTES..).unwrap_or_default() } else { unused };
    match Front::decode(front) {
        Err(NewerFormat(version)) => Content::NewerFormat(version),
        Ok(found) if (found.labelled || found.header.is_some()) && is_zero(unused) => Content::Ours(Box::new(found)),
        Ok(_) if is_zero(front) => Content::Blank,
        Ok(_) => Content::Foreign(UNKNOWN.into()),
    }
}

fn is_zero(bytes: &[u8]) -> bool {
    bytes.chunks(PAGE_BYTES).all(|page| *page == [0; PAGE_BYTES][..page.len()])
}
