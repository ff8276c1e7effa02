//! Lines for the person who ran the command. They may repeat what a client or a file said, so no control character
//! is written as it is.

use std::fmt::Display;
use std::io::{self, Write};

use ringroad_config::characters::{escape_controls, is_control};

/// A line on standard error. Unlike `eprintln!`, it does not panic if that is closed.
pub fn say(message: impl Display) {
    let _ = writeln!(io::stderr(), "{}", escape_controls(&message.to_string()));
}

/// A line on standard output, which may be a pipe that its reader has left.
pub fn print(message: impl Display) {
    let _ = writeln!(io::stdout(), "{}", escape_controls(&message.to_string()));
}

pub fn size(bytes: u64) -> impl Display {
    indicatif::BinaryBytes(bytes)
}

/// Text from a client or an origin must not be able to command the terminal.
pub fn harmless(text: &str) -> String {
    text.replace(is_control, " ")
}
