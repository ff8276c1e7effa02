//! Looks into a ClientHello before anything is decided (RFC 8446 section 4.1.2).
//!
//! rustls could, but only for clients that it would talk to. A tunnel must carry any.

use std::io::{self, ErrorKind};
use std::time::Duration;

use bytes::BytesMut;
use ringroad_ring::Socket;

/// Of all the records that carry it.
const LARGEST_HELLO_BYTES: usize = 64 << 10;
const HANDSHAKE: u8 = 22;
const CLIENT_HELLO: u8 = 1;
const SERVER_NAME: usize = 0;
const ALPN: usize = 16;
const CHACHA_SUITES: [usize; 4] = [0x1303, 0xcca8, 0xcca9, 0xccaa];

#[derive(Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Hello {
    /// In lower case, without a final dot; empty if there is none.
    pub server_name: String,
    pub protocols: Vec<Vec<u8>>,
    pub prefers_chacha: bool,
}

impl Hello {
    /// Receives into `input` until it holds a whole hello, and leaves that there.
    pub async fn read(socket: &Socket, input: &mut BytesMut) -> io::Result<Self> {
        let mut pieces = Pieces::default();
        loop {
            match pieces.gather(input) {
                Some(Some(hello)) => return Ok(hello),
                Some(None) if input.len() < LARGEST_HELLO_BYTES => {}
                _ => return Err(io::Error::new(ErrorKind::InvalidData, "the client did not begin with a ClientHello")),
            }
            if socket.receive(input, Duration::MAX).await? == 0 {
                return Err(ErrorKind::UnexpectedEof.into());
            }
        }
    }

    /// From the start of the handshake, as QUIC carries it. `None` if it is no hello; `Some(None)` if more must come.
    pub fn of_message(message: &[u8]) -> Option<Option<Self>> {
        let Some((&kind, rest)) = message.split_first() else { return Some(None) };
        (kind == CLIENT_HELLO).then_some(())?;
        Cursor(rest).vector(3).map_or(Some(None), |body| Self::parse(body).map(Some))
    }

    pub fn offers(&self, protocol: &[u8]) -> bool {
        self.protocols.iter().any(|offered| offered == protocol)
    }

    fn parse(mut body: Cursor<'_>) -> Option<Self> {
        let mut hello = Self::default();
        // The version and the random bytes, then the session's id.
        body.take(2 + 32)?;
        body.vector(1)?;
        let mut suites = body.vector(2)?;
        // RFC 8701.
        let first_suite = std::iter::from_fn(|| suites.number(2)).find(|suite| suite & 0x0f0f != 0x0a0a);
        hello.prefers_chacha = first_suite.is_some_and(|suite| CHACHA_SUITES.contains(&suite));
        body.vector(1)?;
        let mut extensions = if body.0.is_empty() { body } else { body.vector(2)? };
        while !extensions.0.is_empty() {
            match (extensions.number(2)?, extensions.vector(2)?) {
                (SERVER_NAME, _) if !hello.server_name.is_empty() => return None,
                (SERVER_NAME, mut extension) => hello.server_name = only_name(extension.vector(2)?)?,
                (ALPN, mut extension) => {
                    let mut list = extension.vector(2)?;
                    hello.protocols = std::iter::from_fn(|| Some(list.vector(1)?.0.to_vec())).collect();
                }
                _ => {}
            }
        }
        Some(hello)
    }
}

/// RFC 6066 section 3. A second name could be the one that the next server heeds.
fn only_name(mut list: Cursor<'_>) -> Option<String> {
    let (kind, name) = (list.number(1)?, list.vector(2)?.0);
    let is_legal = |byte: &u8| byte.is_ascii_alphanumeric() || b"-._:".contains(byte);
    let name = str::from_utf8(name).ok().filter(|_| name.len() <= 254 && name.iter().all(is_legal))?;
    let name = name.strip_suffix('.').unwrap_or(name);
    (kind == 0 && list.0.is_empty() && !name.is_empty()).then(|| name.to_ascii_lowercase())
}

/// A handshake message, as far as whole records have brought it.
#[derive(Default)]
pub(super) struct Pieces {
    message: Vec<u8>,
    taken_bytes: usize,
}

impl Pieces {
    /// `None` if it is not a hello, and `Some(None)` if more must come. `input` only ever grows.
    pub(super) fn gather(&mut self, input: &[u8]) -> Option<Option<Hello>> {
        loop {
            let mut rest = Cursor(input.get(self.taken_bytes..)?);
            if !matches!(rest.0, [] | [HANDSHAKE] | [HANDSHAKE, 3, ..]) {
                return None;
            }
            let Some(record) = rest.take(3).and_then(|_| rest.vector(2)) else { return Some(None) };
            self.message.extend_from_slice(Some(record.0).filter(|record| !record.is_empty())?);
            self.taken_bytes = input.len() - rest.0.len();
            if let Some(hello) = Hello::of_message(&self.message)? {
                return Some(Some(hello));
            }
        }
    }
}

struct Cursor<'a>(&'a [u8]);

impl<'a> Cursor<'a> {
    fn take(&mut self, len: usize) -> Option<&'a [u8]> {
        self.0.split_off(..len)
    }

    fn number(&mut self, width: usize) -> Option<usize> {
        Some(self.take(width)?.iter().fold(0, |number, byte| number << 8 | usize::from(*byte)))
    }

    /// What a length of `width` bytes announces.
    fn vector(&mut self, width: usize) -> Option<Self> {
        let len = self.number(width)?;
        self.take(len).map(Cursor)
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use rustls::{ClientConfig, ClientConnection, RootCertStore};

    use super::*;

    /// The handshake message, without its record.
    fn message() -> Vec<u8> {
        let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
        let config = ClientConfig::builder_with_provider(provider).with_safe_default_protocol_versions().unwrap();
        let config = config.with_root_certificates(RootCertStore::empty()).with_no_client_auth();
        let (name, protocols) = ("Site.Test".try_into().unwrap(), vec![b"h2".into(), b"x".into()]);
        let mut record = Vec::new();
        ClientConnection::new_with_alpn(Arc::new(config), name, protocols).unwrap().write_tls(&mut record).unwrap();
        record.split_off(5)
    }

    fn in_records(message: &[u8], len: usize) -> Vec<u8> {
        let framed = |piece: &[u8]| [&[HANDSHAKE, 3, 1], &(piece.len() as u16).to_be_bytes()[..], piece].concat();
        message.chunks(len).flat_map(framed).collect()
    }

    #[test]
    fn a_hello_is_found_however_it_is_cut() {
        let protocols = vec![b"h2".into(), b"x".into()];
        let expected = Hello { server_name: "site.test".into(), protocols, prefers_chacha: false };
        for len in [1, 3, 100, 16384] {
            let (input, mut pieces) = (in_records(&message(), len), Pieces::default());

            assert!((0..input.len()).all(|arrived| pieces.gather(&input[..arrived]) == Some(None)));
            assert_eq!(pieces.gather(&input).flatten().as_ref(), Some(&expected));
        }
    }

    #[test]
    fn other_protocols_are_refused_at_their_first_byte() {
        assert_eq!(Pieces::default().gather(b"G"), None);
        assert_eq!(Pieces::default().gather(&[HANDSHAKE, 3, 1, 0, 0]), None);
    }

    #[test]
    fn a_damaged_hello_never_yields_a_name_that_is_not_plain() {
        let (mut random, message) = (fastrand::Rng::with_seed(6), message());
        for _ in 0..20_000 {
            let mut input = in_records(&message, 16384);
            let len = input.len();
            (0..random.usize(1..20)).for_each(|_| input[random.usize(..len)] = random.u8(..));

            let name = Pieces::default().gather(&input).flatten().unwrap_or_default().server_name;
            assert!(name.bytes().all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b':' | b'-' | b'.' | b'_')), "{name}");
        }
    }
}
