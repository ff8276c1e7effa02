//! Where a request goes, and the name of its object.
//!
//! Both are one text: `[site ]scheme://host[:port]/path?query[ generation=N][ POST]`. The site is the client's
//! `Host`, and is there when the origin gets to see it. No part can hold a space, so no two requests that an origin
//! could tell apart by their URL share a key.

use std::net::IpAddr;
use std::ops::Range;

use ringroad_config::{CacheControl, CacheQuery, Config, Records, Scheme};
use ringroad_http::{Form, Method, Request, normalise_accept_encoding, push_decimal};

use super::Refusal;
use crate::cache::CacheKey;
use crate::transaction::Transaction;

#[derive(Clone, Default)]
pub struct Route {
    text: Vec<u8>,
    is_https: bool,
    port: u16,
    /// Places in the text, in their order.
    origin_start: usize,
    host: Range<usize>,
    path: Range<usize>,
    /// The host that `hosting.config` is asked about.
    volume_host: Range<usize>,
    /// What the origin gets as `Host`.
    host_field: Range<usize>,
}

impl Route {
    #[inline]
    pub fn find(&mut self, config: &Config, records: &Records, request: &Request) -> Result<(), Refusal> {
        self.find_path(config, records, request, request.path_and_query())
    }

    /// The route that `request` would have with another path.
    #[inline]
    pub fn find_path(
        &mut self,
        config: &Config,
        records: &Records,
        request: &Request,
        path: &[u8],
    ) -> Result<(), Refusal> {
        let scheme = if request.form == Form::HttpsUrl { Scheme::Https } else { Scheme::Http };
        let (host, port) = (request.host(), request.port.unwrap_or(scheme.default_port()));
        if request.form == Form::Path && !records.reverse_proxy_enabled {
            return Err(Refusal::new(400, "this proxy takes only requests for whole URLs"));
        }
        self.text.clear();
        match config.remap.find(scheme, host, port, path) {
            Some(rule) => {
                let site = (records.url_remap_pristine_host_hdr && !host.is_empty()).then(|| {
                    let site = self.push_authority(scheme, host, port);
                    self.text.push(b' ');
                    site
                });
                self.push_origin(rule.to.scheme, rule.to.host.as_bytes(), rule.to.port);
                rule.translate(path, &mut self.text);
                site.into_iter().for_each(|site| (self.volume_host, self.host_field) = site);
            }
            None if records.url_remap_remap_required => return Err(Refusal::new(404, "no remap rule matches the URL")),
            None if host.is_empty() => return Err(Refusal::new(400, "the request names no host")),
            None => {
                self.push_origin(scheme, host, port);
                self.text.extend_from_slice(path);
            }
        }
        self.path = self.path.start..self.text.len();
        self.name_object(records, request);
        Ok(())
    }

    /// Writes the part of the key that follows the URL.
    #[inline]
    pub fn name_object(&mut self, records: &Records, request: &Request) {
        self.text.truncate(self.path.end);
        if let Some(generation) = records.http_cache_generation {
            self.text.extend_from_slice(b" generation=");
            self.text.extend_from_slice(itoa::Buffer::new().format(generation).as_bytes());
        }
        if request.method == Method::Post {
            self.name_post();
        }
    }

    /// The route to another path of the same origin. Its object is yet to be named.
    pub fn with_origin_path(&self, path_and_query: &[u8]) -> Self {
        let text = [&self.text[..self.path.start], path_and_query].concat();
        Self { path: self.path.start..text.len(), text, ..self.clone() }
    }

    /// Turns the key of a URL's GET into that of its POST.
    pub fn name_post(&mut self) {
        self.text.extend_from_slice(b" POST");
    }

    #[inline]
    fn push_origin(&mut self, scheme: Scheme, host: &[u8], port: u16) {
        (self.is_https, self.port, self.origin_start) = (scheme == Scheme::Https, port, self.text.len());
        self.text.extend_from_slice(if self.is_https { b"https://" } else { b"http://" });
        (self.host, self.host_field) = self.push_authority(scheme, host, port);
        (self.volume_host, self.path.start) = (self.host.clone(), self.text.len());
    }

    /// The places of the host, and of the host with its port.
    #[inline]
    fn push_authority(&mut self, scheme: Scheme, host: &[u8], port: u16) -> (Range<usize>, Range<usize>) {
        let start = self.text.len();
        self.text.extend_from_slice(host);
        if port != scheme.default_port() {
            self.text.push(b':');
            push_decimal(&mut self.text, port.into());
        }
        (start..start + host.len(), start..self.text.len())
    }

    #[inline]
    pub fn key_text(&self) -> &[u8] {
        &self.text
    }

    /// The key up to the end of its URL.
    pub fn key_prefix(&self) -> &[u8] {
        &self.text[..self.path.end]
    }

    pub fn cache_key(&self) -> CacheKey {
        CacheKey::new(&self.text, self.volume_host.clone())
    }

    pub fn scheme(&self) -> Scheme {
        if self.is_https { Scheme::Https } else { Scheme::Http }
    }

    /// `scheme://host[:port]`.
    pub fn origin(&self) -> &[u8] {
        &self.text[self.origin_start..self.path.start]
    }

    pub fn host(&self) -> &[u8] {
        &self.text[self.host.clone()]
    }

    pub fn port(&self) -> u16 {
        self.port
    }

    pub fn host_field(&self) -> &[u8] {
        &self.text[self.host_field.clone()]
    }

    pub fn path_and_query(&self) -> &[u8] {
        &self.text[self.path.clone()]
    }
}

/// Applies `cache.config` and `normalize_ae` to a routed transaction.
#[inline]
pub fn apply_rules(config: &Config, transaction: &mut Transaction, destination: Option<IpAddr>) {
    let Transaction { request, route, records, client, control } = transaction;
    normalise_accept_encoding(&mut request.fields, records.http_normalize_ae);
    *control = match config.cache_rules.is_empty() {
        true => CacheControl::default(),
        false => config.cache_rules.decide(&CacheQuery {
            scheme: route.scheme(),
            host: route.host(),
            port: route.port(),
            path_and_query: route.path_and_query(),
            method: request.method_text(),
            client: *client,
            destination,
            internal: false,
            unix_seconds: ringroad_ring::unix_millis() / 1000,
        }),
    };
}
