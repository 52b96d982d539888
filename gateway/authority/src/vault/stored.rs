//! The vault's documents in the registry.

use std::collections::BTreeMap;

use drawbridge_certs::vault::{
    AgentKey, Checkpoint, Fields, KeyId, Operators, Policy, Recipient, Signed, Succession, VaultId,
    WrappedKey,
};
use drawbridge_certs::{AgentName, Sponsor, Timestamp};
use drawbridge_revocation::{Document, Draft, StoreError, Watch};
use serde::{Deserialize, Serialize};

use crate::error::ApiError;

/// The name of a document that is alone in its collection.
pub(super) const ONLY: &str = "current";
/// So many of an agent's retired keys keep their wrapped keys, which is what takes up room.
const ARCHIVED_ROTATIONS: u64 = 16;

#[derive(Serialize, Deserialize)]
pub(super) struct Roster {
    pub(super) chain: Vec<Signed<Succession>>,
    /// What the chain comes to, so that no read has to verify it.
    pub(super) operators: Operators,
}

#[derive(Serialize, Deserialize)]
pub(super) struct StoredPolicy(pub(super) Signed<Policy>);

/// One vault, by its id.
#[derive(Clone, Serialize, Deserialize)]
pub struct Contents {
    pub checkpoint: Signed<Checkpoint>,
    pub fields: Fields,
}

/// Always of the vault's present data key.
#[derive(Clone, Serialize, Deserialize)]
pub struct Wrap {
    pub recipient: Recipient,
    pub key: WrappedKey,
}

/// An agent that has had a key, by its name.
#[derive(Default, Serialize, Deserialize)]
pub(super) struct Holder {
    /// How many of its keys are in the history.
    pub(super) retired: u64,
    pub(super) active: Option<ActiveKey>,
    /// Whose name this is. It outlasts rotations and a reset, so that neither escapes a revocation.
    pub(super) watch: Option<Watch>,
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct ActiveKey {
    pub(super) record: KeyRecord,

    /// Since the first key, or the last reset.
    pub(super) rotations: u32,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct KeyRecord {
    pub key: AgentKey,
    pub sponsor: Sponsor,
    pub registered_at: Timestamp,
    pub retired_at: Option<Timestamp>,
}

/// The wrapped keys that a rotation replaced, under the name of their [`KeyRecord`].
#[derive(Serialize, Deserialize)]
struct Archive(Vec<WrappedKey>);

/// An agent has had a key with this id, or this fingerprint.
#[derive(Serialize, Deserialize)]
pub(super) struct Used {}

macro_rules! collections {
    ($($document:ty => $name:literal,)+) => {$(
        impl Document for $document {
            const COLLECTION: &'static str = $name;
        }
    )+};
}

collections! {
    Roster => "vault_operators",
    StoredPolicy => "vault_policy",
    Contents => "vault_contents",
    Wrap => "vault_wrapped_keys",
    Holder => "vault_agents",
    KeyRecord => "vault_key_history",
    Archive => "vault_archive",
    Used => "vault_used_keys",
}

/// Empty before the first vault.
pub(super) fn policy(draft: &Draft<'_>) -> Result<Policy, ApiError> {
    let stored = draft.document::<StoredPolicy>(ONLY)?;
    Ok(stored.map(|StoredPolicy(signed)| signed.unverified()).transpose()?.unwrap_or_default())
}

impl Wrap {
    pub(super) fn all(
        draft: &Draft<'_>,
        vault: &VaultId,
    ) -> Result<BTreeMap<String, Self>, StoreError> {
        draft.documents(&format!("{vault}/"))
    }

    pub(super) fn find(
        draft: &Draft<'_>,
        vault: &VaultId,
        recipient: &Recipient,
        key: &KeyId,
    ) -> Result<Option<Self>, StoreError> {
        draft.document(&Self::name(vault, recipient, key))
    }

    pub(super) fn put(&self, draft: &mut Draft<'_>) {
        draft.put_document(&self.own_name(), self);
    }

    pub(super) fn remove(&self, draft: &mut Draft<'_>) {
        draft.remove_document::<Self>(&self.own_name());
    }

    pub(super) fn remove_all(draft: &mut Draft<'_>, vault: &VaultId) -> Result<(), StoreError> {
        for wrap in Self::all(draft, vault)?.values() {
            wrap.remove(draft);
        }
        Ok(())
    }

    fn own_name(&self) -> String {
        Self::name(&self.key.vault_id, &self.recipient, &self.key.encryption_key_id)
    }

    fn name(vault: &VaultId, recipient: &Recipient, key: &KeyId) -> String {
        format!("{vault}/{recipient}/{key}")
    }
}

impl Holder {
    pub(super) fn of(draft: &Draft<'_>, agent: &AgentName) -> Result<Self, StoreError> {
        Ok(draft.document(agent.as_str())?.unwrap_or_default())
    }

    /// Oldest first. No name holds a line break.
    pub(super) fn history(
        draft: &Draft<'_>,
        agent: &AgentName,
    ) -> Result<Vec<KeyRecord>, StoreError> {
        Ok(draft.documents(&format!("{agent}\n"))?.into_values().collect())
    }

    pub(super) fn revoked_at(&self, draft: &Draft<'_>) -> Result<Option<Timestamp>, StoreError> {
        self.watch.as_ref().map_or(Ok(None), |watch| draft.revoked_under(watch))
    }

    /// Retires the key. If it was revoked, or there is none, the name is also open to any sponsor.
    pub(super) fn reset(
        mut self,
        draft: &mut Draft<'_>,
        agent: &AgentName,
    ) -> Result<(), StoreError> {
        if self.watch.is_some() {
            if self.active.is_none() || self.revoked_at(draft)?.is_some() {
                self.watch = None;
            }
            self.replace_key(draft, agent, None, Vec::new());
        }
        Ok(())
    }

    /// Archives the active key with `replaced`, and stores `next` in its place.
    pub(super) fn replace_key(
        mut self,
        draft: &mut Draft<'_>,
        agent: &AgentName,
        next: Option<ActiveKey>,
        replaced: Vec<WrappedKey>,
    ) {
        let name = |number: u64| format!("{agent}\n{number:020}");
        if let Some(ActiveKey { record, .. }) = std::mem::replace(&mut self.active, next) {
            let record = KeyRecord { retired_at: Some(draft.now()), ..record };
            draft.put_document(&name(self.retired), &record);
            draft.put_document(&name(self.retired), &Archive(replaced));
            if let Some(oldest) = self.retired.checked_sub(ARCHIVED_ROTATIONS) {
                draft.remove_document::<Archive>(&name(oldest));
            }
            self.retired += 1;
        }
        draft.put_document(agent.as_str(), &self);
    }
}

impl ActiveKey {
    pub(super) fn id(&self) -> &KeyId {
        &self.record.key.encryption_key_id
    }
}
