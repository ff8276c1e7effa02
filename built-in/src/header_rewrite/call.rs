//! What the rules of one hook work with, and the state that they keep beyond it.

use std::cell::Cell;
use std::net::{IpAddr, SocketAddr};
use std::ops::Deref;
use std::rc::Rc;

use ringroad_plugins::{Groups, Hook, Result, Transaction, Url};

use crate::syntax::number;

/// One call of the plugin.
pub struct Call<'a> {
    pub hook: Hook,
    pub transaction: &'a Transaction,
    usual_controls: Controls,
    pub keeps_captures: bool,
    /// Of the present rule's latest regular expression that has matched.
    pub captures: Option<Groups>,
    /// The cache key as operators have changed it, and the segments that they have added to its path.
    pub key: Option<Box<(Url, Vec<Vec<u8>>)>>,
}

/// What `set-plugin-cntl` chooses.
#[derive(Clone, Copy, Default)]
pub struct Controls {
    pub is_gmt: bool,
    pub source: AddressSource,
}

/// Which address counts as the client's.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum AddressSource {
    /// That in a PROXY header, or else the other end of the socket.
    #[default]
    Either,
    Peer,
    Proxy,
    Plugin,
}

/// One of the numbers that rules keep for a transaction, or for its connection.
#[derive(Clone, Copy)]
pub struct Slot {
    is_of_connection: bool,
    position: usize,
    pub largest: u16,
}

/// A switch of `set-http-cntl`.
#[derive(Clone, Copy, PartialEq)]
pub enum Control {
    Logging,
    NoStore,
    SkipRemap,
    Debug,
    /// These are on while their records are.
    Cacheable(&'static [(&'static str, &'static str)]),
    InterceptRetry,
}

/// Sixteen flags, four numbers of 8 bits and one of 16.
#[derive(Default)]
struct State([Cell<u16>; 21]);

impl<'a> Call<'a> {
    #[inline]
    pub fn new(hook: Hook, transaction: &'a Transaction, usual_controls: Controls, keeps_captures: bool) -> Self {
        Self { hook, transaction, usual_controls, keeps_captures, captures: None, key: None }
    }

    pub fn controls(&self) -> Controls {
        self.context::<Cell<Controls>>().map_or(self.usual_controls, |controls| controls.get())
    }

    pub fn set_control(&self, name: &str, value: &str) -> Result<()> {
        let mut controls = self.controls();
        controls.set(name, value).map(|()| self.context_or(Cell::default).set(controls))
    }

    /// The client, by the source that the rules have chosen.
    pub fn client_end(&self) -> Option<SocketAddr> {
        match self.controls().source {
            AddressSource::Either => Some(self.client()),
            AddressSource::Peer => Some(self.connection().remote),
            AddressSource::Proxy => Some(self.connection().proxied?.0),
            AddressSource::Plugin => Some(SocketAddr::new(self.verified_client()?, 0)),
        }
    }

    pub fn client_ip(&self) -> Option<IpAddr> {
        self.client_end().map(|end| end.ip())
    }

    /// The cache key as it stands, if it is a URL, or else the request's.
    pub fn key_url(&self) -> Url {
        let committed = || Url::parse(self.cache_key().rsplit(|&byte| byte == b' ').next()?).ok();
        self.key.as_ref().map(|key| key.0.clone()).or_else(committed).unwrap_or_else(|| self.request().url.clone())
    }

    pub fn key_mut(&mut self) -> &mut (Url, Vec<Vec<u8>>) {
        let url = self.key_url();
        self.key.get_or_insert_with(|| Box::new((url, Vec::new())))
    }

    /// Sets the cache key, if operators have changed it.
    #[inline]
    pub fn finish(self) -> Result<()> {
        let Some((mut url, segments)) = self.key.map(|key| *key) else { return Ok(()) };
        for segment in segments {
            let segment = percent_encoding::percent_encode(&segment, percent_encoding::NON_ALPHANUMERIC).to_string();
            url.set_path([url.path(), b"/", segment.as_bytes()].concat());
        }
        self.transaction.set_cache_key(url.to_bytes())
    }
}

impl Deref for Call<'_> {
    type Target = Transaction;

    fn deref(&self) -> &Transaction {
        self.transaction
    }
}

impl Controls {
    pub fn set(&mut self, name: &str, value: &str) -> Result<()> {
        match (name, value) {
            ("TIMEZONE", "GMT" | "LOCAL") => self.is_gmt = value == "GMT",
            ("INBOUND_IP_SOURCE", "PEER") => self.source = AddressSource::Peer,
            ("INBOUND_IP_SOURCE", "PROXY") => self.source = AddressSource::Proxy,
            ("INBOUND_IP_SOURCE", "PLUGIN") => self.source = AddressSource::Plugin,
            _ => {
                return Err(
                    "expected TIMEZONE with GMT or LOCAL, or INBOUND_IP_SOURCE with PEER, PROXY or PLUGIN".into()
                );
            }
        }
        Ok(())
    }
}

impl Control {
    pub fn named(name: &str) -> Result<Self> {
        Ok(match &*name.to_ascii_uppercase() {
            "LOGGING" => Self::Logging,
            "SERVER_NO_STORE" => Self::NoStore,
            "SKIP_REMAP" => Self::SkipRemap,
            "TXN_DEBUG" => Self::Debug,
            "INTERCEPT_RETRY" => Self::InterceptRetry,
            "REQ_CACHEABLE" => Self::Cacheable(&[
                ("proxy.config.http.cache.cache_urls_that_look_dynamic", "1"),
                ("proxy.config.http.cache.ignore_authentication", "1"),
                ("proxy.config.http.cache.ignore_client_no_cache", "1"),
            ]),
            "RESP_CACHEABLE" => Self::Cacheable(&[
                ("proxy.config.http.cache.ignore_server_no_cache", "1"),
                ("proxy.config.http.cache.required_headers", "0"),
            ]),
            _ => return Err(format!("the control {name:?} is unknown").into()),
        })
    }

    pub fn acts_at(self, hook: Hook) -> bool {
        match self {
            Self::Debug | Self::Logging => true,
            Self::NoStore | Self::Cacheable(_) => hook < Hook::SendResponse,
            Self::SkipRemap => hook < Hook::Remap,
            Self::InterceptRetry => false,
        }
    }

    pub fn is_on(self, transaction: &Transaction) -> bool {
        let has =
            |(name, value): &(&str, &str)| transaction.records().get(name).is_some_and(|it| it.to_string() == *value);
        match self {
            Self::Logging => transaction.is_logged(),
            Self::NoStore => transaction.is_no_store(),
            Self::SkipRemap => transaction.skips_remap(),
            Self::Debug => transaction.is_debugged(),
            Self::Cacheable(records) => records.iter().all(has),
            Self::InterceptRetry => false,
        }
    }

    pub fn set(self, transaction: &Transaction, is_on: bool) -> Result<()> {
        match self {
            Self::Logging => transaction.set_logged(is_on),
            Self::NoStore => transaction.set_no_store(is_on),
            Self::SkipRemap => transaction.skip_remap(is_on),
            Self::Debug => transaction.set_debugged(is_on),
            Self::Cacheable(records) => {
                let usual = transaction.core().records();
                for (name, value) in records {
                    let value = usual.get(name).filter(|_| !is_on).map_or(value.to_string(), |usual| usual.to_string());
                    transaction.override_record(name, &value)?;
                }
            }
            Self::InterceptRetry => {}
        }
        Ok(())
    }
}

impl Slot {
    /// `name` is such as `STATE-FLAG` or `SESSION-INT8`. Nothing if it names no slot.
    pub fn named(name: &str, index: &str) -> Option<Result<Self>> {
        let (scope, kind) = name.split_once('-').filter(|(scope, _)| matches!(*scope, "STATE" | "SESSION"))?;
        let kinds = [("FLAG", 0, 15, 1), ("INT8", 16, 3, 255), ("INT16", 20, 0, u16::MAX)];
        let (_, first, last, largest) = kinds.into_iter().find(|(own, ..)| *own == kind)?;
        let index = number(if index.is_empty() { "0" } else { index }, 0..=last);
        Some(index.map(|index| Self { is_of_connection: scope == "SESSION", position: first + index, largest }))
    }

    pub fn get(self, transaction: &Transaction) -> u16 {
        self.state(transaction).0[self.position].get()
    }

    pub fn set(self, transaction: &Transaction, value: u16) {
        self.state(transaction).0[self.position].set(value);
    }

    fn state(self, transaction: &Transaction) -> Rc<State> {
        if self.is_of_connection {
            transaction.connection_context_or(State::default)
        } else {
            transaction.context_or(State::default)
        }
    }
}
