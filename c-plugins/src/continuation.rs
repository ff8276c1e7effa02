//! `TSCont`: a plugin's function with its data and its mutex. A `TSVConn` is one too, as plugins expect.

use std::ffi::c_int;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicI32, AtomicUsize};

use ringroad_plugins::Core;

use crate::boundary::{Handle, Opaque};
use crate::event::{self, Event};
use crate::library::Library;
use crate::mutex::{Locked, Mutex, Shared};
use crate::running::{self, Occasion};
use crate::session::Session;
use crate::txn::Txn;
use crate::vconn::VConn;
use crate::worker::{self, Signal, Worker};

/// Some functions take any of these, and plugins cast a transaction to a continuation. So each begins with its kind.
#[repr(u8)]
#[derive(Clone, Copy)]
pub enum Kind {
    Cont,
    Txn,
    Session,
}

/// A pointer to one of those.
#[repr(transparent)]
pub struct AnyObject(*const Kind);

pub enum Object<'a> {
    Cont(&'a Cont),
    Txn(&'a Txn),
    Session(&'a Session),
}

impl AnyObject {
    pub fn get(&self) -> Option<Object<'_>> {
        // SAFETY: the plugin has given null or one of the three, and the first byte says which.
        unsafe {
            Some(match self.0.as_ref()? {
                Kind::Cont => Object::Cont(&*self.0.cast()),
                Kind::Txn => Object::Txn(&*self.0.cast()),
                Kind::Session => Object::Session(&*self.0.cast()),
            })
        }
    }
}

#[repr(C)]
pub struct Cont {
    kind: Kind,
    /// Null for one of the host's, which only notes its events in [`VConn::answer`].
    function: Opaque,
    pub library: &'static Library,
    data: AtomicUsize,
    mutex: Option<Shared>,
    is_destroyed: AtomicBool,
    /// The core that its scheduled events come on.
    pub affinity: parking_lot::Mutex<Option<&'static Worker>>,
    pub vconn: Option<Box<VConn>>,
}

/// An event that a plugin sends back, from any thread, to the one task that waits for it.
#[derive(Default)]
pub struct Answer {
    event: AtomicI32,
    signal: Signal,
}

impl Cont {
    pub fn new(function: Opaque, mutex: Option<&'static Mutex>, vconn: Option<VConn>) -> Arc<Self> {
        let (data, is_destroyed, affinity) = Default::default();
        let (library, mutex, vconn) = (running::library(), mutex.map(Mutex::share), vconn.map(Box::new));
        Arc::new(Self { kind: Kind::Cont, function, library, data, mutex, is_destroyed, affinity, vconn })
    }

    pub fn is_destroyed(&self) -> bool {
        self.is_destroyed.load(SeqCst)
    }

    pub fn mutex(&self) -> Option<&'static Mutex> {
        self.mutex.as_ref().map(Shared::get)
    }

    pub async fn lock_on(&self, core: &Core) -> Option<Locked> {
        Some(self.mutex()?.lock_on(core).await)
    }

    /// For whoever holds its mutex. One that has been destroyed is not called.
    pub fn call(self: &Arc<Self>, event: Event, data: Opaque) -> c_int {
        if self.function == Opaque::NULL {
            self.vconn.iter().for_each(|vconn| vconn.answer.give(event));
            return 0;
        } else if self.is_destroyed() {
            return 0;
        }
        let arguments = [Handle::borrowing(self).opaque().0, event as usize, data.0];
        running::call((self.library, Occasion::Event(event)), self.function, arguments) as c_int
    }

    /// Calls it on a core, as soon as its mutex is free.
    pub async fn deliver(self: &Arc<Self>, core: &Core, event: Event, data: Opaque) {
        let _locked = self.lock_on(core).await;
        self.call(event, data);
    }

    /// Calls it on a thread that may block.
    pub fn deliver_blocking(self: &Arc<Self>, event: Event, data: Opaque) -> c_int {
        let _locked = self.mutex().map(Mutex::lock);
        self.call(event, data)
    }

    /// Has it called soon. `kept` lives until then.
    pub fn post(self: Arc<Self>, event: Event, kept: impl Send + 'static) {
        worker::spawn(None, async move |core| {
            self.deliver(&core, event, Opaque::NULL).await;
            drop(kept);
        });
    }
}

impl Answer {
    /// That there is room for more is no news beside any other event.
    pub fn give(&self, event: Event) {
        let replace = |earlier| (earlier == event::NONE || event != event::VCONN_WRITE_READY).then_some(event);
        let _ = self.event.fetch_update(SeqCst, SeqCst, replace);
        self.signal.raise();
    }

    pub fn take(&self) -> Option<Event> {
        Some(self.event.swap(event::NONE, SeqCst)).filter(|&event| event != event::NONE)
    }

    pub async fn wait(&self) -> Event {
        loop {
            match self.take() {
                Some(event) => return event,
                None => self.signal.wait().await,
            }
        }
    }
}

#[unsafe(no_mangle)]
extern "C" fn TSContCreate(function: Opaque, mutex: Option<&'static Mutex>) -> Handle<Cont> {
    Handle::owning(Cont::new(function, mutex, None))
}

#[unsafe(no_mangle)]
extern "C" fn TSContDestroy(cont: Handle<Cont>) {
    if !cont.is_destroyed.swap(true, SeqCst) {
        cont.vconn.iter().for_each(|vconn| vconn.forget_plugin());
        cont.release();
    }
}

#[unsafe(no_mangle)]
extern "C" fn TSContDataSet(cont: &Cont, data: Opaque) {
    cont.data.store(data.0, SeqCst);
}

#[unsafe(no_mangle)]
extern "C" fn TSContDataGet(cont: &Cont) -> Opaque {
    Opaque(cont.data.load(SeqCst))
}

#[unsafe(no_mangle)]
extern "C" fn TSContMutexGet(object: AnyObject) -> Option<&'static Mutex> {
    match object.get()? {
        Object::Cont(cont) => cont.mutex(),
        Object::Txn(txn) => Some(txn.mutex()),
        Object::Session(_) => None,
    }
}

#[unsafe(no_mangle)]
extern "C" fn TSContCall(cont: Option<Handle<Cont>>, event: Event, data: Opaque) -> c_int {
    cont.map_or(0, |cont| cont.shared().deliver_blocking(event, data))
}

#[unsafe(no_mangle)]
extern "C" fn TSContThreadAffinitySet(cont: &Cont, worker: Option<&'static Worker>) -> crate::boundary::Code {
    *cont.affinity.lock() = worker;
    worker.into()
}

#[unsafe(no_mangle)]
extern "C" fn TSContThreadAffinityGet(cont: &Cont) -> Option<&'static Worker> {
    *cont.affinity.lock()
}

#[unsafe(no_mangle)]
extern "C" fn TSContThreadAffinityClear(cont: &Cont) {
    cont.affinity.lock().take();
}
