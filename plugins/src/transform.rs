//! Changing a body as it streams.

use std::rc::Rc;

use crate::error::{Author, contain, contain_async};
use crate::host::LocalFuture;
use crate::{Reader, Response, Result, Transaction, Writer};

type Run = dyn Fn(Transaction, Reader, Writer) -> LocalFuture<'static, Result<()>>;
type Head = dyn Fn(&Transaction, &mut Response) -> Result<bool>;

/// Reads one body and writes another. It may be run more than once, as when a request is sent again.
///
/// A transformed response loses its length unless the transform declares one or has finished by its first turn, and
/// its `ETag` becomes weak. A transform never sees a part of a body: the origin is asked for all of it.
#[derive(Clone)]
pub struct Transform {
    run: Rc<Run>,
    head: Option<Rc<Head>>,
    pub(crate) author: Author,
    #[doc(hidden)]
    pub keep: Keep,
    #[doc(hidden)]
    pub is_optional: bool,
    /// Whether it was added for a response that is in the cache already.
    #[doc(hidden)]
    pub is_for_hit: bool,
    /// Whether it was added when a response had come.
    #[doc(hidden)]
    pub is_for_one_response: bool,
}

/// Which body the cache stores.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Keep {
    /// The transform runs once, on what the origin sends. It does not run for a hit.
    #[default]
    Result,
    /// The transform runs for each client, hit or miss.
    Original,
}

impl Transform {
    /// `run` has a task of its own, which is dropped when nobody reads its output. When it returns, its output is
    /// finished; if it fails or its input was cut short, so is its output.
    pub fn new(run: impl AsyncFn(Transaction, Reader, Writer) -> Result<()> + 'static) -> Self {
        let run = Rc::new(run);
        let run: Rc<Run> = Rc::new(move |transaction, input, output| {
            let run = run.clone();
            Box::pin(async move { run(transaction, input, output).await })
        });
        Self {
            run,
            head: None,
            author: "",
            keep: Keep::default(),
            is_optional: false,
            is_for_hit: false,
            is_for_one_response: false,
        }
    }

    /// `head` says whether a response is to be transformed, and if so may change it to describe the result. It is
    /// also asked for the answer to a HEAD. Without it, every response that has a body is transformed.
    #[must_use]
    pub fn with_head(self, head: impl Fn(&Transaction, &mut Response) -> Result<bool> + 'static) -> Self {
        Self { head: Some(Rc::new(head)), ..self }
    }

    #[must_use]
    pub fn keeping(self, keep: Keep) -> Self {
        Self { keep, ..self }
    }

    /// For a transform that a response can do without, such as compression: a request for a range is answered with
    /// that range of the original.
    #[must_use]
    pub fn optional(self) -> Self {
        Self { is_optional: true, ..self }
    }

    /// Asks `head`. Nothing if that failed, which has been logged.
    #[doc(hidden)]
    pub fn takes(&self, transaction: &Transaction, response: &mut Response) -> Option<bool> {
        let Some(head) = &self.head else { return Some(true) };
        let mut changed = response.clone();
        let takes = contain(|| head(transaction, &mut changed)).map_err(|error| error.log(self.author)).ok()?;
        if takes {
            *response = changed;
        }
        Some(takes)
    }

    #[doc(hidden)]
    pub fn start(&self, transaction: &Transaction, input: Reader) -> Reader {
        let (run, author, transaction, was_cut) = (self.run.clone(), self.author, transaction.clone(), input.watch());
        Reader::produced_by(async move |output| {
            let outcome = contain_async(run(transaction, input, output.clone())).await;
            match was_cut() {
                Some(error) => Err(error),
                None if output.is_abandoned() => Ok(()),
                None => outcome.and_then(|()| output.finish()).inspect_err(|error| error.log(author)),
            }
        })
    }
}
