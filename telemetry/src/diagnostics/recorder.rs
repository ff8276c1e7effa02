//! The subscriber itself. A debug message that is switched off costs its caller one load.

use std::collections::HashMap;
use std::io::{self, IsTerminal};
use std::sync::{Arc, Mutex, PoisonError, RwLock};
use std::time::{Duration, Instant};

use jiff::Timestamp;
use jiff::tz::TimeZone;
use ringroad_config::Config;
use ringroad_config::logging::{Destination, Output};
use tracing::level_filters::LevelFilter;
use tracing::{Event, Metadata, Subscriber, span};
use tracing_core::callsite::{self, Identifier};

use super::ERROR_LOG;
use super::line::{Line, Marks, Text};
use super::routes::Routes;
use crate::logs::writer::Settings;
use crate::logs::{Identity, Sink, Sinks};

pub struct Recorder {
    /// Locked only to copy or to replace the pointer.
    routes: RwLock<Arc<Routes>>,
    stderr: Arc<Sink>,
    is_terminal: bool,
    throttled: Mutex<HashMap<Identifier, Period>>,
}

/// How many different messages one throttled place may write in a period, so that one fault does not hide another.
const TEXTS_PER_PERIOD: usize = 8;

/// What a throttled place in the source has said lately.
struct Period {
    began: Instant,
    texts: Vec<String>,
    held: u64,
}

impl Recorder {
    pub fn new() -> io::Result<Recorder> {
        let output = Output::plain(Destination::Stderr);
        let settings = Settings { output, host: "".into(), zone: TimeZone::UTC, pause: Duration::MAX };
        Ok(Recorder {
            routes: RwLock::new(Arc::new(Routes::unconfigured())),
            stderr: Sink::start(settings, &Arc::default())?.0,
            is_terminal: io::stderr().is_terminal(),
            throttled: Mutex::default(),
        })
    }

    /// Does nothing unless the process's subscriber is a recorder.
    pub fn configure_current(config: &Config, identity: &Identity, sinks: &mut Sinks) -> io::Result<()> {
        let dispatch = tracing::dispatcher::get_default(Clone::clone);
        let Some(recorder) = dispatch.downcast_ref::<Recorder>() else { return Ok(()) };
        let routes = Arc::new(Routes::open(config, identity, sinks)?);
        let _earlier = std::mem::replace(&mut *recorder.routes.write().unwrap_or_else(PoisonError::into_inner), routes);
        callsite::rebuild_interest_cache();
        Ok(())
    }

    pub fn flush(&self, deadline: Instant) {
        let routes = self.routes();
        let sinks = [&routes.file, &routes.errors, &routes.stdout, &routes.syslog].into_iter().flatten();
        sinks.chain([&self.stderr]).for_each(|sink| sink.flush(deadline));
    }

    fn routes(&self) -> Arc<Routes> {
        self.routes.read().unwrap_or_else(PoisonError::into_inner).clone()
    }

    /// The message to write, or nothing if it is held back. Rather than wait for another thread, it lets it pass.
    fn admit(&self, place: Identifier, pause: Duration, text: impl Fn() -> String) -> Option<String> {
        let Some(mut places) = (!pause.is_zero()).then(|| self.throttled.try_lock().ok()).flatten() else {
            return Some(text());
        };
        let Some(period) = places.get_mut(&place).filter(|period| period.began.elapsed() < pause) else {
            let text = text();
            let earlier = places.insert(place, Period { began: Instant::now(), texts: vec![text.clone()], held: 0 });
            return Some(match earlier.map_or(0, |period| period.held) {
                0 => text,
                held => format!("{text} ({held} more were left out)"),
            });
        };
        let new = (period.texts.len() < TEXTS_PER_PERIOD).then(text).filter(|text| !period.texts.contains(text));
        period.held += u64::from(new.is_none());
        period.texts.extend(new.clone());
        new
    }

    fn write(&self, line: &Line, routes: &Routes, is_for_console: bool) {
        let outputs = routes.outputs(*line.metadata.level());
        for (sink, is_chosen) in [(&routes.file, outputs.file), (&routes.stdout, outputs.stdout)] {
            sink.iter().filter(|_| is_chosen).for_each(|sink| sink.send_line(line.for_file(&routes.zone)));
        }
        if let Some(syslog) = routes.syslog.as_ref().filter(|_| outputs.syslog) {
            syslog.send_line(line.for_syslog(routes.records.syslog_facility));
        }
        match &routes.file {
            Some(_) if outputs.file && routes.records.diags_logfile_filename.as_deref() == Some("stderr") => {}
            Some(_) if outputs.stderr => self.stderr.send_line(line.for_file(&routes.zone)),
            file if is_for_console || outputs.stderr || outputs.file && file.is_none() => {
                self.stderr.send_line(line.for_console(self.is_terminal));
            }
            _ => {}
        }
    }
}

impl Subscriber for Recorder {
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        self.routes().wants(metadata)
    }

    fn max_level_hint(&self) -> Option<LevelFilter> {
        Some(if self.routes().is_debugging() { LevelFilter::TRACE } else { LevelFilter::INFO })
    }

    fn event(&self, event: &Event<'_>) {
        let (routes, metadata, mut marks) = (self.routes(), event.metadata(), Marks::default());
        let level = *metadata.level();
        event.record(&mut marks);
        if routes.is_about_another_client(level, &marks) {
            return;
        }
        let text = || {
            let mut text = Text::default();
            event.record(&mut text);
            text.0
        };
        let Some(text) = self.admit(metadata.callsite(), routes.pause(level, &marks), text) else { return };
        let line = Line { metadata, text: &text, at: Timestamp::now(), shows_location: routes.shows_location(level) };
        if metadata.target() == ERROR_LOG {
            routes.errors.iter().for_each(|errors| errors.send_line(line.for_error_log(&routes.zone)));
        } else {
            self.write(&line, &routes, marks.is_for_console);
        }
    }

    // Spans are never enabled.
    fn new_span(&self, _: &span::Attributes<'_>) -> span::Id {
        span::Id::from_u64(1)
    }

    fn record(&self, _: &span::Id, _: &span::Record<'_>) {}

    fn record_follows_from(&self, _: &span::Id, _: &span::Id) {}

    fn enter(&self, _: &span::Id) {}

    fn exit(&self, _: &span::Id) {}
}
