//! One request and its response, as plugins see and steer them.

mod facts;

use std::cell::{Ref, RefCell, RefMut};
use std::net::{IpAddr, SocketAddr};
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;

pub use self::facts::{Connection, Lookup, Mark, RemapRule, Server, ServerState, Timeout, TlsFacts};
use crate::host::{Choices, Intercept, State};
use crate::message::final_status;
use crate::{Core, Flow, Hook, Keep, LogFormat, Milestone, Reader, Records, Request, Response, Result, Transform, Url};

const MOST_TRANSFORMS: usize = 32;

/// A handle that is cheap to clone and stays on its core. A change takes effect when the current hook is over.
///
/// Messages are lent out as by a `RefCell`: let go of one before waiting, or before borrowing it again.
#[derive(Clone)]
pub struct Transaction(Rc<State>);

/// The messages.
impl Transaction {
    /// The client's request. From [`Hook::Remap`] on, its URL is where it is going.
    pub fn request(&self) -> Ref<'_, Request> {
        self.0.request.borrow()
    }

    /// A change counts until the request goes upstream. After that only plugins see it.
    pub fn request_mut(&self) -> RefMut<'_, Request> {
        self.0.is_request_touched.set(true);
        self.0.request.borrow_mut()
    }

    /// The URL before remapping.
    pub fn pristine_url(&self) -> Url {
        self.0.pristine_url.get().cloned().unwrap_or_else(|| self.request().url.clone())
    }

    /// From [`Hook::SendRequest`] on.
    pub fn server_request(&self) -> Option<Ref<'_, Request>> {
        lend(&self.0.server_request)
    }

    /// The method cannot be changed here, and the URL's host counts only if the request names its whole URL.
    pub fn server_request_mut(&self) -> Option<RefMut<'_, Request>> {
        lend_mut(&self.0.server_request)
    }

    /// From [`Hook::ReadResponse`] on.
    pub fn server_response(&self) -> Option<Ref<'_, Response>> {
        lend(&self.0.server_response)
    }

    pub fn server_response_mut(&self) -> Option<RefMut<'_, Response>> {
        self.0.is_response_touched.set(true);
        lend_mut(&self.0.server_response)
    }

    /// What the cache has for the request, from [`Hook::ReadCache`] on.
    pub fn cached_response(&self) -> Option<Ref<'_, Response>> {
        lend(&self.0.cached_response)
    }

    /// What the client gets, from [`Hook::SendResponse`] on.
    pub fn response(&self) -> Option<Ref<'_, Response>> {
        Ref::filter_map(self.0.response.borrow(), Option::as_ref).ok()
    }

    pub fn response_mut(&self) -> Option<RefMut<'_, Response>> {
        self.0.is_response_touched.set(true);
        RefMut::filter_map(self.0.response.borrow_mut(), Option::as_mut).ok()
    }
}

/// Facts.
impl Transaction {
    pub fn core(&self) -> Core {
        self.0.host.core()
    }

    /// No other transaction of the process has it.
    pub fn id(&self) -> u64 {
        self.0.host.id()
    }

    /// The hook that is being called, or was last.
    pub fn hook(&self) -> Option<Hook> {
        self.0.chain.hook()
    }

    pub fn connection(&self) -> Connection {
        self.0.host.connection()
    }

    /// The rule that matched, from [`Hook::Remap`] on.
    pub fn rule(&self) -> Option<RemapRule> {
        self.0.host.rule()
    }

    /// The origin or the parent that is being asked, from [`Hook::Dns`] on.
    pub fn server(&self) -> Option<Server> {
        self.0.facts.borrow().server.as_deref().cloned()
    }

    pub fn server_state(&self) -> ServerState {
        self.0.facts.borrow().server_state
    }

    pub fn is_websocket(&self) -> bool {
        self.0.facts.borrow().is_websocket
    }

    /// At [`Hook::Close`]: whether the client got less than a whole response.
    pub fn is_aborted(&self) -> bool {
        self.0.facts.borrow().is_aborted
    }

    /// The time from the transaction's start, if it has come that far.
    pub fn milestone(&self, milestone: Milestone) -> Option<Duration> {
        self.0.host.milestone(milestone)
    }

    /// What a log with this format would say as of now. Make the format with `LogFormat::parse`.
    pub fn expand(&self, format: &LogFormat) -> Vec<u8> {
        let mut text = Vec::new();
        self.0.host.expand(format, self, &mut text);
        text
    }

    /// This transaction's value of type `T`, which all its hooks share, be they of global plugins or a rule's. It is
    /// dropped after [`Hook::Close`].
    pub fn context<T: 'static>(&self) -> Option<Rc<T>> {
        self.0.context.borrow().iter().find(|value| value.is::<T>())?.clone().downcast().ok()
    }

    /// The same, made now if there is none.
    pub fn context_or<T: 'static>(&self, make: impl FnOnce() -> T) -> Rc<T> {
        self.context().unwrap_or_else(|| {
            let value = Rc::new(make());
            self.0.context.borrow_mut().push(value.clone());
            value
        })
    }
}

/// Hooks, transforms and intercepts.
impl Transaction {
    /// Adds a hook for this transaction alone, after all that it has. `handle` should use the transaction that it is
    /// given: for a refresh in the background, that is a copy.
    pub fn on(&self, hook: Hook, handle: impl AsyncFn(Transaction) -> Result<Flow> + 'static) -> Result<()> {
        let handle = Rc::new(handle);
        self.0.chain.add_closure(
            hook,
            Rc::new(move |transaction| {
                let handle = handle.clone();
                Box::pin(async move { handle(transaction).await })
            }),
        )
    }

    /// Up to [`Hook::CacheLookupComplete`]. It runs if the request has a body and goes upstream.
    pub fn transform_request(&self, transform: Transform) -> Result<()> {
        self.check_before(Hook::Dns, "transform the request")?;
        self.add_transform(&mut self.choices().request_transforms, transform)
    }

    /// Up to [`Hook::ReadResponse`]. Transforms run in the order that they were added, those that keep the result
    /// first. One that is added when the lookup has found a fresh response runs on that, whatever it keeps.
    pub fn transform_response(&self, mut transform: Transform) -> Result<()> {
        self.check_before(Hook::SendResponse, "transform the response")?;
        transform.is_for_one_response = self.hook() == Some(Hook::ReadResponse);
        transform.is_for_hit = self.lookup() == Some(Lookup::Fresh) && self.hook() <= Some(Hook::CacheLookupComplete);
        self.add_transform(&mut self.choices().response_transforms, transform)
    }

    /// Chooses for all transforms of the response at once, over what each says.
    pub fn set_keep(&self, keep: Keep) {
        self.choices().keep = Some(keep);
    }

    /// Has `answer` stand for the cache and the origin. Before remapping, no rule is needed; the access rules still
    /// apply. It gets the request as an origin would, with its body.
    pub fn intercept(
        &self,
        answer: impl AsyncFn(Transaction, Request, Reader) -> Result<(Response, Reader)> + 'static,
    ) -> Result<()> {
        self.check_before(Hook::ReadCache, "intercept the transaction")?;
        self.choices().intercept = Some(Intercept::new(answer, self.0.chain.author(), true));
        Ok(())
    }

    /// Has `answer` stand for the origin alone, so that its responses are cached and collapsed. It is called once for
    /// each request that would go upstream.
    pub fn intercept_server(
        &self,
        answer: impl AsyncFn(Transaction, Request, Reader) -> Result<(Response, Reader)> + 'static,
    ) -> Result<()> {
        self.check_before(Hook::Dns, "intercept the request to the origin")?;
        if !self.choices().intercept.as_ref().is_some_and(|intercept| intercept.is_whole) {
            self.choices().intercept = Some(Intercept::new(answer, self.0.chain.author(), false));
        }
        Ok(())
    }

    fn add_transform(&self, transforms: &mut Vec<Transform>, mut transform: Transform) -> Result<()> {
        if transforms.len() >= MOST_TRANSFORMS {
            return Err(format!("a body may have {MOST_TRANSFORMS} transforms").into());
        }
        transform.author = self.0.chain.author();
        transforms.push(transform);
        Ok(())
    }

    fn check_before(&self, limit: Hook, what: &str) -> Result<()> {
        match self.hook().filter(|&hook| hook >= limit) {
            Some(hook) => Err(format!("it is too late to {what} at {hook:?}").into()),
            None => Ok(()),
        }
    }
}

/// Replies of the proxy's own.
impl Transaction {
    /// When this hook is over, the proxy answers by itself with this status and its error page. The hooks at
    /// [`Hook::SendResponse`] see that reply, unless this is one of them.
    pub fn set_status(&self, status: u16) {
        self.choices().own_reply.status = Some(final_status(status));
    }

    /// The same, with a `Location`.
    pub fn redirect(&self, status: u16, location: impl Into<Vec<u8>>) {
        self.set_status(status);
        self.choices().own_reply.location = Some(location.into());
    }

    /// The body for any reply of the proxy's own, in place of the error page. At [`Hook::SendResponse`], it replaces
    /// the body of whatever is being sent.
    pub fn set_error_body(&self, content_type: &str, body: impl Into<Bytes>) {
        self.choices().own_reply.body = Some((body.into(), content_type.into()));
    }
}

/// Routing and the cache.
impl Transaction {
    /// Before remapping: the request goes where its own URL says.
    pub fn skip_remap(&self, skips: bool) {
        self.choices().skips_remap = skips;
    }

    /// The name of the object, from [`Hook::PostRemap`] on or once it has been set.
    pub fn cache_key(&self) -> Vec<u8> {
        self.choices().cache_key.clone().unwrap_or_else(|| self.0.facts.borrow().cache_key.clone())
    }

    /// Requests with the same key share their responses. At [`Hook::CacheLookupComplete`], the new key is looked up.
    pub fn set_cache_key(&self, key: impl AsRef<[u8]>) -> Result<()> {
        self.check_before(Hook::Dns, "set the cache key")?;
        let mut escaped = Vec::with_capacity(key.as_ref().len());
        crate::url::escape(key.as_ref(), b"", &mut escaped);
        self.choices().cache_key =
            Some(Some(escaped).filter(|key| !key.is_empty()).ok_or("a cache key cannot be empty")?);
        Ok(())
    }

    /// What the cache said, from [`Hook::ReadCache`] on.
    pub fn lookup(&self) -> Option<Lookup> {
        self.choices().lookup
    }

    /// Overrules the cache about a response that it has found, up to [`Hook::CacheLookupComplete`].
    pub fn set_lookup(&self, lookup: Lookup) -> Result<()> {
        self.check_before(Hook::Dns, "set the result of the lookup")?;
        match (self.lookup(), lookup) {
            (None, _) => return Err("the cache has not been asked yet".into()),
            (_, Lookup::Fresh | Lookup::Stale) if self.cached_response().is_none() => {
                return Err("the cache has no response for this request".into());
            }
            _ => self.choices().lookup = Some(lookup),
        }
        Ok(())
    }

    /// Keeps the origin's response out of the cache. What is stored already stays.
    pub fn set_no_store(&self, is_not_stored: bool) {
        self.choices().is_not_stored = is_not_stored;
    }

    /// Where to connect, whatever the name resolves to. Up to [`Hook::Dns`].
    pub fn set_server_address(&self, address: SocketAddr) {
        self.choices().server_address = Some(address);
    }

    /// Where to connect from. Up to [`Hook::SendRequest`].
    pub fn set_outgoing_address(&self, address: IpAddr) {
        self.change_records(|records| records.outgoing_ip_to_bind = [address].into());
    }

    /// The one that a plugin has set.
    pub fn parent(&self) -> Option<(String, u16)> {
        self.choices().parent.clone()
    }

    /// Sends the request to this proxy, in place of the configured parents and the origin.
    pub fn set_parent(&self, host: &str, port: u16) -> Result<()> {
        let mut url = self.pristine_url();
        url.set_host(host)?;
        self.choices().parent = Some((url.host().into(), port));
        Ok(())
    }

    /// The one that a plugin has set.
    pub fn parent_selection_url(&self) -> Option<Url> {
        self.choices().parent_selection_url.as_deref().cloned()
    }

    /// What consistent hashing goes by, in place of the request's URL.
    pub fn set_parent_selection_url(&self, url: Url) {
        self.choices().parent_selection_url = Some(Box::new(url));
    }

    /// At [`Hook::ReadResponse`]: drops the response and asks this URL, which is not remapped.
    pub fn follow(&self, url: Url) {
        self.choices().redirect = Some(Box::new(url));
    }
}

/// Settings.
impl Transaction {
    /// With this transaction's overrides.
    pub fn records(&self) -> Rc<Records> {
        self.0.records.borrow().clone()
    }

    /// Changes an overridable record for this transaction alone. It takes the full name, and the value as
    /// `records.config` has it. For values that are known beforehand, [`Overrides`](crate::Overrides) is cheaper.
    pub fn override_record(&self, name: &str, value: &str) -> Result<()> {
        Ok(self.change_records(|records| records.override_for_transaction(name, value))?)
    }

    /// Zero means no limit.
    pub fn set_timeout(&self, timeout: Timeout, limit: Duration) {
        let limit = Some(limit).filter(|limit| !limit.is_zero());
        self.change_records(|records| match timeout {
            Timeout::Active => records.http_transaction_active_timeout_out = limit,
            Timeout::NoActivity => records.http_transaction_no_activity_timeout_out = limit,
            Timeout::Dns => records.hostdb_lookup_timeout = limit,
            Timeout::Connect => {
                records.http_connect_attempts_timeout = limit;
                records.http_post_connect_attempts_timeout = limit;
                records.http_parent_proxy_connect_attempts_timeout = limit;
            }
        });
    }

    /// Marks the packets of the client's connection from now on.
    pub fn mark_client(&self, mark: Mark) -> Result<()> {
        self.0.host.mark_client(mark)
    }

    /// Marks the packets of the connections that this transaction uses upstream.
    pub fn mark_server(&self, mark: Mark) {
        self.change_records(|records| match mark {
            Mark::Firewall(mark) => {
                (records.net_sock_packet_mark_out, records.net_sock_option_flag_out.packet_mark) = (mark, true);
            }
            Mark::TypeOfService(bits) => {
                (records.net_sock_packet_tos_out, records.net_sock_option_flag_out.packet_tos) = (bits, true);
            }
        });
    }

    pub fn is_logged(&self) -> bool {
        !self.choices().is_not_logged
    }

    /// Whether the access logs get this transaction.
    pub fn set_logged(&self, is_logged: bool) {
        self.choices().is_not_logged = !is_logged;
    }

    pub fn is_debugged(&self) -> bool {
        self.choices().is_debugged
    }

    /// Has each call of a plugin for this transaction noted in the diagnostics.
    pub fn set_debugged(&self, is_debugged: bool) {
        self.choices().is_debugged = is_debugged;
    }

    fn change_records<T>(&self, change: impl FnOnce(&mut Records) -> T) -> T {
        change(Rc::make_mut(&mut self.0.records.borrow_mut()))
    }

    fn choices(&self) -> RefMut<'_, Choices> {
        self.0.choices.borrow_mut()
    }

    #[doc(hidden)]
    #[inline]
    pub fn new(state: State) -> Self {
        Self(Rc::new(state))
    }

    #[doc(hidden)]
    #[inline]
    pub fn state(&self) -> &State {
        &self.0
    }
}

fn lend<T>(slot: &RefCell<Option<Box<T>>>) -> Option<Ref<'_, T>> {
    Ref::filter_map(slot.borrow(), Option::as_deref).ok()
}

fn lend_mut<T>(slot: &RefCell<Option<Box<T>>>) -> Option<RefMut<'_, T>> {
    RefMut::filter_map(slot.borrow_mut(), Option::as_deref_mut).ok()
}
