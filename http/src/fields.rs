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
    /// Whether the line lies in the text just as it is sent.
    is_whole: bool,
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
    #[inline]
    pub fn of(range: Range<usize>) -> Self {
        Self { start: range.start as u32, len: (range.end - range.start) as u32 }
    }

    #[inline]
    pub fn in_text(self, text: &[u8]) -> &[u8] {
        &text[self.start as usize..][..self.len as usize]
    }

    #[inline]
    fn end(self) -> usize {
        self.start as usize + self.len as usize
    }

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
        self.only_span(name).map(|value| self.at(value))
    }

    #[inline]
    pub(crate) fn only_span(&self, name: Name) -> Option<Span> {
        let entries = if self.has(name) { &self.entries[..] } else { &[] };
        let mut lines = entries.iter().filter(|entry| entry.known == Some(name));
        Some(lines.next().filter(|_| lines.next().is_none())?.value)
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
        self.entries.iter().filter(move |entry| entry.is_named(&self.text, name.as_ref())).map(|it| self.at(it.value))
    }

    /// Removes the lines with any name, known or not.
    pub fn remove_named(&mut self, name: &[u8]) {
        if let Some(known) = self.entries.iter().find(|entry| entry.is_named(&self.text, name)).map(|entry| entry.known)
        {
            self.entries.retain(|entry| !entry.is_named(&self.text, name));
            self.present &= !known.map_or(0, Name::bit);
            self.is_one_run = false;
        }
    }

    /// The members of a list-valued field, across its lines.
    #[inline]
    pub fn members(&self, name: Name) -> impl Iterator<Item = &[u8]> {
        self.lines(name).flat_map(members)
    }

    #[inline(always)]
    pub fn lists(&self, name: Name, token: &str) -> bool {
        self.has(name) && self.any_line_lists(name, token)
    }

    fn any_line_lists(&self, name: Name, token: &str) -> bool {
        let is_token = |text: &[u8]| text.eq_ignore_ascii_case(token.as_bytes());
        self.lines(name).any(|line| is_token(line) || line.len() > token.len() && members(line).any(is_token))
    }

    pub fn iter(&self) -> impl Iterator<Item = Field<'_>> {
        self.entries.iter().map(|entry| entry.field(&self.text))
    }

    pub fn mark(&self) -> Mark {
        Mark(self.text.len() as u32)
    }

    /// The lines that have been set since `mark`, even to the value that they had.
    pub fn since(&self, mark: Mark) -> impl Iterator<Item = Field<'_>> {
        self.entries.iter().filter(move |entry| entry.value.start > mark.0).map(|entry| entry.field(&self.text))
    }

    /// Whether [`since`](Self::since) has a line with this name.
    #[inline]
    pub fn has_since(&self, mark: Mark, name: Name) -> bool {
        self.has(name) && self.entries.iter().any(|entry| entry.known == Some(name) && entry.value.start > mark.0)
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
        self.position_of(handle)
            .map(|position| self.set_value_at(position, |out| out.extend_from_slice(value)))
            .is_some()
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

    #[inline(always)]
    fn set_value_at(&mut self, position: usize, write: impl FnOnce(&mut Vec<u8>)) {
        // The gap puts the value after any mark.
        self.text.push(b' ');
        let value = self.keep_printable(write);
        let entry = &mut self.entries[position];
        (entry.value, entry.is_whole, self.is_one_run) = (value, false, false);
    }

    /// Cuts a list that is on one line down to `member`, if it begins with that and a comma. Nothing is copied.
    #[inline(always)]
    pub(crate) fn keep_first_member(&mut self, name: Name, member: &str) -> bool {
        let mut lines = self.entries.iter_mut().filter(|entry| entry.known == Some(name));
        let (Some(entry), None) = (lines.next(), lines.next()) else { return false };
        let is_first = matches!(entry.value.in_text(&self.text).strip_prefix(member.as_bytes()), Some([b',', ..]));
        if is_first {
            (entry.value.len, entry.is_whole, self.is_one_run) = (member.len() as u32, false, false);
        }
        is_first
    }

    /// Like [`set`](Self::set), but a single line keeps its place and its handle.
    pub fn replace(&mut self, name: Name, value: &[u8]) {
        self.replace_with(name, |out| out.extend_from_slice(value));
    }

    /// The same, with a value that `write` appends.
    #[inline(always)]
    pub fn replace_with(&mut self, name: Name, write: impl FnOnce(&mut Vec<u8>)) {
        let mut positions = self.entries.iter().enumerate().filter(|(_, entry)| entry.known == Some(name));
        if let (Some((position, _)), None) = (positions.next(), positions.next()) {
            return self.set_value_at(position, write);
        }
        self.remove(name);
        self.add_with(name, write);
    }

    /// Adds a line. Control characters become spaces, so no text can start another line.
    pub fn append(&mut self, name: impl AsRef<[u8]>, value: impl AsRef<[u8]>) {
        let name = self.keep_printable(|out| out.extend_from_slice(name.as_ref()));
        self.append_value(name, value.as_ref());
    }

    /// The same, for a name that is known to have no control character.
    #[inline]
    pub fn append_checked(&mut self, name: &[u8], value: &[u8]) {
        let name = self.extend(name);
        self.append_value(name, value);
    }

    #[inline(always)]
    fn append_value(&mut self, name: Span, value: &[u8]) {
        self.end_line(Name::of(self.at(name)), name, |fields| {
            fields.keep_printable(|out| out.extend_from_slice(value))
        });
    }

    /// The same, for a name that is known.
    #[inline(always)]
    pub fn add(&mut self, name: Name, value: impl AsRef<[u8]>) {
        self.add_with(name, |out| out.extend_from_slice(value.as_ref()));
    }

    /// The same, with a value that `write` appends.
    #[inline(always)]
    pub fn add_with(&mut self, name: Name, write: impl FnOnce(&mut Vec<u8>)) {
        let text = self.extend(name.text().as_bytes());
        self.end_line(Some(name), text, |fields| fields.keep_printable(write));
    }

    /// The same, with a number.
    #[inline(always)]
    pub fn add_number(&mut self, name: Name, number: u64) {
        let text = self.extend(name.text().as_bytes());
        self.end_line(Some(name), text, |fields| fields.extend(itoa::Buffer::new().format(number).as_bytes()));
    }

    #[inline(always)]
    pub fn set(&mut self, name: Name, value: impl AsRef<[u8]>) {
        self.remove(name);
        self.add(name, value);
    }

    /// The line is kept as it will be sent, so that [`render`](Self::render) can copy it together with its neighbours.
    #[inline(always)]
    fn end_line(&mut self, known: Option<Name>, name: Span, keep_value: impl FnOnce(&mut Self) -> Span) {
        self.text.extend_from_slice(b": ");
        let value = keep_value(self);
        self.text.extend_from_slice(b"\r\n");
        self.present |= known.map_or(0, Name::bit);
        self.entries.push(Entry { known, is_whole: true, name, value });
    }

    #[inline(always)]
    fn keep_printable(&mut self, write: impl FnOnce(&mut Vec<u8>)) -> Span {
        let start = self.text.len();
        write(&mut self.text);
        if has_control(&self.text[start..]) {
            blank_controls(&mut self.text[start..]);
        }
        Span::of(start..self.text.len())
    }

    #[inline(always)]
    pub fn remove(&mut self, name: Name) {
        if self.has(name) {
            self.remove_present(name);
        }
    }

    fn remove_present(&mut self, name: Name) {
        self.entries.retain(|entry| entry.known != Some(name));
        self.present &= !name.bit();
        self.is_one_run = false;
    }

    pub fn retain(&mut self, mut keep: impl FnMut(Field<'_>) -> bool) {
        let text = &self.text;
        self.is_one_run = false;
        self.entries.retain(|entry| keep(entry.field(text)));
        self.present = self.entries.iter().filter_map(|entry| entry.known).fold(0, |mask, name| mask | name.bit());
    }

    /// Removes the fields that concern one connection, those named in `Connection` included.
    pub fn remove_hop_by_hop(&mut self) {
        self.remove_connection_options();
        self.remove_standard_hop_by_hop();
    }

    /// Whether any of the fields that always concern one connection is there.
    #[inline]
    pub fn has_hop_by_hop(&self) -> bool {
        self.has_any(&Name::HOP_BY_HOP)
    }

    /// Whether any name begins with this byte.
    #[inline]
    pub fn has_initial(&self, byte: u8) -> bool {
        self.entries.iter().any(|entry| entry.known.is_none() && self.at(entry.name).first() == Some(&byte))
    }

    /// Removes the fields that always concern one connection, whatever `Connection` names.
    pub fn remove_standard_hop_by_hop(&mut self) {
        if self.has_hop_by_hop() {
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
        let follow = |end, entry: &Entry| entry.whole_line().filter(|line| line.start == end).map(|line| line.end);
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
            match entry.whole_line() {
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
        self.clear();
        self.entries.reserve(parsed.len() + ROOM_FIELDS);
        for field in parsed {
            let (name, value) = (Span::within(head, field.name.as_bytes()), Span::within(head, field.value));
            let is_whole = value.start as usize == name.end() + 2
                && head.get(name.end()..name.end() + 2) == Some(b": ")
                && head.get(value.end()..value.end() + 2) == Some(b"\r\n");
            self.note_line(
                Name::of(field.name.as_bytes()),
                name.start as usize..name.end(),
                value.start as usize..value.end(),
                is_whole,
            );
        }
        self.load_text(head);
    }

    /// Notes where a line lies in a head whose text is to follow.
    #[inline(always)]
    pub(crate) fn note_line(&mut self, known: Option<Name>, name: Range<usize>, value: Range<usize>, is_whole: bool) {
        self.present |= known.map_or(0, Name::bit);
        self.entries.push(Entry { known, is_whole, name: Span::of(name), value: Span::of(value) });
    }

    #[inline]
    pub(crate) fn load_text(&mut self, head: &[u8]) {
        self.text.reserve(head.len() + ROOM_BYTES);
        self.text.extend_from_slice(head);
    }

    /// The length of each line's name and value together.
    pub(crate) fn line_lens(&self) -> impl Iterator<Item = usize> {
        self.entries.iter().map(|entry| entry.name.len as usize + entry.value.len as usize)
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
        self.entries.push(Entry { known, is_whole: false, name, value });
    }

    /// Stores text that is not a field, such as a part of the first line.
    pub(crate) fn keep(&mut self, text: &[u8]) -> Span {
        self.is_one_run = false;
        self.extend(text)
    }

    #[inline(always)]
    fn extend(&mut self, text: &[u8]) -> Span {
        let start = self.text.len() as u32;
        self.text.extend_from_slice(text);
        Span { start, len: text.len() as u32 }
    }

    #[inline]
    pub(crate) fn at(&self, span: Span) -> &[u8] {
        span.in_text(&self.text)
    }

    #[inline]
    pub(crate) fn lower_case(&mut self, span: Span) {
        self.text[span.start as usize..][..span.len as usize].make_ascii_lowercase();
    }
}

impl Entry {
    #[inline]
    fn field<'a>(&self, text: &'a [u8]) -> Field<'a> {
        Field { known: self.known, name: self.name.in_text(text), value: self.value.in_text(text) }
    }

    #[inline]
    fn is_named(&self, text: &[u8], name: &[u8]) -> bool {
        self.name.len as usize == name.len() && {
            let own = self.name.in_text(text);
            own == name || own.eq_ignore_ascii_case(name)
        }
    }

    #[inline]
    fn whole_line(&self) -> Option<Range<usize>> {
        self.is_whole.then(|| self.name.start as usize..self.value.end() + 2)
    }
}

#[cold]
fn blank_controls(text: &mut [u8]) {
    text.iter_mut().filter(|byte| has_control(&[**byte])).for_each(|byte| *byte = b' ');
}

fn is_about_persistence(option: &[u8]) -> bool {
    option.eq_ignore_ascii_case(b"keep-alive") || option.eq_ignore_ascii_case(b"close")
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
