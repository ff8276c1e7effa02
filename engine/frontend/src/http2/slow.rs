//! Warnings about streams and connections that last longer than the records allow.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use hashbrown::HashMap;
use ringroad_config::Records;
use ringroad_http2::{Block, StreamId};
use ringroad_ring as ring;

/// How much of a path is kept for a warning.
const PATH_LIMIT_BYTES: usize = 200;

/// Dropping it ends the connection and the streams that are left.
pub struct SlowLog {
    client: SocketAddr,
    began: Instant,
    /// Zero for never.
    connection_threshold: Duration,
    stream_threshold: Duration,
    requests: u64,
    open: HashMap<StreamId, (Instant, Vec<u8>)>,
}

impl SlowLog {
    pub fn new(records: &Records, client: SocketAddr) -> Self {
        Self {
            client,
            began: ring::now(),
            connection_threshold: records.http2_connection_slow_log_threshold,
            stream_threshold: records.http2_stream_slow_log_threshold,
            requests: 0,
            open: HashMap::new(),
        }
    }

    #[inline]
    pub fn note_opened(&mut self, stream: StreamId, fields: &Block, now: Instant) {
        self.requests += 1;
        if !self.stream_threshold.is_zero() {
            // A query may hold a secret.
            let path = fields.get(":path").unwrap_or_default().iter().copied().take_while(|&byte| byte != b'?');
            self.open.insert(stream, (now, path.take(PATH_LIMIT_BYTES).collect()));
        }
    }

    #[inline]
    pub fn note_closed(&mut self, stream: StreamId, now: Instant) {
        if !self.open.is_empty()
            && let Some((began, path)) = self.open.remove(&stream)
            && now - began > self.stream_threshold
        {
            let (number, path, millis) = (stream.number(), path.escape_ascii(), (now - began).as_millis());
            tracing::warn!("slow HTTP/2 stream: number {number} from {} took {millis} ms for {path}", self.client);
        }
    }
}

impl Drop for SlowLog {
    fn drop(&mut self) {
        let now = ring::now();
        self.open.keys().copied().collect::<Vec<_>>().into_iter().for_each(|stream| self.note_closed(stream, now));
        if !self.connection_threshold.is_zero() && now - self.began > self.connection_threshold {
            let (client, millis, requests) = (self.client, (now - self.began).as_millis(), self.requests);
            tracing::warn!("slow HTTP/2 connection: {client} stayed {millis} ms for {requests} requests");
        }
    }
}
