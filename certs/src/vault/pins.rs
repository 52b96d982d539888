//! What a client remembers, so that the gateway can neither swap nor roll back what it has seen.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::{Checkpoint, Label, Operators, Policy, Signed, Statement, Succession, VaultError};
use crate::Sha256;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Pins {
    /// Without one, the first chain that is seen is trusted.
    pub anchor: Option<Sha256>,
    /// The last link that was seen.
    operators: Option<Sha256>,
    policy: Option<Seen>,
    vaults: BTreeMap<Label, Seen>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct Seen {
    generation: u64,
    revision: u64,
    digest: Sha256,
}

impl Pins {
    pub fn anchored_at(anchor: Sha256) -> Self {
        Self { anchor: Some(anchor), ..Self::default() }
    }

    pub fn accept_operators(
        &mut self,
        chain: &[Signed<Succession>],
    ) -> Result<Operators, VaultError> {
        let operators = Operators::follow(chain)?;
        if self.anchor.is_some_and(|anchor| anchor != operators.anchor) {
            return Err(VaultError::SwappedOperators);
        }
        if self.operators.is_some_and(|head| chain.iter().all(|link| link.digest() != head)) {
            return Err(VaultError::RolledBack(Succession::NAME.to_owned()));
        }
        (self.anchor, self.operators) = (Some(operators.anchor), Some(operators.head));
        Ok(operators)
    }

    pub fn accept_policy(
        &mut self,
        signed: &Signed<Policy>,
        operators: &Operators,
    ) -> Result<Policy, VaultError> {
        let policy = signed.verify(operators)?;
        if policy.anchor != operators.anchor {
            return Err(VaultError::Altered(Policy::NAME.to_owned()));
        }
        let seen = Seen { generation: 0, revision: policy.revision, digest: signed.digest() };
        seen.ensure_follows(self.policy.as_ref(), Policy::NAME)?;
        self.policy = Some(seen);
        Ok(policy)
    }

    /// `name` is the vault that was asked for.
    pub fn accept_checkpoint(
        &mut self,
        name: &Label,
        signed: &Signed<Checkpoint>,
        operators: &Operators,
    ) -> Result<Checkpoint, VaultError> {
        let checkpoint = signed.verify(operators)?;
        let what = format!("the vault {name}");
        if checkpoint.name != *name {
            return Err(VaultError::Altered(what));
        }
        let Checkpoint { generation, revision, .. } = checkpoint;
        let seen = Seen { generation, revision, digest: signed.digest() };
        seen.ensure_follows(self.vaults.get(name), &what)?;
        self.vaults.insert(name.clone(), seen);
        Ok(checkpoint)
    }
}

impl Seen {
    /// Another statement under the same number is a fork, and counts as a rollback.
    fn ensure_follows(&self, earlier: Option<&Self>, what: &str) -> Result<(), VaultError> {
        let order = |seen: &Self| (seen.generation, seen.revision);
        if earlier.is_some_and(|earlier| self != earlier && order(self) <= order(earlier)) {
            return Err(VaultError::RolledBack(what.to_owned()));
        }
        Ok(())
    }
}
