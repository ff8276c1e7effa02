//! One request and its response, as plugins see and steer them.

mod routing;
mod settings;
mod transform;

use std::any::Any;
use std::cell::{Ref, RefCell, RefMut};
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use ringroad_ring::{Socket, TcpInfo};
use ringroad_txn::{
    self as txn, Choices, Connection, Flow, Hook, Intercept, Keep, LogView, Lookup, Reader, RemapRule, Request,
    Response, Result, Server, ServerState, StreamError, Txn, Url, final_status,
};

pub use self::settings::{Mark, Timeout};
pub use self::transform::Transform;
use crate::{Core, LogFormat, Milestone};

/// One of the four that can show a certificate in the course of a transaction.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Party {
    /// The client, to the proxy.
    Client,
    /// The proxy, to the client.
    ProxyAsServer,
    /// The proxy, to the origin or the parent.
    ProxyAsClient,
    /// The origin or the parent, to the proxy.
    Server,
}

const MOST_TRANSFORMS: usize = 32;

/// A handle on a transaction, which is cheap to clone and stays on its core. Its messages are the proxy's own.
///
/// Messages are lent out as by a `RefCell`: let go of one before waiting, or before borrowing it again.
#[derive(Clone)]
pub struct Transaction(pub(crate) Rc<Txn>);

/// The messages.
impl Transaction {
    /// The client's request. From [`Hook::Remap`] on, its URL is where it is going.
    pub fn request(&self) -> Ref<'_, Request> {
        Ref::map(self.0.request.borrow(), |request| &**request)
    }

    /// Lends the client's request for changing. A change counts until the request goes upstream. After that only
    /// plugins and logs see it.
    pub fn request_mut(&self) -> RefMut<'_, Request> {
        self.0.plugins.is_request_touched.set(true);
        self.0.request_mut()
    }

    /// The URL before remapping.
    pub fn pristine_url(&self) -> Url {
        self.0.pristine_url().clone()
    }

    /// The request that goes upstream, from [`Hook::SendRequest`] on.
    pub fn server_request(&self) -> Option<Ref<'_, Request>> {
        lend(&self.0.server_request)
    }

    /// Lends the request that goes upstream for changing. Its method cannot be changed, and its URL's host counts only
    /// if it names its whole URL. At [`Hook::ReadResponse`], a change counts for the variant that is stored.
    pub fn server_request_mut(&self) -> Option<RefMut<'_, Request>> {
        self.0.plugins.is_server_request_touched.set(true);
        lend_mut(&self.0.server_request)
    }

    /// The response from upstream, from [`Hook::ReadResponse`] on.
    pub fn server_response(&self) -> Option<Ref<'_, Response>> {
        lend(&self.0.server_response)
    }

    /// Lends the response from upstream for changing. At [`Hook::ReadResponse`], a change is stored and sent.
    pub fn server_response_mut(&self) -> Option<RefMut<'_, Response>> {
        self.0.plugins.is_response_touched.set(true);
        lend_mut(&self.0.server_response)
    }

    /// What the cache has for the request, from [`Hook::ReadCache`] on.
    pub fn cached_response(&self) -> Option<Ref<'_, Response>> {
        if !self.0.plugins.is_late_hit.get() && self.0.log.stored.borrow().is_none() {
            return None;
        } else if self.0.plugins.cached_response.borrow().is_none() {
            let (stored, len) = self.0.log.stored.borrow().clone()?;
            let mut response = Response::from_parsed(stored.response.clone());
            response.state_len(Some(len));
            self.0.plugins.cached_response.replace(Some(Box::new(response)));
        }
        lend(&self.0.plugins.cached_response)
    }

    /// The head of a transformed response, while its transforms have yet to write or to declare a length. Its status
    /// cannot be changed.
    pub fn transformed_response_mut(&self) -> Option<RefMut<'_, Response>> {
        lend_mut(&self.0.plugins.transformed_response)
    }

    /// The client's body, from [`Hook::ReadCache`] on, if the proxy has read all of it beforehand.
    pub fn request_body(&self) -> Option<Bytes> {
        self.0.body.borrow().clone()
    }

    /// What the client gets, from [`Hook::SendResponse`] on.
    pub fn response(&self) -> Option<Ref<'_, Response>> {
        self.0.has_response.get().then(|| self.0.response.borrow())
    }

    /// Lends the client's response for changing, from [`Hook::SendResponse`] on.
    pub fn response_mut(&self) -> Option<RefMut<'_, Response>> {
        self.0.plugins.is_response_touched.set(true);
        self.0.has_response.get().then(|| self.0.response.borrow_mut())
    }
}

/// Facts.
impl Transaction {
    /// The core that the transaction runs on.
    pub fn core(&self) -> Core {
        Core { asker: self.0.route.borrow().asker, ..Core::new(self.0.host.clone(), self.0.peer.depth) }
    }

    /// A number that no other transaction of the process has.
    pub fn id(&self) -> u64 {
        self.0.id
    }

    /// The hook that is being called, or was last.
    pub fn hook(&self) -> Option<Hook> {
        self.0.plugins.chain.hook()
    }

    /// The client's connection.
    pub fn connection(&self) -> Connection {
        Connection::of(
            &self.0.peer,
            Some((self.0.stream.get(), self.0.received.get().version)),
            self.with_socket(Socket::descriptor),
        )
    }

    /// The client's address, as [`connection`](Self::connection) has it. This is quicker.
    pub fn client(&self) -> SocketAddr {
        self.0.peer.client
    }

    /// The value of an extension in the client's PROXY header, by its type.
    pub fn proxy_extension(&self, kind: u8) -> Option<&[u8]> {
        self.0.peer.proxy_extensions.get(kind)
    }

    /// Whether a plugin has made the request.
    pub fn is_internal(&self) -> bool {
        self.0.peer.depth > 0
    }

    /// What the kernel has measured of the client's connection. At [`Hook::Close`] it is there only for the logs.
    pub fn tcp_info(&self) -> Option<TcpInfo> {
        self.with_socket(Socket::tcp_info).unwrap_or_else(|| self.0.plugins.late_line.borrow().as_ref()?.tcp_info)
    }

    /// The rule that matched, from [`Hook::Remap`] on.
    pub fn rule(&self) -> Option<RemapRule> {
        self.0.rule().map(RemapRule::of)
    }

    /// Purges all that the rule has fetched, on every node of the fleet and so on this one too. Without a fleet, it does
    /// nothing. It fails with the status 503 if the purge has yet to spread.
    pub async fn purge_rule_in_fleet(&self) -> Result<()> {
        self.0.host.clone().purge_rule_in_fleet(&self.0).await
    }

    /// The origin or the parent that is being asked, from [`Hook::Dns`] on.
    pub fn server(&self) -> Option<Server> {
        Server::of(self.0.log.upstream.borrow().as_deref()?)
    }

    /// The certificate that `party` has shown, in DER and without its chain.
    pub fn certificate(&self, party: Party) -> Option<Vec<u8>> {
        let tls = match party {
            Party::Client | Party::ProxyAsServer => self.0.peer.tls.as_ref()?.negotiated.clone(),
            _ => self.0.log.upstream.borrow().as_ref()?.connection.borrow().as_ref()?.tls.clone()?,
        };
        match party {
            Party::Client | Party::Server => tls.peer_certificate.as_deref().map(Vec::from),
            _ => tls.presented.certificate().map(Vec::from),
        }
    }

    /// How the latest request upstream went.
    pub fn server_state(&self) -> ServerState {
        self.0.plugins.server_state.get()
    }

    /// Whether the client has asked for a WebSocket.
    pub fn is_websocket(&self) -> bool {
        self.0.is_websocket()
    }

    /// From [`Hook::SendResponse`] on: whether the reply is an error page or a redirect of the proxy's own.
    pub fn is_own_reply(&self) -> bool {
        self.0.plugins.is_own_reply.get()
    }

    /// At [`Hook::Close`]: whether the client got less than a whole response.
    pub fn is_aborted(&self) -> bool {
        self.0.plugins.ending.get().is_some_and(|(traffic, _)| !traffic.is_ended)
    }

    /// The size of the client's head as HTTP/1.1 would spell it, and how much of its body has been read.
    pub fn request_bytes(&self) -> (u64, u64) {
        (self.0.received.get().head_bytes as u64, self.0.traffic().request_body_bytes)
    }

    /// The size of the head that the client has been sent, and how much of its body.
    pub fn response_bytes(&self) -> (u64, u64) {
        let sizes = self.0.traffic().response;
        (sizes.head_bytes, sizes.body_bytes)
    }

    /// The size of the latest head that came from upstream, and how much of its body.
    pub fn server_response_bytes(&self) -> (u64, u64) {
        let sizes = self.0.log.upstream.borrow().as_ref().map(|log| log.exchange().response).unwrap_or_default();
        (sizes.head_bytes, sizes.body_bytes)
    }

    /// The size of the latest head that went upstream, and how much of its body has been sent.
    pub fn server_request_bytes(&self) -> (u64, u64) {
        let sizes = self.0.log.upstream.borrow().as_ref().map(|log| log.exchange().request).unwrap_or_default();
        (sizes.head_bytes, sizes.body_bytes)
    }

    /// The error of HTTP/2 that the client has sent, and the one that it has been sent.
    pub fn client_errors(&self) -> [Option<StreamError>; 2] {
        self.0
            .plugins
            .ending
            .get()
            .map(|ending| ending.1)
            .or_else(|| Some(self.0.client()?.errors()))
            .unwrap_or_default()
    }

    /// When the transaction began.
    pub fn began(&self) -> SystemTime {
        SystemTime::now() - self.0.began.elapsed()
    }

    /// The time from the transaction's start, if it has come that far.
    pub fn milestone(&self, milestone: Milestone) -> Option<Duration> {
        self.0.milestone(milestone)
    }

    /// What a log with this format would say as of now. Make the format with `LogFormat::parse`.
    pub fn expand(&self, format: &LogFormat) -> Vec<u8> {
        let (mut text, mut summary) = (Vec::new(), self.0.summary(self.0.traffic()));
        if let Some(response) = self.0.response.try_borrow().ok().filter(|_| self.0.has_response.get()) {
            summary.status = response.status();
        }
        self.0.host.telemetry().expand(format, &LogView::new(&self.0, summary), &mut text);
        text
    }

    /// This transaction's value of type `T`, which all its hooks share, be they of global plugins or a rule's. It is
    /// dropped after [`Hook::Close`].
    pub fn context<T: 'static>(&self) -> Option<Rc<T>> {
        find_value(&self.0.plugins.context)
    }

    /// Like [`context`](Self::context), but makes the value if there is none.
    pub fn context_or<T: 'static>(&self, make: impl FnOnce() -> T) -> Rc<T> {
        find_or_add_value(&self.0.plugins.context, make)
    }

    /// Like [`context_or`](Self::context_or), for a value that all transactions of the client's connection share. It
    /// must not hold a transaction.
    pub fn connection_context_or<T: 'static>(&self, make: impl FnOnce() -> T) -> Rc<T> {
        find_or_add_value(&self.0.peer.context, make)
    }
}

/// Hooks, transforms and intercepts.
impl Transaction {
    /// Adds a hook for this transaction alone, after all that it has. `handle` should use the transaction that it is
    /// given: when hooks are tried for a stored variant, that is a copy.
    pub fn on(&self, hook: Hook, handle: impl AsyncFn(Transaction) -> Result<Flow> + 'static) -> Result<()> {
        let handle = Rc::new(handle);
        self.0.plugins.chain.add_for_running_plugin(
            hook,
            Rc::new(move |_, txn| {
                let handle = handle.clone();
                ringroad_ring::boxed(|| async move { handle(Self(txn)).await })
            }),
        )
    }

    /// Up to [`Hook::CacheLookupComplete`]. It runs if the request has a body and goes upstream.
    pub fn transform_request(&self, transform: Transform) -> Result<()> {
        self.check_before(Hook::Dns, "transform the request")?;
        self.add_transform(&mut self.choices().request_transforms, transform.0)
    }

    /// Up to [`Hook::ReadResponse`]. Transforms run in the order that they were added, those that keep the result
    /// first. One that is added when the lookup has found a fresh response runs on that, whatever it keeps.
    pub fn transform_response(&self, Transform(mut transform): Transform) -> Result<()> {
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
        self.choices().intercept = Some(self.intercept_with(answer, true));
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
            self.choices().intercept = Some(self.intercept_with(answer, false));
        }
        Ok(())
    }

    fn intercept_with(
        &self,
        answer: impl AsyncFn(Self, Request, Reader) -> Result<(Response, Reader)> + 'static,
        is_whole: bool,
    ) -> Intercept {
        let (answer, author) = (Rc::new(answer), self.0.plugins.chain.author());
        Intercept {
            answer: Rc::new(move |txn, request, body| {
                let answer = answer.clone();
                Box::pin(async move { answer(Self(txn), request, body).await })
            }),
            author,
            is_whole,
        }
    }

    fn add_transform(&self, transforms: &mut Vec<txn::Transform>, mut transform: txn::Transform) -> Result<()> {
        if transforms.len() >= MOST_TRANSFORMS {
            return Err(format!("a body may have {MOST_TRANSFORMS} transforms").into());
        }
        transform.author = self.0.plugins.chain.author();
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

    /// The status that a plugin has set in this hook, if one has.
    pub fn status(&self) -> Option<u16> {
        self.choices().own_reply.status
    }

    /// Like [`set_status`](Self::set_status), with a `Location`.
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

impl Transaction {
    fn choices(&self) -> RefMut<'_, Choices> {
        self.0.plugins.choices.borrow_mut()
    }

    fn with_socket<T>(&self, act: impl Fn(&Socket) -> T) -> Option<T> {
        let mut result = None;
        self.0.client()?.with_socket(&mut |socket| result = Some(act(socket)));
        result
    }
}

fn find_value<T: 'static>(values: &RefCell<Vec<Rc<dyn Any>>>) -> Option<Rc<T>> {
    values.borrow().iter().find(|value| value.is::<T>())?.clone().downcast().ok()
}

fn find_or_add_value<T: 'static>(values: &RefCell<Vec<Rc<dyn Any>>>, make: impl FnOnce() -> T) -> Rc<T> {
    find_value(values).unwrap_or_else(|| {
        let value = Rc::new(make());
        values.borrow_mut().push(value.clone());
        value
    })
}

fn lend<T>(slot: &RefCell<Option<Box<T>>>) -> Option<Ref<'_, T>> {
    Ref::filter_map(slot.borrow(), Option::as_deref).ok()
}

fn lend_mut<T>(slot: &RefCell<Option<Box<T>>>) -> Option<RefMut<'_, T>> {
    RefMut::filter_map(slot.borrow_mut(), Option::as_deref_mut).ok()
}
