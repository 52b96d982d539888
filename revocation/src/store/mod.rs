//! The redb file: opening it safely, and writing one group of commits to it.

pub(crate) mod codec;
mod guarded;
mod tables;
mod timed;

use std::fs::{File, OpenOptions, TryLockError};
use std::num::NonZeroU64;
use std::os::unix::fs::{FileExt as _, OpenOptionsExt as _};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use drawbridge_certs::files;
use parking_lot::RwLock;
use redb::backends::FileBackend;
use redb::{Database, ReadableDatabase as _, StorageBackend};

use self::guarded::Guarded;
#[cfg(feature = "fleet")]
pub(crate) use self::tables::rows::FLEET;
pub(crate) use self::tables::rows::{Filling, Row};
pub(crate) use self::tables::{Reader, Writer, decode};
use self::timed::Timed;
use crate::audit::{self, AuditError, AuditGap, AuditHead};
use crate::draft::read_documents;

pub const FORMAT_VERSION: u64 = 1;

/// redb's default is 1 GiB. The request path never reads the store, so little is needed, and
/// start-up's passes over the file are faster when this fits in the processor's cache.
const CACHE_BYTES: usize = 512 << 10;

/// A disk that has been full counts as having room again once it takes this much.
const PROBE_BYTES: usize = 1 << 20;

pub struct Store {
    disk: Arc<Timed>,
    /// The file with which [`Self::probe`] tests the disk.
    probe: Option<PathBuf>,
    /// Empty between a failed write and the next successful reopening.
    database: RwLock<Option<Database>>,
    /// Holds back every write until [`Self::accept`].
    guard: Guarded,
    /// The event that a verification of the audit chain has reached, or zero.
    verified: AtomicU64,
}

#[derive(Debug, thiserror::Error)]
pub enum OpenError {
    #[error("another process is using the store")]
    InUse,
    #[error("the store is damaged ({0}); it was left untouched. Restore it from a backup")]
    Damaged(String),
    #[error("the store has format {0}, and this version reads up to {FORMAT_VERSION}; upgrade")]
    Newer(u64),
    #[error("the store cannot be opened: {0}")]
    Io(String),
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct StoreError(Arc<str>);

impl Store {
    /// Creates an empty store. It appears under its name only once it is whole, so an empty or
    /// short file is always damage and never a first start that was cut off.
    pub fn create(path: &Path) -> Result<(), OpenError> {
        let staging = path.with_extension("new");
        let mut options = OpenOptions::new();
        let file = options.read(true).write(true).create(true).truncate(true).mode(0o600);
        let file = file.open(&staging).map_err(OpenError::io)?;
        Self::format(Arc::new(FileBackend::new(file))).map_err(OpenError::io)?;
        files::rename(&staging, path).map_err(OpenError::io)
    }

    /// Opens a store and checks every page. Nothing is written to it yet.
    pub fn open(path: &Path) -> Result<Self, OpenError> {
        let file = File::options().read(true).write(true).open(path).map_err(OpenError::io)?;
        match file.try_lock() {
            Ok(()) => {
                let store = Self::on_disk(Arc::new(FileBackend::new(file)))?;
                Ok(Self { probe: Some(path.with_extension("redb.probe")), ..store })
            }
            Err(TryLockError::WouldBlock) => Err(OpenError::InUse),
            Err(TryLockError::Error(error)) => Err(OpenError::io(error)),
        }
    }

    /// Walks the whole audit chain and returns its end.
    pub fn verify_audit(&self) -> Result<AuditHead, AuditError> {
        let reached = |number| self.verified.store(number, Ordering::Relaxed);
        let verdict = self.read(|reader| Ok(audit::verify(reader, reached)));
        reached(0);
        verdict?
    }

    /// The event that [`Self::verify_audit`] has reached, while it runs on another thread.
    pub fn audit_progress(&self) -> Option<u64> {
        NonZeroU64::new(self.verified.load(Ordering::Relaxed)).map(NonZeroU64::get)
    }

    /// The events that [`Self::verify_audit`] passes over.
    pub fn audit_gaps(&self) -> Result<Vec<AuditGap>, StoreError> {
        Ok(self.read(|reader| read_documents(reader, ""))?.into_values().collect())
    }

    pub(crate) fn format(disk: Arc<dyn StorageBackend>) -> Result<(), StoreError> {
        let guard = Guarded::new(disk);
        guard.release().map_err(StoreError::new)?;
        let database = Database::builder().create_with_backend(guard).map_err(StoreError::new)?;
        commit(&database, |writer| writer.set_format(FORMAT_VERSION))
    }

    pub(crate) fn on_disk(disk: Arc<dyn StorageBackend>) -> Result<Self, OpenError> {
        let disk = Arc::new(Timed::new(disk));
        let (database, guard) = checked(&disk)?;
        let store = Self {
            disk,
            probe: None,
            database: RwLock::new(Some(database)),
            guard,
            verified: AtomicU64::new(0),
        };
        match store.read(Reader::format).map_err(OpenError::damaged)? {
            FORMAT_VERSION => Ok(store),
            newer => Err(OpenError::Newer(newer)),
        }
    }

    /// Lets writes reach the disk, once the caller has read all that it needs and found it sound.
    pub(crate) fn accept(&self) -> Result<(), OpenError> {
        self.guard.release().map_err(OpenError::io)
    }

    pub(crate) fn read<T>(
        &self,
        read: impl FnOnce(&Reader) -> Result<T, StoreError>,
    ) -> Result<T, StoreError> {
        // Held to the end, so that reopening cannot free pages under a reader.
        let database = self.database.read_recursive();
        let database = database.as_ref().ok_or_else(closed)?;
        unwinding(|| read(&Reader::new(&database.begin_read()?)?))
    }

    pub(crate) fn write(
        &self,
        write: impl FnOnce(&mut Writer<'_>) -> Result<(), StoreError>,
    ) -> Result<(), StoreError> {
        let database = self.database.read_recursive();
        unwinding(|| commit(database.as_ref().ok_or_else(closed)?, write))
    }

    /// Set while a read, write or sync has gone unanswered for seconds.
    pub(crate) fn stall(&self) -> Option<StoreError> {
        self.disk.stall()
    }

    #[cfg(test)]
    pub(crate) fn set_patience(&self, patience: std::time::Duration) {
        *self.disk.patience.lock() = patience;
    }

    /// Whether the store has room to grow. A small commit fits in pages that the file already
    /// has, so its success says nothing about a disk that was full.
    pub(crate) fn probe(&self) -> Result<(), StoreError> {
        let Some(path) = &self.probe else { return Ok(()) };
        // Random, or a file system would compress it. At the store's end, in case files are limited
        // in size.
        let mut data = vec![0; PROBE_BYTES];
        aws_lc_rs::rand::fill(&mut data).map_err(StoreError::new)?;
        let offset = self.disk.longest().saturating_sub(PROBE_BYTES as u64);
        let written = self.disk.writes.time(|| {
            let file =
                File::options().write(true).create(true).truncate(true).mode(0o600).open(path)?;
            std::fs::remove_file(path)?;
            file.write_all_at(&data, offset)?;
            file.sync_data()
        });
        written.map_err(StoreError::new)
    }

    /// After a failed write redb refuses all work until it is opened again.
    pub(crate) fn reopen(&self) -> Result<(), StoreError> {
        let mut database = self.database.try_write().ok_or_else(closed)?;
        *database = None;
        let (reopened, guard) = checked(&self.disk).map_err(StoreError::new)?;
        guard.release().map_err(StoreError::new)?;
        *database = Some(reopened);
        Ok(())
    }
}

impl OpenError {
    fn io(error: impl std::fmt::Display) -> Self {
        Self::Io(error.to_string())
    }

    pub(crate) fn damaged(error: impl std::fmt::Display) -> Self {
        Self::Damaged(error.to_string())
    }
}

impl StoreError {
    pub(crate) fn silence() -> Self {
        Self::new("the disk does not answer")
    }

    pub(crate) fn new(error: impl std::fmt::Display) -> Self {
        Self(error.to_string().into())
    }
}

macro_rules! store_error_from {
    ($($source:ty),+) => {$(
        impl From<$source> for StoreError {
            fn from(error: $source) -> Self {
                Self::new(error)
            }
        }
    )+};
}

store_error_from!(
    redb::CommitError,
    redb::StorageError,
    redb::TableError,
    redb::TransactionError,
    minicbor::decode::Error,
    serde_json::Error
);

fn checked(disk: &Arc<Timed>) -> Result<(Database, Guarded), OpenError> {
    // redb would take an empty file for a new database.
    if disk.len().map_err(OpenError::io)? == 0 {
        return Err(OpenError::damaged("the file is empty"));
    }
    let guard = Guarded::new(disk.clone());
    let database = unwinding(|| {
        let mut builder = Database::builder();
        builder.set_cache_size(CACHE_BYTES).set_check_integrity_on_open(true);
        builder.create_with_backend(guard.clone()).map_err(StoreError::new)
    });
    Ok((database.map_err(OpenError::damaged)?, guard))
}

fn commit(
    database: &Database,
    write: impl FnOnce(&mut Writer<'_>) -> Result<(), StoreError>,
) -> Result<(), StoreError> {
    let mut transaction = database.begin_write()?;
    // With one phase, damage to the newest commit looks like a crash during it, and redb would
    // fall back to the commit before: an acknowledged revocation would be lost in silence.
    transaction.set_two_phase_commit(true);
    write(&mut Writer::new(&transaction)?)?;
    Ok(transaction.commit()?)
}

/// redb may panic on a page that is damaged while the file is open.
fn unwinding<T>(work: impl FnOnce() -> Result<T, StoreError>) -> Result<T, StoreError> {
    catch_unwind(AssertUnwindSafe(work))
        .unwrap_or_else(|_| Err(StoreError::new("a page is invalid")))
}

fn closed() -> StoreError {
    StoreError::new("the store is closed after a failed write")
}
