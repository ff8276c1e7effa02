//! The points at which code can step into a transaction. This is not a stable interface.

use std::pin::Pin;

use ringroad_http::{Fields, Response};

pub use crate::transaction::Transaction;

pub type LocalFuture<'a, T> = Pin<Box<dyn Future<Output = T> + 'a>>;

#[non_exhaustive]
pub enum Point<'a> {
    /// The request is admitted and not yet routed.
    ReadRequest(&'a mut Transaction),
    /// The request is routed, and the cache has not been asked.
    PostRemap(&'a mut Transaction),
    SendRequest(&'a Transaction, &'a mut Fields),
    /// The origin's head, before it is judged for storing.
    ReadResponse(&'a Transaction, &'a mut Response),
    SendResponse(&'a Transaction, &'a mut Response),
}

pub trait Hook: Send + Sync {
    /// Runs on the transaction's core. It may wait, but must not block.
    fn call<'a>(&'a self, point: &'a mut Point<'_>) -> LocalFuture<'a, ()>;
}

#[derive(Default)]
pub struct Hooks(pub Vec<Box<dyn Hook>>);

impl Hooks {
    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(crate) async fn run(&self, mut point: Point<'_>) {
        for hook in &self.0 {
            hook.call(&mut point).await;
        }
    }
}
