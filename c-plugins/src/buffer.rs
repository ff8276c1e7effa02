//! `TSIOBuffer`: a chain of blocks with one writer and any number of readers. Copying between buffers shares the blocks.

use std::collections::VecDeque;
use std::ffi::c_int;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::sync::{Arc, OnceLock, Weak};

use parking_lot::Mutex;
use ringroad_plugins::Bytes;

use crate::boundary::{Chars, Handle, Out, retire};

const USUAL_BLOCK_BYTES: usize = 32 << 10;
/// The host adds nothing to a buffer that has this much unread, unless its water mark is higher.
const LEAST_WATER_MARK_BYTES: u64 = 64 << 10;

pub struct Buffer {
    chain: Mutex<Chain>,
    block_bytes: usize,
    water_mark: AtomicU64,
}

#[derive(Default)]
struct Chain {
    blocks: VecDeque<Arc<Block>>,
    readers: Vec<Arc<Reader>>,
}

pub struct Block {
    buffer: Weak<Buffer>,
    /// How many bytes the buffer had been given before it.
    start: u64,
    len: AtomicUsize,
    /// What lies beyond `len` is yet to be written, and nobody reads it.
    memory: Bytes,
    /// The address of `memory` for writing, if it is the block's own.
    writable: usize,
    /// What a plugin is shown of memory that is not the block's own.
    copy: OnceLock<Vec<u8>>,
}

pub struct Reader {
    buffer: Weak<Buffer>,
    position: AtomicU64,
}

impl Buffer {
    pub fn new() -> Arc<Self> {
        Self::with_blocks_of(USUAL_BLOCK_BYTES)
    }

    fn with_blocks_of(block_bytes: usize) -> Arc<Self> {
        Arc::new(Self { chain: Mutex::default(), block_bytes, water_mark: 0.into() })
    }

    /// It begins with the oldest block that is still there.
    pub fn add_reader(self: &Arc<Self>) -> Arc<Reader> {
        let mut chain = self.chain.lock();
        let position = chain.blocks.front().map_or(0, |block| block.start).into();
        let reader = Arc::new(Reader { buffer: Arc::downgrade(self), position });
        chain.readers.push(reader.clone());
        reader
    }

    /// Adds `bytes` without copying them.
    pub fn append(self: &Arc<Self>, bytes: Bytes) {
        if !bytes.is_empty() {
            let mut chain = self.chain.lock();
            let (buffer, start, len) = (Arc::downgrade(self), chain.end(), bytes.len().into());
            chain.blocks.push_back(Arc::new(Block {
                buffer,
                start,
                len,
                memory: bytes,
                writable: 0,
                copy: OnceLock::new(),
            }));
        }
    }

    pub fn write(self: &Arc<Self>, mut bytes: &[u8]) {
        while !bytes.is_empty() {
            // Many buffers only ever get a head.
            let wanted = bytes.len().max(self.chain.lock().end().clamp(1024, self.block_bytes as u64) as usize);
            let block = self.block_with_room(wanted);
            let (part, rest) = bytes.split_at(bytes.len().min(block.room()));
            let target = std::ptr::with_exposed_provenance_mut(block.write_address());
            // SAFETY: the block's own memory has this much room, and nothing refers to it before `len` has grown.
            unsafe { std::ptr::copy_nonoverlapping(part.as_ptr(), target, part.len()) };
            block.len.fetch_add(part.len(), SeqCst);
            bytes = rest;
        }
    }

    /// Whether the host should wait for its readers before it adds more.
    pub fn is_full(&self) -> bool {
        let chain = self.chain.lock();
        chain.end() - chain.slowest().unwrap_or(0) > self.water_mark.load(SeqCst).max(LEAST_WATER_MARK_BYTES)
    }

    fn block_with_room(self: &Arc<Self>, new_bytes: usize) -> Arc<Block> {
        let mut chain = self.chain.lock();
        chain.blocks.back().filter(|block| block.room() > 0).cloned().unwrap_or_else(|| {
            let mut memory = vec![0; new_bytes + 1].into_boxed_slice().into_vec();
            let (buffer, start, writable) =
                (Arc::downgrade(self), chain.end(), memory.as_mut_ptr().expose_provenance());
            let memory = Bytes::from(memory).slice(..new_bytes);
            let block = Arc::new(Block { buffer, start, len: 0.into(), memory, writable, copy: OnceLock::new() });
            chain.blocks.push_back(block.clone());
            block
        })
    }
}

impl Chain {
    fn end(&self) -> u64 {
        self.blocks.back().map_or(0, |block| block.end())
    }

    fn slowest(&self) -> Option<u64> {
        self.readers.iter().map(|reader| reader.position()).min()
    }

    /// The blocks that have bytes from `position` on.
    fn from(&self, position: u64) -> impl Iterator<Item = &Arc<Block>> {
        self.blocks.range(self.blocks.partition_point(|block| block.end() <= position)..)
    }

    /// The last block stays, since it tells where the buffer ends.
    fn drop_what_is_read(&mut self) {
        let slowest = self.slowest().unwrap_or(0);
        while self.blocks.len() > 1 && self.blocks[0].end() <= slowest {
            self.blocks.pop_front().into_iter().for_each(|block| retire(block));
        }
    }
}

impl Block {
    fn end(&self) -> u64 {
        self.start + self.len.load(SeqCst) as u64
    }

    fn room(&self) -> usize {
        self.memory.len() - self.len.load(SeqCst)
    }

    fn write_address(&self) -> usize {
        self.writable + self.len.load(SeqCst)
    }

    /// Its bytes from `position` on, with a zero behind them. Some plugins read them as a C string, and what lies beyond
    /// shared memory may be of another response.
    fn shown_from(&self, position: u64) -> &[u8] {
        let bytes = match self.writable {
            0 => self.copy.get_or_init(|| [&self.memory[..], &[0]].concat()),
            _ => &self.memory[..],
        };
        &bytes[self.range_from(position)]
    }

    fn range_from(&self, position: u64) -> std::ops::Range<usize> {
        let len = self.len.load(SeqCst);
        (position.saturating_sub(self.start) as usize).min(len)..len
    }
}

impl Reader {
    pub fn available(&self) -> u64 {
        self.buffer.upgrade().map_or(0, |buffer| buffer.chain.lock().end() - self.position())
    }

    pub fn buffer(&self) -> Option<Arc<Buffer>> {
        self.buffer.upgrade()
    }

    /// Up to `len` bytes, from `offset` bytes after its position, which stays.
    pub fn peek(&self, offset: u64, mut len: u64) -> Vec<Bytes> {
        let (Some(buffer), position) = (self.buffer(), self.position().saturating_add(offset)) else {
            return Vec::new();
        };
        let cut = |block: &Arc<Block>| {
            let range = block.range_from(position);
            let taken = len.min(range.len() as u64);
            len -= taken;
            (taken > 0 || len > 0).then(|| block.memory.slice(range.start..range.start + taken as usize))
        };
        buffer.chain.lock().from(position).map_while(cut).collect()
    }

    pub fn consume(&self, len: u64) {
        if let Some(buffer) = self.buffer() {
            let mut chain = buffer.chain.lock();
            self.position.store(self.position().saturating_add(len).min(chain.end()), SeqCst);
            chain.drop_what_is_read();
        }
    }

    fn position(&self) -> u64 {
        self.position.load(SeqCst)
    }
}

fn total(parts: &[Bytes]) -> i64 {
    parts.iter().map(|part| part.len() as i64).sum()
}

fn count(len: i64) -> u64 {
    len.max(0) as u64
}

#[unsafe(no_mangle)]
extern "C" fn TSIOBufferCreate() -> Handle<Buffer> {
    Handle::owning(Buffer::new())
}

#[unsafe(no_mangle)]
extern "C" fn TSIOBufferSizedCreate(index: c_int) -> Handle<Buffer> {
    Handle::owning(Buffer::with_blocks_of(128 << index.clamp(3, 14)))
}

#[unsafe(no_mangle)]
extern "C" fn TSIOBufferDestroy(buffer: Handle<Buffer>) {
    // It is kept for a while, and what it holds may be large.
    let mut chain = buffer.chain.lock();
    let end = chain.end();
    chain.readers.iter().for_each(|reader| reader.position.store(end, SeqCst));
    let older = chain.blocks.len().saturating_sub(1);
    chain.blocks.drain(..older).for_each(|block| retire(block));
    drop(chain);
    buffer.release();
}

#[unsafe(no_mangle)]
extern "C" fn TSIOBufferWaterMarkGet(buffer: &Buffer) -> i64 {
    buffer.water_mark.load(SeqCst) as i64
}

#[unsafe(no_mangle)]
extern "C" fn TSIOBufferWaterMarkSet(buffer: &Buffer, bytes: i64) {
    buffer.water_mark.store(count(bytes), SeqCst);
}

#[unsafe(no_mangle)]
extern "C" fn TSIOBufferWrite(buffer: Handle<Buffer>, bytes: Chars, len: i64) -> i64 {
    buffer.shared().write(bytes.bytes(count(len)));
    len
}

#[unsafe(no_mangle)]
extern "C" fn TSIOBufferCopy(buffer: Handle<Buffer>, reader: &Reader, len: i64, offset: i64) -> i64 {
    let (buffer, parts) = (buffer.shared(), reader.peek(count(offset), count(len)));
    let copied = total(&parts);
    parts.into_iter().for_each(|part| buffer.append(part));
    copied
}

#[unsafe(no_mangle)]
extern "C" fn TSIOBufferStart(buffer: Handle<Buffer>) -> Handle<Block> {
    Handle::borrowing(&buffer.shared().block_with_room(buffer.block_bytes))
}

#[unsafe(no_mangle)]
extern "C" fn TSIOBufferProduce(buffer: &Buffer, len: i64) {
    if let Some(block) = buffer.chain.lock().blocks.back() {
        block.len.fetch_add(block.room().min(count(len) as usize), SeqCst);
    }
}

#[unsafe(no_mangle)]
extern "C" fn TSIOBufferBlockNext(block: &Block) -> Option<Handle<Block>> {
    let buffer = block.buffer.upgrade()?;
    let chain = buffer.chain.lock();
    chain.from(block.end()).find(|other| !std::ptr::eq(&***other, block)).map(Handle::borrowing)
}

#[unsafe(no_mangle)]
extern "C" fn TSIOBufferBlockReadStart(block: Option<&Block>, reader: &Reader, available: Out<i64>) -> Chars {
    let bytes = block.map(|block| block.shown_from(reader.position())).unwrap_or(&b"\0"[..0]);
    available.set(bytes.len() as i64);
    Chars::of(bytes)
}

#[unsafe(no_mangle)]
extern "C" fn TSIOBufferBlockReadAvail(block: &Block, reader: &Reader) -> i64 {
    block.range_from(reader.position()).len() as i64
}

#[unsafe(no_mangle)]
extern "C" fn TSIOBufferBlockWriteStart(block: &Block, available: Out<i64>) -> usize {
    available.set(block.room() as i64);
    block.write_address()
}

#[unsafe(no_mangle)]
extern "C" fn TSIOBufferBlockWriteAvail(block: &Block) -> i64 {
    block.room() as i64
}

#[unsafe(no_mangle)]
extern "C" fn TSIOBufferReaderAlloc(buffer: Handle<Buffer>) -> Handle<Reader> {
    Handle::borrowing(&buffer.shared().add_reader())
}

#[unsafe(no_mangle)]
extern "C" fn TSIOBufferReaderClone(reader: &Reader) -> Option<Handle<Reader>> {
    let copy = reader.buffer()?.add_reader();
    copy.position.store(reader.position(), SeqCst);
    Some(Handle::borrowing(&copy))
}

#[unsafe(no_mangle)]
extern "C" fn TSIOBufferReaderFree(reader: Handle<Reader>) {
    let own = reader.shared();
    if let Some(buffer) = own.buffer() {
        let mut chain = buffer.chain.lock();
        chain.readers.retain(|other| !Arc::ptr_eq(other, &own));
        chain.drop_what_is_read();
    }
    retire(own);
}

/// At the end, it is the last block, which has nothing more for this reader.
#[unsafe(no_mangle)]
extern "C" fn TSIOBufferReaderStart(reader: &Reader) -> Option<Handle<Block>> {
    let buffer = reader.buffer()?;
    let chain = buffer.chain.lock();
    chain.from(reader.position()).next().or(chain.blocks.back()).map(Handle::borrowing)
}

#[unsafe(no_mangle)]
extern "C" fn TSIOBufferReaderConsume(reader: &Reader, len: i64) {
    reader.consume(count(len));
}

#[unsafe(no_mangle)]
extern "C" fn TSIOBufferReaderAvail(reader: &Reader) -> i64 {
    reader.available() as i64
}

#[unsafe(no_mangle)]
extern "C" fn TSIOBufferReaderCopy(reader: &Reader, target: Out<u8>, len: i64) -> i64 {
    let bytes = reader.peek(0, count(len)).concat();
    target.fill(&bytes);
    bytes.len() as i64
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_reader_sees_all_that_was_written_in_any_way() {
        let (mut random, buffer, mut written) = (fastrand::Rng::with_seed(1), Buffer::new(), Vec::new());
        let readers = [buffer.add_reader(), buffer.add_reader()];
        for _ in 0..2000 {
            let bytes: Vec<u8> = (0..random.usize(..3000)).map(|_| random.u8(..)).collect();
            written.extend_from_slice(&bytes);
            if random.bool() {
                buffer.write(&bytes)
            } else {
                buffer.append(bytes.into())
            }
            let (reader, offset, len) = (&readers[random.usize(..2)], random.usize(..100), random.usize(..9000));
            let unread = written[reader.position() as usize..].iter().skip(offset).take(len);

            assert!(reader.peek(offset as u64, len as u64).concat().iter().eq(unread));
            reader.consume(len as u64);
        }
        readers.iter().for_each(|reader| reader.consume(u64::MAX));
        assert_eq!(buffer.chain.lock().blocks.len(), 1);
    }

    #[test]
    fn a_block_that_is_read_as_a_c_string_ends_with_its_own_bytes() {
        let buffer = Buffer::new();
        buffer.append(Bytes::from_static(b"mine, and another's").slice(..4));
        buffer.write(&[b'a'; 2000]);

        let blocks = buffer.chain.lock().blocks.clone();
        // SAFETY: this is what is being tested.
        let len_of = |block: &Arc<Block>| unsafe { libc::strlen(block.shown_from(1).as_ptr().cast()) };
        assert_eq!(blocks.iter().map(len_of).collect::<Vec<_>>(), [3, 2000]);
    }
}
