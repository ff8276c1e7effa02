//! A body on its way: one writer, many readers, and shared blocks that are freed when the slowest reader has passed.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::future::poll_fn;
use std::rc::Rc;
use std::task::{Poll, Waker};

use bytes::{Bytes, BytesMut};
use futures_lite::FutureExt;
use slab::Slab;

use crate::error::contain_async;
use crate::{Error, Result};

const USUAL_WATER_MARK_BYTES: usize = 64 << 10;

/// The writing end. Clones are handles on the same end. If the last is dropped before [`finish`](Self::finish),
/// readers find the body cut short.
pub struct Writer(Rc<RefCell<Shared>>);

/// A place in a body. A clone starts at the same place and moves by itself. The writer waits for the slowest reader,
/// so drop one that is not needed any more.
pub struct Reader {
    shared: Rc<RefCell<Shared>>,
    cursor: usize,
}

struct Shared {
    /// Each with its offset in the body. None is empty.
    blocks: VecDeque<(u64, Bytes)>,
    written: u64,
    declared: Option<u64>,
    ending: Option<Result<()>>,
    water_mark: usize,
    cursors: Slab<Cursor>,
    writers: usize,
    waiting_writers: Vec<Waker>,
}

#[derive(Default)]
struct Cursor {
    position: u64,
    /// How many bytes it waits for, or last waited for in vain.
    wanted: usize,
    waker: Option<Waker>,
}

impl Writer {
    /// An empty buffer, with its first reader.
    pub fn new() -> (Self, Reader) {
        let mut cursors = Slab::with_capacity(1);
        let cursor = cursors.insert(Cursor::default());
        let shared = Rc::new(RefCell::new(Shared {
            blocks: VecDeque::new(),
            written: 0,
            declared: None,
            ending: None,
            water_mark: USUAL_WATER_MARK_BYTES,
            cursors,
            writers: 1,
            waiting_writers: Vec::new(),
        }));
        (Self(shared.clone()), Reader { shared, cursor })
    }

    /// Promises the whole body's length. Before the first write, that lets a response have a `Content-Length`. A body
    /// that breaks the promise is cut short.
    pub fn declare_len(&self, len: u64) {
        let mut shared = self.0.borrow_mut();
        if shared.declared.is_none() && shared.ending.is_none() {
            shared.declared = Some(len);
            shared.wake_readers(|_| true);
        }
    }

    /// Adds a block without copying it, and without waiting. Call [`room`](Self::room) before producing more.
    pub fn write(&self, block: impl Into<Bytes>) -> Result<()> {
        let (block, mut shared) = (block.into(), self.0.borrow_mut());
        let (offset, end) = (shared.written, shared.written + block.len() as u64);
        if let Some(len) = shared.declared.filter(|&len| end > len) {
            let _ = shared.end(Err(format!("the body is longer than the {len} bytes that were declared").into()));
        }
        match &shared.ending {
            Some(Err(error)) => return Err(error.clone()),
            _ if block.is_empty() => return Ok(()),
            Some(Ok(())) => return Err("the body has been finished".into()),
            None => {}
        }
        shared.written = end;
        if !shared.cursors.is_empty() {
            shared.blocks.push_back((offset, block));
        }
        shared.wake_readers(|cursor| end - cursor.position >= cursor.wanted as u64);
        Ok(())
    }

    /// Waits until the slowest reader is within the water mark, or waits for more itself. Fails if no reader is left.
    pub async fn room(&self) -> Result<()> {
        self.until(|unread, cursor, mark| unread < mark.max(cursor.wanted) as u64).await
    }

    /// [`write`](Self::write), then [`room`](Self::room).
    pub async fn send(&self, block: impl Into<Bytes>) -> Result<()> {
        self.write(block)?;
        self.room().await
    }

    /// Waits until every reader has taken all that it can.
    pub async fn flush(&self) -> Result<()> {
        self.until(|unread, cursor, _| unread < cursor.wanted.max(1) as u64).await
    }

    /// Ends the body in good order. Fails if it is not as long as was declared, or has been cut.
    pub fn finish(&self) -> Result<()> {
        let mut shared = self.0.borrow_mut();
        let ending = match (shared.declared, shared.written) {
            (Some(len), written) if written != len => {
                Err(format!("the body has {written} bytes, and {len} were declared").into())
            }
            _ => Ok(()),
        };
        shared.end(ending)
    }

    /// Ends the body so that readers get `error` after what has been written.
    pub fn cut(&self, error: Error) {
        let _ = self.0.borrow_mut().end(Err(error));
    }

    pub fn is_abandoned(&self) -> bool {
        self.0.borrow().cursors.is_empty()
    }

    /// Waits until no reader is left.
    pub async fn abandoned(&self) {
        let _ = self.until(|_, _, _| false).await;
    }

    async fn until(&self, holds: impl Fn(u64, &Cursor, usize) -> bool) -> Result<()> {
        poll_fn(|context| {
            let mut shared = self.0.borrow_mut();
            let holds = |(_, cursor): (_, &Cursor)| holds(shared.written - cursor.position, cursor, shared.water_mark);
            if shared.cursors.is_empty() {
                return Poll::Ready(Err("nobody reads the body any more".into()));
            } else if shared.cursors.iter().all(holds) {
                return Poll::Ready(Ok(()));
            } else if !shared.waiting_writers.iter().any(|waker| waker.will_wake(context.waker())) {
                shared.waiting_writers.push(context.waker().clone());
            }
            Poll::Pending
        })
        .await
    }
}

impl Reader {
    /// How many bytes can be read without waiting.
    pub fn available(&self) -> usize {
        let shared = self.shared.borrow();
        (shared.written - shared.cursors[self.cursor].position) as usize
    }

    /// The length of the whole body, if it has been declared or has ended in good order.
    pub fn total_len(&self) -> Option<u64> {
        let shared = self.shared.borrow();
        shared.declared.or(matches!(shared.ending, Some(Ok(()))).then_some(shared.written))
    }

    /// Whether the body has ended in good order, so that nothing follows what is available.
    pub fn is_complete(&self) -> bool {
        matches!(self.shared.borrow().ending, Some(Ok(())))
    }

    /// The available bytes, block by block, without consuming or copying them.
    pub fn blocks(&self) -> impl Iterator<Item = Bytes> {
        let mut position = self.shared.borrow().cursors[self.cursor].position;
        std::iter::from_fn(move || self.shared.borrow().at(position).inspect(|block| position += block.len() as u64))
    }

    /// Up to `len` of the available bytes, without consuming them. They are copied only if they span blocks.
    pub fn peek(&self, len: usize) -> Bytes {
        let (len, mut blocks) = (len.min(self.available()), self.blocks());
        let first = blocks.next().unwrap_or_default();
        if first.len() >= len {
            return first.slice(..len);
        }
        let mut joined = BytesMut::with_capacity(len);
        for block in [first].into_iter().chain(blocks) {
            joined.extend_from_slice(&block[..block.len().min(len - joined.len())]);
            if joined.len() == len {
                break;
            }
        }
        joined.freeze()
    }

    /// Moves past up to `len` of the available bytes.
    pub fn consume(&mut self, len: usize) {
        let (len, mut shared) = (len.min(self.available()), self.shared.borrow_mut());
        let cursor = &mut shared.cursors[self.cursor];
        (cursor.position, cursor.wanted) = (cursor.position + len as u64, 0);
        shared.release();
    }

    /// [`peek`](Self::peek), then [`consume`](Self::consume).
    pub fn take(&mut self, len: usize) -> Bytes {
        let bytes = self.peek(len);
        self.consume(bytes.len());
        bytes
    }

    /// Waits until `len` bytes are available, even beyond the water mark. False if the body ends before that; it
    /// fails if the body was cut short.
    pub async fn wait_for(&mut self, len: usize) -> Result<bool> {
        self.until(len, |_| false).await
    }

    /// The next block, or `None` at the end.
    pub async fn next(&mut self) -> Result<Option<Bytes>> {
        self.wait_for(1).await?;
        let block = self.blocks().next();
        Ok(block.inspect(|block| self.consume(block.len())))
    }

    /// All the rest. It fails if that is more than `limit_bytes`.
    pub async fn read_to_end(&mut self, limit_bytes: usize) -> Result<Bytes> {
        match self.wait_for(limit_bytes.saturating_add(1)).await? {
            true => Err(format!("the body is longer than {limit_bytes} bytes").into()),
            false => Ok(self.take(limit_bytes)),
        }
    }

    /// Passes all the rest on, without copying it, at the pace of `output`'s readers.
    pub async fn pass_to(&mut self, output: &Writer) -> Result<()> {
        while let Some(block) = self.next().await? {
            output.send(block).await?;
        }
        Ok(())
    }

    /// How far the writer may get ahead of the slowest reader.
    pub fn water_mark(&self) -> usize {
        self.shared.borrow().water_mark
    }

    pub fn set_water_mark(&self, bytes: usize) {
        let mut shared = self.shared.borrow_mut();
        shared.water_mark = bytes.max(1);
        shared.release();
    }

    /// Waits for the first sign of what the body will be: a byte, its length, or its end. Fails if it is cut already.
    #[doc(hidden)]
    pub async fn begun(&mut self) -> Result<()> {
        self.until(1, |shared| shared.declared.is_some()).await?;
        self.shared.borrow().ending.clone().unwrap_or(Ok(()))
    }

    /// Says later whether the body was cut short, and holds nobody up.
    pub(crate) fn watch(&self) -> impl Fn() -> Option<Error> + use<> {
        let shared = self.shared.clone();
        move || shared.borrow().ending.clone()?.err()
    }

    async fn until(&mut self, len: usize, suffices: impl Fn(&Shared) -> bool) -> Result<bool> {
        poll_fn(|context| {
            let (has_enough, mut shared) = (self.available() >= len, self.shared.borrow_mut());
            if has_enough || suffices(&shared) {
                return Poll::Ready(Ok(true));
            } else if let Some(ending) = &shared.ending {
                return Poll::Ready(ending.clone().map(|()| false));
            }
            let cursor = &mut shared.cursors[self.cursor];
            cursor.waker = Some(context.waker().clone());
            if std::mem::replace(&mut cursor.wanted, len) < len {
                shared.release();
            }
            Poll::Pending
        })
        .await
    }
}

impl Shared {
    /// The rest of the block that holds `position`.
    fn at(&self, position: u64) -> Option<Bytes> {
        let index = self.blocks.partition_point(|(offset, block)| offset + block.len() as u64 <= position);
        self.blocks.get(index).map(|(offset, block)| block.slice((position - offset) as usize..))
    }

    /// The first ending stands.
    fn end(&mut self, ending: Result<()>) -> Result<()> {
        self.wake_readers(|_| true);
        self.ending.get_or_insert(ending).clone()
    }

    fn wake_readers(&mut self, is_served: impl Fn(&Cursor) -> bool) {
        let served = self.cursors.iter_mut().filter(|(_, cursor)| is_served(cursor));
        served.filter_map(|(_, cursor)| cursor.waker.take()).for_each(Waker::wake);
    }

    /// Frees what every reader has passed, and lets the writer look again.
    fn release(&mut self) {
        let slowest = self.cursors.iter().map(|(_, cursor)| cursor.position).min().unwrap_or(u64::MAX);
        while self.blocks.front().is_some_and(|(offset, block)| offset + block.len() as u64 <= slowest) {
            self.blocks.pop_front();
        }
        self.waiting_writers.drain(..).for_each(Waker::wake);
    }
}

impl Reader {
    /// A body that a task of its own writes, and finishes by returning. The task is dropped when nobody reads the
    /// body. Its error or panic cuts the body short.
    pub fn produced_by(write: impl AsyncFnOnce(Writer) -> Result<()> + 'static) -> Self {
        let (writer, reader) = Writer::new();
        ringroad_ring::spawn(async move {
            let work = async {
                let outcome = contain_async(write(writer.clone())).await;
                outcome.and_then(|()| writer.finish()).unwrap_or_else(|error| writer.cut(error));
            };
            writer.abandoned().or(work).await;
        });
        reader
    }
}

impl From<Bytes> for Reader {
    /// A body that is all there.
    fn from(body: Bytes) -> Self {
        let (writer, reader) = Writer::new();
        let _ = writer.write(body).and_then(|()| writer.finish());
        reader
    }
}

impl Clone for Writer {
    fn clone(&self) -> Self {
        self.0.borrow_mut().writers += 1;
        Self(self.0.clone())
    }
}

impl Drop for Writer {
    fn drop(&mut self) {
        let mut shared = self.0.borrow_mut();
        shared.writers -= 1;
        if shared.writers == 0 && shared.ending.is_none() {
            let _ = shared.end(Err("the body was cut short".into()));
        }
    }
}

impl Clone for Reader {
    fn clone(&self) -> Self {
        let mut shared = self.shared.borrow_mut();
        let position = shared.cursors[self.cursor].position;
        Self { cursor: shared.cursors.insert(Cursor { position, ..Cursor::default() }), shared: self.shared.clone() }
    }
}

impl Drop for Reader {
    fn drop(&mut self) {
        let mut shared = self.shared.borrow_mut();
        shared.cursors.remove(self.cursor);
        shared.release();
    }
}
