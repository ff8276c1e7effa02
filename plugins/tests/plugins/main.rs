//! The parts of the interface that need no running proxy.

mod buffer;
