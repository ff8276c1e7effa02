//! Builds the few functions that Rust cannot define.

fn main() {
    println!("cargo::rerun-if-changed=src/boundary.c");
    cc::Build::new()
        .file("src/boundary.c")
        // `ringroad_call_plugin` says why it must have a frame, and no table for unwinding.
        .flags(["-fno-asynchronous-unwind-tables", "-fno-unwind-tables", "-fno-optimize-sibling-calls"])
        // Only plugins call the others, so the linker would leave them out.
        .link_lib_modifier("+whole-archive")
        .compile("boundary");
}
