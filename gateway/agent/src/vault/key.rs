//! Registering and rotating the agent's key.
//!
//! A new key is written to `vault.key.next` before the gateway hears of it, and becomes
//! `vault.key` only once the gateway has it. So after a crash at any step, one of the two files is
//! the active key, and the next command finds out which. Only a reset discards a waiting key,
//! since a request that names it may still be on its way.

use drawbridge_certs::files::{self, FileError};
use drawbridge_certs::vault::wire::Registration;
use drawbridge_certs::vault::{AgentKey, KeyBits, Recipient, SignerType, VaultKey, WrappedKey};
use serde_json::json;

use super::{ATTEMPTS, Client, Error};

const KEY: &str = "vault.key";
const NEXT_KEY: &str = "vault.key.next";
/// The refusals that a grant, a withdrawal or a new data key causes when it comes in between.
const OVERTAKEN: [&str; 4] =
    ["rewrap_required", "rewrap_mismatch", "vault_not_found", "access_pending"];

/// The key that the gateway has as active, with its private half.
pub(super) struct OwnKey {
    pub(super) registered: AgentKey,
    pub(super) private: VaultKey,
}

impl Client {
    /// Does nothing if the key is registered already. A `vault.key` that is there is used, unless
    /// an operator has reset it.
    pub async fn register(&self, bits: KeyBits) -> Result<AgentKey, Error> {
        match self.own_key().await {
            Err(Error::Unregistered(_)) => {}
            other => return Ok(other?.registered),
        }
        if let Some(key) = self.keyring.key(KEY)? {
            match self.submit(&key, Registration::default()).await {
                Err(error) if error.code() == "key_retired" => {}
                other => return other,
            }
            // If the key was reset because it leaked, so has one that was waiting beside it.
            self.keyring.generate(NEXT_KEY, bits)?;
            self.keyring.remove(KEY)?;
        }
        match self.submit(&self.next_key(bits)?, Registration::default()).await {
            Err(error) if error.code() == "key_retired" => {
                self.submit(&self.keyring.generate(NEXT_KEY, bits)?, Registration::default()).await
            }
            other => other,
        }
    }

    pub async fn rotate_key(&self, bits: KeyBits) -> Result<AgentKey, Error> {
        let mut attempts = 1;
        loop {
            match self.rotate_once(bits).await {
                Err(error) if attempts < ATTEMPTS && OVERTAKEN.contains(&error.code()) => {}
                Err(Error::Unsettled(_)) if attempts < ATTEMPTS => {}
                other => return other,
            }
            attempts += 1;
        }
    }

    /// Also finishes a rotation or a registration that was cut short.
    pub(super) async fn own_key(&self) -> Result<OwnKey, Error> {
        match self.ask("/public-key", None).await {
            Err(error) if error.code() == "key_not_registered" => {
                Err(Error::Unregistered(self.name.clone()))
            }
            other => self.take_up(other?),
        }
    }

    async fn rotate_once(&self, bits: KeyBits) -> Result<AgentKey, Error> {
        let old = self.own_key().await?;
        let next = self.next_key(bits)?;
        let new = AgentKey::new(None, next.public().clone());
        let recipient = Recipient::Agent(self.name.clone());
        let mut batch = Vec::new();
        for vault in self.vaults().await?.iter().filter(|vault| vault.dek_version.is_some()) {
            // Verified like any read: the new key must not vouch for a data key of the gateway's.
            let (data_key, _) = self.fetch(&old, vault).await?;
            let to = (&recipient, new.encryption_key_id.clone(), next.public());
            batch.push(WrappedKey::new(&data_key, to, (SignerType::Agent, &next))?);
        }
        let proof = old.private.sign(&old.registered.rotation_message(&self.name, &new))?;
        let request = Registration {
            encryption_key_id: Some(new.encryption_key_id),
            previous_encryption_key_id: Some(old.registered.encryption_key_id.to_string()),
            rotation_signature: Some(proof.to_string()),
            rewrapped_vault_keys: Some(batch),
            ..Registration::default()
        };
        self.submit(&next, request).await
    }

    fn next_key(&self, bits: KeyBits) -> Result<VaultKey, FileError> {
        self.keyring.key(NEXT_KEY)?.map_or_else(|| self.keyring.generate(NEXT_KEY, bits), Ok)
    }

    async fn submit(&self, key: &VaultKey, request: Registration) -> Result<AgentKey, Error> {
        let request = Registration { public_key: key.public().to_string(), ..request };
        let registered: AgentKey = self.ask("/public-key", Some(json!(request))).await?;
        if registered.public_key != *key.public() {
            return Err(Error::NotOurKey(self.name.clone()));
        }
        Ok(self.take_up(registered)?.registered)
    }

    fn take_up(&self, registered: AgentKey) -> Result<OwnKey, Error> {
        let held = |name| -> Result<_, FileError> {
            Ok(self.keyring.key(name)?.filter(|key| *key.public() == registered.public_key))
        };
        if held(NEXT_KEY)?.is_some() {
            files::rename(&self.keyring.path(NEXT_KEY), &self.keyring.path(KEY))?;
        }
        let private = held(KEY)?.ok_or_else(|| Error::NotOurKey(self.name.clone()))?;
        // People compare this, so it is not taken on the gateway's word.
        let fingerprint = private.public().fingerprint();
        Ok(OwnKey { registered: AgentKey { fingerprint, ..registered }, private })
    }
}
