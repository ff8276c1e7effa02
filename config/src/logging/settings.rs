//! The types of the records for logs, diagnostics and statistics.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use crate::address::{is_host_name, parse_address};
use crate::pattern::{Case, Pattern};
use crate::records::choices::Numbered;
use crate::records::convert::{FromText, list};

/// Which logs are written.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Logged {
    Nothing,
    Errors,
    Transactions,
    Both,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RollOn {
    Never,
    Time,
    Size,
    TimeOrSize,
    TimeAndSize,
}

/// Which debug messages are written.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Debugging {
    Off,
    On,
    OneClient,
}

/// Which messages name their place in the source.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Locations {
    None,
    Debug,
    All,
}

/// Where the messages of one level go.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Outputs {
    pub stdout: bool,
    pub stderr: bool,
    pub syslog: bool,
    pub file: bool,
}

/// A file's mode bits.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Permissions(pub u32);

/// A syslog facility's number (RFC 5424 section 6.2.1).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Facility(pub u8);

/// A regular expression for the starts of debug tags.
#[derive(Clone, Debug)]
pub struct Tags(Option<Arc<Pattern>>);

/// Admin listeners, each as a host and a port.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Peers(pub Arc<[(String, u16)]>);

impl Tags {
    pub fn matches(&self, tag: &str) -> bool {
        self.0.as_ref().is_some_and(|pattern| pattern.is_match(tag.as_bytes()))
    }
}

impl PartialEq for Tags {
    fn eq(&self, other: &Self) -> bool {
        self.0.as_deref().map(Pattern::as_str) == other.0.as_deref().map(Pattern::as_str)
    }
}

impl Numbered for Logged {
    const VARIANTS: &[(Self, &str)] = &[
        (Self::Nothing, "none"),
        (Self::Errors, "errors"),
        (Self::Transactions, "transactions"),
        (Self::Both, "both"),
    ];
}

impl Numbered for RollOn {
    const VARIANTS: &[(Self, &str)] = &[
        (Self::Never, "never"),
        (Self::Time, "by time"),
        (Self::Size, "by size"),
        (Self::TimeOrSize, "by time or size"),
        (Self::TimeAndSize, "by time, if large enough"),
    ];
}

impl Numbered for Debugging {
    const VARIANTS: &[(Self, &str)] =
        &[(Self::Off, "off"), (Self::On, "on"), (Self::OneClient, "for one client"), (Self::On, "on")];
}

impl Numbered for Locations {
    const VARIANTS: &[(Self, &str)] = &[(Self::None, "none"), (Self::Debug, "debug messages"), (Self::All, "all")];
}

impl FromText for Outputs {
    const FORM: &str = "letters among O (standard output), E (standard error), S (syslog) and L (diags.log)";

    fn from_text(text: &str) -> Option<Self> {
        let [stdout, stderr, syslog, file] = ['O', 'E', 'S', 'L'].map(|letter| text.contains(letter));
        text.chars().all(|letter| "OESL".contains(letter)).then_some(Outputs { stdout, stderr, syslog, file })
    }
}

impl FromText for Permissions {
    const FORM: &str = "nine letters such as rw-r--r--";

    fn from_text(text: &str) -> Option<Self> {
        let add = |bits: u32, (letter, set)| match letter {
            b'-' => Some(bits << 1),
            _ => (letter == set).then_some(bits << 1 | 1),
        };
        text.bytes().zip(*b"rwxrwxrwx").try_fold(0, add).filter(|_| text.len() == 9).map(Permissions)
    }
}

impl FromText for Facility {
    const FORM: &str = "a facility such as LOG_DAEMON or LOG_LOCAL0";

    fn from_text(text: &str) -> Option<Self> {
        const NAMES: [&str; 12] =
            ["KERN", "USER", "MAIL", "DAEMON", "AUTH", "SYSLOG", "LPR", "NEWS", "UUCP", "CRON", "AUTHPRIV", "FTP"];
        let name = text.strip_prefix("LOG_")?;
        match name.as_bytes().strip_prefix(b"LOCAL") {
            Some([digit @ b'0'..=b'7']) => Some(Facility(16 + digit - b'0')),
            _ => (0..).zip(NAMES).find(|(_, known)| *known == name).map(|(number, _)| Facility(number)),
        }
    }
}

impl FromText for Tags {
    const FORM: &str = "a regular expression";

    fn from_text(text: &str) -> Option<Self> {
        if text.is_empty() {
            return Some(Tags(None));
        }
        Pattern::with_case(&format!("^(?:{text})"), Case::Exact).ok().map(|pattern| Tags(Some(pattern.into())))
    }
}

impl FromText for Peers {
    const FORM: &str = "a list of names or addresses, each with a port";

    fn from_text(text: &str) -> Option<Self> {
        let peer = |item: &str| match item.parse::<SocketAddr>() {
            Ok(address) => Some((address.ip().to_string(), address.port())),
            Err(_) => {
                let (host, port) = item.split_once(':').filter(|(host, _)| is_host_name(host))?;
                Some((host.into(), port.parse().ok()?))
            }
        };
        list(text).map(|item| peer(item).filter(|(_, port)| *port != 0)).collect::<Option<_>>().map(Peers)
    }
}

impl FromText for IpAddr {
    const FORM: &str = "an IP address";

    fn from_text(text: &str) -> Option<Self> {
        parse_address(text)
    }
}

impl FromText for Option<IpAddr> {
    const FORM: &str = "an IP address, or NULL for none";

    fn from_text(text: &str) -> Option<Self> {
        if text.is_empty() { Some(None) } else { parse_address(text).map(Some) }
    }
}
