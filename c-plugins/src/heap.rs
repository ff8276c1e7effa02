//! `TSMBuffer`: the memory of heads, URLs and fields. Nothing in it moves or is freed before the buffer is, so every
//! pointer that a plugin has been given stays valid. Reading changes nothing, so threads may share a buffer for that.
//!
//! Each object knows its heap, so the functions ignore the buffer that they are given with it.

mod fields;
mod head;
mod live;
mod parser;
mod url;
mod values;

use std::cell::Cell;
use std::sync::Arc;

use bumpalo::Bump;

pub use self::head::Head;
pub use self::parser::Parser;
pub use self::url::Url;
use crate::boundary::{Code, Handle, Opaque};

/// Text in a heap.
type Text = Cell<&'static [u8]>;

#[derive(Default)]
pub struct Heap {
    arena: Bump,
    is_changed: Cell<bool>,
    pub is_read_only: Cell<bool>,
}

// SAFETY: as in Traffic Server, whoever changes a buffer must have it to itself. The host touches that of a transaction
// only while no plugin holds the transaction, or during a call that the holder waits for.
unsafe impl Sync for Heap {}

impl Heap {
    pub fn new() -> Arc<Self> {
        Arc::default()
    }

    /// Gives `value` the heap's own lifetime, which the type cannot name. Its destructor never runs.
    pub fn keep<T>(&self, value: T) -> &'static T {
        // SAFETY: the arena neither moves nor frees it before the heap is dropped. The references stay within the
        // heap, with those who hold the heap, and with plugins, whose contract ends them with the heap.
        unsafe { &*std::ptr::from_ref(self.arena.alloc(value)) }
    }

    /// A copy, which has a terminator after its end since many plugins count on one.
    pub fn text(&self, text: &[u8]) -> &'static [u8] {
        if text.is_empty() {
            return &b"\0"[..0];
        }
        let copy = self.arena.alloc_slice_fill_copy(text.len() + 1, 0);
        copy[..text.len()].copy_from_slice(text);
        // SAFETY: as for `keep`.
        unsafe { &*std::ptr::from_ref(&copy[..text.len()]) }
    }

    /// Whether a plugin has changed anything since this was last asked.
    pub fn take_change(&self) -> bool {
        self.is_changed.take()
    }

    fn for_its_objects(&self) -> &'static Self {
        // SAFETY: a heap is always in an `Arc`, so it does not move, and its objects end with it.
        unsafe { &*std::ptr::from_ref(self) }
    }

    fn change(&self, change: impl FnOnce()) -> Code {
        (!self.is_read_only.get()).then(|| (self.is_changed.set(true), change())).into()
    }
}

#[unsafe(no_mangle)]
extern "C" fn TSMBufferCreate() -> Handle<Heap> {
    Handle::owning(Heap::new())
}

#[unsafe(no_mangle)]
extern "C" fn TSMBufferDestroy(heap: Handle<Heap>) -> Code {
    heap.release();
    Code::Success
}

/// A handle is the object itself.
#[unsafe(no_mangle)]
extern "C" fn TSHandleMLocRelease(_heap: Opaque, _parent: Opaque, _object: Opaque) -> Code {
    Code::Success
}
