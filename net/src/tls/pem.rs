//! Certificates and keys from files, as PEM or DER. Every error names the file.

use std::process::Command;

use pkcs8::{EncryptedPrivateKeyInfo, SecretDocument};
use ringroad_config::program::output_of;
use ringroad_config::{Authorities, TlsFile};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, PrivatePkcs8KeyDer};

const DER_SEQUENCE: u8 = 0x30;
const LONGEST_PASS_PHRASE_BYTES: u64 = 4096;

/// At least one.
pub fn certificates(file: &TlsFile) -> Result<Vec<CertificateDer<'static>>, String> {
    let (bytes, path) = (file.read()?, file.path().display());
    let Some(text) = as_pem(&bytes) else {
        return match bytes.first() {
            Some(&DER_SEQUENCE) => Ok(vec![bytes.into()]),
            _ => Err(format!("{path} holds no certificate")),
        };
    };
    match CertificateDer::pem_slice_iter(text.as_bytes()).collect::<Result<Vec<_>, _>>() {
        Ok(found) if found.is_empty() => Err(format!("{path} holds no certificate")),
        found => found.map_err(|error| format!("{path} is not well-formed PEM: {error}")),
    }
}

pub fn authorities(authorities: &Authorities) -> Result<Vec<CertificateDer<'static>>, String> {
    let files = authorities.file.iter().chain(&authorities.hashed);
    let found = files.map(certificates).collect::<Result<Vec<_>, _>>()?.concat();
    match &authorities.folder {
        Some(folder) if found.is_empty() => {
            Err(format!("{} holds no certificate under a name from `openssl rehash`", folder.display()))
        }
        _ => Ok(found),
    }
}

/// `dialog` is the command that prints its pass phrase, if it needs one.
pub fn key(file: &TlsFile, dialog: &[String]) -> Result<PrivateKeyDer<'static>, String> {
    let (bytes, path) = (file.read()?, file.path().display());
    let missing = || format!("{path} holds no private key");
    let Some(text) = as_pem(&bytes) else { return PrivateKeyDer::try_from(bytes).map_err(|_| missing()) };
    if text.contains("Proc-Type: 4,ENCRYPTED") {
        return Err(format!("{path} is encrypted in OpenSSL's old way; convert it with `openssl pkcs8 -topk8`"));
    }
    let (begin, end) = ("-----BEGIN ENCRYPTED PRIVATE KEY-----", "-----END ENCRYPTED PRIVATE KEY-----");
    let Some((first, last)) = text.find(begin).zip(text.find(end)).filter(|(first, last)| first < last) else {
        return PrivateKeyDer::from_pem_slice(text.as_bytes()).map_err(|_| missing());
    };
    let phrase = pass_phrase(dialog).map_err(|cause| format!("{path} is encrypted, and {cause}"))?;
    let decrypt = || {
        let (_, document) = SecretDocument::from_pem(&text[first..last + end.len()]).ok()?;
        EncryptedPrivateKeyInfo::try_from(document.as_bytes()).ok()?.decrypt(&phrase).ok()
    };
    let plain = decrypt().ok_or_else(|| format!("{path}: the pass phrase is wrong, or the cipher is not AES"))?;
    Ok(PrivatePkcs8KeyDer::from(plain.as_bytes().to_vec()).into())
}

/// Without what editors and `cat` leave behind: marks, indentation, and two markers on one line.
fn as_pem(bytes: &[u8]) -> Option<String> {
    let text = Some(String::from_utf8_lossy(bytes)).filter(|text| text.contains("-----BEGIN "))?;
    let text = text.replace("-----BEGIN ", "\n-----BEGIN ");
    Some(
        text.split(['\r', '\n']).map(str::trim).filter(|line| !line.is_empty()).flat_map(|line| [line, "\n"]).collect(),
    )
}

fn pass_phrase(dialog: &[String]) -> Result<Vec<u8>, String> {
    let (program, arguments) = dialog.split_first().ok_or("no ssl_key_dialog=exec:PROGRAM gives its pass phrase")?;
    let text = output_of(Command::new(program).args(arguments), Vec::new(), LONGEST_PASS_PHRASE_BYTES)?.stdout;
    Ok(text.split(|byte| b"\r\n".contains(byte)).next().unwrap_or_default().into())
}
