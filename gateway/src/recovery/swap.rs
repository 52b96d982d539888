//! Putting restored files in place, so that a crash leaves the old directory or the new.
//!
//! The data directory may be a mount point, so it cannot be renamed itself. The files are made in
//! `restore.staging`. Renaming that to `restore.ready` is the commit: from then on, whoever next
//! takes the directory's lock finishes the work.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::Context as _;
use drawbridge_certs::Timestamp;
use drawbridge_certs::files::{self, Readers};

use crate::data_dir::DataDir;

const STAGING: &str = "restore.staging";
const READY: &str = "restore.ready";
const NEW: &str = "new";
/// Empty files, named after those that go without a replacement.
const GONE: &str = "gone";
const OLD: &str = "old";

/// It is removed when it is dropped, unless it has been committed.
pub(super) struct Staging(PathBuf);

impl Staging {
    pub(super) fn new(data_dir: &DataDir) -> anyhow::Result<Self> {
        let staging = Self(data_dir.path().join(STAGING));
        if staging.0.exists() {
            fs::remove_dir_all(&staging.0).with_context(|| staging.0.display().to_string())?;
        }
        files::create_private_directory(&staging.new_files())?;
        files::create_private_directory(&staging.0.join(GONE))?;
        Ok(staging)
    }

    /// Each entry here will replace the one of its name in the data directory.
    pub(super) fn new_files(&self) -> PathBuf {
        self.0.join(NEW)
    }

    /// Has a file of the data directory moved aside, if it is there.
    pub(super) fn retire(&self, name: &str) -> anyhow::Result<()> {
        Ok(files::write(&self.0.join(GONE).join(name), b"", Readers::Owner)?)
    }

    pub(super) fn scratch(&self, name: &str) -> PathBuf {
        self.0.join(name)
    }

    /// Returns where the replaced files are, if there were any.
    pub(super) fn commit(self, data_dir: &DataDir) -> anyhow::Result<Option<PathBuf>> {
        sync(&self.new_files())?;
        sync(&self.0)?;
        files::rename(&self.0, &data_dir.path().join(READY))?;
        finish_restore(data_dir)
    }
}

impl Drop for Staging {
    fn drop(&mut self) {
        let _ = fs::remove_dir_all(&self.0);
    }
}

/// The caller holds the directory's lock. Every step can be repeated after a crash.
pub(crate) fn finish_restore(data_dir: &DataDir) -> anyhow::Result<Option<PathBuf>> {
    let ready = data_dir.path().join(READY);
    let finish = || -> anyhow::Result<_> {
        let old = ready.join(OLD);
        for list in [NEW, GONE].into_iter().filter(|list| ready.join(list).exists()) {
            for entry in fs::read_dir(ready.join(list))?.collect::<Result<Vec<_>, _>>()? {
                let place = data_dir.path().join(entry.file_name());
                if place.symlink_metadata().is_ok() {
                    files::create_private_directory(&old)?;
                    sync(&ready)?;
                    files::rename(&place, &old.join(entry.file_name()))?;
                }
                if list == NEW {
                    files::rename(&entry.path(), &place)?;
                }
            }
        }
        let time = Timestamp::now().to_string().replace([':', '-'], "");
        let kept = old.try_exists()?.then(|| data_dir.path().join(format!("replaced-{time}")));
        kept.as_ref().map(|kept| files::rename(&old, kept)).transpose()?;
        fs::remove_dir_all(&ready)?;
        sync(data_dir.path()).map(|()| kept)
    };
    if !ready.exists() {
        return Ok(None);
    }
    finish().with_context(|| format!("the restore in {} cannot be finished", ready.display()))
}

fn sync(directory: &Path) -> anyhow::Result<()> {
    let synced = fs::File::open(directory).and_then(|directory| directory.sync_all());
    synced.with_context(|| directory.display().to_string())
}
