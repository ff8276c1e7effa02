//! The snapshot, and the plain ways to get one.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use crate::access::Access;
use crate::cache_rules::CacheRules;
use crate::dns::Dns;
use crate::environment::Environment;
use crate::error_pages::ErrorPages;
use crate::logging::Logging;
use crate::one_origin::OneOrigin;
use crate::parents::Parents;
use crate::parts::Kept;
use crate::ports::{ListenPort, PortOptions, QuicPort, UnixPort};
use crate::problem::{Place, Problem};
use crate::recipe::{Recipe, Settled};
use crate::records::{Records, Value, file};
use crate::remap::Remap;
use crate::socks::Socks;
use crate::statistics::Statistics;
use crate::storage::Storage;
use crate::tls::{RouteKind, Tls};

/// Everything that the operator has decided.
#[derive(Debug)]
pub struct Config {
    pub records: Records,
    pub ports: Vec<ListenPort>,
    pub quic_ports: Vec<QuicPort>,
    /// The Unix sockets that clients connect to.
    pub unix_ports: Vec<UnixPort>,
    /// What tells clients of the `quic_ports`.
    pub alt_svc: Option<Box<str>>,
    pub qlog_folder: Option<PathBuf>,
    pub remap: Remap,
    pub access: Access,
    pub cache_rules: CacheRules,
    pub parents: Parents,
    pub dns: Dns,
    pub error_pages: ErrorPages,
    pub storage: Storage,
    pub logging: Logging,
    pub statistics: Statistics,
    pub tls: Tls,
    pub plugins: crate::plugins::Plugins,
    pub socks: Socks,
    /// Set if purges are shared with other nodes.
    pub fleet: Option<crate::Fleet>,
    pub alarm_script: Option<PathBuf>,
    /// Where traces go, if anywhere.
    pub collector: Option<crate::Collector>,
    /// One for each of `ports`.
    pub(crate) port_options: Vec<PortOptions>,
    pub(crate) settled: Settled,
    pub(crate) kept: Kept,
}

impl Config {
    /// Reads a folder. There is no snapshot if any problem is an error.
    pub fn load(folder: &Path, env: &Environment) -> (Option<Config>, Vec<Problem>) {
        Recipe::for_folder(folder, env).load()
    }

    /// Caches one origin without any file; see [`OneOrigin`]. Variables override records as usual.
    pub fn for_origin(
        origin_url: &str,
        listen: &[SocketAddr],
        storage: &[String],
        env: &Environment,
    ) -> (Option<Config>, Vec<Problem>) {
        let (url, listen, storage) = (origin_url.into(), listen.into(), storage.into());
        Recipe::for_one_origin(OneOrigin { url, listen, storage, ..OneOrigin::default() }, env).load()
    }

    /// What the port at this position of [`ports`](Self::ports) speaks.
    pub fn port_options(&self, position: usize) -> PortOptions {
        self.port_options.get(position).copied().unwrap_or_default()
    }

    pub fn has_tls_port(&self) -> bool {
        self.port_options.iter().chain(self.unix_ports.iter().map(|port| &port.options)).any(|options| options.tls)
            || !self.quic_ports.is_empty()
    }

    /// Whether origin connections may come from clients' addresses.
    pub fn poses_as_clients(&self) -> bool {
        self.port_options.iter().any(|options| options.passage.poses_as_client)
    }

    /// Whether a rule sends requests or connections on with TLS.
    pub fn names_tls_origin(&self) -> bool {
        let mut routes = self.tls.sni.rules().iter().filter_map(|rule| rule.route.as_ref());
        self.remap.has_https_origin() || self.has_tls_port() && routes.any(|it| it.kind == RouteKind::PartialBlind)
    }

    /// Where a record, given by its full name, was set.
    pub fn place_of(&self, record: &str) -> Place {
        self.settled.places.get(record).cloned().unwrap_or_else(|| Place::outside_files(file::FILE))
    }

    /// Whether any file or variable names the record. That is for showing: only its value has an effect.
    pub fn has_place_for(&self, record: &str) -> bool {
        self.settled.places.contains_key(record)
    }

    /// A record's value as the operator has given it, even if it waits for a restart.
    pub fn wanted(&self, record: &str) -> Option<Value> {
        self.settled.wanted.get(record)
    }

    /// The records and files whose changes wait for a restart.
    pub fn needs_restart(&self) -> Vec<String> {
        let storage = self.kept.storage.as_ref().is_some_and(|wanted| !wanted.is_same_as(&self.storage));
        self.settled.waiting.iter().cloned().chain(storage.then(|| "the storage files".into())).collect()
    }

    /// Whether it has kept all that bears on names from `before`, which it was reloaded from.
    pub fn resolves_as(&self, before: &Config) -> bool {
        self.kept.shares("split_dns", &before.kept)
    }

    /// Whether its certificates and the records for TLS are those of `before`, which it was reloaded from.
    pub fn secures_as(&self, before: &Config) -> bool {
        ["sni", "ssl_multicert", "ssl_files"].iter().all(|part| self.kept.shares(part, &before.kept))
            && self.records.hash_of(&["ssl."]) == before.records.hash_of(&["ssl."])
    }

    /// Whether a file has changed since it was read.
    pub fn is_outdated(&self) -> bool {
        self.settled.files.iter().chain(self.kept.files()).any(|file| file.has_changed())
    }

    /// Every file and folder that it was read from, or that would have been had it existed.
    pub fn files(&self) -> impl Iterator<Item = &Path> {
        self.settled.files.iter().chain(self.kept.files()).map(|file| file.path())
    }
}

/// The folder for QUIC's traces as the records name it.
pub(crate) fn qlog_folder(records: &Records) -> Option<&Path> {
    let by_base = || Path::new(records.quic_qlog_file_base.as_deref()?).parent();
    records.quic_qlog_dir.as_deref().map(Path::new).or_else(by_base)
}
