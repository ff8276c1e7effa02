//! `maxmind_acl.so`: allows and denies clients by their country, their network and their path.

use std::sync::Arc;

use ringroad_plugins::{Bytes, Flow, Hook, Hooks, Pattern, Plugin, Result, Scope, Setup, Transaction};
use serde_json::Value;
use subtle::ConstantTimeEq;

use crate::geo::Database;
use crate::spelling::other_spellings;
use crate::syntax::{Addresses, expect_scope, header_name, pattern, scalars, switch};

/// The keys under `anonymous`, each with its field in the database.
const ANONYMOUS: [(&str, &str); 10] = [
    ("ip", "is_anonymous"),
    ("vpn", "is_anonymous_vpn"),
    ("hosting", "is_hosting_provider"),
    ("public", "is_public_proxy"),
    ("tor", "is_tor_exit_node"),
    ("residential", "is_residential_proxy"),
    ("vpn_datacenter", "is_vpn_datacenter"),
    ("relay_proxy", "is_relay_proxy"),
    ("proxy_over_vpn", "is_proxy_over_vpn"),
    ("smart_dns_proxy", "is_smart_dns_proxy"),
];

pub struct MaxmindAcl {
    database: Arc<Database>,
    /// Without it, whoever is in the database and is not denied is allowed.
    allow: Option<List>,
    deny: List,
    /// A client with one of these fields set is denied.
    anonymous: Vec<&'static str>,
    page: Option<Bytes>,
    /// A request with this header and this value is not judged.
    bypass: Option<(String, String)>,
}

#[derive(Default)]
struct List {
    countries: Vec<String>,
    addresses: Addresses,
    /// Paths, each for some countries.
    paths: Vec<(Vec<String>, Pattern)>,
}

impl MaxmindAcl {
    pub fn new(setup: &mut Setup<'_>) -> Result<Self> {
        expect_scope(setup, Scope::Rule)?;
        let [file, ..] = setup.arguments() else { return Err("expected the name of a file".into()) };
        let root = setup.read_yaml(file)?;
        Self::read(setup, &root["maxmind"]).map_err(|error| error.at(file, 0))
    }

    fn read(setup: &mut Setup<'_>, node: &Value) -> Result<Self> {
        check_keys(node, &["database", "allow", "deny", "html", "anonymous", "bypass"])?;
        check_keys(&node["bypass"], &["header", "value"])?;
        check_keys(&node["anonymous"], &ANONYMOUS.map(|(key, _)| key))?;
        let database =
            Database::open(setup, node["database"].as_str().ok_or("expected `maxmind:` with a `database`")?)?;
        let (allow, deny) = (List::read(&node["allow"])?, List::read(&node["deny"])?);
        let mut anonymous = Vec::new();
        for (key, field) in ANONYMOUS {
            anonymous.extend(node["anonymous"][key].as_str().map_or(Ok(false), switch)?.then_some(field));
        }
        if allow.is_none() && deny.is_none() && anonymous.is_empty() {
            return Err("expected `allow`, `deny` or `anonymous`".into());
        }
        let page = node["html"].as_str().and_then(|name| setup.read(name).map_err(|why| setup.warn(why)).ok());
        let part = |key: &str| node["bypass"][key].as_str().filter(|text| !text.is_empty());
        let bypass = match part("header").zip(part("value")) {
            Some((name, value)) => Some((header_name(name)?, value.into())),
            None if node["bypass"].is_null() => None,
            None => {
                setup.warn("`bypass` is ignored: it needs a `header` and a `value`");
                None
            }
        };
        Ok(Self { database, allow, deny: deny.unwrap_or_default(), anonymous, page: page.map(Into::into), bypass })
    }

    /// Addresses come first, then paths, then countries.
    fn allows(&self, transaction: &Transaction) -> bool {
        let (client, request, allow) = (transaction.client().ip(), transaction.request(), self.allow.as_ref());
        let is_bypassed = self.bypass.as_ref().is_some_and(|(name, value)| {
            request.fields.get(name).is_some_and(|given| given.ct_eq(value.as_bytes()).into())
        });
        if is_bypassed || allow.is_some_and(|allow| allow.addresses.contains(client)) {
            return true;
        }
        // Not every maker of databases gives its fields the prefix.
        let has = |field: &str| {
            [field, &field["is_".len()..]].iter().any(|it| self.database.get(client, &[it]) == Some(true))
        };
        let is_anonymous = || self.anonymous.iter().any(|field| has(field));
        if self.deny.addresses.contains(client) || !self.database.knows(client) || is_anonymous() {
            return false;
        }
        let (country, pristine) = (self.database.country(client).unwrap_or_default(), transaction.pristine_url());
        // Traffic Server 9.2 matches the remapped path, without its slash, and 10 the client's host and path.
        let paths =
            || spellings(b"", request.url.path()).into_iter().map(|it| it.get(1..).unwrap_or_default().to_vec());
        let urls = || spellings(pristine.host().as_bytes(), pristine.path()).into_iter();
        if self.deny.paths_for(country).any(|denied| paths().chain(urls()).any(|it| denied.matches(&it) != Ok(false))) {
            return false;
        }
        // One that is meant for paths must not let all of a site through by matching its host.
        let names_host = |pattern: &Pattern| pattern.as_str().replace('\\', "").contains(pristine.host());
        let lets_through = |pattern: &Pattern| {
            paths().all(|it| pattern.is_match(&it)) || names_host(pattern) && urls().all(|it| pattern.is_match(&it))
        };
        let has_allowed_path = |allow: &List| allow.paths_for(country).any(lets_through);
        allow.is_some_and(has_allowed_path)
            || !self.deny.names(country) && allow.is_none_or(|allow| allow.names(country))
    }
}

impl List {
    fn read(node: &Value) -> Result<Option<Self>> {
        check_keys(node, &["country", "ip", "regex"])?;
        let country = |code: &str| match code.len() == 2 && code.bytes().all(|byte| byte.is_ascii_alphanumeric()) {
            true => Ok(code.to_ascii_uppercase()),
            false => Err(format!("{code:?} is not the two letters of a country")),
        };
        let path = |rule: &Value| match scalars(rule).collect::<Vec<_>>()[..] {
            [ref countries @ .., text] if !countries.is_empty() => {
                Ok((countries.iter().copied().map(country).collect::<Result<_, _>>()?, pattern(text)?))
            }
            _ => Err("expected each regex as [COUNTRY, …, PATTERN]".into()),
        };
        let list = Self {
            countries: scalars(&node["country"]).map(country).collect::<Result<_, _>>()?,
            addresses: Addresses::parse(&scalars(&node["ip"]).collect::<Vec<_>>().join(","))?,
            paths: node["regex"].as_array().into_iter().flatten().map(path).collect::<Result<_>>()?,
        };
        Ok(Some(list).filter(|_| !node.is_null()))
    }

    fn names(&self, country: &str) -> bool {
        self.countries.iter().any(|own| own == country)
    }

    fn paths_for(&self, country: &str) -> impl Iterator<Item = &Pattern> {
        self.paths.iter().filter(move |(countries, _)| countries.iter().any(|own| own == country)).map(|(_, it)| it)
    }
}

/// `start` and `path`, in each way that an origin may read them.
fn spellings(start: &[u8], path: &[u8]) -> Vec<Vec<u8>> {
    let text = [start, path].concat();
    let mut all = other_spellings(&text, start.len());
    all.push(text);
    all
}

/// A key that is misspelt would guard nothing.
fn check_keys(node: &Value, known: &[&str]) -> Result<()> {
    let unknown = node.as_object().into_iter().flat_map(|it| it.keys()).find(|key| !known.contains(&key.as_str()));
    match unknown {
        None if node.is_object() || node.is_null() => Ok(()),
        _ => {
            Err(format!("expected the keys {}, not {}", known.join(", "), unknown.map_or("a list or a value", |it| it))
                .into())
        }
    }
}

impl Plugin for MaxmindAcl {
    fn hooks(&self) -> Hooks {
        Hook::Remap.into()
    }

    async fn handle(&self, _: Hook, transaction: &Transaction) -> Result<Flow> {
        if self.allows(transaction) {
            return Ok(Flow::Continue);
        }
        self.page.iter().for_each(|page| transaction.set_error_body("text/html", page.clone()));
        transaction.set_status(403);
        Ok(Flow::Refuse)
    }
}
