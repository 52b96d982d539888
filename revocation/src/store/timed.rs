//! A back end that notices when the disk stops answering.
//!
//! A long commit is not a stuck one. What counts is how long a single read, write or sync takes.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use redb::{BackendError, StorageBackend};

use super::StoreError;

/// Far above what a sound disk needs, and short enough for an operator who waits for `revoke`.
const PATIENCE: Duration = Duration::from_secs(3);

#[derive(Debug)]
pub(super) struct Timed {
    disk: Arc<dyn StorageBackend>,
    /// Apart, so that reads which the kernel's cache answers cannot hide a sync that hangs.
    reads: Gauge,
    pub(super) writes: Gauge,
    pub(super) patience: Mutex<Duration>,
    /// The greatest length that the file has been asked to have.
    longest: AtomicU64,
}

/// How many operations are under way, and since when none has ended.
#[derive(Debug, Default)]
pub(super) struct Gauge(Mutex<(usize, Option<Instant>)>);

/// Ends an operation when it is dropped, even by a panic.
struct Operation<'a>(&'a Gauge);

impl Timed {
    pub(super) fn new(disk: Arc<dyn StorageBackend>) -> Self {
        let (reads, writes, longest) = Default::default();
        Self { disk, reads, writes, patience: Mutex::new(PATIENCE), longest }
    }

    pub(super) fn stall(&self) -> Option<StoreError> {
        let patience = *self.patience.lock();
        let is_stuck = |gauge: &Gauge| gauge.0.lock().1.is_some_and(|it| it.elapsed() >= patience);
        (is_stuck(&self.writes) || is_stuck(&self.reads)).then(StoreError::silence)
    }

    pub(super) fn longest(&self) -> u64 {
        self.longest.load(Ordering::Relaxed)
    }
}

impl Gauge {
    pub(super) fn time<T>(&self, operation: impl FnOnce() -> T) -> T {
        {
            let (count, since) = &mut *self.0.lock();
            *count += 1;
            since.get_or_insert_with(Instant::now);
        }
        let _ends = Operation(self);
        operation()
    }
}

impl Drop for Operation<'_> {
    fn drop(&mut self) {
        let (count, since) = &mut *self.0.0.lock();
        *count -= 1;
        *since = (*count > 0).then(Instant::now);
    }
}

impl StorageBackend for Timed {
    fn len(&self) -> Result<u64, BackendError> {
        self.reads.time(|| self.disk.len())
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        self.reads.time(|| self.disk.read(offset, out))
    }

    fn set_len(&self, length: u64) -> Result<(), BackendError> {
        self.longest.fetch_max(length, Ordering::Relaxed);
        self.writes.time(|| self.disk.set_len(length))
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        self.writes.time(|| self.disk.sync_data())
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        self.longest.fetch_max(offset.saturating_add(data.len() as u64), Ordering::Relaxed);
        self.writes.time(|| self.disk.write(offset, data))
    }
}
