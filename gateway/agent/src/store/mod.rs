//! Where an agent's keys and certificate are kept.
//!
//! A store makes its own keys and hands out only [`Key`]s, which sign but cannot be exported, so
//! a store may as well be a hardware token.

mod directory;
mod key;
mod memory;

use std::fs::File;
use std::sync::Arc;
use std::time::Duration;

use drawbridge_certs::{Certificate, IdentityMeta, KeyType};
use rustls::sign::CertifiedKey;
use serde::{Deserialize, Serialize};

pub use self::directory::Directory;
pub use self::key::Key;
pub use self::memory::Memory;
use crate::aauth::{KeyId, Profile};
use crate::error::Error;

/// Outlasts the requests of another process's renewal.
const LOCK_PATIENCE: Duration = Duration::from_mins(1);
const LOCK_POLL: Duration = Duration::from_millis(20);

/// What a method has written survives a crash, as far as the store itself does.
pub trait KeyStore: Send + Sync {
    fn load(&self) -> Result<(Certified, Arc<dyn Key>), Error>;

    /// Whether [`Self::load`] would give another certificate. Asked before every request.
    fn has_replaced(&self, leaf: &Certificate) -> bool;

    /// Replaces the identity in one step. The key in `slot` moves in with it; without a slot,
    /// the key stays.
    fn commit(&self, certified: Certified, slot: Option<Slot>) -> Result<(), Error>;

    fn key(&self, slot: Slot) -> Result<Option<Arc<dyn Key>>, Error>;

    fn generate(&self, slot: Slot, key_type: KeyType) -> Result<Arc<dyn Key>, Error>;

    fn discard(&self, slot: Slot) -> Result<(), Error>;

    fn ticket(&self) -> Result<Option<Ticket>, Error>;

    fn set_ticket(&self, ticket: Option<&Ticket>) -> Result<(), Error>;

    /// The AAuth identity. A store that holds a certificate has none.
    fn profile(&self) -> Result<Option<Profile>, Error> {
        Ok(None)
    }

    /// The CAs that the gateway's server certificate is checked against.
    fn roots(&self) -> Result<Vec<Certificate>, Error> {
        Ok(self.load()?.0.roots)
    }

    /// Replaces the AAuth identity. The key in `slot` moves to [`Slot::Durable`], and the earlier
    /// one is discarded; without a slot, the key stays.
    fn commit_profile(
        &self,
        _profile: &Profile,
        _roots: &[Certificate],
        _slot: Option<Slot>,
    ) -> Result<(), Error> {
        Err(Error::Missing("place for an AAuth identity"))
    }

    /// Shuts out other processes that would write. `None` while one of them holds the lock.
    fn try_lock(&self) -> Result<Option<Lock>, Error> {
        Ok(Some(Lock::default()))
    }

    /// Shows other processes that a call depends on the present certificate.
    fn mark_in_use(&self) -> Lock {
        Lock::default()
    }

    fn is_marked_in_use(&self) -> bool {
        false
    }
}

/// The keys that a store holds beside that of its certificate.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Slot {
    /// Kept from before the request that binds it, so that a lost reply can be asked for again.
    Enrolling,
    /// The same for a renewal.
    Renewing,
    Dpop,
    /// The key of an AAuth identity, under its thumbprint.
    Durable(KeyId),
}

/// The public half of an identity.
#[derive(Clone)]
pub struct Certified {
    pub leaf: Certificate,
    pub intermediates: Vec<Certificate>,
    pub roots: Vec<Certificate>,
    pub meta: IdentityMeta,
}

impl Certified {
    pub(crate) fn tls_identity(&self, key: &dyn Key) -> Result<CertifiedKey, Error> {
        let chain = std::iter::once(&self.leaf).chain(&self.intermediates);
        Ok(CertifiedKey::new(chain.map(|it| it.der().clone()).collect(), key.tls_signer()?))
    }
}

/// An enrollment that waits for a person's decision.
#[derive(Clone, Serialize, Deserialize)]
pub struct Ticket {
    pub gateway_url: String,
    pub id: String,
}

/// Released when it is dropped, or when its process dies.
#[derive(Default)]
pub struct Lock {
    _file: Option<File>,
}

pub(crate) async fn lock(store: &dyn KeyStore) -> Result<Lock, Error> {
    let wait = async {
        loop {
            match store.try_lock()? {
                Some(lock) => return Ok(lock),
                None => tokio::time::sleep(LOCK_POLL).await,
            }
        }
    };
    tokio::time::timeout(LOCK_PATIENCE, wait).await.map_err(|_| Error::Locked)?
}

/// The key that an earlier attempt left in the slot, or else a new one.
pub(crate) fn ensure_key(
    store: &dyn KeyStore,
    slot: Slot,
    key_type: KeyType,
) -> Result<Arc<dyn Key>, Error> {
    store.key(slot)?.map_or_else(|| store.generate(slot, key_type), Ok)
}
