//! One request and its response, as plugins see and steer them.

mod facts;
mod routing;
mod settings;

use std::cell::{Ref, RefCell, RefMut};
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;

pub use self::facts::{Connection, Lookup, Mark, RemapRule, Server, ServerState, Timeout, TlsFacts};
use crate::host::{Choices, Intercept, State};
use crate::message::final_status;
use crate::{Core, Flow, Hook, Keep, LogFormat, Milestone, Reader, Request, Response, Result, Transform, Url};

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
        let (stored, len) = self.0.stored.get()?;
        if self.0.cached_response.borrow().is_none() {
            self.0.cached_response.replace(Some(Box::new(Response::from_engine(&stored.response, Some(*len)))));
        }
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

    /// From [`Hook::SendResponse`] on: whether the reply is an error page or a redirect of the proxy's own.
    pub fn is_own_reply(&self) -> bool {
        self.0.facts.borrow().is_own_reply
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
                ringroad_ring::boxed(|| async move { handle(transaction).await })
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

impl Transaction {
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
