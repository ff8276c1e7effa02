//! `stats_over_http.so`: the metrics, at a path of the proxy's own ports.

use super::compress::Coding;
use super::syntax::{Addresses, bare_path, expect_scope, lines, options, unknown_option};
use crate::{
    Bytes, Fields, Flow, Hook, Hooks, MetricValue, Plugin, Reading, Response, Result, Scope, Setup, Transaction,
};

pub struct StatsOverHttp {
    path: Vec<u8>,
    json: Format,
    /// For each family, anyone is allowed unless there is a list.
    allowed_v4: Option<Addresses>,
    allowed_v6: Option<Addresses>,
}

#[derive(Clone, Copy)]
enum Format {
    Json,
    JsonWithNumbers,
    Csv,
    Prometheus,
}

impl StatsOverHttp {
    pub fn new(setup: &mut Setup<'_>) -> Result<Self> {
        expect_scope(setup, Scope::Global)?;
        let mut plugin = Self { path: b"_stats".into(), json: Format::Json, allowed_v4: None, allowed_v6: None };
        for (name, value) in options(setup.arguments(), &[])? {
            match name {
                "--integer-counters" | "-i" => plugin.json = Format::JsonWithNumbers,
                // Every counter is a signed number of 64 bits already, which is all that this asks.
                "--wrap-counters" | "-w" => {}
                "" => match setup.read_text(value) {
                    Ok(text) => plugin.read(setup, value, &text)?,
                    Err(error) if setup.path(value).is_file() => return Err(error),
                    Err(_) => plugin.path = bare_path(value.as_bytes()).into(),
                },
                _ => return Err(unknown_option(name, value)),
            }
        }
        Ok(plugin)
    }

    fn read(&mut self, setup: &mut Setup<'_>, file: &str, text: &str) -> Result<()> {
        for (number, line) in lines(text) {
            let addresses = |list| Addresses::parse(list).map(Some).map_err(|error| error.at(file, number));
            match line.split_once('=').map(|(name, value)| (name.trim(), value.trim())) {
                Some(("path", path)) => self.path = bare_path(path.as_bytes()).into(),
                Some(("allow_ip", list)) => self.allowed_v4 = addresses(list)?,
                Some(("allow_ip6", list)) => self.allowed_v6 = addresses(list)?,
                Some(("record_types", _)) => {
                    setup.warn_at(file, number, "record_types has no effect: all metrics are shown")
                }
                _ => return Err(crate::Error::new("expected path=, allow_ip= or allow_ip6=").at(file, number)),
            }
        }
        Ok(())
    }

    fn format_for(&self, request: &Fields) -> Format {
        match request.get("Accept").as_deref() {
            Some(accepted) if accepted.eq_ignore_ascii_case(b"text/csv") => Format::Csv,
            Some(b"text/plain; version=0.0.4") => Format::Prometheus,
            _ => self.json,
        }
    }
}

impl Plugin for StatsOverHttp {
    fn hooks(&self) -> Hooks {
        Hook::ReadRequest.into()
    }

    fn concerns(&self, path_and_query: &[u8], _: &dyn Fn(&str) -> bool) -> bool {
        bare_path(path_and_query) == self.path
    }

    async fn handle(&self, _: Hook, transaction: &Transaction) -> Result<Flow> {
        let (request, client) = (transaction.request(), transaction.connection().client.ip());
        let allowed = if client.is_ipv4() { &self.allowed_v4 } else { &self.allowed_v6 };
        if bare_path(request.url.path()) != self.path || allowed.as_ref().is_some_and(|list| !list.contains(client)) {
            return Ok(Flow::Continue);
        }
        let format = self.format_for(&request.fields);
        let coding =
            [Coding::Brotli, Coding::Gzip, Coding::Deflate].into_iter().find(|it| it.is_accepted(&request.fields));
        transaction.intercept(async move |transaction, _, _| {
            let (core, mut response) = (transaction.core(), Response::new(200));
            response.fields.set("Content-Type", format.content_type())?;
            response.fields.set("Cache-Control", "no-cache")?;
            coding.iter().try_for_each(|coding| response.fields.set("Content-Encoding", coding.name()))?;
            let reading = core.metrics().await?;
            let body = core.blocking(move || {
                let text = format.render(&reading);
                coding.map_or_else(|| Ok(Bytes::from(text.clone())), |coding| coding.encode(text.as_bytes()))
            });
            Ok((response, body.await??.into()))
        })?;
        Ok(Flow::Continue)
    }
}

impl Format {
    fn content_type(self) -> &'static str {
        match self {
            Self::Json | Self::JsonWithNumbers => "text/json",
            Self::Csv => "text/csv",
            Self::Prometheus => "text/plain; version=0.0.4; charset=utf-8",
        }
    }

    fn render(self, reading: &Reading) -> String {
        let (version, quote) = (env!("CARGO_PKG_VERSION"), serde_json::Value::String);
        match self {
            Self::Json => reading.json(),
            Self::Prometheus => reading.prometheus(),
            Self::JsonWithNumbers => {
                let lines = reading.values().into_iter().map(|(name, value)| match value {
                    MetricValue::Int(number) => format!("{}: {number},\n", quote(name)),
                    MetricValue::Float(number) if number.is_finite() => format!("{}: {value},\n", quote(name)),
                    _ => format!("{}: {},\n", quote(name), quote(value.to_string())),
                });
                format!("{{ \"global\": {{\n{}\"server\": \"{version}\"\n  }}\n}}\n", lines.collect::<String>())
            }
            Self::Csv => {
                let cell = |text: String| match text.contains([',', '"', '\n', '\r']) {
                    true => format!("\"{}\"", text.replace('"', "\"\"")),
                    false => text,
                };
                let lines =
                    reading.values().into_iter().map(|(name, it)| format!("{},{}\n", cell(name), cell(it.to_string())));
                lines.chain([format!("version,{version}\n")]).collect()
            }
        }
    }
}
