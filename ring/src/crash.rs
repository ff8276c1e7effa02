//! Reports a fatal signal with a line and a backtrace, and then lets the process die by it.
//!
//! The handler may neither allocate nor lock. So it writes one line, collects return addresses, and waits a bounded
//! time for a thread that was started beforehand to name and log them.

use std::ffi::{CStr, c_char, c_int, c_void};
use std::io::{self, Cursor, Write};
use std::sync::OnceLock;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::thread::{self, Thread};
use std::time::Duration;
use std::{mem, ptr};

use memmap2::MmapMut;

const FATAL_SIGNALS: [(c_int, &str); 5] = [
    (libc::SIGSEGV, "SIGSEGV"),
    (libc::SIGBUS, "SIGBUS"),
    (libc::SIGILL, "SIGILL"),
    (libc::SIGFPE, "SIGFPE"),
    (libc::SIGABRT, "SIGABRT"),
];
const MOST_FRAMES: usize = 64;
const MOST_LOGGED_FRAMES: usize = 16;
/// The handler waits for the report in so many pauses, which come to 10 seconds.
const MOST_PAUSES: u32 = 1000;
const PAUSE: Duration = Duration::from_millis(10);
/// A fault this close to a frame is taken for the end of the stack.
const OVERFLOW_DISTANCE_BYTES: usize = 64 << 10;
const SIGNAL_STACK_BYTES: usize = 64 << 10;

static REPORTER: OnceLock<Thread> = OnceLock::new();
/// Set by the first thread that gets a fatal signal. It alone writes what follows.
static HAS_CRASHED: AtomicBool = AtomicBool::new(false);
static SIGNAL_INDEX: AtomicUsize = AtomicUsize::new(0);
static FRAMES: [AtomicUsize; MOST_FRAMES] = [const { AtomicUsize::new(0) }; MOST_FRAMES];
static IS_OVERFLOW: AtomicBool = AtomicBool::new(false);
static IS_COLLECTED: AtomicBool = AtomicBool::new(false);
static IS_REPORTED: AtomicBool = AtomicBool::new(false);

/// From now on, a fatal signal leaves a line and a backtrace on standard error, and a summary in the diagnostics.
/// `flush` must wait until those are written.
pub fn report_fatal_signals(flush: impl FnOnce() + Send + 'static) -> io::Result<()> {
    let reporter = thread::Builder::new().name("crash report".into()).spawn(|| {
        while !IS_COLLECTED.load(SeqCst) {
            thread::park();
        }
        report_backtrace();
        flush();
        IS_REPORTED.store(true, SeqCst);
    })?;
    REPORTER.get_or_init(|| reporter.thread().clone());
    // The unwinder sets itself up at its first use, which is not safe in a handler.
    backtrace::trace(|_| true);
    // SAFETY: an all-zero action is valid, and the handler has the signature that `SA_SIGINFO` asks for.
    unsafe {
        let mut action: libc::sigaction = mem::zeroed();
        action.sa_sigaction = handle as *const () as usize;
        action.sa_flags = libc::SA_SIGINFO | libc::SA_ONSTACK;
        // A fault in the handler then ends the process at once.
        libc::sigfillset(&mut action.sa_mask);
        for (signal, _) in FATAL_SIGNALS {
            if libc::sigaction(signal, &action, ptr::null_mut()) != 0 {
                return Err(io::Error::last_os_error());
            }
        }
    }
    Ok(())
}

/// Room for the handler on this thread, until it is dropped. The standard library's may be as small as 8 KiB.
pub(crate) struct SignalStack {
    previous: libc::stack_t,
    _memory: MmapMut,
}

impl SignalStack {
    pub fn install() -> io::Result<Self> {
        let mut memory = MmapMut::map_anon(SIGNAL_STACK_BYTES)?;
        let stack = libc::stack_t { ss_sp: memory.as_mut_ptr().cast(), ss_flags: 0, ss_size: memory.len() };
        let mut previous = stack;
        // SAFETY: the memory stays mapped until `drop` has put the previous stack back, on this same thread.
        if unsafe { libc::sigaltstack(&stack, &mut previous) } != 0 {
            return Err(io::Error::last_os_error());
        }
        Ok(Self { previous, _memory: memory })
    }
}

impl Drop for SignalStack {
    fn drop(&mut self) {
        // SAFETY: the previous stack, if there was one, lasts as long as the thread.
        unsafe { libc::sigaltstack(&self.previous, ptr::null_mut()) };
    }
}

extern "C" fn handle(signal: c_int, info: *mut libc::siginfo_t, _context: *mut c_void) {
    if !HAS_CRASHED.swap(true, SeqCst) {
        // SAFETY: the kernel gives a valid `info`. A positive code means a fault, which has an address.
        let address = unsafe { ((*info).si_code > 0).then(|| (*info).si_addr().addr()) };
        let index = FATAL_SIGNALS.iter().position(|&(number, _)| number == signal).unwrap_or_default();
        SIGNAL_INDEX.store(index, SeqCst);
        write_first_line(FATAL_SIGNALS[index].1, address);
        collect_frames(address);
        IS_COLLECTED.store(true, SeqCst);
        REPORTER.get().inspect(|reporter| reporter.unpark());
    }
    for _ in (0..MOST_PAUSES).take_while(|_| !IS_REPORTED.load(SeqCst)) {
        thread::sleep(PAUSE);
    }
    // SAFETY: neither call takes a pointer. The signal is blocked until the handler returns, so a core dump shows the
    // place of the fault.
    unsafe {
        libc::signal(signal, libc::SIG_DFL);
        libc::raise(signal);
    }
}

/// The handler writes this itself, in case the process is too damaged for the rest.
#[inline(never)]
fn write_first_line(signal: &str, address: Option<usize>) {
    let mut name = [0u8; 16];
    // SAFETY: a thread's name has at most 16 bytes, with its terminator.
    unsafe { libc::prctl(libc::PR_GET_NAME, name.as_mut_ptr()) };
    let name = CStr::from_bytes_until_nul(&name).ok().and_then(|name| name.to_str().ok()).unwrap_or_default();
    let mut line = Cursor::new([0; 128]);
    let _ = write!(line, "ringroad: fatal signal {signal} in thread \"{name}\"");
    let _ = match address {
        Some(address) => writeln!(line, ", at address {address:#x}"),
        None => writeln!(line),
    };
    write_to_stderr(&line.get_ref()[..line.position() as usize]);
}

/// Takes no lock, and gives up on a pipe that stays full.
fn write_to_stderr(bytes: &[u8]) {
    let mut output = libc::pollfd { fd: libc::STDERR_FILENO, events: libc::POLLOUT, revents: 0 };
    // SAFETY: each call is given memory of the length that it is told.
    unsafe {
        if libc::poll(&mut output, 1, 1000) == 1 {
            libc::write(output.fd, bytes.as_ptr().cast(), bytes.len());
        }
    }
}

#[inline(never)]
fn collect_frames(fault: Option<usize>) {
    let mut slots = FRAMES.iter();
    let note = |frame: &backtrace::Frame| {
        if fault.is_some_and(|address| address.abs_diff(frame.sp().addr()) < OVERFLOW_DISTANCE_BYTES) {
            IS_OVERFLOW.store(true, SeqCst);
        }
        slots.next().map(|slot| slot.store(frame.ip().addr(), SeqCst)).is_some()
    };
    // SAFETY: on Linux the unwinder needs no lock of the caller's, and only this thread has got here.
    unsafe { backtrace::trace_unsynchronized(note) };
}

/// Standard error comes first, since the thread that has crashed may hold a lock that the diagnostics need.
fn report_backtrace() {
    let signal = FATAL_SIGNALS[SIGNAL_INDEX.load(SeqCst)].1;
    let cause = if IS_OVERFLOW.load(SeqCst) { ", a stack overflow" } else { "" };
    write_to_stderr(format!("ringroad: backtrace of fatal signal {signal}{cause}:\n").as_bytes());
    let addresses = FRAMES.iter().map(|slot| slot.load(SeqCst)).take_while(|&address| address != 0);
    let mut functions = Vec::new();
    for (number, address) in addresses.enumerate() {
        let frame = Frame::at(ptr::without_provenance_mut(address));
        write_to_stderr(format!("  #{number} {} in {}\n", frame.function, frame.place).as_bytes());
        functions.push(frame.function);
    }
    functions.truncate(MOST_LOGGED_FRAMES);
    tracing::error!("fatal signal {signal}{cause}; innermost calls first: {}", functions.join(" | "));
}

struct Frame {
    function: String,
    /// The file and the offset that `addr2line` takes, or the bare address of code that no file has.
    place: String,
}

impl Frame {
    fn at(address: *mut c_void) -> Self {
        let (Some(file), Some(own_file)) = (file_of(address), file_of(handle as *mut c_void)) else {
            return Self { function: "?".into(), place: format!("{address:p}") };
        };
        // SAFETY: each of these names is a C string that lasts while its file is loaded.
        let text = |name: *const c_char| (!name.is_null()).then(|| unsafe { CStr::from_ptr(name) }.to_string_lossy());
        let mut function = text(file.dli_sname).map(String::from);
        // A library's debugging information can take seconds to unpack, so only its exported names are used.
        if file.dli_fbase == own_file.dli_fbase {
            // Inlined functions come first, so this ends with the one that owns the frame.
            backtrace::resolve(address, |symbol| function = symbol.name().map(|name| format!("{name:#}")));
        }
        let (path, offset) = (text(file.dli_fname).unwrap_or_default(), address.addr() - file.dli_fbase.addr());
        Self { function: function.unwrap_or_else(|| "?".into()), place: format!("{path}+{offset:#x}") }
    }
}

fn file_of(address: *mut c_void) -> Option<libc::Dl_info> {
    // SAFETY: an all-zero `Dl_info` is valid, and the address is only compared with others.
    unsafe {
        let mut found: libc::Dl_info = mem::zeroed();
        (libc::dladdr(address, &mut found) != 0).then_some(found)
    }
}
