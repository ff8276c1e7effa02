//! The journal: every change to the directory, in order, in a mirrored ring of pages.
//!
//! A commit rewrites the open page and adds as many as it fills, always ending with one that is not full. It goes
//! to one mirror and then to the other, so a power cut leaves one of them whole.

use bytes::{Buf, BufMut, Bytes};

use super::directory::{Entry, Name};
use super::frontier::{FRONTIER_BYTES, Frontier};
use super::geometry::Geometry;
use crate::checksum::{CHECKSUM_BYTES, seal, unseal};
use crate::device::{PAGE_BYTES, blank_pages};

const PAGE_HEADER_BYTES: usize = CHECKSUM_BYTES + 28 + FRONTIER_BYTES;
const CHANGE_BYTES: usize = 20;
pub const CHANGES_PER_PAGE: usize = (PAGE_BYTES - PAGE_HEADER_BYTES) / CHANGE_BYTES;
const _: () = assert!(PAGE_HEADER_BYTES == 412 && CHANGES_PER_PAGE == 184);
/// Keeps the encoding of one commit short.
const MAX_COMMIT_PAGES: u64 = 64;
const PINNED: u32 = 1 << 31;

/// A key's new entry, or its removal.
#[derive(Clone, Copy)]
pub struct Change {
    pub name: Name,
    pub entry: Option<Entry>,
}

#[derive(Default)]
pub struct Journal {
    /// The number of the open page.
    pub page: u64,
    /// The number of the last commit.
    pub commit: u64,
    /// What the open page holds.
    pub open: Vec<Change>,
}

/// What tells one version of a page from another.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Version {
    pub commit: u64,
    pub page: u64,
    /// The first page that its commit wrote.
    pub first_page: u64,
    pub is_full: bool,
}

pub struct Page<'a> {
    pub version: Version,
    pub frontier: Frontier,
    changes: &'a [u8],
}

impl Journal {
    /// The most that one commit may add, so that it overwrites no page that a checkpoint still needs.
    pub fn max_changes(geometry: &Geometry) -> usize {
        (geometry.round_pages / 2).min(MAX_COMMIT_PAGES) as usize * CHANGES_PER_PAGE
    }

    /// Adds a commit, and returns the writes for each mirror.
    pub fn append(&mut self, geometry: &Geometry, frontier: &Frontier, changes: &[Change]) -> [Vec<(Bytes, u64)>; 2] {
        self.open.extend_from_slice(changes);
        self.commit += 1;
        let (first_page, full_pages) = (self.page, self.open.len() / CHANGES_PER_PAGE);
        let mut buffer = blank_pages((full_pages + 1) * PAGE_BYTES);
        let mut contents = self.open.chunks(CHANGES_PER_PAGE);
        for (page, number) in buffer.chunks_mut(PAGE_BYTES).zip(first_page..) {
            let (mut out, changes) = (&mut page[CHECKSUM_BYTES..], contents.next().unwrap_or_default());
            out.put_u64_le(self.commit);
            out.put_u64_le(number);
            out.put_u64_le(first_page);
            out.put_u32_le(changes.len() as u32);
            frontier.encode(&mut out);
            changes.iter().for_each(|change| change.encode(&mut out));
            seal(geometry.salt, page);
        }
        self.open = self.open.split_off(full_pages * CHANGES_PER_PAGE);
        self.page += full_pages as u64;

        let mut bytes = buffer.freeze();
        let room = (geometry.journal_pages() - first_page % geometry.journal_pages()) as usize * PAGE_BYTES;
        let parts = [(bytes.split_to(room.min(bytes.len())), first_page), (bytes, 0)];
        [0, 1].map(|mirror| {
            let parts = parts.iter().filter(|(bytes, _)| !bytes.is_empty());
            parts.map(|(bytes, page)| (bytes.clone(), geometry.journal_offset(mirror, *page))).collect()
        })
    }
}

impl<'a> Page<'a> {
    pub fn decode(geometry: &Geometry, bytes: &'a [u8]) -> Option<Self> {
        let mut input = unseal(geometry.salt, bytes)?;
        let (commit, page) = (input.try_get_u64_le().ok()?, input.try_get_u64_le().ok()?);
        let (first_page, count) = (input.try_get_u64_le().ok()?, input.try_get_u32_le().ok()? as usize);
        let frontier = Frontier::decode(geometry, &mut input)?;
        let changes = input.get(..count * CHANGE_BYTES)?;
        let version = Version { commit, page, first_page, is_full: count == CHANGES_PER_PAGE };
        let is_sound = page.checked_sub(first_page)? <= MAX_COMMIT_PAGES && page < 1 << 40 && commit < 1 << 62;
        is_sound.then_some(Self { version, frontier, changes })
    }

    pub fn changes(&self) -> impl Iterator<Item = Change> {
        self.changes.chunks_exact(CHANGE_BYTES).map(Change::decode)
    }
}

impl Change {
    fn encode(&self, out: &mut &mut [u8]) {
        out.put_u32_le(self.name.bucket);
        out.put_u32_le(self.name.tag);
        out.put_u64_le(self.entry.map_or(0, |entry| entry.position));
        out.put_u32_le(self.entry.map_or(0, |entry| entry.bytes | if entry.pinned { PINNED } else { 0 }));
    }

    fn decode(mut input: &[u8]) -> Self {
        let name = Name { bucket: input.get_u32_le(), tag: input.get_u32_le() };
        let (position, size) = (input.get_u64_le(), input.get_u32_le());
        let entry = Entry { position, bytes: size & !PINNED, hits: 0, pinned: size & PINNED != 0 };
        Self { name, entry: (size != 0).then_some(entry) }
    }
}
