//! The executor, io_uring operations and buffers.
//!
//! [`run`] turns the calling thread into a core: a glommio executor that schedules tasks, and one io_uring of our
//! own that carries their sockets, disks and timers. A task's `Waker` must be woken on its own thread; other threads
//! reach it through [`RemoteWaker`], [`mailbox`] and [`oneshot`].

mod allocator;
mod batching;
mod buffer;
mod channel;
mod cores;
mod crash;
pub mod datagrams;
mod disk;
mod executor;
mod huge_pages;
mod idle;
mod listener;
mod notify;
mod operation;
mod outbox;
mod pages;
mod prefetch;
mod provided;
mod reactor;
mod remote;
mod socket;
mod splice;
mod stream;
mod timer;

pub use allocator::{Allocator, boxed};
pub use buffer::{AlignedBuf, Arena, release_memory};
pub use channel::{Answer, Mailbox, Postbox, Question, mailbox, messages_sent, oneshot};
pub use cores::{Cores, Inbox};
pub use crash::report_fatal_signals;
pub use disk::Disk;
pub use executor::{allowed_cpus, run, spawn, stand_back, yield_now};
pub use listener::Listener;
pub use notify::{Notify, Work};
pub use outbox::queued_copy_bytes;
pub use pages::{copy_for_sending, lendable_bytes};
pub use prefetch::Prefetch;
pub use remote::{RemoteWaker, wake_ups_sent};
pub use socket::{Socket, TcpInfo, has_unsent_bytes};
pub use timer::{Sleep, after, now, sleep, sleep_until, steady_unix_millis, timeout, unix_millis};
