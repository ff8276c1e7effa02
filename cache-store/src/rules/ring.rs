//! A ring of mirrored pages of rules, on one span or witness.
//!
//! Pages are written in order, each durably before the next, and each names the first page that is still needed as of
//! itself. So whichever page a crash leaves as the newest, the pages from its first on have every rule up to then.

use std::collections::VecDeque;
use std::io;

use bytes::{Buf, BufMut, Bytes};

use super::{Live, MAX_RULE_BYTES, Rule, RuleId};
use crate::checksum::{CHECKSUM_BYTES, seal, unseal};
use crate::device::{Device, PAGE_BYTES, blank_pages, read_insistently};
use crate::key::Stamp;
use crate::span::FRONT_BYTES;
use crate::span::header::Header;

pub const MAX_PAGES: u32 = 4096;
pub const MIN_PAGES: u32 = 128;

const PAGE_HEADER_BYTES: usize = 36;
pub const PAGE_CONTENT_BYTES: usize = PAGE_BYTES - PAGE_HEADER_BYTES;
/// A stamp and a length.
pub const RULE_HEADER_BYTES: usize = 10;
const _: () = assert!(RULE_HEADER_BYTES + MAX_RULE_BYTES <= PAGE_CONTENT_BYTES);

pub struct Ring {
    salt: u64,
    capacity: u32,
    /// From the oldest page that may have a live rule to the page being filled.
    pages: VecDeque<Page>,
}

/// What a ring held.
pub struct Loaded {
    pub ring: Ring,
    pub rules: Vec<Rule>,
    pub retired_through: Stamp,
    /// Pages that one mirror has and the other lacks.
    repairs: Vec<(Bytes, u64)>,
}

#[derive(Default)]
struct Page {
    number: u64,
    first_live: u64,
    rules: Vec<RuleId>,
    /// Encoded rules. Emptied once the page is full and on disk.
    content: Vec<u8>,
    dirty: bool,
}

pub struct StoredPage<'a> {
    number: u64,
    first_live: u64,
    retired_through: Stamp,
    pub content: &'a [u8],
    whole: &'a [u8],
}

/// The pages in each mirror of a new span's ring.
pub fn pages_for(span_bytes: u64) -> u32 {
    (span_bytes / 512 / PAGE_BYTES as u64).clamp(MIN_PAGES.into(), MAX_PAGES.into()) as u32
}

impl Loaded {
    pub fn empty(header: &Header) -> Self {
        let ring = Ring { salt: header.incarnation, capacity: header.rule_pages, pages: VecDeque::new() };
        Self { ring, rules: Vec::new(), retired_through: Stamp(0), repairs: Vec::new() }
    }

    /// `None` if a page with live rules is lost from both mirrors.
    pub async fn read(device: &dyn Device, header: &Header) -> io::Result<Option<Self>> {
        let mut loaded = Self::empty(header);
        let (ring, capacity) = (&mut loaded.ring, header.rule_pages as usize);
        if capacity == 0 {
            return Ok(None);
        }
        let read = |mirror| read_insistently(device, capacity * PAGE_BYTES, ring.offset(mirror, 0));
        let mirrors = match (read(0).await, read(1).await) {
            (Err(error), Err(_)) => return Err(error),
            (first, second) => [first.ok(), second.ok()],
        };
        let salt = ring.salt;
        let copy = |mirror: usize, index: usize| {
            StoredPage::decode(salt, mirrors[mirror].as_ref()?.chunks(PAGE_BYTES).nth(index)?)
        };
        let progress = |page: &StoredPage| (page.number, page.content.len(), page.first_live, page.retired_through);
        let best = |index| copy(0, index).into_iter().chain(copy(1, index)).max_by_key(progress);
        let Some(newest) = (0..capacity).filter_map(best).max_by_key(progress) else { return Ok(Some(loaded)) };
        loaded.retired_through = newest.retired_through;
        for number in newest.first_live..=newest.number {
            let index = (number % capacity as u64) as usize;
            let Some(page) = best(index).filter(|page| page.number == number) else { return Ok(None) };
            let Some(rules) = decode_rules(page.content) else { return Ok(None) };
            for mirror in (0..2).filter(|&mirror| copy(mirror, index).is_none_or(|it| it.whole != page.whole)) {
                let mut buffer = blank_pages(PAGE_BYTES);
                buffer.copy_from_slice(page.whole);
                loaded.repairs.push((buffer.freeze(), ring.offset(mirror, number)));
            }
            let content = if number == newest.number { page.content.to_vec() } else { Vec::new() };
            let (first_live, ids) = (page.first_live, rules.iter().map(Rule::id).collect());
            ring.pages.push_back(Page { number, first_live, rules: ids, content, dirty: false });
            loaded.rules.extend(rules);
        }
        Ok(Some(loaded))
    }

    /// What to write at the start: repairs, and then the rules that the ring has been given since it was read.
    pub fn take_writes(&mut self, retired_through: Stamp) -> Vec<(Bytes, u64)> {
        let mut writes = std::mem::take(&mut self.repairs);
        writes.extend(self.ring.take_writes(retired_through));
        writes
    }
}

impl Ring {
    /// What to write: the two mirrors of each page. The first must be durable before any later block is written, since
    /// a page is rewritten as it fills, and one of its mirrors must stay whole.
    pub fn take_writes(&mut self, retired_through: Stamp) -> Vec<(Bytes, u64)> {
        let first_dirty = self.pages.iter().rposition(|page| !page.dirty).map_or(0, |clean| clean + 1);
        let mut writes = Vec::new();
        for index in first_dirty..self.pages.len() {
            let page = &self.pages[index];
            let mut buffer = blank_pages(PAGE_BYTES);
            let mut out = &mut buffer[CHECKSUM_BYTES..];
            out.put_u64_le(page.number);
            out.put_u64_le(page.first_live);
            out.put_u64_le(retired_through.0);
            out.put_u32_le(page.content.len() as u32);
            out.put_slice(&page.content);
            seal(self.salt, &mut buffer);
            let bytes = buffer.freeze();
            writes.extend([0, 1].map(|mirror| (bytes.clone(), self.offset(mirror, page.number))));
            self.pages[index].dirty = false;
        }
        self.pages.range_mut(first_dirty.saturating_sub(1)..).rev().skip(1).for_each(|page| page.content = Vec::new());
        writes
    }

    pub(super) fn capacity(&self) -> usize {
        self.capacity as usize
    }

    pub(super) fn rule_ids(&self) -> impl Iterator<Item = RuleId> {
        self.pages.iter().flat_map(|page| page.rules.iter().copied())
    }

    /// Frees the oldest pages, moving their live rules to the newest, until `rules` fit with `spare` pages left.
    pub(super) fn make_room(&mut self, rules: &[Rule], spare: usize, live: &Live) -> bool {
        // Each turn frees a page that has been written, and the pages that it fills have not.
        loop {
            self.trim(live);
            if self.pages.len() + self.pages_needed(rules) + spare <= self.capacity() {
                return true;
            }
            let is_alone = self.pages.len() < 2;
            let Some(oldest) = self.pages.front().filter(|page| !page.dirty && !is_alone) else { return false };
            let survivors: Vec<Rule> = oldest.rules.iter().filter_map(|id| live.get(id)).collect();
            // They go on one page, which is the one that gives the oldest up.
            if self.pages_needed(&survivors) > 0 {
                self.open_page();
            }
            survivors.iter().for_each(|rule| self.push(rule));
            self.pages.pop_front();
            self.touch();
        }
    }

    /// Whether `rules` fit without moving any, if need be on one page that takes the place of the oldest.
    pub(super) fn can_exchange(&self, rules: &[Rule], is_gone: impl Fn(&RuleId) -> bool) -> bool {
        let needed = self.pages_needed(rules);
        self.pages.len() + needed <= self.capacity()
            || needed == 1 && self.pages.front().is_some_and(|page| !page.dirty && page.rules.iter().all(is_gone))
    }

    /// Gives up the oldest pages that have been written, as far as they have no live rule.
    pub(super) fn trim(&mut self, live: &Live) {
        let is_spent = |page: &mut Page| !page.dirty && page.rules.iter().rev().all(|id| live.get(id).is_none());
        while self.pages.len() > 1 && self.pages.pop_front_if(is_spent).is_some() {}
    }

    pub(super) fn push(&mut self, rule: &Rule) {
        if self.pages_needed(std::slice::from_ref(rule)) > 0 {
            self.open_page();
        }
        if let Some(page) = self.pages.back_mut() {
            page.content.put_u64_le(rule.stamp.0);
            page.content.put_u16_le(rule.bytes.len() as u16);
            page.content.put_slice(&rule.bytes);
            page.rules.push(rule.id());
        }
        self.touch();
    }

    /// Has the newest page written again, with the first page that is needed now.
    pub(super) fn touch(&mut self) {
        if self.pages.is_empty() {
            self.open_page();
        }
        let first_live = self.pages.front().map_or(0, |page| page.number);
        if let Some(page) = self.pages.back_mut() {
            (page.first_live, page.dirty) = (first_live, true);
        }
    }

    fn open_page(&mut self) {
        let number = self.pages.back().map_or(0, |page| page.number + 1);
        self.pages.push_back(Page { number, dirty: true, ..Page::default() });
    }

    fn pages_needed(&self, rules: &[Rule]) -> usize {
        let (mut pages, mut used) = (0, self.pages.back().map_or(PAGE_CONTENT_BYTES, |page| page.content.len()));
        for bytes in rules.iter().map(Rule::stored_bytes) {
            used += bytes;
            if used > PAGE_CONTENT_BYTES {
                (pages, used) = (pages + 1, bytes);
            }
        }
        pages
    }

    fn offset(&self, mirror: usize, number: u64) -> u64 {
        let capacity = u64::from(self.capacity);
        FRONT_BYTES as u64 + (mirror as u64 * capacity + number % capacity) * PAGE_BYTES as u64
    }
}

impl<'a> StoredPage<'a> {
    pub fn decode(salt: u64, whole: &'a [u8]) -> Option<Self> {
        // Most pages have never been written.
        let mut input =
            whole.first_chunk().filter(|sum| **sum != [0; CHECKSUM_BYTES]).and_then(|_| unseal(salt, whole))?;
        let (number, first_live) = (input.try_get_u64_le().ok()?, input.try_get_u64_le().ok()?);
        let (retired_through, len) = (Stamp(input.try_get_u64_le().ok()?), input.try_get_u32_le().ok()?);
        Some(Self { number, first_live, retired_through, content: input.get(..len as usize)?, whole })
    }
}

pub fn decode_rules(mut content: &[u8]) -> Option<Vec<Rule>> {
    let mut rules = Vec::new();
    while !content.is_empty() {
        let (stamp, len) = (Stamp(content.try_get_u64_le().ok()?), content.try_get_u16_le().ok()?);
        rules.push(Rule { stamp, bytes: Bytes::copy_from_slice(content.split_off(..usize::from(len))?) });
    }
    Some(rules)
}
