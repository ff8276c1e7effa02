//! `maxmind_acl.so`: allows and denies clients by their country, their network and their path.

use std::sync::Arc;

use ringroad_plugins::{Bytes, Flow, Hook, Hooks, Pattern, Plugin, Result, Scope, Setup, Transaction};
use serde_json::Value;

use crate::geo::Database;
use crate::spelling::other_spellings;
use crate::syntax::{Addresses, expect_scope, pattern, scalars, switch};

/// The keys under `anonymous`, each with its field in the database.
const ANONYMOUS: [(&str, &str); 6] = [
    ("ip", "is_anonymous"),
    ("vpn", "is_anonymous_vpn"),
    ("hosting", "is_hosting_provider"),
    ("public", "is_public_proxy"),
    ("tor", "is_tor_exit_node"),
    ("residential", "is_residential_proxy"),
];

pub struct MaxmindAcl {
    database: Arc<Database>,
    /// Without it, whoever is in the database and is not denied is allowed.
    allow: Option<List>,
    deny: List,
    /// A client with one of these fields set is denied.
    anonymous: Vec<&'static str>,
    page: Option<Bytes>,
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
        check_keys(node, &["database", "allow", "deny", "html", "anonymous"])?;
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
        Ok(Self { database, allow, deny: deny.unwrap_or_default(), anonymous, page: page.map(Into::into) })
    }

    /// Addresses come first, then paths, then countries.
    fn allows(&self, transaction: &Transaction) -> bool {
        let (client, request, allow) = (transaction.client().ip(), transaction.request(), self.allow.as_ref());
        if allow.is_some_and(|allow| allow.addresses.contains(client)) {
            return true;
        }
        let is_anonymous = || self.anonymous.iter().any(|field| self.database.get(client, &[field]) == Some(true));
        if self.deny.addresses.contains(client) || !self.database.knows(client) || is_anonymous() {
            return false;
        }
        let (country, path) = (self.database.country(client).unwrap_or_default(), request.url.path());
        let others = other_spellings(path, 0);
        let spellings = || others.iter().map(Vec::as_slice).chain([path]).map(|it| it.get(1..).unwrap_or_default());
        if self.deny.paths_for(country).any(|denied| spellings().any(|path| denied.matches(path) != Ok(false))) {
            return false;
        }
        let has_allowed_path =
            |allow: &List| allow.paths_for(country).any(|it| spellings().all(|path| it.is_match(path)));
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
