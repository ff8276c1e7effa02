//! A copy of a request's body of unknown length, made as it goes out, in case a redirect is to be followed with it.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use crate::fetch::Fetch;
use bytes::{Bytes, BytesMut};
use ringroad_http::Framing;

/// Empty if no copy is wanted.
#[derive(Clone)]
pub struct BodyCopy(Option<Rc<Kept>>);

struct Kept {
    /// Absent once the body is too long.
    bytes: RefCell<Option<BytesMut>>,
    most_bytes: usize,
    is_whole: Cell<bool>,
    /// A client that waits for a 100 may never begin.
    is_coming: Cell<bool>,
}

impl BodyCopy {
    #[inline]
    pub fn for_request(fetch: &Fetch) -> Self {
        let records = fetch.txn.records();
        Self((fetch.framing == Framing::Chunked && records.http_number_of_redirections > 0).then(|| {
            Rc::new(Kept {
                bytes: Some(BytesMut::new()).into(),
                most_bytes: records.http_post_copy_size,
                is_whole: false.into(),
                is_coming: (!fetch.txn.expects_continue()).into(),
            })
        }))
    }

    pub fn add(&self, more: &[u8]) {
        let Some(kept) = &self.0 else { return };
        let mut bytes = kept.bytes.borrow_mut();
        bytes.take_if(|bytes| bytes.len() + more.len() > kept.most_bytes);
        bytes.iter_mut().for_each(|bytes| bytes.extend_from_slice(more));
        kept.is_coming.set(true);
    }

    pub fn end(&self) {
        self.0.iter().for_each(|kept| kept.is_whole.set(true));
    }

    /// Whether it may yet become whole.
    pub fn is_growing(&self) -> bool {
        self.0.as_ref().is_some_and(|kept| !kept.is_whole.get() && kept.bytes.borrow().is_some())
    }

    /// Whether that is worth waiting for.
    pub fn is_awaited(&self) -> bool {
        self.is_growing() && self.0.as_ref().is_some_and(|kept| kept.is_coming.get())
    }

    pub fn whole(&self) -> Option<Bytes> {
        Some(self.0.as_ref().filter(|kept| kept.is_whole.get())?.bytes.take()?.freeze())
    }
}
