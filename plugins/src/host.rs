//! The engine's side of the interface. None of this is for plugins, and it is not stable.

use std::any::Any;
use std::cell::{Cell, OnceCell, RefCell};
use std::net::{IpAddr, SocketAddr};
use std::pin::Pin;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use ringroad_telemetry::Telemetry;
use smallvec::SmallVec;

pub use crate::chain::Chain;
pub use crate::intercept::Intercept;
pub use crate::metric::metrics;
pub use crate::per_core::{clear as clear_core, sweep as sweep_core};
pub use crate::set::Set;
use crate::{
    Connection, Core, Keep, LogFormat, Lookup, Mark, Milestone, Reader, Records, RemapRule, Request, Response, Result,
    Server, ServerState, Transaction, Transform, Url, Uuid,
};

pub type LocalFuture<'a, T> = Pin<Box<dyn Future<Output = T> + 'a>>;

pub trait CoreHost {
    fn index(&self) -> usize;
    fn cores(&self) -> usize;
    fn process_uuid(&self) -> Uuid;
    fn records(&self) -> Rc<Records>;
    fn telemetry(&self) -> Arc<Telemetry>;
    fn resolve<'a>(&'a self, host: &'a str) -> LocalFuture<'a, Result<Vec<IpAddr>>>;
    fn fetch(
        self: Rc<Self>,
        request: Request,
        body: Bytes,
        client: SocketAddr,
        depth: u8,
    ) -> LocalFuture<'static, Result<(Response, Reader)>>;
}

/// One transaction's surroundings.
pub trait Host {
    fn core(&self) -> Core;
    fn plugins(&self) -> &Set;
    fn id(&self) -> u64;
    fn connection(&self) -> Connection;
    fn rule(&self) -> Option<RemapRule>;
    fn milestone(&self, milestone: Milestone) -> Option<Duration>;
    fn expand(&self, format: &LogFormat, transaction: &Transaction, out: &mut Vec<u8>);
    fn mark_client(&self, mark: Mark) -> Result<()>;
}

/// All that the engine and the plugins of one transaction tell each other.
pub struct State {
    pub host: Rc<dyn Host>,
    pub chain: Chain,
    pub request: RefCell<Request>,
    /// Set when the request is borrowed for changing, like the next for any response.
    pub is_request_touched: Cell<bool>,
    pub is_response_touched: Cell<bool>,
    pub pristine_url: OnceCell<Url>,
    pub records: RefCell<Rc<Records>>,
    pub server_request: RefCell<Option<Box<Request>>>,
    pub server_response: RefCell<Option<Box<Response>>>,
    /// What the cache has, with its body's length. Few plugins look at it, so its copy is made when one does.
    pub stored: OnceCell<(Arc<ringroad_http::Stored>, u64)>,
    pub(crate) cached_response: RefCell<Option<Box<Response>>>,
    pub response: RefCell<Option<Response>>,
    pub facts: RefCell<Facts>,
    pub choices: RefCell<Choices>,
    pub(crate) context: RefCell<SmallVec<[Rc<dyn Any>; 2]>>,
}

/// What the engine has found.
#[derive(Clone, Default)]
pub struct Facts {
    pub cache_key: Vec<u8>,
    pub server: Option<Box<Server>>,
    pub server_state: ServerState,
    pub is_websocket: bool,
    pub is_aborted: bool,
    pub is_own_reply: bool,
}

/// What plugins have asked for.
#[derive(Clone, Default)]
pub struct Choices {
    pub skips_remap: bool,
    pub cache_key: Option<Vec<u8>>,
    /// Whether that key is to be kept apart for each site that the origin can tell apart by `Host`.
    pub is_key_within_site: bool,
    pub lookup: Option<Lookup>,
    pub is_not_stored: bool,
    pub is_not_logged: bool,
    pub is_debugged: bool,
    pub own_reply: OwnReply,
    pub server_address: Option<SocketAddr>,
    pub parent: Option<(String, u16)>,
    pub parent_selection_url: Option<Box<Url>>,
    pub redirect: Option<Box<Url>>,
    pub intercept: Option<Intercept>,
    pub request_transforms: Vec<Transform>,
    pub response_transforms: Vec<Transform>,
    pub keep: Option<Keep>,
}

/// A reply of the proxy's own, in place of whatever would have come.
#[derive(Clone, Default)]
pub struct OwnReply {
    pub status: Option<u16>,
    pub location: Option<Vec<u8>>,
    /// With its type.
    pub body: Option<(Bytes, String)>,
}

impl State {
    #[inline]
    pub fn new(host: Rc<dyn Host>, request: Request, records: Rc<Records>) -> Self {
        Self {
            host,
            chain: Chain::default(),
            request: RefCell::new(request),
            is_request_touched: Cell::new(false),
            is_response_touched: Cell::new(false),
            pristine_url: OnceCell::new(),
            records: RefCell::new(records),
            server_request: RefCell::default(),
            server_response: RefCell::default(),
            stored: OnceCell::new(),
            cached_response: RefCell::default(),
            response: RefCell::default(),
            facts: RefCell::default(),
            choices: RefCell::default(),
            context: RefCell::default(),
        }
    }

    /// A copy for a fetch that goes on beside the transaction. They share the values of their context.
    pub fn fork(&self) -> Self {
        Self {
            chain: self.chain.clone(),
            pristine_url: self.pristine_url.clone(),
            stored: self.stored.clone(),
            facts: self.facts.clone(),
            choices: self.choices.clone(),
            context: self.context.clone(),
            ..Self::new(self.host.clone(), self.request.borrow().clone(), self.records.borrow().clone())
        }
    }

    /// Lets go of all that plugins have left here, since any of it may hold the transaction itself.
    pub fn release(&self) {
        self.chain.clear();
        drop((self.context.take(), self.choices.take()));
    }
}
