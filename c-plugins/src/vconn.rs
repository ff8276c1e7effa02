//! `TSVConn` and `TSVIO`: a plugin's end of a stream. It asks to read or to write, and a task on a core does that.

mod pump;

use std::ffi::c_int;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicI64, AtomicU64};
use std::sync::{Arc, OnceLock, Weak};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use ringroad_plugins::Connection;
use socket2::SockAddr;

pub use self::pump::{Sink, serve, write_to};
use crate::boundary::{Address, Handle, Opaque};
use crate::buffer::{Buffer, Reader};
use crate::continuation::{Answer, Cont};
use crate::user_args::Slots;
use crate::worker::Signal;

#[derive(Default)]
pub struct VConn {
    pub read: Vio,
    pub write: Vio,
    /// What a plugin has sent to it, or has answered to a hook about it.
    pub answer: Answer,
    /// For a transform: where its result goes, once it runs.
    pub output: OnceLock<Arc<Cont>>,
    /// Our end and the other one.
    pub addresses: OnceLock<(SockAddr, SockAddr)>,
    /// For a client's connection.
    pub connection: Option<Connection>,
    pub user_args: Slots,
    /// For an object that is read from the cache.
    pub object_bytes: AtomicU64,
    /// Whether the plugin's handle holds it, until it is closed.
    is_lent: AtomicBool,
    is_closed: AtomicBool,
    is_aborted: AtomicBool,
    timeouts: Mutex<Timeouts>,
    /// It has been closed, or a timeout has changed.
    changed: Signal,
}

#[derive(Default)]
struct Timeouts {
    deadline: Option<Instant>,
    /// With when it was last used.
    inactivity: Option<(Duration, Instant)>,
}

/// One direction.
#[derive(Default)]
pub struct Vio {
    operation: Mutex<Operation>,
    /// Counts the operations.
    number: AtomicU64,
    pub wanted_bytes: AtomicI64,
    pub done_bytes: AtomicI64,
    is_shut: AtomicBool,
    pub reenabled: Signal,
}

#[derive(Clone, Default)]
struct Operation {
    vconn: Weak<Cont>,
    cont: Option<Arc<Cont>>,
    buffer: Option<Arc<Buffer>>,
    reader: Option<Arc<Reader>>,
}

impl Cont {
    /// One of the host's, for a plugin to read and write.
    pub fn stream() -> Arc<Self> {
        Self::new(Opaque::NULL, None, Some(VConn::default()))
    }

    /// The plugin's handle, which is valid until it closes the stream.
    pub fn lend(self: &Arc<Self>) -> Handle<Self> {
        self.vconn().is_lent.store(true, SeqCst);
        Handle::owning(self.clone())
    }

    pub fn vconn(&self) -> &VConn {
        self.vconn.as_ref().expect("a plugin has given a TSCont where a TSVConn is needed")
    }
}

impl VConn {
    pub fn of_client(connection: Connection) -> Self {
        let addresses = (connection.local.into(), connection.client.into()).into();
        Self { addresses, connection: Some(connection), ..Self::default() }
    }

    pub fn is_closed(&self) -> bool {
        self.is_closed.load(SeqCst)
    }

    /// No event comes afterwards. False if it was closed already.
    pub fn close(&self) -> bool {
        let was_open = !self.is_closed.swap(true, SeqCst);
        self.read.shut();
        self.write.shut();
        self.changed.raise();
        was_open
    }

    /// Lets go of the continuations, which may hold this one in turn.
    pub fn forget_plugin(&self) {
        self.output.get().inspect(|output| output.vconn().forget_plugin());
        for vio in [&self.read, &self.write] {
            drop(std::mem::take(&mut *vio.operation.lock()));
        }
    }

    fn note_activity(&self) {
        self.timeouts.lock().inactivity.iter_mut().for_each(|(_, since)| *since = Instant::now());
    }

    fn change_timeouts(&self, change: impl FnOnce(&mut Timeouts)) {
        change(&mut self.timeouts.lock());
        self.changed.raise();
    }
}

impl Vio {
    pub fn begin_writing(&self, vconn: &Arc<Cont>, cont: Option<Arc<Cont>>, reader: Option<Arc<Reader>>, len: i64) {
        let buffer = reader.as_ref().and_then(|reader| reader.buffer());
        self.begin(Operation { vconn: Arc::downgrade(vconn), cont, buffer, reader }, len);
    }

    fn begin(&self, operation: Operation, len: i64) {
        let earlier = std::mem::replace(&mut *self.operation.lock(), operation);
        self.number.fetch_add(1, SeqCst);
        self.wanted_bytes.store(len, SeqCst);
        self.done_bytes.store(0, SeqCst);
        self.reenabled.raise();
        drop(earlier);
    }

    /// A plugin sees that by the missing buffer.
    pub fn shut(&self) {
        self.is_shut.store(true, SeqCst);
        let buffer = self.operation.lock().buffer.take();
        self.reenabled.raise();
        drop(buffer);
    }

    pub fn cont(&self) -> Option<Arc<Cont>> {
        self.operation.lock().cont.clone()
    }

    fn left_bytes(&self) -> i64 {
        self.wanted_bytes.load(SeqCst).saturating_sub(self.done_bytes.load(SeqCst))
    }
}

fn nanoseconds(count: i64) -> Duration {
    Duration::from_nanos(count.max(0) as u64)
}

#[unsafe(no_mangle)]
extern "C" fn TSVConnRead(
    vconn: Handle<Cont>,
    cont: Option<Handle<Cont>>,
    buffer: Option<Handle<Buffer>>,
    len: i64,
) -> Opaque {
    let (cont, buffer, vio) = (cont.map(Handle::shared), buffer.map(Handle::shared), &vconn.vconn().read);
    vio.begin(Operation { vconn: Arc::downgrade(&vconn.shared()), cont, buffer, reader: None }, len);
    Opaque::of(vio)
}

#[unsafe(no_mangle)]
extern "C" fn TSVConnWrite(
    vconn: Handle<Cont>,
    cont: Option<Handle<Cont>>,
    reader: Option<Handle<Reader>>,
    len: i64,
) -> Opaque {
    let vio = &vconn.vconn().write;
    vio.begin_writing(&vconn.shared(), cont.map(Handle::shared), reader.map(Handle::shared), len);
    Opaque::of(vio)
}

#[unsafe(no_mangle)]
extern "C" fn TSVConnReadVIOGet(vconn: &Cont) -> &Vio {
    &vconn.vconn().read
}

#[unsafe(no_mangle)]
extern "C" fn TSVConnWriteVIOGet(vconn: &Cont) -> &Vio {
    &vconn.vconn().write
}

#[unsafe(no_mangle)]
extern "C" fn TSVConnClosedGet(vconn: &Cont) -> c_int {
    vconn.vconn.as_ref().is_some_and(|vconn| vconn.is_closed()).into()
}

#[unsafe(no_mangle)]
extern "C" fn TSVConnClose(vconn: Handle<Cont>) {
    vconn.vconn().close();
    if vconn.vconn().is_lent.swap(false, SeqCst) {
        vconn.vconn().forget_plugin();
        vconn.release();
    }
}

#[unsafe(no_mangle)]
extern "C" fn TSVConnAbort(vconn: Handle<Cont>, _error: c_int) {
    vconn.vconn().is_aborted.store(true, SeqCst);
    TSVConnClose(vconn);
}

#[unsafe(no_mangle)]
extern "C" fn TSVConnShutdown(vconn: &Cont, ends_reading: c_int, ends_writing: c_int) {
    let all = [(ends_reading, &vconn.vconn().read), (ends_writing, &vconn.vconn().write)];
    all.into_iter().filter(|(ends, _)| *ends != 0).for_each(|(_, vio)| vio.shut());
}

#[unsafe(no_mangle)]
extern "C" fn TSVConnActiveTimeoutSet(vconn: &Cont, limit: i64) {
    vconn
        .vconn()
        .change_timeouts(|all| all.deadline = Instant::now().checked_add(nanoseconds(limit)).filter(|_| limit > 0));
}

#[unsafe(no_mangle)]
extern "C" fn TSVConnActiveTimeoutCancel(vconn: &Cont) {
    TSVConnActiveTimeoutSet(vconn, 0);
}

#[unsafe(no_mangle)]
extern "C" fn TSVConnInactivityTimeoutSet(vconn: &Cont, limit: i64) {
    vconn.vconn().change_timeouts(|all| all.inactivity = (limit > 0).then(|| (nanoseconds(limit), Instant::now())));
}

#[unsafe(no_mangle)]
extern "C" fn TSVConnInactivityTimeoutCancel(vconn: &Cont) {
    TSVConnInactivityTimeoutSet(vconn, 0);
}

#[unsafe(no_mangle)]
extern "C" fn TSNetVConnLocalAddrGet(vconn: &Cont) -> Address {
    vconn.vconn().addresses.get().map(|(local, _)| Address::of(local)).unwrap_or_default()
}

#[unsafe(no_mangle)]
extern "C" fn TSNetVConnRemoteAddrGet(vconn: &Cont) -> Address {
    vconn.vconn().addresses.get().map(|(_, remote)| Address::of(remote)).unwrap_or_default()
}

#[unsafe(no_mangle)]
extern "C" fn TSVIOReenable(vio: &Vio) {
    vio.reenabled.raise();
}

#[unsafe(no_mangle)]
extern "C" fn TSVIOBufferGet(vio: &Vio) -> Option<Handle<Buffer>> {
    vio.operation.lock().buffer.as_ref().map(Handle::borrowing)
}

#[unsafe(no_mangle)]
extern "C" fn TSVIOReaderGet(vio: &Vio) -> Option<Handle<Reader>> {
    vio.operation.lock().reader.as_ref().map(Handle::borrowing)
}

#[unsafe(no_mangle)]
extern "C" fn TSVIOContGet(vio: &Vio) -> Option<Handle<Cont>> {
    vio.operation.lock().cont.as_ref().map(Handle::borrowing)
}

#[unsafe(no_mangle)]
extern "C" fn TSVIOVConnGet(vio: &Vio) -> Option<Handle<Cont>> {
    vio.operation.lock().vconn.upgrade().as_ref().map(Handle::borrowing)
}

#[unsafe(no_mangle)]
extern "C" fn TSVIOMutexGet(vio: &Vio) -> Option<&'static crate::mutex::Mutex> {
    vio.operation.lock().cont.as_ref()?.mutex()
}

#[unsafe(no_mangle)]
extern "C" fn TSVIONBytesGet(vio: &Vio) -> i64 {
    vio.wanted_bytes.load(SeqCst)
}

#[unsafe(no_mangle)]
extern "C" fn TSVIONBytesSet(vio: &Vio, len: i64) {
    vio.wanted_bytes.store(len, SeqCst);
}

#[unsafe(no_mangle)]
extern "C" fn TSVIONDoneGet(vio: &Vio) -> i64 {
    vio.done_bytes.load(SeqCst)
}

#[unsafe(no_mangle)]
extern "C" fn TSVIONDoneSet(vio: &Vio, len: i64) {
    vio.done_bytes.store(len, SeqCst);
}

#[unsafe(no_mangle)]
extern "C" fn TSVIONTodoGet(vio: &Vio) -> i64 {
    vio.left_bytes()
}
