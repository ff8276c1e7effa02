//! Where the two machines call plugins. A transaction that no plugin concerns pays one branch at each step.
//!
//! Plugins work on copies of the messages, which they may hold on to. After each hook, what they have changed is
//! taken over: into the transaction itself while it is being routed, and into an amended copy once it is shared.

mod body;
mod conduit;
mod deliver;
mod fetch;
mod host;
mod intercept;
mod look_up;
mod rewrites;
mod route;
mod sub_request;
mod transforms;
mod view;

use std::cell::{OnceCell, RefCell};
use std::rc::Rc;
use std::time::Duration;

use ringroad_http::{Fields, Mark, Method, Name, Rewrites, is_restricted_since};
use ringroad_plugins::host::{Set, State};
use ringroad_plugins::{self as plugins, Core, Hook, Registry};
use ringroad_ring as ring;

pub use self::body::Body;
pub use self::conduit::Conduit;
pub use self::deliver::{deliver, send_response};
pub use self::fetch::{choose_address, chosen_parent, exchange, send_request};
use self::host::Surroundings;
pub use self::look_up::{Prior, look_up};
pub use self::rewrites::foresee_rewrites;
pub use self::route::{after_remap, before_remap, settle};
use crate::account::Traffic;
use crate::client::{Client, Refusal, Visit};
use crate::shard::Shard;
use crate::transaction::{Transaction, Tunnel};

/// How long the hooks at the close may take.
const CLOSING_PATIENCE: Duration = Duration::from_secs(60);

/// The plugins that every build has.
pub fn built_in_plugins() -> Registry {
    Registry::built_in()
}

/// To be called on each core when it has a new configuration.
pub fn start_on_core(shard: &Rc<Shard>) {
    shard.settings().plugins.start_on_core(&Core::new(shard.clone(), 0));
}

/// A transaction's plugins, if it has any.
#[derive(Default)]
pub struct Plugged {
    run: Option<Rc<Run>>,
    /// The transaction as plugins have changed it since it was shared.
    amended: OnceCell<Box<Transaction>>,
}

/// Dropping it closes the transaction for its plugins.
pub struct Run {
    handle: plugins::Transaction,
    surroundings: Rc<Surroundings>,
    /// What the client said, whatever plugins have made of it.
    method: Method,
    is_fork: bool,
    /// Where the headers end that the client sent.
    clients_end: Mark,
    /// The `Host` that the cache key stands for, if a hook has chosen another for the origin since.
    looked_up_host: RefCell<Option<Vec<u8>>>,
    /// What hooks have changed in the last request to the origin.
    rewrites: RefCell<Option<Rc<Rewrites>>>,
    /// The URL that the client asked for, if a plugin has changed it before remapping.
    received_url: OnceCell<Vec<u8>>,
}

impl Plugged {
    #[inline]
    pub fn is_some(&self) -> bool {
        self.run.is_some()
    }

    #[inline]
    pub fn wants(&self, hook: Hook) -> bool {
        self.run.as_ref().is_some_and(|run| run.state().chain.wants(hook))
    }

    #[inline]
    pub fn watches_lookup(&self) -> bool {
        self.wants(Hook::ReadCache) || self.wants(Hook::CacheLookupComplete)
    }

    /// Whether a plugin stands for the origin.
    pub fn has_intercept(&self) -> bool {
        self.run.as_ref().is_some_and(|run| run.state().choices.borrow().intercept.is_some())
    }

    /// Whether a plugin stands for the cache and the origin.
    #[inline]
    pub fn is_intercepted(&self) -> bool {
        self.run
            .as_ref()
            .is_some_and(|run| run.state().choices.borrow().intercept.as_ref().is_some_and(|it| it.is_whole))
    }

    /// Whether the reply will be transformed, so that the client cannot have a range of what is stored.
    #[inline]
    pub fn forbids_ranges(&self) -> bool {
        self.run.as_ref().is_some_and(|run| transforms::for_clients(run).iter().any(|it| !it.is_optional))
    }

    /// Whether a plugin wants the client answered in HTTP/1.0.
    #[inline]
    pub fn answers_in_http_1_0(&self) -> bool {
        let is_old = |run: &Rc<Run>| run.handle.response().is_some_and(|it| it.version == plugins::Version::Http10);
        self.run.as_ref().is_some_and(is_old)
    }

    /// The URL that the client asked for, if a plugin has changed it before remapping.
    pub fn received_url(&self) -> Option<&[u8]> {
        self.run.as_ref()?.received_url.get().map(Vec::as_slice)
    }

    /// What consistent hashing goes by, if a plugin has said.
    pub fn parent_selection_url(&self) -> Option<plugins::Url> {
        self.run.as_ref()?.handle.parent_selection_url()
    }

    /// For a fetch that goes on beside the transaction.
    pub fn fork(&self) -> Self {
        let fork = |run: &Rc<Run>| Run {
            handle: plugins::Transaction::new(run.state().fork()),
            surroundings: run.surroundings.clone(),
            method: Method::Get,
            is_fork: true,
            clients_end: run.clients_end,
            looked_up_host: run.looked_up_host.clone(),
            rewrites: RefCell::default(),
            received_url: run.received_url.clone(),
        };
        Self { run: self.run.as_ref().map(fork).map(Rc::new), amended: OnceCell::new() }
    }
}

impl Clone for Plugged {
    fn clone(&self) -> Self {
        Self { run: self.run.clone(), amended: OnceCell::new() }
    }
}

/// Gives the transaction the global plugins that its request concerns, and says whether there are any.
#[inline]
pub fn attach(shard: &Rc<Shard>, transaction: &mut Transaction, client: &Rc<dyn Client>) -> bool {
    let set: &Set = &transaction.settings.plugins;
    if set.concerns(&transaction.request) && transaction.tunnel != Some(Tunnel::Blind) && !transaction.plugged.is_some()
    {
        let run = begin(shard, transaction, client);
        run.state().chain.add_global(&transaction.settings.plugins, &transaction.request);
    }
    transaction.plugged.is_some()
}

fn begin(shard: &Rc<Shard>, transaction: &mut Transaction, client: &Rc<dyn Client>) -> Rc<Run> {
    let (surroundings, request) = (Rc::new(Surroundings::new(shard, transaction, client)), &transaction.request);
    let head = plugins::Request::from_valid_parts(
        request.method_text(),
        route::url_of(request),
        request.version,
        request.fields.clone(),
    );
    let state = State::new(surroundings.clone(), head, transaction.records.clone());
    state.facts.borrow_mut().is_websocket = transaction.is_websocket();
    state.chain.ignore_refusals(transaction.peer.is_operator);
    let run = Run {
        handle: plugins::Transaction::new(state),
        surroundings,
        method: request.method,
        is_fork: false,
        clients_end: request.fields.mark(),
        looked_up_host: RefCell::default(),
        rewrites: RefCell::default(),
        received_url: OnceCell::new(),
    };
    transaction.plugged.run.insert(Rc::new(run)).clone()
}

/// The client's part is over. Says whether the transaction is to be logged.
#[inline]
pub fn detach(transaction: &mut Transaction, traffic: Traffic) -> bool {
    if !transaction.plugged.is_some() {
        return true;
    }
    let (run, Plugged { amended, .. }) = (Run::of(transaction), std::mem::take(&mut transaction.plugged));
    run.surroundings.end(traffic);
    run.state().facts.borrow_mut().is_aborted = !traffic.is_ended;
    // Logs show the request as plugins have left it.
    if let Some(amended) = amended.into_inner() {
        (transaction.request, transaction.route) = (amended.request, amended.route);
    }
    if let Some(changed) = run.state().request.try_borrow().ok().filter(|_| run.state().is_request_touched.get()) {
        let (old, fields) = (&transaction.request, changed.fields.inner().clone());
        transaction.request = old.remade(changed.method(), old.host(), old.path_and_query(), fields);
    }
    run.handle.is_logged()
}

/// The visit with all that plugins have changed so far.
#[inline]
pub fn current(visit: Visit<'_>) -> Visit<'_> {
    let Some(run) = &visit.transaction.plugged.run else { return visit };
    let (visit, records) = (latest(visit), run.handle.records());
    if Rc::ptr_eq(&records, &visit.transaction.records) {
        return visit;
    }
    amend(visit, Transaction { records, ..visit.transaction.clone() })
}

fn latest(mut visit: Visit<'_>) -> Visit<'_> {
    while let Some(amended) = visit.transaction.plugged.amended.get() {
        visit.transaction = amended;
    }
    visit
}

fn amend(visit: Visit<'_>, transaction: Transaction) -> Visit<'_> {
    Visit { transaction: latest(visit).transaction.plugged.amended.get_or_init(|| Box::new(transaction)), ..visit }
}

impl Run {
    fn of(transaction: &Transaction) -> Rc<Self> {
        transaction.plugged.run.clone().expect("only a transaction with plugins comes here")
    }

    #[inline]
    fn state(&self) -> &State {
        self.handle.state()
    }

    /// Fails if a plugin has failed, or wants the proxy to answer by itself.
    #[inline]
    async fn call(&self, hook: Hook) -> Result<(), Overruled> {
        if self.state().chain.wants(hook) {
            self.state().chain.run(hook, &self.handle).await;
        }
        if self.state().choices.borrow().own_reply.status.is_some() { Err(Overruled) } else { Ok(()) }
    }

    /// For what a plugin has asked and cannot have.
    fn fail(&self, cause: impl std::fmt::Display) -> Overruled {
        tracing::error!(throttled = true, "a plugin failed: {cause}");
        self.handle.set_status(500);
        Overruled
    }
}

impl Drop for Run {
    fn drop(&mut self) {
        if self.is_fork || !self.state().chain.wants(Hook::Close) {
            return self.state().release();
        }
        let (handle, busy) = (self.handle.clone(), self.surroundings.shard.busy.clone());
        ring::spawn(async move {
            ring::timeout(CLOSING_PATIENCE, handle.state().chain.run(Hook::Close, &handle)).await;
            handle.state().release();
            drop(busy);
        });
    }
}

/// The transaction goes no further. Its plugins' own reply says what the client gets.
struct Overruled;

impl From<Overruled> for Refusal {
    fn from(_: Overruled) -> Self {
        crate::fetch::Failure::Plugin.into()
    }
}

impl From<Overruled> for crate::fetch::Failure {
    fn from(_: Overruled) -> Self {
        Self::Plugin
    }
}

/// If a plugin has set a `Cache-Control` that forbids sharing, drops the origin's `CDN-Cache-Control`, which would beat
/// it here and in the next cache. Says whether it has set one.
fn put_operator_first(fields: &mut Fields, origins_end: Mark) -> bool {
    let is_restricted = is_restricted_since(fields, origins_end)
        && fields.since(origins_end).all(|field| field.known != Some(Name::CdnCacheControl));
    if is_restricted {
        fields.remove(Name::CdnCacheControl);
    }
    is_restricted
}

fn has_body(transaction: &Transaction, response: &ringroad_http::Response) -> bool {
    transaction.request.method != Method::Head && response.allows_body()
}
