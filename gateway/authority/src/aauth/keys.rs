//! The provider's signing key, and those that it has replaced. They are one document in the
//! registry, so that all gateways that share it sign and verify alike.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use drawbridge_certs::aauth::{Key, Signer};
use drawbridge_certs::jose::{Jwk, base64url};
use drawbridge_certs::{KeyType, PrivateKey, Timestamp};
use drawbridge_revocation::internal::{Action, detail};
use drawbridge_revocation::{Caller, Cause, Document, Draft, Registry};
use http::StatusCode;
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
    /// Counts rotations, so that no read can bring back a ring that was replaced or withdrawn.
    version: u64,
    private_key_pem: String,
    jwk: Jwk,
    /// Only their public halves, each with its end.
    retired: Vec<(Jwk, Timestamp)>,
}

pub(super) struct Ring {
    pub(super) signer: Signer,
    /// The signer's first. Each has its id and its end.
    keys: Vec<(String, Key, Timestamp)>,
}

/// Empty until the first key is needed.
#[derive(Default)]
pub(super) struct KeyCache {
    held: RwLock<Held>,
    /// The newest audit event at which an unknown key made us look at the document.
    looked_at: AtomicU64,
}

#[derive(Default)]
struct Held {
    ring: Option<Arc<Ring>>,
    /// The oldest version that may take its place.
    next_version: u64,
}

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
        if matches!(overlap, Overlap::None) {
            // Taking access away does not wait for the disk.
            aauth.keys.held.write().ring = None;
        }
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
        let rotated = rotated.await.map_err(|error| match overlap {
            Overlap::UntilTokensExpire => error.into(),
            Overlap::None => {
                let message = format_args!(
                    "this gateway refuses the earlier keys until it restarts, but has no new one ({error}); repeat the command"
                );
                ApiError::new(StatusCode::SERVICE_UNAVAILABLE, "unavailable", message)
            }
        })?;
        aauth.keys.reload(self.registry()).await?;
        Ok(rotated)
    }
}

impl KeyCache {
    fn ring(&self) -> Option<Arc<Ring>> {
        self.held.read().ring.clone()
    }

    /// Another gateway may have just made the key. Anyone can name one, so the document is read
    /// at most once for each commit.
    pub(super) async fn with_key(&self, key_id: &str, registry: &Registry) -> Option<Arc<Ring>> {
        let known = self.ring().filter(|ring| ring.keys.iter().any(|(id, ..)| id == key_id));
        if known.is_some() {
            return known;
        }
        let newest = registry.audit_head().number;
        if self.looked_at.fetch_max(newest, Ordering::Relaxed) < newest {
            self.reload(registry).await.ok()?;
        }
        self.ring()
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
        self.ring().ok_or_else(|| ApiError::unavailable(&"no AAuth signing key is in force"))
    }

    pub(super) async fn reload(&self, registry: &Registry) -> Result<(), ApiError> {
        let Some(stored) = registry.document::<Stored>(NAME).await? else { return Ok(()) };
        let version = stored.version;
        if version >= self.held.read().next_version {
            let ring = stored.open().ok_or_else(|| {
                ApiError::unavailable(&"the stored AAuth signing key cannot be used")
            })?;
            let mut held = self.held.write();
            if version >= held.next_version {
                *held = Held { ring: Some(Arc::new(ring)), next_version: version + 1 };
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
        let detail = detail::AauthKey { id: key_id.clone(), earlier: self.retired.len() };
        draft.log(&Action::AauthKey(detail), &[]);
        draft.put_document(NAME, self);
        Rotated { key_id, overlap_ends: self.retired.iter().map(|(_, end)| *end).max() }
    }

    fn open(self) -> Option<Ring> {
        let signer = Signer::of(PrivateKey::parse(self.private_key_pem.as_bytes()).ok()?).ok()?;
        let all = std::iter::once((self.jwk, Timestamp::NEVER)).chain(self.retired);
        let keys = all.map(|(jwk, end)| Key::of(jwk).ok().map(|key| (key.id(), key, end)));
        Some(Ring { signer, keys: keys.collect::<Option<_>>()? })
    }
}

impl Document for Stored {
    const COLLECTION: &'static str = "aauth_keys";
}
