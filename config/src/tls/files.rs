//! Where certificates and keys are, and whether they have changed.

use std::hash::{Hash, Hasher};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::VerifyPolicy;
use crate::environment::locate;
use crate::records::Records;
use crate::text::{entries, read_bytes};
use crate::watch;

/// A file as it was when the configuration was read. Two are equal only if it has not changed in between.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TlsFile {
    path: Arc<Path>,
    stamp: u64,
}

/// A certificate, which may be followed by its chain.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct KeyPair {
    pub certificate: TlsFile,
    /// Without it, the key is in the certificate's file.
    pub key: Option<TlsFile>,
}

/// Certificates that are trusted.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct Authorities {
    pub file: Option<TlsFile>,
    pub folder: Option<PathBuf>,
    /// Those files of the folder that have the names which `openssl rehash` gives. No other is trusted.
    pub hashed: Vec<TlsFile>,
}

#[derive(Clone, Debug, Default)]
pub(super) struct Folders {
    pub certificates: PathBuf,
    pub keys: PathBuf,
    pub staples: PathBuf,
    pub client_authorities: AuthorityFolder,
    pub origin_authorities: AuthorityFolder,
    pub client_certificates: PathBuf,
    pub client_keys: PathBuf,
}

#[derive(Clone, Debug, Default)]
pub(super) struct AuthorityFolder {
    pub path: PathBuf,
    /// Whether a record names it. If not, it is only where names start from.
    is_named: bool,
}

impl TlsFile {
    pub(crate) fn at(path: PathBuf) -> Self {
        Self { stamp: watch::stamp(&path), path: path.into() }
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// The error names the path.
    pub fn read(&self) -> Result<Vec<u8>, String> {
        read_bytes(&self.path)
    }
}

/// A reload hashes each file several times, and paths are slow to hash. The stamp tells them apart.
impl Hash for TlsFile {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.stamp.hash(state);
    }
}

impl Authorities {
    pub(super) fn new(file: Option<PathBuf>, folder: Option<PathBuf>) -> Self {
        let is_hashed = |name: &String| {
            name.split_once('.').is_some_and(|(hash, number)| {
                hash.len() == 8 && hash.bytes().all(|byte| byte.is_ascii_hexdigit()) && number.parse::<u32>().is_ok()
            })
        };
        let names = |folder: &PathBuf| entries(folder).unwrap_or_default().into_iter().filter(is_hashed);
        let hashed = folder.iter().flat_map(|folder| names(folder).map(|name| TlsFile::at(folder.join(name))));
        Self { file: file.map(TlsFile::at), hashed: hashed.collect(), folder }
    }

    /// Whether nothing is named.
    pub fn is_empty(&self) -> bool {
        self.file.is_none() && self.folder.is_none()
    }

    /// Whether both name the same places, whatever is in them now.
    pub fn is_named_as(&self, other: &Self) -> bool {
        self.folder == other.folder && self.file.as_ref().map(TlsFile::path) == other.file.as_ref().map(TlsFile::path)
    }
}

impl AuthorityFolder {
    pub fn authorities(&self, file: Option<&str>) -> Authorities {
        Authorities::new(file.map(|name| self.path.join(name)), self.is_named.then(|| self.path.clone()))
    }
}

impl Folders {
    pub fn new(folder: &Path, root: &Path, records: &Records) -> Self {
        let find = |name: &Option<Arc<str>>, otherwise: &Path| match name.as_deref() {
            Some(name) => locate(folder, root, name),
            None => otherwise.into(),
        };
        let trusted = |name: &Option<Arc<str>>| AuthorityFolder { path: find(name, folder), is_named: name.is_some() };
        let certificates = find(&records.ssl_server_cert_path, folder);
        let mut origin_authorities = trusted(&records.ssl_client_ca_cert_path);
        // Stock files name the configuration folder, and Traffic Control that of the certificates, and mean nothing by it.
        let is_by_habit = [folder, &certificates].contains(&&*origin_authorities.path)
            || records.ssl_client_verify_server_policy != VerifyPolicy::Enforced;
        if is_by_habit && origin_authorities.authorities(None).hashed.is_empty() {
            origin_authorities.is_named = false;
        }
        let client_certificates = find(&records.ssl_client_cert_path, folder);
        Self {
            keys: find(&records.ssl_server_private_key_path, &certificates),
            staples: find(&records.ssl_ocsp_response_path, &certificates),
            client_authorities: trusted(&records.ssl_ca_cert_path),
            origin_authorities,
            client_keys: find(&records.ssl_client_private_key_path, &client_certificates),
            certificates,
            client_certificates,
        }
    }
}
