//! `TSMutex`: a lock that its holder may take again, and that continuations share.

use std::cell::RefCell;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use parking_lot::lock_api::RawReentrantMutex;
use parking_lot::{RawMutex, RawThreadId};
use ringroad_plugins::Core;

use crate::boundary::Code;
use crate::worker::{WAITING_STEP, Worker};

/// How long an event waits before it tries again for a mutex that another thread has.
const RETRY_PERIOD: Duration = Duration::from_millis(1);
const SPARE_ON_THREAD: usize = 256;

/// A mutex is never freed, only used again. By the API, one ends with the last continuation that has it, and plugins
/// that go on using it must not crash.
pub struct Mutex {
    lock: RawReentrantMutex<RawMutex, RawThreadId>,
    /// How many continuations have it.
    users: AtomicUsize,
}

/// A continuation's hold on its mutex.
pub struct Shared(&'static Mutex);

/// Unlocks when it is dropped.
pub struct Locked(&'static Mutex, std::marker::PhantomData<*const ()>);

static SPARE: parking_lot::Mutex<Vec<&'static Mutex>> = parking_lot::Mutex::new(Vec::new());

/// Those that one thread has to itself, until it ends.
#[derive(Default)]
struct OwnSpare(RefCell<Vec<&'static Mutex>>);

thread_local!(static OWN_SPARE: OwnSpare = OwnSpare::default());

impl Drop for OwnSpare {
    fn drop(&mut self) {
        SPARE.lock().append(self.0.get_mut());
    }
}

impl Mutex {
    pub fn try_lock(&'static self) -> Option<Locked> {
        self.lock.try_lock().then(|| Locked(self, std::marker::PhantomData))
    }

    /// Blocks this thread. The holder may be waiting for this core to answer a call.
    pub fn lock(&'static self) -> Locked {
        while !self.lock.try_lock_for(WAITING_STEP) {
            Worker::of_this_thread().inspect(|worker| worker.answer_calls());
        }
        Locked(self, std::marker::PhantomData)
    }

    /// Lets the core do other work meanwhile.
    pub async fn lock_on(&'static self, core: &Core) -> Locked {
        loop {
            match self.try_lock() {
                Some(locked) => return locked,
                None => core.sleep(RETRY_PERIOD).await,
            }
        }
    }

    pub fn share(&'static self) -> Shared {
        self.users.fetch_add(1, SeqCst);
        Shared(self)
    }

    fn put_aside(&'static self) {
        let is_kept = OWN_SPARE.try_with(|spare| {
            let mut spare = spare.0.borrow_mut();
            (spare.len() < SPARE_ON_THREAD).then(|| spare.push(self)).is_some()
        });
        if is_kept != Ok(true) {
            SPARE.lock().push(self);
        }
    }
}

impl Shared {
    pub fn get(&self) -> &'static Mutex {
        self.0
    }
}

impl Drop for Shared {
    fn drop(&mut self) {
        if self.0.users.fetch_sub(1, SeqCst) == 1 {
            self.0.put_aside();
        }
    }
}

impl Drop for Locked {
    fn drop(&mut self) {
        TSMutexUnlock(self.0);
    }
}

#[unsafe(no_mangle)]
pub extern "C" fn TSMutexCreate() -> &'static Mutex {
    let spare = OWN_SPARE.try_with(|spare| spare.0.borrow_mut().pop()).ok().flatten().or_else(|| SPARE.lock().pop());
    spare.unwrap_or_else(|| Box::leak(Box::new(Mutex { lock: RawReentrantMutex::INIT, users: 0.into() })))
}

#[unsafe(no_mangle)]
extern "C" fn TSMutexDestroy(mutex: &'static Mutex) {
    drop(mutex.share());
}

#[unsafe(no_mangle)]
extern "C" fn TSMutexLock(mutex: &'static Mutex) {
    std::mem::forget(mutex.lock());
}

#[unsafe(no_mangle)]
extern "C" fn TSMutexLockTry(mutex: &'static Mutex) -> Code {
    mutex.lock.try_lock().into()
}

#[unsafe(no_mangle)]
extern "C" fn TSMutexUnlock(mutex: &'static Mutex) {
    if mutex.lock.is_owned_by_current_thread() {
        // SAFETY: this thread holds it.
        unsafe { mutex.lock.unlock() }
    }
}
