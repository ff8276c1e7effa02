//! The API's hooks, where each comes among the proxy's, and the lists that plugins add to.

use std::cell::RefCell;
use std::ffi::c_int;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use parking_lot::RwLock;
use ringroad_plugins::{Flow, Hook, Result, Transaction};

use crate::boundary::{Chars, Handle};
use crate::continuation::Cont;
use crate::event::{self, Event};
use crate::names::interned;
use crate::transform::{self, Role};
use crate::txn::Txn;

/// `TSHttpHookID`, in its order.
const ALL: [(&str, Point); 28] = {
    use Point::{Body, Connection, Never, Transaction as At};
    [
        ("TS_HTTP_READ_REQUEST_HDR_HOOK", At(Hook::ReadRequest, event::HTTP_READ_REQUEST_HDR)),
        ("TS_HTTP_OS_DNS_HOOK", At(Hook::Dns, event::HTTP_OS_DNS)),
        ("TS_HTTP_SEND_REQUEST_HDR_HOOK", At(Hook::SendRequest, event::HTTP_SEND_REQUEST_HDR)),
        ("TS_HTTP_READ_CACHE_HDR_HOOK", At(Hook::ReadCache, event::HTTP_READ_CACHE_HDR)),
        ("TS_HTTP_READ_RESPONSE_HDR_HOOK", At(Hook::ReadResponse, event::HTTP_READ_RESPONSE_HDR)),
        ("TS_HTTP_SEND_RESPONSE_HDR_HOOK", At(Hook::SendResponse, event::HTTP_SEND_RESPONSE_HDR)),
        ("TS_HTTP_REQUEST_TRANSFORM_HOOK", Body(Role::Request)),
        ("TS_HTTP_RESPONSE_TRANSFORM_HOOK", Body(Role::Response)),
        ("TS_HTTP_SELECT_ALT_HOOK", Never),
        ("TS_HTTP_TXN_START_HOOK", At(Hook::Start, event::HTTP_TXN_START)),
        ("TS_HTTP_TXN_CLOSE_HOOK", At(Hook::Close, event::HTTP_TXN_CLOSE)),
        ("TS_HTTP_SSN_START_HOOK", Connection(event::HTTP_SSN_START)),
        ("TS_HTTP_SSN_CLOSE_HOOK", Connection(event::HTTP_SSN_CLOSE)),
        ("TS_HTTP_CACHE_LOOKUP_COMPLETE_HOOK", At(Hook::CacheLookupComplete, event::HTTP_CACHE_LOOKUP_COMPLETE)),
        ("TS_HTTP_PRE_REMAP_HOOK", At(Hook::PreRemap, event::HTTP_PRE_REMAP)),
        ("TS_HTTP_POST_REMAP_HOOK", At(Hook::PostRemap, event::HTTP_POST_REMAP)),
        ("TS_HTTP_RESPONSE_CLIENT_HOOK", Body(Role::Observer)),
        ("TS_VCONN_START_HOOK", Connection(event::VCONN_START)),
        ("TS_VCONN_CLOSE_HOOK", Connection(event::VCONN_CLOSE)),
        ("TS_SSL_CLIENT_HELLO_HOOK", Connection(event::SSL_CLIENT_HELLO)),
        ("TS_SSL_CERT_HOOK", Connection(event::SSL_CERT)),
        ("TS_SSL_SERVERNAME_HOOK", Connection(event::SSL_SERVERNAME)),
        ("TS_SSL_VERIFY_SERVER_HOOK", Never),
        ("TS_SSL_VERIFY_CLIENT_HOOK", Never),
        ("TS_SSL_SESSION_HOOK", Never),
        ("TS_VCONN_OUTBOUND_START_HOOK", Never),
        ("TS_VCONN_OUTBOUND_CLOSE_HOOK", Never),
        // The body has been read by then.
        (
            "TS_HTTP_REQUEST_BUFFER_READ_COMPLETE_HOOK",
            At(Hook::CacheLookupComplete, event::HTTP_REQUEST_BUFFER_COMPLETE),
        ),
    ]
};

#[derive(Clone, Copy, PartialEq)]
pub enum Point {
    Transaction(Hook, Event),
    Connection(Event),
    Body(Role),
    Never,
}

/// A continuation on a hook.
#[derive(Clone)]
pub struct Entry {
    pub name: &'static str,
    pub point: Point,
    pub cont: Arc<Cont>,
}

/// The global hooks that were added outside any `TSPluginInit`.
static LATE: RwLock<Vec<Entry>> = RwLock::new(Vec::new());
static HAS_LATE: AtomicBool = AtomicBool::new(false);

thread_local!(static COLLECTED: RefCell<Option<Vec<Entry>>> = const { RefCell::new(None) });

impl Entry {
    pub fn new(number: c_int, cont: Handle<Cont>) -> Self {
        let known = usize::try_from(number).ok().and_then(|position| ALL.get(position));
        let (name, point) = known.copied().unwrap_or(("an unknown hook", Point::Never));
        Self { name, point, cont: cont.shared() }
    }

    /// Calls the plugin, if this is its hook.
    pub async fn call(&self, transaction: &Transaction, hook: Hook) -> Result<Flow> {
        match self.point {
            Point::Transaction(_, event::HTTP_REQUEST_BUFFER_COMPLETE) if transaction.request_body().is_none() => {
                Ok(Flow::Continue)
            }
            Point::Transaction(own, event) if own == hook => {
                Txn::of(transaction)?.call(transaction, hook, &self.cont, event).await
            }
            _ => Ok(Flow::Continue),
        }
    }

    pub fn add_to(self, transaction: &Transaction) -> Result<()> {
        let Point::Transaction(hook, _) = self.point else { return Ok(()) };
        self.cont.library.prepare(transaction);
        transaction.on(hook, async move |transaction| self.call(&transaction, hook).await)
    }
}

/// The global hooks that `init` adds.
pub fn collect(init: impl FnOnce()) -> Vec<Entry> {
    COLLECTED.set(Some(Vec::new()));
    init();
    COLLECTED.take().unwrap_or_default()
}

pub fn add_late_ones(transaction: &Transaction) -> Result<()> {
    if HAS_LATE.load(SeqCst) {
        LATE.read().iter().try_for_each(|entry| entry.clone().add_to(transaction))
    } else {
        Ok(())
    }
}

#[unsafe(no_mangle)]
extern "C" fn TSHttpHookAdd(number: c_int, cont: Handle<Cont>) {
    let entry = Entry::new(number, cont);
    COLLECTED.with_borrow_mut(|collected| match (collected, entry.point) {
        (Some(collected), _) => collected.push(entry),
        (None, Point::Transaction(..)) => {
            LATE.write().push(entry);
            HAS_LATE.store(true, SeqCst);
        }
        (None, _) => tracing::error!("{}: {} can be added only in TSPluginInit", cont.library.name, entry.name),
    });
}

#[unsafe(no_mangle)]
extern "C" fn TSHttpTxnHookAdd(txn: Handle<Txn>, number: c_int, cont: Handle<Cont>) {
    let entry = Entry::new(number, cont);
    txn.act(|transaction| match entry.point {
        Point::Transaction(..) => entry.add_to(transaction),
        Point::Body(role) => transform::add(txn.shared(), transaction, entry.cont, role),
        _ => Err(format!("{} is never called for a transaction", entry.name).into()),
    });
}

#[unsafe(no_mangle)]
extern "C" fn TSHttpHookNameLookup(number: c_int) -> Chars {
    interned(usize::try_from(number).ok().and_then(|position| ALL.get(position)).map_or("unknown hook", |hook| hook.0))
}
