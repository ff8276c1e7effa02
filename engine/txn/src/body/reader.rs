//! The reading end.

use std::future::poll_fn;
use std::task::Poll;

use bytes::{Bytes, BytesMut};
use futures_lite::FutureExt;

use super::{Cursor, Reader, Shared, Writer};
use crate::plugin_error::{Error, Result, contain_async};

impl Reader {
    /// How many bytes can be read without waiting.
    pub fn available(&self) -> usize {
        let shared = self.shared.borrow();
        (shared.written() - shared.cursors[self.cursor].position) as usize
    }

    /// The length of the whole body, if it has been declared or has ended in good order.
    pub fn total_len(&self) -> Option<u64> {
        let shared = self.shared.borrow();
        shared.declared.or(matches!(shared.ending, Some(Ok(()))).then_some(shared.written()))
    }

    /// The length of the whole body, if it is known, less what this reader has consumed.
    pub fn remaining_len(&self) -> Option<u64> {
        Some(self.total_len()?.saturating_sub(self.shared.borrow().cursors[self.cursor].position))
    }

    /// Whether the body has ended in good order, so that nothing follows what is available.
    pub fn is_complete(&self) -> bool {
        matches!(self.shared.borrow().ending, Some(Ok(())))
    }

    /// The available bytes, block by block, without consuming or copying them.
    pub fn blocks(&self) -> impl Iterator<Item = Bytes> {
        let mut position = self.shared.borrow().cursors[self.cursor].position;
        std::iter::from_fn(move || {
            self.shared.borrow().blocks.at(position).inspect(|block| position += block.len() as u64)
        })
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

    /// Changes how far the writer may get ahead of the slowest reader.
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
