//! Reading a vault. Nothing is decrypted before it has been traced back to the pins.

use std::collections::BTreeMap;

use drawbridge_certs::vault::wire::{AllFields, Granted, Signers, Vaults};
use drawbridge_certs::vault::{DataKey, FieldName, Label, Recipient, Secret, WrappedKey};

use super::key::OwnKey;
use super::{ATTEMPTS, Client, Error, PINS};

pub type Secrets = BTreeMap<FieldName, Secret>;

impl Client {
    /// The vaults that are granted, as the gateway lists them.
    pub async fn vaults(&self) -> Result<Vec<Granted>, Error> {
        Ok(self.ask::<Vaults>("", None).await?.vaults)
    }

    pub async fn read(&self, name: &Label) -> Result<Secrets, Error> {
        for _ in 0..ATTEMPTS {
            let key = self.own_key().await?;
            let vault = self.vaults().await?.into_iter().find(|vault| vault.name == *name);
            let vault = vault.ok_or_else(|| Error::NoVault(name.clone()))?;
            vault.dek_version.ok_or_else(|| Error::Pending(name.clone()))?;
            match self.fetch(&key, &vault).await {
                Err(Error::Unsettled(_)) => {}
                other => return Ok(other?.1),
            }
        }
        Err(Error::Unsettled(name.clone()))
    }

    pub(super) async fn fetch(
        &self,
        key: &OwnKey,
        vault: &Granted,
    ) -> Result<(DataKey, Secrets), Error> {
        let Granted { id, name, .. } = vault;
        let all: AllFields = self.ask(&format!("/{id}/fields"), None).await?;
        let signers: Signers = self.ask(&format!("/{id}/public-keys"), None).await?;
        let wrapped: WrappedKey = self.ask(&format!("/{id}/wrapped-key"), None).await?;
        // A new data key, or a rotation whose command died, has come between the answers.
        if wrapped.dek_version != all.checkpoint.unverified()?.dek_version
            || wrapped.encryption_key_id != key.registered.encryption_key_id
        {
            return Err(Error::Unsettled(name.clone()));
        }
        let mut pins = self.keyring.pins(PINS)?.unwrap_or_default();
        let operators = pins.accept_operators(&signers.operator_chain)?;
        let checkpoint = pins.accept_checkpoint(name, &all.checkpoint, &operators)?;
        let recipient = Recipient::Agent(self.name.clone());
        let data_key = wrapped.open((&recipient, &key.private), &operators, &checkpoint)?;
        let fields = all.fields.into_iter().map(|field| (field.name, field.value)).collect();
        let secrets = checkpoint.open(&data_key, &fields)?;
        self.keyring.keep_pins(PINS, &pins)?;
        Ok((data_key, secrets))
    }
}
