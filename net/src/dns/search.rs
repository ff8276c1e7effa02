//! One lookup in the DNS: which names are tried, on which servers, and what their answers come to.

use std::io::ErrorKind;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use hickory_proto::op::{Message, Query, ResponseCode};
use hickory_proto::rr::{Name, RData, RecordType};
use ringroad_config::{Dns, Family, Records, SearchDomains};
use tokio::task::JoinSet;
use tokio::time::timeout;

use super::hosts::read_file;
use super::{Found, Service, Wanted, exchange};

const PORT: u16 = 53;
/// After this long the next server is asked too, so that a dead one does not cost a whole timeout.
const HEAD_START: Duration = Duration::from_secs(1);
const MOST_ALIASES: usize = 16;

pub(super) struct Search {
    records: Arc<Records>,
    dns: Dns,
    servers: Vec<SocketAddr>,
    domains: Vec<Box<str>>,
    /// A name with fewer dots is tried in the search domains first.
    ndots: usize,
    turn: AtomicUsize,
}

impl Search {
    pub fn new(records: Arc<Records>, dns: Dns) -> Self {
        let text = dns.resolv_conf.as_deref().map(read_file).unwrap_or_default();
        let (system, _) = resolv_conf::Config::parse_with_errors(&text);
        let listed = system.nameservers.iter().map(server_address);
        let servers = records.dns_nameservers.iter().copied().chain(listed).collect();
        let mut domains: Vec<Box<str>> = system.get_last_search_or_domain().map(|name| name.as_str().into()).collect();
        match (records.dns_search_default_domains, system.get_domain()) {
            (SearchDomains::Off, _) => domains.clear(),
            (SearchDomains::WithParents, Some(local)) if system.get_search().is_none() => {
                let parents = local.match_indices('.').map(|(at, _)| &local[at + 1..]);
                domains.extend(parents.filter(|parent| parent.trim_end_matches('.').contains('.')).map(Box::from));
            }
            _ => {}
        }
        Self { records, dns, servers, domains, ndots: system.ndots as usize, turn: AtomicUsize::new(0) }
    }

    /// The records of a name, and their time to live.
    pub async fn find(&self, name: &str, wanted: Wanted) -> Result<(Found, Duration), ErrorKind> {
        let rule = self.dns.rule_for(name);
        let servers = rule.map_or(&self.servers, |rule| &rule.servers);
        let domains = rule.map(|rule| &rule.search).filter(|search| !search.is_empty()).unwrap_or(&self.domains);
        let record_type = |family: &Family| if *family == Family::V4 { RecordType::A } else { RecordType::AAAA };
        let types = match wanted {
            Wanted::Addresses(families) => families.iter().map(record_type).collect(),
            Wanted::Services => vec![RecordType::SRV],
        };
        for name in full_names(name, domains, self.ndots) {
            let mut failure = None;
            for query in types.iter().map(|record_type| Query::query(name.clone(), *record_type)) {
                match self.ask(servers, &query).await {
                    Ok(answer) if answer.metadata.response_code == ResponseCode::NXDomain => break,
                    Ok(answer) => match extract(&answer, &query) {
                        Some(found) => return Ok(found),
                        None => continue,
                    },
                    Err(kind) => failure = Some(kind),
                }
            }
            // Going on would let an outage send requests to a different host that has a later name.
            failure.map_or(Ok(()), Err)?;
        }
        Err(ErrorKind::NotFound)
    }

    /// The first answer that says what the name has, or that it does not exist.
    async fn ask(&self, servers: &[SocketAddr], query: &Query) -> Result<Message, ErrorKind> {
        let first =
            if self.records.dns_round_robin_nameservers { self.turn.fetch_add(1, Ordering::Relaxed) } else { 0 };
        let attempts = (self.records.dns_retries as usize + 1).max(servers.len());
        let mut untried = servers.iter().cycle().skip(first.checked_rem(servers.len()).unwrap_or(0)).take(attempts);
        let (mut asking, mut failure) = (JoinSet::new(), ErrorKind::NotConnected);
        loop {
            if let Some(&server) = untried.next() {
                let (query, records) = (query.clone(), self.records.clone());
                asking.spawn(async move {
                    timeout(records.dns_lookup_timeout, exchange::ask(server, query, &records)).await
                });
            }
            let Ok(ended) = timeout(HEAD_START, asking.join_next()).await else { continue };
            failure = match ended.ok_or(failure)? {
                Ok(Ok(Ok(answer))) if is_conclusive(&answer, query) => return Ok(answer),
                Ok(Ok(Err(error))) => error.kind(),
                Ok(Err(_)) => ErrorKind::TimedOut,
                _ => ErrorKind::Other,
            };
        }
    }
}

fn server_address(server: &resolv_conf::ScopedIp) -> SocketAddr {
    let mut address = SocketAddr::new(server.into(), PORT);
    if let (SocketAddr::V6(address), resolv_conf::ScopedIp::V6(_, Some(scope))) = (&mut address, server) {
        address.set_scope_id(scope.parse().or_else(|_| nix::net::if_::if_nametoindex(scope.as_str())).unwrap_or(0));
    }
    address
}

/// An answer without records says that there are none only if it is whole, and from a server that would know.
fn is_conclusive(answer: &Message, query: &Query) -> bool {
    let metadata = &answer.metadata;
    // A server that does not recurse knows its own zones, but not where an alias leads.
    let would_know = metadata.recursion_available || metadata.authoritative && answer.answers.is_empty();
    match metadata.response_code {
        ResponseCode::NoError => would_know && !metadata.truncation || extract(answer, query).is_some(),
        ResponseCode::NXDomain => true,
        _ => false,
    }
}

/// A name with `ndots` dots or more is tried as it is first, any other is tried so last, and one that ends in a dot
/// only so.
fn full_names(name: &str, domains: &[Box<str>], ndots: usize) -> Vec<Name> {
    let domains = domains.iter().filter(|_| !name.ends_with('.'));
    let mut names: Vec<_> = domains.map(|domain| format!("{name}.{domain}")).collect();
    names.insert(if name.matches('.').count() >= ndots { 0 } else { names.len() }, name.into());
    let parse = |name: &String| Name::from_labels(name.strip_suffix('.').unwrap_or(name).split('.').map(str::as_bytes));
    names.iter().flat_map(parse).collect()
}

/// The records at the end of the chain of aliases that starts at the name asked for. Any others are ignored.
fn extract(answer: &Message, query: &Query) -> Option<(Found, Duration)> {
    let (mut name, mut seconds, mut found) = (&query.name, u32::MAX, Found::default());
    for _ in 0..=MOST_ALIASES {
        let mut alias = None;
        for record in answer.answers.iter().filter(|record| record.name == *name) {
            match (&record.data, query.query_type) {
                (RData::A(address), RecordType::A) => found.addresses.push(address.0.into()),
                (RData::AAAA(address), RecordType::AAAA) => found.addresses.push(address.0.into()),
                (RData::SRV(srv), RecordType::SRV) if !srv.target.is_root() => {
                    let host = srv.target.to_lowercase().to_ascii().trim_end_matches('.').into();
                    found.services.push(Service { host, port: srv.port, priority: srv.priority, weight: srv.weight });
                }
                (RData::CNAME(target), _) => alias = Some(&target.0),
                _ => continue,
            }
            seconds = seconds.min(record.ttl);
        }
        if !found.addresses.is_empty() || !found.services.is_empty() {
            // A time to live with its top bit set counts as zero (RFC 2181 section 8).
            return Some((found, Duration::from_secs(if seconds > i32::MAX as u32 { 0 } else { seconds.into() })));
        }
        name = alias?;
    }
    None
}

#[cfg(test)]
mod tests {
    use super::*;

    /// `resolv.conf` cannot name a port, so no test can start one of its servers.
    #[test]
    fn the_servers_of_resolv_conf_follow_the_listed_ones() {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, "nameserver 192.0.2.1\noptions unheard-of\nnameserver fe80::1%7\n").unwrap();
        let (mut records, mut dns) = (Records::default(), Dns::default());
        records.set("proxy.config.dns.nameservers", "192.0.2.2:54").unwrap();
        dns.resolv_conf = Some(file.path().into());

        let servers: Vec<_> = Search::new(records.into(), dns).servers.iter().map(ToString::to_string).collect();

        assert_eq!(servers, ["192.0.2.2:54", "192.0.2.1:53", "[fe80::1%7]:53"]);
    }
}
