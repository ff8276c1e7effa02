//! What the cores know of the process, for their logs and their counts.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::{Arc, Mutex};

use base64::prelude::{BASE64_STANDARD, Engine};
use jiff::tz::TimeZone;

use crate::metrics::{SiteNames, Value};

/// Every metric by its name, as it was up to a second ago. It is kept only if a format names one.
pub type LatestMetrics = Arc<Mutex<BTreeMap<String, Value>>>;

#[derive(Clone)]
pub struct Identity {
    pub host: Arc<str>,
    /// The machine's most public address.
    pub address: Option<IpAddr>,
    pub uuid: Arc<str>,
    /// The first 64 bits of the UUID in Base64.
    pub short_id: Arc<str>,
    pub zone: TimeZone,
    pub metrics: LatestMetrics,
    pub sites: Arc<SiteNames>,
}

impl Identity {
    pub fn new(host: Arc<str>, uuid: Arc<str>, metrics: LatestMetrics, sites: Arc<SiteNames>) -> Identity {
        let addresses = if_addrs::get_if_addrs().unwrap_or_default().into_iter().map(|interface| interface.ip());
        let bytes = uuid::Uuid::parse_str(&uuid).unwrap_or_default().into_bytes();
        let short_id = BASE64_STANDARD.encode(&bytes[..8]).into();
        Identity {
            host,
            address: addresses.min_by_key(privacy),
            uuid,
            short_id,
            zone: TimeZone::system(),
            metrics,
            sites,
        }
    }
}

/// Least for a public address, and less for IPv4 than for IPv6.
fn privacy(address: &IpAddr) -> [bool; 4] {
    match address {
        IpAddr::V4(address) => [address.is_loopback(), address.is_link_local(), address.is_private(), false],
        IpAddr::V6(address) => {
            [address.is_loopback(), address.is_unicast_link_local(), address.is_unique_local(), true]
        }
    }
}
