//! Lines for the person who ran the command.

use std::fmt::Display;
use std::io::{self, Write};

/// A line on standard error. Unlike `eprintln!`, it does not panic if that is closed.
pub fn say(message: impl Display) {
    let _ = writeln!(io::stderr(), "{message}");
}

/// A line on standard output, which may be a pipe that its reader has left.
pub fn print(message: impl Display) {
    let _ = writeln!(io::stdout(), "{message}");
}

pub fn size(bytes: u64) -> impl Display {
    indicatif::BinaryBytes(bytes)
}

/// Text from a client or an origin must not be able to command the terminal.
pub fn harmless(text: &str) -> String {
    text.replace(char::is_control, " ")
}
