//! IP addresses, ranges of them, and host names.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use crate::problem::quoted;

/// Addresses of one family from `first` to `last`, both included.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Range {
    pub first: IpAddr,
    pub last: IpAddr,
}

impl Range {
    /// One address, `first-last`, or a network as `address/bits` or `address/mask`.
    pub fn parse(text: &str) -> Result<Range, String> {
        let range = if let Some((first, last)) = text.split_once('-') {
            parse_address(first.trim()).zip(parse_address(last.trim())).map(|(first, last)| Range { first, last })
        } else if let Some((address, bits)) = text.split_once('/') {
            network(address.trim(), bits.trim())
        } else {
            parse_address(text.trim()).map(|address| Range { first: address, last: address })
        };
        let Some(Range { first, last }) = range else {
            return Err(format!(
                "{} is not an address, a range (first-last) or a network (address/bits)",
                quoted(text)
            ));
        };
        if first.is_ipv4() != last.is_ipv4() {
            return Err(format!("the range {} mixes IPv4 and IPv6", quoted(text)));
        } else if text.split_once('/').is_some_and(|(address, _)| is_mistaken_for_all(address, Range { first, last })) {
            return Err(format!(
                "{} covers every address; give the network's real length after the slash",
                quoted(text)
            ));
        } else if first > last {
            return Err(format!("the range {} ends before it starts", quoted(text)));
        }
        // Peers are looked up in their IPv4 form, so a range of IPv4-mapped addresses must take that form too.
        let mapped = Range { first: first.to_canonical(), last: last.to_canonical() };
        // The whole block is named to keep that spelling out, and does not stand for all of IPv4.
        Ok(if mapped.first.is_ipv4() && mapped.last.is_ipv4() && !mapped.is_whole_family() {
            mapped
        } else {
            Range { first, last }
        })
    }

    pub fn contains(&self, address: IpAddr) -> bool {
        (self.first..=self.last).contains(&address.to_canonical())
    }

    /// Whether it has every address of its family.
    pub fn is_whole_family(&self) -> bool {
        self.first.is_unspecified() && step(self.last, 1).is_none()
    }

    /// Its ends, and the addresses just outside them.
    pub fn edges(&self) -> impl Iterator<Item = IpAddr> {
        [step(self.first, -1), Some(self.first), Some(self.last), step(self.last, 1)].into_iter().flatten()
    }
}

/// The address at that distance, if its family has one.
pub(crate) fn step(address: IpAddr, distance: i8) -> Option<IpAddr> {
    match address {
        IpAddr::V4(address) => address.to_bits().checked_add_signed(distance.into()).map(|it| IpAddr::V4(it.into())),
        IpAddr::V6(address) => address.to_bits().checked_add_signed(distance.into()).map(|it| IpAddr::V6(it.into())),
    }
}

/// Whether a network such as `10.0.0.0/0` names an address, but covers them all.
fn is_mistaken_for_all(address: &str, network: Range) -> bool {
    network.is_whole_family() && parse_address(address.trim()).is_some_and(|address| !address.is_unspecified())
}

/// An address, with or without the brackets of IPv6.
pub(crate) fn parse_address(text: &str) -> Option<IpAddr> {
    match text.strip_prefix('[') {
        Some(inside) => inside.strip_suffix(']')?.parse().ok().map(IpAddr::V6),
        None => text.parse().ok(),
    }
}

/// A name server's address, whose port is 53 unless it is given.
pub(crate) fn parse_name_server(text: &str) -> Option<SocketAddr> {
    text.parse().ok().or_else(|| Some(SocketAddr::new(parse_address(text)?, 53))).filter(|server| server.port() != 0)
}

/// Whether `text` could be a DNS name or an IPv4 address.
pub(crate) fn is_host_name(text: &str) -> bool {
    (1..=255).contains(&text.len()) && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._".contains(&byte))
}

/// Whether `host` is `domain` or lies beneath it. Every host lies beneath the empty domain.
pub(crate) fn in_domain(host: &[u8], domain: &str) -> bool {
    let host = host.strip_suffix(b".").unwrap_or(host);
    let Some(at) = host.len().checked_sub(domain.len()) else { return false };
    let (before, end) = host.split_at(at);
    end.eq_ignore_ascii_case(domain.as_bytes()) && (domain.is_empty() || matches!(before.last(), None | Some(b'.')))
}

/// Whether `host` is `name`, whatever its case and with or without a final dot.
pub(crate) fn is_host(host: &[u8], name: &str) -> bool {
    host.strip_suffix(b".").unwrap_or(host).eq_ignore_ascii_case(name.as_bytes())
}

fn network(address: &str, bits: &str) -> Option<Range> {
    let address = if address == "0" { Ipv4Addr::UNSPECIFIED.into() } else { parse_address(address)? };
    let bits = match bits.parse::<Ipv4Addr>().map(u32::from) {
        Ok(mask) if address.is_ipv4() && mask.leading_ones() == mask.count_ones() => mask.count_ones(),
        _ => bits.parse().ok()?,
    };
    match address {
        IpAddr::V4(address) if bits <= 32 => {
            let (address, hosts) = (address.to_bits(), u32::MAX.checked_shr(bits).unwrap_or(0));
            Some(Range { first: IpAddr::V4((address & !hosts).into()), last: IpAddr::V4((address | hosts).into()) })
        }
        IpAddr::V6(address) if bits <= 128 => {
            let (address, hosts) = (address.to_bits(), u128::MAX.checked_shr(bits).unwrap_or(0));
            Some(Range { first: IpAddr::V6((address & !hosts).into()), last: IpAddr::V6((address | hosts).into()) })
        }
        _ => None,
    }
}
