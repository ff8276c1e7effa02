//! An ordered list of fields in two flat buffers, which can be reused without allocating.
//!
//! The text is the head as it was parsed or stored, followed by every edit. Nothing in it ever moves.

use std::fmt;
use std::ops::Range;

use crate::syntax::{has_control, members, push_field};
use crate::{Name, Timestamp};

/// Room for the fields that a proxy adds to a message, so that adding them moves nothing.
const ROOM_BYTES: usize = 208;
const ROOM_FIELDS: usize = 4;

#[derive(Default)]
pub struct Fields {
    text: Vec<u8>,
    entries: Vec<Entry>,
    present: u64,
    /// Whether the text ends with all the lines, in their order and just as they are sent.
    is_one_run: bool,
}

/// Names one line of a [`Fields`] and of its clones. It stays valid whatever is done to other lines or to its value.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct FieldHandle(u32);

#[derive(Clone, Copy, Debug)]
pub struct Field<'a> {
    pub known: Option<Name>,
    pub name: &'a [u8],
    pub value: &'a [u8],
}

#[derive(Clone, Copy)]
struct Entry {
    known: Option<Name>,
    name: Span,
    value: Span,
}

/// A moment in the life of a [`Fields`] and of its clones. It tells the lines that were set after it from the others.
#[derive(Clone, Copy, Debug, Default)]
pub struct Mark(u32);

/// A place in a [`Fields`]' text.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Span {
    start: u32,
    len: u32,
}

impl Span {
    /// Where `part` lies in `whole`, of which it must be a slice.
    #[inline]
    pub fn within(whole: &[u8], part: &[u8]) -> Self {
        let start = if part.is_empty() { 0 } else { part.as_ptr().addr() - whole.as_ptr().addr() };
        Self { start: start as u32, len: part.len() as u32 }
    }
}

impl Fields {
    #[inline]
    pub fn has(&self, name: Name) -> bool {
        self.present & name.bit() != 0
    }

    #[inline]
    pub fn has_any(&self, names: &[Name]) -> bool {
        self.present & names.iter().fold(0, |mask, name| mask | name.bit()) != 0
    }

    /// The value of the first line with this name.
    #[inline]
    pub fn get(&self, name: Name) -> Option<&[u8]> {
        self.lines(name).next()
    }

    /// The value, if exactly one line has this name.
    #[inline]
    pub fn only(&self, name: Name) -> Option<&[u8]> {
        let mut lines = self.lines(name);
        lines.next().filter(|_| lines.next().is_none())
    }

    pub fn date(&self, name: Name) -> Option<Timestamp> {
        self.only(name).and_then(Timestamp::parse)
    }

    #[inline]
    pub fn lines(&self, name: Name) -> impl Iterator<Item = &[u8]> {
        let entries = if self.has(name) { &self.entries[..] } else { &[] };
        entries.iter().filter(move |entry| entry.known == Some(name)).map(|entry| self.at(entry.value))
    }

    /// The values of the lines with any name, known or not.
    pub fn named(&self, name: impl AsRef<[u8]>) -> impl Iterator<Item = &[u8]> {
        self.iter().filter(move |field| field.name.eq_ignore_ascii_case(name.as_ref())).map(|field| field.value)
    }

    /// The members of a list-valued field, across its lines.
    #[inline]
    pub fn members(&self, name: Name) -> impl Iterator<Item = &[u8]> {
        self.lines(name).flat_map(members)
    }

    #[inline]
    pub fn lists(&self, name: Name, token: &str) -> bool {
        let is_token = |text: &[u8]| text.eq_ignore_ascii_case(token.as_bytes());
        self.lines(name).any(|line| is_token(line) || line.len() > token.len() && members(line).any(is_token))
    }

    pub fn iter(&self) -> impl Iterator<Item = Field<'_>> {
        self.entries.iter().map(|entry| Field {
            known: entry.known,
            name: self.at(entry.name),
            value: self.at(entry.value),
        })
    }

    pub fn mark(&self) -> Mark {
        Mark(self.text.len() as u32)
    }

    /// The lines that have been set since `mark`, even to the value that they had.
    pub fn since(&self, mark: Mark) -> impl Iterator<Item = Field<'_>> {
        self.iter().zip(&self.entries).filter(move |(_, entry)| entry.value.start > mark.0).map(|(field, _)| field)
    }

    /// A handle for each line, in the order of [`iter`](Self::iter).
    pub fn handles(&self) -> impl Iterator<Item = FieldHandle> {
        self.entries.iter().map(|entry| FieldHandle(entry.name.start))
    }

    /// The line that `handle` names, unless it has been removed.
    pub fn line(&self, handle: FieldHandle) -> Option<Field<'_>> {
        self.iter().nth(self.position_of(handle)?)
    }

    /// Gives a line another value, in its place. False if it has been removed.
    pub fn set_value(&mut self, handle: FieldHandle, value: &[u8]) -> bool {
        self.position_of(handle).map(|position| self.set_value_at(position, value)).is_some()
    }

    /// Removes one line. False if it has been removed already.
    pub fn remove_line(&mut self, handle: FieldHandle) -> bool {
        let removed = self.position_of(handle).map(|position| self.entries.remove(position));
        self.retain(|_| true);
        removed.is_some()
    }

    fn position_of(&self, handle: FieldHandle) -> Option<usize> {
        self.entries.iter().position(|entry| entry.name.start == handle.0)
    }

    fn set_value_at(&mut self, position: usize, value: &[u8]) {
        // The gap puts the value after any mark.
        self.text.push(b' ');
        self.entries[position].value = self.keep_printable(value);
        self.is_one_run = false;
    }

    /// Like [`set`](Self::set), but a single line keeps its place and its handle.
    #[inline]
    pub fn replace(&mut self, name: Name, value: &[u8]) {
        let mut positions = (0..self.entries.len()).filter(|&position| self.entries[position].known == Some(name));
        match (positions.next(), positions.next()) {
            (Some(position), None) => self.set_value_at(position, value),
            _ => self.set(name, value),
        }
    }

    /// Adds a line. Control characters become spaces, so no text can start another line.
    pub fn append(&mut self, name: impl AsRef<[u8]>, value: impl AsRef<[u8]>) {
        let name = self.keep_printable(name.as_ref());
        self.end_line(Name::of(self.at(name)), name, value.as_ref());
    }

    /// The same, for a name that is known.
    #[inline]
    pub fn add(&mut self, name: Name, value: impl AsRef<[u8]>) {
        let text = self.extend(name.text().as_bytes());
        self.end_line(Some(name), text, value.as_ref());
    }

    pub fn set(&mut self, name: Name, value: impl AsRef<[u8]>) {
        self.remove(name);
        self.add(name, value);
    }

    /// The line is kept as it will be sent, so that [`render`](Self::render) can copy it together with its neighbours.
    #[inline]
    fn end_line(&mut self, known: Option<Name>, name: Span, value: &[u8]) {
        self.text.extend_from_slice(b": ");
        let value = self.keep_printable(value);
        self.text.extend_from_slice(b"\r\n");
        self.present |= known.map_or(0, Name::bit);
        self.entries.push(Entry { known, name, value });
    }

    #[inline]
    fn keep_printable(&mut self, text: &[u8]) -> Span {
        let span = self.extend(text);
        if has_control(text) {
            blank_controls(&mut self.text[span.start as usize..]);
        }
        span
    }

    #[inline]
    pub fn remove(&mut self, name: Name) {
        if self.has(name) {
            self.entries.retain(|entry| entry.known != Some(name));
            self.present &= !name.bit();
            self.is_one_run = false;
        }
    }

    pub fn retain(&mut self, mut keep: impl FnMut(Field<'_>) -> bool) {
        let text = &self.text;
        self.is_one_run = false;
        self.entries.retain(|entry| {
            keep(Field { known: entry.known, name: at(text, entry.name), value: at(text, entry.value) })
        });
        self.present = self.entries.iter().filter_map(|entry| entry.known).fold(0, |mask, name| mask | name.bit());
    }

    /// Removes the fields that concern one connection, those named in `Connection` included.
    pub fn remove_hop_by_hop(&mut self) {
        self.remove_connection_options();
        self.remove_standard_hop_by_hop();
    }

    /// Removes the fields that always concern one connection, whatever `Connection` names.
    pub fn remove_standard_hop_by_hop(&mut self) {
        if self.has_any(&Name::HOP_BY_HOP) {
            self.entries.retain(|entry| !entry.known.is_some_and(Name::is_hop_by_hop));
            self.is_one_run = false;
            self.present &= !Name::HOP_BY_HOP.iter().fold(0, |mask, name| mask | name.bit());
        }
    }

    /// Removes the fields that only `Connection` makes hop-by-hop.
    pub fn remove_connection_options(&mut self) {
        if !self.has_connection_options() {
            return;
        }
        let named = self.members(Name::Connection).filter(|member| !is_about_persistence(member));
        let mut named: Vec<_> = named.map(<[u8]>::to_ascii_lowercase).collect();
        named.sort_unstable();
        self.retain(|field| {
            field.known.is_some_and(Name::is_hop_by_hop)
                || named.binary_search(&field.name.to_ascii_lowercase()).is_err()
        });
    }

    /// Whether `Connection` may name any field.
    #[inline]
    pub fn has_connection_options(&self) -> bool {
        !self.lines(Name::Connection).all(is_about_persistence)
    }

    /// Appends every field as an HTTP/1 line.
    #[inline]
    pub fn render(&self, out: &mut Vec<u8>) {
        match self.entries.first().filter(|_| self.is_one_run) {
            Some(first) => out.extend_from_slice(&self.text[first.name.start as usize..]),
            None => self.render_runs(out),
        }
    }

    /// Lets [`render`](Self::render) copy all lines at once, if they lie together at the end of a parsed head.
    pub(crate) fn try_one_run(&mut self) -> bool {
        let start = self.entries.first().map_or(0, |first| first.name.start as usize);
        let follow = |end, entry| self.whole_line(entry).filter(|line| line.start == end).map(|line| line.end);
        if let Some(end) = self.entries.iter().try_fold(start, follow)
            && matches!(&self.text[end..], b"" | b"\r\n")
        {
            self.text.truncate(end);
            self.is_one_run = true;
        }
        self.is_one_run
    }

    fn render_runs(&self, out: &mut Vec<u8>) {
        // Most lines lie in the text just as they are to be sent, one after the other.
        let mut run = 0..0;
        for entry in &self.entries {
            match self.whole_line(entry) {
                Some(line) if line.start == run.end => run.end = line.end,
                Some(line) => out.extend_from_slice(&self.text[std::mem::replace(&mut run, line)]),
                None => {
                    out.extend_from_slice(&self.text[std::mem::take(&mut run)]);
                    push_field(out, self.at(entry.name), self.at(entry.value));
                }
            }
        }
        out.extend_from_slice(&self.text[run]);
    }

    #[inline]
    fn whole_line(&self, Entry { name, value, .. }: &Entry) -> Option<Range<usize>> {
        let [name_end, value_end] = [name, value].map(|span| span.start as usize + span.len as usize);
        let is_whole = value.start as usize == name_end + 2
            && self.text.get(name_end..name_end + 2)? == b": "
            && self.text.get(value_end..value_end + 2)? == b"\r\n";
        is_whole.then_some(name.start as usize..value_end + 2)
    }

    /// All that reading the fields touches, for whoever wants to prefetch it.
    pub fn memory(&self) -> (&[u8], &[impl Sized]) {
        (&self.text, &self.entries)
    }

    /// The heap memory in use.
    pub fn footprint_bytes(&self) -> usize {
        self.text.capacity() + self.entries.capacity() * size_of::<Entry>()
    }

    /// Replaces the content with a parsed head. Spans within `head` stay valid in the copy.
    #[inline]
    pub(crate) fn load(&mut self, head: &[u8], parsed: &[httparse::Header<'_>]) {
        self.text.clear();
        self.text.reserve(head.len() + ROOM_BYTES);
        self.text.extend_from_slice(head);
        self.entries.clear();
        self.entries.reserve(parsed.len() + ROOM_FIELDS);
        let mut present = 0;
        self.entries.extend(parsed.iter().map(|field| {
            let known = Name::of(field.name.as_bytes());
            present |= known.map_or(0, Name::bit);
            Entry { known, name: Span::within(head, field.name.as_bytes()), value: Span::within(head, field.value) }
        }));
        (self.present, self.is_one_run) = (present, false);
    }

    #[inline]
    pub(crate) fn clear(&mut self) {
        self.text.clear();
        self.entries.clear();
        (self.present, self.is_one_run) = (0, false);
    }

    /// Adds a line that is known to be valid, with its value in parts.
    #[inline]
    pub(crate) fn push<'a>(&mut self, known: Option<Name>, name: &[u8], value: impl IntoIterator<Item = &'a [u8]>) {
        let (name, start) = (self.keep(name), self.text.len());
        value.into_iter().for_each(|part| self.text.extend_from_slice(part));
        self.present |= known.map_or(0, Name::bit);
        let value = Span { start: start as u32, len: (self.text.len() - start) as u32 };
        self.entries.push(Entry { known, name, value });
    }

    /// Stores text that is not a field, such as a part of the first line.
    pub(crate) fn keep(&mut self, text: &[u8]) -> Span {
        self.is_one_run = false;
        self.extend(text)
    }

    #[inline]
    fn extend(&mut self, text: &[u8]) -> Span {
        let start = self.text.len() as u32;
        self.text.extend_from_slice(text);
        Span { start, len: text.len() as u32 }
    }

    #[inline]
    pub(crate) fn at(&self, span: Span) -> &[u8] {
        at(&self.text, span)
    }

    #[inline]
    pub(crate) fn lower_case(&mut self, span: Span) {
        self.text[span.start as usize..][..span.len as usize].make_ascii_lowercase();
    }
}

#[cold]
fn blank_controls(text: &mut [u8]) {
    text.iter_mut().filter(|byte| has_control(&[**byte])).for_each(|byte| *byte = b' ');
}

fn is_about_persistence(option: &[u8]) -> bool {
    option.eq_ignore_ascii_case(b"keep-alive") || option.eq_ignore_ascii_case(b"close")
}

#[inline]
fn at(text: &[u8], span: Span) -> &[u8] {
    &text[span.start as usize..][..span.len as usize]
}

impl Clone for Fields {
    fn clone(&self) -> Self {
        let mut copy = Self {
            text: Vec::with_capacity(self.text.len() + ROOM_BYTES),
            entries: Vec::with_capacity(self.entries.len() + ROOM_FIELDS),
            ..Self::default()
        };
        copy.clone_from(self);
        copy
    }

    #[inline]
    fn clone_from(&mut self, source: &Self) {
        self.text.clone_from(&source.text);
        self.entries.clear();
        self.entries.extend_from_slice(&source.entries);
        (self.present, self.is_one_run) = (source.present, source.is_one_run);
    }
}

impl fmt::Debug for Fields {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let pairs =
            self.iter().map(|field| (String::from_utf8_lossy(field.name), String::from_utf8_lossy(field.value)));
        formatter.debug_map().entries(pairs).finish()
    }
}
