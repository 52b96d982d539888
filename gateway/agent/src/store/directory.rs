//! The identity directory, which several processes may share.

use std::fs::{self, File, TryLockError};
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use drawbridge_certs::files::{self, FileError, Readers};
use drawbridge_certs::{Certificate, Identity, KeyType, PrivateKey, TokenUri, text};
use serde_json::json;

use super::{Certified, Key, KeyStore, Lock, Slot, Ticket};
use crate::aauth::Profile;
use crate::error::Error;

const TICKET: &str = "enrollment.json";
/// Where the Cullis SDK keeps the key that we keep in `dpop.key`.
const SDK_DPOP_KEY: &str = "dpop.jwk";
const DURABLE_KEYS: &str = "keys";

/// With the token in which an enrollment is to make its keys.
pub struct Directory(PathBuf, Option<TokenUri>);

impl Directory {
    pub fn new(path: &Path) -> Self {
        Self(path.to_owned(), None)
    }

    pub fn create(path: &Path) -> Result<Self, Error> {
        files::create_private_directory(path)?;
        Ok(Self::new(path))
    }

    /// Makes new keys in a PKCS#11 token. Without this, a renewal's key goes where the last one is.
    pub fn with_token(self, token: Option<TokenUri>) -> Self {
        Self(self.0, token)
    }

    fn path_of(&self, slot: Slot) -> PathBuf {
        self.0.join(match slot {
            Slot::Enrolling => "enrolling.key",
            Slot::Renewing => "renewing.key",
            Slot::Dpop => "dpop.key",
            Slot::Durable(id) => return self.0.join(DURABLE_KEYS).join(format!("{id}.key")),
        })
    }

    fn private_key(&self, slot: Slot) -> Result<Option<PrivateKey>, FileError> {
        let (path, of_sdk) = (self.path_of(slot), self.0.join(SDK_DPOP_KEY));
        if slot == Slot::Dpop && !path.exists() && of_sdk.exists() {
            return files::load(&of_sdk, PrivateKey::parse_jwk).map(Some);
        }
        path.exists().then(|| files::load(&path, PrivateKey::parse)).transpose()
    }
}

impl KeyStore for Directory {
    fn load(&self) -> Result<(Certified, Arc<dyn Key>), Error> {
        let Identity { key, chain, roots, meta } = Identity::load(&self.0)?;
        let key =
            key.ok_or_else(|| FileError::new(&self.0.join(Identity::KEY), "it is missing"))?;
        let mut chain = chain.into_iter();
        let leaf = chain.next().ok_or(Error::Missing("certificate"))?;
        Ok((Certified { leaf, intermediates: chain.collect(), roots, meta }, Arc::new(key)))
    }

    fn has_replaced(&self, leaf: &Certificate) -> bool {
        let chain = files::load(&Identity::chain_file(&self.0), Certificate::parse_chain);
        chain.is_ok_and(|chain| chain.first().is_some_and(|held| held.der() != leaf.der()))
    }

    fn commit(&self, certified: Certified, slot: Option<Slot>) -> Result<(), Error> {
        let Certified { leaf, intermediates, roots, meta } = certified;
        let key =
            slot.map(|slot| files::load(&self.path_of(slot), PrivateKey::parse)).transpose()?;
        if key.as_ref().is_some_and(|key| key.fingerprint() != leaf.key_fingerprint()) {
            return Err(FileError::new(&self.0, "another process has replaced the new key").into());
        }
        Identity { key, chain: [vec![leaf], intermediates].concat(), roots, meta }.save(&self.0)?;
        slot.map_or(Ok(()), |slot| self.discard(slot))
    }

    fn key(&self, slot: Slot) -> Result<Option<Arc<dyn Key>>, Error> {
        let key = self.private_key(slot)?;
        let is_on_disk = key.as_ref().is_some_and(|key| key.token().is_none());
        if is_on_disk && self.1.is_some() && matches!(slot, Slot::Enrolling | Slot::Dpop) {
            let cause = "an earlier enrollment left this key, which is not in the token; remove it";
            return Err(FileError::new(&self.path_of(slot), cause).into());
        }
        Ok(key.map(|key| Arc::new(key) as _))
    }

    fn generate(&self, slot: Slot, key_type: KeyType) -> Result<Arc<dyn Key>, Error> {
        let token = match slot {
            Slot::Enrolling | Slot::Durable(_) => self.1.clone(),
            Slot::Renewing => Identity::token_of(&self.0).map(|uri| uri.without_key()),
            Slot::Dpop => self.1.as_ref().map(TokenUri::without_key),
        };
        let key = PrivateKey::provide(key_type, token.as_ref())?;
        files::write(&self.path_of(slot), key.to_pem().as_bytes(), Readers::Owner)?;
        Ok(Arc::new(key))
    }

    fn discard(&self, slot: Slot) -> Result<(), Error> {
        Ok(Identity::discard_key(&self.0, &self.path_of(slot))?)
    }

    fn profile(&self) -> Result<Option<Profile>, Error> {
        let path = self.0.join(Profile::FILE);
        let parse = |file: &[u8]| -> Result<_, Box<dyn std::error::Error + Send + Sync>> {
            Ok(serde_json::from_str(&text::decode(file)?)?)
        };
        let is_held = path.exists() && !self.0.join(Identity::CHAIN).exists();
        Ok(is_held.then(|| files::load(&path, parse)).transpose()?)
    }

    fn roots(&self) -> Result<Vec<Certificate>, Error> {
        Ok(files::load(&Identity::roots_file(&self.0), Certificate::parse_all)?)
    }

    /// The key is copied first and removed last, so that a crash leaves one identity or the other.
    fn commit_profile(
        &self,
        profile: &Profile,
        roots: &[Certificate],
        slot: Option<Slot>,
    ) -> Result<(), Error> {
        let earlier = self.profile().ok().flatten().map(|earlier| earlier.key_id);
        if let Some(slot) = slot {
            let key = self.private_key(slot)?.filter(|key| key.fingerprint() == profile.key_sha256);
            let key =
                key.ok_or_else(|| FileError::new(&self.0, "another process took the new key"))?;
            files::create_private_directory(&self.0.join(DURABLE_KEYS))?;
            let path = self.path_of(Slot::Durable(profile.key_id));
            files::write(&path, key.to_pem().as_bytes(), Readers::Owner)?;
        }
        let pem = |all: &[Certificate]| all.iter().map(Certificate::to_pem).collect::<String>();
        // It may be a link to a bundle that someone else keeps.
        if !self.roots().is_ok_and(|present| pem(&present) == pem(roots)) {
            files::write(&self.0.join(Identity::ROOTS), pem(roots).as_bytes(), Readers::Anyone)?;
        }
        let json = format!("{:#}\n", json!(profile));
        files::write(&self.0.join(Profile::FILE), json.as_bytes(), Readers::Anyone)?;
        slot.map_or(Ok(()), |slot| remove(&self.path_of(slot)))?;
        earlier
            .filter(|id| *id != profile.key_id)
            .map_or(Ok(()), |id| self.discard(Slot::Durable(id)))
    }

    fn ticket(&self) -> Result<Option<Ticket>, Error> {
        let path = self.0.join(TICKET);
        let load = || files::load(&path, |bytes| serde_json::from_slice(bytes));
        Ok(path.exists().then(load).transpose()?)
    }

    fn set_ticket(&self, ticket: Option<&Ticket>) -> Result<(), Error> {
        let path = self.0.join(TICKET);
        let Some(ticket) = ticket else { return remove(&path) };
        Ok(files::write(&path, format!("{}\n", json!(ticket)).as_bytes(), Readers::Owner)?)
    }

    /// Locks the directory itself, which needs no extra file and works on a read-only mount.
    fn try_lock(&self) -> Result<Option<Lock>, Error> {
        let directory = File::open(&self.0).map_err(|error| FileError::new(&self.0, error))?;
        match directory.try_lock() {
            Ok(()) => Ok(Some(Lock { _file: Some(directory) })),
            Err(TryLockError::WouldBlock) => Ok(None),
            Err(TryLockError::Error(error)) => {
                Err(FileError::new(&self.0, format!("it cannot be locked: {error}")).into())
            }
        }
    }

    /// A shared lock on the certificate's file. A renewal replaces the file, and the marks with it.
    fn mark_in_use(&self) -> Lock {
        let file = File::open(Identity::chain_file(&self.0)).ok();
        Lock { _file: file.filter(|file| file.try_lock_shared().is_ok()) }
    }

    fn is_marked_in_use(&self) -> bool {
        File::open(Identity::chain_file(&self.0))
            .is_ok_and(|file| matches!(file.try_lock(), Err(TryLockError::WouldBlock)))
    }
}

fn remove(path: &Path) -> Result<(), Error> {
    match fs::remove_file(path) {
        Err(error) if error.kind() != ErrorKind::NotFound => {
            Err(FileError::new(path, error).into())
        }
        _ => Ok(()),
    }
}
