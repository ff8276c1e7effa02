//! The replies that the proxy makes itself when it cannot do what was asked, or sends the client elsewhere.

use std::borrow::Cow;

use bytes::Bytes;
use ringroad_config::{PageQuery, Suppression};
use ringroad_http::{Malformed, Name, reason_phrase};
use ringroad_telemetry::{CacheResult, Metric};
use ringroad_txn::{ClientError, FetchError, Outcome, Overruled, Response, Txn};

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
    BadResponse "response#bad_response" UpstreamFailed,
}

impl LocalReply {
    /// An error page with this status, which names `cause` unless the operator has a template for it.
    #[cold]
    pub fn new(status: u16, cause: impl Into<Cow<'static, str>>) -> Self {
        let page = match status {
            400 => Page::SyntaxError,
            403 => Page::Denied,
            411 => Page::NoLength,
            413 => Page::TooLarge,
            414 => Page::UrlTooLong,
            _ => Page::Default,
        };
        Self(Box::new(Details { status, cause: cause.into(), page, location: None, outcome: Outcome::default() }))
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
        Self::new(403, "the access rules do not allow this method from this address")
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
        let Details { status, cause, page, location, outcome } = *self.0;
        let (template, result) = page.template_and_result();
        let mut response = match txn.records().body_factory_response_suppression_mode {
            Suppression::Always => reply.make_local(status, "", Bytes::new()),
            Suppression::Internal if txn.peer.depth > 0 => reply.make_local(status, "", Bytes::new()),
            _ => from_template(txn, reply, status, template, location.as_deref()).unwrap_or_else(|| {
                let text = format!("{status} {}: {cause}\n", reason_phrase(status));
                reply.make_local(status, "text/plain; charset=utf-8", text.into())
            }),
        };
        location.inspect(|location| response.headers_mut().set(Name::Location, location));
        match page {
            Page::NoHost => txn.host.telemetry().metrics.increment(Metric::MissingHost),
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
        txn.response.replace(response);
    }
}

/// `None` if the operator has no such template. The templates escape all that is filled in.
fn from_template(
    txn: &Txn,
    reply: &mut Reply,
    status: u16,
    template: &str,
    location: Option<&[u8]>,
) -> Option<Response> {
    let (request, url, records) = (txn.request(), txn.pristine_url(), txn.records());
    let header = |name: &str| request.fields.lines(name.to_owned()).next();
    let expand = |name: &str| -> Option<Vec<u8>> {
        Some(match name {
            "chi" => txn.peer.address_text().into(),
            "cqhm" => request.method().into(),
            "cqu" | "cquc" | "cquuc" | "pqu" => url.as_named(),
            "cqup" | "cquup" => url.path().get(1..)?.into(),
            "cquuh" => url.host().into(),
            "phn" => records.proxy_name.as_bytes().into(),
            "pssc" => status.to_string().into(),
            "prrp" => reason_phrase(status).into(),
            "{Location}psh" => location?.into(),
            _ if name.eq_ignore_ascii_case("{Host}cqh") => url.authority().into(),
            _ => header(name.strip_prefix('{')?.strip_suffix("}cqh")?)?.into(),
        })
    };
    let (accept_language, accept_charset) = (header("Accept-Language"), header("Accept-Charset"));
    let query = PageQuery { template, accept_language, accept_charset, host: url.host_bytes() };
    let page = txn.config().error_pages.render(&query, &records, expand)?;
    if records.body_factory_enable_logging {
        tracing::info!("the page for {template} in {} answers {}", page.language, url.as_named().escape_ascii());
    }
    let mut response = reply.make_local(status, page.content_type, page.body.into());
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
            Closed | TlsInterrupted | Malformed(_) | Status(_) => Page::BadResponse,
            Loop => Page::Cycle,
            Throttled => Page::Congestion,
            Forbidden | NeedsLength | Plugin | Client(_) => return reply,
        };
        reply.page(page)
    }
}
