//! Whom an https run trusts, and the name that it asks for.

use std::path::Path;
use std::sync::Arc;

use rustls::client::Resumption;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{WebPkiSupportedAlgorithms, aws_lc_rs, verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::{ClientConfig, ClientConnection, DigitallySignedStruct, RootCertStore, SignatureScheme};

use crate::Options;
use crate::error::Fault;

pub(crate) const HTTP_2: &[u8] = b"h2";

pub(crate) struct Tls {
    config: Arc<ClientConfig>,
    name: ServerName<'static>,
}

impl Tls {
    pub fn new(options: &Options, host: &str) -> Result<Self, Fault> {
        let name = ServerName::try_from(host.to_owned());
        let name = name.map_err(|_| Fault::Tls(format!("{host:?} cannot be the name of a TLS server")))?;
        let provider = Arc::new(aws_lc_rs::default_provider());
        let anyone = Arc::new(TrustsAnyone(provider.signature_verification_algorithms));
        let builder = ClientConfig::builder_with_provider(provider).with_safe_default_protocol_versions();
        let builder = builder.map_err(|error| Fault::Tls(error.to_string()))?;
        let mut config = match options.insecure {
            true => builder.dangerous().with_custom_certificate_verifier(anyone).with_no_client_auth(),
            false => builder.with_root_certificates(authorities(options.cacert.as_deref())?).with_no_client_auth(),
        };
        config.alpn_protocols = vec![
            match (options.http2, options.http3) {
                (true, _) => HTTP_2,
                (_, true) => b"h3",
                _ => b"http/1.1",
            }
            .to_vec(),
        ];
        // Each connection stands for another client.
        config.resumption = Resumption::disabled();
        Ok(Self { config: Arc::new(config), name })
    }

    pub fn for_quic(&self) -> (Arc<ClientConfig>, String) {
        (self.config.clone(), self.name.to_str().into())
    }

    pub fn begin(&self) -> std::io::Result<ClientConnection> {
        ClientConnection::new(self.config.clone(), self.name.clone()).map_err(std::io::Error::other)
    }
}

fn authorities(file: Option<&Path>) -> Result<RootCertStore, Fault> {
    let certificates = match file {
        None => rustls_native_certs::load_native_certs().certs,
        Some(path) => CertificateDer::pem_file_iter(path)
            .and_then(Iterator::collect)
            .map_err(|error| Fault::Tls(format!("cannot read {}: {error}", path.display())))?,
    };
    let mut store = RootCertStore::empty();
    store.add_parsable_certificates(certificates);
    match (store.is_empty(), file) {
        (false, _) => Ok(store),
        (true, Some(path)) => Err(Fault::Tls(format!("{} holds no PEM certificate", path.display()))),
        (true, None) => Err(Fault::Tls("this system trusts no authority; use --cacert or --insecure".into())),
    }
}

/// The handshake's signature is still checked, so that it costs what it would.
#[derive(Debug)]
struct TrustsAnyone(WebPkiSupportedAlgorithms);

impl ServerCertVerifier for TrustsAnyone {
    fn verify_server_cert(
        &self,
        _: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        verify_tls12_signature(message, certificate, signature, &self.0)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        verify_tls13_signature(message, certificate, signature, &self.0)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.0.supported_schemes()
    }
}
