//! A transaction as metrics and log formats see it, at its end or on the way.

use std::cell::Ref;
use std::fmt;
use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use ringroad_http::{Fields, Name, Stored, Version};
use ringroad_net::proxy_protocol;
use ringroad_net::tls::{Negotiated, Presented};
use ringroad_ring as ring;
use ringroad_telemetry::{CacheResult, End, Fact, Finish, Message, Milestone, Sizes, Summary, Text, Url, View};

use crate::ProxyExtensions;
use crate::facts::StreamError;
use crate::log::{Traffic, UpstreamConnection, UpstreamLog};
use crate::message::{Request, Response};
use crate::outcome::{CacheStatus, Outcome, Tier};
use crate::peer::{Handshake, protocol_tag};
use crate::transaction::{Keep, Txn};

/// Reads the live messages of a transaction. One that a plugin is changing just then counts as absent.
pub struct LogView<'a> {
    txn: &'a Txn,
    summary: Summary,
    request: Option<Ref<'a, Rc<Request>>>,
    response: Option<Ref<'a, Response>>,
    server_request: Option<Ref<'a, Request>>,
    server_response: Option<Ref<'a, Response>>,
    stored: Option<(Arc<Stored>, u64)>,
    upstream: Option<Rc<UpstreamLog>>,
    connection: Option<UpstreamConnection>,
    /// The errors of HTTP/2 that the client sent and was sent.
    errors: [Option<Box<str>>; 2],
}

impl Txn {
    /// The transaction as far as it has come, given what its front end has moved.
    #[inline]
    pub fn summary(&self, traffic: Traffic) -> Summary {
        let (reply, outcome, now) = (self.log.reply.get(), self.log.outcome.get(), ring::now());
        // A RAM hit ends in the turn in which it began, and comparing is much quicker than subtracting.
        let elapsed = if now == self.began { Duration::ZERO } else { now - self.began };
        let upstream = self.log.upstream.borrow().as_ref().map(|log| log.exchange());
        let fetch_finish = upstream.map_or(Finish::Complete, |exchange| exchange.finish);
        let result = match (reply, fetch_finish) {
            (Some(reply), _) if traffic.is_ended || self.tunnel.get().is_some() => self.result(outcome, reply.status),
            (Some(_), Finish::TimedOut) => CacheResult::UpstreamTimedOut,
            (Some(_), Finish::Interrupted) => CacheResult::UpstreamFailed,
            _ => CacheResult::ClientAborted,
        };
        let finish = match traffic.is_ended {
            true => Finish::Complete,
            false if self.records().http_transaction_active_timeout_in.is_some_and(|it| elapsed >= it) => {
                Finish::TimedOut
            }
            false => Finish::Interrupted,
        };
        Summary {
            method: self.request.try_borrow().map_or(self.received.get().method, |request| request.method_kind()),
            status: reply.map_or(0, |reply| reply.status),
            result,
            request: Sizes {
                head_bytes: self.received.get().head_bytes as u64,
                body_bytes: traffic.request_body_bytes,
            },
            response: traffic.response,
            started_unix_millis: ring::unix_millis().saturating_sub(elapsed.as_millis() as u64),
            elapsed,
            finish,
            cache_write: (reply.is_some() && outcome.stored && outcome.origin_status != Some(304))
                .then_some(fetch_finish),
            upstream,
        }
    }

    /// What the front end has moved so far, or had at the end.
    pub fn traffic(&self) -> Traffic {
        self.plugins.ending.get().map(|ending| ending.0).or_else(|| Some(self.client()?.traffic())).unwrap_or_default()
    }

    /// The time from the transaction's start to `milestone`, if it has come that far.
    pub fn milestone(&self, milestone: Milestone) -> Option<Duration> {
        match milestone {
            Milestone::Start | Milestone::ClientBegin | Milestone::ClientFirstRead => Some(Duration::ZERO),
            // A transaction begins with its first byte, which is after the handshake.
            Milestone::TlsStart | Milestone::TlsEnd => self.peer.tls.as_ref().map(|_| Duration::ZERO),
            // These two are sums, and are given as times from the start.
            Milestone::PluginActive | Milestone::PluginTotal => {
                let time = Some(self.log.plugin_time.get()).filter(|time| time.active_nanos > 0)?;
                let waiting_nanos = if milestone == Milestone::PluginTotal { time.waiting_nanos } else { 0 };
                Some(Duration::from_nanos(time.active_nanos + waiting_nanos))
            }
            _ => self.log.when(milestone).map(|when| when.saturating_duration_since(self.began)),
        }
    }

    #[inline]
    fn result(&self, outcome: Outcome, status: u16) -> CacheResult {
        use CacheStatus::*;
        let conditions = [Name::IfModifiedSince, Name::IfNoneMatch];
        let is_conditional = || self.request.try_borrow().is_ok_and(|it| it.headers().has_any(&conditions));
        match (outcome.result, outcome.status) {
            (Some(result), _) => result,
            _ if outcome.collapsed => CacheResult::CollapsedHit,
            (_, Hit(Tier::Ram)) if status == 304 => CacheResult::RamNotModified,
            (_, Hit(Tier::Disk)) if status == 304 => CacheResult::DiskNotModified,
            (_, Hit(Tier::Ram)) => CacheResult::RamHit,
            (_, Hit(Tier::Disk)) => CacheResult::DiskHit,
            (_, Stale | Request) if outcome.origin_status == Some(304) => CacheResult::Revalidated,
            (_, Stale | Request) if outcome.is_stale_served() => CacheResult::StaleServed,
            (_, Stale) => CacheResult::Changed,
            (_, Request) => CacheResult::ClientRefresh,
            (_, UriMiss | VaryMiss) if is_conditional() => CacheResult::ConditionalMiss,
            (_, UriMiss | VaryMiss | Partial) => CacheResult::Miss,
            (_, Bypass | Method) => CacheResult::Bypass,
            (_, Local) if self.tunnel.get().is_some() => CacheResult::Bypass,
            (_, Local) => CacheResult::Other,
        }
    }
}

impl Txn {
    /// Offers the transaction to the logs, unless a plugin keeps it out. `errors` are those of [`Client::errors`](crate::Client::errors).
    #[inline]
    pub fn write_log_line(&self, summary: Summary, errors: [Option<StreamError>; 2]) {
        if !self.plugins.choices.borrow().is_not_logged {
            let mut view = LogView::new(self, summary);
            view.note_errors(errors);
            self.host.telemetry().log(&view, self.records.borrow().http_slow_log_threshold);
        }
    }
}

impl<'a> LogView<'a> {
    /// A view of `txn`, whose counts are in `summary`.
    pub fn new(txn: &'a Txn, summary: Summary) -> Self {
        let upstream = txn.log.upstream.borrow().clone();
        Self {
            txn,
            summary,
            request: txn.request.try_borrow().ok(),
            response: txn.response.try_borrow().ok().filter(|_| txn.has_response.get()),
            server_request: txn
                .server_request
                .try_borrow()
                .ok()
                .and_then(|it| Ref::filter_map(it, Option::as_deref).ok()),
            server_response: txn
                .server_response
                .try_borrow()
                .ok()
                .and_then(|it| Ref::filter_map(it, Option::as_deref).ok()),
            stored: txn.log.stored.borrow().clone(),
            connection: upstream.as_ref().and_then(|log| log.connection.borrow().clone()),
            upstream,
            errors: [None, None],
        }
    }

    /// Takes the errors of HTTP/2 that the client sent and was sent.
    #[inline]
    fn note_errors(&mut self, errors: [Option<StreamError>; 2]) {
        self.errors = errors.map(|error| match error? {
            StreamError::Connection(code) => Some(format!("S{code:x}").into()),
            StreamError::Stream(code) => Some(format!("T{code:x}").into()),
        });
    }

    /// The client's handshake belongs to the first transaction of its connection.
    fn own_handshake(&self) -> Option<Handshake> {
        self.txn.peer.tls.as_ref().filter(|_| self.txn.stream.get() <= 1).map(|tls| tls.handshake)
    }

    fn headers(&self, message: Message) -> Option<&Fields> {
        Some(match message {
            Message::ClientRequest => self.request.as_ref()?.headers(),
            Message::UpstreamRequest => self.server_request.as_ref()?.headers(),
            Message::UpstreamResponse => self.server_response.as_ref()?.headers(),
            Message::StoredResponse => &self.stored.as_ref()?.0.response.fields,
            Message::ClientResponse => self.response.as_ref()?.headers(),
        })
    }

    fn tls(&self) -> Option<&Negotiated> {
        self.txn.peer.tls.as_ref().map(|tls| &*tls.negotiated)
    }

    fn upstream_tls(&self) -> Option<&Negotiated> {
        self.connection.as_ref()?.tls.as_deref()
    }
}

impl View for LogView<'_> {
    #[inline]
    fn summary(&self) -> &Summary {
        &self.summary
    }

    fn address(&self, end: End) -> Option<SocketAddr> {
        let peer = &self.txn.peer;
        match end {
            End::Client => Some(peer.client),
            End::VerifiedClient => {
                let verified = self.txn.plugins.choices.try_borrow().ok().and_then(|choices| choices.verified_client);
                Some(verified.map_or(peer.client, |address| (address, 0).into()))
            }
            End::Remote => Some(peer.remote()),
            End::Listener => Some(peer.local),
            End::Machine => None,
            End::Outgoing => self.connection.as_ref()?.local,
            End::Upstream => {
                self.connection.as_ref().map(|it| it.address).or_else(|| self.upstream.as_ref()?.resolved.get())
            }
            End::ProxiedSource => Some(peer.proxied?.source),
            End::ProxiedDestination => Some(peer.proxied?.destination),
        }
    }

    fn url(&self, url: Url, out: &mut Vec<u8>) {
        let Some(request) = self.request.as_ref().filter(|it| !it.url.path_and_query().is_empty()) else { return };
        let key = self.txn.key.borrow();
        match url {
            Url::CacheKey if !key.text.is_empty() => out.extend_from_slice(key.name()),
            Url::Remapped | Url::CacheKey => out.extend(request.url.as_named()),
            Url::Pristine => out.extend(self.txn.pristine_url().as_named()),
        }
    }

    fn text(&self, text: Text) -> Option<&[u8]> {
        let (peer, version) = (&self.txn.peer, self.txn.received.get().version);
        let text = match text {
            Text::Method => self.request.as_ref()?.method(),
            Text::Version(Message::ClientRequest) if peer.is_quic() => "HTTP/3.0",
            Text::Version(Message::ClientRequest) => version_name(version),
            Text::Version(Message::ClientResponse) => version_name(Version::Http11),
            Text::Version(Message::UpstreamRequest) => version_name(self.connection.as_ref()?.version),
            Text::Version(Message::UpstreamResponse) => version_name(self.server_response.as_ref()?.version),
            Text::Version(Message::StoredResponse) => version_name(self.stored.as_ref()?.0.response.version),
            Text::ClientProtocol if peer.is_quic() => "http/3",
            Text::ClientProtocol => protocol_tag(version),
            Text::UpstreamProtocol => protocol_tag(self.connection.as_ref()?.version),
            Text::UpstreamName => self.upstream.as_ref()?.host(),
            Text::ContentType => return self.headers(Message::ClientResponse)?.get(Name::ContentType),
            Text::PluginTag => return self.request.as_ref()?.fields.lines(crate::TAG_HEADER).next(),
            Text::ReasonPhrase => return Some(self.response.as_ref()?.reason()),
            Text::ServerName => &peer.tls.as_ref()?.name,
            Text::TlsVersion => self.tls()?.version(),
            Text::TlsCipher => self.tls()?.cipher_suite(),
            Text::TlsGroup => group_names(self.tls()?.group()).0,
            Text::TlsCurve => group_names(self.tls()?.group()).1,
            Text::StatusSetter => self.txn.log.status_setter.get()?,
            Text::ReceivedError => self.errors[0].as_ref()?,
            Text::SentError => self.errors[1].as_ref()?,
            Text::ProxiedAuthority => return peer.proxy_extensions.get(ProxyExtensions::AUTHORITY),
            Text::ProxiedTlsVersion => return peer.proxy_extensions.get(ProxyExtensions::TLS_VERSION),
            Text::ProxiedTlsCipher => return peer.proxy_extensions.get(ProxyExtensions::TLS_CIPHER),
            Text::ProxiedTlsGroup => return peer.proxy_extensions.get(ProxyExtensions::TLS_GROUP),
            Text::Alpn => return Some(&self.tls()?.protocol),
            Text::ProxyProtocolVersion => match peer.proxied?.version {
                proxy_protocol::Version::V1 => "V1",
                proxy_protocol::Version::V2 => "V2",
            },
        };
        Some(text.as_bytes())
    }

    #[inline]
    fn fields(&self, message: Message, visit: &mut dyn FnMut(&[u8], &[u8])) {
        for field in self.headers(message).into_iter().flat_map(Fields::iter) {
            visit(field.name, field.value);
        }
    }

    fn values(&self, message: Message, wanted: &[u8], visit: &mut dyn FnMut(&[u8])) {
        // A hook at the close may have set it anew.
        let is_live = || self.headers(message).is_some_and(|headers| headers.named(wanted).next().is_some());
        if message == Message::ClientResponse && wanted.starts_with(b"@") && !is_live() {
            let hidden = self.txn.plugins.choices.try_borrow().map(|it| it.hidden_headers.clone()).unwrap_or_default();
            hidden.iter().filter(|(name, _)| name.eq_ignore_ascii_case(wanted)).for_each(|(_, value)| visit(value));
        }
        if message == Message::StoredResponse && wanted.eq_ignore_ascii_case(b"content-length") {
            // The length is stored beside the head.
            return self.stored.iter().for_each(|(_, len)| visit(itoa::Buffer::new().format(*len).as_bytes()));
        }
        self.headers(message).into_iter().flat_map(|headers| headers.named(wanted)).for_each(visit);
    }

    fn fact(&self, fact: Fact) -> Option<i64> {
        let (txn, log) = (self.txn, &self.txn.log);
        Some(match fact {
            Fact::TransactionId => txn.id as i64,
            Fact::ConnectionId => txn.peer.id as i64,
            Fact::StreamId => txn.stream.get().into(),
            Fact::IsConnectionReused => (txn.stream.get() > 1).into(),
            Fact::IsInternal => (txn.peer.depth > 0).into(),
            Fact::ObjectBytes => self.stored.as_ref().map(|(_, len)| *len).or_else(|| log.reply.get()?.len)? as i64,
            Fact::StoredStatus => self.stored.as_ref()?.0.response.status.into(),
            Fact::StoredHeadBytes => self.stored.as_ref()?.0.response.rendered_len() as i64,
            Fact::CacheReads => {
                i64::from(log.when(Milestone::CacheReadEnd).is_some()) + i64::from(log.has_followed.get())
            }
            Fact::CacheWrites => log.when(Milestone::CacheWriteBegin).is_some().into(),
            Fact::Collapsed if log.outcome.get().collapsed => 1,
            Fact::Collapsed => -i64::from(log.has_followed.get()),
            Fact::ConnectRetries => log.retries.get().connects.saturating_sub(1).into(),
            Fact::SimpleRetries => log.retries.get().simple.into(),
            Fact::UnavailableRetries => log.retries.get().unavailable.into(),
            Fact::HasTooManyRedirects => {
                let (followed, limit) = (log.retries.get().redirects, txn.records().http_number_of_redirections);
                let is_redirect = matches!(self.summary.upstream?.status, 301..=303 | 307 | 308);
                (is_redirect && followed > 0 && i64::from(followed) >= i64::from(limit)).into()
            }
            Fact::StoresTransformed => {
                let is_readable = txn.plugins.choices.try_borrow().is_ok();
                (is_readable && !txn.response_transforms(Keep::Result).is_empty()).into()
            }
            Fact::IsMultipath => txn.peer.is_multipath.map_or(-1, i64::from),
            Fact::StreamPriority => -i64::from(txn.received.get().version == Version::Http2),
            Fact::TlsResumption => {
                let records = txn.records();
                let has_tickets = records.ssl_server_session_ticket_enable && records.ssl_server_max_early_data == 0;
                i64::from(self.tls()?.is_resumed) << u8::from(has_tickets)
            }
            Fact::HandshakeBytesReceived => self.own_handshake()?.bytes_received.into(),
            Fact::HandshakeBytesSent => self.own_handshake()?.bytes_sent.into(),
            Fact::HandshakeBytes => {
                self.own_handshake().map(|it| i64::from(it.bytes_received) + i64::from(it.bytes_sent))?
            }
            Fact::UpstreamReuses => self.connection.as_ref()?.reuses.into(),
            Fact::IsTls => self.tls().is_some().into(),
            Fact::IsTlsResumed => self.tls()?.is_resumed.into(),
            Fact::HasClientCertificate => self.tls()?.peer_certificate.is_some().into(),
            Fact::UpstreamClientCertificate => match self.upstream_tls()?.presented {
                Presented::NotAsked => 0,
                Presented::Nothing => 1,
                Presented::Certificate(_) => 2,
            },
            Fact::PluginId => {
                str::from_utf8(self.request.as_ref()?.fields.lines(crate::ID_HEADER).next()?).ok()?.parse().ok()?
            }
            Fact::IsUpstreamTls => self.upstream_tls().is_some().into(),
            Fact::IsUpstreamTlsResumed => self.upstream_tls()?.is_resumed.into(),
        })
    }

    fn milestone(&self, milestone: Milestone) -> Option<Duration> {
        self.txn.milestone(milestone)
    }

    fn handshake(&self) -> Option<[Duration; 2]> {
        self.own_handshake().map(|it| [it.began, it.ended].map(|at| self.txn.began.saturating_duration_since(at)))
    }
}

/// For a debug message. The query is left out, since it may hold secrets.
impl fmt::Display for LogView<'_> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (Summary { status, result, response, elapsed, .. }, mut url) = (self.summary, Vec::new());
        self.url(Url::Remapped, &mut url);
        let url = url.split(|&byte| byte == b'?').next().unwrap_or_default().escape_ascii();
        let method = self.text(Text::Method).unwrap_or_default().escape_ascii();
        let (id, result, bytes) = (self.txn.id, result.code(), response.total());
        write!(formatter, "[{id}] {method} {url}: {result}/{status}, {bytes} bytes in {elapsed:?}")
    }
}

/// How OpenSSL names a key exchange as a group of TLS, and as a curve.
fn group_names(group: &'static str) -> (&'static str, &'static str) {
    match group {
        "P-256" => ("secp256r1", "prime256v1"),
        "P-384" => ("secp384r1", "secp384r1"),
        "X25519" => ("x25519", "X25519"),
        _ => (group, group),
    }
}

fn version_name(version: Version) -> &'static str {
    match version {
        Version::Http10 => "HTTP/1.0",
        Version::Http11 => "HTTP/1.1",
        Version::Http2 => "HTTP/2.0",
    }
}
