//! Reads both mirrors of a journal, and works out which commit was the last whole one.

use std::io;

use bytes::Bytes;
use futures_lite::future::zip;

use super::geometry::Geometry;
use super::journal::{Page, Version};
use crate::device::{Device, PAGE_BYTES, read_insistently};

const PAGES_PER_READ: u64 = 128;
const ATTEMPTS: usize = 3;

pub struct Mirrors<'a> {
    device: &'a dyn Device,
    geometry: &'a Geometry,
    /// What each mirror has in each slot of the ring.
    slots: Vec<[Option<Version>; 2]>,
}

impl<'a> Mirrors<'a> {
    pub async fn read(device: &'a dyn Device, geometry: &'a Geometry) -> io::Result<Self> {
        // After a power cut, the mirror that fails to read may be the only whole one.
        for _ in 1..ATTEMPTS {
            match Self::read_once(device, geometry).await {
                Ok((mirrors, is_complete)) if is_complete || mirrors.head().is_some() => return Ok(mirrors),
                Err(error) if error.kind() == io::ErrorKind::TimedOut => return Err(error),
                _ => {}
            }
        }
        Ok(Self::read_once(device, geometry).await?.0)
    }

    /// Also says whether every read succeeded.
    async fn read_once(device: &'a dyn Device, geometry: &'a Geometry) -> io::Result<(Self, bool)> {
        let mut is_complete = true;
        let mut slots = vec![[None; 2]; geometry.journal_pages() as usize];
        for (part, first) in slots.chunks_mut(PAGES_PER_READ as usize).zip((0..).step_by(PAGES_PER_READ as usize)) {
            let len = part.len() * PAGE_BYTES;
            let read = |mirror| read_insistently(device, len, geometry.journal_offset(mirror, first));
            let mirrors = match zip(read(0), read(1)).await {
                (Err(error), Err(_)) => return Err(error),
                (one, other) => [one.ok(), other.ok()],
            };
            is_complete &= mirrors.iter().all(Option::is_some);
            for (mirror, bytes) in mirrors.iter().enumerate() {
                let pages = bytes.iter().flat_map(|bytes| bytes.chunks(PAGE_BYTES));
                for ((slot, page), index) in part.iter_mut().zip(pages).zip(first..) {
                    let version = Page::decode(geometry, page).map(|page| page.version);
                    slot[mirror] = version.filter(|version| version.page % geometry.journal_pages() == index);
                }
            }
        }
        Ok((Self { device, geometry, slots }, is_complete))
    }

    pub fn is_blank(&self) -> bool {
        self.slots.iter().all(|slot| *slot == [None; 2])
    }

    /// The open page of the newest commit that has all its pages.
    ///
    /// The next commit overwrites that page in both mirrors. So if both lose the newest commit, the answer is
    /// `None`, and never an earlier state that lacks a removal.
    pub fn head(&self) -> Option<Version> {
        let is_whole = |open: &Version| {
            let wrote = |page| self.slot(page).contains(&Some(Version { page, is_full: true, ..*open }));
            (open.first_page..open.page).all(wrote)
        };
        self.slots.iter().flatten().flatten().copied().filter(|version| !version.is_full).filter(is_whole).max()
    }

    /// The first page from which the journal is unbroken up to `head`.
    pub fn first_page(&self, head: Version) -> u64 {
        let is_there = |&page: &u64| self.best(page, Some(head)).is_some_and(|it| it.page == page && it.is_full);
        (0..head.page).rev().take_while(is_there).last().unwrap_or(head.page)
    }

    /// Up to `PAGES_PER_READ` pages as of `head`, from `first` on: at least one, and none beyond `head`.
    pub async fn pages(&self, first: u64, head: Version) -> io::Result<Vec<Bytes>> {
        let left_in_ring = self.geometry.journal_pages() - first % self.geometry.journal_pages();
        let count = PAGES_PER_READ.min(left_in_ring).min(head.page + 1 - first);
        let all = self.device.read(count as usize * PAGE_BYTES, self.geometry.journal_offset(0, first)).await;
        let (all, mut pages) = (all.ok().map(|buffer| buffer.freeze()), Vec::new());
        for (index, page) in (first..first + count).enumerate() {
            let wanted = self.best(page, Some(head));
            let bytes = all.as_ref().map(|all| all.slice(index * PAGE_BYTES..(index + 1) * PAGE_BYTES));
            pages.push(match bytes.filter(|bytes| self.version_of(bytes) == wanted) {
                Some(bytes) => bytes,
                None => self.page(page, wanted).await?,
            });
        }
        Ok(pages)
    }

    /// The slots, with their mirror, that differ from the journal as of `head`, and what each should hold.
    pub fn flaws(&self, head: Option<Version>) -> Vec<(u64, usize, Option<Version>)> {
        let places = (0..self.geometry.journal_pages()).flat_map(|slot| [(slot, 0), (slot, 1)]);
        let wanted = places.map(|(slot, mirror)| (slot, mirror, self.best(slot, head)));
        wanted.filter(|&(slot, mirror, wanted)| self.slot(slot)[mirror] != wanted).collect()
    }

    /// The page in a slot, from whichever mirror has the `wanted` version.
    pub async fn page(&self, slot: u64, wanted: Option<Version>) -> io::Result<Bytes> {
        for mirror in [1, 0, 1, 0] {
            if let Ok(bytes) =
                read_insistently(self.device, PAGE_BYTES, self.geometry.journal_offset(mirror, slot)).await
                && self.version_of(&bytes) == wanted
            {
                return Ok(bytes.freeze());
            }
        }
        Err(io::Error::other("a page of the journal reads differently each time"))
    }

    fn best(&self, page: u64, head: Option<Version>) -> Option<Version> {
        self.slot(page).into_iter().flatten().filter(|it| head.is_some_and(|head| it.commit <= head.commit)).max()
    }

    fn slot(&self, page: u64) -> [Option<Version>; 2] {
        self.slots[(page % self.geometry.journal_pages()) as usize]
    }

    fn version_of(&self, bytes: &[u8]) -> Option<Version> {
        Page::decode(self.geometry, bytes).map(|page| page.version)
    }
}
