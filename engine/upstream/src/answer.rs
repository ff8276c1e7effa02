//! The interface of every kind of upstream, and what it gives.

use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use ringroad_http::{
    self as http, ContentRange, Exchanged, Name, NotStored, Policy, Rewrites, Stored, Trailers, Version,
};
use ringroad_ring as ring;
use ringroad_txn::{CacheTerms, Error, FetchError, KeepOpen, Reader, Response, Timeouts, Txn, with_date};

use crate::body::{OriginBody, Source};
use crate::fetch::{Fetch, FetchMode};
use crate::http2::StreamBody;

/// A server, or a plugin in its place.
pub trait Upstream {
    /// Sends the fetch's request with its body, after the hooks have seen it, and gives the final response.
    fn send(&self, fetch: &Fetch) -> impl Future<Output = Result<Answer, FetchError>>;
}

/// A response from upstream.
pub struct Answer {
    /// Its head, without `Content-Length` and hop-by-hop headers, and with a `Date`.
    pub response: http::Response,
    /// The body's length if the head tells it; for HEAD, the length that it would have.
    pub len: Option<u64>,
    /// Its body.
    pub body: Body,
    /// When it was asked for, and when it came.
    pub exchanged: Exchanged,
    /// Set if the way that it came keeps it out of the cache.
    pub unstorable: Option<NotStored>,
    /// What plugins have changed in the request since the cache lookup.
    pub rewrites: Option<Rc<Rewrites>>,
    /// Whether it came on a connection that a user has logged in on.
    pub is_logged_in: bool,
    /// Whether the origin got a cookie or credentials, whatever hooks have made of the request since.
    pub had_credentials: bool,
    /// Whether a plugin has set a `Cache-Control` that keeps it from being shared, whatever the origin says.
    pub is_restricted: bool,
}

/// A response's body, from a server or from a plugin.
pub enum Body {
    /// It is read from a connection.
    Origin(Box<OriginBody>),
    /// It arrives on a stream of HTTP/2.
    Stream(Box<StreamBody>),
    /// A plugin writes it, within this idle timeout. The transaction stays open for that plugin.
    Plugin(Box<(Reader, Duration, KeepOpen)>),
}

impl Answer {
    /// Makes `response` the transaction's live server response, as it came, and the answer's head, cleaned.
    pub(crate) fn new(
        txn: &Txn,
        mut response: http::Response,
        len: Option<u64>,
        body: Body,
        exchanged: Exchanged,
    ) -> Self {
        if !response.fields.has(Name::Date) {
            with_date(|date| response.fields.add(Name::Date, date));
        }
        if txn.plugins.chain.is_active() || txn.host.telemetry().is_logging() {
            txn.server_response.replace(Some(Box::new(Response::from_parsed(response.clone()))));
        }
        if response.version == Version::Http2 {
            // The store knows two versions, and a hit from RAM is to be like one from disk.
            response.version = Version::Http11;
        }
        response.fields.remove_hop_by_hop();
        response.fields.remove(Name::ContentLength);
        let had_credentials = txn.server_request.borrow().as_ref().is_some_and(|sent| {
            let is_authorised =
                sent.headers().has(Name::Authorization) && !txn.records().http_cache_ignore_authentication;
            is_authorised || sent.headers().has(Name::Cookie)
        });
        let (unstorable, rewrites, is_logged_in, is_restricted) = Default::default();
        Self { response, len, body, exchanged, unstorable, rewrites, is_logged_in, had_credentials, is_restricted }
    }

    /// `stored` with the headers that this answer brings for the same body.
    pub fn applied_to(&self, stored: &Stored) -> http::Response {
        let mut response = stored.updated_by(&self.response);
        if self.is_restricted {
            response.fields.remove(Name::CdnCacheControl);
        }
        response
    }

    /// The cache's decisions, for the request as the origin got it.
    pub fn policy<'a>(&'a self, terms: &'a CacheTerms) -> Policy<'a> {
        let policy = terms.policy().with_rewrites(self.rewrites.as_deref());
        let policy = if self.had_credentials { policy.sent_with_credentials() } else { policy };
        if self.is_logged_in { policy.logged_in() } else { policy }
    }
}

/// Some origins answer a range with the right bytes and the wrong status.
pub fn mend_status(fetch: &Fetch, response: &mut http::Response, len: Option<u64>) {
    if matches!(fetch.mode, FetchMode::ForCache { range: Some(_), .. })
        && response.status == 200
        && ContentRange::of(&response.fields).is_some_and(|range| range.fits(len))
    {
        response.set_status(206);
    }
}

impl Body {
    /// A body that a plugin of `txn` writes.
    pub fn of_plugin(reader: Reader, txn: &Rc<Txn>) -> Self {
        Self::Plugin(Box::new((reader, txn.records().origin_idle_timeout(), txn.keep_open())))
    }

    /// The whole body, if it has arrived and nothing has been taken.
    pub fn take_whole(&mut self) -> Option<Bytes> {
        match self {
            Self::Origin(body) => body.take_whole(),
            Self::Stream(body) => body.take_whole(),
            Self::Plugin(piped) => piped.0.is_complete().then(|| piped.0.take(usize::MAX)),
        }
    }

    /// The trailers, once the body has ended.
    pub fn trailers(&self) -> Option<&Trailers> {
        match self {
            Self::Origin(body) => body.trailers(),
            Self::Stream(body) => body.trailers(),
            Self::Plugin(_) => None,
        }
    }

    /// The body as a transform's input. `len` is its length, if that is known.
    pub fn into_reader(mut self, len: Option<u64>) -> Reader {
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
    async fn next(&mut self) -> Result<Option<Bytes>, FetchError> {
        match self {
            Self::Origin(body) => body.next().await,
            Self::Stream(body) => body.next().await,
            Self::Plugin(piped) => Ok(ring::timeout(piped.1, piped.0.next()).await.ok_or(FetchError::Timeout)??),
        }
    }

    fn is_done(&self) -> bool {
        match self {
            Self::Origin(body) => body.is_done(),
            Self::Stream(body) => body.is_done(),
            Self::Plugin(piped) => piped.0.is_complete() && piped.0.available() == 0,
        }
    }

    fn use_large_blocks(&mut self) {
        match self {
            Self::Origin(body) => body.use_large_blocks(),
            Self::Stream(body) => body.use_large_blocks(),
            Self::Plugin(_) => {}
        }
    }
}
