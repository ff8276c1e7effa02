//! The queue of spans, and the thread that sends them to the collector. A core never waits for either.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant, SystemTime};
use std::{io, thread};

use crossbeam_channel::{Receiver, Sender, bounded};
use ringroad_config::{Collector, Config};
use ringroad_http::Timestamp;
use ureq::Agent;
use ureq::tls::{Certificate, PemItem, RootCerts, TlsConfig, parse_pem};

use super::otlp;
use crate::lock;
use crate::metrics::{Metric, Snapshot};

const QUEUE_SPANS: usize = 8192;
const BATCH_SPANS: usize = 512;
const MOST_ATTEMPTS: u32 = 5;
const FIRST_PAUSE: Duration = Duration::from_millis(500);
const LONGEST_PAUSE: Duration = Duration::from_secs(60);
const REQUEST_TIMEOUT: Duration = Duration::from_secs(10);
const LONGEST_STOP: Duration = Duration::from_secs(2);
const LARGEST_ANSWER_BYTES: u64 = 64 << 10;

/// A core's way to the queue.
#[derive(Clone)]
pub struct Tracer(Arc<Queue>);

struct Queue {
    spans: Sender<Vec<u8>>,
    /// Wakes the thread. It does not wait on `spans`, where each span would cost its core a system call.
    alarm: Sender<()>,
    settings: Mutex<Arc<Settings>>,
    is_stopping: AtomicBool,
    exported: AtomicU64,
    not_queued: AtomicU64,
    not_taken: AtomicU64,
}

#[derive(PartialEq)]
struct Settings {
    collector: Collector,
    service: Arc<str>,
    host: Arc<str>,
    instance: Arc<str>,
    interval: Duration,
}

/// The process's side. It has no thread and no queue until a collector is named.
#[derive(Default)]
pub(crate) struct Exporter(Mutex<Option<(Tracer, Receiver<()>)>>);

impl Tracer {
    pub(super) fn queue(&self, span: Vec<u8>) {
        if self.0.spans.try_send(span).is_err() {
            self.0.not_queued.fetch_add(1, Relaxed);
        } else if self.0.spans.len() >= BATCH_SPANS {
            let _ = self.0.alarm.try_send(());
        }
    }
}

impl Exporter {
    /// `None` if tracing is off. What is still queued then goes where it was meant to.
    pub fn configure(&self, config: &Config, host: &Arc<str>, instance: &Arc<str>) -> io::Result<Option<Tracer>> {
        let (Some(collector), records) = (config.collector.clone(), &config.records) else { return Ok(None) };
        let (service, interval) = (records.otel_service_name.clone(), Duration::from_millis(records.otel_interval_ms));
        let settings =
            Arc::new(Settings { collector, service, host: host.clone(), instance: instance.clone(), interval });
        let mut running = lock(&self.0);
        if let Some((tracer, _)) = &*running {
            if *lock(&tracer.0.settings) != settings {
                *lock(&tracer.0.settings) = settings;
                let _ = tracer.0.alarm.try_send(());
            }
            return Ok(Some(tracer.clone()));
        }
        let ((spans, waiting), (alarm, rung), (ending, ended)) = (bounded(QUEUE_SPANS), bounded(1), bounded(0));
        let (is_stopping, exported, not_queued, not_taken) = Default::default();
        let settings = Mutex::new(settings);
        let queue = Arc::new(Queue { spans, alarm, settings, is_stopping, exported, not_queued, not_taken });
        let sender = BatchSender { queue: queue.clone(), waiting, rung, agent: None, _ending: ending };
        thread::Builder::new().name("traces".into()).spawn(move || sender.run())?;
        Ok(Some(running.insert((Tracer(queue), ended)).0.clone()))
    }

    pub fn add_to(&self, snapshot: &mut Snapshot) {
        if let Some((Tracer(queue), _)) = &*lock(&self.0) {
            snapshot.add(Metric::SpansExported, queue.exported.load(Relaxed));
            snapshot.add(Metric::SpansNotQueued, queue.not_queued.load(Relaxed));
            snapshot.add(Metric::SpansNotTaken, queue.not_taken.load(Relaxed));
        }
    }

    /// Waits, though not for long, until what is queued has been sent.
    pub fn stop(&self) {
        let Some((Tracer(queue), ended)) = lock(&self.0).take() else { return };
        queue.is_stopping.store(true, Relaxed);
        let _ = queue.alarm.try_send(());
        let _ = ended.recv_timeout(LONGEST_STOP);
    }
}

struct BatchSender {
    queue: Arc<Queue>,
    waiting: Receiver<Vec<u8>>,
    rung: Receiver<()>,
    /// It keeps its connection for as long as these settings last.
    agent: Option<(Arc<Settings>, Agent)>,
    _ending: Sender<()>,
}

struct Failure {
    cause: String,
    may_pass: bool,
    retry_after: Option<Duration>,
}

impl BatchSender {
    fn run(mut self) {
        loop {
            let (is_stopping, queued) = (self.queue.is_stopping.load(Relaxed), self.waiting.len());
            let batch: Vec<_> = self.waiting.try_iter().take(BATCH_SPANS).collect();
            let is_taken = batch.is_empty() || self.export(&batch);
            if is_stopping && (!is_taken || queued <= BATCH_SPANS) {
                return;
            }
            if self.waiting.len() < BATCH_SPANS && !self.queue.is_stopping.load(Relaxed) {
                let _ = self.rung.recv_timeout(self.settings().interval);
            }
        }
    }

    /// Says whether the collector has answered that it takes it.
    fn export(&mut self, batch: &[Vec<u8>]) -> bool {
        let count = batch.len() as u64;
        for attempt in 1..=MOST_ATTEMPTS {
            let (settings, is_stopping) = (self.settings(), self.queue.is_stopping.load(Relaxed));
            let url = &settings.collector.url;
            match self.post(&settings, batch) {
                Ok((rejected, message)) => {
                    if rejected > 0 || !message.is_empty() {
                        tracing::warn!(throttled = true, "{url} has rejected {rejected} of {count} spans: {message}");
                    }
                    self.queue.not_taken.fetch_add(rejected.min(count), Relaxed);
                    self.queue.exported.fetch_add(count.saturating_sub(rejected), Relaxed);
                    return true;
                }
                Err(Failure { cause, may_pass, retry_after }) => {
                    tracing::warn!(throttled = true, "spans cannot be sent to {url}: {cause}");
                    if !may_pass || is_stopping || attempt == MOST_ATTEMPTS {
                        break;
                    }
                    let backoff = FIRST_PAUSE.mul_f64(f64::from(1 << (attempt - 1)) * (1.0 + fastrand::f64()));
                    self.pause(&settings, retry_after.unwrap_or(backoff).min(LONGEST_PAUSE));
                }
            }
        }
        self.queue.not_taken.fetch_add(count, Relaxed);
        false
    }

    /// It ends early for other settings, or for a stop.
    fn pause(&self, settings: &Arc<Settings>, duration: Duration) {
        let deadline = Instant::now() + duration;
        let goes_on = || Arc::ptr_eq(settings, &self.settings()) && !self.queue.is_stopping.load(Relaxed);
        while goes_on() && Instant::now() < deadline {
            let _ = self.rung.recv_deadline(deadline);
        }
    }

    /// Gives how many spans were rejected, and why.
    fn post(&mut self, settings: &Arc<Settings>, batch: &[Vec<u8>]) -> Result<(u64, String), Failure> {
        self.agent.take_if(|(known, _)| !Arc::ptr_eq(known, settings));
        let (_, agent) = self.agent.get_or_insert_with(|| (settings.clone(), agent_for(&settings.collector)));
        let attributes = [
            ("service.name", &*settings.service),
            ("service.version", env!("CARGO_PKG_VERSION")),
            ("service.instance.id", &settings.instance),
            ("host.name", &settings.host),
        ];
        let request = agent.post(&*settings.collector.url).content_type("application/x-protobuf");
        let request =
            settings.collector.headers.iter().fold(request, |request, (name, value)| request.header(name, value));
        let sent = request.send(&otlp::request(&attributes, batch));
        let mut response =
            sent.map_err(|error| Failure { cause: error.to_string(), may_pass: true, retry_after: None })?;
        let body = response.body_mut().with_config().limit(LARGEST_ANSWER_BYTES).read_to_vec().unwrap_or_default();
        match response.status().as_u16() {
            200..300 => Ok(otlp::rejections(&body)),
            status => Err(Failure {
                cause: format!("it has answered {status} {}", otlp::message_of(&body)).trim_end().into(),
                may_pass: matches!(status, 429 | 502 | 503 | 504),
                retry_after: response.headers().get("retry-after").and_then(|value| delay_of(value.as_bytes())),
            }),
        }
    }

    fn settings(&self) -> Arc<Settings> {
        lock(&self.queue.settings).clone()
    }
}

/// It follows no redirect, which would take the credentials elsewhere.
fn agent_for(collector: &Collector) -> Agent {
    let certificate = |item| if let Ok(PemItem::Certificate(certificate)) = item { Some(certificate) } else { None };
    let roots: Vec<Certificate<'static>> = match &collector.authorities {
        Some(pem) => parse_pem(pem.as_bytes()).filter_map(certificate).collect(),
        None if collector.url.starts_with("https:") => rustls_native_certs::load_native_certs()
            .certs
            .iter()
            .map(|it| Certificate::from_der(it).to_owned())
            .collect(),
        None => Vec::new(),
    };
    let tls = TlsConfig::builder()
        .root_certs(RootCerts::Specific(roots.into()))
        .unversioned_rustls_crypto_provider(rustls::crypto::aws_lc_rs::default_provider().into());
    let config =
        Agent::config_builder().proxy(None).max_redirects(0).http_status_as_error(false).tls_config(tls.build());
    let config =
        config.timeout_global(Some(REQUEST_TIMEOUT)).user_agent(concat!("ringroad/", env!("CARGO_PKG_VERSION")));
    config.build().new_agent()
}

/// The value of `Retry-After`: seconds, or a date.
fn delay_of(value: &[u8]) -> Option<Duration> {
    let now = Timestamp::from_unix_millis(SystemTime::UNIX_EPOCH.elapsed().ok()?.as_millis() as u64);
    let seconds = str::from_utf8(value).ok()?.parse().ok().map(Duration::from_secs);
    seconds.or_else(|| Some(Timestamp::parse(value)?.since(now)))
}
