//! A connection's streams: each request is answered at once or given a task, and what follows it finds its stream.

use std::rc::Rc;
use std::time::Instant;

use bytes::{Buf, BytesMut};
use hashbrown::HashMap;
use ringroad_config::Records;
use ringroad_http::{Malformed, Method, Request, Version};
use ringroad_http2::{Arrival, Code, Notice, Part, Session, StreamId};
use ringroad_ring as ring;
use ringroad_telemetry::Metric;

use super::connection::Connection;
use super::head;
use super::slow::SlowLog;
use super::stream::Stream;
use crate::client;
use crate::http1::limits;
use crate::memory::{Admission, THRIFTY_BLOCK_BYTES};
use crate::metrics::Raised;
use crate::multiplexed::Upload;
use crate::peer::Peer;
use crate::shard::Shard;
use crate::transaction::Transaction;

/// Dropping it cancels the streams that are open.
pub struct Streams<'a> {
    shard: &'a Rc<Shard>,
    connection: &'a Rc<Connection>,
    peer: &'a Rc<Peer>,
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
    pub fn new(shard: &'a Rc<Shard>, records: &Records, connection: &'a Rc<Connection>, peer: &'a Rc<Peer>) -> Self {
        let (open, tasks, slow_log) = (HashMap::new(), Rc::new(()), SlowLog::new(records, peer.client));
        let task_limit = 2 * records.http2_max_concurrent_streams_in as usize;
        Self { shard, connection, peer, open, tasks, task_limit, slow_log, began: ring::now(), last_activity: None }
    }

    pub fn are_open(&self) -> bool {
        !self.open.is_empty()
    }

    #[inline]
    pub fn take_input(&mut self, session: &mut Session, input: &mut BytesMut, now: Instant) {
        let mut rest = &input[..];
        while let Some(Arrival { stream: id, part, is_last }) = session.receive(&mut rest, now) {
            let taken = match part {
                Part::Request => self.begin(session, id, is_last, now),
                Part::Fields => self.open.get(&id).map_or(Ok(()), |stream| stream.take_fields(session, is_last)),
                Part::Data(_) if self.shard.node.memory.is_full() && self.has_backlog(id) => {
                    session.reset(id, Code::ENHANCE_YOUR_CALM);
                    self.open.remove(&id).inspect(|stream| stream.cancel());
                    Ok(())
                }
                Part::Data(data) => {
                    self.open.get(&id).map_or(Ok(()), |stream| stream.take_data(session, data, is_last))
                }
            };
            if let Err(fault) = taken {
                let (number, client) = (id.number(), self.peer.client);
                tracing::debug!(target: "http2", client = %client.ip(), "stream {number} from {client} is reset: {fault}");
                self.shard.telemetry.metrics.increment(Metric::Http2StreamErrors);
                session.reset(id, Code::PROTOCOL_ERROR);
                self.open.remove(&id).inspect(|stream| stream.cancel());
            }
        }
        input.advance(input.len() - rest.len());
    }

    /// Whether a stream's origin is not taking its upload as it comes.
    fn has_backlog(&self, id: StreamId) -> bool {
        self.open.get(&id).is_some_and(|stream| stream.unread_bytes() > THRIFTY_BLOCK_BYTES)
    }

    #[inline]
    pub fn take_notices(&mut self, session: &mut Session, now: Instant) {
        while let Some(notice) = session.next_notice() {
            let (id, is_reset) = match notice {
                Notice::Room(id) => {
                    self.open.get(&id).inspect(|stream| stream.note_room());
                    continue;
                }
                Notice::Closed(id) => (id, false),
                Notice::Reset(id, _) => (id, true),
            };
            if self.are_open() {
                self.open.remove(&id).filter(|_| is_reset).inspect(|stream| stream.cancel());
            }
            self.slow_log.note_closed(id, now);
            self.last_activity = Some(now);
        }
    }

    #[inline]
    fn begin(&mut self, session: &mut Session, id: StreamId, is_whole: bool, now: Instant) -> Result<(), Malformed> {
        let shard = self.shard;
        self.slow_log.note_opened(id, session.fields(), now);
        self.last_activity = Some(now);
        let mut transaction = shard.begin(self.peer);
        shard.telemetry.metrics.increment(Metric::Http2Streams);
        transaction.stream = id.number();
        // As HTTP/1.1 would spell it.
        transaction.head_bytes = session.fields().iter().map(|(name, value)| name.len() + value.len() + 4).sum();
        let limits = limits(&transaction.records);
        let read = transaction.request.read_list(session.fields().iter(), is_whole, &limits);
        let mut send_hit = || client::serve_hit(shard, &mut transaction, |hit| head::send_hit(session, id, hit));
        match read {
            Ok(()) if is_whole && send_hit().is_some() => {}
            Err(fault) if fault.status() == 400 => {}
            read => {
                self.spawn(session, id, is_whole, transaction, read.err());
                return Ok(());
            }
        }
        shard.spares.give_back(transaction);
        read
    }

    #[inline(never)]
    fn spawn(
        &mut self,
        session: &mut Session,
        id: StreamId,
        is_whole: bool,
        mut transaction: Box<Transaction>,
        excess: Option<Malformed>,
    ) {
        let shard = self.shard.clone();
        let admission = Admission::ask(&shard, if excess.is_some() { 0 } else { transaction.head_bytes });
        shard.telemetry.metrics.add(Metric::ThrottledRequests, admission.is_none().into());
        let Some(admission) = admission.filter(|_| Rc::strong_count(&self.tasks) <= self.task_limit) else {
            shard.spares.give_back(transaction);
            return session.reset(id, Code::REFUSED_STREAM);
        };
        if excess.is_some() {
            transaction.request = Request::default();
            (transaction.request.version, transaction.request.is_over_tls) = (Version::Http2, self.peer.tls.is_some());
        }
        let request = &transaction.request;
        let declared_bytes = request.framing.length().filter(|_| request.method != Method::Connect && excess.is_none());
        let stream =
            Rc::new(Stream::new(id, self.connection, Upload::new(declared_bytes, is_whole), &transaction.records));
        self.open.insert(id, stream.clone());
        let counted =
            transaction.records.http2_max_active_streams_in.and_then(|_| shard.node.http2_streams.add_below(None));
        let held = (self.tasks.clone(), shard.busy.clone(), counted);
        ring::spawn(async move {
            let _open = Raised::new(&shard, Metric::OpenHttp2Streams);
            stream.serve(&shard, &mut transaction, excess, admission).await;
            shard.spares.give_back(transaction);
            drop(held);
        });
    }
}

impl Drop for Streams<'_> {
    fn drop(&mut self) {
        self.open.values().for_each(|stream| stream.cancel());
    }
}
