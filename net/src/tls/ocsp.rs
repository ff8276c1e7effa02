//! OCSP stapling (RFC 6960): keeps a current response with each certificate, from a file or from its responder.
//!
//! A response must be for the certificate, and not have expired. Its signature is for clients to check.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::sync::{Arc, Mutex, PoisonError};
use std::thread;
use std::time::{Duration, Instant, SystemTime};

use aws_lc_rs::digest::{SHA1_FOR_LEGACY_USE_ONLY, digest};
use base64::prelude::{BASE64_STANDARD, Engine};
use ringroad_config::{Config, Records, Severity};
use x509_cert::der::asn1::{Null, OctetString};
use x509_cert::der::oid::db::rfc5912::ID_SHA_1;
use x509_cert::der::{Decode, Encode};
use x509_cert::serial_number::SerialNumber;
use x509_cert::spki::AlgorithmIdentifierOwned;
use x509_ocsp::{BasicOcspResponse, CertId, CertStatus, OcspRequest, OcspResponse, Request, TbsRequest};

use super::certificate::Certificate;
use super::identity::Identity;
use super::sites::{Served, Sites};
use super::{Findings, Tls};

const LARGEST_RESPONSE_BYTES: u64 = 64 << 10;
const LEAST_PERIOD: Duration = Duration::from_secs(1);

/// What is known of the response that an identity has.
#[derive(Default)]
pub struct Staple(Mutex<Held>);

#[derive(Clone, Copy, Default)]
struct Held {
    fetched: Option<Instant>,
    expires: Option<SystemTime>,
    has_warned: bool,
}

/// The thread that looks responses over. It ends when this is dropped.
pub struct Stapler(Sender<Task>);

struct Task {
    sites: Vec<Arc<Served>>,
    records: Records,
}

impl Stapler {
    pub fn start() -> io::Result<Self> {
        let (sender, tasks) = mpsc::channel::<Task>();
        thread::Builder::new().name("ocsp".into()).spawn(move || {
            let mut next = tasks.recv().ok();
            while let Some(task) = next.take() {
                for (identity, file) in task.sites.iter().flat_map(|served| with_files(served)) {
                    next = tasks.try_iter().last();
                    if next.is_some() {
                        break;
                    }
                    refresh(identity, file, &task.records).unwrap_or_else(|cause| tracing::warn!("{cause}"));
                }
                next =
                    next.or_else(|| match tasks.recv_timeout(task.records.ssl_ocsp_update_period.max(LEAST_PERIOD)) {
                        Err(RecvTimeoutError::Timeout) => Some(task),
                        newer => newer.ok(),
                    });
            }
        })?;
        Ok(Self(sender))
    }

    /// From now on it looks after these certificates alone.
    pub fn look_after(&self, tls: &Tls, records: &Records) {
        let mut sites = tls.inbound.sites.all.clone();
        if !records.ssl_ocsp_enabled {
            for identity in sites.drain(..).flat_map(|served| served.identities.clone()) {
                identity.set_ocsp(None);
                *identity.staple.0.lock().unwrap_or_else(PoisonError::into_inner) = Held::default();
            }
        }
        let _ = self.0.send(Task { sites, records: records.clone() });
    }
}

/// Prefetched responses are in place before the first client.
pub(super) fn read_prefetched(sites: &Sites, config: &Config, findings: &mut Findings) {
    for served in sites.all.iter().filter(|served| !served.site.staples.is_empty()) {
        for (identity, file) in with_files(served) {
            let outcome = match config.records.ssl_ocsp_enabled {
                true => refresh(identity, file, &config.records),
                false => Err("ssl_ocsp_name has no effect unless proxy.config.ssl.ocsp.enabled is 1".into()),
            };
            outcome.unwrap_or_else(|cause| findings.add(Severity::Warning, &served.site.place, cause));
        }
    }
}

fn with_files(served: &Served) -> impl Iterator<Item = (&Identity, Option<&Path>)> {
    served
        .identities
        .iter()
        .enumerate()
        .map(|(at, identity)| (&**identity, served.site.staples.get(at).map(|it| &**it)))
}

/// A failure is reported once, until there has been a success. The response before it stays while it is valid.
fn refresh(identity: &Identity, file: Option<&Path>, records: &Records) -> Result<(), String> {
    let lock = || identity.staple.0.lock().unwrap_or_else(PoisonError::into_inner);
    let (held, now) = (*lock(), SystemTime::now());
    if held.expires.is_some_and(|expires| expires <= now) {
        identity.set_ocsp(None);
    }
    let is_recent = held.fetched.is_some_and(|fetched| fetched.elapsed() < records.ssl_ocsp_cache_timeout);
    let soon = now + records.ssl_ocsp_update_period * 2;
    if file.is_none() && is_recent && held.expires.is_none_or(|expires| expires > soon) {
        return Ok(());
    }
    match obtain(identity, file, records) {
        Ok((response, expires)) => {
            identity.set_ocsp(Some(response));
            *lock() = Held { fetched: Some(Instant::now()), expires, has_warned: false };
            Ok(())
        }
        Err(_) if std::mem::replace(&mut lock().has_warned, true) => Ok(()),
        Err(cause) => Err(format!("no OCSP response for {}: {cause}", identity.pair.certificate.path().display())),
    }
}

/// A response, and when it expires.
fn obtain(
    identity: &Identity,
    file: Option<&Path>,
    records: &Records,
) -> Result<(Vec<u8>, Option<SystemTime>), String> {
    let chain: Vec<_> = identity.presented().cert.iter().filter_map(|der| Certificate::parse(der)).collect();
    let leaf = chain.first().ok_or("the certificate is malformed")?;
    let response = match file {
        Some(path) => read(path).map_err(|error| format!("cannot read {}: {error}", path.display()))?,
        None => {
            let url = leaf.ocsp_responder().ok_or("the certificate names no responder")?;
            let issuer =
                chain.iter().find(|it| it.0.subject == leaf.0.issuer).ok_or("its issuer is not in the chain")?;
            let request = request_for(leaf, issuer).map_err(|error| error.to_string())?;
            ask(&url, &request, records).map_err(|error| format!("{}: {error}", url.escape_debug()))?
        }
    };
    judge(&response, leaf).map(|expires| (response, expires))
}

fn read(path: &Path) -> io::Result<Vec<u8>> {
    if !path.metadata()?.is_file() {
        return Err(io::Error::other("it is not a regular file"));
    }
    let mut bytes = Vec::new();
    File::open(path)?.take(LARGEST_RESPONSE_BYTES).read_to_end(&mut bytes).map(|_| bytes)
}

fn request_for(leaf: &Certificate, issuer: &Certificate) -> x509_cert::der::Result<Vec<u8>> {
    let hash = |bytes: &[u8]| OctetString::new(digest(&SHA1_FOR_LEGACY_USE_ONLY, bytes).as_ref());
    let req_cert = CertId {
        hash_algorithm: AlgorithmIdentifierOwned { oid: ID_SHA_1, parameters: Some(Null.into()) },
        issuer_name_hash: hash(&leaf.0.issuer.to_der()?)?,
        issuer_key_hash: hash(issuer.0.subject_public_key_info.subject_public_key.raw_bytes())?,
        serial_number: SerialNumber::from_der(&leaf.0.serial_number.to_der()?)?,
    };
    let request_list = vec![Request { req_cert, single_request_extensions: None }];
    OcspRequest { tbs_request: TbsRequest { request_list, ..TbsRequest::default() }, optional_signature: None }.to_der()
}

fn judge(response: &[u8], leaf: &Certificate) -> Result<Option<SystemTime>, String> {
    let malformed = |_| "the response is malformed";
    let outer = OcspResponse::from_der(response).map_err(malformed)?;
    let inner = outer.response_bytes.ok_or_else(|| format!("the responder says {:?}", outer.response_status))?;
    let answers =
        BasicOcspResponse::from_der(inner.response.as_bytes()).map_err(malformed)?.tbs_response_data.responses;
    let own = answers.iter().find(|it| it.cert_id.serial_number.as_bytes() == leaf.0.serial_number.as_bytes());
    let own = own.ok_or("the response is for another certificate")?;
    match own.next_update.map(|time| time.0.to_system_time()) {
        _ if matches!(own.cert_status, CertStatus::Unknown(_)) => Err("the responder does not know it".into()),
        Some(expires) if expires <= SystemTime::now() => Err("the response has expired".into()),
        expires => Ok(expires),
    }
}

/// RFC 6960 appendix A.1.
fn ask(url: &str, body: &[u8], records: &Records) -> io::Result<Vec<u8>> {
    let timeout = Some(records.ssl_ocsp_request_timeout.max(LEAST_PERIOD));
    let agent =
        ureq::config::Config::builder().proxy(None).max_redirects(0).timeout_global(timeout).build().new_agent();
    let response = if records.ssl_ocsp_request_mode {
        let text = BASE64_STANDARD.encode(body).replace('+', "%2B").replace('/', "%2F").replace('=', "%3D");
        agent.get(format!("{}/{text}", url.trim_end_matches('/'))).call()
    } else {
        agent.post(url).content_type("application/ocsp-request").send(body)
    };
    let mut response = response.map_err(ureq::Error::into_io)?;
    response.body_mut().with_config().limit(LARGEST_RESPONSE_BYTES).read_to_vec().map_err(ureq::Error::into_io)
}
