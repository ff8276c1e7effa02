//! A body on its way: one writer, many readers, and shared blocks that are freed when the slowest reader has passed.

mod reader;

use std::cell::RefCell;
use std::future::poll_fn;
use std::rc::Rc;
use std::task::{Poll, Waker};

use bytes::{Bytes, BytesMut};
use ringroad_http::{BodyDecoder, Decoded, Malformed};
use slab::Slab;

use crate::blocks::Blocks;
use crate::plugin_error::{Error, Result};

const USUAL_WATER_MARK_BYTES: usize = 64 << 10;
/// Chunks smaller than this are passed on together.
const SMALL_CHUNK_BYTES: usize = 4 << 10;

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
    blocks: Blocks,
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
            blocks: Blocks::default(),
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
        let end = shared.written() + block.len() as u64;
        if let Some(len) = shared.declared.filter(|&len| end > len) {
            let _ = shared.end(Err(format!("the body is longer than the {len} bytes that were declared").into()));
        }
        match &shared.ending {
            Some(Err(error)) => return Err(error.clone()),
            _ if block.is_empty() => return Ok(()),
            Some(Ok(())) => return Err("the body has been finished".into()),
            None => {}
        }
        shared.blocks.push(block);
        if shared.cursors.is_empty() {
            shared.blocks.trim(|_| false);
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
        let ending = match (shared.declared, shared.written()) {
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

    /// Whether no reader is left.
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
            let holds =
                |(_, cursor): (_, &Cursor)| holds(shared.written() - cursor.position, cursor, shared.water_mark);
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

impl Shared {
    fn written(&self) -> u64 {
        self.blocks.held().end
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
        self.blocks.trim(|block| block.end > slowest);
        self.waiting_writers.drain(..).for_each(Waker::wake);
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

/// Like [`BodyDecoder::decode`], but joins small chunks that have arrived together.
pub fn decode_available(decoder: &mut BodyDecoder, input: &mut BytesMut) -> Result<Decoded, Malformed> {
    match decoder.decode(input)? {
        Decoded::Data(first) if first.len() < SMALL_CHUNK_BYTES && !decoder.is_done() && !input.is_empty() => {
            let mut joined = BytesMut::from(&first[..]);
            while let Decoded::Data(more) = decoder.decode(input)? {
                joined.extend_from_slice(&more);
            }
            Ok(Decoded::Data(joined.freeze()))
        }
        decoded => Ok(decoded),
    }
}
