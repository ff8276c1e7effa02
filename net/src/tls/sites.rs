//! The certificates for clients, and the choice among them.

use std::collections::HashMap;
use std::fmt;
use std::net::SocketAddr;
use std::sync::Arc;

use ringroad_config::{Config, Destination, Severity, Site};
use rustls::SignatureAlgorithm;
use rustls::server::{ClientHello, ResolvesServerCert};
use rustls::sign::CertifiedKey;

use super::Findings;
use super::certificate::wildcard_for;
use super::identity::{Identity, Ingredients};
use super::resumption::TicketKeys;

#[derive(Default)]
pub struct Sites {
    pub all: Vec<Arc<Served>>,
    by_name: HashMap<String, usize>,
    by_destination: HashMap<Destination, usize>,
    loaded: HashMap<Ingredients, Arc<Identity>>,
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
        for site in config.tls.sites.iter() {
            let served = match sites.serve(config, site, before) {
                Ok(served) => served,
                Err(cause) => {
                    findings.add(severity, &site.place, cause);
                    continue;
                }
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

    fn serve(&mut self, config: &Config, site: &Site, before: Option<&Sites>) -> Result<Served, String> {
        let mut identities = Vec::new();
        for (at, pair) in site.pairs.iter().enumerate() {
            let chains = site.chains.get(at).or(site.chains.first()).into_iter().chain(&config.tls.shared_chain);
            let ingredients = Ingredients {
                pair: pair.clone(),
                chains: chains.cloned().collect(),
                key_dialog: site.key_dialog.clone(),
            };
            let identity = match self.loaded.get(&ingredients).or_else(|| before?.loaded.get(&ingredients)) {
                Some(identity) => identity.clone(),
                None => Identity::load(&ingredients).map(Arc::new).inspect(|_| self.freshly_loaded += 1)?,
            };
            self.loaded.insert(ingredients, identity.clone());
            identities.push(identity);
        }
        let earlier =
            |file| before?.all.iter().find(|it| it.site.ticket_keys.as_ref() == Some(file))?.ticket_keys.clone();
        let ticket_keys =
            site.ticket_keys.as_ref().map(|file| earlier(file).map_or_else(|| TicketKeys::read(file), Ok));
        Ok(Served { site: site.clone(), identities, ticket_keys: ticket_keys.transpose()? })
    }

    /// By name, by wildcard, by address and port, by address, and then the default.
    pub fn choose(&self, name: &str, local: SocketAddr) -> Option<&Arc<Served>> {
        let by_name = self.by_name.get(name).or_else(|| self.by_name.get(&wildcard_for(name)?));
        let destinations = [Destination::AddressAndPort(local), Destination::Address(local.ip()), Destination::Any];
        by_name.or_else(|| destinations.iter().find_map(|it| self.by_destination.get(it))).map(|at| &self.all[*at])
    }
}

impl ResolvesServerCert for Served {
    /// RSA is the last resort, since its signatures cost many times as much.
    fn resolve(&self, hello: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        let presented = self.identities.iter().map(|identity| identity.presented());
        let usable = presented.filter(|it| it.key.choose_scheme(hello.signature_schemes()).is_some());
        usable.min_by_key(|it| it.key.algorithm() == SignatureAlgorithm::RSA)
    }
}

impl fmt::Debug for Served {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.site.place.fmt(formatter)
    }
}
