//! Tells what a device or file holds, so that nothing but a cache is ever overwritten.

use std::io;

use super::FRONT_BYTES;
use super::header::{Front, NewerFormat};
use crate::device::{Device, PAGE_BYTES, read_insistently};

/// Signatures at the end of a disk lie within this distance of it.
pub const TAIL_BYTES: usize = 128 << 10;

const RAID: &str = "a software RAID member";
const RAID_MAGIC: &[u8] = &0xa92b_4efc_u32.to_le_bytes();
const GPT: &str = "a GPT partition table";
const TRAFFIC_SERVER_OFFSET: usize = 8192;
const TRAFFIC_SERVER_MAGIC: &[u8] = &0xabcd_1237_u32.to_le_bytes();

/// Offset, bytes, and what they mark. A boot sector comes last, because several of the others have one too.
const SIGNATURES: &[(usize, &[u8], &str)] = &[
    (0, b"LUKS\xba\xbe", "a LUKS encrypted volume"),
    (0, RAID_MAGIC, RAID),
    (4096, RAID_MAGIC, RAID),
    (0, b"LABELONE", "an LVM physical volume"),
    (512, b"LABELONE", "an LVM physical volume"),
    (0, b"XFSB", "an XFS file system"),
    (0, b"hsqs", "a SquashFS file system"),
    (3, b"NTFS    ", "an NTFS file system"),
    (3, b"EXFAT   ", "an exFAT file system"),
    (54, b"FAT1", "a FAT file system"),
    (82, b"FAT32   ", "a FAT file system"),
    (1024, b"\x10\x20\xf5\xf2", "an F2FS file system"),
    (1080, b"\x53\xef", "an ext2, ext3 or ext4 file system"),
    (32_769, b"CD001", "an ISO 9660 file system"),
    (65_600, b"_BHRfS_M", "a Btrfs file system"),
    (4086, b"SWAPSPACE2", "swap space"),
    (16_374, b"SWAPSPACE2", "swap space"),
    (65_526, b"SWAPSPACE2", "swap space"),
    (512, b"EFI PART", GPT),
    (4096, b"EFI PART", GPT),
    (510, b"\x55\xaa", "a partition table"),
];

#[derive(Clone, Debug)]
pub enum Content {
    Blank,
    Ours(Box<Front>),
    TrafficServer,
    NewerFormat(u32),
    /// What it is, to follow the word "holds".
    Foreign(&'static str),
}

/// Looks at both ends of a device of `len` bytes.
pub async fn probe(device: &dyn Device, len: u64) -> io::Result<Content> {
    let front = read_front(device, len.min(FRONT_BYTES as u64) as usize).await?;
    let content = classify(&front);
    if !matches!(content, Content::Blank) || len <= FRONT_BYTES as u64 {
        return Ok(content);
    }
    let tail_offset = tail_offset(len);
    let tail = read_insistently(device, (len - tail_offset) as usize, tail_offset).await?;
    let marked = |magic| tail.chunks(512).any(|sector| sector.starts_with(magic));
    let marks = [(RAID_MAGIC, RAID), (b"EFI PART", GPT)];
    Ok(marks.into_iter().find(|(magic, _)| marked(magic)).map_or(Content::Blank, |(_, name)| Content::Foreign(name)))
}

pub fn tail_offset(len: u64) -> u64 {
    len.saturating_sub(TAIL_BYTES as u64) / PAGE_BYTES as u64 * PAGE_BYTES as u64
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
    let has = |offset: usize, magic: &[u8]| front.get(offset..).is_some_and(|rest| rest.starts_with(magic));
    // Signatures come first: making a file system on a span can leave our headers in place.
    if let Some((_, _, name)) = SIGNATURES.iter().find(|(offset, magic, _)| has(*offset, magic)) {
        return Content::Foreign(name);
    }
    if has(TRAFFIC_SERVER_OFFSET, TRAFFIC_SERVER_MAGIC) {
        return Content::TrafficServer;
    }
    match Front::decode(front) {
        Err(NewerFormat(version)) => Content::NewerFormat(version),
        Ok(found) if found.labelled || found.header.is_some() => Content::Ours(Box::new(found)),
        Ok(_) if front.chunks(PAGE_BYTES).all(|page| *page == [0; PAGE_BYTES][..page.len()]) => Content::Blank,
        Ok(_) => Content::Foreign("data that ringroad does not recognise"),
    }
}
