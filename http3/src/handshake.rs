//! TLS for quinn, with a configuration that is chosen once the client's hello is whole. quinn's own has to be chosen
//! before the name is known, and the name decides whether a certificate is demanded.

use std::any::Any;
use std::io;
use std::sync::Arc;

use quinn_proto::crypto::rustls::QuicServerConfig;
use quinn_proto::crypto::{self, ExportKeyingMaterialError, HeaderKey, KeyPair, Keys, PacketKey, UnsupportedVersion};
use quinn_proto::transport_parameters::TransportParameters;
use quinn_proto::{ConnectionId, Side, TransportError, TransportErrorCode};
use ringroad_net::tls::{Hello, Negotiated, Presented};
use rustls::quic::{Connection, KeyChange, Secrets, ServerConnection, Space, Version};
use rustls::server::ResolvesServerCertUsingSni;
use rustls::{AlertDescription, ServerConfig};

const LARGEST_HELLO_BYTES: usize = 16 << 10;

type Choose = Arc<dyn Fn(&Hello) -> Result<ServerConfig, &'static str> + Send + Sync>;

/// What a handshake has settled.
pub struct HandshakeResult {
    pub negotiated: Negotiated,
    /// The name that the configuration was chosen by.
    pub name: String,
}

#[derive(Clone)]
pub struct Crypto {
    /// For the keys that are the same whatever is configured: those of Initial and Retry packets.
    fixed: Arc<dyn crypto::ServerConfig>,
    choose: Choose,
}

impl Crypto {
    /// It refuses every hello.
    pub fn new() -> io::Result<Self> {
        let builder = ServerConfig::builder_with_provider(rustls::crypto::aws_lc_rs::default_provider().into());
        let builder = builder.with_safe_default_protocol_versions().map_err(io::Error::other)?.with_no_client_auth();
        let config = builder.with_cert_resolver(Arc::new(ResolvesServerCertUsingSni::new()));
        let fixed = Arc::new(QuicServerConfig::try_from(config).map_err(io::Error::other)?);
        Ok(Self { fixed, choose: Arc::new(|_| Err("nothing is configured")) })
    }

    pub fn choosing(&self, choose: Choose) -> Self {
        Self { fixed: self.fixed.clone(), choose }
    }
}

impl crypto::ServerConfig for Crypto {
    fn initial_keys(&self, version: u32, id: &ConnectionId) -> Result<Keys, UnsupportedVersion> {
        self.fixed.initial_keys(version, id)
    }

    fn retry_tag(&self, version: u32, id: &ConnectionId, packet: &[u8]) -> [u8; 16] {
        self.fixed.retry_tag(version, id, packet)
    }

    fn start_session(self: Arc<Self>, version: u32, own: &TransportParameters) -> Box<dyn crypto::Session> {
        let mut parameters = Vec::new();
        own.write(&mut parameters);
        Box::new(Session {
            crypto: self,
            version,
            parameters,
            hello: Vec::new(),
            name: String::new(),
            tls: None,
            presented: Presented::NotAsked,
            space: Space::Initial,
            next: None,
        })
    }
}

struct Session {
    crypto: Arc<Crypto>,
    version: u32,
    parameters: Vec<u8>,
    /// As much as has come, until it is whole.
    hello: Vec<u8>,
    name: String,
    tls: Option<Connection>,
    presented: Presented,
    /// Which kind of packet the client's next message must come in.
    space: Space,
    next: Option<Secrets>,
}

impl Session {
    fn begin(&mut self, hello: Hello) -> Result<(), TransportError> {
        let config = (self.crypto.choose)(&hello).map_err(|cause| alert(AlertDescription::AccessDenied, cause))?;
        let tls = ServerConnection::new(config.into(), Version::V1, std::mem::take(&mut self.parameters));
        let mut tls = tls.map_err(|error| alert(AlertDescription::HandshakeFailure, error))?.into();
        self.presented.watch(|| read(&mut tls, &std::mem::take(&mut self.hello), Space::Initial))?;
        // An address is no name to rustls. Any other disagreement would put the wrong rule in force.
        if server_name(&tls).is_some_and(|name| name.trim_end_matches('.') != hello.server_name) {
            return Err(alert(AlertDescription::IllegalParameter, "the server name is ambiguous"));
        }
        (self.name, self.tls) = (hello.server_name, Some(tls));
        Ok(())
    }
}

fn server_name(tls: &Connection) -> Option<&str> {
    if let Connection::Server(server) = tls { server.server_name() } else { None }
}

fn read(tls: &mut Connection, bytes: &[u8], space: Space) -> Result<(), TransportError> {
    tls.read_hs_in_space(bytes, space)
        .map_err(|error| alert(tls.alert().unwrap_or(AlertDescription::HandshakeFailure), error))
}

fn alert(description: AlertDescription, cause: impl ToString) -> TransportError {
    TransportError { code: TransportErrorCode::crypto(description.into()), frame: None, reason: cause.to_string() }
}

impl crypto::Session for Session {
    fn initial_keys(&self, id: &ConnectionId, _: Side) -> Keys {
        self.crypto.fixed.initial_keys(self.version, id).expect("a first packet of this version has been opened")
    }

    fn handshake_data(&self) -> Option<Box<dyn Any>> {
        let tls = self.tls.as_ref()?;
        let negotiated = Negotiated::of(tls, server_name(tls), self.presented.clone());
        Some(Box::new(HandshakeResult { negotiated, name: self.name.clone() }))
    }

    fn peer_identity(&self) -> Option<Box<dyn Any>> {
        None
    }

    fn early_crypto(&self) -> Option<(Box<dyn HeaderKey>, Box<dyn PacketKey>)> {
        None
    }

    fn early_data_accepted(&self) -> Option<bool> {
        None
    }

    fn is_handshaking(&self) -> bool {
        self.tls.as_ref().is_none_or(|tls| tls.is_handshaking())
    }

    fn read_handshake(&mut self, bytes: &[u8]) -> Result<bool, TransportError> {
        if let Some(tls) = &mut self.tls {
            let space = if tls.is_handshaking() { self.space } else { Space::ApplicationData };
            return read(tls, bytes, space).map(|()| false);
        }
        self.hello.extend_from_slice(bytes);
        match Hello::of_message(&self.hello) {
            Some(Some(hello)) => self.begin(hello).map(|()| true),
            Some(None) if self.hello.len() < LARGEST_HELLO_BYTES => Ok(false),
            _ => Err(alert(AlertDescription::DecodeError, "the client did not begin with a ClientHello")),
        }
    }

    fn transport_parameters(&self) -> Result<Option<TransportParameters>, TransportError> {
        let encoded = self.tls.as_ref().and_then(|tls| tls.quic_transport_parameters());
        Ok(encoded.map(|mut bytes| TransportParameters::read(Side::Server, &mut bytes)).transpose()?)
    }

    fn write_handshake(&mut self, out: &mut Vec<u8>) -> Option<Keys> {
        let keys = match self.tls.as_mut()?.write_hs(out)? {
            KeyChange::Handshake { keys } => {
                self.space = Space::Handshake;
                keys
            }
            KeyChange::OneRtt { keys, next } => {
                self.next = Some(next);
                keys
            }
        };
        Some(Keys {
            header: KeyPair { local: Box::new(keys.local.header), remote: Box::new(keys.remote.header) },
            packet: KeyPair { local: Box::new(keys.local.packet), remote: Box::new(keys.remote.packet) },
        })
    }

    fn next_1rtt_keys(&mut self) -> Option<KeyPair<Box<dyn PacketKey>>> {
        let keys = self.next.as_mut()?.next_packet_keys();
        Some(KeyPair { local: Box::new(keys.local), remote: Box::new(keys.remote) })
    }

    /// Only clients are sent one.
    fn is_valid_retry(&self, _: &ConnectionId, _: &[u8], _: &[u8]) -> bool {
        false
    }

    fn export_keying_material(
        &self,
        out: &mut [u8],
        label: &[u8],
        context: &[u8],
    ) -> Result<(), ExportKeyingMaterialError> {
        let exported = self.tls.as_ref().and_then(|tls| tls.export_keying_material(out, label, Some(context)).ok());
        exported.map(drop).ok_or(ExportKeyingMaterialError)
    }
}
