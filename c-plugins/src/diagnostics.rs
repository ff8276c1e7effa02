//! What plugins say in the diagnostics. `boundary.c` formats it.

use std::ffi::c_int;

use crate::boundary::Chars;
use crate::running;

#[unsafe(no_mangle)]
extern "C" fn ringroad_diagnose(level: c_int, tag: Chars, text: Chars) {
    let (name, text) = (running::library().name, text.text());
    let text = ringroad_plugins::escape_controls(text.trim_end());
    match level {
        0 => ringroad_plugins::debug(&tag.text(), None, &text),
        1 => tracing::info!("{name}: {text}"),
        2 => tracing::warn!(throttled = true, "{name}: {text}"),
        3 => tracing::error!(throttled = true, "{name}: {text}"),
        _ => end_process(&text),
    }
}

/// The plugin's code that follows counts on never being reached.
fn end_process(cause: &str) -> ! {
    eprintln!("ringroad: {}: {cause}", running::library().name);
    std::process::abort()
}

#[unsafe(no_mangle)]
extern "C" fn _TSReleaseAssert(condition: Chars, file: Chars, line: c_int) -> ! {
    end_process(&format!("the assertion `{}` has failed, at {}:{line}", condition.text(), file.text()))
}

/// As in a release build of Traffic Server, it does nothing.
#[unsafe(no_mangle)]
extern "C" fn _TSAssert(_condition: Chars, _file: Chars, _line: c_int) -> c_int {
    0
}
