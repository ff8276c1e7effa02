//! Plugins' own log files. One thread writes them all, so that no core waits for a disk.

use std::ffi::c_int;
use std::fs::{self, File};
use std::io::{self, Write};
use std::path::PathBuf;
use std::sync::mpsc::{self, SyncSender};
use std::sync::{Arc, LazyLock};

use parking_lot::Mutex;

use crate::boundary::{Chars, Code, Handle, Out};
use crate::records;

const QUEUED_LINES: usize = 8192;
const ADDS_TIMESTAMP: c_int = 1;
/// Of `log.rolling_enabled`: these two bits, or 4 for both at once.
const BY_TIME: c_int = 1;
const BY_SIZE: c_int = 2;

pub struct TextLog {
    path: PathBuf,
    adds_timestamp: bool,
    settings: Mutex<Settings>,
    /// With the number of the interval that it was last written in.
    file: Mutex<Option<(File, i64)>>,
}

#[derive(Clone)]
struct Settings {
    header: String,
    rolling: c_int,
    interval_seconds: i64,
    offset_hours: i64,
    size_bytes: u64,
}

static QUEUE: LazyLock<SyncSender<(Arc<TextLog>, String)>> = LazyLock::new(|| {
    let (queue, lines) = mpsc::sync_channel::<(Arc<TextLog>, String)>(QUEUED_LINES);
    let write = |(log, line): (Arc<TextLog>, String)| {
        log.write(&line)
            .unwrap_or_else(|why| tracing::warn!(throttled = true, "cannot write {}: {why}", log.path.display()));
    };
    // Without the thread, the queue is closed.
    let _ = std::thread::Builder::new().name("plugin logs".into()).spawn(move || lines.into_iter().for_each(write));
    queue
});

impl TextLog {
    fn write(&self, line: &str) -> io::Result<()> {
        let (settings, now, mut open) = (self.settings.lock().clone(), jiff::Zoned::now(), self.file.lock());
        let local_seconds = now.timestamp().as_second() + i64::from(now.offset().seconds());
        let interval = (local_seconds - settings.offset_hours * 3600).div_euclid(settings.interval_seconds.max(1));
        if let Some((file, last)) = &*open {
            let due = if *last != interval { BY_TIME } else { 0 }
                | if file.metadata()?.len() >= settings.size_bytes { BY_SIZE } else { 0 };
            if if settings.rolling == 4 { due == BY_TIME | BY_SIZE } else { due & settings.rolling != 0 } {
                *open = None;
                fs::rename(
                    &self.path,
                    self.path.with_added_extension(now.strftime("%Y%m%d.%Hh%Mm%S%.3fs.old").to_string()),
                )?;
            }
        }
        let mut file = match open.take() {
            Some((file, _)) => file,
            None => self.open(&settings.header)?,
        };
        file.write_all(line.as_bytes())?;
        *open = Some((file, interval));
        Ok(())
    }

    fn open(&self, header: &str) -> io::Result<File> {
        self.path.parent().map_or(Ok(()), fs::create_dir_all)?;
        let mut file = File::options().append(true).create(true).open(&self.path)?;
        if !header.is_empty() && file.metadata()?.len() == 0 {
            writeln!(file, "{header}")?;
        }
        Ok(file)
    }
}

#[unsafe(no_mangle)]
extern "C" fn TSTextLogObjectCreate(name: Chars, mode: c_int, log: Out<Handle<TextLog>>) -> Code {
    let (path, records) = (records::log_folder().join(&*name.text()), records::PROCESS.read().records.clone());
    let number = |name: &str| records::as_int(records.get(&format!("proxy.config.log.rolling_{name}"))).unwrap_or(0);
    let settings = Settings {
        header: String::new(),
        rolling: number("enabled") as c_int,
        interval_seconds: number("interval_sec"),
        offset_hours: number("offset_hr"),
        size_bytes: (number("size_mb").max(1) as u64) << 20,
    };
    let path = if path.extension().is_some() { path } else { path.with_extension("log") };
    let own =
        TextLog { path, adds_timestamp: mode & ADDS_TIMESTAMP != 0, settings: settings.into(), file: None.into() };
    log.give(Some(Handle::owning(Arc::new(own))))
}

/// A line break in the text cannot begin another entry. The line is dropped if the disk does not keep up.
#[unsafe(no_mangle)]
extern "C" fn ringroad_write_text_log(log: Handle<TextLog>, text: Chars) -> Code {
    let time = log.adds_timestamp.then(|| jiff::Zoned::now().strftime("%Y%m%d.%Hh%Mm%Ss ").to_string());
    let line =
        format!("{}{}\n", time.unwrap_or_default(), text.text().trim_end().replace('\n', "\\n").replace('\r', "\\r"));
    QUEUE.try_send((log.shared(), line)).into()
}

/// Each line is written as soon as it can be.
#[unsafe(no_mangle)]
extern "C" fn TSTextLogObjectFlush(_log: &TextLog) {}

#[unsafe(no_mangle)]
extern "C" fn TSTextLogObjectDestroy(log: Handle<TextLog>) -> Code {
    log.release_now();
    Code::Success
}

#[unsafe(no_mangle)]
extern "C" fn TSTextLogObjectHeaderSet(log: &TextLog, header: Chars) {
    log.settings.lock().header = header.text().into();
}

#[unsafe(no_mangle)]
extern "C" fn TSTextLogObjectRollingEnabledSet(log: &TextLog, rolling: c_int) -> Code {
    (0..=4).contains(&rolling).then(|| log.settings.lock().rolling = rolling).into()
}

#[unsafe(no_mangle)]
extern "C" fn TSTextLogObjectRollingIntervalSecSet(log: &TextLog, seconds: c_int) {
    log.settings.lock().interval_seconds = seconds.into();
}

#[unsafe(no_mangle)]
extern "C" fn TSTextLogObjectRollingOffsetHrSet(log: &TextLog, hours: c_int) {
    log.settings.lock().offset_hours = hours.into();
}

#[unsafe(no_mangle)]
extern "C" fn TSTextLogObjectRollingSizeMbSet(log: &TextLog, mebibytes: c_int) {
    log.settings.lock().size_bytes = (mebibytes.max(1) as u64) << 20;
}
