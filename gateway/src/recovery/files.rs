//! The files that a backup holds beside the store's rows.

use std::fs;
use std::io;
use std::os::unix::fs::PermissionsExt as _;
use std::path::{Component, Path};

use anyhow::ensure;
use drawbridge_certs::files::{self, FileError, Readers, SMALL_FILE};
use drawbridge_certs::text::quoted;
use drawbridge_revocation::BackupFile;

use crate::data_dir::{DataDir, SESSION_SECRET};

pub(super) const AUTHORITY: &str = "ca";
pub(super) const ROOT: &str = "ca.crt";
/// Far more than any CA needs. It also ends a loop of symbolic links.
const MAX_FILES: usize = 1000;
const ATTEMPTS: usize = 5;

/// Reads until two readings agree, since an operator may be moving a key of the CA.
pub(crate) fn files_to_back_up(data_dir: &DataDir) -> io::Result<Vec<BackupFile>> {
    let mut last = read_all(data_dir.path());
    for _ in 0..ATTEMPTS {
        let next = read_all(data_dir.path());
        match (last, &next) {
            (Ok(before), Ok(now)) if before == *now => return Ok(before),
            _ => last = next,
        }
    }
    Err(last.map_or_else(io::Error::other, |_| io::Error::other("the CA's files keep changing")))
}

/// Writes the files that lie under one of the names in `wanted`.
pub(super) fn write_all(
    all: &[BackupFile],
    wanted: &[&str],
    directory: &Path,
) -> anyhow::Result<()> {
    for BackupFile { name, is_private, content } in all {
        let is_inside = Path::new(name).components().all(|it| matches!(it, Component::Normal(_)));
        ensure!(is_inside, "the backup names a file outside the directory, {}", quoted(name));
        if wanted.iter().any(|top| Path::new(name).starts_with(top)) {
            let path = directory.join(name);
            files::create_private_directory(path.parent().unwrap_or(directory))?;
            files::write(
                &path,
                content,
                if *is_private { Readers::Owner } else { Readers::Anyone },
            )?;
        }
    }
    Ok(())
}

fn read_all(directory: &Path) -> Result<Vec<BackupFile>, FileError> {
    let mut found = Vec::new();
    let mut names = Vec::from([SESSION_SECRET, ROOT, AUTHORITY].map(str::to_owned));
    for _ in 0..MAX_FILES {
        let Some(name) = names.pop() else { return Ok(found) };
        let path = directory.join(&name);
        let failed = |error| FileError::new(&path, error);
        let metadata = path.metadata().map_err(failed)?;
        if metadata.is_dir() {
            for entry in fs::read_dir(&path).map_err(failed)? {
                let inner = entry.map_err(failed)?.file_name().into_string();
                let inner =
                    inner.map_err(|_| FileError::new(&path, "a name in it is not UTF-8"))?;
                names.push(format!("{name}/{inner}"));
            }
            names.sort();
        } else if metadata.is_file() {
            let is_private = metadata.permissions().mode() & 0o004 == 0;
            found.push(BackupFile { name, is_private, content: files::read(&path, SMALL_FILE)? });
        }
    }
    Err(FileError::new(&directory.join(AUTHORITY), "it holds too many files"))
}
