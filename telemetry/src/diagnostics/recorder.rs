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
    /// For each throttled place in the source, when it was last heard, and how often it has been held back since.
    throttled: Mutex<HashMap<Identifier, (Instant, u64)>>,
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

    /// How many messages were held back before this one, or nothing if it is held back itself. Rather than wait for
    /// another thread, it lets the message pass.
    fn admit(&self, place: Identifier, pause: Duration) -> Option<u64> {
        let Some(mut places) = (!pause.is_zero()).then(|| self.throttled.try_lock().ok()).flatten() else {
            return Some(0);
        };
        match places.get_mut(&place) {
            Some((last, held)) if last.elapsed() < pause => {
                *held += 1;
                None
            }
            _ => Some(places.insert(place, (Instant::now(), 0)).map_or(0, |(_, held)| held)),
        }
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
            Some(_) if outputs.file && &*routes.records.diags_logfile_filename == "stderr" => {}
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
        let Some(held) = self.admit(metadata.callsite(), routes.pause(level, &marks)) else { return };
        let mut text = Text::default();
        event.record(&mut text);
        if held > 0 {
            text.0 += &format!(" ({held} more were left out)");
        }
        let line = Line { metadata, text: &text.0, at: Timestamp::now(), shows_location: routes.shows_location(level) };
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
