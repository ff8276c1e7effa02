//! Rebuilds a stripe's directory: loads the checkpoint, and replays the journal behind it.
//!
//! Whatever cannot be brought up to date starts empty. That loses objects, but never brings back a removed one.

use std::io;

use futures_util::stream::{self, StreamExt};

use super::checkpoint::{self, Piece, Place};
use super::directory::{Directory, Entry};
use super::frontier::Frontier;
use super::geometry::Geometry;
use super::journal::{Change, Journal, Page, Version};
use super::mirrors::Mirrors;
use crate::device::{Device, PAGE_BYTES, blank_pages, read_insistently};

const READS_AT_ONCE: usize = 16;
const READS_OF_A_BAD_COPY: usize = 3;

/// A stripe as of its last commit.
pub struct Recovered {
    pub directory: Directory,
    pub frontier: Frontier,
    pub journal: Journal,
    /// Copies of pieces that were damaged or behind, and must be saved again.
    pub stale: Vec<Place>,
    /// Pieces that had no usable copy.
    pub lost_pieces: usize,
    /// The last commit that counts, if any does.
    head: Option<Version>,
}

impl Recovered {
    pub fn empty(geometry: &Geometry, generation: u64) -> io::Result<Self> {
        Self::starting_at(geometry, Frontier::new(generation), None)
    }

    /// Only reads. `generation` is for a stripe that has to start empty.
    pub async fn read(
        device: &dyn Device,
        geometry: &Geometry,
        mirrors: &Mirrors<'_>,
        generation: u64,
    ) -> io::Result<Self> {
        if let Some(head) = mirrors.head()
            && let Some(recovered) = Self::read_up_to(device, geometry, mirrors, head).await?
        {
            return Ok(recovered);
        }
        let lost_pieces = if mirrors.is_blank() { 0 } else { geometry.pieces };
        Ok(Self { lost_pieces, ..Self::empty(geometry, generation)? })
    }

    /// Makes both mirrors of the journal agree with what was recovered. Only the worse copy of a page is written,
    /// and the caller flushes.
    pub async fn mend(&self, device: &dyn Device, geometry: &Geometry, mirrors: &Mirrors<'_>) -> io::Result<()> {
        let flaws = mirrors.flaws(self.head);
        for &(slot, mirror, wanted) in &flaws {
            let bytes = match wanted {
                Some(_) => mirrors.page(slot, wanted).await?,
                None => blank_pages(PAGE_BYTES).freeze(),
            };
            device.write(bytes, geometry.journal_offset(mirror, slot)).await?;
        }
        Ok(())
    }

    fn starting_at(geometry: &Geometry, frontier: Frontier, head: Option<Version>) -> io::Result<Self> {
        let directory = Directory::new(geometry, frontier.generation, frontier.tail)?;
        let journal =
            head.map_or_else(Journal::default, |it| Journal { page: it.page, commit: it.commit, open: Vec::new() });
        Ok(Self { directory, frontier, journal, stale: Vec::new(), lost_pieces: 0, head })
    }

    /// `None` if the checkpoint shows that the journal once went further.
    async fn read_up_to(
        device: &dyn Device,
        geometry: &Geometry,
        mirrors: &Mirrors<'_>,
        head: Version,
    ) -> io::Result<Option<Self>> {
        let bytes = mirrors.page(head.page, Some(head)).await?;
        let Some(open) = Page::decode(geometry, &bytes) else { return Ok(None) };
        let mut recovered = Self::starting_at(geometry, open.frontier.clone(), Some(head))?;
        recovered.journal.open = open.changes().collect();

        let (first_page, generation) = (mirrors.first_page(head), open.frontier.generation);
        let reads = (0..geometry.pieces).map(|piece| read_piece(device, geometry, generation, piece, head.page));
        let mut reads = stream::iter(reads).buffered(READS_AT_ONCE);
        let mut replay_from = Vec::with_capacity(geometry.pieces);
        while let Some(read) = reads.next().await {
            let (piece, stale) = read?;
            recovered.stale.extend(stale);
            match piece.filter(|piece| piece.page >= first_page) {
                Some(piece) if piece.page > head.page || piece.tail > open.frontier.tail => return Ok(None),
                Some(piece) => {
                    recovered.directory.load(replay_from.len(), &piece.slots, piece.tail);
                    replay_from.push(piece.page);
                }
                None => {
                    if first_page > 0 {
                        // Neither copy may turn up later with entries that no sweep has seen.
                        let piece = replay_from.len();
                        recovered.stale.retain(|place| place.piece != piece);
                        recovered.stale.extend([0, 1].map(|copy| Place { piece, copy }));
                        recovered.lost_pieces += 1;
                    }
                    replay_from.push(first_page);
                }
            }
        }

        let mut number = replay_from.iter().copied().min().unwrap_or(first_page);
        while number <= head.page {
            for bytes in mirrors.pages(number, head).await? {
                for change in Page::decode(geometry, &bytes).iter().flat_map(Page::changes) {
                    if recovered.directory.piece_of(change.name).is_some_and(|piece| replay_from[piece] <= number) {
                        recovered.replay(change);
                    }
                }
                number += 1;
            }
        }
        Ok(Some(recovered))
    }

    /// A piece already has some changes of the page that was open when it was saved, and hits on them.
    fn replay(&mut self, Change { name, entry }: Change) {
        let entry = entry.filter(|entry| entry.position < self.frontier.cursor);
        let position = |entry: Option<Entry>| entry.map(|entry| entry.position);
        if position(self.directory.get(name)) != position(entry) {
            self.directory.set(name, entry);
        }
    }
}

/// The newest sound copy of a piece, and the place that should have held it if that did not.
async fn read_piece(
    device: &dyn Device,
    geometry: &Geometry,
    generation: u64,
    piece: usize,
    open_page: u64,
) -> io::Result<(Option<Piece>, Option<Place>)> {
    let (place, due_at) = checkpoint::latest(geometry, piece, open_page);
    let read = async |copy| {
        // A copy that was only misread must not be taken for lost.
        for _ in 0..if due_at.is_some() { READS_OF_A_BAD_COPY } else { 1 } {
            let bytes = read_insistently(device, geometry.piece_bytes(), geometry.piece_offset(copy, piece)).await?;
            if let Some(found) = checkpoint::decode(generation, piece, bytes.freeze()) {
                return Ok(Some(found));
            }
        }
        io::Result::Ok(None)
    };
    let latest = match read(place.copy).await {
        Ok(found) if found.as_ref().map(|piece| piece.page) >= due_at => return Ok((found, None)),
        latest => latest,
    };
    match (latest, read(1 - place.copy).await) {
        (Err(error), Err(_)) => Err(error),
        (one, other) => Ok(([one, other].into_iter().flatten().flatten().max_by_key(|piece| piece.page), Some(place))),
    }
}
