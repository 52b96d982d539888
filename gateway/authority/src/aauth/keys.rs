//! The provider's signing key, and those that it has replaced. They are one document in the
//! registry, so that all gateways that share it sign and verify alike.

use std::sync::Arc;
use std::time::Duration;

use drawbridge_certs::aauth::{Key, Signer};
use drawbridge_certs::jose::{Jwk, base64url};
use drawbridge_certs::{KeyType, PrivateKey, Timestamp};
use drawbridge_revocation::{Caller, Cause, Document, Draft, Registry};
use parking_lot::RwLock;
use serde::{Deserialize, Serialize};

use crate::error::ApiError;
use crate::service::Service;

const NAME: &str = "signing";
/// Keeps the published set small. Each is gone after one token lifetime.
const MAX_RETIRED: usize = 16;
/// After one look at the document, so that a run of commits does not cost a read each.
const PAUSE: Duration = Duration::from_millis(100);

/// What becomes of the tokens that earlier keys have signed.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Overlap {
    UntilTokensExpire,
    None,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Rotated {
    pub key_id: String,
    /// When the last of the earlier keys is withdrawn, unless that has happened.
    pub overlap_ends: Option<Timestamp>,
}

#[derive(Serialize, Deserialize)]
struct Stored {
    /// Counts rotations, so that a slow read cannot bring back an older ring.
    version: u64,
    private_key_pem: String,
    jwk: Jwk,
    /// Only their public halves, each with its end.
    retired: Vec<(Jwk, Timestamp)>,
}

pub(super) struct Ring {
    version: u64,
    pub(super) signer: Signer,
    /// The signer's first. Each has its id and its end.
    keys: Vec<(String, Key, Timestamp)>,
}

/// Empty until the first key is needed.
#[derive(Default)]
pub(super) struct KeyCache(RwLock<Option<Arc<Ring>>>);

impl Service {
    /// The new key signs from now on.
    pub async fn rotate_aauth_key(
        &self,
        cause: Cause,
        overlap: Overlap,
    ) -> Result<Rotated, ApiError> {
        let aauth = self.aauth()?;
        let lifetime = aauth.settings.token_lifetime.duration();
        let mut next = Stored::generate()?;
        let rotated = self.registry().grant(cause, move |draft| {
            if let Some(old) = draft.document::<Stored>(NAME)? {
                next.version = old.version + 1;
                if matches!(overlap, Overlap::UntilTokensExpire) {
                    next.retired = old.retired;
                    next.retired.retain(|(_, end)| draft.now() < *end);
                    next.retired.push((old.jwk, draft.now() + lifetime));
                }
            }
            if next.retired.len() > MAX_RETIRED {
                let message = "too many earlier keys are still in force; wait, or allow no overlap";
                return Err(ApiError::conflict("too_many_keys", message));
            }
            Ok(next.save(draft))
        });
        let rotated = rotated.await?;
        aauth.keys.reload(self.registry()).await?;
        Ok(rotated)
    }
}

impl KeyCache {
    pub(super) fn ring(&self) -> Option<Arc<Ring>> {
        self.0.read().clone()
    }

    pub(super) async fn or_create(&self, registry: &Registry) -> Result<Arc<Ring>, ApiError> {
        if let Some(ring) = self.ring() {
            return Ok(ring);
        }
        let first = Stored::generate()?;
        let created = registry.grant(Caller::new("gateway", "aauth").into(), move |draft| {
            if draft.document::<Stored>(NAME)?.is_none() {
                first.save(draft);
            }
            Ok::<_, ApiError>(())
        });
        created.await?;
        self.reload(registry).await?;
        self.ring().ok_or_else(|| ApiError::unavailable(&"the AAuth signing key was not stored"))
    }

    pub(super) async fn reload(&self, registry: &Registry) -> Result<(), ApiError> {
        let Some(stored) = registry.document::<Stored>(NAME).await? else { return Ok(()) };
        let version = stored.version;
        let is_older =
            |held: &Option<Arc<Ring>>| held.as_ref().is_none_or(|it| it.version < version);
        if is_older(&self.ring()) {
            let ring = stored.open().ok_or_else(|| {
                ApiError::unavailable(&"the stored AAuth signing key cannot be used")
            })?;
            let mut held = self.0.write();
            if is_older(&held) {
                *held = Some(Arc::new(ring));
            }
        }
        Ok(())
    }
}

/// Takes up the rotations that other gateways make.
pub(super) async fn follow(service: Arc<Service>) {
    let (registry, Ok(aauth)) = (service.registry(), service.aauth()) else { return };
    loop {
        let seen = registry.audit_head().number;
        // A failure is logged where it arises, and the next event brings another try.
        let _ = aauth.keys.reload(registry).await;
        tokio::time::sleep(PAUSE).await;
        if !registry.event_after(seen).await {
            return;
        }
    }
}

impl Ring {
    pub(super) fn in_force(&self, now: Timestamp) -> impl Iterator<Item = &Key> {
        self.keys.iter().filter(move |(.., end)| now < *end).map(|(_, key, _)| key)
    }

    pub(super) fn find(&self, key_id: &str, now: Timestamp) -> Option<&Key> {
        self.keys.iter().find(|(id, _, end)| id == key_id && now < *end).map(|(_, key, _)| key)
    }
}

impl Stored {
    fn generate() -> Result<Self, ApiError> {
        let generate = || {
            let key = PrivateKey::generate(KeyType::Ed25519).ok()?;
            let jwk = Jwk::of(&key.public_key().ok()?).ok()?;
            Some(Self { version: 0, private_key_pem: key.to_pem(), jwk, retired: Vec::new() })
        };
        generate().ok_or_else(|| ApiError::unavailable(&"a signing key could not be generated"))
    }

    fn save(&self, draft: &mut Draft<'_>) -> Rotated {
        let key_id = base64url(&self.jwk.thumbprint().0);
        let detail = format!("key {key_id}, with {} earlier in force", self.retired.len());
        draft.audit("aauth_key", Some(&detail), &[]);
        draft.put_document(NAME, self);
        Rotated { key_id, overlap_ends: self.retired.iter().map(|(_, end)| *end).max() }
    }

    fn open(self) -> Option<Ring> {
        let signer = Signer::of(PrivateKey::parse(self.private_key_pem.as_bytes()).ok()?).ok()?;
        let all = std::iter::once((self.jwk, Timestamp::NEVER)).chain(self.retired);
        let keys = all.map(|(jwk, end)| Key::of(jwk).ok().map(|key| (key.id(), key, end)));
        Some(Ring { version: self.version, signer, keys: keys.collect::<Option<_>>()? })
    }
}

impl Document for Stored {
    const COLLECTION: &'static str = "aauth_keys";
}
