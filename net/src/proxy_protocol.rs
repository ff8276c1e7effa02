//! The PROXY protocol, by which a load balancer tells a server whose connection it is passing on.

use std::net::{IpAddr, SocketAddr};

use ppp::{PartialResult, v1, v2};

const V1_PREFIX: &[u8] = b"PROXY ";
const LONGEST_V1_BYTES: usize = 107;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Version {
    V1 = 1,
    V2 = 2,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    pub version: Version,
    /// The client, and what it connected to. A health check has neither: the connection's own addresses hold.
    pub addresses: Option<(SocketAddr, SocketAddr)>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Error {
    /// The connection starts with something else, such as a request.
    Absent,
    Malformed,
}

/// The header at the start of `bytes` with its length, or nothing while more bytes are needed. No header is longer
/// than 65,551 bytes.
pub fn parse(bytes: &[u8]) -> Result<Option<(usize, Header)>, Error> {
    let begins = |prefix: &[u8]| bytes.iter().zip(prefix).all(|(byte, expected)| byte == expected);
    if begins(V1_PREFIX) {
        parse_v1(bytes)
    } else if begins(v2::PROTOCOL_PREFIX) {
        parse_v2(bytes)
    } else {
        Err(Error::Absent)
    }
}

/// Appends a header. If only one address is IPv4, it is written in its IPv6 form.
pub fn write(version: Version, source: SocketAddr, destination: SocketAddr, out: &mut Vec<u8>) {
    let is_ipv4 = [source, destination].iter().all(|address| address.ip().to_canonical().is_ipv4());
    let [source, destination] = [source, destination].map(|address| match address.ip().to_canonical() {
        IpAddr::V4(ip) if !is_ipv4 => SocketAddr::from((ip.to_ipv6_mapped(), address.port())),
        ip => SocketAddr::new(ip, address.port()),
    });
    match version {
        Version::V1 => out.extend_from_slice(v1::Addresses::from((source, destination)).to_string().as_bytes()),
        Version::V2 => {
            let command = v2::Version::Two | v2::Command::Proxy;
            // Only a payload of more than 65,535 bytes fails to build.
            out.extend(
                v2::Builder::with_addresses(command, v2::Protocol::Stream, (source, destination))
                    .build()
                    .unwrap_or_default(),
            );
        }
    }
}

fn parse_v1(bytes: &[u8]) -> Result<Option<(usize, Header)>, Error> {
    let Some(end) = bytes.iter().take(LONGEST_V1_BYTES).position(|byte| *byte == b'\n') else {
        return if bytes.len() < LONGEST_V1_BYTES { Ok(None) } else { Err(Error::Malformed) };
    };
    let line = &bytes[..=end];
    let header = v1::Header::try_from(line).ok().filter(|header| header.header.len() == line.len());
    let addresses = match header.filter(|_| line.ends_with(b"\r\n")).ok_or(Error::Malformed)?.addresses {
        v1::Addresses::Tcp4(pair) => Some(from_v4(pair)),
        v1::Addresses::Tcp6(pair) => Some(from_v6(pair)),
        v1::Addresses::Unknown => None,
    };
    Ok(Some((line.len(), Header { version: Version::V1, addresses })))
}

fn parse_v2(bytes: &[u8]) -> Result<Option<(usize, Header)>, Error> {
    let header = match v2::Header::try_from(bytes) {
        Ok(header) => header,
        Err(error) if error.is_incomplete() => return Ok(None),
        Err(_) => return Err(Error::Malformed),
    };
    let addresses = match (header.command, header.addresses) {
        (v2::Command::Proxy, v2::Addresses::IPv4(pair)) => Some(from_v4(pair)),
        (v2::Command::Proxy, v2::Addresses::IPv6(pair)) => Some(from_v6(pair)),
        _ => None,
    };
    Ok(Some((header.len(), Header { version: Version::V2, addresses })))
}

fn from_v4(pair: v2::IPv4) -> (SocketAddr, SocketAddr) {
    ((pair.source_address, pair.source_port).into(), (pair.destination_address, pair.destination_port).into())
}

fn from_v6(pair: v2::IPv6) -> (SocketAddr, SocketAddr) {
    let source = (pair.source_address.to_canonical(), pair.source_port);
    (source.into(), (pair.destination_address.to_canonical(), pair.destination_port).into())
}
