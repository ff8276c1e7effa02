//! A C module that a Lua script loads expects to find Lua's functions in the program.

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    println!("cargo::rustc-link-arg-bins=-Wl,--export-dynamic-symbol=lua*");
}
