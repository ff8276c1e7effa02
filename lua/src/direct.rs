//! The calls that nearly every request makes, on LuaJIT's own interface: into a hook, and out for a field.
//!
//! mlua takes about a thousand instructions for each. Whatever is out of the ordinary is still left to it.

use std::cell::RefCell;
use std::ffi::c_int;
use std::panic::{AssertUnwindSafe, catch_unwind};

use mlua::{Function, Lua, RegistryKey, Table, Value, ffi};
use ringroad_plugins::Transaction;

use crate::api::Message;

const LONGEST_VALUE_BYTES: usize = 512;

thread_local!(static RUNNING: RefCell<Option<Transaction>> = const { RefCell::new(None) });

/// Calls one function with numbers, on the main thread.
pub struct Caller {
    lua: Lua,
    main: *mut ffi::lua_State,
    function: RegistryKey,
    /// Where results wait for mlua to convert them. They are never nil, so setting one allocates nothing.
    places: [RegistryKey; 3],
}

impl Caller {
    /// Not from within a call of Lua's.
    pub fn new(lua: &Lua, function: &Function) -> mlua::Result<Self> {
        let (mut main, place) = (std::ptr::null_mut(), || lua.create_registry_value(false));
        // SAFETY: the stack is left as it is.
        unsafe { lua.exec_raw::<()>((), |state| main = state) }?;
        let function = lua.create_registry_value(function)?;
        Ok(Self { lua: lua.clone(), main, function, places: [place()?, place()?, place()?] })
    }

    /// Every coroutine is resumed from the main thread, so none runs unless that has a frame.
    #[inline]
    fn is_idle(&self) -> bool {
        // SAFETY: `lua` keeps the state alive, and the call only writes to the record that it is given.
        unsafe { ffi::lua_getstack(self.main, 0, std::mem::MaybeUninit::uninit().as_mut_ptr()) == 0 }
    }

    /// Gives three results, or what was raised.
    pub fn call(&self, arguments: [Option<f64>; 4]) -> mlua::Result<Result<(Value, Value, Value), Value>> {
        if !self.is_idle() {
            return self
                .lua
                .registry_value::<Function>(&self.function)?
                .call(mlua::Variadic::from_iter(arguments))
                .map(Ok);
        }
        let state = self.main;
        // SAFETY: `lua` keeps the state alive, and its idle main thread has 20 free slots. Only the protected call
        // can raise an error, and all that it leaves on the stack is taken off.
        unsafe {
            ffi::lua_rawgeti(state, ffi::LUA_REGISTRYINDEX, self.function.id().into());
            for argument in arguments {
                argument.map_or_else(|| ffi::lua_pushnil(state), |number| ffi::lua_pushnumber(state, number));
            }
            if ffi::lua_pcall(state, 4, 3, 0) != ffi::LUA_OK {
                return self.fetch(0, self.pop(0)).map(Err);
            }
            let (third, second, first) = (self.pop(2), self.pop(1), self.pop(0));
            Ok(Ok((self.fetch(0, first)?, self.fetch(1, second)?, self.fetch(2, third)?)))
        }
    }

    /// Nothing if the value has been put in its place instead.
    ///
    /// # Safety
    /// There must be a value on the main thread's stack.
    #[inline]
    unsafe fn pop(&self, place: usize) -> Option<Value> {
        let state = self.main;
        // SAFETY: the caller's promise. None of these calls allocates.
        unsafe {
            let value = match ffi::lua_type(state, -1) {
                ffi::LUA_TNIL => Value::Nil,
                ffi::LUA_TBOOLEAN => Value::Boolean(ffi::lua_toboolean(state, -1) != 0),
                ffi::LUA_TNUMBER => match ffi::lua_tonumber(state, -1) {
                    whole if (whole as i64 as f64).to_bits() == whole.to_bits() => Value::Integer(whole as i64),
                    number => Value::Number(number),
                },
                _ => {
                    ffi::lua_rawseti(state, ffi::LUA_REGISTRYINDEX, self.places[place].id().into());
                    return None;
                }
            };
            ffi::lua_pop(state, 1);
            Some(value)
        }
    }

    #[inline]
    fn fetch(&self, place: usize, popped: Option<Value>) -> mlua::Result<Value> {
        popped.map_or_else(|| self.lua.registry_value(&self.places[place]), Ok)
    }
}

/// Shows the [`shortcuts`] a transaction while `run` lasts.
#[inline]
pub fn within<T>(transaction: Option<Transaction>, run: impl FnOnce() -> T) -> T {
    // A script is cleaned as its thread ends, too.
    let outer = RUNNING.try_with(|running| running.replace(transaction));
    let result = run();
    drop(outer.map(|outer| RUNNING.replace(outer)));
    result
}

/// By the names of the functions that they stand before. Each gives true and its result, or nothing.
pub fn shortcuts(lua: &Lua) -> mlua::Result<Table> {
    let table = lua.create_table()?;
    for (position, message) in Message::ALL.into_iter().enumerate() {
        for (name, code) in [("__index", get_field as ffi::lua_CFunction), ("__newindex", set_field)] {
            // SAFETY: the one argument on the stack becomes the closure's upvalue.
            let function: Function = unsafe { lua.exec_raw(position, |state| ffi::lua_pushcclosure(state, code, 1)) }?;
            table.raw_set(format!("{}.header.{name}", message.name()), function)?;
        }
    }
    Ok(table)
}

unsafe extern "C-unwind" fn get_field(state: *mut ffi::lua_State) -> c_int {
    let mut space = [0; LONGEST_VALUE_BYTES];
    // SAFETY: LuaJIT gives a live state with 20 free slots. If pushing raises an error, this frame has nothing to drop.
    unsafe {
        let (message, name) = (message_of(state), text_at(state, 1));
        let found = attempt(|transaction| {
            let name = name?;
            message?.read(transaction, |fields| match fields.get(name) {
                Some(value) => {
                    space.get_mut(..value.len()).map(|room| room.copy_from_slice(&value)).map(|()| Some(value.len()))
                }
                None => Some(None),
            })?
        });
        let Some(len) = found else { return 0 };
        ffi::lua_pushboolean(state, 1);
        len.inspect(|&len| _ = ffi::lua_pushlstring(state, space.as_ptr().cast(), len));
        1 + c_int::from(len.is_some())
    }
}

unsafe extern "C-unwind" fn set_field(state: *mut ffi::lua_State) -> c_int {
    // SAFETY: LuaJIT gives a live state with 20 free slots, and nothing here raises an error.
    unsafe {
        let (message, name, value) = (message_of(state), text_at(state, 1), text_at(state, 2));
        let done = attempt(|transaction| message?.fields_mut(transaction)?.set(name?, value?).ok());
        ffi::lua_pushboolean(state, done.is_some().into());
        1
    }
}

/// A panic must not unwind into LuaJIT.
#[inline]
fn attempt<T>(work: impl FnOnce(&Transaction) -> Option<T>) -> Option<T> {
    catch_unwind(AssertUnwindSafe(|| RUNNING.try_with(|running| work(running.borrow().as_ref()?)).ok()?)).ok()?
}

/// # Safety
/// One of the [`shortcuts`] must be running on `state`.
unsafe fn message_of(state: *mut ffi::lua_State) -> Option<Message> {
    // SAFETY: the caller's promise.
    Message::ALL.get(unsafe { ffi::lua_tonumber(state, ffi::lua_upvalueindex(1)) } as usize).copied()
}

/// # Safety
/// A C function must be running on `state`, and the result must not outlast it.
unsafe fn text_at<'a>(state: *mut ffi::lua_State, position: c_int) -> Option<&'a [u8]> {
    let mut len = 0;
    // SAFETY: a string is not converted, and stays where it is while it is an argument.
    unsafe {
        let start = (ffi::lua_type(state, position) == ffi::LUA_TSTRING)
            .then(|| ffi::lua_tolstring(state, position, &mut len))?;
        Some(std::slice::from_raw_parts(start.cast(), len))
    }
}
