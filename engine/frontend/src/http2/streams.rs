//! A connection's streams: each request is answered at once or given a task, and what follows it finds its stream.

use std::rc::Rc;
use std::time::Instant;

use bytes::{Buf, BytesMut};
use hashbrown::HashMap;
use ringroad_budget::LOW_MEMORY_BLOCK_BYTES;
use ringroad_config::Records;
use ringroad_http::{Malformed, Method};
use ringroad_http2::{Arrival, Code, Notice, Part, Session, StreamId};
use ringroad_proxy::{Progress, RequestContext, refuse, serve};
use ringroad_ring as ring;
use ringroad_telemetry::Metric;
use ringroad_txn::{LocalFuture, Peer, StreamError};

use super::connection::Connection;
use super::slow::SlowLog;
use super::stream::Stream;
use crate::core::Frontend;
use crate::multiplexed::Upload;

/// Dropping it cancels the streams that are open.
pub struct Streams<'a> {
    frontend: &'a Rc<Frontend>,
    connection: &'a Rc<Connection>,
    pub peer: &'a Rc<Peer>,
    /// Those that have had a task, until they close.
    open: HashMap<StreamId, Rc<Stream>>,
    /// Each task holds a clone. A task can outlast its stream, as when it passes on the end of a tunnel.
    tasks: Rc<()>,
    /// Twice the limit on streams, which leaves room for the tasks of those that have just been reset.
    task_limit: usize,
    slow_log: SlowLog,
    pub began: Instant,
    /// When a stream last opened or closed.
    pub last_activity: Option<Instant>,
}

impl<'a> Streams<'a> {
    pub fn new(
        frontend: &'a Rc<Frontend>,
        records: &Records,
        connection: &'a Rc<Connection>,
        peer: &'a Rc<Peer>,
    ) -> Self {
        let (open, tasks, slow_log) = (HashMap::new(), Rc::new(()), SlowLog::new(records, peer.client));
        let task_limit = 2 * records.http2_max_concurrent_streams_in as usize;
        Self { frontend, connection, peer, open, tasks, task_limit, slow_log, began: ring::now(), last_activity: None }
    }

    pub fn are_open(&self) -> bool {
        !self.open.is_empty()
    }

    #[inline]
    pub fn take_input(&mut self, input: &mut BytesMut, now: Instant) {
        let (connection, mut rest) = (self.connection, &input[..]);
        loop {
            // A request is served with the session free, for its reply.
            let Some(Arrival { stream: id, part, is_last }) = connection.session.borrow_mut().receive(&mut rest, now)
            else {
                break;
            };
            let taken = match part {
                Part::Request => self.begin(id, is_last, now),
                Part::Fields => self.open.get(&id).map_or(Ok(()), |stream| stream.take_fields(is_last)),
                Part::Data(_) if self.frontend.proxy.budget.process.is_full() && self.has_backlog(id) => {
                    self.reset(id, Code::ENHANCE_YOUR_CALM);
                    Ok(())
                }
                Part::Data(data) => self.open.get(&id).map_or(Ok(()), |stream| stream.take_data(data, is_last)),
            };
            if let Err(fault) = taken {
                let (number, client) = (id.number(), self.peer.client);
                tracing::debug!(target: "http2", client = %client.ip(), "stream {number} from {client} is reset: {fault}");
                self.frontend.metrics().increment(Metric::Http2StreamErrors);
                self.reset(id, Code::PROTOCOL_ERROR);
            }
        }
        input.advance(input.len() - rest.len());
    }

    fn reset(&mut self, id: StreamId, code: Code) {
        self.connection.session.borrow_mut().reset(id, code);
        self.open.remove(&id).inspect(|stream| stream.cancel([None, Some(StreamError::Stream(code.0))]));
    }

    /// Whether a stream's origin is not taking its upload as it comes.
    fn has_backlog(&self, id: StreamId) -> bool {
        self.open.get(&id).is_some_and(|stream| stream.unread_bytes() > LOW_MEMORY_BLOCK_BYTES)
    }

    #[inline]
    pub fn take_notices(&mut self, session: &mut Session, now: Instant) {
        while let Some(notice) = session.next_notice() {
            let (id, errors) = match notice {
                Notice::Room(id) => {
                    self.open.get(&id).inspect(|stream| stream.note_room());
                    continue;
                }
                Notice::Closed(id) => (id, None),
                Notice::Reset(id, code) => (id, Some([None, Some(StreamError::Stream(code.0))])),
                Notice::ResetByPeer(id, code) => (id, Some([Some(StreamError::Stream(code.0)), None])),
            };
            if self.are_open() {
                self.open.remove(&id).zip(errors).inspect(|(stream, errors)| stream.cancel(*errors));
            }
            self.slow_log.note_closed(id, now);
            self.last_activity = Some(now);
        }
    }

    #[inline]
    fn begin(&mut self, id: StreamId, is_whole: bool, now: Instant) -> Result<(), Malformed> {
        let (cx, session) = (self.frontend.begin(self.peer), self.connection.session.borrow());
        self.slow_log.note_opened(id, session.fields(), now);
        self.last_activity = Some(now);
        self.frontend.metrics().increment(Metric::Http2Streams);
        cx.txn.stream.set(id.number());
        let read = cx
            .txn
            .read_request(|request, limits| request.read_list(session.fields().iter(), is_whole, limits).map(Some));
        drop(session);
        let too_large =
            read.err().map(|fault| if fault.status() == 400 { Err(fault) } else { Ok(fault) }).transpose()?;
        let received = cx.txn.received.get();
        let declared_bytes =
            received.framing.length().filter(|_| received.method != Method::Connect && too_large.is_none());
        let stream = Rc::new(Stream::new(id, self.connection, Upload::new(declared_bytes, is_whole)));
        cx.txn.client.replace(Some(stream.clone()));
        match too_large.map_or_else(|| serve(&cx), |fault| refuse(&cx, fault.into())) {
            Progress::Wait(rest) if Rc::strong_count(&self.tasks) <= self.task_limit => {
                self.spawn(id, stream, cx, rest)
            }
            Progress::Wait(_) => self.reset(id, Code::REFUSED_STREAM),
            Progress::Done => {
                stream.leave();
                self.open.extend((!is_whole).then_some((id, stream)));
                self.frontend.end(cx);
            }
        }
        Ok(())
    }

    #[inline(never)]
    fn spawn(&mut self, id: StreamId, stream: Rc<Stream>, cx: Rc<RequestContext>, rest: LocalFuture<'static, ()>) {
        let (frontend, records) = (self.frontend.clone(), &cx.txn.settings.records);
        let limit = records.http2_max_active_streams_in;
        let hard_limit = limit.filter(|_| records.http2_max_active_streams_policy_in);
        let counted = limit.and_then(|_| frontend.shared.http2_streams.add_below(hard_limit));
        if hard_limit.is_some() && counted.is_none() {
            return self.reset(id, Code::REFUSED_STREAM);
        }
        let held = (self.tasks.clone(), counted);
        self.open.insert(id, stream.clone());
        ring::spawn(async move {
            let _open = frontend.metrics().raise(Metric::OpenHttp2Streams);
            stream.finish(&cx.txn, rest).await;
            frontend.end(cx);
            drop(held);
        });
    }
}

impl Drop for Streams<'_> {
    fn drop(&mut self) {
        let sent = self.connection.session.try_borrow().ok().and_then(|session| session.fault());
        let errors = [None, sent.map(|fault| StreamError::Connection(fault.code().0))];
        self.open.values().for_each(|stream| stream.cancel(errors));
    }
}
