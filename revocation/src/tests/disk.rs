//! A disk that can fill up or hang, and that forgets unsynced writes when the power goes.

use std::io;

use parking_lot::{Condvar, Mutex};
use redb::{BackendError, StorageBackend};

#[derive(Debug, Default)]
pub(super) struct FakeDisk(Mutex<Content>, Condvar);

/// What stops answering, until the disk is healed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Hang {
    Syncs,
    /// From the first write on, reads too.
    Everything,
}

#[derive(Debug, Default)]
struct Content {
    written: Vec<u8>,
    synced: Vec<u8>,
    /// How many more changes succeed, if the disk is going to fail.
    allowance: Option<usize>,
    hang: Option<Hang>,
    /// Whether a write or a sync is hanging.
    is_stuck: bool,
}

impl FakeDisk {
    pub(super) fn holding(bytes: Vec<u8>) -> Self {
        Self(
            Mutex::new(Content { written: bytes.clone(), synced: bytes, ..Content::default() }),
            Condvar::new(),
        )
    }

    pub(super) fn synced(&self) -> Self {
        Self::holding(self.0.lock().synced.clone())
    }

    pub(super) fn written(&self) -> Self {
        Self::holding(self.bytes())
    }

    pub(super) fn bytes(&self) -> Vec<u8> {
        self.0.lock().written.clone()
    }

    pub(super) fn fail_after(&self, changes: usize) {
        self.0.lock().allowance = Some(changes);
    }

    pub(super) fn heal(&self) {
        let mut content = self.0.lock();
        (content.allowance, content.hang, content.is_stuck) = (None, None, false);
        self.1.notify_all();
    }

    pub(super) fn hang(&self, hang: Hang) {
        self.0.lock().hang = Some(hang);
    }

    pub(super) fn is_stuck(&self) -> bool {
        self.0.lock().is_stuck
    }

    fn stick_if(&self, hangs: impl Fn(&Content) -> bool) {
        let mut content = self.0.lock();
        while hangs(&content) {
            content.is_stuck = true;
            self.1.wait(&mut content);
        }
    }

    fn change(&self, change: impl FnOnce(&mut Content)) -> Result<(), BackendError> {
        self.stick_if(|it| it.hang == Some(Hang::Everything));
        let mut content = self.0.lock();
        match &mut content.allowance {
            Some(0) => return Err(io::Error::from(io::ErrorKind::StorageFull).into()),
            Some(left) => *left -= 1,
            None => {}
        }
        change(&mut content);
        Ok(())
    }
}

impl StorageBackend for FakeDisk {
    fn len(&self) -> Result<u64, BackendError> {
        Ok(self.0.lock().written.len() as u64)
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        self.stick_if(|it| it.is_stuck && it.hang == Some(Hang::Everything));
        let content = self.0.lock();
        let stored = content.written.get(index(offset)..index(offset) + out.len());
        out.copy_from_slice(stored.ok_or(io::Error::from(io::ErrorKind::UnexpectedEof))?);
        Ok(())
    }

    fn set_len(&self, length: u64) -> Result<(), BackendError> {
        self.change(|content| content.written.resize(index(length), 0))
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        self.stick_if(|it| it.hang.is_some());
        self.change(|content| content.synced.clone_from(&content.written))
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        self.change(|content| content.written[index(offset)..][..data.len()].copy_from_slice(data))
    }
}

fn index(offset: u64) -> usize {
    usize::try_from(offset).unwrap()
}
