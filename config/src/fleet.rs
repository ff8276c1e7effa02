//! How a node reaches the NATS servers that carry its fleet's purges, and the secret that its nodes share.

use std::fmt;
use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use crate::problem::{Place, Problems, quoted};
use crate::records::Records;
use crate::records::file::{self, Places};

const SHORTEST_SECRET_BYTES: usize = 16;
const MOST_SECRETS: usize = 4;
const LONGEST_FILE_BYTES: u64 = 1 << 20;
const LONGEST_NAME_BYTES: usize = 200;

/// The settings of a node that is part of a fleet.
#[derive(Clone, Debug)]
pub struct Fleet {
    pub servers: Vec<String>,
    /// The first signs, and any is believed.
    pub secrets: Vec<Secret>,
    pub credentials_file: Option<PathBuf>,
    pub ca_file: Option<PathBuf>,
    /// The files of the node's certificate and of its key.
    pub identity: Option<(PathBuf, PathBuf)>,
}

/// It is never shown.
#[derive(Clone)]
pub struct Secret(pub Arc<str>);

impl fmt::Debug for Secret {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("Secret")
    }
}

impl Fleet {
    /// Nothing if no server is named. Paths are relative to `folder`.
    pub(crate) fn read(folder: &Path, records: &Records, places: &Places, problems: &mut Problems) -> Option<Self> {
        let listed = records.fleet_servers.as_deref()?.split([',', ' ']);
        let mut check = |record: &str, outcome: Result<(), String>| {
            let [own, servers] = [record, "servers"].map(|name| places.get(&format!("proxy.config.fleet.{name}")));
            let place = own.or(servers).cloned().unwrap_or_else(|| Place::outside_files(file::FILE));
            problems.check(&place, outcome.map_err(|cause| format!("proxy.config.fleet.{record}: {cause}")));
        };
        let servers: Vec<String> = listed.filter(|server| !server.is_empty()).map(Into::into).collect();
        check("servers", if servers.is_empty() { Err("it names no server".into()) } else { Ok(()) });
        check("servers", servers.iter().try_for_each(|server| check_server(server)));
        check("stream", check_name(&records.fleet_stream, "-_"));
        check("node_name", records.fleet_node_name.as_deref().map_or(Ok(()), |name| check_name(name, "-_.:/")));
        let is_sane = (Duration::from_secs(1)..=Duration::from_secs(30)).contains(&records.fleet_timeout);
        check("timeout", if is_sane { Ok(()) } else { Err("it must be from 1 to 30 s".into()) });

        let mut secrets = Vec::new();
        check("secret_file", read_secrets(folder, records).map(|found| secrets = found));
        let mut readable = |record, name: &Option<Arc<str>>| {
            name.as_deref().map(|name| folder.join(name)).inspect(|path| check(record, Self::read_file(path).map(drop)))
        };
        let credentials_file = readable("credentials_file", &records.fleet_credentials_file);
        let ca_file = readable("tls.ca_file", &records.fleet_tls_ca_file);
        let certificate = readable("tls.cert_file", &records.fleet_tls_cert_file);
        let key = readable("tls.key_file", &records.fleet_tls_key_file);
        if key.is_some() && certificate.is_none() {
            check("tls.key_file", Err("it needs proxy.config.fleet.tls.cert_file".into()));
        }
        let identity = certificate.map(|certificate| (certificate.clone(), key.unwrap_or(certificate)));
        Some(Self { servers, secrets, credentials_file, ca_file, identity })
    }

    /// The text of one of its files, without a byte order mark, carriage returns or blank space around it.
    pub fn read_file(path: &Path) -> Result<String, String> {
        let mut text = String::new();
        let read = File::open(path).and_then(|file| file.take(LONGEST_FILE_BYTES).read_to_string(&mut text));
        read.map_err(|error| format!("cannot read {}: {error}", path.display()))?;
        match text.trim_start_matches('\u{feff}').trim() {
            "" => Err(format!("{} is empty", path.display())),
            text => Ok(text.replace('\r', "")),
        }
    }
}

fn read_secrets(folder: &Path, records: &Records) -> Result<Vec<Secret>, String> {
    let hint = "it must name a file that is the same on all nodes; make one with `openssl rand -hex 32`";
    let path = folder.join(records.fleet_secret_file.as_deref().ok_or(hint)?);
    crate::watch::stamp(&path);
    let text = Fleet::read_file(&path)?;
    let lines: Vec<_> = text.lines().map(str::trim).filter(|line| !line.is_empty()).collect();
    if lines.len() > MOST_SECRETS || lines.iter().any(|line| line.len() < SHORTEST_SECRET_BYTES) {
        let path = path.display();
        return Err(format!(
            "{path} may have {MOST_SECRETS} lines, each of {SHORTEST_SECRET_BYTES} characters or more"
        ));
    }
    Ok(lines.into_iter().map(|line| Secret(line.into())).collect())
}

fn check_server(server: &str) -> Result<(), String> {
    if server.contains('@') {
        // Anyone on the host can read records.
        return Err("credentials belong in proxy.config.fleet.credentials_file".into());
    }
    let address = server.strip_prefix("nats://").or(server.strip_prefix("tls://")).unwrap_or(server);
    let (host, port) = address.rsplit_once(':').filter(|_| !address.ends_with(']')).unwrap_or((address, "4222"));
    match crate::url::check_host(host) {
        Ok(()) if !host.is_empty() && port.parse::<u16>().is_ok_and(|port| port > 0) => Ok(()),
        _ => Err(format!("{} is not nats://HOST:PORT or tls://HOST:PORT", quoted(server))),
    }
}

/// It becomes part of NATS subjects.
fn check_name(name: &str, marks: &str) -> Result<(), String> {
    let is_word =
        |word: &str| !word.is_empty() && word.chars().all(|it| it.is_ascii_alphanumeric() || marks.contains(it));
    let is_sound = if marks.contains('.') { name.split('.').all(is_word) } else { is_word(name) };
    match is_sound && name.len() <= LONGEST_NAME_BYTES {
        true => Ok(()),
        false => Err(format!("{} may have {LONGEST_NAME_BYTES} letters, digits and any of {marks}", quoted(name))),
    }
}
