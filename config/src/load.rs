//! Puts a snapshot together, from a folder or from the command line.

use std::fs;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};

use crate::access::{Access, Categories};
use crate::cache_rules::CacheRules;
use crate::dns::Dns;
use crate::environment::Environment;
use crate::error_pages::ErrorPages;
use crate::logging::Logging;
use crate::parents::Parents;
use crate::ports::{ListenPort, PortOptions};
use crate::problem::{Place, Problem, Problems};
use crate::records::choices::WaitForCache;
use crate::records::file::{self, Places};
use crate::records::{Record, Records};
use crate::remap::{Context, Remap};
use crate::statistics::Statistics;
use crate::storage::{Sources, Span, Storage};
use crate::text::Source;
use crate::tls::{RouteKind, Tls};
use crate::{ports, unread};

const PORTS: &str = "proxy.config.http.server_ports";
const DEFAULT_PORT: u16 = 8080;
const MODEST_STORE_BYTES: u64 = 256 << 20;

/// Everything that the operator has decided.
#[derive(Debug)]
pub struct Config {
    pub records: Records,
    pub ports: Vec<ListenPort>,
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
    /// One for each of `ports`.
    port_options: Vec<PortOptions>,
    places: Places,
}

/// What the command line says when there is no folder.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct OneOrigin {
    pub url: String,
    pub listen: Vec<SocketAddr>,
    /// `PATH[:SIZE]` items. With none, the store is a file in `ringroad` in the user's cache folder, which may not
    /// exist yet.
    pub storage: Vec<String>,
    /// With it, the addresses in `listen` speak TLS.
    pub certificate: Option<PathBuf>,
    pub key: Option<PathBuf>,
}

impl Config {
    /// Reads a folder. There is no snapshot if any problem is an error.
    pub fn load(folder: &Path, env: &Environment) -> (Option<Config>, Vec<Problem>) {
        let mut problems = Problems::default();
        let config = Folder::open(folder, env, &mut problems).map(|folder| folder.read(env, &mut problems));
        finish(config, problems)
    }

    /// What the port at this position of [`ports`](Self::ports) speaks.
    pub fn port_options(&self, position: usize) -> PortOptions {
        self.port_options.get(position).copied().unwrap_or_default()
    }

    pub fn has_tls_port(&self) -> bool {
        self.port_options.iter().any(|options| options.tls)
    }

    /// Whether a rule sends requests or connections on with TLS.
    pub fn names_tls_origin(&self) -> bool {
        let mut routes = self.tls.sni.rules().iter().filter_map(|rule| rule.route.as_ref());
        self.remap.has_https_origin() || self.has_tls_port() && routes.any(|it| it.kind == RouteKind::PartialBlind)
    }

    /// Where a record, given by its full name, was set.
    pub fn place_of(&self, record: &str) -> Place {
        self.places.get(record).cloned().unwrap_or_else(|| Place::outside_files(file::FILE))
    }

    /// [`for_one_origin`](Self::for_one_origin), without TLS for clients.
    pub fn for_origin(
        origin_url: &str,
        listen: &[SocketAddr],
        storage: &[String],
        env: &Environment,
    ) -> (Option<Config>, Vec<Problem>) {
        let (url, listen, storage) = (origin_url.into(), listen.into(), storage.into());
        Self::for_one_origin(&OneOrigin { url, listen, storage, ..OneOrigin::default() }, env)
    }

    /// Caches one origin without any file. Variables override records as usual.
    pub fn for_one_origin(flags: &OneOrigin, env: &Environment) -> (Option<Config>, Vec<Problem>) {
        let (origin_url, listen, storage) = (&flags.url, &flags.listen[..], &flags.storage[..]);
        let mut problems = Problems::default();
        let mut records = Records::default();
        records.http_insert_cache_status = true;
        records.http_wait_for_cache = WaitForCache::UntilOpened;
        let places = file::read(&mut records, None, env, &mut problems);
        let options = PortOptions { tls: flags.certificate.is_some(), ..PortOptions::default() };
        let (ports, port_options) = match (listen, places.get(PORTS)) {
            ([], None) => (vec![SocketAddr::from((Ipv4Addr::LOCALHOST, DEFAULT_PORT)).into()], vec![options]),
            ([], Some(place)) => ports::resolve(&records, place, &mut problems),
            _ => {
                let ports: Vec<_> = listen.iter().copied().map(ListenPort::from).collect();
                ports::check(&ports, &Place::outside_files("--listen"), &mut problems);
                (ports, vec![options; listen.len()])
            }
        };
        let mut tls = Tls::new(Path::new(""), Path::new(""), &records);
        if let Some(certificate) = &flags.certificate {
            tls.set_only_site(certificate, flags.key.as_deref(), Place::outside_files("--cert"));
        }
        let flag = Place::outside_files("--storage");
        let spans = match storage {
            [] => problems.check(&flag, modest_span(&ports, &flag, env)).into_iter().collect(),
            _ => storage.iter().filter_map(|text| problems.check(&flag, text.parse())).collect(),
        };
        let storage = Storage { spans, ..Storage::default() };
        storage.check(&mut problems);
        let mut parents = Parents::default();
        add_default_parents(&mut parents, &records, &places, &mut problems);
        let dns = Dns::new(Path::new(""), &records);
        let remap = Remap::all_to(origin_url, &Place::outside_files("--origin"), &mut problems);
        let config = Config {
            logging: Logging::read(None, Path::new(""), &records, &mut problems),
            statistics: Statistics::default(),
            records,
            ports,
            remap,
            access: Access::default(),
            cache_rules: CacheRules::default(),
            dns,
            error_pages: ErrorPages::default(),
            parents,
            storage,
            tls,
            port_options,
            places,
        };
        finish(Some(config), problems)
    }
}

fn finish(config: Option<Config>, problems: Problems) -> (Option<Config>, Vec<Problem>) {
    (config.filter(|_| problems.errors() == 0), problems.finish())
}

fn add_default_parents(parents: &mut Parents, records: &Records, places: &Places, problems: &mut Problems) {
    if let Some((list, place)) =
        records.http_parent_proxies.as_ref().zip(places.get("proxy.config.http.parent_proxies"))
    {
        parents.read_default(list, place, problems);
    }
}

/// Named after the port, since two proxies cannot share a span.
fn modest_span(ports: &[ListenPort], place: &Place, env: &Environment) -> Result<Span, String> {
    let absolute = |name| env.get(name).map(PathBuf::from).filter(|path| path.is_absolute());
    let cache = absolute("XDG_CACHE_HOME").or_else(|| Some(absolute("HOME")?.join(".cache")));
    let cache = cache.ok_or("neither XDG_CACHE_HOME nor HOME names a folder for the store; give PATH:SIZE")?;
    let port = ports.first().map_or(DEFAULT_PORT, |port| port.address.port());
    let path = cache.join(format!("ringroad/port-{port}.store"));
    Ok(Span { path, size: Some(MODEST_STORE_BYTES), id: None, place: place.clone() })
}

/// A folder whose records are known, and with them the names of its other files.
struct Folder<'a> {
    path: &'a Path,
    records: Records,
    places: Places,
}

impl<'a> Folder<'a> {
    fn open(path: &'a Path, env: &Environment, problems: &mut Problems) -> Option<Folder<'a>> {
        let listed = fs::read_dir(path).map_err(|error| format!("cannot read the configuration folder: {error}"));
        problems.check(&Place::outside_files(&path.to_string_lossy()), listed)?;
        let mut records = Records::default();
        let [newer, older] = ["records.yaml", file::FILE].map(|name| Source::read(path, name, problems));
        let source = prefer(newer, older, problems);
        let places = file::read(&mut records, source.as_ref(), env, problems);
        Some(Folder { path, records, places })
    }

    fn read(self, env: &Environment, problems: &mut Problems) -> Config {
        let ports_place = self.places.get(PORTS).cloned().unwrap_or_else(|| Place::outside_files(file::FILE));
        let (ports, port_options) = ports::resolve(&self.records, &ports_place, problems);
        let may_pin = self.records.cache_permit_pinning;
        let cache_rules =
            self.named_by("proxy.config.cache.control.filename", &self.records.cache_control_filename, problems);
        let cache_rules = cache_rules.map(|source| CacheRules::read(&source, may_pin, problems)).unwrap_or_default();
        let categories = &self.records.cache_ip_categories_filename;
        let categories = self.named_by("proxy.config.cache.ip_categories.filename", categories, problems);
        let mut categories = categories.map(|source| Categories::read(&source, problems)).unwrap_or_default();
        let access = self.access(&mut categories, problems);
        let parents = self.parents(problems);
        let context = Context { folder: self.path, records: &self.records, categories: &categories, parents: &parents };
        let remap = self.remap(context, problems);
        let storage = self.storage(env, problems);
        let (dns, error_pages) = (self.dns(problems), self.error_pages(env, problems));
        let logs = self.named_by("proxy.config.log.config.filename", &self.records.log_config_filename, problems);
        let logging = Logging::read(logs.as_ref(), env.root(self.path), &self.records, problems);
        let formulas = self.named_by("proxy.config.stats.config_file", &self.records.stats_config_file, problems);
        let statistics = Statistics::read(formulas.as_ref(), problems);
        // A fault in files that nothing uses is no reason not to start.
        let is_used = port_options.iter().any(|options| options.tls) || remap.has_https_origin();
        let tls = if is_used { self.tls(env, problems) } else { problems.as_warnings(|it| self.tls(env, it)) };
        unread::report(self.path, &self.records, problems);
        let Folder { records, places, .. } = self;
        Config {
            records,
            ports,
            remap,
            access,
            cache_rules,
            parents,
            dns,
            error_pages,
            storage,
            logging,
            statistics,
            tls,
            port_options,
            places,
        }
    }

    fn tls(&self, env: &Environment, problems: &mut Problems) -> Tls {
        let Records { ssl_server_multicert_filename: sites, ssl_servername_filename: rules, .. } = &self.records;
        let mut tls = Tls::new(self.path, env.root(self.path), &self.records);
        let newer =
            (&**sites == "ssl_multicert.config").then(|| Source::read(self.path, "ssl_multicert.yaml", problems));
        let older = self.named_by("proxy.config.ssl.server.multicert.filename", sites, problems);
        if let Some(source) = prefer(newer.flatten(), older, problems) {
            tls.read_sites(&source, problems);
        }
        if let Some(source) = self.named_by("proxy.config.ssl.servername.filename", rules, problems) {
            tls.read_rules(&source, self.path, &self.records, problems);
        }
        tls
    }

    fn dns(&self, problems: &mut Problems) -> Dns {
        let mut dns = Dns::new(self.path, &self.records);
        match self.named_by("proxy.config.dns.splitdns.filename", &self.records.dns_splitdns_filename, problems) {
            Some(source) if self.records.dns_splitdns_enabled => dns.read_rules(&source, problems),
            source => {
                if let Some((place, _)) = source.iter().flat_map(Source::lines).next() {
                    problems.warn(&place, "this file has no effect unless proxy.config.dns.splitDNS.enabled is 1");
                }
            }
        }
        let hosts = self.places.get("proxy.config.hostdb.host_file.path").zip(dns.hosts_files.first());
        if let Some((place, path)) = hosts.filter(|(_, path)| !path.is_file()) {
            problems.warn(place, format!("{} is not a file; it is read once it is", path.display()));
        }
        dns
    }

    fn error_pages(&self, env: &Environment, problems: &mut Problems) -> ErrorPages {
        let name = &*self.records.body_factory_template_sets_dir;
        let found =
            [self.path, env.root(self.path)].map(|start| start.join(name)).into_iter().find(|path| path.exists());
        let place = self.places.get("proxy.config.body_factory.template_sets_dir");
        if let Some(place) = place.filter(|_| found.is_none()) {
            problems.warn(place, format!("{name} does not exist, so the built-in error pages are used"));
        }
        found.map(|path| ErrorPages::read(&path, name, problems)).unwrap_or_default()
    }

    fn parents(&self, problems: &mut Problems) -> Parents {
        let Records { http_parent_proxy_file: rules, url_remap_strategies_filename: strategies, .. } = &self.records;
        let mut parents = Parents::default();
        if let Some(source) = self.named_by("proxy.config.http.parent_proxy.file", rules, problems) {
            parents.read_rules(&source, problems);
        }
        add_default_parents(&mut parents, &self.records, &self.places, problems);
        if !parents.read_strategies(self.path, strategies, problems) {
            self.report_absent("proxy.config.url_remap.strategies.filename", strategies, problems);
        }
        parents
    }

    fn remap(&self, context: Context, problems: &mut Problems) -> Remap {
        let (name, errors_before) = (&self.records.url_remap_filename, problems.errors());
        let newer = (&**name == "remap.config").then(|| Source::read(self.path, "remap.yaml", problems)).flatten();
        let older = self.named_by("proxy.config.url_remap.filename", name, problems);
        let source = prefer(newer, older, problems);
        let remap = source.map(|source| Remap::read(&source, context, problems)).unwrap_or_default();
        if remap.rules().is_empty() && self.records.url_remap_remap_required && problems.errors() == errors_before {
            problems.warn(&Place::outside_files(name), "there is no map rule, so every request is refused");
        }
        remap
    }

    fn access(&self, categories: &mut Categories, problems: &mut Problems) -> Access {
        let rules = &self.records.cache_ip_allow_filename;
        if let Some(source) = self.named_by("proxy.config.cache.ip_allow.filename", rules, problems) {
            return Access::read(&source, categories, problems);
        }
        let older = Source::read(self.path, "ip_allow.config", problems);
        if let Some((place, _)) = older.iter().flat_map(Source::lines).next() {
            problems.error(
                &place,
                "this form is not read, so its restrictions would not hold; write them in ip_allow.yaml",
            );
        }
        Access::default()
    }

    fn storage(&self, env: &Environment, problems: &mut Problems) -> Storage {
        let errors_before = problems.errors();
        let sources = Sources {
            yaml: Source::read(self.path, "storage.yaml", problems),
            spans: Source::read(self.path, "storage.config", problems),
            volumes: self.named_by("proxy.config.cache.volume_filename", &self.records.cache_volume_filename, problems),
            hosts: self.named_by("proxy.config.cache.hosting_filename", &self.records.cache_hosting_filename, problems),
        };
        let storage = Storage::read(&sources, env.root(self.path), problems);
        if storage.spans.is_empty() && self.records.http_cache_http && problems.errors() == errors_before {
            problems.warn(&Place::outside_files("storage.config"), "there is no storage, so nothing is cached");
        }
        storage
    }

    /// The file that a record names. It may be absent only under its usual name.
    fn named_by(&self, record: &str, name: &str, problems: &mut Problems) -> Option<Source> {
        let source = Source::read(self.path, name, problems);
        if source.is_none() {
            self.report_absent(record, name, problems);
        }
        source
    }

    fn report_absent(&self, record: &str, name: &str, problems: &mut Problems) {
        let is_usual = Record::find(record).is_some_and(|record| record.default == name);
        if let Some(place) = self.places.get(record).filter(|_| !is_usual) {
            problems.error(place, format!("{} does not exist", self.path.join(name).display()));
        }
    }
}

/// A file's YAML form replaces its older one, unless it holds nothing.
fn prefer(newer: Option<Source>, older: Option<Source>, problems: &mut Problems) -> Option<Source> {
    let Some(newer) = newer.filter(|newer| newer.lines().next().is_some()) else { return older };
    if let Some((place, _)) = older.iter().flat_map(Source::lines).next() {
        problems.warn(&place, format!("this file has no effect, since there is a {}", newer.place(0)));
    }
    Some(newer)
}
