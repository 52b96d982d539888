//! JSON that an operator has signed. It travels as the very text that was signed, so nobody has
//! to agree on a canonical form.

use std::marker::PhantomData;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::{Base64, KeyId, Operators, VaultError, VaultKey, VaultPublicKey, message};
use crate::Sha256;

pub trait Statement: Serialize + DeserializeOwned {
    /// Keeps a signature on one kind of statement from passing for another.
    const PURPOSE: &'static str;
    /// For errors.
    const NAME: &'static str;
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", bound = "")]
pub struct Signed<T> {
    payload: String,
    signer_encryption_key_id: KeyId,
    signature: Base64,
    #[serde(skip)]
    statement: PhantomData<T>,
}

impl<T: Statement> Signed<T> {
    pub fn new(statement: &T, signer: &VaultKey) -> Result<Self, VaultError> {
        let payload = serde_json::json!(statement).to_string();
        Ok(Self {
            signature: signer.sign(&message(T::PURPOSE, &[&payload]))?,
            signer_encryption_key_id: signer.public().default_id(),
            payload,
            statement: PhantomData,
        })
    }

    /// The statement, if one of the present operators signed it.
    pub fn verify(&self, operators: &Operators) -> Result<T, VaultError> {
        self.verify_by(operators.key(&self.signer_encryption_key_id))
    }

    /// For the gateway, which verified the statement when it stored it.
    pub fn unverified(&self) -> Result<T, VaultError> {
        serde_json::from_str(&self.payload)
            .map_err(|error| VaultError::Invalid(format!("{} cannot be read: {error}", T::NAME)))
    }

    /// The signed bytes.
    pub fn message(&self) -> Vec<u8> {
        message(T::PURPOSE, &[&self.payload])
    }

    pub fn digest(&self) -> Sha256 {
        Sha256::of(&self.message())
    }

    pub(super) fn verify_by(&self, signer: Option<&VaultPublicKey>) -> Result<T, VaultError> {
        if !signer.is_some_and(|key| key.has_signed(&self.message(), &self.signature)) {
            return Err(VaultError::Forged(T::NAME.to_owned()));
        }
        self.unverified()
    }
}
