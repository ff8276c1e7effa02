//! What scripts keep for one transaction, and running their functions in it.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::{Duration, Instant};

use mlua::Value;
use ringroad_plugins::{Flow, Result, Transaction};
use smallvec::SmallVec;

use crate::api::{Context, FAILED, Role, Storing, code_of};
use crate::loaded::Loaded;
use crate::vm::{Job, Slots, Step};

/// One for each transaction that any script sees.
#[derive(Default)]
pub struct ScriptStates {
    pub all: RefCell<SmallVec<[Rc<ScriptState>; 2]>>,
    pub storing: Cell<Storing>,
}

/// One script's `ts.ctx`, functions and globals for one transaction.
pub struct ScriptState {
    pub script: Rc<Loaded>,
    pub slot: u32,
    /// The script's, whichever VM has it.
    identity: usize,
    pub has_heard_origin: Cell<bool>,
}

impl ScriptState {
    pub fn of(
        transaction: &Transaction,
        identity: usize,
        script: impl FnOnce() -> Result<Rc<Loaded>>,
    ) -> Result<Rc<Self>> {
        let states = transaction.context_or(ScriptStates::default);
        if let Some(state) = states.all.borrow().iter().find(|state| state.identity == identity) {
            return Ok(state.clone());
        }
        let script = script()?;
        let state = Rc::new(Self { slot: script.vm.take_slot(), script, identity, has_heard_origin: Cell::new(false) });
        states.all.borrow_mut().push(state.clone());
        Ok(state)
    }

    /// Runs a function to its end, and gives its first two results.
    pub async fn run(
        self: &Rc<Self>,
        (role, transaction): (Role, Option<&Transaction>),
        mut job: Job,
        mut arguments: (Value, Value),
    ) -> Result<(Value, Value)> {
        let is_hook = matches!(role, Role::Hook);
        let mut context = Some(Context { role, transaction: transaction.cloned(), state: Some(self.clone()) });
        let (vm, slots) = (&self.script.vm, Slots { script: self.script.slot, state: Some(self.slot) });
        let (mut resumed, mut spent) = (None::<Instant>, Duration::ZERO);
        loop {
            let (rest, wait) = match vm.step(&mut context, slots, job, arguments)? {
                Step::Returned(first, second) => return Ok((first, second)),
                Step::Waits(rest, wait) => (rest, wait),
            };
            // An intercept or a scheduled function may go on for good. A hook may not, however often it waits.
            spent += resumed.map(|at| at.elapsed()).unwrap_or_default();
            if is_hook && spent > vm.shared.source.limits.time {
                return Err(
                    format!("{}: the script ran for longer than its --time-limit", vm.shared.source.main.file).into()
                );
            }
            arguments = match wait.await {
                Ok(value) => (value, Value::Nil),
                Err(error) => (FAILED, Value::String(vm.lua.create_string(error.to_string())?)),
            };
            (job, resumed) = (rest, Some(Instant::now()));
        }
    }

    /// Runs a function that takes nothing and returns a number.
    pub async fn call(self: &Rc<Self>, transaction: &Transaction, job: Job) -> Result<i64> {
        Ok(code_of(&self.run((Role::Hook, Some(transaction)), job, (Value::Nil, Value::Nil)).await?.0))
    }

    /// The same, where any number but 0 ends the transaction.
    pub async fn hook(self: &Rc<Self>, transaction: &Transaction, job: Job) -> Result<Flow> {
        Ok(if self.call(transaction, job).await? == 0 { Flow::Continue } else { Flow::Refuse })
    }
}

impl Drop for ScriptState {
    fn drop(&mut self) {
        self.script.vm.end_state(self.slot);
    }
}
