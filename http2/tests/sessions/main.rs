//! Sessions against each other, and against frames written by hand. No test does I/O or reads the clock twice.

mod exchanges;
mod floods;
mod kit;
mod mutations;
