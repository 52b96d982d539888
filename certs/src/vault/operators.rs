//! Who the operators are: a chain in which the first names themselves, and each later change is
//! signed by someone who was an operator before it.

use serde::{Deserialize, Serialize};

use super::{KeyId, Label, Signed, Statement, VaultError, VaultKey, VaultPublicKey, at_most};
use crate::{Sha256, Timestamp};

/// Each has a wrapped key in every vault.
const MAX_OPERATORS: usize = 16;
/// Every read verifies the whole chain.
const MAX_STEPS: usize = 128;

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Operator {
    pub name: Label,
    pub public_key: VaultPublicKey,
}

/// One link of the chain.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Succession {
    /// The digest of the link before.
    pub previous: Option<Sha256>,
    /// It also keeps apart two chains that one key has begun.
    pub time: Timestamp,
    #[serde(flatten)]
    pub step: Step,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Step {
    Add(Operator),
    Remove(KeyId),
}

/// What a verified chain comes to.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Operators {
    /// The digest of the first link. To pin it is to pin all that may follow.
    pub anchor: Sha256,
    /// The digest of the last link.
    pub head: Sha256,
    pub members: Vec<Operator>,
}

impl Statement for Succession {
    const PURPOSE: &'static str = "operators";
    const NAME: &'static str = "the list of operators";
}

impl Succession {
    pub fn sign(
        after: Option<&Operators>,
        step: Step,
        signer: &VaultKey,
    ) -> Result<Signed<Self>, VaultError> {
        let previous = after.map(|operators| operators.head);
        Signed::new(&Self { previous, time: Timestamp::now(), step }, signer)
    }
}

impl Operators {
    /// Verifies a chain in itself. Whether it is the right one is for [`super::Pins`] to say.
    pub fn follow(chain: &[Signed<Succession>]) -> Result<Self, VaultError> {
        at_most(MAX_STEPS, chain.len(), "changes of operators")?;
        let forged = || VaultError::Forged(Succession::NAME.to_owned());
        let (first, rest) = chain.split_first().ok_or_else(forged)?;
        let Succession { previous: None, step: Step::Add(founder), .. } = first.unverified()?
        else {
            return Err(forged());
        };
        first.verify_by(Some(&founder.public_key))?;
        let operators =
            Self { anchor: first.digest(), head: first.digest(), members: vec![founder] };
        rest.iter().try_fold(operators, Self::after)
    }

    pub fn after(mut self, link: &Signed<Succession>) -> Result<Self, VaultError> {
        let Succession { previous, step, .. } = link.verify(&self)?;
        if previous != Some(self.head) {
            return Err(VaultError::Altered(Succession::NAME.to_owned()));
        }
        match step {
            Step::Add(new) => {
                let clashes =
                    |old: &&Operator| old.name == new.name || old.public_key == new.public_key;
                if let Some(Operator { name, .. }) = self.members.iter().find(clashes) {
                    let cause = format!("the operator {name} already has this name or key");
                    return Err(VaultError::Invalid(cause));
                }
                self.members.push(new);
            }
            Step::Remove(id) => self.members.retain(|old| old.public_key.default_id() != id),
        }
        at_most(MAX_OPERATORS, self.members.len(), "operators")?;
        Ok(Self { head: link.digest(), ..self })
    }

    pub fn key(&self, id: &KeyId) -> Option<&VaultPublicKey> {
        self.members.iter().map(|member| &member.public_key).find(|key| key.default_id() == *id)
    }
}
