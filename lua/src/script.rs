//! The plugin itself: one script with one set of arguments.

use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;

use ringroad_plugins::{
    Core, Error, Flow, Hook, Hooks, PerCore, Plugin, Result, Scope, ServerState, Setup, Transaction,
};

use crate::api;
use crate::entry::{Entries, Entry};
use crate::loaded::{Arguments, Loaded, Place};
use crate::options::Options;
use crate::program::{Chunk, Program, Source};
use crate::script_state::ScriptState;
use crate::trial::check;
use crate::vm::Job;

const REMAP_NO_REMAP_STOP: i64 = 2;
const REMAP_DID_REMAP_STOP: i64 = 3;
/// The hooks that come before remapping.
const EARLY_HOOKS: [&str; 3] = ["TS_LUA_HOOK_TXN_START", "TS_LUA_HOOK_READ_REQUEST_HDR", "TS_LUA_HOOK_PRE_REMAP"];

pub struct Script {
    program: Arc<Program>,
    terms: Arc<Arguments>,
    entries: Entries,
    /// Whether it may have the cache keep originals, and so must hear of every response that comes from there.
    keeps_originals: bool,
    loaded: PerCore<Rc<Loaded>>,
}

impl Script {
    pub fn new(setup: &mut Setup<'_>) -> Result<Self> {
        let Options { limits, inline, arguments, announces_reload, warnings } = Options::parse(setup.arguments())?;
        warnings.into_iter().for_each(|warning| setup.warn(warning));
        let main = match inline {
            Some(text) => Chunk { file: "--inline".into(), text: text.into() },
            None => Chunk { file: arguments[0].clone(), text: setup.read(&arguments[0])? },
        };
        let (root, folder) = (setup.root().into(), setup.folder().into());
        let source = Source { main, modules: BTreeMap::new(), data: BTreeMap::new(), limits, root, folder };
        let terms = Arc::new(Arguments { scope: setup.scope(), arguments, announces_reload });
        let (program, entries) = check(source, &terms, setup)?;
        let source = program.source();
        let (file, is_global) = (source.main.file.clone(), terms.scope == Scope::Global);
        let early_hook = find_early_hook(&String::from_utf8_lossy(&source.main.text));
        let names_it = |it: &Chunk| String::from_utf8_lossy(&it.text).contains("resp_cache_untransformed");
        let keeps_originals = names_it(&source.main) || source.modules.values().any(names_it);
        let script = Self { program, terms, entries, keeps_originals, loaded: PerCore::new() };
        if is_global && entries.has(Entry::Connection) {
            return Err(
                format!("{file} has do_global_vconn_start, and ringroad calls no script before a handshake").into()
            );
        } else if script.hooks() == Hooks::NONE {
            let wanted = if is_global { "do_global_ function" } else { "do_remap or do_os_response" };
            let cause = format!("{file} has no {wanted}, so no request will reach it");
            // A global script may be there only for what it schedules. Any other was meant to see requests.
            if !is_global || entries.has(Entry::Remap) {
                return Err(cause.into());
            }
            setup.warn(cause);
        }
        if is_global && entries.has(Entry::Shutdown) {
            setup.warn(format!("do_global_shutdown of {file} is never called, since each core has its own state"));
        }
        // A script with global functions may be in plugin.config too, where those hooks come in time.
        let has_global_function = entries.iter().any(|entry| entry.global_hook().is_some());
        if let Some((line, hook)) = early_hook.filter(|_| !is_global && !has_global_function) {
            let cause = format!("{hook} is past when a remap rule's script runs; do the work in do_remap");
            return Err(Error::new(cause).at(&file, line));
        }
        Ok(script)
    }

    fn loaded(&self, core: impl FnOnce() -> Core) -> Result<Rc<Loaded>> {
        let loaded = match self.loaded.get().filter(|loaded| !loaded.vm.is_spent()) {
            Some(loaded) => loaded,
            None => self.loaded.set(Rc::new(Loaded::new(self.program.vm()?, &self.terms, Place::Core(core()))?)),
        };
        Ok(Rc::clone(&loaded))
    }

    async fn handle_globally(&self, hook: Hook, transaction: &Transaction, state: &Rc<ScriptState>) -> Result<Flow> {
        if hook == Hook::ReadRequest {
            for entry in [Entry::RequestTransform, Entry::ResponseTransform] {
                if self.entries.has(entry) {
                    api::add_transform(transaction, state, entry, Job::Named(entry))?;
                }
            }
        }
        match Entry::global(hook).filter(|&entry| self.entries.has(entry)) {
            Some(entry) => state.hook(transaction, Job::Named(entry)).await,
            None => Ok(Flow::Continue),
        }
    }
}

impl Plugin for Script {
    fn hooks(&self) -> Hooks {
        let hooks_of = |entry: Entry| match (self.terms.scope, entry) {
            (Scope::Global, _) => entry.global_hook().into_iter().collect(),
            (Scope::Rule, Entry::Remap) => Hook::Remap.into(),
            (Scope::Rule, Entry::OsResponse) => Hook::ReadResponse | Hook::SendResponse,
            (Scope::Rule, _) => Hooks::NONE,
        };
        self.entries.iter().fold(Hooks::NONE, |hooks, entry| hooks | hooks_of(entry))
    }

    async fn handle(&self, hook: Hook, transaction: &Transaction) -> Result<Flow> {
        let state =
            ScriptState::of(transaction, Arc::as_ptr(&self.terms).addr(), || self.loaded(|| transaction.core()))?;
        if self.keeps_originals {
            transaction.tell_of_late_hit();
        }
        if self.terms.scope == Scope::Global {
            return self.handle_globally(hook, transaction, &state).await;
        }
        let entry = match hook {
            Hook::Remap => Entry::Remap,
            // An origin that never answered is reported before the reply.
            Hook::SendResponse
                if state.has_heard_origin.get() || transaction.server_state() == ServerState::NotAsked =>
            {
                return Ok(Flow::Continue);
            }
            _ => Entry::OsResponse,
        };
        state.has_heard_origin.set(entry == Entry::OsResponse);
        let code = state.call(transaction, Job::Named(entry)).await?;
        let is_last = entry == Entry::Remap && matches!(code, REMAP_NO_REMAP_STOP | REMAP_DID_REMAP_STOP);
        Ok(if is_last { Flow::Last } else { Flow::Continue })
    }

    fn start_on_core(&self, core: &Core) -> Result<()> {
        self.loaded(|| core.clone()).map(drop)
    }
}

/// The first line with a call of `ts.hook` for one of the [`EARLY_HOOKS`], and the hook's name.
fn find_early_hook(text: &str) -> Option<(usize, &'static str)> {
    let mut is_in_comment = false;
    (1..).zip(text.lines()).find_map(|(number, line)| {
        is_in_comment = (is_in_comment || line.contains("--[[")) && !line.contains("]]");
        let code = line.split("--").next().filter(|_| !is_in_comment)?;
        let arguments = code.split_once("ts.hook")?.1.trim_start_matches([' ', '(']);
        Some((number, EARLY_HOOKS.into_iter().find(|hook| arguments.starts_with(hook))?))
    })
}
