//! One call of a function of `ts`: its arguments, and whose code has made it.

use std::fmt::Display;
use std::rc::Rc;
use std::time::Duration;

use mlua::{BorrowedBytes, Lua, Value};
use ringroad_plugins::{Core, Records, Result, Transaction};

use super::intercept::Output;
use super::transform::Stream;
use crate::loaded::Place;
use crate::script_state::ScriptState;
use crate::vm::{Job, Shared};

pub struct Context {
    pub role: Role,
    pub transaction: Option<Transaction>,
    pub state: Option<Rc<ScriptState>>,
}

#[derive(Clone)]
pub enum Role {
    /// The script's text, `__init__` or `__clean__`.
    Loading(Place),
    Hook,
    Transform(Rc<Stream>),
    Intercept(Rc<Output>),
    Scheduled(Core),
}

pub struct Call<'a> {
    pub lua: &'a Lua,
    pub shared: &'a Rc<Shared>,
    /// There is none for a finalizer that runs between jobs.
    pub context: &'a Option<Context>,
    pub name: &'a str,
    pub arguments: [Value; 3],
}

/// The surroundings.
impl Call<'_> {
    pub fn role(&self) -> Option<&Role> {
        self.context.as_ref().map(|context| &context.role)
    }

    pub fn transaction(&self) -> Result<&Transaction> {
        Ok(self.context.as_ref().and_then(|it| it.transaction.as_ref()).ok_or("there is no transaction here")?)
    }

    pub fn state(&self) -> Result<&Rc<ScriptState>> {
        Ok(self.context.as_ref().and_then(|it| it.state.as_ref()).ok_or("there is no transaction here")?)
    }

    pub fn is_trial(&self) -> bool {
        matches!(self.role(), Some(Role::Loading(Place::Trial { .. })))
    }

    pub fn core(&self) -> Result<Core> {
        match self.role() {
            Some(Role::Loading(Place::Core(core)) | Role::Scheduled(core)) => Ok(core.clone()),
            _ => Ok(self.transaction()?.core()),
        }
    }

    /// Without any transaction's overrides.
    pub fn records(&self) -> Result<Rc<Records>> {
        match self.role() {
            Some(Role::Loading(Place::Trial { records, .. })) => Ok(records.clone()),
            _ => Ok(self.core()?.records()),
        }
    }

    /// The result that makes the script wait for `work`.
    pub fn wait<F: Future<Output = Result<Value>> + 'static>(&self, work: impl FnOnce(Core) -> F) -> Result<Value> {
        self.state().map_err(|_| "a script cannot wait while it is being loaded")?;
        let core = self.core()?;
        let work = work(core.clone());
        self.shared.wait.set(Some(Box::pin(async move {
            // Other tasks get a turn even if the result is at hand, so that no loop of waits keeps the core.
            core.sleep(Duration::ZERO).await;
            work.await
        })));
        Ok(super::WAITING)
    }

    /// For a call at a point where it can do nothing. Traffic Server ignores those, so scripts have them.
    pub fn ignore(&self, cause: impl Display) {
        let file = &self.shared.source.main.file;
        tracing::warn!(throttled = true, "{}: in {file}, {} had no effect: {cause}", crate::NAME, self.name);
    }

    /// [`ignore`](Self::ignore)s a failure.
    pub fn tolerate(&self, outcome: Result<()>) -> Result<()> {
        outcome.unwrap_or_else(|cause| self.ignore(cause));
        Ok(())
    }
}

/// The arguments, counted from 1. Numbers and strings stand for each other, as everywhere in Lua.
impl Call<'_> {
    pub fn value(&self, position: usize) -> &Value {
        &self.arguments[position - 1]
    }

    pub fn bytes(&self, position: usize) -> Result<BorrowedBytes> {
        self.bytes_of(self.value(position)).ok_or_else(|| self.mismatch(position, "a string"))
    }

    pub fn optional_bytes(&self, position: usize) -> Result<Option<BorrowedBytes>> {
        (!self.value(position).is_nil()).then(|| self.bytes(position)).transpose()
    }

    pub fn bytes_of(&self, value: &Value) -> Option<BorrowedBytes> {
        bytes_of(self.lua, value)
    }

    pub fn text(&self, position: usize) -> Result<String> {
        Ok(String::from_utf8_lossy(&self.bytes(position)?).into())
    }

    pub fn number(&self, position: usize) -> Result<f64> {
        number_of(self.value(position)).ok_or_else(|| self.mismatch(position, "a number"))
    }

    /// Any fraction is dropped.
    pub fn integer<T: TryFrom<i64>>(&self, position: usize) -> Result<T> {
        let number = self.number(position)?;
        Ok(T::try_from(number as i64).map_err(|_| format!("argument {position} cannot be {number}"))?)
    }

    pub fn flag(&self, position: usize) -> Result<bool> {
        self.value(position).as_boolean().map_or_else(|| Ok(self.number(position)? != 0.0), Ok)
    }

    /// A function that the runtime has kept. Without one, the call is ignored.
    pub fn job(&self, position: usize) -> Option<Job> {
        let job = number_of(self.value(position)).map(|number| Job::Kept(number as i32));
        job.or_else(|| {
            self.ignore("it was given no function");
            None
        })
    }

    pub fn string(&self, bytes: impl AsRef<[u8]>) -> Result<Value> {
        Ok(Value::String(self.lua.create_string(bytes)?))
    }

    pub fn string_or_nil(&self, bytes: Option<impl AsRef<[u8]>>) -> Result<Value> {
        bytes.map_or(Ok(Value::Nil), |bytes| self.string(bytes))
    }

    fn mismatch(&self, position: usize, wanted: &str) -> ringroad_plugins::Error {
        let position_in_script = if self.name.ends_with("header") {
            ["the name", "the value"][position - 1].into()
        } else {
            format!("argument {position}")
        };
        format!("{position_in_script} must be {wanted}, not {}", self.value(position).type_name()).into()
    }
}

pub fn bytes_of(lua: &Lua, value: &Value) -> Option<BorrowedBytes> {
    match value {
        Value::String(text) => Some(text.as_bytes()),
        _ => Some(lua.coerce_string(value.clone()).ok()??.as_bytes()),
    }
}

fn number_of(value: &Value) -> Option<f64> {
    match value {
        Value::Integer(number) => Some(*number as f64),
        Value::Number(number) => Some(*number),
        Value::String(text) => text.to_str().ok()?.trim().parse().ok(),
        _ => None,
    }
}

/// A function's result as a number. Whatever is not one counts as 0.
pub fn code_of(value: &Value) -> i64 {
    number_of(value).unwrap_or(0.0) as i64
}
