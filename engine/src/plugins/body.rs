//! A response's body, whether it comes from an origin or from a plugin.

use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use ringroad_http::Trailers;
use ringroad_plugins::{Error, Reader};
use ringroad_ring as ring;

use super::Run;
use crate::fetch::{Failure, OriginBody, Source};
use crate::transaction::Transaction;

/// Two words, since it is passed on many times.
pub enum Body {
    Origin(Box<OriginBody>),
    Piped(Box<Piped>),
}

pub struct Piped {
    reader: Reader,
    silence: Duration,
    /// The transaction stays open for the plugin that writes the body.
    _run: Rc<Run>,
}

impl Body {
    pub(super) fn piped(reader: Reader, transaction: &Transaction) -> Self {
        Self::Piped(Box::new(Piped { reader, silence: silence_of(transaction), _run: Run::of(transaction) }))
    }

    /// The whole body, if it has arrived and nothing has been taken.
    pub fn take_whole(&mut self) -> Option<Bytes> {
        match self {
            Self::Origin(body) => body.take_whole(),
            Self::Piped(piped) => piped.reader.is_complete().then(|| piped.reader.take(usize::MAX)),
        }
    }

    pub fn trailers(&self) -> Option<&Trailers> {
        if let Self::Origin(body) = self { body.trailers() } else { None }
    }

    pub(super) fn into_reader(mut self, len: Option<u64>) -> Reader {
        if let Some(whole) = self.take_whole() {
            return whole.into();
        }
        Reader::produced_by(async move |writer| {
            len.inspect(|&len| writer.declare_len(len));
            while let Some(block) = self.next().await.map_err(|it| Error::new(it).with_status(it.status()))? {
                writer.write(block)?;
                if !self.is_done() {
                    writer.room().await?;
                }
            }
            Ok(())
        })
    }
}

impl Source for Body {
    async fn next(&mut self) -> Result<Option<Bytes>, Failure> {
        match self {
            Self::Origin(body) => body.next().await,
            Self::Piped(piped) => {
                ring::timeout(piped.silence, piped.reader.next()).await.ok_or(Failure::Silent)?.map_err(failure_of)
            }
        }
    }

    fn is_done(&self) -> bool {
        match self {
            Self::Origin(body) => body.is_done(),
            Self::Piped(piped) => piped.reader.is_complete() && piped.reader.available() == 0,
        }
    }

    fn hurry(&mut self) {
        if let Self::Origin(body) = self {
            body.hurry();
        }
    }
}

/// A plugin in the origin's place may be as slow as an origin.
pub(super) fn silence_of(transaction: &Transaction) -> Duration {
    transaction.silence(transaction.records.http_transaction_no_activity_timeout_out)
}

pub(super) fn failure_of(error: Error) -> Failure {
    match error.status() {
        502 => Failure::Closed,
        503 => Failure::Throttled,
        504 => Failure::Silent,
        _ => Failure::Plugin,
    }
}
