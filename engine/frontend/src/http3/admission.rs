//! Who may connect over QUIC: the limits, the access rules, and the rules of `sni.yaml`.

use std::net::SocketAddr;
use std::rc::Rc;

use futures_lite::future::zip;
use ringroad_config::QuicPort;
use ringroad_http3::{Ending, HandshakeResult, Incoming, Link};
use ringroad_net::tls::{Hello, Offer, ServerConfig};
use ringroad_proxy::{CoreConfig, Snapshot};
use ringroad_ring as ring;
use ringroad_telemetry::Metric;
use ringroad_txn::{ClientTls, Peer, unlimited_if_none};

use super::connection;
use crate::core::Frontend;
use crate::permit::{CloseReason, ConnectionPermit, is_denied};
use crate::tls;

const H3: &[u8] = b"h3";
/// With so many handshakes on a core, a client must prove its address first. A forged one then costs no memory.
const HANDSHAKES_BEFORE_RETRY: usize = 128;
const MOST_HANDSHAKES: usize = 2048;

pub fn answer(frontend: &Rc<Frontend>, port: QuicPort, incoming: Incoming) {
    let (settings, metrics, handshakes) = (frontend.config(), frontend.metrics(), &frontend.quic.handshakes);
    let (config, records) = (&settings.config, &settings.config.records);
    let peer = frontend.new_peer(incoming.client(), incoming.local(), None).on_port(port.passage);
    if frontend.quic.is_closed.get() || is_denied(&settings, &peer) {
        return incoming.refuse();
    }
    let always_retries = records.quic_server_stateless_retry_enabled || records.quic_stateless_retry_enabled;
    if !incoming.is_validated() && (always_retries || Rc::strong_count(handshakes) > HANDSHAKES_BEFORE_RETRY) {
        metrics.increment(Metric::QuicRetries);
        return incoming.retry();
    }
    if Rc::strong_count(handshakes) > MOST_HANDSHAKES {
        metrics.increment(Metric::ThrottledClients);
        return incoming.ignore();
    }
    let Some(permit) = ConnectionPermit::take(frontend, port.address) else { return incoming.refuse() };
    // The session outlives the handshake, and must not keep a configuration in memory. The task does, until then.
    let (snapshot, client, local) = (std::sync::Arc::downgrade(&settings.snapshot), peer.client, peer.local);
    let choose = move |hello: &Hello| choose(&*snapshot.upgrade().ok_or("it came too late")?, hello, client, local);
    let link = match incoming.accept(records, config.qlog_folder.as_deref(), choose) {
        Ok(link) => link,
        Err(ending) => return note_failure(frontend, &permit, client, &ending),
    };
    let (frontend, mut handshake) = (frontend.clone(), Some(handshakes.clone()));
    ring::spawn(async move {
        let serve = async {
            match negotiate(&frontend, settings, &link, peer).await {
                // Only now is the address known to be the client's own.
                Ok(peer) if !permit.count_for(&peer) => link.close(ringroad_http3::Code::ExcessiveLoad, ""),
                Ok(peer) => {
                    handshake.take();
                    connection::serve_connection(&frontend, &link, peer, &permit).await;
                }
                Err(ending) => note_failure(&frontend, &permit, client, &ending),
            }
        };
        zip(serve, link.drive()).await;
        let (sent, lost) = link.packets();
        frontend.metrics().add(Metric::QuicPacketsSent, sent as i64);
        frontend.metrics().add(Metric::QuicPacketsLost, lost as i64);
    });
}

/// A reply's cause is sent to the client.
fn choose(
    snapshot: &Snapshot,
    hello: &Hello,
    client: SocketAddr,
    local: SocketAddr,
) -> Result<ServerConfig, &'static str> {
    let (config, inbound) = (&snapshot.config, &snapshot.tls.inbound);
    let position = config.tls.sni.position(&hello.server_name, local.port());
    match position.map(|position| &config.tls.sni.rules()[position]) {
        Some(rule) if !rule.allows(client.ip()) => Err("this address may not ask for this name"),
        Some(rule) if !rule.allows_quic => Err("QUIC is not offered for this name"),
        rule if rule.is_some_and(|rule| rule.route.is_some()) || inbound.tunnels(hello, local) => {
            Err("this name is tunnelled, which takes TCP")
        }
        _ => {
            let offer = Offer { hello, local, rule: position, protocol: Some(H3) };
            inbound.configure_for_quic(config, &offer).ok_or("TLS 1.3 is not offered for this name")
        }
    }
}

async fn negotiate(frontend: &Frontend, settings: Rc<CoreConfig>, link: &Link, mut peer: Peer) -> Result<Peer, Ending> {
    let (began, limit) = (ring::now(), unlimited_if_none(settings.config.records.ssl_handshake_timeout_in));
    let HandshakeResult { negotiated, name } = ring::timeout(limit, link.established()).await.unwrap_or_else(|| {
        link.close(ringroad_http3::Code::NoError, "");
        Err(Ending::Failure("timeout during the handshake".into()))
    })?;
    tls::count_handshake(frontend.metrics(), Ok(&negotiated), ring::now() - began);
    let rules = &settings.config.tls;
    let authorities = rules.demand(rules.sni.find_on(&name, peer.local.port()), &settings.config.records).authorities;
    let vouched_by = negotiated.peer_certificate.is_some().then(|| authorities.clone());
    let (negotiated, handshake) = (negotiated.into(), ringroad_txn::Handshake::since(began));
    peer.tls = Some(Box::new(ClientTls { negotiated, name: name.into(), vouched_by, is_quic: true, handshake }));
    Ok(peer)
}

fn note_failure(frontend: &Frontend, permit: &ConnectionPermit, client: SocketAddr, ending: &Ending) {
    let is_bad_certificate = matches!(ending, Ending::BadCertificate(_));
    let kind = if is_bad_certificate { Metric::TlsBadCertificatesIn } else { Metric::TlsFailuresIn };
    tls::count_handshake(frontend.metrics(), Err(kind), Default::default());
    permit.ends_by(CloseReason::Handshake);
    tracing::debug!(target: "quic", client = %client.ip(), "the QUIC handshake with {client} failed: {ending}");
}
