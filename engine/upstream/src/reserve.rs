//! The prewarmed connections that a core has for the routes of `sni.yaml`. They close with their configuration.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::rc::Rc;
use std::time::Instant;

use ringroad_config::{Config, Prewarm, RouteKind, Scheme};

use crate::pool::OriginConnection;

/// The connections for one route and one protocol.
pub struct Reserve {
    pub rule: usize,
    pub host: Box<str>,
    pub port: u16,
    pub scheme: Scheme,
    pub protocol: Option<Box<[u8]>>,
    pub limits: Prewarm,
    /// The oldest first.
    pub ready: RefCell<VecDeque<(Rc<OriginConnection>, Instant)>>,
    pub opening: Cell<usize>,
    /// In this period: how many clients found a connection, and how many none.
    pub hits: Cell<usize>,
    pub misses: Cell<usize>,
}

impl Reserve {
    pub fn all(config: &Config) -> Vec<Rc<Self>> {
        let mut reserves = Vec::new();
        // A connection that begins with a client's address cannot be opened before the client comes.
        let rules = config.tls.sni.rules().iter().filter(|_| config.records.http_proxy_protocol_out.is_none());
        for (rule, route) in rules.enumerate().filter_map(|(at, rule)| Some((at, rule.route.as_ref()?))) {
            let Some((limits, (host, port))) = route.prewarm.zip(route.fixed_target()) else { continue };
            let scheme = if route.kind == RouteKind::PartialBlind { Scheme::Https } else { Scheme::Http };
            reserves.extend(route.alpn.iter().cloned().map(Some).chain([None]).map(|protocol| {
                let (ready, opening, hits, misses) = Default::default();
                Rc::new(Reserve {
                    rule,
                    host: host.into(),
                    port,
                    scheme,
                    protocol,
                    limits,
                    ready,
                    opening,
                    hits,
                    misses,
                })
            }));
        }
        reserves
    }
}
