//! A configuration on its way to the cores: prepared, shared, and as one core holds it.

use std::cell::RefCell;
use std::io;
use std::ops::Deref;
use std::rc::Rc;
use std::sync::Arc;

use hashbrown::HashMap;
use ringroad_config::{Config, OriginPolicy, Problem, Records};
use ringroad_net::tls::{Profile, Tls};
use ringroad_net::{Lookups, Resolver};
use ringroad_plugins::Registry;
use ringroad_plugins::host::Set;

use crate::fetch::{ParentHealth, Prewarmed, SocksHealth};

/// A configuration whose certificates and keys have been read.
pub struct Prepared {
    pub(crate) config: Config,
    pub(crate) tls: Tls,
    pub(crate) plugins: Set,
}

impl Prepared {
    /// There is no result if any problem is an error. It opens no port and writes nothing.
    pub fn new(config: Config) -> (Option<Self>, Vec<Problem>) {
        Self::with_plugins(config, crate::built_in_plugins())
    }

    /// The same, for a build that has plugins of its own.
    pub fn with_plugins(config: Config, registry: Registry) -> (Option<Self>, Vec<Problem>) {
        let (tls, mut problems) = Tls::load(&config, None);
        let (plugins, about_plugins) = Set::new(&config, Arc::new(registry));
        problems.extend(about_plugins);
        problems.extend(ringroad_telemetry::check(&config.statistics));
        (tls.zip(plugins).map(|(tls, plugins)| Self { config, tls, plugins }), problems)
    }

    pub fn config(&self) -> &Config {
        &self.config
    }
}

/// What all cores share of one configuration.
pub struct Snapshot {
    pub config: Config,
    pub tls: Tls,
    pub plugins: Set,
    pub parents: ParentHealth,
    pub socks: SocksHealth,
    pub lookups: Lookups,
    pub made: jiff::Timestamp,
}

impl Snapshot {
    /// What is known of parents and of names is taken from `before`, as far as it still applies.
    pub fn new(Prepared { config, tls, plugins }: Prepared, before: Option<&Self>) -> io::Result<Self> {
        let parents = ParentHealth::new(&config.parents, before.map(|it| (&it.config.parents, &it.parents)));
        let lookups = match before.filter(|before| config.resolves_as(&before.config)) {
            Some(before) => before.lookups.clone(),
            None => Lookups::for_config(&config)?,
        };
        Ok(Self {
            socks: SocksHealth::new(&config.socks),
            config,
            tls,
            plugins,
            parents,
            lookups,
            made: jiff::Timestamp::now(),
        })
    }

    /// Whether a file has changed since it was read, if `track_config_files` wants that known.
    pub fn is_outdated(&self) -> Option<bool> {
        self.config.records.track_config_files.then(|| self.config.is_outdated() || self.plugins.is_outdated())
    }
}

/// A core's handle on a snapshot. Transactions count references to it without atomics, and keep it to their end.
pub struct Settings {
    snapshot: Arc<Snapshot>,
    pub records: Rc<Records>,
    pub resolver: Rc<Resolver>,
    pub profiles: RefCell<HashMap<OriginPolicy, Arc<Profile>>>,
    pub prewarmed: Prewarmed,
}

impl Settings {
    pub fn new(snapshot: Arc<Snapshot>, before: Option<&Self>) -> Self {
        let resolver = before.filter(|it| it.lookups.is_same_as(&snapshot.lookups)).map(|it| it.resolver.clone());
        Self {
            records: Rc::new(snapshot.config.records.clone()),
            resolver: resolver.unwrap_or_else(|| Rc::new(Resolver::new(snapshot.lookups.clone()))),
            profiles: RefCell::default(),
            prewarmed: Prewarmed::new(&snapshot.config),
            snapshot,
        }
    }

    pub fn weak_snapshot(&self) -> std::sync::Weak<Snapshot> {
        Arc::downgrade(&self.snapshot)
    }
}

impl Deref for Settings {
    type Target = Snapshot;

    #[inline]
    fn deref(&self) -> &Snapshot {
        &self.snapshot
    }
}
