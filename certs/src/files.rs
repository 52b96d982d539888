//! Bounded reads and crash-safe writes.

use std::error::Error;
use std::fs::{self, DirBuilder, File, Permissions};
use std::io::{self, Read, Write};
use std::os::unix::fs::{DirBuilderExt, PermissionsExt};
use std::path::{Path, PathBuf};

/// Far above any key, certificate bundle or configuration file.
pub const SMALL_FILE: u64 = 4 << 20;
/// Holds a PEM CRL of about three million entries.
pub const LARGE_FILE: u64 = 256 << 20;

/// A fault in a file, named by its path.
#[derive(Debug, thiserror::Error)]
#[error("{}: {cause}", path.display())]
pub struct FileError {
    path: PathBuf,
    cause: Box<dyn Error + Send + Sync>,
}

#[derive(Clone, Copy)]
pub enum Readers {
    Owner,
    Anyone,
}

impl FileError {
    pub fn new(path: &Path, cause: impl Into<Box<dyn Error + Send + Sync>>) -> Self {
        Self { path: path.to_owned(), cause: cause.into() }
    }
}

pub fn read(path: &Path, limit: u64) -> Result<Vec<u8>, FileError> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(limit + 1).read_to_end(&mut bytes))
        .map_err(|error| FileError::new(path, error))?;
    if bytes.len() as u64 > limit {
        return Err(FileError::new(path, format!("it is larger than {} MiB", limit >> 20)));
    }
    Ok(bytes)
}

/// Reads a small file and parses it, so that either fault names the file.
pub fn load<T, E: Into<Box<dyn Error + Send + Sync>>>(
    path: &Path,
    parse: impl FnOnce(&[u8]) -> Result<T, E>,
) -> Result<T, FileError> {
    parse(&read(path, SMALL_FILE)?).map_err(|error| FileError::new(path, error))
}

/// Replaces a file so that a reader, or a crash, sees all of the old content or all of the new.
pub fn write(path: &Path, content: &[u8], readers: Readers) -> Result<(), FileError> {
    let attempt = || -> io::Result<()> {
        // Created with mode 0600, so a key is never readable by others, even briefly.
        let mut file = tempfile::NamedTempFile::new_in(parent(path))?;
        file.write_all(content)?;
        if let Readers::Anyone = readers {
            file.as_file().set_permissions(Permissions::from_mode(0o644))?;
        }
        file.as_file().sync_all()?;
        file.persist(path)?;
        File::open(parent(path))?.sync_all()
    };
    attempt().map_err(|error| FileError::new(path, error))
}

/// Renames within one directory, durably.
pub fn rename(from: &Path, to: &Path) -> Result<(), FileError> {
    fs::rename(from, to)
        .and_then(|()| File::open(parent(to))?.sync_all())
        .map_err(|error| FileError::new(to, error))
}

/// Creates a directory and its missing parents for the owner alone.
pub fn create_private_directory(path: &Path) -> Result<(), FileError> {
    let created = DirBuilder::new().recursive(true).mode(0o700).create(path);
    created.map_err(|error| FileError::new(path, error))
}

fn parent(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}
