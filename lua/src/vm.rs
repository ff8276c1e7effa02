//! One Lua state, and the way into it. `runtime.lua` is the other half.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;
use std::pin::Pin;
use std::rc::Rc;
use std::sync::Arc;

use mlua::{Function, Lua, Table, Value};
use ringroad_plugins::{Error, Result};

use crate::api::{self, Context, Metrics};
use crate::direct::{self, Caller};
use crate::entry::{Entries, Entry};
use crate::program::{Chunk, Source};
use crate::watchdog;

/// Loading may take this many times the time limit.
const LOADING_ALLOWANCE: u32 = 10;

pub struct Vm {
    pub lua: Lua,
    enter_directly: Caller,
    pub shared: Rc<Shared>,
    enter: Function,
    release: Function,
    runtime: Table,
    free_slots: RefCell<Vec<u32>>,
    slots: Cell<u32>,
    /// A transaction whose frame is yet to be emptied.
    ended: Cell<Option<u32>>,
    is_spent: Cell<bool>,
}

/// What the functions of `ts` can reach.
pub struct Shared {
    pub source: Arc<Source>,
    /// Of the code that is running.
    pub context: RefCell<Option<Context>>,
    /// What that code is about to wait for.
    pub wait: Cell<Option<Wait>>,
    /// The modules that were found on disk, and the other files that were read.
    pub modules: RefCell<BTreeMap<String, Chunk>>,
    pub data: RefCell<BTreeSet<PathBuf>>,
    pub metrics: Metrics,
    pub scheduled: Rc<()>,
}

pub type Wait = Pin<Box<dyn Future<Output = Result<Value>>>>;

/// A function that can be run.
#[derive(Clone, Copy)]
pub enum Job {
    Named(Entry),
    /// A function or a waiting coroutine in the transaction's frame.
    Kept(i32),
}

/// Whose globals and whose frame a job runs with.
#[derive(Clone, Copy)]
pub struct Slots {
    pub script: u32,
    /// None while the script is being loaded or cleaned.
    pub state: Option<u32>,
}

pub enum Step {
    Returned(Value, Value),
    /// The job goes on with what the wait gives.
    Waits(Job, Wait),
}

impl Vm {
    pub fn new(source: Arc<Source>) -> Result<Self> {
        let (lua, limits) = (watchdog::watched_state()?, source.limits);
        let (context, wait, modules, data, metrics, scheduled) = Default::default();
        let shared = Rc::new(Shared { source, context, wait, modules, data, metrics, scheduled });
        let names = lua.create_sequence_from(Entry::ALL.iter().map(|entry| entry.name()))?;
        let chunk = lua.load(include_str!("runtime.lua")).set_name("=ts");
        let (functions, shortcuts) = (api::functions(&lua, &shared)?, direct::shortcuts(&lua)?);
        let runtime: Table = chunk.call((functions, shortcuts, names, api::FAILED, api::WAITING, limits.compiles))?;
        api::define_constants(&runtime.get("base")?)?;
        lua.set_memory_limit(limits.memory_bytes)?;
        let (enter, release) = (runtime.get("enter")?, runtime.get("release")?);
        let enter_directly = Caller::new(&lua, &enter)?;
        let (free_slots, slots, ended, is_spent) = Default::default();
        Ok(Self { lua, enter_directly, shared, enter, release, runtime, free_slots, slots, ended, is_spent })
    }

    /// Whether it is too full to go on with.
    pub fn is_spent(&self) -> bool {
        self.is_spent.get()
    }

    /// A number for a script or a transaction, to be given back with [`release`](Self::release).
    pub fn take_slot(&self) -> u32 {
        self.free_slots.borrow_mut().pop().unwrap_or_else(|| self.slots.replace(self.slots.get() + 1) + 1)
    }

    pub fn release(&self, slot: u32) {
        if self.release.call::<()>(slot).is_ok() {
            self.free_slots.borrow_mut().push(slot);
        }
    }

    /// The same for a transaction. The next step empties its frame, which saves a call into Lua.
    pub fn end_state(&self, slot: u32) {
        self.empty_ended_frame();
        self.ended.set(Some(slot));
        self.free_slots.borrow_mut().push(slot);
    }

    fn empty_ended_frame(&self) {
        if self.ended.take().is_some_and(|slot| self.release.call::<()>(slot).is_err()) {
            self.is_spent.set(true);
        }
    }

    /// Gives a script its globals, with [`Entry::Text`] among them.
    pub fn compile(&self, script: u32) -> Result<()> {
        let Chunk { file, text } = &self.shared.source.main;
        let failure: Option<Value> = self.ask("compile", (script, self.lua.create_string(text)?, &**file))?;
        failure.map_or(Ok(()), |failure| Err(self.error_of(failure)))
    }

    pub fn entries(&self, script: u32) -> Result<Entries> {
        let defined: Vec<usize> = self.ask("entries", script)?;
        Ok(defined.into_iter().filter_map(|number| Entry::ALL.get(number - 1).copied()).collect())
    }

    /// Calls one of the runtime's own functions.
    pub fn ask<T: mlua::FromLuaMulti>(&self, name: &str, arguments: impl mlua::IntoLuaMulti) -> Result<T> {
        self.empty_ended_frame();
        Ok(self.runtime.get::<Function>(name)?.call(arguments)?)
    }

    /// Runs a job until it returns or waits.
    pub fn step(
        &self,
        context: &mut Option<Context>,
        slots: Slots,
        job: Job,
        arguments: (Value, Value),
    ) -> Result<Step> {
        let limit = self.shared.source.limits.time * if slots.state.is_some() { 1 } else { LOADING_ALLOWANCE };
        let job = match job {
            Job::Named(entry) => -1 - entry as i32,
            Job::Kept(number) => number,
        };
        let (ended, transaction) = (self.ended.take(), context.as_ref().and_then(|it| it.transaction.clone()));
        let enter = || match arguments {
            (Value::Nil, Value::Nil) => {
                let [ended, script, state] = [ended, Some(slots.script), slots.state].map(|it| it.map(f64::from));
                self.enter_directly.call([ended, script, state, Some(job.into())])
            }
            (first, second) => self.enter.call((ended, slots.script, slots.state, job, first, second)).map(Ok),
        };
        std::mem::swap(&mut *self.shared.context.borrow_mut(), context);
        let outcome = direct::within(transaction, || watchdog::watch(limit, enter));
        std::mem::swap(&mut *self.shared.context.borrow_mut(), context);
        match (outcome.unwrap_or_else(|error| Err(Value::Error(Box::new(error)))), self.shared.wait.take()) {
            (Ok((Value::Boolean(true), first, second)), _) => Ok(Step::Returned(first, second)),
            (Ok((Value::Integer(job), _, _)), Some(wait)) => Ok(Step::Waits(Job::Kept(job as i32), wait)),
            (Ok((_, failure, _)), _) => Err(self.error_of(failure)),
            (Err(failure), _) => {
                // The runtime itself was cut short, so one transaction's globals may have been left in place.
                self.is_spent.set(true);
                Err(self.error_of(failure))
            }
        }
    }

    #[cold]
    fn error_of(&self, failure: Value) -> Error {
        let message = match failure {
            Value::String(text) => text.to_string_lossy(),
            Value::Error(error) => error.to_string().lines().next().unwrap_or_default().into(),
            Value::Integer(number) => number.to_string(),
            other => format!("the script raised a {} as an error", other.type_name()),
        };
        if !message.ends_with("not enough memory") {
            return Error::new(message);
        }
        // LuaJIT does not collect when an allocation fails.
        let Source { main, limits, .. } = &*self.shared.source;
        if self.lua.gc_collect().is_err() || self.lua.used_memory() > limits.memory_bytes / 2 {
            self.is_spent.set(true);
        }
        let sequel = if self.is_spent() { ", and will be loaded anew" } else { "" };
        Error::new(format_args!(
            "{} reached its --memory-limit of {} MiB{sequel}",
            main.file,
            limits.memory_bytes >> 20
        ))
    }
}
