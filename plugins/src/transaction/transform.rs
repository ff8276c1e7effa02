//! Changing a body as it streams.

use std::rc::Rc;

use ringroad_txn::{self as txn, Keep, Reader, Response, Result, Writer};

use super::Transaction;

/// Reads one body and writes another. It may be run more than once, as when a request is sent again.
///
/// A transformed response loses its length unless the transform declares one or has finished by its first turn, and
/// its `ETag` becomes weak. A transform never sees a part of a body: the origin is asked for all of it.
#[derive(Clone)]
pub struct Transform(pub(super) txn::Transform);

impl Transform {
    /// A transform whose `run` has a task of its own, which is dropped when nobody reads its output. When it returns, its output is
    /// finished; if it fails or its input was cut short, so is its output.
    pub fn new(run: impl AsyncFn(Transaction, Reader, Writer) -> Result<()> + 'static) -> Self {
        let run = Rc::new(run);
        Self(txn::Transform {
            run: Rc::new(move |txn, input, output| {
                let run = run.clone();
                Box::pin(async move { run(Transaction(txn), input, output).await })
            }),
            head: None,
            author: "",
            keep: Keep::default(),
            is_optional: false,
            is_for_hit: false,
            is_for_one_response: false,
        })
    }

    /// `head` says whether a response is to be transformed, and if so may change it to describe the result. It is
    /// also asked for the answer to a HEAD. Without it, every response that has a body is transformed.
    #[must_use]
    pub fn with_head(self, head: impl Fn(&Transaction, &mut Response) -> Result<bool> + 'static) -> Self {
        Self(txn::Transform {
            head: Some(Rc::new(move |txn, response| head(&Transaction(txn.clone()), response))),
            ..self.0
        })
    }

    /// Chooses which body the cache stores.
    #[must_use]
    pub fn keeping(self, keep: Keep) -> Self {
        Self(txn::Transform { keep, ..self.0 })
    }

    /// For a transform that a response can do without, such as compression: a request for a range is answered with
    /// that range of the original.
    #[must_use]
    pub fn optional(self) -> Self {
        Self(txn::Transform { is_optional: true, ..self.0 })
    }
}
