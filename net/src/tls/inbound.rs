//! TLS with clients.

use std::collections::HashMap;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use bytes::BytesMut;
use ringroad_config::{Authorities, ClientCertificate, Config, Demand, Place, Severity, SniRule, TlsFile, TlsVersions};
use ringroad_ring::{self as ring, Socket};
use rustls::crypto::CryptoProvider;
use rustls::crypto::aws_lc_rs::Ticketer;
use rustls::server::danger::ClientCertVerifier;
use rustls::server::{NoServerSessionStorage, ProducesTickets, ResolvesServerCertUsingSni, WebPkiClientVerifier};
use rustls::{KeyLog, RootCertStore, ServerConfig, ServerConnection};

use super::key_log::Capture;
use super::resumption::{Resumption, Scope, SessionCache, TicketKeys, scope_of};
use super::sites::Sites;
use super::suites::{self, Side};
use super::{Findings, Hello, RecordSize, pem};
use crate::Transport;

const USUAL_SESSION_LIFETIME: Duration = Duration::from_secs(2 * 3600);
/// RFC 8446 section 4.6.1.
const LONGEST_SESSION_LIFETIME: Duration = Duration::from_secs(7 * 86_400);

#[derive(Default)]
pub struct Inbound {
    pub(super) sites: Sites,
    /// For a name without a rule, and then for each rule; none where no client can be accepted.
    templates: Vec<Option<Arc<Template>>>,
    /// The same for QUIC, if there is a port for it.
    quic_templates: Vec<Option<Arc<Template>>>,
    /// With the file that they come from.
    tickets: Option<(Option<TlsFile>, Arc<dyn ProducesTickets>)>,
    cache: Option<Arc<SessionCache>>,
}

struct Template {
    config: ServerConfig,
    scope: Scope,
}

#[derive(Clone, Copy, PartialEq)]
enum Carrier {
    Tcp,
    /// It has only TLS 1.3, and no early data is taken on it.
    Quic,
}

/// What has been decided for a connection from its hello.
pub struct Offer<'a> {
    pub hello: &'a Hello,
    pub local: SocketAddr,
    /// The position of its rule in `sni.yaml`.
    pub rule: Option<usize>,
    pub protocol: Option<&'a [u8]>,
}

impl Inbound {
    pub(super) fn load(
        config: &Config,
        before: Option<&Self>,
        key_log: &Arc<dyn KeyLog>,
        findings: &mut Findings,
    ) -> Self {
        // Certificates that nobody can be shown are no reason not to start.
        if !config.has_tls_port() {
            if let Some(site) = config.tls.sites.first() {
                findings.add(Severity::Warning, &site.place, "this file has no effect without an ssl port".into());
            }
            return Self::default();
        }
        let (records, ports) = (&config.records, config.place_of("proxy.config.http.server_ports"));
        if config.tls.sites.is_empty() && config.tls.sni.rules().iter().all(|rule| rule.route.is_none()) {
            let cause = "an ssl port refuses every client, since ssl_multicert.config names no certificate";
            findings.add(Severity::Warning, &ports, cause.into());
        }
        let provider = suites::provider(config, Side::Server, findings);
        let usual_versions = suites::versions(config, Side::Server, findings);
        if suites::usable(usual_versions, &provider).is_empty() || provider.kx_groups.is_empty() {
            findings.add(Severity::Error, &ports, "the records leave no TLS version, cipher suite or group".into());
        }
        let templates = Template::for_each_rule(config, &provider, usual_versions, Carrier::Tcp, key_log, findings);
        let mut quic_templates = Vec::new();
        if !config.quic_ports.is_empty() && !findings.has_error {
            let provider = suites::for_quic(config, &provider, findings);
            quic_templates =
                Template::for_each_rule(config, &provider, usual_versions, Carrier::Quic, key_log, findings);
            if quic_templates.iter().all(Option::is_none) {
                findings.add(
                    Severity::Warning,
                    &ports,
                    "a quic port refuses every client, since TLS 1.3 is off".into(),
                );
            }
        }
        let size = if records.ssl_session_cache == 0 { 0 } else { records.ssl_session_cache_size };
        let kept_cache = before.and_then(|before| before.cache.clone()).filter(|cache| cache.size == size);
        Self {
            sites: Sites::load(config, before.map(|before| &before.sites), findings),
            templates,
            quic_templates,
            tickets: load_tickets(config, before, findings),
            cache: kept_cache.or_else(|| (size > 0).then(|| Arc::new(SessionCache::new(size)))),
        }
    }

    /// Whether the line of `ssl_multicert.config` for this client has `action=tunnel`.
    pub fn tunnels(&self, hello: &Hello, local: SocketAddr) -> bool {
        self.sites.choose(&hello.server_name, local).is_some_and(|served| served.site.tunnels)
    }

    /// `input` begins with the hello. `config` is the one that this was loaded from.
    pub async fn accept(
        &self,
        config: &Config,
        offer: Offer<'_>,
        socket: Socket,
        input: BytesMut,
    ) -> io::Result<Transport> {
        let own = self
            .configure(&self.templates, config, &offer)
            .ok_or_else(|| io::Error::other("no TLS version is left for it"))?;
        let connection = ServerConnection::new(Arc::new(own)).map_err(io::Error::other)?;
        let transport = Transport::secure(socket, connection, input).await?;
        // An address is no name to rustls. Any other disagreement would put the wrong rule in force.
        let is_same = |name: &str| name.is_empty() || name.trim_end_matches('.') == offer.hello.server_name;
        if !transport.negotiated().is_some_and(|negotiated| is_same(&negotiated.server_name)) {
            return Err(io::Error::other("the server name is ambiguous"));
        }
        transport.set_record_size(match config.records.ssl_max_record_size {
            0 => RecordSize::Largest,
            ..0 => RecordSize::Ramping { sent_bytes: 0, last_write: ring::now() },
            len => RecordSize::AtMost(len as usize),
        });
        Ok(transport)
    }

    /// `None` if TLS 1.3 is not allowed for this client.
    pub fn configure_for_quic(&self, config: &Config, offer: &Offer<'_>) -> Option<ServerConfig> {
        self.configure(&self.quic_templates, config, offer)
    }

    fn configure(
        &self,
        templates: &[Option<Arc<Template>>],
        config: &Config,
        offer: &Offer<'_>,
    ) -> Option<ServerConfig> {
        let template = templates.get(offer.rule.map_or(0, |position| position + 1))?.as_ref()?;
        let (records, name, mut own) = (&config.records, &offer.hello.server_name, template.config.clone());
        own.alpn_protocols.extend(offer.protocol.map(Vec::from));
        own.ignore_client_order &= !(records.ssl_server_prioritize_chacha && offer.hello.prefers_chacha);
        let Some(served) = self.sites.choose(name, offer.local) else { return Some(own) };
        own.cert_resolver = served.clone();
        let of_rule = offer.rule.and_then(|position| config.tls.sni.rules().get(position)).map(|rule| &rule.handshake);
        own.send_tls13_tickets = of_rule
            .and_then(|it| it.ticket_count)
            .or(served.site.ticket_count)
            .unwrap_or(records.ssl_server_session_ticket_number);
        // Early data needs sessions that can be used only once, and a ticket can be sent again.
        let has_tickets = of_rule
            .and_then(|it| it.tickets)
            .or(served.site.tickets)
            .unwrap_or(records.ssl_server_session_ticket_enable)
            && own.max_early_data_size == 0;
        let own_keys = served.ticket_keys.clone().map(|keys| keys as Arc<dyn ProducesTickets>);
        let resumption = Arc::new(Resumption {
            tickets: own_keys.or_else(|| Some(self.tickets.as_ref()?.1.clone())).filter(|_| has_tickets),
            cache: self.cache.clone(),
            lifetime: match records.ssl_session_cache_timeout {
                Duration::ZERO => USUAL_SESSION_LIFETIME,
                timeout => timeout.min(LONGEST_SESSION_LIFETIME),
            },
            scope: scope_of([&template.scope[..], name.as_bytes()]),
        });
        (own.ticketer, own.session_storage) = (resumption.clone(), resumption);
        Some(own)
    }
}

impl Template {
    fn for_each_rule(
        config: &Config,
        provider: &Arc<CryptoProvider>,
        usual_versions: TlsVersions,
        carrier: Carrier,
        key_log: &Arc<dyn KeyLog>,
        findings: &mut Findings,
    ) -> Vec<Option<Arc<Self>>> {
        let (mut made, mut templates) = (HashMap::new(), Vec::new());
        for rule in [None].into_iter().chain(config.tls.sni.rules().iter().map(Some)) {
            let demand = config.tls.demand(rule, &config.records);
            let mut versions = rule.and_then(|rule| rule.versions).unwrap_or(usual_versions);
            versions.v1_2 &= carrier == Carrier::Tcp;
            let own = rule.map(|rule| &rule.handshake);
            let template = made.entry((demand.level, demand.authorities, versions, own)).or_insert_with(|| {
                let provider = rule.map_or_else(|| provider.clone(), |rule| suites::for_rule(rule, provider, findings));
                let early_bytes =
                    own.and_then(|own| own.early_data_bytes).unwrap_or(config.records.ssl_server_max_early_data);
                let template = Self::new(config, &provider, demand, versions, early_bytes, carrier, key_log);
                findings.check(&place_of_demand(config, rule), template).flatten().map(Arc::new)
            });
            templates.push(template.clone());
        }
        templates
    }

    fn new(
        config: &Config,
        provider: &Arc<CryptoProvider>,
        demand: Demand<'_>,
        versions: TlsVersions,
        early_data_bytes: u32,
        carrier: Carrier,
        key_log: &Arc<dyn KeyLog>,
    ) -> Result<Option<Self>, String> {
        let (verifier, scope) = match demand.level {
            ClientCertificate::Ignored => (WebPkiClientVerifier::no_client_auth(), Scope::default()),
            level => client_verifier(level, demand.authorities, provider)?,
        };
        let builder = ServerConfig::builder_with_provider(provider.clone());
        let Ok(builder) = builder.with_protocol_versions(&suites::usable(versions, provider)) else { return Ok(None) };
        let no_certificate = Arc::new(ResolvesServerCertUsingSni::new());
        let mut own = builder.with_client_cert_verifier(verifier).with_cert_resolver(no_certificate);
        own.session_storage = Arc::new(NoServerSessionStorage {});
        own.ignore_client_order = config.records.ssl_server_honor_cipher_order;
        own.max_early_data_size = if carrier == Carrier::Tcp { early_data_bytes } else { 0 };
        own.send_half_rtt_data = own.max_early_data_size > 0;
        own.enable_secret_extraction = carrier == Carrier::Tcp;
        own.key_log = if carrier == Carrier::Tcp { Arc::new(Capture(key_log.clone())) } else { key_log.clone() };
        Ok(Some(Self { config: own, scope }))
    }
}

fn client_verifier(
    level: ClientCertificate,
    authorities: &Authorities,
    provider: &Arc<CryptoProvider>,
) -> Result<(Arc<dyn ClientCertVerifier>, Scope), String> {
    let (certificates, mut roots) = (pem::authorities(authorities)?, RootCertStore::empty());
    let scope = scope_of([&[level as u8][..]].into_iter().chain(certificates.iter().map(|it| &it[..])));
    roots.add_parsable_certificates(certificates);
    let builder = WebPkiClientVerifier::builder_with_provider(Arc::new(roots), provider.clone());
    let builder = if level == ClientCertificate::Optional { builder.allow_unauthenticated() } else { builder };
    let nobody = "clients' certificates cannot be checked; name their authority in proxy.config.ssl.CA.cert.filename \
                  or verify_client_ca_certs";
    Ok((builder.build().map_err(|_| nobody)?, scope))
}

fn place_of_demand(config: &Config, rule: Option<&SniRule>) -> Place {
    rule.map_or_else(|| config.place_of("proxy.config.ssl.client.certification_level"), |rule| rule.place.clone())
}

fn load_tickets(
    config: &Config,
    before: Option<&Inbound>,
    findings: &mut Findings,
) -> Option<(Option<TlsFile>, Arc<dyn ProducesTickets>)> {
    let file = config.tls.ticket_keys.clone();
    before.and_then(|before| before.tickets.clone()).filter(|(earlier, _)| *earlier == file).or_else(|| {
        let keys = match &file {
            Some(file) => TicketKeys::read(file).map(|keys| keys as Arc<dyn ProducesTickets>),
            None => Ticketer::new().map_err(|error| format!("ticket keys cannot be made: {error}")),
        };
        Some((file, findings.check(&config.place_of("proxy.config.ssl.server.ticket_key.filename"), keys)?))
    })
}
