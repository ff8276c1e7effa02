//! Where a request goes, and the name of its object.
//!
//! Both are one text: `[site ]scheme://host[:port]/path?query[ generation=N][ volume=LIST][ POST]`. The site is the client's
//! `Host`, and is there when the origin gets to see it. No part can hold a space, so no two requests that an origin
//! could tell apart by their URL share a key.

use std::net::{IpAddr, SocketAddr};
use std::ops::Range;

use ringroad_cache_store::VOLUME_LIST;
use ringroad_config::{CacheQuery, Config, Match, Records, RemapQuery, RuleKind, Scheme};
use ringroad_http::{Form, Method, Request, push_decimal};
use ringroad_plugins::Url;

use super::{Refusal, respelt};
use crate::cache::CacheKey;
use crate::transaction::Transaction;

#[derive(Clone, Default)]
pub struct Route {
    /// The parents that the remap rule names.
    pub strategy: Option<usize>,
    /// The origin's address, if a rule asks for it.
    pub destination: Option<IpAddr>,
    /// Replaces the addresses of the host.
    pub target: Option<Target>,
    /// The position of the remap rule, and of its chain of plugins.
    pub rule: Option<usize>,
    pub plugins: Option<usize>,
    /// Those that the remap rule names.
    volumes: Vec<u8>,
    text: Vec<u8>,
    /// The key without what `name_object` adds. A plugin's own follows the path.
    name: Range<usize>,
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
    volume_list: Range<usize>,
}

/// Where an intercepted client meant to connect to.
#[derive(Clone, Copy)]
pub struct Target {
    pub address: SocketAddr,
    /// Whether what comes from there may stand for the URL in the cache.
    pub is_trusted: bool,
}

/// The remap rule for `request`, if it had this path.
#[inline]
pub fn rule_for<'a>(
    config: &'a Config,
    request: &Request,
    recv_port: u16,
    path_and_query: &[u8],
    is_websocket: bool,
) -> Option<Match<'a>> {
    config.remap.decide(&remap_query(request, recv_port, path_and_query, is_websocket))
}

#[inline]
pub fn remap_query<'a>(
    request: &'a Request,
    recv_port: u16,
    path_and_query: &'a [u8],
    is_websocket: bool,
) -> RemapQuery<'a> {
    let (scheme, port) = site_of(request);
    RemapQuery { scheme, host: request.host(), port, recv_port, path_and_query, is_websocket }
}

/// CONNECT names no scheme, so its port must tell.
#[inline]
fn site_of(request: &Request) -> (Scheme, u16) {
    let is_secure = if request.form == Form::Authority { request.port != Some(80) } else { request.is_https() };
    let scheme = if is_secure { Scheme::Https } else { Scheme::Http };
    (scheme, request.port.unwrap_or(scheme.default_port()))
}

impl Route {
    /// Routes `request` with this path, heeding no guard. It is for naming objects, not for serving them.
    pub fn find(
        &mut self,
        config: &Config,
        records: &Records,
        request: &Request,
        recv_port: u16,
        path: &[u8],
    ) -> Result<(), Refusal> {
        let method = String::from_utf8_lossy(request.method_text());
        let request = request.remade(&method, request.host(), path, Default::default());
        let request = &respelt(config, &request, recv_port, false).unwrap_or(request);
        let path = request.path_and_query();
        let found = rule_for(config, request, recv_port, path, false).filter(|found| found.rule.kind == RuleKind::Map);
        self.follow(found.as_ref(), records, request, path)
    }

    #[inline]
    pub fn follow(
        &mut self,
        found: Option<&Match<'_>>,
        records: &Records,
        request: &Request,
        path: &[u8],
    ) -> Result<(), Refusal> {
        let (host, (scheme, port)) = (request.host(), site_of(request));
        if request.form == Form::Path && !records.reverse_proxy_enabled {
            return Err(Refusal::new(400, "this proxy takes only requests for whole URLs"));
        }
        self.text.clear();
        self.target = None;
        self.rule = found.map(|found| found.rule.position);
        self.strategy = found.and_then(|found| found.rule.strategy);
        self.volumes.clear();
        match found {
            Some(found) => {
                if !found.rule.volumes.is_empty() {
                    self.volumes.extend_from_slice(&found.rule.volumes);
                }
                let site = (records.url_remap_pristine_host_hdr && !host.is_empty()).then(|| {
                    let site = self.push_authority(host, Some(port).filter(|&port| port != scheme.default_port()));
                    self.text.push(b' ');
                    site
                });
                self.push_origin(found.scheme, &found.host, found.port, found.scheme.default_port());
                found.translate(path, &mut self.text);
                site.into_iter().for_each(|site| (self.volume_host, self.host_field) = site);
            }
            None if host.is_empty() => return Err(nameless(records)),
            None if records.url_remap_remap_required => {
                return Err(Refusal::new(404, "no remap rule matches the URL").page("urlrouting#no_mapping"));
            }
            None => {
                self.push_origin(
                    scheme,
                    host,
                    port,
                    if request.form == Form::Authority { 0 } else { scheme.default_port() },
                );
                self.text.extend_from_slice(path);
            }
        }
        self.end_path();
        self.name_object(records, request);
        Ok(())
    }

    /// Routes to a URL as it is, as a redirect or `sni.yaml` asks.
    pub fn go_to(&mut self, target: &Request, names_default_port: bool) {
        *self = Self::default();
        let (scheme, port) = site_of(target);
        self.push_origin(scheme, target.host(), port, if names_default_port { 0 } else { scheme.default_port() });
        self.text.extend_from_slice(target.path_and_query());
        self.end_path();
    }

    /// Routes to a URL that a plugin has given. The origin is told `site`'s host, if there is one.
    pub fn aim(&mut self, url: &Url, site: Option<&Url>) {
        self.target = self.target.filter(|_| (self.host(), self.port) == (url.host(), url.port()));
        self.text.clear();
        let site = site.map(|site| {
            let port = Some(site.port()).filter(|&port| port != site.scheme().default_port());
            let places = self.push_authority(site.host().as_bytes(), port);
            self.text.push(b' ');
            places
        });
        self.push_origin(url.scheme(), url.host().as_bytes(), url.port(), url.scheme().default_port());
        self.text.extend_from_slice(url.path_and_query());
        site.into_iter().for_each(|site| (self.volume_host, self.host_field) = site);
        self.end_path();
    }

    /// Gives the object a name of a plugin's choosing, which has no space in it.
    pub fn rename(&mut self, name: &[u8]) {
        self.text.truncate(self.path.end);
        self.text.extend_from_slice(name);
        self.name = self.path.end..self.text.len();
    }

    /// The same, but keeps the sites apart that the origin can tell apart by `Host`.
    pub fn rename_within_site(&mut self, name: &[u8]) {
        let is_origins_own = self.origin().ends_with(&[b"//", self.host_field()].concat());
        match self.has_site() && !is_origins_own {
            true => self.rename(&[self.host_field(), b" ", name].concat()),
            false => self.rename(name),
        }
    }

    /// Takes the whole key of another route, wherever this one leads.
    pub fn keep_key_of(&mut self, other: &Self) {
        self.rename(other.key_prefix());
        self.text.extend_from_slice(&other.text[other.name.end..]);
        self.volume_list = other.volume_list.clone();
    }

    #[inline]
    fn end_path(&mut self) {
        (self.path.end, self.name) = (self.text.len(), 0..self.text.len());
    }

    /// Whether the origin is told the client's host.
    pub fn has_site(&self) -> bool {
        self.origin_start > 0
    }

    /// What the rules of `cache.config` and `parent.config` can ask.
    pub fn query<'a>(&'a self, transaction: &'a Transaction) -> CacheQuery<'a> {
        CacheQuery {
            scheme: self.scheme(),
            host: self.host_bytes(),
            port: self.port,
            path_and_query: self.path_and_query(),
            method: transaction.request.method_text(),
            client: transaction.peer.client.ip(),
            destination: self.destination,
            internal: transaction.peer.depth > 0,
            unix_seconds: ringroad_ring::unix_millis() / 1000,
        }
    }

    /// Writes the part of the key that follows the URL.
    #[inline]
    pub fn name_object(&mut self, records: &Records, request: &Request) {
        self.text.truncate(self.name.end);
        if let Some(generation) = records.http_cache_generation {
            self.text.extend_from_slice(b" generation=");
            self.text.extend_from_slice(itoa::Buffer::new().format(generation).as_bytes());
        }
        if !self.volumes.is_empty() {
            self.name_volumes();
        }
        if request.method == Method::Post {
            self.name_post();
        }
    }

    /// They are part of the key, so that one key has one place whichever rule leads to it.
    fn name_volumes(&mut self) {
        let start = self.text.len() - self.name.start;
        for (at, volume) in self.volumes.iter().enumerate() {
            self.text.extend_from_slice(if at == 0 { VOLUME_LIST } else { b"," });
            push_decimal(&mut self.text, (*volume).into());
        }
        self.volume_list = start..self.text.len() - self.name.start;
    }

    /// The route to another path of the same origin. Its object is yet to be named.
    pub fn with_origin_path(&self, path_and_query: &[u8]) -> Self {
        let text = [&self.text[..self.path.start], path_and_query].concat();
        Self { path: self.path.start..text.len(), name: 0..text.len(), text, ..self.clone() }
    }

    /// Turns the key of a URL's GET into that of its POST.
    pub fn name_post(&mut self) {
        self.text.extend_from_slice(b" POST");
    }

    #[inline]
    fn push_origin(&mut self, scheme: Scheme, host: &[u8], port: u16, unspoken_port: u16) {
        (self.is_https, self.port, self.origin_start) = (scheme == Scheme::Https, port, self.text.len());
        self.text.extend_from_slice(if self.is_https { b"https://" } else { b"http://" });
        (self.host, self.host_field) = self.push_authority(host, Some(port).filter(|&port| port != unspoken_port));
        (self.volume_host, self.path.start) = (self.host.clone(), self.text.len());
    }

    /// The places of the host, and of the host with its port.
    #[inline]
    fn push_authority(&mut self, host: &[u8], port: Option<u16>) -> (Range<usize>, Range<usize>) {
        let start = self.text.len();
        self.text.extend_from_slice(host);
        if let Some(port) = port {
            self.text.push(b':');
            push_decimal(&mut self.text, port.into());
        }
        (start..start + host.len(), start..self.text.len())
    }

    /// Forgets an earlier request's route.
    #[inline]
    pub fn unset(&mut self) {
        self.port = 0;
    }

    pub fn is_set(&self) -> bool {
        self.port != 0
    }

    /// The URL that the origin is asked for.
    pub fn url(&self) -> &[u8] {
        &self.text[self.origin_start..self.path.end]
    }

    #[inline]
    pub fn key_text(&self) -> &[u8] {
        &self.text[self.name.start..]
    }

    /// The key up to the end of its URL.
    pub fn key_prefix(&self) -> &[u8] {
        &self.text[self.name.clone()]
    }

    pub fn cache_key(&self) -> CacheKey {
        CacheKey::new(self.key_text(), self.place_of_home())
    }

    /// The part of the key that decides its volumes.
    pub fn home(&self) -> &[u8] {
        &self.key_text()[self.place_of_home()]
    }

    fn place_of_home(&self) -> Range<usize> {
        match self.key_text().get(self.volume_list.clone()) {
            Some(list) if !self.volumes.is_empty() && list.starts_with(VOLUME_LIST) => self.volume_list.clone(),
            _ if self.name.start == 0 => self.volume_host.clone(),
            _ => host_in(self.key_prefix()),
        }
    }

    pub fn scheme(&self) -> Scheme {
        if self.is_https { Scheme::Https } else { Scheme::Http }
    }

    /// `scheme://host[:port]`.
    pub fn origin(&self) -> &[u8] {
        &self.text[self.origin_start..self.path.start]
    }

    pub fn host(&self) -> &str {
        str::from_utf8(self.host_bytes()).unwrap_or_default()
    }

    pub fn host_bytes(&self) -> &[u8] {
        &self.text[self.host.clone()]
    }

    pub fn port(&self) -> u16 {
        self.port
    }

    pub fn host_field(&self) -> &[u8] {
        &self.text[self.host_field.clone()]
    }

    /// That without its port.
    pub fn host_in_field(&self) -> &str {
        str::from_utf8(&self.text[self.volume_host.clone()]).unwrap_or_default()
    }

    pub fn path_and_query(&self) -> &[u8] {
        &self.text[self.path.clone()]
    }
}

/// Where the host is in a name that begins with a site or looks like a URL, so that the key lies where that URL's would.
fn host_in(name: &[u8]) -> Range<usize> {
    let name = &name[..memchr::memchr(b' ', name).map_or(name.len(), |end| end + 1)];
    let in_url = name.strip_prefix(b"http://").or_else(|| name.strip_prefix(b"https://"));
    let Some(rest) = in_url.or(name.ends_with(b" ").then_some(name)) else { return 0..0 };
    let len = match rest {
        [b'[', ..] => memchr::memchr(b']', rest).map_or(0, |end| end + 1),
        _ => memchr::memchr3(b':', b'/', b' ', rest).unwrap_or(rest.len()),
    };
    name.len() - rest.len()..name.len() - rest.len() + len
}

fn nameless(records: &Records) -> Refusal {
    match &records.header_parse_no_host_url_redirect {
        Some(url) => Refusal::redirect(302, url.as_bytes().into()),
        None => Refusal::new(400, "the request names no host").page("request#no_host"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_host_for_a_redirect_names_the_default_port_only_if_it_is_asked_to() {
        let (mut target, mut route) = (Request::default(), Route::default());
        target.parse(b"GET http://a.test/b HTTP/1.0\r\n\r\n", &Default::default()).unwrap();

        for (names_default_port, host) in [(false, "a.test"), (true, "a.test:80")] {
            route.go_to(&target, names_default_port);
            assert_eq!((route.host_field(), route.port(), route.path_and_query()), (host.as_bytes(), 80, &b"/b"[..]));
        }
    }
}
