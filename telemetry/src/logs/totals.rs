//! Summary logs. Each core adds up its own transactions, and once a second adds its totals to the log's.

use std::sync::{Arc, Mutex};
use std::time::Instant;

use jiff::tz::TimeZone;
use ringroad_config::logging::{Aggregate, Format, Number, Piece};

use super::notation::Formatter;
use super::sink::Sink;
use super::view::{self, View};
use crate::lock;

pub struct Totals {
    count: i64,
    /// When the first and the last transaction started.
    first_millis: u64,
    last_millis: u64,
    /// One for each piece of the format.
    values: Vec<i64>,
}

/// The totals of all cores. Dropping it writes the unfinished interval.
pub struct SharedTotals {
    format: Format,
    sink: Arc<Sink>,
    zone: TimeZone,
    /// With the end of the interval.
    totals: Mutex<(Totals, Option<Instant>)>,
}

impl Totals {
    pub fn new(format: &Format) -> Totals {
        Totals { count: 0, first_millis: u64::MAX, last_millis: 0, values: vec![0; format.pieces.len()] }
    }

    pub fn add(&mut self, format: &Format, view: &impl View) {
        let at = view.summary().started_unix_millis;
        self.merge(format, 1, (at, at), |_, number| view::number(number, view));
    }

    fn take_in(&mut self, format: &Format, other: &mut Totals) {
        if other.count > 0 {
            self.merge(format, other.count, (other.first_millis, other.last_millis), |at, _| other.values[at]);
            other.clear();
        }
    }

    fn merge(
        &mut self,
        format: &Format,
        count: i64,
        (first, last): (u64, u64),
        value_of: impl Fn(usize, Number) -> i64,
    ) {
        for (at, (piece, value)) in format.pieces.iter().zip(&mut self.values).enumerate() {
            let Piece::Aggregate(aggregate, number, _) = *piece else { continue };
            *value = match aggregate {
                Aggregate::Sum | Aggregate::Average => value.saturating_add(value_of(at, number)),
                Aggregate::First if first < self.first_millis => value_of(at, number),
                Aggregate::Last if last >= self.last_millis => value_of(at, number),
                _ => *value,
            };
        }
        self.count += count;
        (self.first_millis, self.last_millis) = (self.first_millis.min(first), self.last_millis.max(last));
    }

    fn clear(&mut self) {
        (self.count, self.first_millis, self.last_millis) = (0, u64::MAX, 0);
        self.values.fill(0);
    }
}

impl SharedTotals {
    pub fn new(format: &Format, sink: Arc<Sink>, zone: TimeZone) -> SharedTotals {
        SharedTotals { format: format.clone(), sink, zone, totals: Mutex::new((Totals::new(format), None)) }
    }

    /// The first core to come by after the interval's end writes the line. One that finds another here does not wait.
    pub fn tick(&self, own: &mut Totals, now: Instant) {
        let (Ok(mut guard), Some(interval)) = (self.totals.try_lock(), self.format.interval) else { return };
        let (totals, end) = &mut *guard;
        totals.take_in(&self.format, own);
        let end = end.get_or_insert(now + interval);
        if now >= *end {
            *end = Some(*end + interval).filter(|next| *next > now).unwrap_or(now + interval);
            self.write(totals);
        }
    }

    pub fn leave(&self, own: &mut Totals) {
        lock(&self.totals).0.take_in(&self.format, own);
    }

    fn write(&self, totals: &mut Totals) {
        if totals.count == 0 {
            return;
        }
        let (mut line, mut formatter) = (Vec::new(), Formatter::new(self.zone.clone()));
        for (piece, value) in self.format.pieces.iter().zip(&totals.values) {
            let (value, notation) = match piece {
                Piece::Literal(bytes) => {
                    line.extend_from_slice(bytes);
                    continue;
                }
                Piece::Aggregate(Aggregate::Count, _, notation) => (totals.count, notation),
                Piece::Aggregate(Aggregate::Average, _, notation) => (value / totals.count, notation),
                Piece::Aggregate(_, _, notation) => (*value, notation),
                Piece::Field(..) | Piece::FirstOf(_) => continue,
            };
            formatter.number(value, *notation, self.format.escape, &mut line);
        }
        line.push(b'\n');
        self.sink.send_line(line);
        totals.clear();
    }
}

impl Drop for SharedTotals {
    fn drop(&mut self) {
        self.write(&mut lock(&self.totals).0);
    }
}
