//! The state of one fetch.

use std::cell::{Cell, OnceCell};
use std::rc::Rc;
use std::sync::Arc;

use bytes::Bytes;
use ringroad_config::Scheme;
use ringroad_http::{self as http, Framing, Method, Name, RangeSpec, Stored};
use ringroad_telemetry::Metrics;
use ringroad_txn::{Client, ClientError, KeepOpen, Request, Response, Target, Timeouts, Txn};

use crate::core::Upstreams;
use crate::request_body::RequestBody;

/// What is being asked upstream for a transaction. It owns all that it needs, so it can outlive its client.
pub struct Fetch {
    /// The transaction, whose hooks are called and whose records apply.
    pub txn: KeepOpen,
    /// The way upstream.
    pub upstreams: Rc<Upstreams>,
    /// The client's request, or the one that a redirect has led to.
    pub request: Rc<Request>,
    /// Whether the client's conditions and ranges are sent, or the cache's.
    pub mode: FetchMode,
    /// How the request's body is framed.
    pub framing: Framing,
    /// The request's whole body, if it is at hand.
    pub body: Option<Bytes>,
    /// Who has the rest of the body, and gets interim responses.
    pub client: Option<Rc<dyn Client>>,
    /// Replaces the addresses of the origin's host.
    pub target: Option<Target>,
    /// Whether it has followed any redirect.
    pub has_followed_redirect: bool,
    /// Whether an origin's redirect has led to another server than the remap rule's.
    pub is_redirected: bool,
    /// Whether any redirect has led to another server than the one that the request's credentials are for.
    pub has_left_site: bool,
    pub(crate) upload: OnceCell<Rc<UploadWatch>>,
    request_body: OnceCell<Rc<RequestBody>>,
}

/// Whose conditions and ranges the origin gets.
#[derive(Clone)]
pub enum FetchMode {
    /// The client's own.
    AsAsked,
    /// The cache's, which applies the client's to the response by itself.
    ForCache {
        /// The stored response that is to be revalidated.
        stale: Option<Arc<Stored>>,
        /// The whole fragments that are needed.
        range: Option<RangeSpec>,
        /// The validator of the body that those must belong to.
        if_range: Option<Vec<u8>>,
    },
}

/// One server to connect to.
#[derive(Clone, Copy)]
pub struct Hop<'a> {
    pub scheme: Scheme,
    pub host: &'a str,
    pub port: u16,
    pub role: Role,
    /// To connect, over all its addresses.
    pub attempts: u32,
    pub naming: Naming,
}

/// Which URL and `Host` a server is asked for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Naming {
    /// The request's.
    Usual,
    /// The request's URL, with the server's own name as `Host`.
    OwnHost,
    /// The client's, from before remapping.
    ClientUrl,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Role {
    Origin,
    /// A parent that gets whole URLs.
    ParentProxy,
    /// A parent that stands for the origin.
    ParentOrigin,
}

/// How it goes with the client's body while plugins read it.
#[derive(Default)]
pub struct UploadWatch {
    pub error: Cell<Option<ClientError>>,
    pub is_awaited: Cell<bool>,
    pub has_moved: Cell<bool>,
}

impl Fetch {
    /// A fetch of the transaction's request as it is now.
    pub fn new(txn: &Rc<Txn>, upstreams: &Rc<Upstreams>, mode: FetchMode) -> Self {
        let request = txn.request();
        let is_where_looked_up = txn.looked_up.borrow().as_ref().is_none_or(|it| it.url.has_origin_of(&request.url));
        Self {
            txn: txn.keep_open(),
            upstreams: upstreams.clone(),
            request,
            mode,
            framing: txn.received.get().framing,
            body: txn.body.borrow().clone(),
            client: txn.client(),
            target: txn.route.borrow().target.filter(|_| is_where_looked_up),
            has_followed_redirect: false,
            is_redirected: false,
            has_left_site: false,
            upload: OnceCell::new(),
            request_body: OnceCell::new(),
        }
    }

    /// A fetch that begins where this one is now.
    #[must_use]
    pub fn restartable(&self) -> Self {
        let (txn, upstreams, request, mode) =
            (self.txn.keep_open(), self.upstreams.clone(), self.request.clone(), self.mode.clone());
        let (body, client, upload) = (self.body.clone(), self.client.clone(), self.upload.clone());
        Self { txn, upstreams, request, mode, body, client, upload, request_body: self.request_body.clone(), ..*self }
    }

    /// The method that is sent.
    pub fn method(&self) -> Method {
        self.request.method_kind()
    }

    /// Whether the request can be sent more than once.
    pub fn is_replayable(&self) -> bool {
        self.framing.is_empty() || self.body.is_some()
    }

    /// Whether it is safe to send the request again when it is not known what became of it (RFC 9110 section 9.2.2).
    pub fn is_repeatable(&self) -> bool {
        self.method().is_idempotent() && self.is_replayable() || self.txn.tunnel.get().is_some()
    }

    /// Whether it is for the absent fragments of a stored body.
    pub fn is_for_hole(&self) -> bool {
        matches!(self.mode, FetchMode::ForCache { if_range: Some(_), .. })
    }

    /// What went wrong with the client's body while a plugin read it.
    pub fn upload_error(&self) -> Option<ClientError> {
        self.upload.get()?.error.get()
    }

    /// A body of unknown length, if it has turned out small enough to follow a redirect. This waits for the rest of it.
    pub async fn copy_of_body(&self) -> Option<Bytes> {
        let (body, records) =
            (self.request_body.get().filter(|_| self.framing == Framing::Chunked)?, self.txn.records());
        // A client that waits for a 100 may never begin.
        if self.txn.expects_continue() && !body.has_begun() {
            return None;
        }
        body.whole(records.http_post_copy_size, records.client_idle_timeout()).await
    }

    /// The body that is yet to be read from the client, if there is one.
    pub(crate) fn request_body(&self) -> Option<&Rc<RequestBody>> {
        let client = self.client.as_ref().filter(|_| !self.is_replayable())?;
        Some(self.request_body.get_or_init(|| {
            let records = self.txn.records();
            let body = RequestBody::new(client.clone(), &records);
            if self.framing == Framing::Chunked && records.http_number_of_redirections > 0 {
                body.keep_up_to(records.http_post_copy_size);
            }
            Rc::new(body)
        }))
    }

    /// Has the next attempt send the body from its start. False if that is lost.
    pub(crate) fn rewind(&self) -> bool {
        self.request_body().is_none_or(|body| body.rewind())
    }

    pub(crate) fn metrics(&self) -> &Metrics {
        &self.upstreams.core.telemetry.metrics
    }

    pub(crate) fn relay_interim(&self, mut response: http::Response) {
        response.fields.remove_hop_by_hop();
        response.fields.remove(Name::ContentLength);
        self.send_interim(&Response::from_parsed(response));
    }

    pub(crate) fn send_interim(&self, response: &Response) {
        if let Some(client) = self.client.as_ref().filter(|_| self.txn.client().is_some()) {
            client.send_interim(&self.txn, response);
        }
    }
}
