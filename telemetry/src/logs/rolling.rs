//! A log file that is appended to and rolled. Another process may be doing the same to it, or may move it away.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};

use jiff::Timestamp;
use ringroad_config::logging::RollOn;

use super::permissions;
use super::space::rolled_files;
use super::writer::Settings;

const DAY_SECONDS: i64 = 86_400;
const MOST_NAMESAKES: u32 = 10_000;

#[derive(Default)]
pub struct RollingFile {
    open: Option<Open>,
    /// After a roll, the next file is made only when there is something to put in it.
    is_resting: bool,
}

struct Open {
    file: File,
    /// When its first line was written, as far as is known.
    started: Timestamp,
    /// When it was last due by time, or else started.
    period: Timestamp,
    /// Its length when its last line was seen to be unfinished: cut short by a full disk, or being written by
    /// another process, in which case it has grown since.
    unfinished_at: Option<u64>,
}

impl RollingFile {
    pub fn is_open(&self) -> bool {
        self.open.is_some()
    }

    pub fn look_after(&mut self, path: &Path, settings: &Settings, now: Timestamp) -> io::Result<()> {
        if self.open.as_ref().is_some_and(|open| !open.is_at(path)) {
            (self.open, self.is_resting) = (None, false);
        }
        if self.is_resting {
            return Ok(());
        }
        let open = self.opened(path, settings, now)?;
        if open.is_due(path, settings, now) && open.roll(path, settings, now)? {
            (self.open, self.is_resting) = (None, !settings.output.rolling.allows_empty);
            if !self.is_resting {
                self.opened(path, settings, now)?;
            }
        }
        Ok(())
    }

    /// Leaves in `rest` what could not be written. A failure to roll loses nothing.
    pub fn append(&mut self, rest: &mut &[u8], path: &Path, settings: &Settings, now: Timestamp) -> io::Result<()> {
        self.is_resting = false;
        let rolled = self.look_after(path, settings, now);
        let open = self.opened(path, settings, now)?;
        if open.unfinished_at.is_some() && open.unfinished_at == open.length() {
            open.file.write_all(b"\n")?;
        }
        open.unfinished_at = None;
        while !rest.is_empty() {
            match open.file.write(rest) {
                Ok(0) => return Err(ErrorKind::WriteZero.into()),
                Ok(length) => {
                    open.unfinished_at = if rest[length - 1] == b'\n' { None } else { open.length() };
                    *rest = &rest[length..];
                }
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        rolled
    }

    fn opened(&mut self, path: &Path, settings: &Settings, now: Timestamp) -> io::Result<&mut Open> {
        self.is_resting = false;
        let open = self.open.take().map_or_else(|| Open::at(path, settings, now), Ok)?;
        Ok(self.open.insert(open))
    }
}

impl Open {
    fn at(path: &Path, settings: &Settings, now: Timestamp) -> io::Result<Open> {
        let mut file = permissions::open(path, settings.output.permissions)?;
        let found = file.metadata()?;
        if let Some(header) = settings.output.header.as_ref().filter(|_| found.len() == 0) {
            file.write_all(format!("{header}\n").as_bytes())?;
        }
        let born = found.created().or(found.modified()).ok().and_then(|time| Timestamp::try_from(time).ok());
        let started = born.filter(|born| found.len() > 0 && *born < now).unwrap_or(now);
        let mut last = [b'\n'];
        if found.is_file() && found.len() > 0 {
            let _ = File::open(path).and_then(|file| file.read_at(&mut last, found.len() - 1));
        }
        Ok(Open { file, started, period: started, unfinished_at: (last != [b'\n']).then_some(found.len()) })
    }

    fn length(&self) -> Option<u64> {
        self.file.metadata().ok().map(|found| found.len())
    }

    fn is_at(&self, path: &Path) -> bool {
        let identity = |found: fs::Metadata| (found.dev(), found.ino());
        fs::metadata(path)
            .map(identity)
            .is_ok_and(|named| self.file.metadata().map(identity).is_ok_and(|own| own == named))
    }

    fn is_due(&mut self, path: &Path, settings: &Settings, now: Timestamp) -> bool {
        let (output, rolling) = (&settings.output, &settings.output.rolling);
        // A link may lead to a stream, and a device is one.
        let Some(size) = fs::symlink_metadata(path).ok().filter(fs::Metadata::is_file).map(|found| found.len()) else {
            return false;
        };
        let has_lines = size > output.header.as_ref().map_or(0, |header| header.len() as u64 + 1);
        let (is_time, is_large) = (is_time(self.period, now, settings), size >= rolling.size_bytes);
        let is_due = (has_lines || rolling.allows_empty)
            && match rolling.on {
                RollOn::Never => false,
                RollOn::Time => is_time,
                RollOn::Size => is_large,
                RollOn::TimeOrSize => is_time || is_large,
                RollOn::TimeAndSize => is_time && is_large,
            };
        if is_time && !is_due {
            self.period = now;
        }
        is_due
    }

    /// Whether the file is now out of the way. The lock keeps two processes from both rolling it.
    fn roll(&self, path: &Path, settings: &Settings, now: Timestamp) -> io::Result<bool> {
        if matches!(self.file.try_lock(), Err(fs::TryLockError::WouldBlock)) {
            return Ok(false);
        }
        let renamed = if self.is_at(path) { fs::rename(path, self.rolled_name(path, settings, now)) } else { Ok(()) };
        let _ = self.file.unlock();
        renamed?;
        if let Some(most) = settings.output.rolling.max_count {
            rolled_files(path).iter().rev().skip(most as usize).for_each(|old| _ = fs::remove_file(&old.path));
        }
        Ok(true)
    }

    /// `squid.log_HOST.20260101.00h00m00s-20260102.00h00m00s.old`, with a number before `.old` if that is taken.
    fn rolled_name(&self, path: &Path, settings: &Settings, now: Timestamp) -> PathBuf {
        let [start, end] = [self.started, now].map(|at| settings.zone.to_datetime(at).strftime("%Y%m%d.%Hh%Mm%Ss"));
        let name = |number| {
            let (mut name, number) =
                (path.as_os_str().to_owned(), if number == 0 { String::new() } else { format!(".{number}") });
            name.push(format!("_{}.{start}-{end}{number}.old", settings.host.replace(['/', '_'], "-")));
            PathBuf::from(name)
        };
        (0..MOST_NAMESAKES).map(name).find(|name| !name.exists()).unwrap_or_else(|| name(MOST_NAMESAKES))
    }
}

/// Whether a time for rolling lies between `since` and `now`.
fn is_time(since: Timestamp, now: Timestamp, settings: &Settings) -> bool {
    let interval = (settings.output.rolling.interval.as_secs() as i64).max(1);
    let Some(hours) = settings.output.rolling.offset_hours else {
        return now.as_second() - since.as_second() >= interval;
    };
    let period = |at: Timestamp| {
        let local = at.as_second() + i64::from(settings.zone.to_offset(at).seconds()) - i64::from(hours) * 3600;
        (local.div_euclid(DAY_SECONDS), local.rem_euclid(DAY_SECONDS) / interval)
    };
    period(now) > period(since)
}
