//! A configuration without a folder.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::time::Duration;

use crate::environment::Environment;
use crate::folder::{PORTS, add_default_parents};
use crate::logging::Logging;
use crate::ports::{self, ListenPort, PortOptions, Resolved};
use crate::problem::{Place, Problems};
use crate::recipe::Settled;
use crate::records::Records;
use crate::records::choices::{RequiredHeaders, WaitForCache};
use crate::{Config, Dns, Parents, Remap, Span, Storage, Tls};

const DEFAULT_PORT: u16 = 8080;
const ADMIN_PORT: u16 = 8083;
/// A file that has just been changed may soon be changed again.
const SHORTEST_GUESS: Duration = Duration::from_secs(60);
const MODEST_STORE_BYTES: u64 = 256 << 20;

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
    /// For every response to an anonymous request that states none.
    pub default_lifetime: Option<Duration>,
}

impl OneOrigin {
    /// Named after the first address, so that each proxy has its own.
    pub(crate) fn socket_path(&self, env: &Environment) -> Option<PathBuf> {
        let address = self.listen.first().copied().unwrap_or((Ipv4Addr::LOCALHOST, DEFAULT_PORT).into());
        Some(env.user_state_folder()?.join(format!("{address}.sock")))
    }

    /// The control sockets of this user's proxies that have no folder. Some may have ended.
    pub fn socket_paths(env: &Environment) -> Vec<PathBuf> {
        let entries = env.user_state_folder().into_iter().flat_map(std::fs::read_dir).flatten().flatten();
        entries.map(|entry| entry.path()).filter(|path| path.extension().is_some_and(|it| it == "sock")).collect()
    }
}

pub(crate) fn defaults(flags: &OneOrigin) -> Records {
    let mut records = Records::default();
    records.http_insert_cache_status = true;
    records.url_remap_forward_client_host = true;
    records.http_wait_for_cache = WaitForCache::UntilOpened;
    records.admin_http_port = Some(ADMIN_PORT);
    records.http_cache_required_headers_anonymous = RequiredHeaders::LastModifiedOrLifetime;
    records.http_cache_heuristic_min_lifetime = SHORTEST_GUESS;
    if let Some(lifetime) = flags.default_lifetime {
        records.http_cache_required_headers_anonymous = RequiredHeaders::Nothing;
        (records.http_cache_heuristic_min_lifetime, records.http_cache_heuristic_max_lifetime) = (lifetime, lifetime);
    }
    records
}

pub(crate) fn read(
    flags: &OneOrigin,
    env: &Environment,
    records: Records,
    settled: Settled,
    problems: &mut Problems,
) -> Config {
    let (listen, storage, places) = (&flags.listen[..], &flags.storage[..], &settled.places);
    let options = PortOptions { tls: flags.certificate.is_some(), ..PortOptions::default() };
    let on = |tcp: Vec<ListenPort>| Resolved { options: vec![options; tcp.len()], tcp, ..Resolved::default() };
    let Resolved { tcp: ports, options: port_options, quic: quic_ports, unix: unix_ports } =
        match (listen, places.get(PORTS)) {
            ([], None) => on(vec![SocketAddr::from((Ipv4Addr::LOCALHOST, DEFAULT_PORT)).into()]),
            ([], Some(place)) => ports::resolve(&records, place, problems),
            _ => {
                let ports: Vec<_> = listen.iter().copied().map(ListenPort::from).collect();
                ports::check(&ports, &Place::outside_files("--listen"), problems);
                on(ports)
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
    let mut storage = Storage { spans, ..Storage::default() };
    storage.place_witness_for_spans(env);
    storage.check(problems);
    let mut parents = Parents::default();
    add_default_parents(&mut parents, &records, places, problems);
    let dns = Dns::new(Path::new(""), &records);
    let remap = Remap::all_to(&flags.url, &Place::outside_files("--origin"), problems);
    Config {
        logging: Logging::read(None, Path::new(""), &records, problems),
        socks: crate::Socks::read(None, &records, places, problems),
        collector: crate::Collector::read(Path::new("/"), &records, places, problems),
        fleet: crate::Fleet::read(Path::new(""), &records, places, problems),
        alarm_script: crate::alarm::script(Path::new("/"), &records, places, problems),
        statistics: Default::default(),
        access: Default::default(),
        cache_rules: Default::default(),
        error_pages: Default::default(),
        plugins: Default::default(),
        kept: Default::default(),
        alt_svc: ports::alt_svc(&quic_ports),
        qlog_folder: crate::load::qlog_folder(&records).map(Into::into),
        quic_ports,
        unix_ports,
        records,
        ports,
        remap,
        dns,
        parents,
        storage,
        tls,
        port_options,
        settled,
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
