//! Where names are looked up: hosts files, `resolv.conf`, and the rules of `splitdns.config`.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use crate::address::{in_domain, is_host, parse_name_server};
use crate::condition::{MOST_RULES, parse_name};
use crate::pattern::{Case, Pattern};
use crate::problem::{Problems, quoted, unknown};
use crate::records::Records;
use crate::text::{Source, pairs, unescape_quoted};

const KEYS: [&str; 6] = ["dest_domain", "dest_host", "url_regex", "named", "def_domain", "search_list"];

/// The sources of names. The resolver reads the files itself, since they change while it runs.
#[derive(Clone, Debug, Default)]
pub struct Dns {
    pub resolv_conf: Option<PathBuf>,
    /// The first that has a name decides.
    pub hosts_files: Vec<PathBuf>,
    rules: Vec<SplitRule>,
}

/// One rule of `splitdns.config`.
#[derive(Clone, Debug)]
pub struct SplitRule {
    pub servers: Vec<SocketAddr>,
    /// The domains to try behind a name. If there are none, the usual ones apply.
    pub search: Vec<Box<str>>,
    names: Names,
    inverted: bool,
}

#[derive(Clone, Debug)]
enum Names {
    Domain(Box<str>),
    Host(Box<str>),
    Pattern(Pattern),
}

impl Dns {
    /// The first rule that covers a name.
    pub fn rule_for(&self, host: &str) -> Option<&SplitRule> {
        let host = host.as_bytes();
        self.rules.iter().find(|rule| {
            let is_named = match &rule.names {
                Names::Domain(domain) => in_domain(host, domain),
                Names::Host(name) => is_host(host, name),
                // A name that may be a private one is kept from the usual servers.
                Names::Pattern(pattern) => pattern.matches(host).unwrap_or(true),
            };
            is_named != rule.inverted
        })
    }

    /// Relative paths start from `folder`.
    pub(crate) fn new(folder: &Path, records: &Records) -> Dns {
        let hosts_files = records.hostdb_host_file_path.as_deref().into_iter().chain(["/etc/hosts"]);
        Dns {
            resolv_conf: records.dns_resolv_conf.as_deref().map(|name| folder.join(name)),
            hosts_files: hosts_files.map(|name| folder.join(name)).collect(),
            rules: Vec::new(),
        }
    }

    pub(crate) fn read_rules(&mut self, source: &Source, problems: &mut Problems) {
        for (count, (place, line)) in source.lines().enumerate() {
            if count == MOST_RULES {
                return problems.error(&place, format!("more than {MOST_RULES} rules"));
            }
            self.rules.extend(problems.skip(&place, parse_rule(&unescape_quoted(line))));
        }
    }
}

fn parse_rule(line: &str) -> Result<SplitRule, String> {
    let (mut destinations, mut servers, mut search) = (Vec::new(), Vec::new(), Vec::new());
    for (key, value) in pairs(line)? {
        let (inverted, name) = value.strip_prefix('!').map_or((false, value), |name| (true, name));
        let items = value.split([' ', '\t', ';', ',']).filter(|item| !item.is_empty());
        let server = |item| parse_name_server(item).ok_or_else(|| format!("{} is not an address", quoted(item)));
        match key.as_str() {
            "dest_domain" if name == "." => destinations.push((Names::Domain("".into()), inverted)),
            "dest_domain" => destinations.push((Names::Domain(parse_name(name)?), inverted)),
            "dest_host" => destinations.push((Names::Host(parse_name(name)?), inverted)),
            "url_regex" => destinations.push((Names::Pattern(Pattern::with_case(value, Case::Ignored)?), false)),
            "named" => servers = items.map(server).collect::<Result<_, _>>()?,
            "def_domain" => search.insert(0, parse_name(value)?),
            "search_list" => search.extend(items.map(parse_name).collect::<Result<Vec<_>, _>>()?),
            _ => return Err(unknown("key", &key, &KEYS)),
        }
    }
    search.dedup();
    match destinations.pop().filter(|_| destinations.is_empty()) {
        None => Err("a rule needs exactly one of dest_domain, dest_host, url_regex".into()),
        Some(_) if servers.is_empty() => Err("a rule needs named=, with the addresses of name servers".into()),
        Some((names, inverted)) => Ok(SplitRule { servers, search, names, inverted }),
    }
}
