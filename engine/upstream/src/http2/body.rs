//! A stream as its request sees it: the request's body going out, and the response coming in.

use std::future::poll_fn;
use std::rc::Rc;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_lite::FutureExt;
use ringroad_budget::LOW_MEMORY_BLOCK_BYTES;
use ringroad_http::{Response, Trailers};
use ringroad_http2::Code;
use ringroad_ring as ring;
use ringroad_txn::{ClientError, FetchError, LocalFuture, Timeouts};

use super::connection::{Connection, Place};
use super::stream::Stream;
use super::upload::upload;
use super::window::{Demand, Window};
use crate::body::Source;
use crate::fetch::Fetch;
use crate::meter::Meter;
use crate::request_body::RequestBody;
use crate::server::AttemptError;

/// What is kept of a request's body in case its stream is refused. With the usual window, less than this has been read
/// from the client by then, however long the body is.
const KEPT_UPLOAD_BYTES: usize = 128 << 10;

/// The rest of an exchange, once the request's head has been queued. Dropping it resets a stream that is still open.
pub struct StreamBody {
    pub(super) meter: Meter,
    connection: Rc<Connection>,
    stream: Rc<Stream>,
    /// It goes on in the request's own task until the response's body is read, and then in a task of its own, so that
    /// neither direction waits for the other.
    upload: Option<LocalFuture<'static, ()>>,
    request_body: Option<Rc<RequestBody>>,
    has_head: bool,
    window: Window,
    trailers: Option<Trailers>,
    origin_timeout: Duration,
    client_timeout: Duration,
    deadline: Option<Instant>,
}

impl StreamBody {
    pub(super) fn new(meter: Meter, place: Place, stream: Rc<Stream>, fetch: &Fetch) -> Box<Self> {
        let (records, connection, request_body) = (fetch.txn.records(), place.connection.clone(), fetch.request_body());
        let upload = request_body.map(|body| {
            body.keep_up_to(if meter.core.budget.is_low() { LOW_MEMORY_BLOCK_BYTES } else { KEPT_UPLOAD_BYTES });
            upload(body.clone(), connection.clone(), stream.clone(), meter.log.clone()).boxed_local()
        });
        Box::new(Self {
            meter,
            window: Window::new(connection.terms.initial_window_bytes),
            connection,
            stream,
            upload,
            request_body: request_body.cloned(),
            has_head: false,
            trailers: None,
            origin_timeout: records.origin_idle_timeout(),
            client_timeout: records.client_idle_timeout(),
            deadline: records.http_transaction_active_timeout_out.and_then(|limit| ring::now().checked_add(limit)),
        })
    }

    /// An interim head or the final one, with its size.
    pub(super) async fn next_head(&mut self) -> Result<(Response, usize), AttemptError> {
        let began = ring::now();
        let head = poll_fn(|context| {
            self.upload.take_if(|upload| upload.poll(context).is_ready());
            let head = self.stream.inbox.borrow_mut().take_head();
            head.map_or_else(|| self.wait(context, began).map(|error| Err(error.into())), Poll::Ready)
        });
        let head = head.await?;
        self.has_head = !head.0.is_interim();
        Ok(head)
    }

    pub(super) fn whole_len(&self) -> Option<u64> {
        self.stream.inbox.borrow().whole_len()
    }

    /// The whole body, if it has arrived without trailers and nothing has been taken.
    pub(crate) fn take_whole(&mut self) -> Option<Bytes> {
        self.stream.inbox.borrow_mut().take_whole().inspect(|bytes| self.count(bytes))
    }

    pub(crate) fn trailers(&self) -> Option<&Trailers> {
        self.trailers.as_ref()
    }

    /// Has the task woken when something comes. It is ready only with a timeout. A stream is idle while nothing moves
    /// in either direction, so one side of a conversation may be silent for as long as the other is not.
    fn wait(&self, context: &Context<'_>, began: Instant) -> Poll<FetchError> {
        let (timeout, error) = match (self.stream.awaits_client.get(), self.has_head) {
            (true, false) => (self.client_timeout, FetchError::Client(ClientError::Timeout)),
            (true, true) => (self.client_timeout.max(self.origin_timeout), FetchError::Timeout),
            (false, _) => (self.origin_timeout, FetchError::Timeout),
        };
        let idle_end = self.stream.last_moved.get().max(began).checked_add(timeout);
        self.stream.alarm.set(idle_end.into_iter().chain(self.deadline).min());
        match idle_end {
            _ if self.is_overdue() => Poll::Ready(FetchError::Timeout),
            Some(end) if ring::now() >= end => Poll::Ready(error),
            _ => self.stream.reader.wait(context),
        }
    }

    fn is_overdue(&self) -> bool {
        self.deadline.is_some_and(|deadline| ring::now() >= deadline)
    }

    fn open_window(&mut self) {
        let (connection, id, inbox) = (&self.connection, self.stream.id, self.stream.inbox.borrow());
        if !inbox.awaits_body() {
            return;
        }
        let Some(left_bytes) = connection.session.borrow_mut().window_left(id) else { return };
        let (unread_bytes, missing_bytes) = (inbox.unread_bytes(), inbox.missing_bytes());
        let largest_bytes = connection.terms.largest_window_bytes(connection.load());
        let demand = Demand { left_bytes, unread_bytes, missing_bytes, largest_bytes };
        if let granted_bytes @ 1.. = self.window.open(&connection.core.budget, demand, ring::now()) {
            connection.change(|session| session.grant(id, granted_bytes));
        }
    }

    fn count(&self, bytes: &Bytes) {
        self.meter.log.update(|exchange| exchange.response.body_bytes += bytes.len() as u64);
    }
}

impl Source for StreamBody {
    async fn next(&mut self) -> Result<Option<Bytes>, FetchError> {
        self.request_body.iter().for_each(|body| body.drop_copy());
        self.upload.take().into_iter().for_each(ring::spawn);
        let began = ring::now();
        let next = poll_fn(|context| {
            if self.is_overdue() && self.stream.inbox.borrow().awaits_body() {
                return Poll::Ready(Err(FetchError::Timeout));
            }
            // The block that is taken now counts as held until the reader comes back for the next.
            self.open_window();
            let block = self.stream.inbox.borrow_mut().take_block();
            block.map_or_else(|| self.wait(context, began).map(Err), Poll::Ready)
        });
        let mut next = next.await;
        self.window.note_wait(ring::now() - began);
        match &mut next {
            Ok(Some(bytes)) => {
                self.count(bytes);
                if self.is_done() {
                    *bytes = self.window.hand_over(std::mem::take(bytes));
                }
            }
            Ok(None) => self.trailers = self.trailers.take().or(self.stream.inbox.borrow_mut().take_trailers()),
            Err(error) => self.meter.note_error(error),
        }
        next
    }

    fn is_done(&self) -> bool {
        self.stream.inbox.borrow().is_drained()
    }

    fn use_large_blocks(&mut self) {
        self.window.wants_large_blocks = true;
    }
}

impl Drop for StreamBody {
    fn drop(&mut self) {
        self.connection.reset(&self.stream, Code::CANCEL, FetchError::Closed.into());
        if self.has_head {
            self.request_body.iter().for_each(|body| body.abandon());
        }
    }
}
