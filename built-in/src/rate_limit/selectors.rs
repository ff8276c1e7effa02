//! The limits on TLS connections: the options of Traffic Server 9.2, and the YAML file of 10.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use ringroad_plugins::{Core, Result, Setup};
use serde_json::Value;

use super::limiter::{Limiter, Limits, Permit};
use super::reputation::{Reputation, Settings};
use crate::syntax::{Addresses, number, options, scalars};

const OPTIONS: [&str; 12] = [
    "--limit =",
    "--queue =",
    "--maxage =",
    "--prefix =",
    "--tag =",
    "--iprep_maxage =",
    "--iprep_buckets =",
    "--iprep_bucketsize =",
    "--iprep_percentage =",
    "--iprep_permablock_limit =",
    "--iprep_permablock_pressure =",
    "--iprep_permablock_maxage =",
];

pub struct Selector {
    pub names: Vec<String>,
    pub exempt: Addresses,
    limiter: Arc<Limiter>,
    reputation: Option<Arc<Reputation>>,
}

impl Selector {
    pub async fn admit(&self, client: IpAddr, core: &Core) -> Option<Permit> {
        if self.reputation.as_ref().is_some_and(|it| !it.admits(client, self.limiter.load_percent(), Instant::now())) {
            self.limiter.note_rejection();
            return None;
        }
        match self.limiter.try_enter() {
            None => self.limiter.wait(core).await.0,
            permit => permit,
        }
    }
}

pub fn read(setup: &mut Setup<'_>) -> Result<Vec<Selector>> {
    let [first, ..] = setup.arguments() else { return Err("expected SNI= and names, or the name of a file".into()) };
    let Some((_, names)) = first.split_once('=').filter(|(kind, _)| kind.eq_ignore_ascii_case("SNI")) else {
        let root = setup.read_yaml(first)?;
        return from_yaml(&root).map_err(|error| error.at(first, 0));
    };
    let (mut limits, mut reputation) = (Limits::default(), None);
    for (name, value) in options(setup, &OPTIONS)?.into_iter().filter(|(name, _)| !name.is_empty()) {
        match name.strip_prefix("--iprep_") {
            Some(name) => set(reputation.get_or_insert_default(), name, value)?,
            None => limits.set(name, value)?,
        }
    }
    let selector = |name: &str| {
        let (limiter, reputation) =
            (Limiter::new(limits.clone(), "sni", name)?, reputation.map(Reputation::new).map(Arc::new));
        Ok(Selector { names: vec![name.to_ascii_lowercase()], exempt: Addresses::default(), limiter, reputation })
    };
    names.split(',').filter(|name| !name.is_empty()).map(selector).collect()
}

fn from_yaml(root: &Value) -> Result<Vec<Selector>> {
    let items = |key: &str| root[key].as_array().into_iter().flatten();
    let mut reputations = Vec::new();
    for node in items("ip-rep") {
        let (mut settings, block) = (Settings::default(), &node["perma-block"]);
        for (name, value) in [
            ("buckets", &node["buckets"]),
            ("bucketsize", &node["size"]),
            ("percentage", &node["percentage"]),
            ("maxage", &node["max-age"]),
            ("permablock_limit", &block["limit"]),
            ("permablock_pressure", &block["threshold"]),
            ("permablock_maxage", &block["max-age"]),
        ] {
            value.as_str().map_or(Ok(()), |value| set(&mut settings, name, value))?;
        }
        reputations.push((&node["name"], Arc::new(Reputation::new(settings))));
    }
    let selector = |node: &Value| {
        let (name, mut limits) = (node["sni"].as_str().ok_or("each selector needs an `sni`")?, Limits::default());
        // A queue with no size has no limit of its own; the limit on connections bounds it.
        limits.queue = if node["queue"].is_object() { usize::MAX } else { 0 };
        let (queue, metrics) = (&node["queue"], &node["metrics"]);
        let values = [&node["limit"], &node["rate"], &queue["size"], &metrics["prefix"], &metrics["tag"]];
        for (option, value) in ["--limit", "--rate", "--queue", "--prefix", "--tag"].into_iter().zip(values) {
            value.as_str().map_or(Ok(()), |value| limits.set(option, value))?;
        }
        limits.max_age = queue["max-age"].as_str().map_or(Ok(Duration::ZERO), seconds)?;
        let missing = |key: &str| format!("the {key} of {name} names nothing that is defined");
        let reputation = reputations.iter().find(|(name, _)| **name == node["ip-rep"]).map(|(_, it)| it.clone());
        let exempt = items("lists").find(|list| list["name"] == node["exclude"]).map(|list| &list["cidr"]);
        for (key, is_found) in [("ip-rep", reputation.is_some()), ("exclude", exempt.is_some())] {
            if node[key].is_string() && !is_found {
                return Err(missing(key).into());
            }
        }
        let exempt = Addresses::parse(&exempt.into_iter().flat_map(scalars).collect::<Vec<_>>().join(","))?;
        let names = [name].into_iter().chain(scalars(&node["aliases"])).map(str::to_ascii_lowercase).collect();
        Ok(Selector { names, exempt, limiter: Limiter::new(limits, "sni", name)?, reputation })
    };
    root["selector"].as_array().ok_or("expected a list under `selector`")?.iter().map(selector).collect()
}

fn set(settings: &mut Settings, name: &str, value: &str) -> Result<()> {
    match name {
        "buckets" => settings.ranks = number(value, 1..=100)?,
        "bucketsize" => settings.size_bits = number(value, 1..=32)?,
        "percentage" => settings.load_percent = number(value, 0..=100)?,
        "maxage" => settings.max_age = seconds(value)?,
        "permablock_limit" => settings.block_count = number(value, 0..=u64::MAX)?,
        "permablock_pressure" => settings.block_pressure = number(value, 0..=100)?,
        _ => settings.block_time = seconds(value)?,
    }
    Ok(())
}

fn seconds(text: &str) -> Result<Duration> {
    number(text, 0..=u32::MAX.into()).map(Duration::from_secs)
}
