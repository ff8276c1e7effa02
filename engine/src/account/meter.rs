//! The measure of one request to an origin or a parent. A fetch may outlive its transaction, so it is counted apart.

use std::cell::{Cell, OnceCell};
use std::net::SocketAddr;
use std::ops::Deref;
use std::rc::Rc;
use std::time::Instant;

use ringroad_http::{Fields, Response, Version};
use ringroad_net::tls::Negotiated;
use ringroad_ring as ring;
use ringroad_telemetry::{Exchange, Finish, Metric};

use crate::fetch::{Failure, Link};
use crate::shard::Shard;
use crate::transaction::Transaction;

pub struct Meter {
    /// `host:port`.
    server: String,
    host_len: usize,
    began: Instant,
    ended: Cell<Option<Instant>>,
    exchange: Cell<Exchange>,
    /// These are kept only for logs.
    pub sent: OnceCell<Box<Sent>>,
    pub response: OnceCell<Box<Response>>,
}

pub struct Sent {
    pub version: Version,
    pub fields: Fields,
    pub address: SocketAddr,
    pub local: Option<SocketAddr>,
    pub reuses: u32,
    pub tls: Option<Rc<Negotiated>>,
}

/// Counts the fetch when it is dropped.
pub struct Metering {
    meter: Rc<Meter>,
    pub shard: Rc<Shard>,
}

impl Metering {
    pub fn begin(shard: &Rc<Shard>, transaction: &Transaction, host: &str, port: u16, is_parent: bool) -> Self {
        let mut server = String::with_capacity(host.len() + ":65535".len());
        server.extend([host, ":", itoa::Buffer::new().format(port)]);
        let meter = Rc::new(Meter {
            server,
            host_len: host.len(),
            began: ring::now(),
            ended: Cell::new(None),
            exchange: Cell::new(Exchange { is_parent, ..Exchange::default() }),
            sent: OnceCell::new(),
            response: OnceCell::new(),
        });
        transaction.ledger.meter.replace(Some(meter.clone()));
        shard.telemetry.metrics.increment(Metric::OpenFetches);
        Self { meter, shard: shard.clone() }
    }

    pub fn share(&self) -> Rc<Meter> {
        self.meter.clone()
    }

    pub fn note_sent(&self, link: &Link, version: Version, fields: &Fields, head_bytes: usize) {
        self.update(|exchange| exchange.request.head_bytes = head_bytes as u64);
        let reuses = link.uses.replace(link.uses.get().saturating_add(1));
        if self.shard.telemetry.is_logging() {
            let (address, tls, fields) = (link.address, link.stream.negotiated(), fields.clone());
            let local = *link.local.get_or_init(|| link.stream.socket().local_address().ok());
            let _ = self.sent.set(Box::new(Sent { version, fields, address, local, reuses, tls }));
        }
    }

    pub fn note_head(&self, response: &Response, head_bytes: usize) {
        self.update(|exchange| (exchange.status, exchange.response.head_bytes) = (response.status, head_bytes as u64));
        if self.shard.telemetry.is_logging() && (!response.is_interim() || response.status == 101) {
            let _ = self.response.set(Box::new(response.clone()));
        }
    }
}

impl Deref for Metering {
    type Target = Meter;

    fn deref(&self) -> &Meter {
        &self.meter
    }
}

impl Drop for Metering {
    fn drop(&mut self) {
        let metrics = &self.shard.telemetry.metrics;
        self.ended.set(Some(ring::now()));
        metrics.decrement(Metric::OpenFetches);
        metrics.count_fetch(&self.server, &self.exchange());
    }
}

impl Meter {
    #[inline]
    pub fn update(&self, change: impl FnOnce(&mut Exchange)) {
        let mut exchange = self.exchange.get();
        change(&mut exchange);
        self.exchange.set(exchange);
    }

    pub fn note_failure(&self, failure: Failure) {
        match failure {
            Failure::Client(_) | Failure::Plugin => {}
            Failure::Silent => self.update(|exchange| exchange.finish = Finish::TimedOut),
            _ => self.update(|exchange| exchange.finish = Finish::Interrupted),
        }
    }

    pub fn exchange(&self) -> Exchange {
        Exchange { elapsed: self.ended().unwrap_or_else(ring::now) - self.began, ..self.exchange.get() }
    }

    pub fn ended(&self) -> Option<Instant> {
        self.ended.get()
    }

    pub fn host(&self) -> &[u8] {
        &self.server.as_bytes()[..self.host_len]
    }
}
