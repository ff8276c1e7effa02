//! A connection to an `ssl` port: its hello decides whether it is tunnelled or decrypted, and what it then speaks.

use std::io;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use crate::core::Frontend;
use crate::http1::{self, BlindTarget};
use crate::http2;
use crate::permit::{CloseReason, ConnectionPermit};
use bytes::BytesMut;
use ringroad_config::{Http2Limits, PortOptions, RouteKind, SniRule};
use ringroad_net::Transport;
use ringroad_net::tls::{Failure, Hello, Negotiated, Offer};
use ringroad_proxy::CoreConfig;
use ringroad_ring::{self as ring, Socket};
use ringroad_telemetry::{Metric, Metrics, Series};
use ringroad_txn::{ClientTls, Handshake, Peer, unlimited_if_none};

const H2: &[u8] = b"h2";
const HTTP1: [&[u8]; 2] = [b"http/1.1", b"http/1.0"];

enum Next {
    Http1,
    /// With the water mark and the limits of its rule in `sni.yaml`.
    Http2(Option<usize>, Option<Arc<Http2Limits>>),
    Tunnel(BlindTarget),
}

/// `input` is what has been read from the connection already.
pub async fn handshake(
    frontend: Rc<Frontend>,
    port: PortOptions,
    socket: Socket,
    mut peer: Peer,
    mut input: BytesMut,
    permit: ConnectionPermit,
) {
    let (settings, client) = (frontend.config(), peer.client);
    let limit = unlimited_if_none(settings.config.records.ssl_handshake_timeout_in);
    let began = ring::now();
    if port.allows_plain && begins_in_clear_text(&socket, &mut input, limit).await {
        return ring::spawn(http1::serve_connection(frontend, socket.into(), peer, input, permit));
    }
    let outcome = ring::timeout(limit, negotiate(&settings, port, socket, &mut peer, &mut input)).await;
    let outcome = outcome.unwrap_or_else(|| Err(io::ErrorKind::TimedOut.into()));
    count(frontend.metrics(), outcome.as_ref().map(|(stream, _)| stream), ring::now() - began);
    if let (Ok((stream, _)), Some(tls)) = (&outcome, &mut peer.tls) {
        tls.handshake.began = began;
        if let Some(info) = frontend.proxy.telemetry.is_logging().then(|| stream.socket().tcp_info()).flatten() {
            tls.handshake.bytes_received = info.bytes_received as u32;
            tls.handshake.bytes_sent = info.bytes_sent as u32;
        }
    }
    // The handshake's state ends with this task, so that an idle connection holds none of it.
    match outcome {
        Ok((stream, Next::Http1)) => ring::spawn(http1::serve_connection(frontend, stream, peer, input, permit)),
        Ok((stream, Next::Http2(mark, limits))) => {
            ring::spawn(http2::serve_connection(frontend, stream, peer, input, mark, limits, permit))
        }
        Ok((stream, Next::Tunnel(to))) => ring::spawn(http1::tunnel_blindly(frontend, to, stream, peer, input, permit)),
        Err(error) => {
            permit.ends_by(CloseReason::Handshake);
            tracing::debug!(target: "ssl", client = %client.ip(), "the TLS handshake with {client} failed: {error}");
        }
    }
}

/// Whether the first byte is not that of a TLS handshake. A client that sends nothing counts as plain.
async fn begins_in_clear_text(socket: &Socket, input: &mut BytesMut, timeout: Duration) -> bool {
    const HANDSHAKE_RECORD: u8 = 22;
    if input.is_empty() {
        // Whatever has gone wrong is met again by the next read.
        let _ = socket.receive(input, timeout).await;
    }
    input.first() != Some(&HANDSHAKE_RECORD)
}

/// A connection that is tunnelled as it is has no handshake of ours.
fn count(metrics: &Metrics, outcome: Result<&Transport, &io::Error>, elapsed: Duration) {
    match outcome.map(Transport::negotiated) {
        Ok(None) => {}
        Ok(Some(negotiated)) => count_handshake(metrics, Ok(&negotiated), elapsed),
        Err(error) => count_handshake(metrics, Err(metric_of(Failure::of(error))), elapsed),
    }
}

/// A failure comes with the metric of its kind.
pub fn count_handshake(metrics: &Metrics, outcome: Result<&Negotiated, Metric>, elapsed: Duration) {
    match outcome {
        Ok(negotiated) => {
            metrics.increment(Metric::TlsHandshakesIn);
            metrics.increment(if negotiated.version() == "TLSv1.2" { Metric::Tls12 } else { Metric::Tls13 });
            metrics.add_to(Series::Ciphers, negotiated.cipher_suite(), 1);
            metrics.add(Metric::TlsEarlyData, negotiated.is_early().into());
            metrics.add(Metric::TlsResumedIn, negotiated.is_resumed.into());
            metrics.add(Metric::TlsHandshakeNanos, elapsed.as_nanos() as i64);
        }
        Err(kind) => metrics.increment(kind),
    }
    metrics.increment(Metric::TlsConnections);
    metrics.increment(Metric::TlsAttemptsIn);
}

async fn negotiate(
    settings: &Rc<CoreConfig>,
    port: PortOptions,
    socket: Socket,
    peer: &mut Peer,
    input: &mut BytesMut,
) -> io::Result<(Transport, Next)> {
    let (config, inbound, hello) = (&settings.config, &settings.tls.inbound, Hello::read(&socket, input).await?);
    let position = config.tls.sni.position(&hello.server_name, peer.local.port());
    let rule = position.map(|position| &config.tls.sni.rules()[position]);
    if rule.is_some_and(|rule| !rule.allows(peer.subject(&settings.config.records))) {
        return Err(io::Error::other(format!("sni.yaml does not allow it to ask for {}", hello.server_name)));
    }
    let (next, protocol) = match position.zip(rule.and_then(|rule| rule.route.as_ref())) {
        Some((position, route)) => {
            let proxied_port = peer.proxied.map(|proxied| proxied.destination.port());
            let target = route.target(&hello.server_name, peer.local.port(), proxied_port);
            let (host, port) = target.ok_or_else(|| io::Error::other("its route comes to no host and port"))?;
            let next = Next::Tunnel(BlindTarget {
                settings: settings.clone(),
                target: format!("{host}:{port}"),
                rule: Some(position),
            });
            if route.kind == RouteKind::Tunnel {
                return Ok((socket.into(), next));
            }
            (next, route.alpn.iter().map(|protocol| &**protocol).find(|protocol| hello.offers(protocol)))
        }
        None if inbound.tunnels(&hello, peer.local) => {
            return Ok((socket.into(), Next::Tunnel(BlindTarget::to_own_address(settings.clone(), peer))));
        }
        None => choose_protocol(&hello, port, rule)?,
    };
    let offer = Offer { hello: &hello, local: peer.local, rule: position, protocol };
    let stream = inbound.accept(config, offer, socket, std::mem::take(input)).await?;
    peer.tls = stream.negotiated().map(|negotiated| {
        let authorities = config.tls.demand(rule, &settings.config.records).authorities;
        let vouched_by = negotiated.peer_certificate.is_some().then(|| authorities.clone());
        let handshake = Handshake::since(ring::now());
        Box::new(ClientTls { negotiated, name: hello.server_name.into(), vouched_by, is_quic: false, handshake })
    });
    Ok((stream, next))
}

/// A client that offers nothing known is taken to speak HTTP/1.
fn choose_protocol(
    hello: &Hello,
    port: PortOptions,
    rule: Option<&SniRule>,
) -> io::Result<(Next, Option<&'static [u8]>)> {
    if hello.offers(H2) && rule.and_then(|rule| rule.http2).unwrap_or(port.http2) {
        Ok((
            Next::Http2(
                rule.and_then(|rule| rule.http2_buffer_water_mark),
                rule.and_then(|rule| rule.http2_limits.clone()),
            ),
            Some(H2),
        ))
    } else if port.http1 {
        Ok((Next::Http1, HTTP1.into_iter().find(|protocol| hello.offers(protocol))))
    } else {
        Err(io::Error::other("it does not offer the protocol of the port"))
    }
}

fn metric_of(failure: Failure) -> Metric {
    match failure {
        Failure::NotVerified => Metric::TlsBadCertificatesIn,
        Failure::Expired => Metric::TlsExpiredIn,
        Failure::Revoked => Metric::TlsRevokedIn,
        Failure::UnknownCertificate => Metric::TlsUnknownCertificateIn,
        Failure::Rejected => Metric::TlsRejectedIn,
        Failure::UnknownAuthority => Metric::TlsUnknownAuthorityIn,
        Failure::Undecryptable => Metric::TlsUndecryptableIn,
        Failure::WrongVersion => Metric::TlsWrongVersionIn,
        Failure::Other => Metric::TlsFailuresIn,
    }
}
