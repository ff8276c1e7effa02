//! Calls into a plugin, and knows meanwhile which one is running, for the report of a crash or of a call that blocks.

use std::cell::Cell;
use std::ffi::{c_int, c_void};
use std::io::{Cursor, Write};
use std::sync::OnceLock;
use std::{mem, ptr};

use crate::boundary::Opaque;
use crate::event::{self, Event};
use crate::library::Library;
use crate::worker::Worker;

const FATAL_SIGNALS: [c_int; 5] = [libc::SIGSEGV, libc::SIGBUS, libc::SIGILL, libc::SIGFPE, libc::SIGABRT];

/// What a plugin has been called for.
#[derive(Clone, Copy)]
pub enum Occasion {
    Function(&'static str),
    Event(Event),
}

pub type Call = (&'static Library, Occasion);

thread_local!(static RUNNING: Cell<Option<Call>> = const { Cell::new(None) });

static EARLIER_ACTIONS: OnceLock<[libc::sigaction; FATAL_SIGNALS.len()]> = OnceLock::new();

unsafe extern "C" {
    fn ringroad_call_plugin(function: Opaque, arguments: &[usize; 6]) -> usize;
}

impl Occasion {
    pub fn name(self) -> &'static str {
        match self {
            Self::Function(name) => name,
            Self::Event(event) => event::name(event),
        }
    }
}

/// The plugin that has called the API. It is not known on a thread that a plugin has made by itself.
pub fn library() -> &'static Library {
    RUNNING.get().map_or(Library::unknown(), |(library, _)| library)
}

/// Runs `work`, which runs the plugin's code.
pub fn within<T>(call: Call, work: impl FnOnce() -> T) -> T {
    let outer = RUNNING.replace(Some(call));
    let worker = Worker::of_this_thread().filter(|_| outer.is_none());
    worker.inspect(|worker| worker.note_call(Some(call)));
    let result = work();
    worker.inspect(|worker| worker.note_call(None));
    RUNNING.set(outer);
    result
}

/// Calls a function of a plugin's whose arguments are all integers or pointers.
pub fn call<const COUNT: usize>(call: Call, function: Opaque, given: [usize; COUNT]) -> usize {
    let mut arguments = [0; 6];
    arguments[..COUNT].copy_from_slice(&given);
    // SAFETY: the plugin has named the function for this purpose. Such arguments go in registers, so those that it does
    // not take do no harm.
    within(call, || unsafe { ringroad_call_plugin(function, &arguments) })
}

/// From now on, a fatal signal in a plugin names it, before the process reports the signal as it did.
pub fn name_plugins_that_crash() {
    // SAFETY: an all-zero action is valid, and the handler has the signature that `SA_SIGINFO` asks for.
    let install = |signal| unsafe {
        let (mut own, mut earlier): (libc::sigaction, libc::sigaction) = mem::zeroed();
        own.sa_sigaction = handle as *const () as usize;
        own.sa_flags = libc::SA_SIGINFO | libc::SA_ONSTACK;
        libc::sigfillset(&mut own.sa_mask);
        libc::sigaction(signal, &own, &mut earlier);
        earlier
    };
    EARLIER_ACTIONS.get_or_init(|| FATAL_SIGNALS.map(install));
}

extern "C" fn handle(signal: c_int, info: *mut libc::siginfo_t, context: *mut c_void) {
    let mut line = Cursor::new([0; 256]);
    if let Some((library, occasion)) = RUNNING.get() {
        let _ = writeln!(line, "ringroad: the C plugin {} has crashed in {}", library.name, occasion.name());
    }
    let position = FATAL_SIGNALS.iter().position(|&own| own == signal);
    let earlier = EARLIER_ACTIONS.get().zip(position).map(|(actions, position)| actions[position]);
    // SAFETY: these calls are allowed in a handler. `SA_SIGINFO` says that the earlier handler has this signature.
    unsafe {
        libc::write(libc::STDERR_FILENO, line.get_ref().as_ptr().cast(), line.position() as usize);
        match earlier.filter(|action| action.sa_flags & libc::SA_SIGINFO != 0) {
            Some(action) => {
                libc::sigaction(signal, &action, ptr::null_mut());
                mem::transmute::<usize, extern "C" fn(c_int, *mut libc::siginfo_t, *mut c_void)>(action.sa_sigaction)(
                    signal, info, context,
                );
            }
            None => {
                libc::signal(signal, libc::SIG_DFL);
                libc::raise(signal);
            }
        }
    }
}
