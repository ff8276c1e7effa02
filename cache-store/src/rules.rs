//! Purge rules. Each span keeps, in a ring of mirrored pages, the rules made while it was online.

use std::collections::{BTreeSet, VecDeque};
use std::io;

use bytes::{Buf, BufMut, Bytes};

use crate::checksum::{CHECKSUM_BYTES, seal, unseal};
use crate::device::{Device, PAGE_BYTES, blank_pages, read_insistently, write_in_turn};
use crate::error::RuleError;
use crate::key::Stamp;
use crate::span::FRONT_BYTES;
use crate::span::header::Header;

pub const MAX_RULE_BYTES: usize = 4000;
pub const MAX_PAGES: u32 = 4096;
const MIN_PAGES: u32 = 128;

const PAGE_HEADER_BYTES: usize = 36;
/// A stamp and a length.
const RULE_HEADER_BYTES: usize = 10;
const _: () = assert!(PAGE_HEADER_BYTES + RULE_HEADER_BYTES + MAX_RULE_BYTES <= PAGE_BYTES);

/// A purge that applies to heads with an older stamp. The store does not read its bytes.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Rule {
    pub stamp: Stamp,
    pub bytes: Bytes,
}

/// The live rules, and where each span has them.
#[derive(Default)]
pub struct Rules {
    pub live: BTreeSet<Rule>,
    pub retired_through: Stamp,
    /// By span; `None` once it is offline.
    pub rings: Vec<Option<Ring>>,
}

impl Rules {
    pub fn adopt(&mut self, loaded: Loaded) {
        self.rings.push(Some(loaded.ring));
        self.live.extend(loaded.rules);
        self.retired_through = self.retired_through.max(loaded.retired_through);
        self.live.retain(|rule| rule.stamp > self.retired_through);
    }

    pub fn add(&mut self, rule: Rule) -> Result<(), RuleError> {
        if rule.bytes.len() > MAX_RULE_BYTES {
            return Err(RuleError::TooLarge(rule.bytes.len()));
        }
        if !self.has_room(&rule) {
            return Err(RuleError::Full(self.live.len()));
        }
        self.rings.iter_mut().flatten().for_each(|ring| ring.push(&rule));
        self.live.insert(rule);
        Ok(())
    }

    pub fn has_room(&self, rule: &Rule) -> bool {
        self.rings.iter().flatten().all(|ring| ring.fits_last_page(rule) || ring.pages.len() < ring.capacity as usize)
    }

    /// Retires the rules that no head with a stamp of at least `oldest_head` has yet to be checked against.
    pub fn retire(&mut self, oldest_head: Stamp) {
        while let Some(stamp) = self.live.first().map(|rule| rule.stamp).filter(|&stamp| stamp <= oldest_head) {
            self.retired_through = self.retired_through.max(stamp);
            self.live.pop_first();
        }
        for ring in self.rings.iter_mut().flatten() {
            while ring.pages.len() > 1 && ring.pages[0].newest <= self.retired_through {
                ring.pages.pop_front();
            }
        }
    }
}

pub struct Ring {
    salt: u64,
    capacity: u32,
    /// From the oldest page with a live rule to the page being filled.
    pages: VecDeque<Page>,
}

/// What a span's ring held.
pub struct Loaded {
    pub ring: Ring,
    pub rules: Vec<Rule>,
    pub retired_through: Stamp,
    /// Pages that one mirror has and the other lacks.
    repairs: Vec<(Bytes, u64)>,
}

struct Page {
    number: u64,
    newest: Stamp,
    /// Encoded rules. Emptied once the page is full and on disk.
    content: Vec<u8>,
    dirty: bool,
}

pub(crate) struct StoredPage<'a> {
    number: u64,
    first_live: u64,
    retired_through: Stamp,
    pub content: &'a [u8],
    whole: &'a [u8],
}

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
        let progress = |page: &StoredPage| (page.number, page.content.len());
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
            let newest = rules.iter().map(|rule| rule.stamp).max().unwrap_or_default();
            ring.pages.push_back(Page { number, newest, content, dirty: false });
            loaded.rules.extend(rules);
        }
        Ok(Some(loaded))
    }

    pub async fn repair(&mut self, device: &dyn Device) -> io::Result<()> {
        write_in_turn(device, &std::mem::take(&mut self.repairs)).await
    }
}

impl Ring {
    /// What to write, each block durably before the next: a page is rewritten as it fills, and one of its
    /// mirrors must stay whole.
    pub fn take_writes(&mut self, retired_through: Stamp) -> Vec<(Bytes, u64)> {
        let first_live = self.pages.front().map_or(0, |page| page.number);
        let first_dirty = self.pages.iter().rposition(|page| !page.dirty).map_or(0, |clean| clean + 1);
        let mut writes = Vec::new();
        for index in first_dirty..self.pages.len() {
            let page = &self.pages[index];
            let mut buffer = blank_pages(PAGE_BYTES);
            let mut out = &mut buffer[CHECKSUM_BYTES..];
            out.put_u64_le(page.number);
            out.put_u64_le(first_live);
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

    fn fits_last_page(&self, rule: &Rule) -> bool {
        let need = PAGE_HEADER_BYTES + RULE_HEADER_BYTES + rule.bytes.len();
        self.pages.back().is_some_and(|page| page.content.len() + need <= PAGE_BYTES)
    }

    fn push(&mut self, rule: &Rule) {
        if !self.fits_last_page(rule) {
            let number = self.pages.back().map_or(0, |page| page.number + 1);
            self.pages.push_back(Page { number, newest: Stamp(0), content: Vec::new(), dirty: true });
        }
        if let Some(page) = self.pages.back_mut() {
            page.content.put_u64_le(rule.stamp.0);
            page.content.put_u16_le(rule.bytes.len() as u16);
            page.content.put_slice(&rule.bytes);
            (page.newest, page.dirty) = (page.newest.max(rule.stamp), true);
        }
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

pub(crate) fn decode_rules(mut content: &[u8]) -> Option<Vec<Rule>> {
    let mut rules = Vec::new();
    while !content.is_empty() {
        let (stamp, len) = (Stamp(content.try_get_u64_le().ok()?), content.try_get_u16_le().ok()?);
        rules.push(Rule { stamp, bytes: Bytes::copy_from_slice(content.split_off(..usize::from(len))?) });
    }
    Some(rules)
}
