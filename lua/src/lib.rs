//! `tslua.so`: Traffic Server's Lua scripts, on LuaJIT. `docs/lua.md` is the guide.
//!
//! A *program* is a script's text with its modules, and has one *VM* on each core. A *script* is a program on one
//! line of the configuration, and has a table of globals in that VM. A *state* is what one script keeps for one transaction.

mod api;
#[allow(unsafe_code)]
mod direct;
mod entry;
mod lint;
mod loaded;
mod options;
mod program;
mod script;
mod script_state;
mod trial;
mod vm;
#[allow(unsafe_code)]
mod watchdog;

use ringroad_plugins::Registry;

const NAME: &str = "tslua.so";

/// Adds `tslua.so`.
#[must_use]
pub fn register(registry: Registry) -> Registry {
    registry.with(NAME, script::Script::new)
}
