//! The headers in which a proxy tells the next server about its client: those that we get, and those that we set.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use ringroad_http::{Fields, Method, Name};
use ringroad_txn::Txn;

const ADDRESS_FIELDS: [&str; 5] = ["x-forwarded-for", "x-real-ip", "client-ip", "true-client-ip", "cf-connecting-ip"];
/// Stands for a client whose address a proxy does not tell.
const UNKNOWN: IpAddr = IpAddr::V4(Ipv4Addr::UNSPECIFIED);

/// Whether this is a `PURGE` or a `PUSH` that has its right only from being on loopback, where a TLS terminator or
/// another proxy has passed it on for someone who lacks that right. A rule that names the method is taken at its word.
#[inline]
pub fn purges_for_outsider(txn: &Txn) -> bool {
    if !matches!(txn.received.get().method, Method::Purge | Method::Push) || txn.peer.depth > 0 {
        return false;
    }
    let (access, subject, request) = (&txn.config().access, txn.peer.subject(&txn.settings.records), txn.request());
    let (method, mut clients) =
        (request.method_bytes(), clients_named_in(request.headers()).into_iter().chain([txn.peer.client.ip()]));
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
pub fn tell_site(txn: &Txn) {
    let (site, mut request) = (txn.pristine_url(), txn.request_mut());
    let fields = request.headers_mut();
    fields.retain(|field| match field.known {
        Some(name) => name != Name::Forwarded,
        None => !is_x_forwarded(field.name),
    });
    if !site.host().is_empty() {
        site.with_authority(|host| fields.append("X-Forwarded-Host", host));
    }
    fields.append("X-Forwarded-Proto", site.scheme().as_str());
}

/// Turns the origin's own URLs into those that clients use: by `reverse_map` rules, or else by the request's own rule.
pub fn map_locations(txn: &Txn, response: &mut Fields) {
    for name in [Name::Location, Name::ContentLocation] {
        let Some(location) = response.only(name) else { continue };
        let mapped = txn.config().remap.reverse(location).or_else(|| by_own_rule(txn, location));
        mapped.inspect(|url| response.set(name, url));
    }
}

fn by_own_rule(txn: &Txn, location: &[u8]) -> Option<Vec<u8>> {
    let (rule, mut site) = (txn.rule().filter(|_| txn.records().url_remap_forward_client_host)?, Vec::new());
    let path = match split_server(location) {
        Some((server, path)) if is_origin(txn, server) => {
            Some(txn.pristine_url()).filter(|url| !url.host().is_empty()).inspect(|url| url.write_origin(&mut site));
            path
        }
        None if location.starts_with(b"/") => location,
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

fn is_origin(txn: &Txn, server: &[u8]) -> bool {
    let url = &txn.request.borrow().url;
    [format!("{}:{}", url.host(), url.port()), url.authority()]
        .iter()
        .any(|own| server.eq_ignore_ascii_case(own.as_bytes()))
}
