//! A connection's trace, in qlog 0.3 as a JSON sequence. Its own thread writes the files, so that no core waits.

use std::fs::OpenOptions;
use std::io::Write;
use std::net::SocketAddr;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::{LazyLock, mpsc};
use std::thread;
use std::time::{Duration, Instant};

use quinn_proto::{Connection, ConnectionId, Transmit};
use ringroad_config::characters::escape_controls;
use serde_json::{Value as Json, json};

use crate::link::Ending;

const BLOCK_BYTES: usize = 16 << 10;
const LONGEST_TRACE_BYTES: usize = 16 << 20;
const MOST_WAITING_BLOCKS: usize = 1024;
const WARNING_PERIOD: Duration = Duration::from_secs(60);

static WRITER: LazyLock<mpsc::SyncSender<(PathBuf, Vec<u8>)>> = LazyLock::new(|| {
    let (sender, blocks) = mpsc::sync_channel::<(PathBuf, Vec<u8>)>(MOST_WAITING_BLOCKS);
    let write = move || {
        let mut warned = None::<Instant>;
        for (path, block) in blocks {
            let file = OpenOptions::new().create(true).append(true).mode(0o640).open(&path);
            let written = file.and_then(|mut it| it.write_all(&block));
            if let (Err(error), true) = (written, warned.is_none_or(|when| when.elapsed() > WARNING_PERIOD)) {
                tracing::warn!("cannot write {}: {error}", path.display());
                warned = Some(Instant::now());
            }
        }
    };
    if let Err(error) = thread::Builder::new().name("qlog".into()).spawn(write) {
        tracing::warn!("no qlog is written: {error}");
    }
    sender
});

pub struct Trace {
    path: PathBuf,
    began: Instant,
    block: Vec<u8>,
    /// How much more may be written.
    room_bytes: usize,
    /// A forged address must not cost a file.
    is_kept: bool,
    client: SocketAddr,
    /// The congestion window and the round trip, as last noted.
    recovery: (u64, Duration),
    lost_packets: u64,
}

impl Trace {
    pub fn new(folder: &Path, id: &ConnectionId, client: SocketAddr, local: SocketAddr) -> Self {
        let mut trace = Self {
            path: folder.join(format!("{id}.sqlog")),
            began: Instant::now(),
            block: Vec::new(),
            room_bytes: LONGEST_TRACE_BYTES,
            is_kept: false,
            client,
            recovery: Default::default(),
            lost_packets: 0,
        };
        let common =
            json!({"ODCID": id.to_string(), "time_format": "relative", "reference_time": ringroad_ring::unix_millis()});
        let about = json!({"vantage_point": {"name": "ringroad", "type": "server"}, "common_fields": common});
        trace.add(json!({"qlog_version": "0.3", "qlog_format": "JSON-SEQ", "trace": about}));
        let ends = json!({
            "ip_version": if client.is_ipv4() { "v4" } else { "v6" },
            "src_ip": client.ip(), "src_port": client.port(), "dst_ip": local.ip(), "dst_port": local.port(),
        });
        trace.event("connectivity:connection_started", ends);
        trace
    }

    /// The handshake is done.
    pub fn keep(&mut self) {
        self.is_kept = true;
        self.event("connectivity:connection_state_updated", json!({"new": "handshake_complete"}));
    }

    pub fn received(&mut self, len: usize) {
        self.event("transport:datagrams_received", json!({"count": 1, "raw": [{"length": len}]}));
    }

    pub fn sent(&mut self, transmit: &Transmit) {
        let step = transmit.segment_size.unwrap_or(transmit.size).max(1);
        let lens = (0..transmit.size).step_by(step).map(|start| json!({"length": step.min(transmit.size - start)}));
        self.event("transport:datagrams_sent", json!({"count": lens.len(), "raw": lens.collect::<Json>()}));
    }

    /// Notes what has changed.
    pub fn observe(&mut self, quic: &Connection) {
        let (path, client) = (quic.stats().path, quic.remote_address());
        for _ in std::mem::replace(&mut self.lost_packets, path.lost_packets)..path.lost_packets {
            self.event("recovery:packet_lost", json!({}));
        }
        if std::mem::replace(&mut self.recovery, (path.cwnd, path.rtt)) != self.recovery {
            let metrics = json!({"congestion_window": path.cwnd, "smoothed_rtt": millis(path.rtt)});
            self.event("recovery:metrics_updated", metrics);
        }
        if std::mem::replace(&mut self.client, client) != client {
            self.event("connectivity:path_updated", json!({"src_ip": client.ip(), "src_port": client.port()}));
        }
    }

    pub fn closed(&mut self, ending: &Ending) {
        self.event("connectivity:connection_closed", json!({"reason": ending.to_string()}));
        self.flush();
    }

    fn event(&mut self, name: &str, data: Json) {
        self.add(json!({"time": millis(self.began.elapsed()), "name": name, "data": data}));
    }

    fn add(&mut self, record: Json) {
        if self.block.len() < BLOCK_BYTES.min(self.room_bytes) {
            let _ = writeln!(self.block, "\x1e{}", escape_controls(&record.to_string()));
        }
        if self.block.len() >= BLOCK_BYTES {
            self.flush();
        }
    }

    /// If the writer is behind, the trace ends here rather than have a gap.
    fn flush(&mut self) {
        if self.is_kept && !self.block.is_empty() {
            let left_bytes = self.room_bytes.saturating_sub(self.block.len());
            let is_taken = WRITER.try_send((self.path.clone(), std::mem::take(&mut self.block))).is_ok();
            self.room_bytes = if is_taken { left_bytes } else { 0 };
        }
    }
}

fn millis(time: Duration) -> f64 {
    time.as_micros() as f64 / 1000.0
}
