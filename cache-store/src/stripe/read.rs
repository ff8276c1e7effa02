//! Reading: no byte is handed out before its record's checksum, key, stamp and epoch have been checked.

use std::io;
use std::sync::atomic::Ordering::Acquire;

use bytes::Bytes;

use super::directory::{Entry, Name};
use super::pieces::without_checksums;
use super::record::{self, View};
use super::state::Location;
use super::{Inner, Record};
use crate::key::{Key, Kind};

/// A key may be replaced, or its record moved, while the disk reads it.
const ATTEMPTS: usize = 4;

impl Inner {
    pub async fn read(&self, key: &Key) -> Option<Record> {
        let name = self.state()?.directory.name(key.digest());
        for _ in 0..ATTEMPTS {
            let location = self.state()?.locate(name)?;
            let bytes = match location {
                // A copy, as a slice would keep the whole batch in memory.
                Location::Batch { serial } => Some(Bytes::copy_from_slice(self.state()?.batched(serial)?)),
                Location::Log(entry) => self.fetch(name, entry).await,
            };
            let Some(bytes) = bytes else { continue };
            let view = match location {
                Location::Batch { .. } => View::unverified(&bytes),
                Location::Log(entry) => self.view(&bytes, entry),
            };
            let view = view.filter(|view| view.is_of(key))?;
            if !self.trusts(&view) {
                self.forget(name);
                return None;
            }
            let mut state = self.state()?;
            state.hit(name, &self.shared.settings);
            state.counters.records_read += 1;
            state.counters.bytes_read += view.payload.len() as u64;
            return Some(Record {
                payload: bytes.slice_ref(without_checksums(key, view.payload)),
                stamp: view.meta.stamp,
            });
        }
        None
    }

    /// Verified bytes that start with the record at `entry`, if that is still the key's record after the read.
    /// A record that cannot be read or is damaged is counted and dropped.
    pub async fn fetch(&self, name: Name, entry: Entry) -> Option<Bytes> {
        let read = self.read_log(entry).await;
        let mut state = self.state()?;
        state.entry_at(name, entry.position)?;
        match read {
            Ok(bytes) if View::verified(&bytes, &state.frontier, entry.position).is_some() => {
                return Some(bytes);
            }
            Ok(_) => state.counters.damaged_records += 1,
            Err(_) => state.counters.read_errors += 1,
        }
        drop(state);
        self.forget(name);
        None
    }

    /// Unverified bytes from the log. A failure counts against the span.
    pub async fn read_log(&self, entry: Entry) -> io::Result<Bytes> {
        let (shared, span) = (&self.shared, &self.shared.spans[self.span.index()]);
        let read = record::fetch(&*span.device, &self.slot().geometry, span.sector_bytes(), entry);
        let read = shared.runtime.watch(read).await;
        shared.note_read(self.span, read.as_ref().err());
        read
    }

    /// The record in verified `bytes` from `entry`, with the stamp that sweeps have given it.
    pub fn view<'a>(&self, bytes: &'a [u8], entry: Entry) -> Option<View<'a>> {
        let (mut view, state) = (View::unverified(bytes)?, self.state()?);
        let swept = state.frontier.zone_stamp(&state.geometry, entry.position);
        if view.meta.kind == Kind::Head && swept.0 < u64::MAX && entry.position >= state.frontier.tail {
            view.meta.stamp = view.meta.stamp.max(swept);
        }
        Some(view)
    }

    /// Whether no purge can have passed this record by. A fragment is only ever reached through a head.
    pub fn trusts(&self, view: &View) -> bool {
        let (shared, meta) = (&self.shared, view.meta);
        if meta.kind == Kind::Fragment {
            return true;
        }
        let epoch = shared.epoch.load(Acquire);
        if meta.stamp.0 < shared.retired_through.load(Acquire) {
            return false;
        }
        if meta.epoch == epoch {
            return true;
        }
        let mut placement = self.placement.borrow_mut();
        if placement.layout.epoch != epoch {
            *placement = shared.placement();
        }
        placement.layout.vouches_for(self.slot().extent, meta.epoch, meta.kind.digest(view.key))
    }
}
