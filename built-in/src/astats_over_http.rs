//! `astats_over_http.so`: the metrics and the host's load, as Traffic Control's monitor polls them.

use std::fs;
use std::net::IpAddr;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use ringroad_plugins::{
    Bytes, Error, Event, Flow, Hook, Hooks, MetricValue, Plugin, Reading, Response, Result, Scope, Setup, Transaction,
};
use serde_json::{Map, Value, json};

use crate::compress::Coding;
use crate::syntax::{Addresses, bare_path, expect_scope, lines, number, query_pairs, unix_seconds, value_among};

const FILE: &str = "astats.config";

static RELOADS: AtomicU64 = AtomicU64::new(0);
static LAST_RELOAD_UNIX_SECONDS: AtomicU64 = AtomicU64::new(0);

pub struct Astats {
    path: Vec<u8>,
    /// Without any list, only this host is allowed.
    allowed: Vec<Addresses>,
    /// A bit for each kind of metric: 2 for the process's, 4 for the node's, and 32 for plugins'.
    kinds: u64,
    loaded_unix_seconds: u64,
}

/// What one request asks for.
#[derive(Clone)]
struct Question {
    /// Only the metrics with this in their names are given. `system` stands for none.
    application: String,
    interface: Option<String>,
    is_csv: bool,
    kinds: u64,
    loaded_unix_seconds: u64,
}

impl Astats {
    pub fn new(setup: &mut Setup<'_>) -> Result<Self> {
        expect_scope(setup, Scope::Global)?;
        let mut plugin =
            Self { path: b"_astats".into(), allowed: Vec::new(), kinds: 34, loaded_unix_seconds: unix_seconds() };
        let text = setup.read_text(FILE).unwrap_or_else(|error| {
            setup.warn(format_args!("only this host is answered: {error}"));
            String::new()
        });
        for (line_number, line) in lines(&text) {
            let at_line = |error: Error| error.at(FILE, line_number).in_guard();
            match line.split_once('=').map(|(name, value)| (name.trim(), value.trim())) {
                Some(("path", path)) => plugin.path = bare_path(path.as_bytes()).into(),
                Some(("allow_ip" | "allow_ip6", list)) => plugin.allowed.push(Addresses::parse(list).map_err(at_line)?),
                // Traffic Control's own plugin reads the number as hexadecimal.
                Some(("record_types", kinds)) => match u64::from_str_radix(kinds.trim_start_matches("0x"), 16) {
                    Ok(kinds) => plugin.kinds = kinds,
                    Err(_) => plugin.kinds = number(kinds, 0..=u64::MAX).map_err(at_line)?,
                },
                _ => setup.warn_at(FILE, line_number, "this line is no known setting, and is ignored"),
            }
        }
        Ok(plugin)
    }

    fn allows(&self, client: IpAddr) -> bool {
        self.allowed.iter().any(|list| list.contains(client)) || self.allowed.is_empty() && client.is_loopback()
    }
}

impl Question {
    fn metrics(&self, reading: &Reading) -> Map<String, Value> {
        let kind_of = |name: &str| match name.strip_prefix("proxy.") {
            Some(rest) => {
                if rest.starts_with("node.") {
                    4
                } else {
                    2
                }
            }
            None => 32,
        };
        let is_wanted = |name: &str| self.kinds & kind_of(name) != 0 && name.contains(&self.application);
        let wanted = reading.values().into_iter().filter(|(name, _)| is_wanted(name));
        let typed = wanted.map(|(name, value)| match value {
            MetricValue::Int(number) => (name, number.into()),
            MetricValue::Float(number) => (name, number.into()),
            MetricValue::Text(text) => (name, text.into()),
        });
        typed.chain([("server".into(), env!("CARGO_PKG_VERSION").into())]).collect()
    }

    fn system(&self) -> Map<String, Value> {
        let read = |path: &str| fs::read_to_string(path).unwrap_or_default().trim().to_owned();
        let (reloads, last) = (RELOADS.load(Relaxed), LAST_RELOAD_UNIX_SECONDS.load(Relaxed));
        let mut system = Map::new();
        if let Some(name) = &self.interface {
            let (devices, start) = (read("/proc/net/dev"), format!("{name}:"));
            let line = devices.lines().map(str::trim).find(|line| line.starts_with(&start));
            // Only the name of a device that exists becomes part of a path.
            let speed = line.and_then(|_| read(&format!("/sys/class/net/{name}/speed")).parse::<i64>().ok());
            system.insert("inf.name".into(), json!(name));
            system.insert("inf.speed".into(), json!(speed.unwrap_or(0)));
            system.insert("proc.net.dev".into(), json!(line.unwrap_or_default()));
        }
        let rest = [
            ("proc.loadavg", json!(read("/proc/loadavg"))),
            ("configReloadRequests", json!(reloads)),
            ("lastReloadRequest", json!(last)),
            ("configReloads", json!(reloads)),
            ("lastReload", json!(last)),
            ("astatsLoad", json!(self.loaded_unix_seconds)),
            ("something", json!("here")),
        ];
        system.extend(rest.map(|(name, value)| (name.into(), value)));
        system
    }

    fn render(&self, reading: &Reading) -> String {
        let (metrics, system) = (self.metrics(reading), self.system());
        if !self.is_csv {
            return format!("{:#}\n", json!({"ats": metrics, "system": system}));
        }
        let text =
            |value: &Value| value.as_str().map_or_else(|| value.to_string(), |text| text.replace(['\n', '\r'], " "));
        metrics.iter().chain(&system).map(|(name, value)| format!("{name},{}\n", text(value))).collect()
    }
}

impl Plugin for Astats {
    fn hooks(&self) -> Hooks {
        Hook::ReadRequest.into()
    }

    fn concerns(&self, path_and_query: &[u8], _: &dyn Fn(&str) -> bool) -> bool {
        bare_path(path_and_query) == self.path
    }

    fn notice(&self, event: Event<'_>) -> Result<()> {
        if event == Event::Reloaded {
            RELOADS.fetch_add(1, Relaxed);
            LAST_RELOAD_UNIX_SECONDS.store(unix_seconds(), Relaxed);
        }
        Ok(())
    }

    async fn handle(&self, _: Hook, transaction: &Transaction) -> Result<Flow> {
        let request = transaction.request();
        if bare_path(request.url.path()) != self.path || !self.allows(transaction.client().ip()) {
            return Ok(Flow::Continue);
        }
        let parameter =
            |name: &str| value_among(query_pairs(&request.url), name.as_bytes()).map(String::from_utf8_lossy);
        let question = Question {
            application: parameter("application").unwrap_or_default().into(),
            interface: parameter("inf.name").map(Into::into),
            is_csv: request.fields.get("Accept").is_some_and(|it| it.eq_ignore_ascii_case(b"text/csv")),
            kinds: self.kinds,
            loaded_unix_seconds: self.loaded_unix_seconds,
        };
        let coding =
            [Coding::Brotli, Coding::Gzip, Coding::Deflate].into_iter().find(|it| it.is_accepted(&request.fields));
        transaction.intercept(async move |transaction, _, _| {
            let (core, mut response, question) = (transaction.core(), Response::new(200), question.clone());
            response.fields.set("Content-Type", if question.is_csv { "text/csv" } else { "text/json" })?;
            response.fields.set("Cache-Control", "no-cache")?;
            coding.iter().try_for_each(|coding| response.fields.set("Content-Encoding", coding.name()))?;
            let reading = core.metrics().await?;
            let body = core.blocking(move || {
                let text = Bytes::from(question.render(&reading.without_paths()));
                coding.map_or_else(|| Ok(text.clone()), |coding| coding.encode(&text))
            });
            Ok((response, body.await??.into()))
        })?;
        Ok(Flow::Continue)
    }
}
