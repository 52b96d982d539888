//! A data key, encrypted to one reader and signed by whoever did that.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::{
    Base64, Checkpoint, DataKey, KeyId, VaultError, VaultId, VaultKey, VaultPublicKey, message,
};
use crate::{AgentName, Sha256};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct WrappedKey {
    pub vault_id: VaultId,
    pub encryption_key_id: KeyId,
    pub signer_encryption_key_id: KeyId,
    pub signer_type: SignerType,
    pub dek_version: u64,
    pub wrapped_dek: Base64,
    pub wrapped_dek_signature: Base64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum SignerType {
    /// The recipient itself, in a rotation.
    #[serde(rename = "AGENT_ENCRYPTION_KEY")]
    Agent,
    #[serde(rename = "OPERATOR_ENCRYPTION_KEY")]
    Operator,
}

/// Whose key a [`KeyId`] names.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Recipient {
    Agent(AgentName),
    Operator,
}

impl WrappedKey {
    pub fn new(
        data_key: &DataKey,
        (recipient, id, key): (&Recipient, KeyId, &VaultPublicKey),
        (signer_type, signer): (SignerType, &VaultKey),
    ) -> Result<Self, VaultError> {
        let mut wrapped = Self {
            vault_id: data_key.vault.clone(),
            signer_encryption_key_id: match signer_type {
                SignerType::Agent => id.clone(),
                SignerType::Operator => signer.public().default_id(),
            },
            encryption_key_id: id,
            signer_type,
            dek_version: data_key.version,
            wrapped_dek: key.encrypt(&data_key.bytes)?,
            wrapped_dek_signature: Base64(Vec::new()),
        };
        wrapped.wrapped_dek_signature = signer.sign(&wrapped.message(recipient))?;
        Ok(wrapped)
    }

    /// The signed bytes.
    pub fn message(&self, recipient: &Recipient) -> Vec<u8> {
        let signer_type = match self.signer_type {
            SignerType::Agent => "AGENT_ENCRYPTION_KEY",
            SignerType::Operator => "OPERATOR_ENCRYPTION_KEY",
        };
        message(
            "wrapped-key",
            &[
                &self.vault_id,
                &self.dek_version,
                recipient,
                &self.encryption_key_id,
                &signer_type,
                &self.signer_encryption_key_id,
                &Sha256::of(&self.wrapped_dek.0),
            ],
        )
    }

    pub fn is_signed_by(&self, signer: &VaultPublicKey, recipient: &Recipient) -> bool {
        signer.has_signed(&self.message(recipient), &self.wrapped_dek_signature)
    }

    /// The signature is checked first, so the gateway cannot have a ciphertext of its own decrypted.
    pub fn open(
        &self,
        (recipient, key): (&Recipient, &VaultKey),
        operators: &super::Operators,
        checkpoint: &Checkpoint,
    ) -> Result<DataKey, VaultError> {
        let what = || format!("the wrapped key of the vault {}", checkpoint.name);
        let signer = match self.signer_type {
            SignerType::Agent => Some(key.public()),
            SignerType::Operator => operators.key(&self.signer_encryption_key_id),
        };
        if !signer.is_some_and(|signer| self.is_signed_by(signer, recipient)) {
            return Err(VaultError::Forged(what()));
        }
        let (vault, version) = (self.vault_id.clone(), self.dek_version);
        key.decrypt(&self.wrapped_dek.0)
            .map(|bytes| DataKey { vault, version, bytes })
            .filter(|data_key| data_key.commitment() == checkpoint.dek_commitment)
            .ok_or_else(|| VaultError::Altered(what()))
    }
}

impl fmt::Display for Recipient {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Agent(agent) => write!(f, "agent:{agent}"),
            Self::Operator => f.write_str("operator"),
        }
    }
}
