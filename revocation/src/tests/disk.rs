//! A disk that can fill up, and that forgets unsynced writes when the power goes.

use std::io;

use parking_lot::Mutex;
use redb::{BackendError, StorageBackend};

#[derive(Debug, Default)]
pub(super) struct FakeDisk(Mutex<Content>);

#[derive(Debug, Default)]
struct Content {
    written: Vec<u8>,
    synced: Vec<u8>,
    /// How many more changes succeed, if the disk is going to fail.
    allowance: Option<usize>,
}

impl FakeDisk {
    pub(super) fn holding(bytes: Vec<u8>) -> Self {
        Self(Mutex::new(Content { written: bytes.clone(), synced: bytes, allowance: None }))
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
        self.0.lock().allowance = None;
    }

    fn change(&self, change: impl FnOnce(&mut Content)) -> Result<(), BackendError> {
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
        let content = self.0.lock();
        let stored = content.written.get(index(offset)..index(offset) + out.len());
        out.copy_from_slice(stored.ok_or(io::Error::from(io::ErrorKind::UnexpectedEof))?);
        Ok(())
    }

    fn set_len(&self, length: u64) -> Result<(), BackendError> {
        self.change(|content| content.written.resize(index(length), 0))
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        self.change(|content| content.synced.clone_from(&content.written))
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        self.change(|content| content.written[index(offset)..][..data.len()].copy_from_slice(data))
    }
}

fn index(offset: u64) -> usize {
    usize::try_from(offset).unwrap()
}
