//! The headers in which a proxy tells the next server about its client: those that we get, and those that we set.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use ringroad_http::{Fields, Method, Name, Response};

use crate::transaction::Transaction;

const ADDRESS_FIELDS: [&str; 5] = ["x-forwarded-for", "x-real-ip", "client-ip", "true-client-ip", "cf-connecting-ip"];
/// Stands for a client whose address a proxy does not tell.
const UNKNOWN: IpAddr = IpAddr::V4(Ipv4Addr::UNSPECIFIED);

/// Whether this is a `PURGE` or a `PUSH` that has its right only from being on loopback, where a TLS terminator or
/// another proxy has passed it on for someone who lacks that right. A rule that names the method is taken at its word.
pub fn purges_for_outsider(transaction: &Transaction) -> bool {
    let Transaction { request, peer, records, settings, .. } = transaction;
    if !matches!(request.method, Method::Purge | Method::Push) || peer.depth > 0 {
        return false;
    }
    let (access, subject, method) = (&settings.config.access, peer.subject(records), request.method_text());
    let mut clients = clients_named_in(&request.fields).into_iter().chain([peer.client.ip()]);
    subject.is_loopback()
        && !access.inbound(subject).names(method)
        && clients.any(|client| !access.inbound(client).allows(method))
}

/// Everyone whom proxies say that they have passed the request on for.
fn clients_named_in(fields: &Fields) -> Vec<IpAddr> {
    let listed =
        ADDRESS_FIELDS.iter().flat_map(|name| fields.named(name)).flat_map(|line| line.split(|&it| it == b','));
    let parameters = fields.lines(Name::Forwarded).flat_map(|line| line.split(|byte| b",;".contains(byte)));
    let in_forwarded = parameters.filter_map(|parameter| {
        let (name, node) = parameter.trim_ascii().split_at_checked(4)?;
        name.eq_ignore_ascii_case(b"for=").then_some(node)
    });
    let mut clients: Vec<_> = listed.chain(in_forwarded).map(|node| address_of(node).unwrap_or(UNKNOWN)).collect();
    let is_forwarded = fields.has_any(&[Name::Forwarded, Name::Via]) || fields.iter().any(|it| is_x_forwarded(it.name));
    if clients.is_empty() && is_forwarded {
        clients.push(UNKNOWN);
    }
    clients
}

fn address_of(node: &[u8]) -> Option<IpAddr> {
    let text = str::from_utf8(node).ok()?.trim().trim_matches('"');
    text.parse().map(|with_port: SocketAddr| with_port.ip()).or_else(|_| text.trim_matches(['[', ']']).parse()).ok()
}

fn is_x_forwarded(name: &[u8]) -> bool {
    name.first_chunk::<12>().is_some_and(|start| start.eq_ignore_ascii_case(b"x-forwarded-"))
}

/// Names the site that the client asked for, in place of whatever the client itself says of that.
pub fn tell_site(transaction: &mut Transaction) {
    let (scheme, fields) = (transaction.request.scheme(), &mut transaction.request.fields);
    fields.retain(|field| match field.known {
        Some(name) => name != Name::Forwarded,
        None => !is_x_forwarded(field.name),
    });
    if let Some(host) = fields.get(Name::Host).map(smallvec::SmallVec::<[u8; 128]>::from_slice) {
        fields.append("X-Forwarded-Host", host);
    }
    fields.append("X-Forwarded-Proto", scheme);
}

/// Turns the origin's own URLs into those that clients use: by `reverse_map` rules, or else by the request's own rule.
pub fn map_locations(transaction: &Transaction, response: &mut Response) {
    for name in [Name::Location, Name::ContentLocation] {
        let Some(location) = response.fields.only(name) else { continue };
        let mapped = transaction.settings.config.remap.reverse(location).or_else(|| by_own_rule(transaction, location));
        mapped.inspect(|url| response.fields.set(name, url));
    }
}

/// Whether [`map_locations`] may change the response.
#[inline]
pub fn may_map_locations(transaction: &Transaction, response: &Response) -> bool {
    response.fields.has_any(&[Name::Location, Name::ContentLocation])
        && (transaction.settings.config.remap.has_reverse() || transaction.records.url_remap_forward_client_host)
}

fn by_own_rule(transaction: &Transaction, location: &[u8]) -> Option<Vec<u8>> {
    let Transaction { request, route, records, settings, .. } = transaction;
    if !records.url_remap_forward_client_host || !route.is_set() {
        return None;
    }
    let rule = settings.config.remap.rules().get(route.rule?)?;
    let (site, path) = match split_server(location) {
        Some((server, path)) if is_origin(transaction, server) => {
            let site = request.fields.named("X-Forwarded-Host").next();
            (site.map(|host| [request.scheme().as_bytes(), b"://", host].concat()).unwrap_or_default(), path)
        }
        None if location.starts_with(b"/") => (Vec::new(), location),
        _ => return None,
    };
    Some([site, rule.translate_back(path)?].concat())
}

/// The host with its port, and the rest. The scheme is left out: an origin may take it from `X-Forwarded-Proto`.
fn split_server(url: &[u8]) -> Option<(&[u8], &[u8])> {
    let (scheme, rest) = url.split_at(memchr::memmem::find(url, b"//")?);
    if !["", "http:", "https:"].iter().any(|known| scheme.eq_ignore_ascii_case(known.as_bytes())) {
        return None;
    }
    Some(rest[2..].split_at(rest[2..].iter().take_while(|byte| !b"/?#".contains(byte)).count()))
}

fn is_origin(transaction: &Transaction, server: &[u8]) -> bool {
    let route = &transaction.route;
    let with_port = format!("{}:{}", route.host(), route.port());
    let has_usual_port = route.port() == route.scheme().default_port();
    server.eq_ignore_ascii_case(with_port.as_bytes())
        || has_usual_port && server.eq_ignore_ascii_case(route.host_bytes())
}
