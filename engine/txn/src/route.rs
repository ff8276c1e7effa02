//! How a request came, where it goes, and the key of its object.

use std::net::{IpAddr, SocketAddr};
use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;

use ringroad_config::{CacheControl, Config, Records};
use ringroad_http::{Form, Framing, Mark, Method, Version};

/// One core's handle on a configuration. A transaction keeps the one that it began with.
pub struct Settings {
    /// All the files of the configuration folder.
    pub config: Arc<Config>,
    /// The records, behind a count that only this core changes.
    pub records: Rc<Records>,
}

/// How the client sent its request. Plugins cannot change any of this.
#[derive(Clone, Copy, Default)]
pub struct Received {
    /// The client's own method, which decides whether the reply has a body.
    pub method: Method,
    /// The client's own version.
    pub version: Version,
    /// Whether the request line had a path, a whole URL, a host or an asterisk.
    pub form: Form,
    /// How the body is framed.
    pub framing: Framing,
    /// Whether the request came over TLS.
    pub is_over_tls: bool,
    /// The size of the head, as HTTP/1.1 would spell it.
    pub head_bytes: usize,
    /// Tells the client's own headers from those that were set later.
    pub end: Mark,
}

/// What the rules have decided for a request. The origin itself is in the request's URL.
#[derive(Clone, Default)]
pub struct Route {
    /// Whether the request's URL is now the origin's.
    pub is_remapped: bool,
    /// The position of the remap rule.
    pub rule: Option<usize>,
    /// Whether the origin is told the client's `Host` because of `url_remap.pristine_host_hdr`.
    pub keeps_host: bool,
    /// The origin's address, if a rule of `cache.config` or `parent.config` asks for it.
    pub destination: Option<IpAddr>,
    /// Replaces the addresses of the origin's host.
    pub target: Option<Target>,
    /// The position of the rule in `sni.yaml` whose route a blind tunnel follows.
    pub sni_rule: Option<usize>,
    /// What `cache.config` says.
    pub cache_control: CacheControl,
    /// Whether the client is a node of the same fleet.
    pub asker: Asker,
}

/// Who has sent a request, as far as purges are concerned.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Asker {
    /// Anyone but a node of the fleet.
    #[default]
    Client,
    /// A node of the fleet, which will store the response.
    Edge,
    /// One that has applied a purge which this node may lack.
    EdgeAhead,
}

/// Where an intercepted client meant to connect to.
#[derive(Clone, Copy)]
pub struct Target {
    /// The address that it chose.
    pub address: SocketAddr,
    /// Whether what comes from there may stand for the URL in the cache.
    pub is_trusted: bool,
}

/// The kinds of transaction in which bytes pass both ways unread.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Tunnel {
    /// The client has sent `CONNECT`.
    Connect,
    /// A connection to a blind port or with a route in `sni.yaml`, which sends no request and gets no head.
    Blind,
    /// The client has asked to upgrade.
    WebSocket,
}

/// The cache key, in a buffer that is reused. `docs/formats.md` has its syntax.
#[derive(Clone, Default)]
pub struct Key {
    /// The whole key. It is empty until the request has been remapped.
    pub text: Vec<u8>,
    /// The length of the part that names the URL, which plugins see and purges match.
    pub name_len: usize,
    /// Where the volumes of the remap rule are named, if it has any.
    pub volumes: Range<usize>,
}

impl Key {
    /// The key up to the end of its URL.
    pub fn name(&self) -> &[u8] {
        &self.text[..self.name_len]
    }
}
