//! Reads `ssl_multicert.config` and `ssl_multicert.yaml`.

use std::net::{IpAddr, SocketAddr};
use std::path::{Path, PathBuf};

use super::files::{Folders, KeyPair, TlsFile};
use crate::address::parse_address;
use crate::number::parse_leading_integer;
use crate::problem::{Place, Problems, quoted, unknown};
use crate::text::{Source, pairs_as_written, parse_switch};
use crate::watch;
use crate::yaml::{self, Node};

const MOST_SITES: usize = 1_000_000;
const MOST_TICKETS: usize = 16;
const KEYS: [&str; 10] = [
    "ssl_cert_name",
    "ssl_key_name",
    "ssl_ca_name",
    "ssl_ocsp_name",
    "ssl_ticket_enabled",
    "ssl_ticket_number",
    "ssl_key_dialog",
    "ticket_key_name",
    "dest_ip",
    "action",
];

/// Certificates for the same names, each with a key of another kind.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Site {
    pub pairs: Vec<KeyPair>,
    /// More of the chain: one file for all certificates, or one for each.
    pub chains: Vec<TlsFile>,
    /// An OCSP response for each certificate, which the operator keeps fresh.
    pub staples: Vec<PathBuf>,
    /// The connections that get it when no name matches.
    pub destination: Option<Destination>,
    pub tickets: Option<bool>,
    pub ticket_count: Option<usize>,
    pub ticket_keys: Option<TlsFile>,
    /// A program, with its arguments, that prints the pass phrase of the keys.
    pub key_dialog: Vec<String>,
    /// Its connections are tunnelled, not decrypted.
    pub tunnels: bool,
    pub place: Place,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Destination {
    Any,
    Address(IpAddr),
    AddressAndPort(SocketAddr),
}

impl Site {
    pub(super) fn new(place: Place) -> Self {
        Self {
            pairs: Vec::new(),
            chains: Vec::new(),
            staples: Vec::new(),
            destination: None,
            tickets: None,
            ticket_count: None,
            ticket_keys: None,
            key_dialog: Vec::new(),
            tunnels: false,
            place,
        }
    }
}

pub(super) fn read(source: &Source, folders: &Folders, problems: &mut Problems) -> Vec<Site> {
    let mut sites = Vec::new();
    let mut add = |place: Place, settings: Result<Vec<(String, &str)>, String>, problems: &mut Problems| {
        let Some(mut settings) = problems.skip(&place, settings) else { return };
        settings.retain(|(key, _)| {
            let known = if KEYS.contains(&key.as_str()) { Ok(()) } else { Err(unknown("key", key, &KEYS)) };
            problems.ignore(&place, known).is_some()
        });
        let has = |wanted| settings.iter().any(|(key, _)| key == wanted);
        if !(has("ssl_cert_name") || has("action") && has("dest_ip")) {
            problems.skip::<()>(&place, Err("ssl_cert_name is missing".into()));
            return;
        }
        let site = match sites.len() < MOST_SITES {
            true => parse(&settings, folders, &place, problems),
            false => Err(format!("more than {MOST_SITES} certificates")),
        };
        sites.extend(problems.check(&place, site));
    };
    if source.is_yaml() {
        let root = yaml::parse(source, problems);
        let list = root.as_ref().and_then(|root| root.fields(&["ssl_multicert"], problems)?.get("ssl_multicert"));
        for node in list.map(Node::items).unwrap_or_default() {
            let Some(fields) = node.tolerant_fields(&KEYS, &[], problems) else { continue };
            let settings = KEYS.iter().filter_map(|key| Some(((*key).into(), fields.get(key)?.text(problems)?)));
            add(node.place.clone(), Ok(settings.collect()), problems);
        }
    } else {
        source.lines().for_each(|(place, line)| {
            let settings = pairs_as_written(line).map(|all| all.into_iter().filter(|(_, value)| !value.is_empty()));
            add(place, settings.map(Iterator::collect), problems)
        });
    }
    sites
}

fn parse(
    settings: &[(String, &str)],
    folders: &Folders,
    place: &Place,
    problems: &mut Problems,
) -> Result<Site, String> {
    let (mut site, mut certificates, mut keys) = (Site::new(place.clone()), Vec::new(), Vec::new());
    for (key, value) in settings {
        let names = || value.split(',').map(str::trim).filter(|name| !matches!(*name, "" | "NULL"));
        let paths = |folder: &Path| names().map(|name| folder.join(name)).collect::<Vec<_>>();
        let files = |folder: &Path| paths(folder).into_iter().map(TlsFile::at).collect();
        match key.as_str() {
            "ssl_cert_name" => certificates = files(&folders.certificates),
            "ssl_key_name" => keys = files(&folders.keys),
            "ssl_ca_name" => {
                // Traffic Server's manual names the first folder, and its code uses the second.
                let find = |name: &str| match folders.client_authorities.path.join(name) {
                    path if path.exists() => path,
                    _ => folders.certificates.join(name),
                };
                site.chains = names().map(find).map(TlsFile::at).collect();
            }
            "ssl_ocsp_name" => site.staples = paths(&folders.staples),
            "ssl_ticket_enabled" => {
                let switch = parse_leading_integer(value).map_or_else(|| parse_switch(value), |number| Ok(number != 0));
                site.tickets = problems.ignore(place, switch);
            }
            "ssl_ticket_number" => {
                let count = value.parse().ok().filter(|count| *count <= MOST_TICKETS);
                site.ticket_count =
                    problems.ignore(place, count.ok_or_else(|| format!("{key} must be 0 to {MOST_TICKETS}")));
            }
            "ticket_key_name" => site.ticket_keys = Some(TlsFile::at(folders.certificates.join(value))),
            "ssl_key_dialog" => site.key_dialog = parse_dialog(value)?,
            "dest_ip" => site.destination = Some(parse_destination(value)?),
            "action" if value.eq_ignore_ascii_case("tunnel") => site.tunnels = true,
            "action" => return Err(unknown("action", value, &["tunnel"])),
            _ => return Err(unknown("key", key, &KEYS)),
        }
    }
    if certificates.is_empty() && !(site.tunnels && site.destination.is_some()) {
        return Err("ssl_cert_name is missing".into());
    }
    let counts = [("ssl_key_name", keys.len()), ("ssl_ocsp_name", site.staples.len())];
    let chains = (site.chains.len() > 1).then_some(("ssl_ca_name", site.chains.len()));
    if let Some((key, _)) = counts.into_iter().chain(chains).find(|(_, count)| ![0, certificates.len()].contains(count))
    {
        return Err(format!("{key} must name as many files as ssl_cert_name, in the same order"));
    }
    // Certificates are served without either, as in Traffic Server.
    let mut is_absent = |key, file: &TlsFile| {
        let is_absent = watch::is_absent(file.path());
        if is_absent {
            problems.warn(place, format!("{key} is ignored: {} does not exist", file.path().display()));
        }
        is_absent
    };
    if matches!(&site.chains[..], [only] if is_absent("ssl_ca_name", only)) {
        site.chains.clear();
    }
    site.ticket_keys.take_if(|file| is_absent("ticket_key_name", file));
    let mut keys = keys.into_iter();
    site.pairs = certificates.into_iter().map(|certificate| KeyPair { certificate, key: keys.next() }).collect();
    Ok(site)
}

fn parse_destination(text: &str) -> Result<Destination, String> {
    let with_port = || text.parse().ok().map(|it: SocketAddr| SocketAddr::new(it.ip().to_canonical(), it.port()));
    match parse_address(text) {
        _ if text == "*" => Ok(Destination::Any),
        Some(address) => Ok(Destination::Address(address.to_canonical())),
        None => with_port()
            .map(Destination::AddressAndPort)
            .ok_or_else(|| format!("{} is not *, an address, or an address with a port", quoted(text))),
    }
}

/// Single quotes keep an argument's spaces. Nothing is given to a shell.
fn parse_dialog(text: &str) -> Result<Vec<String>, String> {
    if text == "builtin" {
        return Ok(Vec::new());
    }
    let (mut words, mut rest) = (Vec::new(), text.strip_prefix("exec:").unwrap_or_default().trim());
    while !rest.is_empty() {
        let (word, later) = match rest.strip_prefix('\'') {
            Some(inside) => inside.split_once('\'').ok_or("a quote in ssl_key_dialog is not closed")?,
            None => rest.split_once(' ').unwrap_or((rest, "")),
        };
        words.push(word.to_owned());
        rest = later.trim_start();
    }
    if words.is_empty() { Err("ssl_key_dialog must be builtin or exec:PROGRAM".into()) } else { Ok(words) }
}
