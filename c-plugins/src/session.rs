//! `TSHttpSsn`: a client's connection, with its hooks. Those of TLS come once the handshake is done.

use std::cell::RefCell;
use std::collections::HashMap;
use std::ffi::c_int;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use parking_lot::Mutex;
use ringroad_plugins::{Connection, Core, Flow, Hook, Result, TlsFacts, Transaction};

use crate::boundary::{Address, Chars, Code, Handle, Opaque, Out, retire};
use crate::continuation::{Answer, Cont, Kind};
use crate::event::{self, Event};
use crate::hooks::{Entry, Point};
use crate::names::interned;
use crate::user_args::Slots;
use crate::vconn::VConn;

const AT_START: [Event; 5] =
    [event::VCONN_START, event::SSL_CLIENT_HELLO, event::SSL_SERVERNAME, event::SSL_CERT, event::HTTP_SSN_START];
const AT_CLOSE: [Event; 2] = [event::HTTP_SSN_CLOSE, event::VCONN_CLOSE];

#[repr(C)]
pub struct Session {
    kind: Kind,
    client: Arc<Cont>,
    pub user_args: Slots,
    hooks: Mutex<Vec<Entry>>,
    transactions: AtomicU64,
    reenabled: Answer,
}

thread_local! {
    /// By the ids of their connections, each with how many plugins have yet to see its close.
    static OPEN: RefCell<HashMap<u64, (Arc<Session>, usize)>> = RefCell::default();
}

impl Session {
    fn new(connection: Connection) -> Arc<Self> {
        let (user_args, hooks, transactions, reenabled) = Default::default();
        let client = Cont::new(Opaque::NULL, None, Some(VConn::of_client(connection)));
        Arc::new(Self { kind: Kind::Session, client, user_args, hooks, transactions, reenabled })
    }

    pub fn of(transaction: &Transaction) -> Arc<Self> {
        let connection = transaction.connection();
        let count = connection.transactions;
        let open = || OPEN.with_borrow(|open| Some(open.get(&connection.id)?.0.clone()));
        let session = transaction.connection_context_or(|| open().unwrap_or_else(|| Self::new(connection.clone())));
        session.transactions.store(count, SeqCst);
        Arc::clone(&session)
    }

    /// Gives a transaction the hooks that `library` has added to its session.
    pub fn add_hooks_to(transaction: &Transaction, library: &'static crate::library::Library) -> Result<()> {
        let hooks = Self::of(transaction).hooks.lock().clone();
        hooks
            .into_iter()
            .filter(|entry| std::ptr::eq(entry.cont.library, library))
            .try_for_each(|it| it.add_to(transaction))
    }

    /// Calls one global plugin's `hooks` for the start or the close of a connection, and then the session's own.
    pub async fn run_hooks(hooks: &[Entry], hook: Hook, connection: &Connection, core: &Core) -> Flow {
        let is_start = hook == Hook::ConnectionStart;
        let session = OPEN.with_borrow_mut(|open| {
            let (session, waiting) = open.entry(connection.id).or_insert_with(|| (Self::new(connection.clone()), 0));
            *waiting = if is_start { *waiting + 1 } else { waiting.saturating_sub(1) };
            let session = session.clone();
            if *waiting == 0 {
                open.remove(&connection.id).into_iter().for_each(|(session, _)| retire(session));
            }
            session
        });
        let own = if is_start { Vec::new() } else { std::mem::take(&mut *session.hooks.lock()) };
        for &event in if is_start { &AT_START[..] } else { &AT_CLOSE } {
            let (subject, answer) = match event {
                event::HTTP_SSN_START | event::HTTP_SSN_CLOSE => (Opaque::of(&*session), &session.reenabled),
                _ if connection.tls.is_none() => continue,
                _ => (Opaque::of(&*session.client), &session.client.vconn().answer),
            };
            for entry in
                hooks.iter().chain(&own).filter(|it| it.point == Point::Connection(event) && !it.cont.is_destroyed())
            {
                answer.take();
                entry.cont.deliver(core, event, subject).await;
                // Nobody waits for the answer to the close of TLS.
                if event != event::VCONN_CLOSE
                    && matches!(answer.wait().await, event::ERROR | event::HTTP_ERROR)
                    && is_start
                {
                    return Flow::Refuse;
                }
            }
        }
        Flow::Continue
    }

    fn connection(&self) -> &Connection {
        self.client.vconn().connection.as_ref().expect("a session has a connection")
    }
}

pub fn give_protocols(all: &[&str], room: c_int, tags: Out<Chars>, count: Out<c_int>) -> Code {
    let given: Vec<_> = all.iter().take(room.max(0) as usize).map(|tag| interned(tag)).collect();
    tags.fill(&given);
    count.give(Some(given.len() as c_int))
}

pub fn protocol_beginning_with(all: &[&str], start: Chars) -> Chars {
    all.iter().find(|tag| tag.as_bytes().starts_with(start.bytes(-1))).map_or(Chars::NULL, |tag| interned(tag))
}

fn tls(vconn: Option<&Cont>) -> Option<&TlsFacts> {
    vconn?.vconn().connection.as_ref()?.tls.as_ref()
}

#[unsafe(no_mangle)]
extern "C" fn TSHttpSsnHookAdd(session: &Session, number: c_int, cont: Handle<Cont>) {
    session.hooks.lock().push(Entry::new(number, cont));
}

#[unsafe(no_mangle)]
extern "C" fn TSHttpSsnReenable(session: &Session, event: Event) {
    session.reenabled.give(if event == event::NONE { event::CONTINUE } else { event });
}

#[unsafe(no_mangle)]
extern "C" fn TSVConnReenable(vconn: &Cont) {
    TSVConnReenableEx(vconn, event::CONTINUE);
}

#[unsafe(no_mangle)]
extern "C" fn TSVConnReenableEx(vconn: &Cont, event: Event) {
    vconn.vconn().answer.give(if event == event::NONE { event::CONTINUE } else { event });
}

#[unsafe(no_mangle)]
extern "C" fn TSHttpSsnIdGet(session: &Session) -> u64 {
    session.connection().id
}

#[unsafe(no_mangle)]
extern "C" fn TSHttpSsnTransactionCount(session: &Session) -> c_int {
    session.transactions.load(SeqCst) as c_int
}

#[unsafe(no_mangle)]
extern "C" fn TSHttpSsnIsInternal(session: &Session) -> c_int {
    session.connection().is_internal.into()
}

#[unsafe(no_mangle)]
extern "C" fn TSHttpSsnClientVConnGet(session: &Session) -> Handle<Cont> {
    Handle::borrowing(&session.client)
}

#[unsafe(no_mangle)]
extern "C" fn TSHttpSsnClientAddrGet(session: &Session) -> Address {
    session.client.vconn().addresses.get().map(|(_, remote)| Address::of(remote)).unwrap_or_default()
}

#[unsafe(no_mangle)]
extern "C" fn TSHttpSsnIncomingAddrGet(session: &Session) -> Address {
    session.client.vconn().addresses.get().map(|(local, _)| Address::of(local)).unwrap_or_default()
}

#[unsafe(no_mangle)]
extern "C" fn TSHttpSsnClientFdGet(session: &Session, descriptor: Out<c_int>) -> Code {
    descriptor.give(session.connection().descriptor)
}

#[unsafe(no_mangle)]
extern "C" fn TSHttpSsnClientProtocolStackGet(
    session: &Session,
    room: c_int,
    tags: Out<Chars>,
    count: Out<c_int>,
) -> Code {
    give_protocols(&session.connection().protocols, room, tags, count)
}

#[unsafe(no_mangle)]
extern "C" fn TSHttpSsnClientProtocolStackContains(session: &Session, start: Chars) -> Chars {
    protocol_beginning_with(&session.connection().protocols, start)
}

#[unsafe(no_mangle)]
extern "C" fn TSVConnFdGet(vconn: &Cont) -> c_int {
    vconn.vconn().connection.as_ref().and_then(|connection| connection.descriptor).unwrap_or(-1)
}

#[unsafe(no_mangle)]
extern "C" fn TSVConnIsSsl(vconn: Option<&Cont>) -> c_int {
    tls(vconn).is_some().into()
}

#[unsafe(no_mangle)]
extern "C" fn TSVConnIsSslReused(vconn: Option<&Cont>) -> c_int {
    tls(vconn).is_some_and(|tls| tls.is_resumed).into()
}

#[unsafe(no_mangle)]
extern "C" fn TSVConnSslSniGet(vconn: Option<&Cont>, len: Out<c_int>) -> Chars {
    len.measure(tls(vconn).map_or(b"", |tls| tls.server_name.as_bytes()))
}

#[unsafe(no_mangle)]
extern "C" fn TSVConnSslCipherGet(vconn: Option<&Cont>) -> Chars {
    tls(vconn).map_or(Chars::NULL, |tls| interned(tls.cipher))
}

#[unsafe(no_mangle)]
extern "C" fn TSVConnSslProtocolGet(vconn: Option<&Cont>) -> Chars {
    tls(vconn).map_or(Chars::NULL, |tls| interned(tls.version))
}

#[unsafe(no_mangle)]
extern "C" fn TSVConnSslCurveGet(vconn: Option<&Cont>) -> Chars {
    tls(vconn).map_or(Chars::NULL, |tls| interned(tls.group))
}
