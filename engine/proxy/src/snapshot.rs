//! A configuration on its way to the cores: prepared, shared, and as one core holds it.

use std::io;
use std::rc::Rc;
use std::sync::Arc;

use ringroad_config::{Config, Problem, Recipe};
use ringroad_net::tls::Tls;
use ringroad_plugins::Registry;
use ringroad_plugins::host::{CorePlugins, Set};
use ringroad_txn::Settings;
use ringroad_upstream::{SharedUpstreams, UpstreamCore, Upstreams};

/// A configuration whose certificates and keys have been read, and whose plugins have been made.
pub struct Prepared {
    /// The files of the configuration folder.
    pub config: Config,
    /// The certificates and keys.
    pub tls: Tls,
    /// The plugins.
    pub plugins: Set,
}

/// What all cores share of one configuration.
pub struct Snapshot {
    /// The files of the configuration folder.
    pub config: Arc<Config>,
    /// The certificates and keys.
    pub tls: Arc<Tls>,
    /// The plugins.
    pub plugins: Arc<Set>,
    /// What is known of parents and of names.
    pub upstreams: Arc<SharedUpstreams>,
    /// When it was made.
    pub made: jiff::Timestamp,
}

/// One core's handle on a snapshot. Transactions count references to it without atomics, and keep it to their end.
pub struct CoreConfig {
    /// The configuration and its records.
    pub settings: Rc<Settings>,
    /// The core's way to origins and parents.
    pub upstreams: Rc<Upstreams>,
    pub(crate) plugins: CorePlugins,
    pub(crate) signer: Option<ringroad_fleet::Signer>,
    /// What all cores share. It is dropped last, so that the control plane is the one to free its parts.
    pub snapshot: Arc<Snapshot>,
}

impl Prepared {
    /// Prepares `config` with the plugins in `registry`. There is no result if any problem is an error. It opens no
    /// port and writes nothing.
    pub fn new(config: Config, registry: Registry) -> (Option<Self>, Vec<Problem>) {
        let mut problems = Vec::new();
        let parts = Self::parts(&config, registry, &mut problems);
        (parts.map(|(tls, plugins)| Self { config, tls, plugins }), problems)
    }

    /// The same from the files. An error in one of them does not hide those of certificates and plugins.
    pub fn load(recipe: &mut Recipe, registry: Registry) -> (Option<Self>, Vec<Problem>) {
        let (config, mut problems) = recipe.load_for_checking();
        let parts = config.as_ref().and_then(|config| Self::parts(config, registry, &mut problems));
        (config.zip(parts).map(|(config, (tls, plugins))| Self { config, tls, plugins }), problems)
    }

    /// Adds what is wrong with the certificates, the plugins and the statistics of `config` to `problems`. There is no
    /// result if any of those is an error, old or new.
    pub fn parts(config: &Config, registry: Registry, problems: &mut Vec<Problem>) -> Option<(Tls, Set)> {
        let (tls, about_tls) = Tls::load(config, None);
        let (plugins, about_plugins) = Set::new(config, Arc::new(registry));
        problems.extend(about_tls.into_iter().chain(about_plugins));
        problems.extend(ringroad_telemetry::check(&config.statistics));
        tls.zip(plugins).filter(|_| !problems.iter().any(Problem::is_error))
    }
}

impl Snapshot {
    /// What is known of parents and of names is taken from `before`, as far as it still applies.
    pub fn new(Prepared { config, tls, plugins }: Prepared, before: Option<&Self>) -> io::Result<Self> {
        Self::of_parts(config.into(), tls.into(), plugins, before)
    }

    /// The same from parts that another snapshot may have had.
    pub fn of_parts(config: Arc<Config>, tls: Arc<Tls>, plugins: Set, before: Option<&Self>) -> io::Result<Self> {
        let upstreams = SharedUpstreams::new(&config, before.map(|it| (&*it.config, &*it.upstreams)))?.into();
        Ok(Self { config, tls, plugins: plugins.into(), upstreams, made: jiff::Timestamp::now() })
    }

    /// Whether a file has changed since it was read, if `track_config_files` wants that known.
    pub fn is_outdated(&self) -> Option<bool> {
        self.config.records.track_config_files.then(|| self.config.is_outdated() || self.plugins.is_outdated())
    }
}

impl CoreConfig {
    /// The handle of the core that has `upstream`. Its cache of names is taken from `before` if that still applies.
    pub fn new(
        snapshot: Arc<Snapshot>,
        settings: Rc<Settings>,
        upstream: Rc<UpstreamCore>,
        before: Option<&Self>,
    ) -> Self {
        let shared = (snapshot.upstreams.clone(), snapshot.tls.clone());
        let upstreams = Rc::new(Upstreams::new(upstream, settings.clone(), shared, before.map(|it| &*it.upstreams)));
        let signer = ringroad_fleet::Signer::of(&snapshot.config);
        Self { settings, upstreams, signer, plugins: CorePlugins::new(snapshot.plugins.clone()), snapshot }
    }
}

impl std::ops::Deref for CoreConfig {
    type Target = Snapshot;

    fn deref(&self) -> &Snapshot {
        &self.snapshot
    }
}
