//! The cache key, and the other names by which a purge finds an object.
//!
//! The key is `[site ]scheme://host[:port]/path?query[ from=PATH][ generation=N][ volume=LIST][ POST]`. No part can hold
//! a space, so no two requests that an origin could tell apart by their URL share a key. `docs/formats.md` has more.

use std::ops::Range;

use ringroad_cache::{CacheKey, NameKind, Names};
use ringroad_cache_store::VOLUME_LIST;
use ringroad_config::{Config, Records, Rule};
use ringroad_http::{Method, push_decimal};
use ringroad_txn::{Hook, Key, Url};

use crate::context::RequestContext;
use crate::local_reply::LocalReply;
use crate::remap;

/// Writes the transaction's key for the hooks at [`Hook::PostRemap`], if there are any.
#[inline]
pub fn show_to_hooks(cx: &RequestContext) {
    if cx.txn.plugins.chain.wants(Hook::PostRemap) {
        fix(cx);
    }
}

/// Writes the transaction's key. From here on, what hooks do to the request changes only what the origin is asked.
#[inline]
pub fn fix(cx: &RequestContext) {
    let (txn, request, key) = (&cx.txn, cx.txn.request.borrow(), &mut *cx.txn.key.borrow_mut());
    let (url, keeps_host) = (&request.url, txn.route.borrow().keeps_host);
    key.text.clear();
    if cx.has_request_hooks() {
        write_with_plugins(cx, url, &request.host_header(), keeps_host, &mut key.text);
    } else {
        write_url(keeps_host.then(|| request.host_header()).as_deref(), url, url, &mut key.text);
    }
    if cx.has_hooks() {
        txn.looked_up.replace(Some(request.clone()));
    }
    finish(key, &txn.records.borrow(), txn.rule(), request.method_kind() == Method::Post);
}

/// The key that the remap rules alone give a GET of `url`.
pub fn without_plugins(config: &Config, records: &Records, url: &Url, recv_port: u16) -> Result<Key, LocalReply> {
    let (mut url, mut key) = (url.clone(), Key::default());
    let (origin, rule) = remap::without_guards(config, records, &mut url, recv_port)?;
    let keeps_host = records.url_remap_pristine_host_hdr && rule.is_some() && !url.host().is_empty();
    write_url(keeps_host.then_some(url.authority().as_bytes()), &origin, &origin, &mut key.text);
    finish(&mut key, records, rule, false);
    Ok(key)
}

/// The key for a GET that a rule without volumes has sent to `url`.
pub fn of_url(records: &Records, url: &Url) -> Key {
    let mut key = Key::default();
    write_url(None, url, url, &mut key.text);
    finish(&mut key, records, None, false);
    key
}

/// The key for a GET of another path at the transaction's origin.
pub fn of_origin_path(cx: &RequestContext, url: &Url) -> Key {
    let (txn, request, mut key) = (&cx.txn, cx.txn.request(), Key::default());
    let host = request.host_header();
    let has_site = txn.route.borrow().keeps_host || *host != *request.url.authority().as_bytes();
    write_url(has_site.then_some(&host), url, url, &mut key.text);
    finish(&mut key, &txn.records(), txn.rule(), false);
    key
}

/// The transaction's key as it would be for a POST, or else for a GET.
pub fn with_method(cx: &RequestContext, is_post: bool) -> Key {
    let mut key = cx.txn.key.borrow().clone();
    key.text.truncate(key.name_len);
    finish(&mut key, &cx.txn.records(), cx.txn.rule(), is_post);
    key
}

/// The transaction's key as the cache takes it, with the request's other names for the object.
pub fn for_cache(cx: &RequestContext) -> CacheKey {
    if let Some(key) = &cx.search.borrow().key {
        return key.clone();
    }
    let (key, url, received) = (cx.txn.key.borrow(), cx.txn.pristine_url(), cx.received_url());
    let (settings, port) = (&cx.txn.settings, cx.txn.peer.local.port());
    let is_plain = !cx.has_request_hooks() && std::rc::Rc::ptr_eq(&cx.txn.records.borrow(), &settings.records);
    let plain = (!is_plain).then(|| without_plugins(&settings.config, &settings.records, &url, port).ok()).flatten();
    let plain = plain.as_ref().map(Key::name).filter(|plain| *plain != key.name());
    let urls = [Some(client_url(&url)), (*received != *url).then(|| client_url(&received))];
    let names = urls.iter().flatten().map(|url| (NameKind::Url, &url[..])).chain(plain.map(|key| (NameKind::Key, key)));
    let key = CacheKey::with_names(&key.text, place_of_home(&key), Names::new(names));
    cx.search.borrow_mut().key.insert(key).clone()
}

/// A key as the cache takes it.
pub fn bare(key: &Key) -> CacheKey {
    CacheKey::new(&key.text, place_of_home(key))
}

/// A client's URL as purges match it: without its scheme's usual port, or a dot at the end of its host.
pub fn client_url(url: &Url) -> Vec<u8> {
    let mut text = Vec::with_capacity("https://:65535".len() + url.host_bytes().len() + url.path_and_query().len());
    match url.host_bytes().strip_suffix(b".") {
        None => url.write_origin(&mut text),
        Some(host) => Url::from_valid_parts(url.scheme(), host, url.named_port(), b"").write_origin(&mut text),
    }
    text.extend_from_slice(url.path_and_query());
    text
}

#[inline(always)]
fn write_url(site: Option<&[u8]>, origin: &Url, path: &Url, text: &mut Vec<u8>) {
    if let Some(site) = site {
        text.extend_from_slice(site);
        text.push(b' ');
    }
    origin.write_origin(text);
    text.extend_from_slice(path.path_and_query());
}

fn write_with_plugins(cx: &RequestContext, url: &Url, host: &[u8], keeps_host: bool, text: &mut Vec<u8>) {
    let (choices, by_rule) = (cx.txn.plugins.choices.borrow(), cx.earlier_url.borrow());
    let is_told_other_host = url.with_authority(|own| own != host);
    if let Some(chosen) = &choices.cache_key {
        // A key that is made from the origin's URL has lost the site, and not by the operator's choice.
        url.write_origin(text);
        let keeps_sites_apart = is_told_other_host && (choices.is_key_within_site || chosen.starts_with(text));
        text.clear();
        if keeps_sites_apart {
            text.extend([host, b" "].concat());
        }
        text.extend_from_slice(chosen);
    } else if keeps_host && !url.has_origin_of(&by_rule) && !by_rule.host().is_empty() {
        // The site's URL names the object, whichever of its origins a plugin asks. But paths that a plugin sends to
        // different origins under one name are different objects.
        write_url(Some(host), &by_rule, url, text);
        if url.path() != by_rule.path() {
            text.extend_from_slice(b" from=");
            text.extend_from_slice(by_rule.path());
        }
    } else {
        write_url((keeps_host || is_told_other_host).then_some(host), url, url, text);
    }
}

/// Writes what follows the URL. The volumes are part of the key, so that it has one place whichever rule leads to it.
#[inline]
fn finish(key: &mut Key, records: &Records, rule: Option<&Rule>, is_post: bool) {
    if records.http_cache_ignore_query {
        remove_query(&mut key.text);
    }
    key.name_len = key.text.len();
    if let Some(generation) = records.http_cache_generation {
        key.text.extend_from_slice(b" generation=");
        key.text.extend_from_slice(itoa::Buffer::new().format(generation).as_bytes());
    }
    let start = key.text.len();
    for (position, &volume) in rule.map_or(&[][..], |rule| &rule.volumes).iter().enumerate() {
        key.text.extend_from_slice(if position == 0 { VOLUME_LIST } else { b"," });
        push_decimal(&mut key.text, volume.into());
    }
    key.volumes = start..key.text.len();
    if is_post {
        key.text.extend_from_slice(b" POST");
    }
}

#[cold]
fn remove_query(text: &mut Vec<u8>) {
    if let Some(start) = memchr::memchr(b'?', text) {
        text.drain(start..memchr::memchr(b' ', &text[start..]).map_or(text.len(), |len| start + len));
    }
}

/// The part of the key that decides its volumes: their list, or else the host of its site or its URL.
fn place_of_home(key: &Key) -> Range<usize> {
    if !key.volumes.is_empty() {
        return key.volumes.clone();
    }
    let name = &key.name()[..memchr::memchr(b' ', key.name()).map_or(key.name_len, |end| end + 1)];
    let in_url = name.strip_prefix(b"http://").or_else(|| name.strip_prefix(b"https://"));
    let Some(rest) = in_url.or(name.ends_with(b" ").then_some(name)) else { return 0..0 };
    let len = match rest {
        [b'[', ..] => memchr::memchr(b']', rest).map_or(0, |end| end + 1),
        _ => memchr::memchr3(b':', b'/', b' ', rest).unwrap_or(rest.len()),
    };
    name.len() - rest.len()..name.len() - rest.len() + len
}
