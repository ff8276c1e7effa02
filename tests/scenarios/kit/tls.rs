//! Certificates made on the spot, and connections that may have TLS.

use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::sync::{Arc, LazyLock};

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::WebPkiClientVerifier;
use rustls::{
    ClientConfig, ClientConnection, HandshakeKind, RootCertStore, ServerConfig, ServerConnection, StreamOwned,
};

use super::{Connection, TIMEOUT};

/// The authority that [`Setup::tls`](super::Setup::tls) and [`TlsClient`] use.
pub static AUTHORITY: LazyLock<Authority> = LazyLock::new(|| Authority::new("test authority"));

pub struct Authority(CertifiedIssuer<'static, KeyPair>);

/// Both as PEM.
#[derive(Clone)]
pub struct Identity {
    pub certificate: String,
    pub key: String,
}

impl Authority {
    pub fn new(name: &str) -> Self {
        let mut params = CertificateParams::default();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params.distinguished_name.push(DnType::CommonName, name);
        Self(CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap())
    }

    pub fn intermediate(&self) -> Self {
        let mut params = CertificateParams::default();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params.distinguished_name.push(DnType::CommonName, "intermediate");
        Self(CertifiedIssuer::signed_by(params, KeyPair::generate().unwrap(), &self.0).unwrap())
    }

    pub fn pem(&self) -> String {
        self.0.pem()
    }

    /// The first of `names`, which are separated by spaces, is also the common name.
    pub fn issue(&self, names: &str) -> Identity {
        self.issue_with(names, KeyPair::generate().unwrap(), |_| {})
    }

    pub fn issue_with(&self, names: &str, key: KeyPair, change: impl FnOnce(&mut CertificateParams)) -> Identity {
        let mut params = CertificateParams::new(names.split(' ').map(String::from).collect::<Vec<_>>()).unwrap();
        params.distinguished_name.push(DnType::CommonName, names.split(' ').next().unwrap());
        change(&mut params);
        Identity { certificate: params.signed_by(&key, &self.0).unwrap().pem(), key: key.serialize_pem() }
    }

    fn roots(&self) -> RootCertStore {
        let mut roots = RootCertStore::empty();
        roots.add(self.0.der().clone()).unwrap();
        roots
    }
}

impl Identity {
    /// The certificate and the key in one file.
    pub fn combined(&self) -> String {
        format!("{}{}", self.certificate, self.key)
    }

    pub fn der(&self) -> Vec<u8> {
        self.chain()[0].to_vec()
    }

    /// For a server that resumes sessions, takes any of these protocols, and asks for a certificate without insisting.
    pub fn server(&self, protocols: &[&str]) -> Arc<ServerConfig> {
        let verifier = WebPkiClientVerifier::builder_with_provider(AUTHORITY.roots().into(), provider())
            .allow_unauthenticated()
            .build()
            .unwrap();
        let builder = ServerConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()
            .unwrap()
            .with_client_cert_verifier(verifier);
        let mut config = builder.with_single_cert(self.chain(), self.private_key()).unwrap();
        config.alpn_protocols = protocols.iter().map(|protocol| protocol.as_bytes().into()).collect();
        Arc::new(config)
    }

    fn chain(&self) -> Vec<CertificateDer<'static>> {
        CertificateDer::pem_slice_iter(self.certificate.as_bytes()).map(Result::unwrap).collect()
    }

    fn private_key(&self) -> PrivateKeyDer<'static> {
        PrivateKeyDer::from_pem_slice(self.key.as_bytes()).unwrap()
    }
}

/// A client that trusts [`AUTHORITY`], and keeps its sessions.
#[derive(Clone)]
pub struct TlsClient(pub ClientConfig);

impl TlsClient {
    pub fn new() -> Self {
        Self(trusting(rustls::ALL_VERSIONS).with_no_client_auth())
    }

    pub fn of_version(version: &'static rustls::SupportedProtocolVersion) -> Self {
        Self(trusting(&[version]).with_no_client_auth())
    }

    pub fn showing(identity: &Identity) -> Self {
        let builder = trusting(rustls::ALL_VERSIONS);
        Self(builder.with_client_auth_cert(identity.chain(), identity.private_key()).unwrap())
    }

    pub fn offering(mut self, protocols: &[&str]) -> Self {
        self.0.alpn_protocols = protocols.iter().map(|protocol| protocol.as_bytes().into()).collect();
        self
    }

    pub fn begin(&self, name: &str) -> ClientConnection {
        ClientConnection::new(Arc::new(self.0.clone()), name.to_owned().try_into().unwrap()).unwrap()
    }

    #[track_caller]
    pub fn connect(&self, address: SocketAddr, name: &str) -> Connection {
        self.over(TcpStream::connect(address).unwrap(), name).expect("the handshake succeeds")
    }

    /// With TLS 1.3, a client learns that its certificate was refused only when it reads.
    pub fn over(&self, mut stream: TcpStream, name: &str) -> io::Result<Connection> {
        let mut tls = self.begin(name);
        stream.set_read_timeout(Some(TIMEOUT))?;
        while tls.is_handshaking() || tls.wants_write() {
            tls.complete_io(&mut stream)?;
        }
        Ok(Connection::on(Wire::Client(Box::new(StreamOwned::new(tls, stream)))))
    }
}

fn provider() -> Arc<rustls::crypto::CryptoProvider> {
    Arc::new(rustls::crypto::aws_lc_rs::default_provider())
}

fn trusting(
    versions: &[&'static rustls::SupportedProtocolVersion],
) -> rustls::ConfigBuilder<ClientConfig, rustls::client::WantsClientCert> {
    let builder = ClientConfig::builder_with_provider(provider()).with_protocol_versions(versions).unwrap();
    builder.with_root_certificates(AUTHORITY.roots())
}

/// What one end knows of a handshake.
#[derive(Clone, Debug, Default)]
pub struct Handshake {
    pub name: Option<String>,
    pub protocol: Option<String>,
    /// The other end's.
    pub certificates: Vec<Vec<u8>>,
    pub is_resumed: bool,
    pub version: String,
    pub suite: String,
    pub group: String,
}

pub enum Wire {
    Plain(TcpStream),
    Client(Box<StreamOwned<ClientConnection, TcpStream>>),
    Server(Box<StreamOwned<ServerConnection, TcpStream>>),
}

impl Wire {
    pub fn accept(stream: TcpStream, tls: Option<&Arc<ServerConfig>>) -> Self {
        match tls {
            Some(tls) => Self::Server(Box::new(StreamOwned::new(ServerConnection::new(tls.clone()).unwrap(), stream))),
            None => Self::Plain(stream),
        }
    }

    pub fn socket(&self) -> &TcpStream {
        match self {
            Self::Plain(stream) => stream,
            Self::Client(tls) => &tls.sock,
            Self::Server(tls) => &tls.sock,
        }
    }

    pub fn handshake(&self) -> Handshake {
        let (state, name): (&rustls::CommonState, _) = match self {
            Self::Plain(_) => return Handshake::default(),
            Self::Client(tls) => (&tls.conn, None),
            Self::Server(tls) => (&tls.conn, tls.conn.server_name().map(String::from)),
        };
        Handshake {
            name,
            protocol: state.alpn_protocol().map(|protocol| String::from_utf8_lossy(protocol).into()),
            certificates: state.peer_certificates().unwrap_or_default().iter().map(|it| it.to_vec()).collect(),
            is_resumed: state.handshake_kind() == Some(HandshakeKind::Resumed),
            version: format!("{:?}", state.protocol_version().unwrap()),
            suite: format!("{:?}", state.negotiated_cipher_suite().unwrap().suite()),
            group: state.negotiated_key_exchange_group().map(|it| format!("{:?}", it.name())).unwrap_or_default(),
        }
    }

    /// Says in TLS that what was sent is whole.
    pub fn announce_end(&mut self) -> io::Result<()> {
        match self {
            Self::Plain(_) => {}
            Self::Client(tls) => tls.conn.send_close_notify(),
            Self::Server(tls) => tls.conn.send_close_notify(),
        }
        self.flush()
    }
}

impl Read for Wire {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        match self {
            Self::Plain(stream) => stream.read(buffer),
            Self::Client(tls) => tls.read(buffer),
            Self::Server(tls) => tls.read(buffer),
        }
    }
}

impl Write for Wire {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let len = match self {
            Self::Plain(stream) => stream.write(bytes),
            Self::Client(tls) => tls.write(bytes),
            Self::Server(tls) => tls.write(bytes),
        }?;
        self.flush().map(|()| len)
    }

    fn flush(&mut self) -> io::Result<()> {
        match self {
            Self::Plain(_) => Ok(()),
            Self::Client(tls) => tls.flush(),
            Self::Server(tls) => tls.flush(),
        }
    }
}
