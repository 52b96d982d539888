//! The bodies of the agents' API, beside [`super::AgentKey`] and [`super::WrappedKey`].

use serde::{Deserialize, Serialize};

use super::{
    Checkpoint, FieldName, KeyId, Label, Signed, SignerType, Succession, VaultId, VaultPublicKey,
    WrappedKey,
};
use crate::Sha256;

/// `POST /public-key`. The proof stays text, so that a garbled one is refused as a wrong one is.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Registration {
    pub encryption_key_id: Option<KeyId>,
    pub public_key: String,
    pub previous_encryption_key_id: Option<String>,
    pub rotation_signature: Option<String>,
    pub rewrapped_vault_keys: Option<Vec<WrappedKey>>,
}

/// `GET /`.
#[derive(Debug, Serialize, Deserialize)]
pub struct Vaults {
    pub vaults: Vec<Granted>,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Granted {
    pub id: VaultId,
    pub name: Label,
    /// `None` while the grant is pending.
    pub dek_version: Option<u64>,
}

/// `GET /{id}/public-keys`.
#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Signers {
    /// The gateway's own summary. A client that does not trust it follows `operator_chain`.
    pub public_keys: Vec<Signer>,
    pub operator_chain: Vec<Signed<Succession>>,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Signer {
    pub encryption_key_id: KeyId,
    pub signer_type: SignerType,
    pub public_key: VaultPublicKey,
    pub fingerprint: Sha256,
}

/// `GET /{id}/fields`.
#[derive(Debug, Serialize, Deserialize)]
pub struct AllFields {
    pub fields: Vec<Field>,
    pub checkpoint: Signed<Checkpoint>,
}

/// `GET /{id}/fields/{name}`.
#[derive(Debug, Serialize, Deserialize)]
pub struct OneField {
    #[serde(flatten)]
    pub field: Field,
    pub checkpoint: Signed<Checkpoint>,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Field {
    pub id: FieldName,
    pub name: FieldName,
    pub vault_id: VaultId,
    pub dek_version: u64,
    pub value: String,
}
