//! The limits on TLS connections: the options of Traffic Server 9.2, and the YAML file of 10.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use ringroad_plugins::{Core, Result, Setup};
use serde_json::Value;

use super::limiter::{Limiter, Limits, Permit};
use super::reputation::{Reputation, Settings};
use crate::options::leading_number;
use crate::syntax::{Addresses, options, scalars};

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
const SECTIONS: [&str; 3] = ["selector", "ip-rep", "lists"];

pub struct Selector {
    pub names: Vec<String>,
    pub exempt: Addresses,
    limiter: Arc<Limiter>,
    reputation: Option<Arc<Reputation>>,
}

impl Selector {
    /// Whether it is for every name that no other has.
    pub fn is_default(&self) -> bool {
        self.names.first().is_some_and(|name| name == "*" || name == "default")
    }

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
        return from_yaml(&root, &mut |why| setup.warn_at(first, 0, why)).map_err(|error| error.at(first, 0));
    };
    let (mut limits, mut reputation) = (Vec::new(), None);
    for (name, value) in options(setup, &OPTIONS)?.into_iter().filter(|(name, _)| !name.is_empty()) {
        match name.strip_prefix("--iprep_") {
            Some(name) => set(reputation.get_or_insert_default(), name, value, &mut |why| setup.warn(why))?,
            None => limits.push((name, value)),
        }
    }
    let limits = Limits::from_options(&limits, &mut |why| setup.warn(why))?;
    let reputation = reputation.filter(is_on);
    let selector = |name: &str| {
        let (limiter, reputation) =
            (Limiter::new(limits.clone(), "sni", name)?, reputation.map(Reputation::new).map(Arc::new));
        Ok(Selector { names: vec![name.to_ascii_lowercase()], exempt: Addresses::default(), limiter, reputation })
    };
    names.split(',').filter(|name| !name.is_empty()).map(selector).collect()
}

fn from_yaml(root: &Value, warn: &mut dyn FnMut(String)) -> Result<Vec<Selector>> {
    let items = |key: &str| root[key].as_array().into_iter().flatten();
    let mut reputations = Vec::new();
    for node in items("ip-rep") {
        let (mut settings, block) = (Settings::default(), &node["perma-block"]);
        for (name, value) in [
            ("buckets", &node["buckets"]),
            ("bucketsize", &node["size"]),
            ("percentage", &node["percentage"]),
            ("maxage", max_age(node)),
            ("permablock_limit", &block["limit"]),
            ("permablock_pressure", &block["threshold"]),
            ("permablock_maxage", max_age(block)),
        ] {
            value.as_str().map_or(Ok(()), |value| set(&mut settings, name, value, warn))?;
        }
        reputations.push((&node["name"], Some(settings).filter(is_on).map(Reputation::new).map(Arc::new)));
    }
    if items("selector").next().is_none() {
        warn("nothing is limited: expected a list under `selector`".into());
    }
    let selector = |node: &Value| {
        let (name, mut limits) = (node["sni"].as_str().ok_or("each selector needs an `sni`")?, Limits::default());
        // A queue with no size has no limit of its own; the limit on connections bounds it.
        limits.queue = if node["queue"].is_object() { usize::MAX } else { 0 };
        let (queue, metrics) = (&node["queue"], &node["metrics"]);
        let values = [&node["limit"], &node["rate"], &queue["size"], &metrics["prefix"], &metrics["tag"]];
        for (option, value) in ["--limit", "--rate", "--queue", "--prefix", "--tag"].into_iter().zip(values) {
            value.as_str().map_or(Ok(()), |value| limits.set(option, value, warn))?;
        }
        limits.max_age = max_age(queue).as_str().map_or(Ok(Duration::ZERO), |it| seconds(it, warn))?;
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
        Ok(Selector { names, exempt, limiter: Limiter::new(limits, "sni", name)?, reputation: reputation.flatten() })
    };
    match root.as_object().into_iter().flat_map(|it| it.keys()).find(|key| !SECTIONS.contains(&key.as_str())) {
        Some(key) if root["selector"].is_null() => Err(format!("expected a list under `selector`, not {key:?}").into()),
        _ if root["selector"].is_object() => Err("expected a list under `selector`".into()),
        _ => items("selector").map(selector).collect(),
    }
}

/// Traffic Server's manual spells it with a hyphen, and its code with an underscore.
fn max_age(node: &Value) -> &Value {
    node.get("max_age").unwrap_or(&node["max-age"])
}

fn is_on(settings: &Settings) -> bool {
    settings.ranks > 0 && settings.size_bits > 0
}

fn set(settings: &mut Settings, name: &str, value: &str, warn: &mut dyn FnMut(String)) -> Result<()> {
    match name {
        "buckets" => settings.ranks = leading_number(value, 0..=100, warn)?,
        "bucketsize" => settings.size_bits = leading_number(value, 0..=32, warn)?,
        "percentage" => settings.load_percent = leading_number(value, 0..=100, warn)?,
        "maxage" => settings.max_age = seconds(value, warn)?,
        "permablock_limit" => settings.block_count = leading_number(value, 0..=u64::MAX, warn)?,
        "permablock_pressure" => settings.block_pressure = leading_number(value, 0..=100, warn)?,
        _ => settings.block_time = seconds(value, warn)?,
    }
    Ok(())
}

fn seconds(text: &str, warn: &mut dyn FnMut(String)) -> Result<Duration> {
    leading_number(text, 0..=u32::MAX.into(), warn).map(Duration::from_secs)
}
