//! An agent's registered key, and the signatures that lead from each of its keys to the next.

use serde::{Deserialize, Serialize};

use super::{Base64, KeyId, VaultError, VaultPublicKey, message};
use crate::{AgentName, Sha256};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct AgentKey {
    pub encryption_key_id: KeyId,
    pub public_key: VaultPublicKey,
    /// For people. Checks compute their own from the key.
    pub fingerprint: Sha256,
    pub previous_encryption_key_id: Option<KeyId>,
    pub rotation_signature: Option<Base64>,
}

impl AgentKey {
    /// A key that continues no other.
    pub fn new(id: Option<KeyId>, public_key: VaultPublicKey) -> Self {
        Self {
            encryption_key_id: id.unwrap_or_else(|| public_key.default_id()),
            fingerprint: public_key.fingerprint(),
            public_key,
            previous_encryption_key_id: None,
            rotation_signature: None,
        }
    }

    /// The bytes that this key signs to hand over to `next`.
    pub fn rotation_message(&self, agent: &AgentName, next: &Self) -> Vec<u8> {
        let (old, new) = (self.public_key.fingerprint(), next.public_key.fingerprint());
        message("rotation", &[agent, &self.encryption_key_id, &old, &next.encryption_key_id, &new])
    }

    pub fn has_approved(&self, agent: &AgentName, next: &Self) -> bool {
        let message = self.rotation_message(agent, next);
        next.previous_encryption_key_id.as_ref() == Some(&self.encryption_key_id)
            && next.rotation_signature.iter().any(|it| self.public_key.has_signed(&message, it))
    }

    /// The newest key of a history, if an unbroken chain leads to it from the pinned one.
    pub fn follow<'a>(
        agent: &AgentName,
        pinned: Sha256,
        history: impl IntoIterator<Item = &'a Self>,
    ) -> Result<&'a Self, VaultError> {
        let mut chain =
            history.into_iter().skip_while(|key| key.public_key.fingerprint() != pinned);
        let newest = chain.next().and_then(|first| {
            chain.try_fold(first, |key, next| key.has_approved(agent, next).then_some(next))
        });
        newest.ok_or_else(|| VaultError::SwappedAgent(agent.clone()))
    }
}
