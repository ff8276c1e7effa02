//! The messages of SOCKS, with no I/O.

use std::fmt;
use std::net::{IpAddr, SocketAddr};

use ringroad_config::Credentials;

use super::Verdict;

pub const CONNECT: u8 = 1;
pub const NO_AUTHENTICATION: u8 = 0;
pub const PASSWORD: u8 = 2;
pub const NO_METHOD: u8 = 0xff;
const LONGEST_TEXT_BYTES: usize = 255;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Version {
    V4,
    V5,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Request {
    pub version: Version,
    pub host: Host,
    pub port: u16,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Host {
    Address(IpAddr),
    /// Of letters, digits and `-._` alone.
    Name(String),
}

#[derive(Debug, PartialEq, Eq)]
pub enum Stop {
    Short,
    Malformed,
}

pub struct Reader<'a> {
    input: &'a [u8],
    position: usize,
}

impl<'a> Reader<'a> {
    pub fn new(input: &'a [u8]) -> Self {
        Self { input, position: 0 }
    }

    pub fn position(&self) -> usize {
        self.position
    }

    pub fn array<const N: usize>(&mut self) -> Result<[u8; N], Stop> {
        self.take(N)?.try_into().map_err(|_| Stop::Short)
    }

    /// Whether a client of version 5 can do without authentication. Version 4 has no greeting.
    pub fn greeting(&mut self) -> Result<Option<bool>, Stop> {
        if self.input.first() == Some(&4) {
            return Ok(None);
        }
        let [5] = self.array()? else { return Err(Stop::Malformed) };
        Ok(Some(self.counted()?.contains(&NO_AUTHENTICATION)))
    }

    /// With its command.
    pub fn request(&mut self) -> Result<(u8, Request), Stop> {
        let [version, command] = self.array()?;
        let request = match version {
            4 => {
                let (port, address) = (u16::from_be_bytes(self.array()?), self.array::<4>()?);
                self.terminated()?;
                let has_name = matches!(address, [0, 0, 0, 1..=255]);
                let host = if has_name { name(self.terminated()?)? } else { Host::Address(address.into()) };
                Request { version: Version::V4, host, port }
            }
            5 => {
                let host = match self.array()? {
                    [_, 1] => Host::Address(self.array::<4>()?.into()),
                    [_, 3] => name(self.counted()?)?,
                    [_, 4] => Host::Address(self.array::<16>()?.into()),
                    _ => return Err(Stop::Malformed),
                };
                Request { version: Version::V5, host, port: u16::from_be_bytes(self.array()?) }
            }
            _ => return Err(Stop::Malformed),
        };
        Ok((command, request))
    }

    pub fn reply(&mut self, version: Version) -> Result<Verdict, Stop> {
        let rest_bytes = match (version, self.array()?) {
            (Version::V4, [0, 90]) => 6,
            (Version::V5, [5, 0]) => match self.array()? {
                [_, 1] => 4 + 2,
                [_, 3] => usize::from(self.array::<1>()?[0]) + 2,
                [_, 4] => 16 + 2,
                _ => return Err(Stop::Malformed),
            },
            (Version::V4, [0, code]) | (Version::V5, [5, code]) => return Ok(Verdict::Refused(code)),
            _ => return Err(Stop::Malformed),
        };
        self.take(rest_bytes).map(|_| Verdict::Connected)
    }

    fn take(&mut self, len: usize) -> Result<&'a [u8], Stop> {
        let bytes = self.input.get(self.position..self.position + len).ok_or(Stop::Short)?;
        self.position += len;
        Ok(bytes)
    }

    fn counted(&mut self) -> Result<&'a [u8], Stop> {
        let [len] = self.array()?;
        self.take(len.into())
    }

    fn terminated(&mut self) -> Result<&'a [u8], Stop> {
        let rest = &self.input[self.position..];
        match rest.iter().take(LONGEST_TEXT_BYTES + 1).position(|&byte| byte == 0) {
            Some(len) => self.take(len + 1).map(|text| &text[..len]),
            None if rest.len() > LONGEST_TEXT_BYTES => Err(Stop::Malformed),
            None => Err(Stop::Short),
        }
    }
}

fn name(bytes: &[u8]) -> Result<Host, Stop> {
    let text = str::from_utf8(bytes).map_err(|_| Stop::Malformed)?;
    let is_plain = !text.is_empty() && bytes.iter().all(|byte| byte.is_ascii_alphanumeric() || b"-._".contains(byte));
    match text.parse() {
        Ok(address) => Ok(Host::Address(address)),
        Err(_) if is_plain => Ok(Host::Name(text.into())),
        Err(_) => Err(Stop::Malformed),
    }
}

/// Version 4 cannot name an IPv6 address, so version 5 is written for one.
pub fn write_request(version: Version, to: SocketAddr, out: &mut Vec<u8>) {
    let port = to.port().to_be_bytes();
    out.extend(match (version, to.ip()) {
        (Version::V4, IpAddr::V4(address)) => [&[4, CONNECT][..], &port, &address.octets(), &[0]].concat(),
        (Version::V5, IpAddr::V4(address)) => [&[5, CONNECT, 0, 1][..], &address.octets(), &port].concat(),
        (_, IpAddr::V6(address)) => [&[5, CONNECT, 0, 4][..], &address.octets(), &port].concat(),
    });
}

pub fn write_credentials(credentials: &Credentials, out: &mut Vec<u8>) {
    out.push(1);
    for text in [&credentials.user, &credentials.password] {
        out.push(text.len() as u8);
        out.extend_from_slice(text.as_bytes());
    }
}

/// As a URL has it.
impl fmt::Display for Host {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Address(IpAddr::V6(address)) => write!(formatter, "[{address}]"),
            Self::Address(address) => address.fmt(formatter),
            Self::Name(name) => name.fmt(formatter),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_request_reads_back_whole_and_every_beginning_of_it_is_short() {
        for (version, to) in [(Version::V4, "192.0.2.1:80"), (Version::V5, "192.0.2.1:80"), (Version::V5, "[::2]:443")]
        {
            let (mut bytes, to) = (Vec::new(), to.parse::<SocketAddr>().unwrap());
            write_request(version, to, &mut bytes);

            let request = Request { version, host: Host::Address(to.ip()), port: to.port() };
            assert_eq!(Reader::new(&bytes).request(), Ok((CONNECT, request)));
            assert!((0..bytes.len()).all(|len| Reader::new(&bytes[..len]).request() == Err(Stop::Short)));
        }
    }

    #[test]
    fn no_input_is_waited_on_for_ever_or_gives_a_name_that_could_split_a_head() {
        let (mut random, alphabet) = (fastrand::Rng::with_seed(7), b"\0\0\0\x01\x01\x03\x04\x05aaaa \r\n/");
        let mut names = 0;
        for _ in 0..5000 {
            let start = random.choice([&b"\x05\x01\0\x03"[..], b"\x04\x01\0P\0\0\0\x01", b""]).unwrap();
            let rest = std::iter::repeat_with(|| *random.choice(alphabet).unwrap());
            let bytes: Vec<u8> = start.iter().copied().chain(rest).take(530).collect();

            assert!([Version::V4, Version::V5].iter().all(|it| Reader::new(&bytes).reply(*it) != Err(Stop::Short)));
            match Reader::new(&bytes).request() {
                Ok((_, Request { host: Host::Name(name), .. })) => {
                    assert!(name.bytes().all(|byte| byte == b'a'));
                    names += 1;
                }
                other => assert_ne!(other, Err(Stop::Short)),
            }
        }
        assert!(names > 50);
    }
}
