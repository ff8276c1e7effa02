//! The certificates for clients, and the choice among them.

use std::collections::{HashMap, HashSet};
use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;
use std::{fmt, thread};

use ringroad_config::{Config, Destination, Severity, Site};
use rustls::SignatureAlgorithm;
use rustls::server::{ClientHello, ResolvesServerCert};
use rustls::sign::CertifiedKey;

use super::Findings;
use super::certificate::wildcard_for;
use super::identity::{Identity, Sources};
use super::presented::Presented;
use super::resumption::TicketKeys;

/// Fewer are not worth a thread.
const LEAST_BATCH: usize = 32;

const MOST_EXPIRIES: usize = 100;

type ReadAhead = HashMap<Sources, Result<Identity, String>>;

#[derive(Default)]
pub struct Sites {
    pub all: Vec<Arc<Served>>,
    by_name: HashMap<String, usize>,
    by_destination: HashMap<Destination, usize>,
    loaded: HashMap<Sources, Arc<Identity>>,
    /// How many identities were read from their files, not kept from before.
    pub freshly_loaded: usize,
}

/// One line of `ssl_multicert.config`, loaded.
pub struct Served {
    pub site: Site,
    /// One for each of the site's pairs.
    pub identities: Vec<Arc<Identity>>,
    pub ticket_keys: Option<Arc<TicketKeys>>,
}

impl Sites {
    pub fn load(config: &Config, before: Option<&Sites>, findings: &mut Findings) -> Self {
        let (mut sites, records) = (Self::default(), &config.records);
        let severity = if records.ssl_server_multicert_exit_on_load_fail { Severity::Error } else { Severity::Warning };
        let mut ahead = read_ahead(config, before);
        for site in config.tls.sites.iter() {
            let served = match sites.serve(config, site, before, &mut ahead) {
                Ok(served) => served,
                Err(cause) => match before.and_then(|before| before.last_good(site)) {
                    Some(served) if severity == Severity::Warning => {
                        findings.add(severity, &site.place, format!("{cause}; its last good version is still served"));
                        served
                    }
                    _ => {
                        findings.add(severity, &site.place, cause);
                        continue;
                    }
                },
            };
            for identity in &served.identities {
                // Every other site is better off if the server starts.
                if let Some(fault) = identity.validity.fault() {
                    let cause = format!("the certificate in {} {fault}", identity.pair.certificate.path().display());
                    findings.add(Severity::Warning, &site.place, cause);
                }
                identity.names.iter().for_each(|name| _ = sites.by_name.entry(name.clone()).or_insert(sites.all.len()));
            }
            site.destination.map(|destination| sites.by_destination.entry(destination).or_insert(sites.all.len()));
            sites.all.push(Arc::new(served));
        }
        sites
    }

    fn serve(
        &mut self,
        config: &Config,
        site: &Site,
        before: Option<&Sites>,
        ahead: &mut ReadAhead,
    ) -> Result<Served, String> {
        let mut identities = Vec::new();
        for sources in ingredients_of(config, site) {
            let identity = match self.loaded.get(&sources).or_else(|| before?.loaded.get(&sources)) {
                Some(identity) => identity.clone(),
                None => {
                    let identity = ahead.remove(&sources).unwrap_or_else(|| Identity::load(&sources))?;
                    self.freshly_loaded += 1;
                    Arc::new(identity)
                }
            };
            self.loaded.insert(sources, identity.clone());
            identities.push(identity);
        }
        let earlier =
            |file| before?.all.iter().find(|it| it.site.ticket_keys.as_ref() == Some(file))?.ticket_keys.clone();
        let ticket_keys =
            site.ticket_keys.as_ref().map(|file| earlier(file).map_or_else(|| TicketKeys::read(file), Ok));
        Ok(Served { site: site.clone(), identities, ticket_keys: ticket_keys.transpose()? })
    }

    /// The line with what was loaded here from the files that it names.
    fn last_good(&self, site: &Site) -> Option<Served> {
        let earlier = self.all.iter().find(|earlier| certificates(&earlier.site).eq(certificates(site)))?;
        let ticket_keys = earlier.ticket_keys.clone().filter(|_| site.ticket_keys.is_some());
        let mut site = site.clone();
        // With the earlier stamp, so that keys which have changed are read again.
        site.ticket_keys = site.ticket_keys.and(earlier.site.ticket_keys.clone());
        Some(Served { site, identities: earlier.identities.clone(), ticket_keys })
    }

    /// A name that has several certificates is given once.
    pub fn soonest_to_end(&self) -> Vec<(String, u64)> {
        let (mut identities, mut seen) =
            (Vec::from_iter(self.all.iter().flat_map(|it| &it.identities)), HashSet::new());
        identities.sort_by_key(|identity| identity.validity.end());
        let named = identities.iter().map(|it| (it.names.first().map_or("(unnamed)", |name| name), it.validity.end()));
        named.filter(|(name, _)| seen.insert(*name)).take(MOST_EXPIRIES).map(|(name, end)| (name.into(), end)).collect()
    }

    /// By name, by wildcard, by address and port, by address, and then the default.
    pub fn choose(&self, name: &str, local: SocketAddr) -> Option<&Arc<Served>> {
        let by_name = self.by_name.get(name).or_else(|| self.by_name.get(&wildcard_for(name)?));
        let destinations = [Destination::AddressAndPort(local), Destination::Address(local.ip()), Destination::Any];
        by_name.or_else(|| destinations.iter().find_map(|it| self.by_destination.get(it))).map(|at| &self.all[*at])
    }
}

fn certificates(site: &Site) -> impl Iterator<Item = &Path> {
    site.pairs.iter().map(|pair| pair.certificate.path())
}

fn ingredients_of(config: &Config, site: &Site) -> impl Iterator<Item = Sources> {
    site.pairs.iter().enumerate().map(|(at, pair)| {
        let chains = site.chains.get(at).or(site.chains.first()).into_iter().chain(&config.tls.shared_chain);
        Sources { pair: pair.clone(), chains: chains.cloned().collect(), key_dialog: site.key_dialog.clone() }
    })
}

/// Checking an RSA key is slow, so all cores share the new ones. Programs for pass phrases still run one at a time.
fn read_ahead(config: &Config, before: Option<&Sites>) -> ReadAhead {
    let is_new = |it: &Sources| before.is_none_or(|before| !before.loaded.contains_key(it));
    let sites = config.tls.sites.iter().filter(|site| site.key_dialog.is_empty());
    let wanted: HashSet<_> = sites.flat_map(|site| ingredients_of(config, site)).filter(is_new).collect();
    let (wanted, cores) = (Vec::from_iter(wanted), thread::available_parallelism().map_or(1, usize::from));
    let load = |batch: &[Sources]| batch.iter().map(|it| (it.clone(), Identity::load(it))).collect::<Vec<_>>();
    thread::scope(|scope| {
        let batches = wanted.chunks(wanted.len().div_ceil(cores).max(LEAST_BATCH));
        let start = |batch| thread::Builder::new().name("tls-files".into()).spawn_scoped(scope, move || load(batch));
        let threads: Vec<_> = batches.flat_map(start).collect();
        threads.into_iter().flat_map(|thread| thread.join().unwrap_or_default()).collect()
    })
}

impl ResolvesServerCert for Served {
    /// RSA is the last resort, since its signatures cost many times as much.
    fn resolve(&self, hello: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        let presented = self.identities.iter().map(|identity| identity.presented());
        let usable = presented.filter(|it| it.key.choose_scheme(hello.signature_schemes()).is_some());
        Presented::note(usable.min_by_key(|it| it.key.algorithm() == SignatureAlgorithm::RSA))
    }
}

impl fmt::Debug for Served {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.site.place.fmt(formatter)
    }
}
