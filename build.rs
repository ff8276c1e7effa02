//! A C plugin expects to find Traffic Server's API in the program, and a C module of Lua expects Lua's.

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    for names in ["TS*", "_TS*", "lua*"] {
        println!("cargo::rustc-link-arg-bins=-Wl,--export-dynamic-symbol={names}");
    }
}
