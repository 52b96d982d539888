//! The writing end: appending batches, sealing segments and deleting old ones.

use std::collections::HashMap;
use std::fs::{self, File};
use std::io::{self, Write as _};
use std::os::unix::fs::OpenOptionsExt as _;
use std::time::{Duration, Instant};

use drawbridge_certs::files;

use super::CallStore;
use super::last_seen::{self, Sighting};
use super::line::{Batch, Parts, Series};
use super::segment::{self, EMPTY_HEADER, Record, Row, Segment};

/// Old calls leave the disk a segment at a time, so a segment holds at most this fraction of a
/// series' size, and of the retention period.
const SEGMENTS_PER_SERIES: u32 = 16;
/// Refused and anonymous requests each get this fraction of the store.
const MINOR_SHARE: u64 = 16;
/// What even the smallest file takes on disk.
const BLOCK_BYTES: u64 = 4096;
const SAVE_LAST_SEEN: Duration = Duration::from_mins(1);

pub struct CallWriter {
    store: CallStore,
    /// By [`Series`].
    open: [Option<OpenSegment>; 3],
    next_number: u64,
    next_save: Instant,
}

struct OpenSegment {
    file: File,
    /// Its times include the pending calls, and its length does not.
    segment: Segment,
    opened: Instant,
    callers: Dictionary<(u16, Option<Sighting>)>,
    actions: Dictionary<u16>,
    pending: Vec<u8>,
}

/// The default hasher would be most of the cost of storing a call. This one is seeded too.
type Dictionary<T> = HashMap<Box<[u8]>, T, foldhash::fast::RandomState>;

impl CallWriter {
    pub(super) fn new(store: CallStore) -> Self {
        let last = store.0.segments.lock().keys().next_back().copied().unwrap_or(0);
        Self { store, open: Default::default(), next_number: last + 1, next_save: Instant::now() }
    }

    /// Nothing is synced, so a power cut can lose the calls that the kernel has not written yet.
    pub fn append(&mut self, batch: &Batch) -> io::Result<()> {
        let appended = self.try_append(batch);
        if appended.is_err() {
            // The dictionaries may now hold entries that their files do not.
            for series in Series::ALL {
                self.seal(series);
            }
        }
        appended
    }

    /// Applies the retention period, and saves when agents were last seen. Call it regularly.
    pub fn keep_house(&mut self) {
        let span = self.store.0.retention.age / SEGMENTS_PER_SERIES;
        for series in Series::ALL {
            let open = self.open[series as usize].as_ref();
            if open.is_some_and(|open| open.opened.elapsed() >= span) {
                self.seal(series);
            }
            self.delete_old(series);
        }
        if Instant::now() >= self.next_save {
            self.save_last_seen();
        }
    }

    fn try_append(&mut self, batch: &Batch) -> io::Result<()> {
        for call in batch.parts() {
            let series = call.series;
            let open = match &mut self.open[series as usize] {
                Some(open) => open,
                empty => {
                    self.next_number += 1;
                    let segment = Segment::new(series, self.next_number - 1);
                    empty.insert(OpenSegment::create(&self.store, segment)?)
                }
            };
            open.add(&call, &self.store)?;
            if open.is_full(segment_bytes(&self.store, series)) {
                open.write(&self.store)?;
                self.seal(series);
                self.delete_old(series);
            }
        }
        self.open.iter_mut().flatten().try_for_each(|open| open.write(&self.store))
    }

    fn seal(&mut self, series: Series) {
        let Some(OpenSegment { file, segment, .. }) = self.open[series as usize].take() else {
            return;
        };
        if segment.length == 0 {
            let _ = fs::remove_file(segment.path(&self.store.0.directory));
        } else {
            segment.seal(&file);
        }
    }

    /// Keeps the newest sealed segments that fit, with room left for the open one.
    fn delete_old(&mut self, series: Series) {
        let store = self.store.clone();
        let open = self.open[series as usize].as_ref().map(|open| open.segment.number);
        let (budget, horizon) = (share(&store, series), store.horizon().millis());
        let mut used = segment_bytes(&store, series);
        let mut old = Vec::new();
        for segment in store.0.segments.lock().values().rev() {
            if segment.series == series && Some(segment.number) != open {
                used += segment.length.next_multiple_of(BLOCK_BYTES);
                if used > budget || segment.newest < horizon {
                    old.push(*segment);
                }
            }
        }
        for segment in old {
            if store.0.last_seen.lock().is_only_in(&segment) {
                self.save_last_seen();
            }
            store.0.segments.lock().remove(&segment.number);
            let path = segment.path(&store.0.directory);
            if let Err(error) = fs::remove_file(&path) {
                tracing::warn!("{} cannot be deleted: {error}", path.display());
            }
        }
    }

    fn save_last_seen(&mut self) {
        self.next_save = Instant::now() + SAVE_LAST_SEEN;
        if let Err(error) = last_seen::save(&self.store.0.last_seen, &self.store.0.directory) {
            tracing::warn!("when agents were last seen cannot be saved: {error}");
        }
    }
}

impl OpenSegment {
    fn create(store: &CallStore, segment: Segment) -> io::Result<Self> {
        let directory = &store.0.directory;
        files::create_private_directory(directory).map_err(io::Error::other)?;
        let mut options = File::options();
        Ok(Self {
            file: options.write(true).create_new(true).mode(0o600).open(segment.path(directory))?,
            segment,
            opened: Instant::now(),
            callers: Dictionary::default(),
            actions: Dictionary::default(),
            pending: EMPTY_HEADER.to_vec(),
        })
    }

    fn add(&mut self, call: &Parts<'_>, store: &CallStore) -> io::Result<()> {
        let micros = call.measures.micros();
        let ended = call.measures.began.millis().saturating_add(micros / 1000);
        let (caller, sighting) = if let Some(known) = self.callers.get(call.caller) {
            known
        } else {
            Record::Caller(call.caller).encode(&mut self.pending)?;
            let number = u16::try_from(self.callers.len()).map_err(io::Error::other)?;
            let sighting = match call.series {
                Series::Admitted => store.0.last_seen.lock().sighting_of(call.caller),
                Series::Refused | Series::Anonymous => None,
            };
            &*self.callers.entry(call.caller.into()).or_insert((number, sighting))
        };
        if let Some(sighting) = sighting {
            sighting.advance(ended);
        }
        let action = if let Some(known) = self.actions.get(call.action) {
            *known
        } else {
            Record::Action(call.action).encode(&mut self.pending)?;
            let number = u16::try_from(self.actions.len()).map_err(io::Error::other)?;
            *self.actions.entry(call.action.into()).or_insert(number)
        };
        self.segment.include(ended);
        let (bytes, trace) = (call.measures.bytes, call.trace);
        let row = Row { ended, micros, bytes, caller: *caller, action, trace };
        Record::Call(row).encode(&mut self.pending)
    }

    fn is_full(&self, max_bytes: u64) -> bool {
        self.segment.length + self.pending.len() as u64 >= max_bytes
            || self.callers.len().max(self.actions.len()) > usize::from(u16::MAX)
    }

    /// Queries see the calls from here on.
    fn write(&mut self, store: &CallStore) -> io::Result<()> {
        if !self.pending.is_empty() {
            self.file.write_all(&self.pending)?;
            self.segment.length += self.pending.len() as u64;
            self.pending.clear();
            store.0.segments.lock().insert(self.segment.number, self.segment);
        }
        Ok(())
    }
}

fn share(store: &CallStore, series: Series) -> u64 {
    let total = store.0.retention.bytes;
    match series {
        Series::Admitted => total - 2 * (total / MINOR_SHARE),
        Series::Refused | Series::Anonymous => total / MINOR_SHARE,
    }
}

fn segment_bytes(store: &CallStore, series: Series) -> u64 {
    (share(store, series) / u64::from(SEGMENTS_PER_SERIES)).clamp(BLOCK_BYTES, segment::MAX_BYTES)
}
