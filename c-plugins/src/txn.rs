//! `TSHttpTxn`: a transaction as C plugins have it.
//!
//! The proxy's transaction is bound to its core. A call from another thread is carried out there, while that thread
//! waits. A plugin *holds* the transaction from a hook's event until it reenables it. If the client leaves meanwhile,
//! the transaction stays whole, and its close waits.

mod cache;
mod facts;
mod messages;
mod steering;

use std::cell::{Cell, OnceCell, RefCell};
use std::ffi::c_int;
use std::mem::ManuallyDrop;
use std::net::SocketAddr;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, OnceLock};

use ringroad_plugins::{Flow, Hook, Result, Transaction};
use socket2::SockAddr;

pub use self::facts::SERVER_IS_ALIVE;
pub use self::messages::Message;
use self::messages::Messages;
use crate::boundary::{Address, Chars, Code, Handle};
use crate::continuation::{Answer, Cont, Kind};
use crate::event::{self, Event};
use crate::heap::Heap;
use crate::library::Library;
use crate::mutex::{Mutex, Shared, TSMutexCreate};
use crate::session::Session;
use crate::user_args::Slots;
use crate::worker::Worker;
use crate::{hooks, running};

#[repr(C)]
pub struct Txn {
    kind: Kind,
    pub home: &'static Worker,
    pub user_args: Slots,
    is_held: AtomicBool,
    reenabled: Answer,
    /// The plugin that has reenabled it twice for one event. In Traffic Server the second call answers a later hook.
    hasty: OnceLock<&'static Library>,
    /// That of its transforms.
    mutex: OnceLock<Shared>,
    on_core: ManuallyDrop<OnCore>,
}

/// What only the transaction's own core may touch.
pub struct OnCore {
    transaction: RefCell<Transaction>,
    messages: Messages,
    /// For the text and the addresses that plugins are given.
    scratch: OnceCell<Arc<Heap>>,
    session: OnceCell<Arc<Session>>,
    /// What a plugin has set with `TSHttpTxnStatusSet`.
    status: Cell<Option<u16>>,
    /// Whether the cache is to store the transformed body, and the original.
    stores: Cell<(bool, bool)>,
}

// SAFETY: `on_core` is reached only through `with` and in `drop`, which both see to it that this is the home core.
unsafe impl Send for Txn {}
// SAFETY: as above.
unsafe impl Sync for Txn {}

/// The proxy's transaction has this until it is closed.
struct Own(Arc<Txn>);

impl Txn {
    pub fn of(transaction: &Transaction) -> Result<Arc<Self>> {
        if let Some(own) = transaction.context::<Own>() {
            return Ok(own.0.clone());
        }
        let (messages, scratch, session, status) = Default::default();
        let stores = (true, false).into();
        let on_core = OnCore { transaction: transaction.clone().into(), messages, scratch, session, status, stores };
        let (user_args, is_held, reenabled, hasty, mutex) = Default::default();
        let home = Worker::of_this_thread().unwrap_or_else(|| Worker::start(&transaction.core()));
        let txn = Arc::new(Self {
            kind: Kind::Txn,
            home,
            user_args,
            is_held,
            reenabled,
            hasty,
            mutex,
            on_core: ManuallyDrop::new(on_core),
        });
        transaction.context_or(|| Own(txn.clone()));
        hooks::add_late_ones(transaction)?;
        Ok(txn)
    }

    /// Runs `work` on the transaction's core. It and its result must hold nothing that is bound to a thread.
    pub fn with<T: Default>(&self, work: impl FnOnce(&Transaction, &OnCore) -> T) -> T {
        let work = || work(&self.on_core.transaction.borrow(), &self.on_core);
        if self.home.is_this_thread() {
            return work();
        }
        // SAFETY: the functions of the API pass and return only plain values and plugins' pointers.
        unsafe { self.home.call(work) }.unwrap_or_default()
    }

    /// Like [`with`](Self::with). A failure is logged, since many functions of the API have no result.
    pub fn act(&self, work: impl FnOnce(&Transaction) -> Result<()>) -> Code {
        let name = running::library().name;
        self.with(|transaction, _| {
            work(transaction).inspect_err(|why| tracing::warn!(throttled = true, "{name}: {why}")).into()
        })
    }

    pub fn mutex(&self) -> &'static Mutex {
        self.mutex.get_or_init(|| TSMutexCreate().share()).get()
    }

    /// Gives the live messages what plugins have changed.
    pub fn write_back(&self) -> Result<()> {
        self.with(|transaction, own| own.messages.store(transaction).err()).map_or(Ok(()), Err)
    }

    /// Before plugins are called with `transaction`, which may be a copy that hooks are tried on. Gives the one before.
    pub fn begin(&self, transaction: &Transaction) -> Entered<'_> {
        let earlier = self.on_home().transaction.replace(transaction.clone());
        self.on_home().messages.load(transaction);
        Entered(self, Some(earlier))
    }

    /// Sends a hook's event, and waits until the plugin has reenabled the transaction.
    pub async fn call(
        self: &Arc<Self>,
        transaction: &Transaction,
        hook: Hook,
        cont: &Arc<Cont>,
        event: Event,
    ) -> Result<Flow> {
        // A plugin may still hold it, from a hook whose wait was cancelled.
        while self.is_held.load(SeqCst) {
            self.reenabled.wait().await;
        }
        let locked = match cont.mutex().map(Mutex::try_lock) {
            Some(None) => cont.lock_on(&transaction.core()).await,
            locked => locked.flatten(),
        };
        if cont.is_destroyed() {
            return Ok(Flow::Continue);
        }
        let _entered = self.begin(transaction);
        self.reenabled.take();
        self.is_held.store(true, SeqCst);
        cont.call(event, Handle::owning(self.clone()).opaque());
        drop(locked);
        if self.hasty.get().is_some_and(|library| std::ptr::eq(*library, cont.library)) {
            TSHttpTxnReenable(Handle::borrowing(self), event::HTTP_CONTINUE);
        }
        let is_refused = self.reenabled.wait().await == event::HTTP_ERROR;
        self.conclude(transaction, hook, is_refused)
    }

    /// After a plugin's turn. A status that it has set counts if it refuses the request, or up to the end of remapping.
    pub fn conclude(&self, transaction: &Transaction, hook: Hook, is_refused: bool) -> Result<Flow> {
        self.write_back()?;
        let status = self.on_home().status.get().filter(|&status| hook <= Hook::Remap || is_refused && status >= 300);
        status.inspect(|&status| transaction.set_status(status));
        Ok(if is_refused && hook != Hook::Close { Flow::Refuse } else { Flow::Continue })
    }

    pub fn on_home(&self) -> &OnCore {
        assert!(self.home.is_this_thread(), "hooks are called on the transaction's core");
        &self.on_core
    }
}

/// Puts the transaction back that was there before a plugin's turn.
pub struct Entered<'a>(&'a Txn, Option<Transaction>);

impl Drop for Entered<'_> {
    fn drop(&mut self) {
        self.1.take().into_iter().for_each(|earlier| drop(self.0.on_home().transaction.replace(earlier)));
    }
}

impl Drop for Txn {
    fn drop(&mut self) {
        struct Leaving(#[expect(dead_code, reason = "it is only dropped")] OnCore);
        // SAFETY: it is only moved, until its own core drops it.
        unsafe impl Send for Leaving {}
        // SAFETY: this is the last use of it.
        let leaving = Leaving(unsafe { ManuallyDrop::take(&mut self.on_core) });
        if !self.home.is_this_thread() {
            self.home.post(move |_| drop(leaving));
        }
    }
}

impl OnCore {
    pub fn status(&self) -> Option<u16> {
        self.status.get()
    }

    fn scratch(&self) -> &Arc<Heap> {
        self.scratch.get_or_init(Heap::new)
    }

    pub fn text(&self, text: impl AsRef<[u8]>) -> Chars {
        Chars::of(self.scratch().text(text.as_ref()))
    }

    fn address(&self, address: Option<SocketAddr>) -> Address {
        address.map(|address| Address::of(self.scratch().keep(SockAddr::from(address)))).unwrap_or_default()
    }
}

#[unsafe(no_mangle)]
extern "C" fn TSHttpTxnReenable(txn: Handle<Txn>, event: c_int) {
    let own = txn.shared();
    if own.is_held.swap(false, SeqCst) {
        txn.release_now();
        own.reenabled.give(if event == event::HTTP_ERROR || event == event::ERROR {
            event::HTTP_ERROR
        } else {
            event::HTTP_CONTINUE
        });
    } else {
        own.hasty.get_or_init(running::library);
    }
}

#[unsafe(no_mangle)]
extern "C" fn TSHttpTxnSsnGet(txn: &Txn) -> Option<Handle<Session>> {
    txn.with(|transaction, own| Some(Handle::borrowing(own.session.get_or_init(|| Session::of(transaction)))))
}
