//! The parts of the interface that need no running proxy.

mod buffer;
#[path = "../../../config/tests/config/savings.rs"]
mod savings;
mod setting_up;
