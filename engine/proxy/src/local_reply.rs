//! The replies that the proxy makes itself when it cannot do what was asked, or sends the client elsewhere.

use std::borrow::Cow;

use bytes::Bytes;
use ringroad_config::{PageQuery, Suppression};
use ringroad_http::{Malformed, Name, reason_phrase};
use ringroad_telemetry::{CacheResult, Finish, Format, Metric, Summary};
use ringroad_txn::{ClientError, FetchError, LogView, Outcome, Overruled, Response, Txn};

use crate::proxy_headers::add_proxy_headers;
use crate::reply::Reply;

/// An error page or a redirect of the proxy's own, which ends a request's way through the steps.
#[derive(Debug)]
pub struct LocalReply(Box<Details>);

#[derive(Debug)]
struct Details {
    status: u16,
    cause: Cow<'static, str>,
    page: Page,
    location: Option<Vec<u8>>,
    outcome: Outcome,
    /// The file that has chosen the status.
    setter: Option<&'static str>,
}

macro_rules! pages {
    ($($page:ident $template:literal $($result:ident)?,)*) => {
        /// The operator's templates, each with what the metrics count it as if its status does not tell.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Page { $($page,)* }

        impl Page {
            fn template_and_result(self) -> (&'static str, Option<CacheResult>) {
                match self { $(Self::$page => ($template, None $(.or(Some(CacheResult::$result)))?),)* }
            }
        }
    };
}

pages! {
    Default "default",
    SyntaxError "request#syntax_error",
    NoHost "request#no_host",
    NoLength "request#no_content_length",
    BadMethod "request#method_unsupported",
    TooEarly "too#early",
    TooLarge "request#entity_too_large",
    UrlTooLong "request#uri_len_too_long",
    Cycle "request#cycle_detected" Loop,
    Denied "access#denied",
    ConnectForbidden "access#connect_forbidden",
    MovedPermanently "redirect#moved_permanently",
    MovedTemporarily "redirect#moved_temporarily",
    NoMapping "urlrouting#no_mapping" Unmapped,
    NotInCache "cache#not_in_cache" Miss,
    Congestion "congestion#retryAfter",
    DnsFailed "connect#dns_failed" DnsFailed,
    ConnectFailed "connect#failed_connect" ConnectFailed,
    Timeout "timeout#inactivity" UpstreamTimedOut,
    ActiveTimeout "timeout#activity" UpstreamTimedOut,
    BadResponse "response#bad_response" UpstreamFailed,
}

impl Page {
    /// Traffic Server's reason phrase, where that says more than the usual one. Monitors and log filters go by these.
    fn reason(self, status: u16) -> Option<&'static str> {
        Some(match (self, status) {
            (Self::SyntaxError, 400) => "Invalid HTTP Request",
            (Self::NoHost, 400) => "Host Header Required",
            (Self::NoLength, 411) => "Content Length Required",
            (Self::Denied, 403) => "Access Denied",
            (Self::ConnectForbidden, 403) => "Tunnel Forbidden",
            (Self::MovedPermanently | Self::MovedTemporarily, _) => "Redirect",
            (Self::NoMapping, 404) => "Not Found on Accelerator",
            (Self::NotInCache, 504) => "Not Cached",
            (Self::Timeout | Self::ActiveTimeout, 504) => "Connection Timed Out",
            _ => return None,
        })
    }

    /// Tells a transaction that has taken too long from one that has stood still.
    fn refined(self, txn: &Txn, status: u16) -> Self {
        let records = txn.records();
        let (limit, elapsed) = match status {
            408 => (records.http_transaction_active_timeout_in, Some(ringroad_ring::now() - txn.began)),
            _ => {
                let elapsed = txn.log.upstream.borrow().as_ref().map(|log| log.exchange().elapsed);
                (records.http_transaction_active_timeout_out, elapsed)
            }
        };
        let is_over = limit.zip(elapsed).is_some_and(|(limit, elapsed)| elapsed >= limit);
        if self == Self::Timeout && is_over { Self::ActiveTimeout } else { self }
    }
}

impl LocalReply {
    /// An error page with this status, which names `cause` unless the operator has a template for it.
    #[cold]
    pub fn new(status: u16, cause: impl Into<Cow<'static, str>>) -> Self {
        let page = match status {
            400 => Page::SyntaxError,
            403 => Page::Denied,
            405 => Page::BadMethod,
            408 => Page::Timeout,
            411 => Page::NoLength,
            413 => Page::TooLarge,
            414 => Page::UrlTooLong,
            425 => Page::TooEarly,
            _ => Page::Default,
        };
        let (cause, outcome) = (cause.into(), Outcome::default());
        Self(Box::new(Details { status, cause, page, location: None, outcome, setter: None }))
    }

    /// The 503 for a request that there is no memory for.
    pub fn short_of_memory() -> Self {
        Self::new(503, "memory is short").page(Page::Congestion)
    }

    /// What went wrong, in words.
    pub fn cause(&self) -> &str {
        &self.0.cause
    }

    pub(crate) fn not_cached() -> Self {
        Self::new(504, "the request asks for a cached response only, and there is none").page(Page::NotInCache)
    }

    pub(crate) fn forbidden() -> Self {
        let mut reply = Self::new(403, "the access rules do not allow this method from this address");
        reply.0.setter = Some("ip_allow");
        reply
    }

    pub(crate) fn redirect(status: u16, location: Vec<u8>) -> Self {
        let page = if status == 301 { Page::MovedPermanently } else { Page::MovedTemporarily };
        let mut reply = Self::new(status, "see Location").page(page);
        reply.0.location = Some(location);
        reply
    }

    pub(crate) fn page(mut self, page: Page) -> Self {
        self.0.page = page;
        self
    }

    /// The same reply, for a request that the cache had dealt with so.
    pub(crate) fn after(mut self, outcome: Outcome) -> Self {
        self.0.outcome = outcome;
        self
    }

    /// Makes it the transaction's response.
    pub(crate) fn render(self, txn: &Txn, reply: &mut Reply) {
        let Details { status, cause, page, location, outcome, setter } = *self.0;
        let (template, result) = page.refined(txn, status).template_and_result();
        let is_of_plugin = txn.log.status_setter.get().is_some();
        let reason = page.reason(status).filter(|_| !is_of_plugin);
        txn.log.status_setter.set(txn.log.status_setter.get().or(setter));
        match page {
            Page::NoHost => txn.host.telemetry().metrics.increment(Metric::MissingHost),
            Page::BadMethod if !is_of_plugin => txn.host.telemetry().metrics.increment(Metric::ForbiddenExpectations),
            Page::TooLarge => txn.host.telemetry().metrics.increment(Metric::BodyTooLarge),
            _ => {}
        }
        let result = match (status, result) {
            (408, _) => CacheResult::ClientReadFailed,
            (_, Some(result)) => result,
            (404, _) => CacheResult::Miss,
            (403, _) => CacheResult::Denied,
            (300..400, _) => CacheResult::Redirected,
            (400..=499 | 501 | 505, _) => CacheResult::InvalidRequest,
            _ => CacheResult::Other,
        };
        txn.log.outcome.set(Outcome { result: Some(result), ..outcome });
        let mut make = |content_type: &str, body: Bytes| {
            let mut response = reply.make_local(status, content_type, body);
            location.iter().for_each(|location| response.headers_mut().set(Name::Location, location));
            reason.inspect(|reason| response.set_reason(reason));
            response
        };
        let response = match txn.records().body_factory_response_suppression_mode {
            Suppression::Always => make("", Bytes::new()),
            Suppression::Internal if txn.peer.depth > 0 => make("", Bytes::new()),
            _ => from_template(txn, template, result, &mut make).unwrap_or_else(|| {
                make("text/plain; charset=utf-8", format!("{status} {}: {cause}\n", reason_phrase(status)).into())
            }),
        };
        txn.response.replace(response);
    }
}

/// `None` if the operator has no such template. The templates escape all that is filled in.
fn from_template(
    txn: &Txn,
    template: &str,
    result: CacheResult,
    make: &mut impl FnMut(&str, Bytes) -> Response,
) -> Option<Response> {
    let pages = Some(&txn.config().error_pages).filter(|pages| !pages.is_empty())?;
    // The page's fields see the head as far as it is known without the page.
    let mut head = make("", Bytes::new());
    add_proxy_headers(txn, &mut head, None, &txn.log.outcome.get());
    let summary = Summary { status: head.status(), result, finish: Finish::Complete, ..txn.summary(txn.traffic()) };
    txn.response.replace(head);
    let had_response = txn.has_response.replace(true);
    let (request, url, records, view) = (txn.request(), txn.pristine_url(), txn.records(), LogView::new(txn, summary));
    txn.has_response.set(had_response);
    let expand = |code: &str| {
        let (format, mut text) = (Format::parse(&format!("%<{code}>"), &records).ok()?, Vec::new());
        txn.host.telemetry().expand(&format, &view, &mut text);
        Some(text)
    };
    let header = |name: &str| request.fields.lines(name.to_owned()).next();
    let (accept_language, accept_charset) = (header("Accept-Language"), header("Accept-Charset"));
    let query = PageQuery { template, accept_language, accept_charset, host: url.host_bytes() };
    let page = pages.render(&query, &records, expand)?;
    if records.body_factory_enable_logging {
        tracing::info!("the page for {template} in {} answers {}", page.language, url.as_named().escape_ascii());
    }
    let mut response = make(page.content_type, page.body.into());
    response.headers_mut().set(Name::ContentLanguage, page.language);
    Some(response)
}

impl From<Malformed> for LocalReply {
    fn from(fault: Malformed) -> Self {
        let reply = Self::new(fault.status(), fault.to_string());
        if fault == Malformed::Host { reply.page(Page::NoHost) } else { reply }
    }
}

impl From<Overruled> for LocalReply {
    fn from(_: Overruled) -> Self {
        FetchError::Plugin.into()
    }
}

impl From<FetchError> for LocalReply {
    fn from(error: FetchError) -> Self {
        use FetchError::*;
        let reply = Self::new(error.status(), error.to_string());
        let page = match error {
            Dns => Page::DnsFailed,
            Connect | TlsHandshake | Certificate | NoParent | NoSocks => Page::ConnectFailed,
            Timeout | ConnectTimeout | Client(ClientError::Timeout) => Page::Timeout,
            Closed | Reset(_) | Refused | TlsInterrupted | Malformed(_) | Status(_) => Page::BadResponse,
            Loop => Page::Cycle,
            Throttled => Page::Congestion,
            Forbidden | NeedsLength | Plugin | Client(_) => return reply,
        };
        reply.page(page)
    }
}
