//! Makes a Lua state, and stops a script in it that runs too long or would overflow the thread's stack.
//!
//! The interpreter calls a hook every few instructions. Compiled code does not, so the compiler is off by default.

use std::cell::Cell;
use std::ffi::CStr;
use std::time::{Duration, Instant};

use mlua::{Lua, ffi};

/// Few enough that the stack cannot grow much between two looks: a call through `string.gsub` takes 9 KiB of it.
const INSTRUCTIONS_BETWEEN_LOOKS: i32 = 200;
const MOST_STACK_BYTES: usize = 512 << 10;

#[derive(Clone, Copy)]
struct Watch {
    limit: Duration,
    /// Set at the first look, so that a short run reads no clock.
    began: Option<Instant>,
    stack_top: usize,
    verdict: Option<&'static CStr>,
}

thread_local!(static WATCH: Cell<Option<Watch>> = const { Cell::new(None) });

/// With all of LuaJIT's libraries.
pub fn watched_state() -> mlua::Result<Lua> {
    // SAFETY: `ffi`, `debug` and C modules let a script do whatever the process can. Scripts are the operator's, and
    // trusted like the binary itself.
    let lua = unsafe { Lua::unsafe_new() };
    // SAFETY: the state is alive, and setting a hook neither fails nor touches the stack.
    unsafe {
        lua.exec_raw::<()>((), |state| {
            _ = ffi::lua_sethook(state, Some(look), ffi::LUA_MASKCOUNT, INSTRUCTIONS_BETWEEN_LOOKS)
        })
    }?;
    Ok(lua)
}

/// Watches the coroutines that `run` resumes.
#[inline]
pub fn watch<T>(limit: Duration, run: impl FnOnce() -> T) -> T {
    let outer = WATCH.replace(Some(Watch { limit, began: None, stack_top: stack_position(), verdict: None }));
    let result = run();
    WATCH.set(outer);
    result
}

pub fn has_struck() -> bool {
    WATCH.get().is_some_and(|watch| watch.verdict.is_some())
}

#[inline(always)]
fn stack_position() -> usize {
    let marker = 0_u8;
    std::hint::black_box(&raw const marker).addr()
}

fn verdict() -> Option<&'static CStr> {
    let (mut watch, now) = (WATCH.get()?, Instant::now());
    if now - *watch.began.get_or_insert(now) > watch.limit {
        watch.verdict.get_or_insert(c"the script ran for longer than its --time-limit");
    } else if watch.stack_top.saturating_sub(stack_position()) > MOST_STACK_BYTES {
        watch.verdict.get_or_insert(c"the script nests its calls too deep");
    }
    WATCH.set(Some(watch));
    watch.verdict
}

unsafe extern "C-unwind" fn look(state: *mut ffi::lua_State, _: *mut ffi::lua_Debug) {
    let verdict = verdict();
    // After a verdict every instruction fails, so that `pcall` cannot keep a loop going.
    let period = if verdict.is_some() { 1 } else { INSTRUCTIONS_BETWEEN_LOOKS };
    // SAFETY: LuaJIT calls a hook with a live state that has 20 free slots, and lets it raise an error. This frame has
    // nothing to drop.
    unsafe {
        if ffi::lua_gethookcount(state) != period {
            ffi::lua_sethook(state, Some(look), ffi::LUA_MASKCOUNT, period);
        }
        let Some(verdict) = verdict else { return };
        // The main thread runs no script, only what tidies up after one.
        let is_main = ffi::lua_pushthread(state) == 1;
        ffi::lua_pop(state, 1);
        if !is_main {
            ffi::luaL_where(state, 0);
            ffi::lua_pushstring(state, verdict.as_ptr());
            ffi::lua_concat(state, 2);
            ffi::lua_error(state);
        }
    }
}
