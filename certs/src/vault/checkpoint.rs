//! An operator's word on what a vault holds.
//!
//! Every reader has the data key, so that a field decrypts does not show who wrote it. This does.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::{DataKey, FieldName, Label, Secret, Statement, VaultError, VaultId, at_most};
use crate::Sha256;

/// Half of what Linux allows in one environment variable.
pub const MAX_VALUE_BYTES: usize = 64 << 10;
const MAX_FIELDS: usize = 256;
/// A new data key replaces all values in one commit. This holds about 128 KiB of plain text.
const MAX_SEALED_BYTES: usize = 192 << 10;

/// Encrypted values, by name.
pub type Fields = BTreeMap<FieldName, String>;

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Checkpoint {
    pub vault_id: VaultId,
    pub name: Label,
    /// The revision of the policy that created the vault. It orders the vaults that had one name.
    pub generation: u64,
    pub revision: u64,
    pub dek_version: u64,
    pub dek_commitment: Sha256,
    /// The SHA-256 of each encrypted value.
    pub fields: BTreeMap<FieldName, Sha256>,
}

impl Statement for Checkpoint {
    const PURPOSE: &'static str = "checkpoint";
    const NAME: &'static str = "the vault's checkpoint";
}

impl Checkpoint {
    pub fn first(name: Label, generation: u64, key: &DataKey) -> Self {
        Self {
            vault_id: key.vault.clone(),
            name,
            generation,
            revision: 1,
            dek_version: key.version,
            dek_commitment: key.commitment(),
            fields: BTreeMap::new(),
        }
    }

    pub fn next(&self, key: &DataKey, fields: &Fields) -> Self {
        Self {
            revision: self.revision.saturating_add(1),
            fields: digests(fields),
            ..Self::first(self.name.clone(), self.generation, key)
        }
    }

    /// Whether these are exactly the vault's fields, and within its limits.
    pub fn ensure_holds(&self, fields: &Fields) -> Result<(), VaultError> {
        at_most(MAX_FIELDS, fields.len(), "fields in a vault")?;
        let bytes: usize = fields.values().map(String::len).sum();
        at_most(
            MAX_SEALED_BYTES >> 10,
            bytes.div_ceil(1024),
            "KiB of encrypted values in a vault",
        )?;
        if digests(fields) != self.fields {
            return Err(VaultError::Altered(format!("a field of the vault {}", self.name)));
        }
        Ok(())
    }

    pub fn open(
        &self,
        key: &DataKey,
        fields: &Fields,
    ) -> Result<BTreeMap<FieldName, Secret>, VaultError> {
        self.ensure_holds(fields)?;
        fields.iter().map(|(name, sealed)| Ok((name.clone(), key.open(name, sealed)?))).collect()
    }
}

fn digests(fields: &Fields) -> BTreeMap<FieldName, Sha256> {
    fields.iter().map(|(name, sealed)| (name.clone(), Sha256::of(sealed.as_bytes()))).collect()
}
