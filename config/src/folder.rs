//! Reads the files of a folder whose records are known.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use crate::access::Categories;
use crate::environment::locate;
use crate::inline::Inline;
use crate::logging::Logging;
use crate::parts::{Assembly, Kept};
use crate::plugins::Plugins;
use crate::problem::{Place, Problems, Severity};
use crate::recipe::{Reload, Reread, Settled};
use crate::records::file::{self, Places};
use crate::records::{Record, Records};
use crate::remap::Context;
use crate::statistics::Statistics;
use crate::storage::Sources;
use crate::text::Source;
use crate::{Access, CacheRules, Config, Dns, ErrorPages, OriginPolicy, Parents, Remap, Socks, Storage, Tls};
use crate::{alarm, load, ports, watch, yaml};

pub(crate) const PORTS: &str = "proxy.config.http.server_ports";

/// The beginnings of the names of the records that decide where TLS finds its files.
const TLS_PATHS: &[&str] = &[
    "ssl.CA.",
    "ssl.client.CA.",
    "ssl.client.cert.",
    "ssl.client.private_key.",
    "ssl.keylog_file",
    "ssl.ocsp.response.",
    "ssl.server.cert",
    "ssl.server.private_key.",
    "ssl.server.ticket_key.",
];

/// The records for files without which requests would be misrouted or unguarded.
const VITAL_FILES: [&str; 6] = [
    "proxy.config.cache.control.filename",
    "proxy.config.cache.ip_allow.filename",
    "proxy.config.cache.ip_categories.filename",
    "proxy.config.http.parent_proxy.file",
    "proxy.config.ssl.servername.filename",
    "proxy.config.url_remap.filename",
];

pub(crate) struct Folder<'a> {
    pub path: &'a Path,
    pub root: &'a Path,
    pub records: &'a Records,
    pub settled: &'a Settled,
    pub inline: &'a Inline,
}

impl Folder<'_> {
    pub fn read(&self, reload: Option<&mut Reload<'_>>, problems: &mut Problems) -> Config {
        let ports_place = self.settled.places.get(PORTS).cloned().unwrap_or_else(|| Place::outside_files(file::FILE));
        let ports::Resolved { tcp: ports, options: port_options, quic: quic_ports, unix: unix_ports } =
            ports::resolve(self.records, &ports_place, problems);
        let running = reload.as_ref().filter(|reload| reload.reread != Reread::ForRestart).map(|reload| reload.running);
        let (mut all, given) =
            (Assembly { records: self.records, reload, problems, parts: BTreeMap::new() }, |key| self.inline.text(key));
        let cache_rules = all.part(
            ("cache_control", &["cache.control.", "cache.permit.pinning"], ()),
            |kept| kept.cache_rules.clone(),
            |problems| self.cache_rules(problems),
        );
        let (access, categories) = all.part(
            ("ip_allow", &["cache.ip_"], (given("ip_allow"), given("ip_categories"))),
            |kept| (kept.access.clone(), kept.kept.categories.clone()),
            |problems| self.access(problems),
        );
        let parents = all.part(
            (
                "parent_proxy",
                &[
                    "http.parent_proxy.file",
                    "http.parent_proxy.consistent_hash",
                    "http.parent_proxies",
                    "url_remap.strategies.",
                ],
                given("strategies"),
            ),
            |kept| kept.parents.clone(),
            |problems| self.parents(problems),
        );
        let storage = all.part(
            (
                "storage",
                &["cache.volume_filename", "cache.hosting_filename", "cache.default_volumes"],
                given("storage"),
            ),
            |kept| kept.kept.storage.clone().unwrap_or_default(),
            |problems| self.storage(problems),
        );
        let in_use = running.map_or(&storage, |running| &running.storage).clone();
        let volumes: &Vec<_> = &in_use.volumes.iter().map(|volume| volume.number).collect();
        let context =
            Context { folder: self.path, records: self.records, categories: &categories, parents: &parents, volumes };
        let remap = all.part(
            (
                "remap",
                &["url_remap.filename", "http.referer_filter"],
                (given("remap"), &categories, parents.strategies(), volumes),
            ),
            |kept| kept.remap.clone(),
            |problems| self.remap(context, problems),
        );
        self.check_rule_count(&remap, all.problems);
        self.report_control_file(all.problems);
        cache_rules.report_names_of_sites(&remap, all.problems);
        let dns =
            all.part(("split_dns", &["dns.", "hostdb"], ()), |kept| kept.dns.clone(), |problems| self.dns(problems));
        let error_pages = all.part(
            ("body_factory", &["body_factory.template_sets_dir"], ()),
            |kept| kept.error_pages.clone(),
            |problems| self.error_pages(problems),
        );
        let logging = all.part(
            ("logging", &["log.", "diags.logfile", "error.logfile"], given("logging")),
            |kept| kept.logging.clone(),
            |problems| self.logging(running.is_some_and(|running| !running.logging.logs.is_empty()), problems),
        );
        let statistics = all.part(
            ("stats", &["stats.config_file"], ()),
            |kept| kept.statistics.clone(),
            |problems| {
                let source = self.named_by("proxy.config.stats.config_file", &self.records.stats_config_file, problems);
                Statistics::read(source.as_ref(), problems)
            },
        );
        let tls = self.tls(
            &mut all,
            port_options.iter().chain(unix_ports.iter().map(|port| &port.options)).any(|options| options.tls)
                || !quic_ports.is_empty()
                || remap.has_https_origin(),
        );
        let socks = all.part(
            ("socks", &["socks."], ()),
            |kept| kept.socks.clone(),
            |problems| {
                let (record, name) = ("proxy.config.socks.socks_config_file", &self.records.socks_socks_config_file);
                let source = self.records.socks_socks_needed.then(|| self.named_by(record, name, problems)).flatten();
                Socks::read(source.as_ref(), self.records, &self.settled.places, problems)
            },
        );
        let plugin_lines = all.part(
            ("plugins", &[], ()),
            |kept| kept.kept.plugin_lines.clone(),
            |problems| Plugins::read(self.path, problems),
        );
        let collector = all.part(
            ("otel", &["otel."], ()),
            |kept| kept.collector.clone(),
            |problems| crate::Collector::read(self.path, self.records, &self.settled.places, problems),
        );
        let fleet = all.part(
            ("fleet", &["fleet."], ()),
            |kept| kept.fleet.clone(),
            |problems| crate::Fleet::read(self.path, self.records, &self.settled.places, problems),
        );
        let alarm_script = alarm::script(self.root, self.records, &self.settled.places, all.problems);
        let plugins = Plugins::new(&plugin_lines, (self.path, self.root), self.records, all.problems);
        Config {
            records: self.records.clone(),
            settled: self.settled.clone(),
            storage: in_use,
            kept: Kept { parts: all.parts, categories, plugin_lines, storage: Some(storage) },
            plugins,
            ports,
            remap,
            access,
            cache_rules,
            parents,
            dns,
            error_pages,
            logging,
            statistics,
            tls,
            socks,
            fleet,
            alarm_script,
            collector,
            port_options,
            alt_svc: ports::alt_svc(&quic_ports),
            quic_ports,
            unix_ports,
            qlog_folder: load::qlog_folder(self.records).map(|name| self.root.join(name)),
        }
    }

    /// A fault in files that nothing uses is no reason not to start.
    fn tls(&self, all: &mut Assembly<'_, '_>, is_used: bool) -> Tls {
        let Records { ssl_server_multicert_filename: sites, ssl_servername_filename: rules, .. } = self.records;
        let mut tls = all.part(
            ("ssl_files", TLS_PATHS, ()),
            |kept| kept.tls.clone(),
            |_| {
                let tls = Tls::new(self.path, self.root, self.records);
                tls.origin_files(&OriginPolicy::new(None, self.records, self.records));
                tls
            },
        );
        let records = [TLS_PATHS, &["ssl.server.multicert.filename"]].concat();
        let inputs = ("ssl_multicert", &records[..], (self.inline.text("ssl_multicert"), is_used));
        tls.sites = all.part(
            inputs,
            |kept| kept.tls.sites.clone(),
            |problems| {
                problems.leniently(!is_used, |problems| {
                    let source = self.inline.or_file("ssl_multicert", problems, |problems| {
                        let newer = (&**sites == "ssl_multicert.config")
                            .then(|| Source::read(self.path, "ssl_multicert.yaml", problems));
                        prefer(
                            newer.flatten(),
                            self.named_by("proxy.config.ssl.server.multicert.filename", sites, problems),
                            problems,
                        )
                    });
                    source.map(|source| tls.read_sites(&source, problems)).unwrap_or_default()
                })
            },
        );
        let records = [
            TLS_PATHS,
            &["ssl.client.certification_level", "ssl.client.verify.server.policy", "ssl.servername.", "tunnel.prewarm"],
        ]
        .concat();
        tls.sni = all.part(
            ("sni", &records, (self.inline.text("sni"), is_used)),
            |kept| kept.tls.sni.clone(),
            |problems| {
                problems.leniently(!is_used, |problems| {
                    let source = self.given_or_named("sni", "proxy.config.ssl.servername.filename", rules, problems);
                    if source.is_none() {
                        self.report_misnamed("sni", problems);
                    }
                    let sni = source
                        .map(|source| Tls::read_rules(&source, self.path, self.records, problems))
                        .unwrap_or_default();
                    let with_certificate = sni.rules().iter().filter(|rule| rule.has_client_certificate());
                    with_certificate.for_each(|rule| {
                        drop(tls.origin_files(&OriginPolicy::new(Some(rule), self.records, self.records)))
                    });
                    sni
                })
            },
        );
        tls
    }

    fn cache_rules(&self, problems: &mut Problems) -> CacheRules {
        let source =
            self.named_by("proxy.config.cache.control.filename", &self.records.cache_control_filename, problems);
        source.map(|source| CacheRules::read(&source, self.records.cache_permit_pinning, problems)).unwrap_or_default()
    }

    fn logging(&self, is_writing: bool, problems: &mut Problems) -> Logging {
        let source = self.given_or_named(
            "logging",
            "proxy.config.log.config.filename",
            &self.records.log_config_filename,
            problems,
        );
        // A server starts without its logs, but a slip must not end those that it is writing.
        if let Some(source) = source.as_ref().filter(|_| is_writing) {
            let errors_before = problems.errors();
            yaml::parse_documents(source, problems);
            if problems.errors() > errors_before {
                return Logging::read(None, self.root, self.records, problems);
            }
        }
        Logging::read(source.as_ref(), self.root, self.records, problems)
    }

    fn dns(&self, problems: &mut Problems) -> Dns {
        let mut dns = Dns::new(self.path, self.records);
        match self.named_by("proxy.config.dns.splitdns.filename", &self.records.dns_splitdns_filename, problems) {
            Some(source) if self.records.dns_splitdns_enabled => dns.read_rules(&source, problems),
            source => {
                if let Some((place, _)) = source.iter().flat_map(Source::lines).next() {
                    problems.warn(&place, "this file has no effect unless proxy.config.dns.splitDNS.enabled is 1");
                }
            }
        }
        dns.resolv_conf.iter().chain(&dns.hosts_files).for_each(|path| _ = watch::stamp(path));
        let hosts = self.settled.places.get("proxy.config.hostdb.host_file.path").zip(dns.hosts_files.first());
        if let Some((place, path)) = hosts.filter(|(_, path)| !path.is_file()) {
            problems.warn(place, format!("{} is not a file; it is read once it is", path.display()));
        }
        dns
    }

    fn error_pages(&self, problems: &mut Problems) -> ErrorPages {
        let name = &*self.records.body_factory_template_sets_dir;
        let found = Some(locate(self.path, self.root, name)).filter(|path| path.exists());
        [self.path, self.root].iter().for_each(|start| watch::note_presence(&start.join(name)));
        let place = self.settled.places.get("proxy.config.body_factory.template_sets_dir");
        if let Some(place) = place.filter(|_| found.is_none()) {
            problems.warn(place, format!("{name} does not exist, so the built-in error pages are used"));
        }
        found.map(|path| ErrorPages::read(&path, name, problems)).unwrap_or_default()
    }

    fn parents(&self, problems: &mut Problems) -> Parents {
        let Records { http_parent_proxy_file: rules, url_remap_strategies_filename: strategies, .. } = self.records;
        let mut parents = Parents::default();
        if let Some(place) = self.settled.places.get("proxy.config.http.parent_proxy.consistent_hash_algorithm") {
            problems
                .ignore(place, parents.set_hash_algorithm(&self.records.http_parent_proxy_consistent_hash_algorithm));
        }
        if let Some(source) = self.named_by("proxy.config.http.parent_proxy.file", rules, problems) {
            parents.read_rules(&source, problems);
        }
        add_default_parents(&mut parents, self.records, &self.settled.places, problems);
        let from_files = |problems: &mut Problems| Parents::gather_strategies(self.path, strategies, problems);
        // A strategy that cannot be read is an error where a rule uses it.
        problems.leniently(true, |problems| match self.inline.or_file("strategies", problems, from_files) {
            Some(source) => parents.read_strategies(&source, problems),
            None => self.report_absent("proxy.config.url_remap.strategies.filename", strategies, problems),
        });
        parents.report_shared_names(problems);
        parents
    }

    fn remap(&self, context: Context, problems: &mut Problems) -> Remap {
        let (name, errors_before) = (&self.records.url_remap_filename, problems.errors());
        let source = self.inline.or_file("remap", problems, |problems| {
            let newer = (&**name == "remap.config").then(|| Source::read(self.path, "remap.yaml", problems)).flatten();
            prefer(newer, self.named_by("proxy.config.url_remap.filename", name, problems), problems)
        });
        let remap = source.map(|source| Remap::read(&source, context, problems)).unwrap_or_default();
        if remap.rules().is_empty() && self.records.url_remap_remap_required && problems.errors() == errors_before {
            problems.warn(&Place::outside_files(name), "there is no map rule, so every request is refused");
        }
        remap
    }

    fn check_rule_count(&self, remap: &Remap, problems: &mut Problems) {
        let (count, least) = (remap.rules().len(), self.records.url_remap_min_rules_required);
        if count < least {
            let cause = format!("there are {count} rules, and proxy.config.url_remap.min_rules_required is {least}");
            problems.error(&Place::outside_files(&self.records.url_remap_filename), cause);
        }
    }

    fn report_control_file(&self, problems: &mut Problems) {
        let source = Source::read(self.path, "jsonrpc.yaml", &mut Problems::default());
        if let Some((place, _)) = source.iter().flat_map(Source::lines).next() {
            let records = "proxy.config.local_state_dir and proxy.config.admin.api.restricted";
            problems.warn(&place, format!("this file has no effect: the control socket is set by {records}"));
        }
    }

    fn access(&self, problems: &mut Problems) -> (Access, Arc<Categories>) {
        let Records { cache_ip_allow_filename: rules, cache_ip_categories_filename: categories, .. } = self.records;
        let source = self.given_or_named("ip_allow", "proxy.config.cache.ip_allow.filename", rules, problems);
        let categories =
            self.given_or_named("ip_categories", "proxy.config.cache.ip_categories.filename", categories, problems);
        let mut categories = categories.map(|source| Categories::read(&source, problems)).unwrap_or_default();
        let older = |problems: &mut Problems| {
            Source::read(self.path, "ip_allow.config", problems).filter(|older| older.lines().next().is_some())
        };
        if let Some(source) = source.or_else(|| older(problems)) {
            return (Access::read(&source, &mut categories, problems), Arc::new(categories));
        }
        self.report_misnamed("ip_allow", problems);
        (Access::default(), Arc::new(categories))
    }

    fn storage(&self, problems: &mut Problems) -> Storage {
        let errors_before = problems.errors();
        let read = |name, problems: &mut Problems| Source::read(self.path, name, problems);
        let either =
            |problems: &mut Problems| read("storage.yaml", problems).or_else(|| read("storage.config", problems));
        let (given, volumes) = (self.inline.instead_of("storage", either), &self.records.cache_volume_filename);
        let has_files = given.is_none();
        let sources = Sources {
            yaml: given.or_else(|| read("storage.yaml", problems)),
            spans: has_files.then(|| read("storage.config", problems)).flatten(),
            volumes: has_files
                .then(|| self.named_by("proxy.config.cache.volume_filename", volumes, problems))
                .flatten(),
            hosts: self.named_by("proxy.config.cache.hosting_filename", &self.records.cache_hosting_filename, problems),
        };
        let mut storage = Storage::read(&sources, self.root, problems);
        let place = self.settled.places.get("proxy.config.cache.default_volumes");
        if let Some((list, place)) = self.records.cache_default_volumes.as_ref().zip(place) {
            storage.set_default_volumes(list, place, problems);
        }
        if storage.spans.is_empty() && self.records.http_cache_http && problems.errors() == errors_before {
            problems.warn(&Place::outside_files("storage.config"), "there is no storage, so nothing is cached");
        }
        storage
    }

    fn given_or_named(&self, key: &str, record: &str, name: &str, problems: &mut Problems) -> Option<Source> {
        self.inline.or_file(key, problems, |problems| self.named_by(record, name, problems))
    }

    /// The file that a record names. Its absence is reported, unless it has its usual name.
    fn named_by(&self, record: &str, name: &str, problems: &mut Problems) -> Option<Source> {
        let source = Source::read(self.path, name, problems);
        if source.is_none() {
            self.report_absent(record, name, problems);
        }
        source
    }

    /// For a file of guards that is absent: its rules may have been saved under the other spelling of `.yaml`.
    fn report_misnamed(&self, stem: &str, problems: &mut Problems) {
        let source = Source::read(self.path, &format!("{stem}.yml"), problems);
        if let Some((place, _)) = source.iter().flat_map(Source::lines).next() {
            problems.error(
                &place,
                format!("this file is not read, so its restrictions would not hold; name it {stem}.yaml"),
            );
        }
    }

    fn report_absent(&self, record: &str, name: &str, problems: &mut Problems) {
        let is_usual = Record::find(record).is_some_and(|record| record.default == name);
        if let Some(place) = self.settled.places.get(record).filter(|_| !is_usual) {
            let severity = if VITAL_FILES.contains(&record) { Severity::Error } else { Severity::Warning };
            problems.add(severity, place, format!("{} does not exist", self.path.join(name).display()));
        }
    }
}

/// A file's YAML form replaces its older one, unless it holds nothing.
pub(crate) fn prefer(newer: Option<Source>, older: Option<Source>, problems: &mut Problems) -> Option<Source> {
    let Some(newer) = newer.filter(|newer| newer.lines().next().is_some()) else { return older };
    if let Some((place, _)) = older.iter().flat_map(Source::lines).next() {
        problems.warn(&place, format!("this file has no effect, since there is a {}", newer.place(0)));
    }
    Some(newer)
}

pub(crate) fn add_default_parents(parents: &mut Parents, records: &Records, places: &Places, problems: &mut Problems) {
    if let Some((list, place)) =
        records.http_parent_proxies.as_ref().zip(places.get("proxy.config.http.parent_proxies"))
    {
        parents.read_default(list, place, problems);
    }
}
