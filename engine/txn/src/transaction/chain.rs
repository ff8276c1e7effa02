//! Who is called at a transaction's hooks, the calling, and the close.

use std::cell::{Cell, RefCell};
use std::ops::Deref;
use std::rc::Rc;
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant};

use ringroad_ring as ring;

use super::Txn;
use crate::LocalFuture;
use crate::error::Overruled;
use crate::hook::{Flow, Hook, Hooks};
use crate::plugin_error::{Author, Result, contain, contain_async};

/// So that a hook which adds itself again comes to an end.
const MOST_HANDLERS: usize = 256;
const CLOSE_TIMEOUT: Duration = Duration::from_secs(60);

/// A plugin's code for some hooks. Calling it runs nothing: the future does.
pub type Handler = Rc<dyn Fn(Hook, Rc<Txn>) -> LocalFuture<'static, Result<Flow>>>;

/// The handlers of one transaction: those of global plugins, then the rest in the order that they were added.
#[derive(Clone, Default)]
pub struct Chain {
    handlers: RefCell<Vec<(Hooks, Author, Handler)>>,
    wanted: Cell<Hooks>,
    /// Who is being called, or was last, and where.
    running: Cell<Option<(Author, Hook)>>,
}

/// Puts off [`Hook::Close`] for as long as a fetch or a transform of the transaction goes on.
pub struct KeepOpen(Rc<Txn>);

impl Chain {
    /// Has `handler` called at `hooks`, after all that the transaction has.
    #[inline]
    pub fn add(&self, hooks: Hooks, author: Author, handler: Handler) {
        self.wanted.set(self.wanted.get() | hooks);
        self.handlers.borrow_mut().push((hooks, author, handler));
    }

    /// Like [`add`](Self::add), for the plugin that is running. Fails if the transaction has too many handlers.
    pub fn add_for_running_plugin(&self, hook: Hook, handler: Handler) -> Result<()> {
        if self.handlers.borrow().len() >= MOST_HANDLERS {
            return Err(format!("a transaction may have {MOST_HANDLERS} hooks").into());
        }
        self.add(hook.into(), self.author(), handler);
        Ok(())
    }

    /// Whether any plugin is to be called at any hook.
    #[inline]
    pub fn is_active(&self) -> bool {
        self.wanted.get() != Hooks::NONE
    }

    /// Whether any plugin is to be called before there is a reply, and so can change the request or steer the cache.
    #[inline]
    pub fn acts_before_reply(&self) -> bool {
        self.wanted.get().without(Hook::SendResponse | Hook::Close) != Hooks::NONE
    }

    /// Whether any plugin is to be called at `hook`.
    #[inline]
    pub fn wants(&self, hook: Hook) -> bool {
        self.wanted.get().contains(hook)
    }

    /// The plugin that is being called, or was last.
    pub fn author(&self) -> Author {
        self.running.get().map_or("a plugin", |(author, _)| author)
    }

    /// The hook that is being called, or was last.
    pub fn hook(&self) -> Option<Hook> {
        self.running.get().map(|(_, hook)| hook)
    }

    pub(super) fn without(&self, hook: Hook) -> Self {
        Self { wanted: self.wanted.get().without(hook).into(), ..self.clone() }
    }

    pub(super) fn clear(&self) {
        self.wanted.take();
        self.running.take();
        let mut handlers = self.handlers.take();
        handlers.clear();
        self.handlers.replace(handlers);
    }
}

impl Txn {
    /// Calls everyone who wants `hook`, until one has to wait. Then the result is a future that calls the rest.
    /// Afterwards, [`check_overruled`](Self::check_overruled) says whether the transaction may go on.
    pub fn start_hooks(self: &Rc<Self>, hook: Hook) -> Option<LocalFuture<'static, ()>> {
        // The core's own clock stands still while it is busy.
        let began = Instant::now();
        let rest = self.call_until_one_waits(hook);
        let mut paused = Instant::now();
        self.log.add_plugin_time(paused - began, Duration::ZERO);
        let (mut rest, txn) = (rest?, self.clone());
        Some(Box::pin(std::future::poll_fn(move |context| {
            let resumed = Instant::now();
            let progress = rest.as_mut().poll(context);
            let waited = resumed - std::mem::replace(&mut paused, Instant::now());
            txn.log.add_plugin_time(paused - resumed, waited);
            progress
        })))
    }

    #[inline]
    fn call_until_one_waits(self: &Rc<Self>, hook: Hook) -> Option<LocalFuture<'static, ()>> {
        let (mut position, mut context) = (0, Context::from_waker(Waker::noop()));
        while let Some(mut call) = self.next_call(hook, &mut position) {
            let flow = match contain(|| Ok(call.as_mut().poll(&mut context))) {
                Ok(Poll::Ready(flow)) => flow,
                Ok(Poll::Pending) => return Some(Box::pin(self.clone().finish_hooks(hook, position, call))),
                Err(panic) => Err(panic),
            };
            if !self.goes_on_after(hook, flow) {
                break;
            }
        }
        None
    }

    /// Calls everyone who wants `hook`, and says whether the transaction may go on.
    #[inline]
    pub async fn run_hooks(self: &Rc<Self>, hook: Hook) -> Result<(), Overruled> {
        if let Some(rest) = self.plugins.chain.wants(hook).then(|| self.start_hooks(hook)).flatten() {
            rest.await;
        }
        self.check_overruled()
    }

    /// Fails if a plugin has failed, or wants the proxy to answer by itself.
    #[inline]
    pub fn check_overruled(&self) -> Result<(), Overruled> {
        if self.plugins.choices.borrow().own_reply.status.is_some() { Err(Overruled) } else { Ok(()) }
    }

    /// Ends the transaction with a 500, for what a plugin has asked and cannot have.
    #[cold]
    pub fn fail_plugin(&self, cause: impl std::fmt::Display) -> Overruled {
        tracing::error!(throttled = true, "a plugin failed: {cause}");
        self.plugins.choices.borrow_mut().own_reply.status = Some(500);
        Overruled
    }

    /// Keeps the transaction open until the result is dropped, even if the client's part is over by then.
    pub fn keep_open(self: &Rc<Self>) -> KeepOpen {
        self.plugins.kept_open.update(|count| count + 1);
        KeepOpen(self.clone())
    }

    /// Ends the client's part. The hooks at the close are called as soon as nothing keeps the transaction open.
    #[inline]
    pub fn close(self: &Rc<Self>) {
        self.plugins.is_client_done.set(true);
        if self.plugins.kept_open.get() > 0 || self.plugins.chain.handlers.borrow().is_empty() {
            return;
        }
        if !self.plugins.chain.wants(Hook::Close) {
            self.plugins.release();
            return self.plugins.is_released_for_good.set(Rc::strong_count(self) == 1);
        }
        // This may run in a destructor, where no plugin's code should.
        let (txn, busy) = (self.clone(), self.host.busy());
        ring::spawn(async move {
            ring::timeout(CLOSE_TIMEOUT, txn.run_hooks(Hook::Close)).await;
            if let Some(line) = txn.plugins.late_line.take() {
                txn.write_log_line(line.summary, txn.plugins.ending.get().map(|ending| ending.1).unwrap_or_default());
            }
            txn.plugins.release();
            drop(busy);
        });
    }

    async fn finish_hooks(self: Rc<Self>, hook: Hook, mut position: usize, call: LocalFuture<'_, Result<Flow>>) {
        let mut flow = contain_async(call).await;
        while self.goes_on_after(hook, flow) {
            let Some(call) = self.next_call(hook, &mut position) else { return };
            flow = contain_async(call).await;
        }
    }

    #[inline]
    fn next_call(self: &Rc<Self>, hook: Hook, position: &mut usize) -> Option<LocalFuture<'static, Result<Flow>>> {
        let (chain, handlers) = (&self.plugins.chain, self.plugins.chain.handlers.borrow());
        *position += 1 + handlers.get(*position..)?.iter().position(|(hooks, ..)| hooks.contains(hook))?;
        let (_, author, handler) = &handlers[*position - 1];
        chain.running.set(Some((author, hook)));
        if self.plugins.choices.borrow().is_debugged {
            tracing::info!("transaction {}: {author} is called at {hook:?}", self.id);
        }
        Some(handler(hook, self.clone()))
    }

    /// Whether the next handler is to be called. A refusal or a failure leaves a status in the own reply.
    #[inline]
    fn goes_on_after(&self, hook: Hook, flow: Result<Flow>) -> bool {
        let own_reply = &mut self.plugins.choices.borrow_mut().own_reply;
        // The operator's request only names an object. A guard must not keep later plugins from making the key.
        if self.peer.is_operator && (std::mem::take(own_reply).status.is_some() || matches!(flow, Ok(Flow::Refuse))) {
            return true;
        }
        let has_status = own_reply.status.is_some() || !matches!(flow, Ok(Flow::Continue | Flow::Last));
        if has_status && self.log.status_setter.get().is_none() {
            self.log.status_setter.set(Some(self.plugins.chain.author()));
        }
        match flow {
            Ok(Flow::Continue) => return true,
            Ok(Flow::Last) => {}
            Ok(Flow::Refuse) => _ = own_reply.status.get_or_insert(500),
            Err(error) => {
                error.log(self.plugins.chain.author());
                *own_reply = super::OwnReply { status: Some(500), ..Default::default() };
            }
        }
        hook == Hook::Close
    }
}

impl Deref for KeepOpen {
    type Target = Rc<Txn>;

    fn deref(&self) -> &Rc<Txn> {
        &self.0
    }
}

impl Drop for KeepOpen {
    fn drop(&mut self) {
        self.0.plugins.kept_open.update(|count| count - 1);
        if self.0.plugins.is_client_done.get() {
            self.0.close();
        }
    }
}
