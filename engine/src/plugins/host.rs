//! What plugins can ask of a core, and about a transaction's surroundings.

use std::cell::Cell;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::rc::{Rc, Weak};
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use ringroad_config::{Records, Target};
use ringroad_http::Version;
use ringroad_plugins::host::{CoreHost, Host, LocalFuture, Set};
use ringroad_plugins::{
    self as plugins, Connection, Core, LogFormat, Mark, Milestone, Reader, RemapRule, Request, Response, Result,
    TlsFacts, Url, Uuid,
};
use ringroad_ring as ring;
use ringroad_telemetry::{Telemetry, View};

use super::sub_request;
use super::view::AsPluginsSee;
use crate::account::{Ledger, Sight, Traffic, summarise};
use crate::client::Client;
use crate::peer::Peer;
use crate::settings::Settings;
use crate::shard::Shard;
use crate::transaction::Transaction;

impl CoreHost for Shard {
    fn index(&self) -> usize {
        self.index
    }

    fn cores(&self) -> usize {
        self.node.cores()
    }

    fn process_uuid(&self) -> Uuid {
        self.node.telemetry.uuid().parse().unwrap_or_default()
    }

    fn records(&self) -> Rc<Records> {
        Shard::records(self)
    }

    fn telemetry(&self) -> Arc<Telemetry> {
        self.node.telemetry.clone()
    }

    fn resolve<'a>(&'a self, host: &'a str) -> LocalFuture<'a, Result<Vec<IpAddr>>> {
        Box::pin(async move {
            let settings = self.settings();
            let addresses = settings.resolver.resolve(host, &settings.records, Ipv4Addr::LOCALHOST.into()).await?;
            Ok(Some(addresses.to_vec()).filter(|all| !all.is_empty()).ok_or("the name has no address")?)
        })
    }

    fn fetch(
        self: Rc<Self>,
        request: Request,
        body: Bytes,
        client: SocketAddr,
        depth: u8,
    ) -> LocalFuture<'static, Result<(Response, Reader)>> {
        Box::pin(sub_request::fetch(self, request, body, client, depth))
    }
}

pub struct Surroundings {
    pub shard: Rc<Shard>,
    /// The position of the remap rule.
    pub rule: Cell<Option<usize>>,
    peer: Rc<Peer>,
    settings: Rc<Settings>,
    client: Weak<dyn Client>,
    version: Version,
    ledger: Rc<Ledger>,
    id: u64,
    stream: u32,
    began: Instant,
    head_bytes: usize,
    /// Set once the client's connection may have moved on to another request.
    last_traffic: Cell<Option<Traffic>>,
}

impl Surroundings {
    pub fn new(shard: &Rc<Shard>, transaction: &Transaction, client: &Rc<dyn Client>) -> Self {
        let Transaction { id, stream, began, head_bytes, .. } = *transaction;
        Self {
            shard: shard.clone(),
            rule: Cell::new(None),
            peer: transaction.peer.clone(),
            settings: transaction.settings.clone(),
            client: Rc::downgrade(client),
            version: transaction.request.version,
            ledger: transaction.ledger.clone(),
            last_traffic: Cell::new(None),
            id,
            stream,
            began,
            head_bytes,
        }
    }

    pub fn end(&self, traffic: Traffic) {
        self.last_traffic.set(Some(traffic));
        [Milestone::ClientClose, Milestone::Finish].into_iter().for_each(|milestone| self.ledger.mark(milestone));
    }

    pub fn is_over(&self) -> bool {
        self.last_traffic.get().is_some()
    }

    /// A likeness of the engine's transaction, which plugins cannot hold on to, for its account so far.
    fn likeness(&self) -> Transaction {
        let (&Self { id, stream, began, head_bytes, .. }, ledger) = (self, self.ledger.clone());
        Transaction { id, stream, began, head_bytes, ledger, ..Transaction::blank(&self.settings, &self.peer) }
    }

    fn with_socket<T>(&self, act: impl Fn(&ring::Socket) -> T) -> Option<T> {
        let mut result = None;
        self.client.upgrade()?.with_socket(&mut |socket| result = Some(act(socket)));
        result
    }
}

impl Host for Surroundings {
    fn core(&self) -> Core {
        Core::new(self.shard.clone(), self.peer.depth)
    }

    fn plugins(&self) -> &Set {
        &self.settings.plugins
    }

    fn id(&self) -> u64 {
        self.id
    }

    fn connection(&self) -> Connection {
        let (peer, mut connection) = (&self.peer, Connection::between(self.peer.client, self.peer.local));
        connection.proxied = peer.proxied.map(|_| peer.original_ends());
        connection.tls = peer.tls.as_ref().map(|tls| {
            let (mut facts, agreed) = (TlsFacts::default(), &tls.negotiated);
            (facts.version, facts.cipher, facts.group) = (agreed.version(), agreed.cipher_suite(), agreed.group());
            (facts.is_resumed, facts.server_name) = (agreed.is_resumed, tls.name.to_string());
            facts
        });
        connection.protocols.push(if self.version == Version::Http10 { "http/1.0" } else { "http/1.1" });
        connection.protocols.extend((self.version == Version::Http2).then_some(if peer.is_quic() {
            "h3"
        } else {
            "h2"
        }));
        connection.protocols.extend(peer.tls.as_ref().map(|tls| tls.protocol_tag()));
        connection.is_internal = peer.depth > 0;
        if !connection.is_internal {
            connection.protocols.extend(if peer.is_quic() { &["quic", "udp"][..] } else { &["tcp"] });
            connection.protocols.push(if peer.remote().is_ipv4() { "ipv4" } else { "ipv6" });
        }
        connection.id = peer.id;
        connection.transactions =
            if self.version == Version::Http2 && !peer.is_quic() { self.stream.div_ceil(2) } else { self.stream }
                .into();
        connection.descriptor = self.with_socket(ring::Socket::descriptor);
        connection
    }

    fn rule(&self) -> Option<RemapRule> {
        let rule = self.settings.config.remap.rules().get(self.rule.get()?)?;
        let url = |target: Option<&Target>, path: &str| {
            let (scheme, host) = target.map_or((plugins::Scheme::Http, ""), |it| (it.scheme, &*it.host));
            Url::from_valid_parts(scheme, host.as_bytes(), target.map(|it| it.port), format!("/{path}").as_bytes())
        };
        Some(RemapRule { from: url(rule.site(), rule.path()), to: url(Some(&rule.to), rule.to_path()) })
    }

    fn milestone(&self, milestone: Milestone) -> Option<Duration> {
        let is_first = matches!(milestone, Milestone::Start | Milestone::ClientBegin);
        Sight::new(&self.likeness(), Default::default()).milestone(milestone).or(is_first.then_some(Duration::ZERO))
    }

    fn expand(&self, format: &LogFormat, transaction: &plugins::Transaction, out: &mut Vec<u8>) {
        let (mut likeness, request, pristine) = (self.likeness(), transaction.request(), transaction.pristine_url());
        likeness.request =
            likeness.request.remade(request.method(), b"", pristine.path_and_query(), Default::default());
        (likeness.request.version, likeness.request.is_over_tls) = (self.version, self.peer.tls.is_some());
        likeness.route.aim(&request.url, None);
        let traffic = self.last_traffic.get().or_else(|| Some(self.client.upgrade()?.traffic())).unwrap_or_default();
        let mut summary = summarise(&likeness, traffic);
        transaction.response().inspect(|response| summary.status = response.status());
        self.shard.telemetry.expand(format, &AsPluginsSee { sight: Sight::new(&likeness, summary), transaction }, out);
    }

    fn mark_client(&self, mark: Mark) -> Result<()> {
        let is_ipv6 = self.peer.remote().is_ipv6();
        let marked = self.with_socket(|socket| {
            socket.options(|options| match mark {
                Mark::Firewall(mark) => options.set_mark(mark),
                Mark::TypeOfService(bits) if is_ipv6 => options.set_tclass_v6(bits.into()),
                Mark::TypeOfService(bits) => options.set_tos_v4(bits.into()),
            })
        });
        Ok(marked.unwrap_or(Ok(())).map_err(|error| format!("the client's packets cannot be marked: {error}"))?)
    }
}
