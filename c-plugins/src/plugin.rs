//! A C plugin on one line of the configuration, as a plugin of the proxy's.

use std::cell::RefCell;
use std::ffi::{CStr, CString, c_int};
use std::sync::Arc;

use parking_lot::Mutex;
use ringroad_plugins::{self as proxy, Connection, Core, Flow, Hook, Hooks, Plugin, Result, Scope, Setup, Transaction};

use crate::boundary::{Chars, Code, Handle, Opaque};
use crate::continuation::Cont;
use crate::event::{self, Event};
use crate::heap::{Head, Heap, Url};
use crate::hooks::{self, Entry, Point};
use crate::library::{Candidate, Library};
use crate::running::{self, Occasion};
use crate::session::Session;
use crate::txn::{Message, Txn};
use crate::worker::Worker;
use crate::{records, schedule};

/// `TSLifecycleHookID`, in its order.
const LIFECYCLE: [Event; 8] = [
    event::LIFECYCLE_PORTS_INITIALIZED,
    event::LIFECYCLE_PORTS_READY,
    event::LIFECYCLE_CACHE_READY,
    event::LIFECYCLE_SERVER_SSL_CTX_INITIALIZED,
    event::LIFECYCLE_CLIENT_SSL_CTX_INITIALIZED,
    event::LIFECYCLE_MSG,
    event::LIFECYCLE_TASK_THREADS_READY,
    event::LIFECYCLE_SHUTDOWN,
];
const REMAP_VERSION: usize = 3 << 16;
const ERROR_BYTES: usize = 2048;

pub struct CPlugin {
    library: &'static Library,
    kind: Kind,
    /// The library's [`speaker`](Library::speaker) may be this.
    token: Arc<()>,
    _arguments: Arguments,
}

enum Kind {
    /// For `ringroad check`, which runs none of its code.
    Unloaded,
    Global(Vec<Entry>),
    Remap(Instance),
}

struct Instance {
    data: Opaque,
    do_remap: Opaque,
    os_response: Option<Opaque>,
    from: &'static Url,
    to: &'static Url,
    _heap: Arc<Heap>,
}

// SAFETY: its URLs are in a heap that cannot be changed.
unsafe impl Send for Instance {}
// SAFETY: as above.
unsafe impl Sync for Instance {}

/// `argv`. Plugins reorder it, write into it, and keep pointers to it.
#[derive(Default)]
struct Arguments {
    texts: Vec<Vec<u8>>,
    pointers: Vec<usize>,
}

/// `TSRemapRequestInfo`.
#[repr(C)]
struct RemapRequest {
    from: &'static Url,
    to: &'static Url,
    url: &'static Url,
    heap: Handle<Heap>,
    head: &'static Head,
    redirects: c_int,
}

/// `TSPluginMsg`.
#[repr(C)]
struct PluginMessage {
    tag: Chars,
    data: Chars,
    len: usize,
}

thread_local! {
    /// The files that the plugin which is being set up has said that it reads.
    static FILES: RefCell<Vec<String>> = const { RefCell::new(Vec::new()) };
}

unsafe extern "C" {
    static mut optind: c_int;
    static mut opterr: c_int;
}

pub fn load(setup: &mut Setup<'_>) -> Result<Option<(&'static str, CPlugin)>> {
    /// `getopt` has one state for the process, and plugins expect to be set up one at a time.
    static SETTING_UP: Mutex<()> = Mutex::new(());
    let Some(candidate) = Candidate::find(setup)? else { return Ok(None) };
    let is_global = setup.scope() == Scope::Global;
    if is_global && !candidate.exports("TSPluginInit") {
        return Err("it has no TSPluginInit, so it works only on a remap rule, with @plugin".into());
    } else if !is_global && ["TSRemapInit", "TSRemapDoRemap"].iter().any(|name| !candidate.exports(name)) {
        return Err("it lacks TSRemapInit or TSRemapDoRemap, so it cannot be on a remap rule".into());
    }
    let (mut library, mut kind, mut arguments) = (Library::unknown(), Kind::Unloaded, Arguments::default());
    if !setup.is_check() {
        let _only = SETTING_UP.lock();
        records::adopt(setup);
        library = candidate.load(setup.scope())?;
        kind = if is_global {
            start_global(library, setup, &mut arguments)?
        } else {
            start_remap(library, setup, &mut arguments)?
        };
    }
    let token = Arc::new(());
    *library.speaker.lock() = Arc::downgrade(&token);
    Ok(Some((library.name, CPlugin { library, kind, token, _arguments: arguments })))
}

fn start_global(library: &'static Library, setup: &mut Setup<'_>, arguments: &mut Arguments) -> Result<Kind> {
    let [count, list] = arguments.fill([setup.plugin_path().to_owned()].iter().chain(setup.arguments()));
    let hooks = hooks::collect(|| _ = call(library, "TSPluginInit", [count, list]));
    // The plugin lives on in its threads and its timers, whatever becomes of this instance.
    std::mem::forget(std::mem::take(arguments));
    match hooks.iter().find(|entry| matches!(entry.point, Point::Never | Point::Body(_))) {
        Some(entry) => Err(format!("it needs {}, which ringroad never calls", entry.name).into()),
        None => Ok(Kind::Global(hooks)),
    }
}

fn start_remap(library: &'static Library, setup: &mut Setup<'_>, arguments: &mut Arguments) -> Result<Kind> {
    let (rule, mut error, mut data) = (setup.rule().ok_or("it needs a remap rule")?, [0u8; ERROR_BYTES], 0usize);
    let [text, room] = [error.as_mut_ptr().expose_provenance(), ERROR_BYTES - 1];
    let mut is_initialised = library.is_initialised.lock();
    let interface = [size_of::<[usize; 2]>(), REMAP_VERSION];
    let has_failed = |outcome: Option<c_int>| outcome.is_some_and(|code| code != 0);
    let mut failed = (!*is_initialised
        && has_failed(call(library, "TSRemapInit", [Opaque::of(&interface).0, text, room])))
    .then_some("TSRemapInit");
    *is_initialised = failed.is_none();
    if failed.is_none() {
        let [count, list] =
            arguments.fill([rule.from.to_string(), rule.to.to_string()].iter().chain(setup.arguments()));
        let outcome =
            call(library, "TSRemapNewInstance", [count, list, (&raw mut data).expose_provenance(), text, room]);
        failed = has_failed(outcome).then_some("TSRemapNewInstance");
    }
    // Which files it reads is not known, so a reload makes it anew whenever one that it may read has changed.
    let named = setup.arguments().iter().map(|word| word.rsplit('=').next().unwrap_or(word).to_owned());
    for name in named.chain(FILES.take()).chain(["remap.config".into()]) {
        if setup.path(&name).is_file() {
            setup.depend_on(&name);
        }
    }
    if let Some(function) = failed {
        let said = CStr::from_bytes_until_nul(&error)?.to_string_lossy();
        return Err(format!(
            "{function} has failed: {}",
            if said.is_empty() { "its own messages say why" } else { &said }
        )
        .into());
    }
    let (heap, do_remap) = (Heap::new(), library.function("TSRemapDoRemap").ok_or("it lacks TSRemapDoRemap")?);
    let (from, to, os_response) =
        (heap.url_of(&rule.from), heap.url_of(&rule.to), library.function("TSRemapOSResponse"));
    heap.is_read_only.set(true);
    Ok(Kind::Remap(Instance { data: Opaque(data), do_remap, os_response, from, to, _heap: heap }))
}

/// Nothing if the library has no such function.
fn call<const COUNT: usize>(library: &'static Library, name: &'static str, arguments: [usize; COUNT]) -> Option<c_int> {
    Some(running::call((library, Occasion::Function(name)), library.function(name)?, arguments) as c_int)
}

impl Arguments {
    /// Gives `argc` and `argv`, and readies `getopt` for them.
    fn fill<'a>(&mut self, words: impl Iterator<Item = &'a String>) -> [usize; 2] {
        self.texts = words.map(|word| format!("{word}\0").into_bytes()).collect();
        self.pointers = self.texts.iter_mut().map(|text| text.as_mut_ptr().expose_provenance()).chain([0]).collect();
        // SAFETY: plugins are set up one at a time, and nothing else in the process uses `getopt`.
        unsafe { (optind, opterr) = (0, 0) };
        [self.texts.len(), self.pointers.as_mut_ptr().expose_provenance()]
    }
}

impl CPlugin {
    fn remap(&self, instance: &Instance, transaction: &Transaction) -> Result<Flow> {
        let txn = Txn::of(transaction)?;
        let _entered = txn.begin(transaction);
        let (heap, head) = txn.on_home().head(transaction, Message::ClientRequest).ok_or("there is no request")?;
        let mut request =
            RemapRequest { from: instance.from, to: instance.to, url: head.url(), heap, head, redirects: 0 };
        let arguments = [instance.data.0, Opaque::of(&*txn).0, (&raw mut request).expose_provenance()];
        let status =
            running::call((self.library, Occasion::Function("TSRemapDoRemap")), instance.do_remap, arguments) as c_int;
        // `TSRemapStatus` has one bit for "did remap", and one for "stop". An error counts as neither.
        let (has_remapped, stops) = (matches!(status, 1 | 3), matches!(status, 2 | 3));
        if has_remapped && request.redirects != 0 {
            let status = txn.on_home().status().filter(|status| (300..400).contains(status));
            transaction.redirect(status.unwrap_or(302), request.url.print());
            return Ok(Flow::Last);
        }
        txn.conclude(transaction, Hook::Remap, false)?;
        Ok(if stops || txn.on_home().status().is_some() { Flow::Last } else { Flow::Continue })
    }

    fn has_session_hooks(&self) -> bool {
        self.library.imports("TSHttpSsnHookAdd")
    }

    /// Each but a message comes only once.
    fn announce(&self, events: &[Event], data: Opaque) {
        for &event in events {
            let mut listeners = self.library.listeners.lock();
            let own: Vec<_> = listeners.iter().filter(|(own, _)| *own == event).map(|(_, cont)| cont.clone()).collect();
            listeners.retain(|(own, _)| *own != event || matches!(event, event::LIFECYCLE_MSG | event::MGMT_UPDATE));
            drop(listeners);
            own.iter().for_each(|cont| _ = cont.deliver_blocking(event, data));
        }
    }
}

impl Plugin for CPlugin {
    fn hooks(&self) -> Hooks {
        let of_connection = Hook::ConnectionStart | Hook::ConnectionClose;
        match &self.kind {
            Kind::Unloaded => Hooks::NONE,
            Kind::Remap(Instance { os_response: None, .. }) => Hook::Remap.into(),
            Kind::Remap(_) => Hook::Remap | Hook::ReadResponse,
            Kind::Global(_) if !self.library.imports("TSHttpHookAdd") => Hooks::NONE,
            Kind::Global(hooks) => hooks.iter().fold(Hook::Start.into(), |all: Hooks, entry| match entry.point {
                Point::Transaction(hook, _) if !self.has_session_hooks() => all | hook,
                Point::Transaction(hook, _) => all | hook | of_connection,
                _ => all | of_connection,
            }),
        }
    }

    async fn handle(&self, hook: Hook, transaction: &Transaction) -> Result<Flow> {
        match &self.kind {
            Kind::Remap(instance) if hook == Hook::Remap => return self.remap(instance, transaction),
            Kind::Remap(Instance { os_response: Some(function), data, .. }) => {
                let (txn, call) = (Txn::of(transaction)?, (self.library, Occasion::Function("TSRemapOSResponse")));
                let _entered = txn.begin(transaction);
                running::call(call, *function, [data.0, Opaque::of(&*txn).0, crate::txn::SERVER_IS_ALIVE as usize]);
                return txn.conclude(transaction, hook, false);
            }
            Kind::Global(hooks) => {
                if hook == Hook::Start {
                    // Later, hooks may be tried on a copy of the transaction, which must find this one's handle.
                    Txn::of(transaction)?;
                    self.library.prepare(transaction);
                    if self.has_session_hooks() {
                        Session::add_hooks_to(transaction, self.library)?;
                    }
                }
                for entry in hooks {
                    if entry.call(transaction, hook).await? == Flow::Refuse {
                        return Ok(Flow::Refuse);
                    }
                }
            }
            _ => {}
        }
        Ok(Flow::Continue)
    }

    async fn handle_connection(&self, hook: Hook, connection: &Connection, core: &Core) -> Result<Flow> {
        let Kind::Global(hooks) = &self.kind else { return Ok(Flow::Continue) };
        Ok(Session::run_hooks(hooks, hook, connection, core).await)
    }

    fn start_on_core(&self, core: &Core) -> Result<()> {
        Worker::start(core);
        schedule::start_task_threads(records::task_threads());
        Ok(())
    }

    fn notice(&self, event: proxy::Event<'_>) -> Result<()> {
        let mut speaker = self.library.speaker.lock();
        if speaker.upgrade().is_some_and(|token| !Arc::ptr_eq(&token, &self.token)) {
            return Ok(());
        }
        *speaker = Arc::downgrade(&self.token);
        drop(speaker);
        let [initialised, ready, cache, server_tls, client_tls, _, tasks, shutdown] = LIFECYCLE;
        match event {
            proxy::Event::TlsConfigured => self.announce(&[server_tls, client_tls], Opaque::NULL),
            proxy::Event::PortsInitialized => self.announce(&[initialised], Opaque::NULL),
            proxy::Event::CacheReady => self.announce(&[cache], Opaque::NULL),
            proxy::Event::PortsReady => self.announce(&[ready, tasks], Opaque::NULL),
            // A plugin that a reload has brought in has yet to hear of the start.
            proxy::Event::Reloaded => {
                self.announce(&[initialised, cache, ready, tasks, event::MGMT_UPDATE], Opaque::NULL);
                call(self.library, "TSRemapPostConfigReload", [1]);
            }
            proxy::Event::Message { tag, data } => {
                let tag = CString::new(tag)?;
                let message = PluginMessage { tag: Chars::of(tag.as_bytes()), data: Chars::of(data), len: data.len() };
                self.announce(&[event::LIFECYCLE_MSG], Opaque::of(&message));
            }
            proxy::Event::Shutdown => self.announce(&[shutdown], Opaque::NULL),
            _ => {}
        }
        Ok(())
    }
}

impl Drop for CPlugin {
    fn drop(&mut self) {
        if let Kind::Remap(instance) = &self.kind {
            call(self.library, "TSRemapDeleteInstance", [instance.data.0]);
        }
    }
}

#[unsafe(no_mangle)]
extern "C" fn TSPluginRegister(_registration: Opaque) -> Code {
    Code::Success
}

/// No library is ever unloaded.
#[unsafe(no_mangle)]
extern "C" fn TSPluginDSOReloadEnable(_is_enabled: c_int) -> Code {
    Code::Success
}

#[unsafe(no_mangle)]
extern "C" fn TSLifecycleHookAdd(number: c_int, cont: Handle<Cont>) {
    let event = usize::try_from(number).ok().and_then(|position| LIFECYCLE.get(position));
    cont.library.listeners.lock().extend(event.map(|&event| (event, cont.shared())));
}

#[unsafe(no_mangle)]
extern "C" fn TSMgmtUpdateRegister(cont: Handle<Cont>, _name: Chars) {
    cont.library.listeners.lock().push((event::MGMT_UPDATE, cont.shared()));
}

#[unsafe(no_mangle)]
extern "C" fn TSMgmtConfigFileAdd(_parent: Chars, name: Chars) -> Code {
    FILES.with_borrow_mut(|files| files.push(name.text().into()));
    Code::Success
}
