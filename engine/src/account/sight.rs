//! A transaction as log formats see it.

use std::cell::Ref;
use std::fmt;
use std::net::SocketAddr;
use std::time::Duration;

use ringroad_http::{Fields, Framing, Name, Response, Stored, Version};
use ringroad_net::proxy_protocol;
use ringroad_net::tls::Negotiated;
use ringroad_telemetry::{End, Fact, Message, Milestone, Summary, Text, Url, View};

use super::meter::Sent;
use super::{Meter, Replied};
use crate::client::Hit;
use crate::transaction::Transaction;

pub struct Sight<'a> {
    pub transaction: &'a Transaction,
    summary: Summary,
    hit: Option<&'a Hit<'a>>,
    reply: Option<Ref<'a, Replied>>,
    stored: Option<(Ref<'a, Stored>, u64)>,
    meter: Option<Ref<'a, Meter>>,
}

impl<'a> Sight<'a> {
    pub fn new(transaction: &'a Transaction, summary: Summary) -> Self {
        let ledger = &transaction.ledger;
        let len = ledger.stored.borrow().as_ref().map(|(_, len)| *len);
        Self {
            transaction,
            summary,
            hit: None,
            reply: Ref::filter_map(ledger.reply.borrow(), Option::as_ref).ok(),
            stored: Ref::filter_map(ledger.stored.borrow(), |it| Some(&*it.as_ref()?.0)).ok().zip(len),
            meter: Ref::filter_map(ledger.meter.borrow(), Option::as_deref).ok(),
        }
    }

    #[inline]
    pub(super) fn of_hit(hit: &'a Hit<'a>, summary: Summary) -> Self {
        Self { transaction: hit.transaction, summary, hit: Some(hit), reply: None, stored: None, meter: None }
    }

    fn sent(&self) -> Option<&Sent> {
        self.meter.as_ref()?.sent.get().map(|sent| &**sent)
    }

    fn response(&self, message: Message) -> Option<&Response> {
        let of_hit = self.hit.map(|hit| hit.response);
        match message {
            Message::ClientResponse => of_hit.or_else(|| Some(&self.reply.as_ref()?.response)),
            Message::StoredResponse => of_hit.or_else(|| Some(&self.stored.as_ref()?.0.response)),
            Message::UpstreamResponse => self.meter.as_ref()?.response.get().map(|response| &**response),
            Message::ClientRequest | Message::UpstreamRequest => None,
        }
    }

    fn tls(&self) -> Option<&Negotiated> {
        self.transaction.peer.tls.as_ref().map(|tls| &*tls.negotiated)
    }

    fn upstream_tls(&self) -> Option<&Negotiated> {
        self.sent()?.tls.as_deref()
    }

    /// The length that the reply's head states.
    fn reply_len(&self) -> Option<u64> {
        self.hit.map(|hit| hit.len).or_else(|| self.reply.as_ref()?.len)
    }
}

impl View for Sight<'_> {
    #[inline]
    fn summary(&self) -> &Summary {
        &self.summary
    }

    fn address(&self, end: End) -> Option<SocketAddr> {
        let peer = &self.transaction.peer;
        match end {
            End::Client => Some(peer.client),
            End::Listener => Some(peer.local),
            End::Outgoing => self.sent()?.local,
            End::Upstream => Some(self.sent()?.address),
            End::ProxiedSource => Some(peer.proxied?.source),
            End::ProxiedDestination => Some(peer.proxied?.destination),
        }
    }

    fn url(&self, url: Url, out: &mut Vec<u8>) {
        let (request, route) = (&self.transaction.request, &self.transaction.route);
        match url {
            Url::Remapped if route.is_set() => out.extend_from_slice(route.url()),
            Url::CacheKey if route.is_set() => out.extend_from_slice(route.key_text()),
            _ if request.path_and_query().is_empty() && request.host().is_empty() => {}
            _ => out.extend_from_slice(&request.url()),
        }
    }

    fn text(&self, text: Text) -> Option<&[u8]> {
        let request = &self.transaction.request;
        let text = match text {
            Text::Method => return Some(request.method_text()),
            Text::Version(Message::ClientRequest) if self.transaction.peer.is_quic() => "HTTP/3.0",
            Text::ClientProtocol if self.transaction.peer.is_quic() => "http/3",
            Text::Version(Message::ClientRequest) => version_name(request.version),
            Text::Version(Message::ClientResponse) => version_name(Version::Http11),
            Text::Version(Message::UpstreamRequest) => version_name(self.sent()?.version),
            Text::Version(message) => version_name(self.response(message)?.version),
            Text::ClientProtocol => protocol_name(request.version),
            Text::UpstreamProtocol => protocol_name(self.sent()?.version),
            Text::UpstreamName => return Some(self.meter.as_ref()?.host()),
            Text::ContentType => return self.response(Message::ClientResponse)?.fields.get(Name::ContentType),
            Text::ReasonPhrase => return Some(self.response(Message::ClientResponse)?.reason()),
            Text::ServerName => &self.transaction.peer.tls.as_ref()?.name,
            Text::TlsVersion => self.tls()?.version(),
            Text::TlsCipher => self.tls()?.cipher_suite(),
            Text::TlsGroup => self.tls()?.group(),
            Text::Alpn => return Some(&self.tls()?.protocol),
            Text::ProxyProtocolVersion => match self.transaction.peer.proxied?.version {
                proxy_protocol::Version::V1 => "V1",
                proxy_protocol::Version::V2 => "V2",
            },
        };
        Some(text.as_bytes())
    }

    fn fields(&self, message: Message, visit: &mut dyn FnMut(&[u8], &[u8])) {
        let (request, route) = (&self.transaction.request, &self.transaction.route);
        let (fields, len): (Option<&Fields>, _) = match message {
            Message::ClientRequest => (Some(&request.fields), None),
            Message::UpstreamRequest => {
                self.sent().inspect(|_| visit(b"Host", route.host_field()));
                let len = if let Framing::Length(len) = request.framing { self.sent().map(|_| len) } else { None };
                (self.sent().map(|sent| &sent.fields), len)
            }
            Message::ClientResponse => (self.response(message).map(|response| &response.fields), self.reply_len()),
            _ => (self.response(message).map(|response| &response.fields), None),
        };
        let hit = self.hit.filter(|_| message == Message::ClientResponse);
        let is_replaced = |name| hit.is_some() && matches!(name, Some(Name::Server | Name::StrictTransportSecurity));
        for field in fields.iter().flat_map(|fields| fields.iter()).filter(|field| !is_replaced(field.known)) {
            visit(field.name, field.value);
        }
        len.inspect(|&len| visit(b"Content-Length", itoa::Buffer::new().format(len).as_bytes()));
        hit.inspect(|hit| hit.decorate(|name, value| visit(name.text().as_bytes(), value)));
    }

    fn fact(&self, fact: Fact) -> Option<i64> {
        let (transaction, ledger) = (self.transaction, &self.transaction.ledger);
        let is_collapsed = || self.reply.as_ref().is_some_and(|reply| reply.outcome.collapsed);
        Some(match fact {
            Fact::TransactionId => transaction.id as i64,
            Fact::ConnectionId => transaction.peer.id as i64,
            Fact::StreamId => transaction.stream.into(),
            Fact::IsConnectionReused => (transaction.stream > 1).into(),
            Fact::IsInternal => (transaction.peer.depth > 0).into(),
            Fact::ObjectBytes => self.stored.as_ref().map(|(_, len)| *len).or_else(|| self.reply_len())? as i64,
            Fact::StoredStatus => self.response(Message::StoredResponse)?.status.into(),
            Fact::StoredHeadBytes => self.response(Message::StoredResponse)?.rendered_len() as i64,
            Fact::CacheReads => ledger.cache_reads.get().max(self.hit.is_some().into()).into(),
            Fact::CacheWrites => self.summary.cache_write.is_some().into(),
            Fact::Collapsed if is_collapsed() => 1,
            Fact::Collapsed => -i64::from(ledger.has_followed.get()),
            Fact::ConnectAttempts => ledger.connect_attempts.get().into(),
            Fact::UpstreamReuses => self.sent()?.reuses.into(),
            Fact::IsTls => self.tls().is_some().into(),
            Fact::IsTlsResumed => self.tls()?.is_resumed.into(),
            Fact::HasClientCertificate => self.tls()?.has_peer_certificate.into(),
            Fact::IsUpstreamTls => self.upstream_tls().is_some().into(),
            Fact::IsUpstreamTlsResumed => self.upstream_tls()?.is_resumed.into(),
        })
    }

    fn milestone(&self, milestone: Milestone) -> Option<Duration> {
        let transaction = self.transaction;
        match milestone {
            Milestone::ClientFirstRead => Some(Duration::ZERO),
            // A transaction begins with its first byte, which is after the handshake.
            Milestone::TlsStart | Milestone::TlsEnd => self.tls().map(|_| Duration::ZERO),
            Milestone::ClientHeadRead | Milestone::ClientBeginWrite if self.hit.is_some() => Some(Duration::ZERO),
            Milestone::CacheReadBegin | Milestone::CacheReadEnd if self.hit.is_some() => Some(Duration::ZERO),
            _ => transaction.ledger.when(milestone).map(|when| when.saturating_duration_since(transaction.began)),
        }
    }
}

/// For a debug message. The query is left out, since it may hold secrets.
impl fmt::Display for Sight<'_> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (Summary { status, result, response, elapsed, .. }, mut url) = (self.summary, Vec::new());
        self.url(Url::Remapped, &mut url);
        let (id, method) = (self.transaction.id, self.transaction.request.method_text().escape_ascii());
        let url = url.split(|&byte| byte == b'?').next().unwrap_or_default().escape_ascii();
        write!(
            formatter,
            "[{id}] {method} {url}: {}/{status}, {} bytes in {elapsed:?}",
            result.code(),
            response.total()
        )
    }
}

fn version_name(version: Version) -> &'static str {
    match version {
        Version::Http10 => "HTTP/1.0",
        Version::Http11 => "HTTP/1.1",
        _ => "HTTP/2.0",
    }
}

fn protocol_name(version: Version) -> &'static str {
    match version {
        Version::Http10 => "http/1.0",
        Version::Http11 => "http/1.1",
        _ => "http/2",
    }
}
