//! A vault's data key, and the AES-256-GCM encryption of fields under it.

use aws_lc_rs::aead::{AES_256_GCM, Aad, Nonce, RandomizedNonceKey};
use serde::{Deserialize, Serialize};
use serde_json::json;
use zeroize::Zeroizing;

use super::{Base64, FieldName, VaultError, VaultId, message};
use crate::digest::{Sha256, random_bytes};

const FORMAT: u8 = 1;
const TAG_BYTES: usize = 16;

/// Wiped when it is dropped.
pub type Secret = Zeroizing<Vec<u8>>;

/// One version of one vault's key. It knows both, and binds all that it encrypts to them.
pub struct DataKey {
    pub(super) vault: VaultId,
    pub(super) version: u64,
    pub(super) bytes: Secret,
}

/// A field's stored value: the format, the nonce, the tag and the ciphertext.
#[derive(Serialize, Deserialize)]
struct Sealed {
    v: u8,
    iv: Base64,
    t: Base64,
    d: Base64,
}

impl DataKey {
    pub fn generate(vault: VaultId, version: u64) -> Self {
        Self { vault, version, bytes: random_bytes::<32>().to_vec().into() }
    }

    /// What a checkpoint says of the key. Anyone can wrap some key for an agent; only this one counts.
    pub fn commitment(&self) -> Sha256 {
        let heading = message("data-key", &[&self.vault, &self.version]);
        Sha256::of_parts(&[&heading, b"\n", &self.bytes])
    }

    pub fn seal(&self, field: &FieldName, value: &[u8]) -> Result<String, VaultError> {
        let mut data = value.to_vec();
        let (nonce, tag) =
            self.cipher()?.seal_in_place_separate_tag(self.binding(field), &mut data)?;
        let (iv, t) = (Base64(nonce.as_ref().to_vec()), Base64(tag.as_ref().to_vec()));
        Ok(json!(Sealed { v: FORMAT, iv, t, d: Base64(data) }).to_string())
    }

    pub fn open(&self, field: &FieldName, sealed: &str) -> Result<Secret, VaultError> {
        let attempt = || {
            let Sealed { v, iv, t, d } = serde_json::from_str(sealed).ok()?;
            let nonce = Nonce::try_assume_unique_for_key(&iv.0).ok();
            let nonce = nonce.filter(|_| v == FORMAT && t.0.len() == TAG_BYTES)?;
            let mut data = Zeroizing::new([d.0, t.0].concat());
            let value = self.cipher().ok()?.open_in_place(nonce, self.binding(field), &mut data);
            Some(value.ok()?.to_vec().into())
        };
        attempt().ok_or_else(|| VaultError::Altered(format!("the field {field}")))
    }

    fn cipher(&self) -> Result<RandomizedNonceKey, VaultError> {
        Ok(RandomizedNonceKey::new(&AES_256_GCM, &self.bytes)?)
    }

    fn binding(&self, field: &FieldName) -> Aad<Vec<u8>> {
        Aad::from(message("field", &[&self.vault, &self.version, field]))
    }
}
