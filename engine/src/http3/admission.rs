//! Who may connect over QUIC: the limits, the access rules, and the rules of `sni.yaml`.

use std::net::SocketAddr;
use std::rc::Rc;

use futures_lite::future::zip;
use ringroad_config::QuicPort;
use ringroad_http3::{Agreed, Ending, Knock, Link};
use ringroad_net::tls::{Hello, Offer, ServerConfig};
use ringroad_ring as ring;
use ringroad_telemetry::Metric;

use super::connection;
use crate::accept::Seat;
use crate::peer::{Peer, Secured};
use crate::settings::{Settings, Snapshot};
use crate::shard::{Shard, patience};
use crate::tls;

const H3: &[u8] = b"h3";
/// With so many handshakes on a core, a client must prove its address first. A forged one then costs no memory.
const HANDSHAKES_BEFORE_RETRY: usize = 128;
const MOST_HANDSHAKES: usize = 2048;

pub fn answer(shard: &Rc<Shard>, port: QuicPort, knock: Knock) {
    let (settings, metrics, handshakes) = (shard.settings(), &shard.telemetry.metrics, &shard.quic.handshakes);
    let (config, records) = (&settings.config, &settings.records);
    let peer = Peer::new(shard.telemetry.next_id(), knock.client(), knock.local(), None).on_port(port.passage);
    if shard.quic.is_closed.get() || crate::accept::denies(&settings, &peer) {
        return knock.refuse();
    }
    let always_retries = records.quic_server_stateless_retry_enabled || records.quic_stateless_retry_enabled;
    if !knock.is_validated() && (always_retries || Rc::strong_count(handshakes) > HANDSHAKES_BEFORE_RETRY) {
        metrics.increment(Metric::QuicRetries);
        return knock.retry();
    }
    if Rc::strong_count(handshakes) > MOST_HANDSHAKES {
        metrics.increment(Metric::ThrottledClients);
        return knock.ignore();
    }
    let Some(seat) = Seat::take(shard, port.address) else { return knock.refuse() };
    // The session outlives the handshake, and must not keep a configuration in memory. The task does, until then.
    let (snapshot, client, local) = (settings.weak_snapshot(), peer.client, peer.local);
    let choose = move |hello: &Hello| choose(&*snapshot.upgrade().ok_or("it came too late")?, hello, client, local);
    let link = match knock.accept(records, config.qlog_folder.as_deref(), choose) {
        Ok(link) => link,
        Err(ending) => return note_failure(shard, &seat, client, &ending),
    };
    let (shard, mut handshake) = (shard.clone(), Some(handshakes.clone()));
    ring::spawn(async move {
        let serve = async {
            match shake_hands(&shard, settings, &link, peer).await {
                Ok(peer) => {
                    handshake.take();
                    connection::converse(&shard, &link, peer, &seat).await;
                }
                Err(ending) => note_failure(&shard, &seat, client, &ending),
            }
        };
        zip(serve, link.drive()).await;
        let (sent, lost) = link.packets();
        shard.telemetry.metrics.add(Metric::QuicPacketsSent, sent as i64);
        shard.telemetry.metrics.add(Metric::QuicPacketsLost, lost as i64);
    });
}

/// A refusal's cause is sent to the client.
fn choose(
    snapshot: &Snapshot,
    hello: &Hello,
    client: SocketAddr,
    local: SocketAddr,
) -> Result<ServerConfig, &'static str> {
    let (config, inbound) = (&snapshot.config, &snapshot.tls.inbound);
    let position = config.tls.sni.position(&hello.server_name);
    match position.map(|position| &config.tls.sni.rules()[position]) {
        Some(rule) if !rule.allows(client.ip()) => Err("this address may not ask for this name"),
        rule if rule.is_some_and(|rule| rule.route.is_some()) || inbound.tunnels(hello, local) => {
            Err("this name is tunnelled, which takes TCP")
        }
        _ => {
            let offer = Offer { hello, local, rule: position, protocol: Some(H3) };
            inbound.configure_for_quic(config, &offer).ok_or("TLS 1.3 is not offered for this name")
        }
    }
}

async fn shake_hands(shard: &Shard, settings: Rc<Settings>, link: &Link, mut peer: Peer) -> Result<Peer, Ending> {
    let (began, limit) = (ring::now(), patience(settings.records.ssl_handshake_timeout_in));
    let Agreed { negotiated, name } = ring::timeout(limit, link.established()).await.unwrap_or_else(|| {
        link.close(h3::error::Code::H3_NO_ERROR, "");
        Err(Ending::Failure("the handshake takes too long".into()))
    })?;
    tls::count_handshake(&shard.telemetry.metrics, Ok(&negotiated), ring::now() - began);
    let rules = &settings.config.tls;
    let authorities = rules.demand(rules.sni.find(&name), &settings.records).authorities;
    let vouched_by = negotiated.has_peer_certificate.then(|| authorities.clone());
    peer.tls = Some(Box::new(Secured { negotiated: negotiated.into(), name: name.into(), vouched_by, is_quic: true }));
    Ok(peer)
}

fn note_failure(shard: &Shard, seat: &Seat, client: SocketAddr, ending: &Ending) {
    let is_bad_certificate = matches!(ending, Ending::BadCertificate(_));
    let kind = if is_bad_certificate { Metric::TlsBadCertificatesIn } else { Metric::TlsFailuresIn };
    tls::count_handshake(&shard.telemetry.metrics, Err(kind), Default::default());
    seat.ends_by("handshake");
    tracing::debug!(target: "quic", client = %client.ip(), "no QUIC with {client}: {ending}");
}
