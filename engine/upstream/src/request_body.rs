//! A request's body on its way from the client. It outlasts an attempt, and can keep a copy for the next one.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::rc::Rc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use futures_lite::FutureExt;
use ringroad_config::Records;
use ringroad_http::Trailers;
use ringroad_ring as ring;
use ringroad_txn::{Client, ClientError, LocalFuture};

type Block = Result<Option<Bytes>, ClientError>;

/// Cancelling any of its futures loses nothing.
pub struct RequestBody {
    client: Rc<dyn Client>,
    /// A client's own read cannot be cancelled without a loss.
    receiving: Cell<Option<LocalFuture<'static, Block>>>,
    received_bytes: Cell<u64>,
    most_bytes: Option<u64>,
    passes_trailers: bool,
    /// All that has been received, until that is too much.
    copy: RefCell<Option<BytesMut>>,
    copy_limit_bytes: Cell<usize>,
    /// What the present attempt has yet to get of that.
    ahead: RefCell<BytesMut>,
    end: Cell<Option<Result<(), ClientError>>>,
    trailers: RefCell<Option<Trailers>>,
}

impl RequestBody {
    pub fn new(client: Rc<dyn Client>, records: &Records) -> Self {
        Self {
            client,
            receiving: Cell::default(),
            received_bytes: Cell::new(0),
            most_bytes: records.http_max_post_size,
            passes_trailers: !records.http_drop_chunked_trailers,
            copy: RefCell::new(Some(BytesMut::new())),
            copy_limit_bytes: Cell::new(0),
            ahead: RefCell::default(),
            end: Cell::new(None),
            trailers: RefCell::default(),
        }
    }

    /// Keeps a copy of this much, and of the block that goes beyond it.
    pub fn keep_up_to(&self, bytes: usize) {
        self.copy_limit_bytes.update(|limit| limit.max(bytes));
    }

    pub fn drop_copy(&self) {
        self.copy.take();
    }

    /// Lets go of the client, which may then go on to its next request.
    pub fn abandon(&self) {
        self.receiving.take();
        self.end.update(|end| end.or(Some(Err(ClientError::Gone))));
    }

    pub fn has_begun(&self) -> bool {
        self.received_bytes.get() > 0
    }

    /// Has [`next`](Self::next) begin at the start again. False if there is no copy.
    pub fn rewind(&self) -> bool {
        self.copy.borrow().as_ref().map(|copy| self.ahead.replace(copy.clone())).is_some()
    }

    /// The next block, or `None` at the end.
    pub fn next(&self) -> impl Future<Output = Block> {
        poll_fn(|context| match self.ahead.take() {
            ahead if ahead.is_empty() => self.poll_client(context),
            ahead => Poll::Ready(Ok(Some(ahead.freeze()))),
        })
    }

    pub async fn next_within(&self, timeout: Duration) -> Block {
        ring::timeout(timeout, self.next()).await.unwrap_or(Err(ClientError::Timeout))
    }

    /// Once the body has ended.
    pub fn trailers(&self) -> Option<Trailers> {
        self.trailers.borrow().clone()
    }

    /// All of it, if there is a copy of no more than `most_bytes` and it has no trailers. This reads on by itself,
    /// since an origin that redirects need not.
    pub async fn whole(&self, most_bytes: usize, idle_timeout: Duration) -> Option<Bytes> {
        while self.copy.borrow().as_ref()?.len() <= most_bytes {
            match ring::timeout(idle_timeout, poll_fn(|context| self.poll_client(context))).await?.ok()? {
                Some(block) => self.ahead.borrow_mut().extend_from_slice(&block),
                None if self.trailers.borrow().is_some() => break,
                None => return self.copy.borrow().as_deref().map(Bytes::copy_from_slice),
            }
        }
        None
    }

    fn poll_client(&self, context: &mut Context<'_>) -> Poll<Block> {
        if let Some(end) = self.end.get() {
            return Poll::Ready(end.map(|()| None));
        }
        let block = ready!(self.poll_receiving(context)).and_then(|block| block.map(|it| self.count(it)).transpose());
        match block {
            Ok(Some(_)) => {}
            Ok(None) => {
                self.trailers.replace(self.client.take_trailers().filter(|_| self.passes_trailers));
                self.end.set(Some(Ok(())));
            }
            Err(error) => self.end.set(Some(Err(error))),
        }
        Poll::Ready(block)
    }

    fn poll_receiving(&self, context: &mut Context<'_>) -> Poll<Block> {
        let mut receiving = self.receiving.take().unwrap_or_else(|| {
            let client = self.client.clone();
            async move { client.receive_body(Duration::MAX).await }.boxed_local()
        });
        let poll = receiving.poll(context);
        self.receiving.set(poll.is_pending().then_some(receiving));
        poll
    }

    fn count(&self, block: Bytes) -> Result<Bytes, ClientError> {
        self.received_bytes.update(|bytes| bytes + block.len() as u64);
        if self.most_bytes.is_some_and(|limit| self.received_bytes.get() > limit) {
            return Err(ClientError::TooLarge);
        }
        let mut copy = self.copy.borrow_mut();
        copy.take_if(|copy| copy.len() >= self.copy_limit_bytes.get());
        copy.iter_mut().for_each(|copy| copy.extend_from_slice(&block));
        Ok(block)
    }
}
