//! The directory in which an agent or an operator keeps private keys and pins.

use std::error::Error;
use std::fs::File;
use std::path::{Path, PathBuf};

use super::{KeyBits, Pins, VaultKey};
use crate::files::{self, FileError, Readers};
use crate::{Sha256, text};

/// One process has it open at a time, so none writes over another's key or newer pins.
pub struct Keyring {
    directory: PathBuf,
    _lock: File,
}

impl Keyring {
    /// Creates the directory if need be, and waits for any other process that is using it.
    pub fn open(directory: &Path) -> Result<Self, FileError> {
        files::create_private_directory(directory)?;
        // Not the directory itself, which a certificate's renewal locks.
        let path = directory.join("vault.lock");
        let lock = File::options().create(true).append(true).open(&path);
        let lock = lock.and_then(|file| file.lock().map(|()| file));
        let lock = lock.map_err(|error| FileError::new(&path, error))?;
        Ok(Self { directory: directory.to_owned(), _lock: lock })
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.directory.join(name)
    }

    pub fn key(&self, name: &str) -> Result<Option<VaultKey>, FileError> {
        self.load(name, VaultKey::parse)
    }

    /// The key is on disk before anyone can learn of it.
    pub fn generate(&self, name: &str, bits: KeyBits) -> Result<VaultKey, FileError> {
        let path = self.path(name);
        let made = VaultKey::generate(bits).and_then(|key| Ok((key.to_pem()?, key)));
        let (pem, key) = made.map_err(|error| FileError::new(&path, error))?;
        files::write(&path, pem.as_bytes(), Readers::Owner)?;
        Ok(key)
    }

    pub fn pins(&self, name: &str) -> Result<Option<Pins>, FileError> {
        self.load(name, |file| -> Result<_, Box<dyn Error + Send + Sync>> {
            Ok(serde_json::from_str(&text::decode(file)?)?)
        })
    }

    pub fn keep_pins(&self, name: &str, pins: &Pins) -> Result<(), FileError> {
        if self.pins(name).is_ok_and(|kept| kept.as_ref() == Some(pins)) {
            return Ok(());
        }
        let json = format!("{:#}\n", serde_json::json!(pins));
        files::write(&self.path(name), json.as_bytes(), Readers::Owner)
    }

    /// Trusts the operators whose chain starts at `anchor`, and no others. What was seen of them
    /// before is kept, unless it is to be forgotten.
    pub fn trust(&self, name: &str, anchor: Sha256, forget: bool) -> Result<(), FileError> {
        if forget || self.pins(name)?.is_none_or(|pins| pins.anchor != Some(anchor)) {
            self.keep_pins(name, &Pins::anchored_at(anchor))?;
        }
        Ok(())
    }

    pub fn remove(&self, name: &str) -> Result<(), FileError> {
        let path = self.path(name);
        std::fs::remove_file(&path).map_err(|error| FileError::new(&path, error))
    }

    /// A file that is there and cannot be read is an error, never a reason to start afresh.
    fn load<T, E: Into<Box<dyn Error + Send + Sync>>>(
        &self,
        name: &str,
        parse: impl FnOnce(&[u8]) -> Result<T, E>,
    ) -> Result<Option<T>, FileError> {
        let path = self.path(name);
        let exists = path.try_exists().map_err(|error| FileError::new(&path, error))?;
        exists.then(|| files::load(&path, parse)).transpose()
    }
}
