//! The names that a request gives its object besides the key, by which purges of many objects find it.

use ringroad_http::{Request, push_decimal};

use super::Route;
use crate::cache::{NameKind, Names};
use crate::transaction::Transaction;

/// The URL that the client asked for, and what plugins have changed on the way from there to the key.
pub fn names_of(transaction: &Transaction) -> Names {
    let (url, received) = (client_url(&transaction.request), transaction.plugged.received_url());
    let mut route = Route::default();
    let plain_key =
        transaction.plugged.is_some().then(|| plain_key(transaction, transaction.request.path_and_query(), &mut route));
    let plain_key = plain_key.flatten().filter(|key| *key != transaction.route.key_prefix());
    let urls = [Some(&url[..]), received].into_iter().flatten().map(|url| (NameKind::Url, url));
    Names::new(urls.chain(plain_key.map(|key| (NameKind::Key, key))))
}

/// The request's URL, without its scheme's default port or a dot at the end of its host.
pub fn client_url(request: &Request) -> Vec<u8> {
    let (host, path) = (request.host().strip_suffix(b".").unwrap_or(request.host()), request.path_and_query());
    let mut url = Vec::with_capacity("https://:65535".len() + host.len() + path.len());
    [request.scheme().as_bytes(), b"://", host].into_iter().for_each(|part| url.extend_from_slice(part));
    if let Some(port) = request.port.filter(|&port| port != if request.is_https() { 443 } else { 80 }) {
        url.push(b':');
        push_decimal(&mut url, port.into());
    }
    url.extend_from_slice(path);
    url
}

/// The beginning of the key that the remap rules alone would give the request if it had this path.
pub fn plain_key<'a>(transaction: &Transaction, path: &[u8], route: &'a mut Route) -> Option<&'a [u8]> {
    let (settings, port) = (&transaction.settings, transaction.peer.local.port());
    route.find(&settings.config, &settings.records, &transaction.request, port, path).ok()?;
    Some(route.key_prefix())
}
