//! A back end that holds writes in memory until the store has proved sound.
//!
//! redb writes while it opens a file: it sets a flag, and after a crash it repairs. A damaged
//! store is evidence, and must be left exactly as it was found.

use std::io;
use std::sync::Arc;

use parking_lot::RwLock;
use redb::{BackendError, StorageBackend};

#[derive(Clone, Debug)]
pub(super) struct Guarded(Arc<Shared>);

#[derive(Debug)]
struct Shared {
    disk: Arc<dyn StorageBackend>,
    mode: RwLock<Mode>,
}

#[derive(Debug)]
enum Mode {
    Holding(Vec<Operation>),
    Released,
    /// Replay failed half way, so the disk no longer matches what redb believes.
    Failed,
}

#[derive(Debug)]
enum Operation {
    Write { offset: u64, data: Vec<u8> },
    SetLength(u64),
    Sync,
}

impl Guarded {
    pub(super) fn new(disk: Arc<dyn StorageBackend>) -> Self {
        Self(Arc::new(Shared { disk, mode: RwLock::new(Mode::Holding(Vec::new())) }))
    }

    /// Replays what was held, in order and with its syncs, and passes later writes straight on.
    pub(super) fn release(&self) -> Result<(), BackendError> {
        let mut mode = self.0.mode.write();
        if let Mode::Holding(held) = std::mem::replace(&mut *mode, Mode::Failed) {
            held.iter().try_for_each(|operation| match operation {
                Operation::Write { offset, data } => self.0.disk.write(*offset, data),
                Operation::SetLength(length) => self.0.disk.set_len(*length),
                Operation::Sync => self.0.disk.sync_data(),
            })?;
        }
        *mode = Mode::Released;
        Ok(())
    }

    fn change(
        &self,
        held: impl FnOnce() -> Operation,
        direct: impl FnOnce(&(dyn StorageBackend + 'static)) -> Result<(), BackendError>,
    ) -> Result<(), BackendError> {
        let mut mode = self.0.mode.upgradable_read();
        match *mode {
            Mode::Released => direct(&*self.0.disk),
            Mode::Failed => Err(io::Error::other("an earlier write failed").into()),
            Mode::Holding(_) => {
                mode.with_upgraded(|mode| {
                    if let Mode::Holding(operations) = mode {
                        operations.push(held());
                    }
                });
                Ok(())
            }
        }
    }
}

impl StorageBackend for Guarded {
    fn len(&self) -> Result<u64, BackendError> {
        if let Mode::Holding(held) = &*self.0.mode.read() {
            for operation in held.iter().rev() {
                if let Operation::SetLength(length) = operation {
                    return Ok(*length);
                }
            }
        }
        self.0.disk.len()
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        let end = offset.saturating_add(out.len() as u64);
        let from_disk = self.0.disk.read(offset, out);
        if from_disk.is_err() && end > self.len()? {
            return from_disk;
        }
        let mode = self.0.mode.read();
        let Mode::Holding(held) = &*mode else { return from_disk };
        // The part of `out` that lies before a position in the file.
        let size = out.len();
        let upto = |position: u64| {
            usize::try_from(position.saturating_sub(offset)).map_or(size, |index| index.min(size))
        };
        if from_disk.is_err() {
            // The read reaches into space that only a held operation has added.
            let (stored, added) = out.split_at_mut(upto(self.0.disk.len()?));
            if !stored.is_empty() {
                self.0.disk.read(offset, stored)?;
            }
            added.fill(0);
        }
        for operation in held {
            match operation {
                Operation::Write { offset: start, data } => {
                    let target = &mut out[upto(*start)..upto(start + data.len() as u64)];
                    let skipped = usize::try_from(offset.saturating_sub(*start)).ok();
                    if let Some(source) = skipped.and_then(|skipped| data.get(skipped..)) {
                        target.copy_from_slice(&source[..target.len()]);
                    }
                }
                Operation::SetLength(length) => out[upto(*length)..].fill(0),
                Operation::Sync => {}
            }
        }
        Ok(())
    }

    fn set_len(&self, length: u64) -> Result<(), BackendError> {
        self.change(|| Operation::SetLength(length), |disk| disk.set_len(length))
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        self.change(|| Operation::Sync, StorageBackend::sync_data)
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        let held = || Operation::Write { offset, data: data.to_vec() };
        self.change(held, |disk| disk.write(offset, data))
    }
}
