//! `stats_over_http.so`: the metrics, at a path of the proxy's own ports.

mod prometheus;

use std::net::IpAddr;
use std::path::Path;

use super::compress::Coding;
use super::syntax::{Addresses, bare_path, check_characters, expect_scope, lines, options, without_comment};
use ringroad_plugins::{
    Bytes, Error, Flow, Hook, Hooks, MetricValue, Plugin, Reading, Response, Result, Scope, Setup, Transaction,
};

pub struct StatsOverHttp {
    path: Vec<u8>,
    json: Format,
    /// Without any list, everyone is allowed. With one, only those in a list are, whatever their address family.
    allowed: Vec<Addresses>,
}

#[derive(Clone, Copy)]
enum Format {
    Json,
    JsonWithNumbers,
    Csv,
    Prometheus,
    PrometheusWithLabels,
}

impl StatsOverHttp {
    pub fn new(setup: &mut Setup<'_>) -> Result<Self> {
        expect_scope(setup, Scope::Global)?;
        let mut plugin = Self { path: b"_stats".into(), json: Format::Json, allowed: Vec::new() };
        for (name, value) in options(setup, &["--integer-counters -i", "--wrap-counters -w"])? {
            match name {
                "--integer-counters" => plugin.json = Format::JsonWithNumbers,
                // Every counter is a signed number of 64 bits already, which is all that this asks.
                "--wrap-counters" => {}
                "" if names_file(setup, value) => plugin.read(setup, value).map_err(Error::in_guard)?,
                _ => plugin.path = bare_path(value.as_bytes()).into(),
            }
        }
        Ok(plugin)
    }

    fn read(&mut self, setup: &mut Setup<'_>, file: &str) -> Result<()> {
        let text = setup.read_text(file)?;
        if lines(&text).next().is_none() {
            return Err(Error::new("the file is empty, so it would allow everyone; add allow_ip= or path=").at(file, 0));
        }
        for (number, line) in lines(&text) {
            let line = without_comment(line);
            check_characters(line).map_err(|error| error.at(file, number))?;
            match line.split_once('=').map(|(name, value)| (name.trim(), value.trim())) {
                Some(("path", path)) if !path.contains(char::is_whitespace) && !path.contains('=') => {
                    self.path = bare_path(path.as_bytes()).into();
                }
                Some(("allow_ip" | "allow_ip6", list)) => {
                    self.allowed.push(Addresses::parse(list).map_err(|error| error.at(file, number))?);
                }
                Some(("record_types", types)) if !types.contains('=') => {
                    setup.warn_at(file, number, "record_types has no effect: all metrics are shown")
                }
                _ => return Err(Error::new("expected one of path=, allow_ip= and allow_ip6=").at(file, number)),
            }
        }
        Ok(())
    }

    fn allows(&self, client: IpAddr) -> bool {
        self.allowed.is_empty() || self.allowed.iter().any(|list| list.contains(client))
    }

    /// Nothing for a path that is not the plugin's. An ending such as `/csv` overrules what is `accepted`.
    fn format_for(&self, path_and_query: &[u8], accepted: &[u8]) -> Option<Format> {
        let accepts = |kind: &str| accepted.eq_ignore_ascii_case(kind.as_bytes());
        Some(match bare_path(path_and_query).strip_prefix(&*self.path)? {
            b"" if accepts("text/csv") => Format::Csv,
            b"" if accepts("text/plain; version=0.0.4") => Format::Prometheus,
            b"" if accepts("text/plain; version=2.0.0") => Format::PrometheusWithLabels,
            b"" | b"/json" => self.json,
            b"/csv" => Format::Csv,
            b"/prometheus" => Format::Prometheus,
            b"/prometheus_v2" => Format::PrometheusWithLabels,
            _ => return None,
        })
    }
}

/// Whether the argument is meant as a file, and not as the path to serve at. A missing file must not be taken for a
/// path, since everyone would be served there.
fn names_file(setup: &mut Setup<'_>, argument: &str) -> bool {
    let (name, path) = (Path::new(argument), setup.path(argument));
    let has_extension = name.extension().is_some_and(|extension| extension != "json" && extension != "csv");
    let is_in_folder = argument.trim_matches('/').contains('/') && path.parent().is_some_and(Path::is_dir);
    // Trying to read it also makes a reload notice a file that has appeared.
    setup.read(argument).is_ok()
        || path.file_name().is_some() && path.symlink_metadata().is_ok()
        || has_extension
        || is_in_folder
        || setup.was_read_before(argument)
}

impl Plugin for StatsOverHttp {
    fn hooks(&self) -> Hooks {
        Hook::ReadRequest.into()
    }

    fn concerns(&self, path_and_query: &[u8], _: &dyn Fn(&str) -> bool) -> bool {
        self.format_for(path_and_query, b"").is_some()
    }

    async fn handle(&self, _: Hook, transaction: &Transaction) -> Result<Flow> {
        let (request, client) = (transaction.request(), transaction.connection().client.ip());
        let format = self.format_for(request.url.path(), &request.fields.get("Accept").unwrap_or_default());
        let Some(format) = format.filter(|_| self.allows(client)) else { return Ok(Flow::Continue) };
        let coding =
            [Coding::Brotli, Coding::Gzip, Coding::Deflate].into_iter().find(|it| it.is_accepted(&request.fields));
        transaction.intercept(async move |transaction, _, _| {
            let (core, mut response) = (transaction.core(), Response::new(200));
            response.fields.set("Content-Type", format.content_type())?;
            response.fields.set("Cache-Control", "no-cache")?;
            coding.iter().try_for_each(|coding| response.fields.set("Content-Encoding", coding.name()))?;
            let reading = core.metrics().await?;
            let body = core.blocking(move || {
                let text = format.render(&reading.without_paths());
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
            Self::PrometheusWithLabels => "text/plain; version=2.0.0; charset=utf-8",
        }
    }

    fn render(self, reading: &Reading) -> String {
        let (version, quote) = (env!("CARGO_PKG_VERSION"), serde_json::Value::String);
        let now = ("current_time_epoch_ms".into(), MetricValue::Int(jiff::Timestamp::now().as_millisecond()));
        let values = || reading.values().into_iter().chain([now]);
        match self {
            Self::Prometheus => reading.prometheus() + &prometheus::render(reading, prometheus::flat),
            Self::PrometheusWithLabels => prometheus::render(reading, prometheus::labelled),
            Self::Json | Self::JsonWithNumbers => {
                let lines = values().map(|(name, value)| match (self, value.number()) {
                    (Self::JsonWithNumbers, Some(number)) if number.is_finite() => {
                        format!("{}: {value},\n", quote(name))
                    }
                    _ => format!("{}: {},\n", quote(name), quote(value.to_string())),
                });
                format!("{{ \"global\": {{\n{}\"server\": \"{version}\"\n  }}\n}}\n", lines.collect::<String>())
            }
            Self::Csv => {
                let cell = |text: String| match text.contains([',', '"', '\n', '\r']) {
                    true => format!("\"{}\"", text.replace('"', "\"\"")),
                    false => text,
                };
                let lines = values().map(|(name, it)| format!("{},{}\n", cell(name), cell(it.to_string())));
                lines.chain([format!("version,{version}\n")]).collect()
            }
        }
    }
}
