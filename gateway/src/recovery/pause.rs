//! Keeps a gateway that is restarting out of its data directory while a restore works in it.
//!
//! The pause is a lock on a file. So if `restore` is killed, the gateway goes on by itself.

use std::fs::{self, File, TryLockError};
use std::io::Write as _;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context as _, bail};

use crate::data_dir::DataDir;

const FILE: &str = "restore.lock";
const POLL: Duration = Duration::from_millis(20);

pub(crate) struct Pause {
    path: PathBuf,
    locked: File,
}

impl Pause {
    pub(crate) fn begin(data_dir: &DataDir) -> anyhow::Result<Self> {
        let path = data_dir.path().join(FILE);
        let file = File::create(&path).with_context(|| path.display().to_string())?;
        match file.try_lock() {
            Ok(()) => Ok(Self { path, locked: file }),
            Err(TryLockError::WouldBlock) => bail!("another restore is under way"),
            Err(TryLockError::Error(error)) => bail!("{}: {error}", path.display()),
        }
    }

    /// Returns once the gateway has let go of the directory. Its drain timeout bounds that.
    pub(crate) async fn wait_for_gateway(&self) {
        if let Some(directory) = self.path.parent() {
            while is_locked(directory) {
                tokio::time::sleep(POLL).await;
            }
        }
    }

    /// Whether the gateway said that all its revocations are in its store.
    pub(crate) fn is_handed_over(&self) -> bool {
        self.locked.metadata().is_ok_and(|file| file.len() > 0)
    }

    /// For a gateway that has closed its store without a fault. If this fails, a restore only
    /// holds more than it had to.
    pub(crate) fn hand_over(data_dir: &DataDir) {
        if let Ok(mut file) = File::options().write(true).open(data_dir.path().join(FILE)) {
            let _ = file.write_all(b"closed\n");
        }
    }

    /// For a gateway that is about to start.
    pub(crate) async fn sit_out(data_dir: &DataDir) {
        let path = data_dir.path().join(FILE);
        if is_locked(&path) {
            tracing::info!("waiting for a restore to finish");
        }
        while is_locked(&path) {
            tokio::time::sleep(POLL).await;
        }
    }
}

impl Drop for Pause {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.path);
    }
}

fn is_locked(path: &Path) -> bool {
    File::open(path)
        .is_ok_and(|file| matches!(file.try_lock_shared(), Err(TryLockError::WouldBlock)))
}
