//! A configuration folder and a transaction, for tests.

#![allow(dead_code, reason = "each test program uses a part")]

use std::fs;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use ringroad_config::{Config, Environment};
use ringroad_telemetry::*;
use tempfile::TempDir;

pub struct Folder(TempDir);

impl Folder {
    /// With no limit on space, so that a nearly full disk deletes nothing.
    pub fn new() -> Folder {
        Folder(TempDir::new().unwrap()).records(&["log.logfile_dir STRING logs", "log.max_space_mb_headroom INT 0"])
    }

    pub fn with(self, name: &str, text: &str) -> Folder {
        fs::write(self.0.path().join(name), text).unwrap();
        self
    }

    /// Adds lines such as `log.hostname STRING edge`.
    pub fn records(self, lines: &[&str]) -> Folder {
        let before = fs::read_to_string(self.0.path().join("records.config")).unwrap_or_default();
        self.with(
            "records.config",
            &lines.iter().fold(before, |all, line| format!("{all}CONFIG proxy.config.{line}\n")),
        )
    }

    /// One log, `a.log`. The arguments are keys of its format and of the log itself.
    pub fn log(self, format: &str, log: &str) -> Folder {
        self.logging(&format!("formats: [{{name: f, {format}}}], logs: [{{filename: a, format: f, {log}}}]"))
    }

    pub fn logging(self, keys: &str) -> Folder {
        self.with("logging.yaml", &format!("logging: {{{keys}}}"))
    }

    pub fn formulas(self, formulas: &str) -> Folder {
        self.with("stats.config.xml", &format!("<all>{formulas}</all>"))
    }

    #[track_caller]
    pub fn config(&self) -> Config {
        let (config, problems) = Config::load(self.0.path(), &Environment::default());
        config.unwrap_or_else(|| panic!("{problems:#?}"))
    }

    pub fn start(&self) -> (Telemetry, Core) {
        let (telemetry, logs) = Telemetry::start(&self.config()).unwrap();
        (telemetry, Core::new(0, 1, logs))
    }

    /// What `a.log` holds after these transactions and a stop.
    pub fn logged(&self, transactions: &[Sample]) -> Vec<u8> {
        let (telemetry, core) = self.start();
        transactions.iter().for_each(|transaction| core.log(transaction, None));
        drop(core);
        settle(&telemetry);
        fs::read(self.path("a.log")).unwrap_or_default()
    }

    /// In the folder for logs.
    pub fn path(&self, name: &str) -> PathBuf {
        let logs = self.0.path().join("logs");
        fs::create_dir_all(&logs).unwrap();
        logs.join(name)
    }

    pub fn read(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap_or_default()
    }

    pub fn names(&self) -> Vec<String> {
        let entries = fs::read_dir(self.path("")).unwrap();
        let mut names: Vec<_> = entries.map(|entry| entry.unwrap().file_name().into_string().unwrap()).collect();
        names.sort();
        names
    }
}

/// A flush gives up after a time, which a loaded machine may need. One that is quick was complete.
pub fn settle(telemetry: &Telemetry) {
    eventually(|| {
        let start = Instant::now();
        telemetry.flush();
        start.elapsed() < Duration::from_secs(2)
    });
}

#[track_caller]
pub fn eventually(mut has_happened: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(60);
    while !has_happened() {
        assert!(Instant::now() < deadline, "it never happened");
        std::thread::sleep(Duration::from_millis(5));
    }
}

/// A metric by its name without `proxy.process.`, or a statistic by its full name.
#[track_caller]
pub fn value(reading: &Reading, name: &str) -> f64 {
    let values = reading.values();
    values.get(&format!("proxy.process.{name}")).or(values.get(name)).and_then(Value::number).expect(name)
}

#[derive(Clone)]
pub struct Sample {
    pub summary: Summary,
    pub client: SocketAddr,
    pub path: Vec<u8>,
    pub fields: Vec<(&'static str, Vec<u8>)>,
}

pub fn hit() -> Sample {
    let summary = Summary {
        status: 200,
        result: CacheResult::RamHit,
        request: Sizes { head_bytes: 102, body_bytes: 0 },
        response: Sizes { head_bytes: 205, body_bytes: 5 },
        started_unix_millis: 1_797_876_900_044,
        elapsed: Duration::from_micros(40),
        ..Summary::default()
    };
    Sample { summary, client: "10.0.42.255:58468".parse().unwrap(), path: b"/b".into(), fields: Vec::new() }
}

pub fn miss() -> Sample {
    let Sample { summary, .. } = hit();
    let elapsed = Duration::from_millis(1042);
    let exchange =
        Exchange { status: 200, request: summary.request, response: summary.response, elapsed, ..Exchange::default() };
    Sample { summary: Summary { result: CacheResult::Miss, upstream: Some(exchange), elapsed, ..summary }, ..hit() }
}

impl Sample {
    pub fn at(self, path: impl AsRef<[u8]>) -> Sample {
        Sample { path: path.as_ref().into(), ..self }
    }

    pub fn field(mut self, name: &'static str, value: impl AsRef<[u8]>) -> Sample {
        self.fields.push((name, value.as_ref().into()));
        self
    }

    pub fn ending(self, result: CacheResult, status: u16) -> Sample {
        Sample { summary: Summary { result, status, ..self.summary }, ..self }
    }
}

impl View for Sample {
    fn summary(&self) -> &Summary {
        &self.summary
    }

    fn address(&self, end: End) -> Option<SocketAddr> {
        (end == End::Client).then_some(self.client)
    }

    fn url(&self, url: Url, out: &mut Vec<u8>) {
        out.extend_from_slice(if url == Url::Pristine { b"http://site.test:81" } else { b"http://origin.test" });
        out.extend_from_slice(&self.path);
    }

    fn text(&self, text: Text) -> Option<&[u8]> {
        match text {
            Text::Method => Some(b"BREW"),
            Text::ContentType => Some(b"text/html; charset=utf-8"),
            Text::Version(Message::ClientRequest) => Some(b"HTTP/1.1"),
            Text::UpstreamName => self.summary.upstream.map(|_| &b"origin.test"[..]),
            _ => None,
        }
    }

    fn fields(&self, message: Message, visit: &mut dyn FnMut(&[u8], &[u8])) {
        let fields = self.fields.iter().filter(|_| message == Message::ClientRequest);
        fields.for_each(|(name, value)| visit(name.as_bytes(), value));
    }

    fn fact(&self, fact: Fact) -> Option<i64> {
        (fact == Fact::TransactionId).then_some(7)
    }

    fn milestone(&self, milestone: Milestone) -> Option<Duration> {
        self.summary.upstream.filter(|_| milestone == Milestone::UpstreamConnect).map(|_| Duration::from_millis(12))
    }
}
