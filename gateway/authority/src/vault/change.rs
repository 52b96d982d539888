//! An operator's change. The command line has done the cryptography; this checks that the result
//! is signed, complete and made from the present state, and commits it whole.

use std::collections::BTreeSet;
use std::fmt::Display;
use std::sync::Arc;

use drawbridge_certs::AgentName;
use drawbridge_certs::vault::{
    Checkpoint, MAX_AGENTS_PER_VAULT, Operators, Policy, Recipient, Signed, SignerType, Succession,
    VaultError, VaultId,
};
use drawbridge_revocation::internal::Action as Logged;
use drawbridge_revocation::{Caller, Draft};
use serde::{Deserialize, Serialize};

use super::report::usable_key;
use super::stored::{self, Contents, Holder, ONLY, Roster, StoredPolicy, Wrap};
use crate::error::ApiError;
use crate::service::Service;

/// The code of a change that another has overtaken. Made afresh, it may succeed.
pub const CONFLICT: &str = "vault_conflict";
/// Those of former readers stay until the data key is replaced, which removes all in one commit.
const MAX_WRAPS: usize = 2 * MAX_AGENTS_PER_VAULT;
const MAX_DETAIL_CHARACTERS: usize = 1000;

#[derive(Clone, Serialize, Deserialize)]
pub struct Change {
    pub action: Action,
    /// For the audit log.
    pub detail: String,
    /// The revision of the policy that it was made from. Zero before the first.
    pub basis: u64,
    /// It comes with a policy, so that the basis covers the operators too.
    pub succession: Option<Signed<Succession>>,
    pub policy: Option<Signed<Policy>>,
    pub contents: Option<Contents>,
    /// Of the vault in `contents`. With a new data key, they replace all others.
    pub wraps: Vec<Wrap>,
    /// Leave an agent pending if its key has changed, instead of refusing the whole change.
    pub skips_changed_keys: bool,
    /// The agent whose key is retired.
    pub reset: Option<AgentName>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Action {
    Create,
    Destroy,
    Put,
    Delete,
    Grant,
    Withdraw,
    Pin,
    Wrap,
    Rekey,
    Reset,
    Operator,
}

/// A change whose signatures are good, with what they cover.
struct Verified {
    change: Change,
    roster: Option<Roster>,
    policy: Option<Policy>,
    checkpoint: Option<Checkpoint>,
}

impl Service {
    pub async fn change_vault(&self, caller: Caller, change: Change) -> Result<(), ApiError> {
        self.ensure_vault()?;
        let roster = self.registry().document::<Roster>(ONLY).await?;
        let takes_away =
            matches!(change.action, Action::Withdraw | Action::Reset | Action::Destroy);
        let (basis, verified) = (change.basis, Arc::new(Verified::new(change, roster)));
        let decide = move |draft: &mut Draft<'_>| {
            let before = stored::policy(draft)?;
            // First, since the operators may have changed after they were read.
            if before.revision != basis {
                return Err(conflict("the vaults or grants have changed"));
            }
            Result::as_ref(&verified).map_err(ApiError::invalid)?.decide(draft, &before)
        };
        if takes_away {
            self.registry().withdraw(caller.into(), decide).await?;
        } else {
            self.registry().grant(caller.into(), decide).await?;
        }
        Ok(())
    }

    /// Destroys every vault and forgets the operators, for when all their keys are lost. Each
    /// vault takes a commit, and the last one removes the rest, so it can be repeated after a crash.
    pub async fn erase_vaults(&self, caller: Caller) -> Result<(), ApiError> {
        self.ensure_vault()?;
        let step = |draft: &mut Draft<'_>| -> Result<bool, ApiError> {
            for (id, vault) in stored::policy(draft)?.vaults {
                if draft.document::<Contents>(id.as_str())?.is_some() {
                    destroy(draft, &id)?;
                    draft.log(&Action::Destroy.logged(vault.name.to_string()), &[]);
                    return Ok(false);
                }
            }
            draft.remove_document::<StoredPolicy>(ONLY);
            draft.remove_document::<Roster>(ONLY);
            draft.log(&Logged::VaultErase(None), &[]);
            Ok(true)
        };
        while !self.registry().withdraw(caller.clone().into(), step).await?.outcome {}
        Ok(())
    }
}

impl Change {
    pub fn new(action: Action, detail: impl Display, basis: u64) -> Self {
        let (detail, wraps) = (detail.to_string(), Vec::new());
        Self {
            action,
            detail,
            basis,
            succession: None,
            policy: None,
            contents: None,
            wraps,
            skips_changed_keys: false,
            reset: None,
        }
    }
}

impl Action {
    fn logged(self, detail: String) -> Logged {
        let action = match self {
            Self::Create => Logged::VaultCreate,
            Self::Destroy => Logged::VaultDestroy,
            Self::Put => Logged::VaultPut,
            Self::Delete => Logged::VaultDelete,
            Self::Grant => Logged::VaultGrant,
            Self::Withdraw => Logged::VaultWithdraw,
            Self::Pin => Logged::VaultPin,
            Self::Wrap => Logged::VaultWrap,
            Self::Rekey => Logged::VaultRekey,
            Self::Reset => Logged::VaultReset,
            Self::Operator => Logged::VaultOperator,
        };
        action(Some(detail))
    }
}

impl Verified {
    fn new(change: Change, roster: Option<Roster>) -> Result<Self, VaultError> {
        let roster = match &change.succession {
            Some(link) => {
                let mut chain = roster.map(|roster| roster.chain).unwrap_or_default();
                chain.push(link.clone());
                Some(Roster { operators: Operators::follow(&chain)?, chain })
            }
            None => roster,
        };
        let operators = || {
            let none = || VaultError::Invalid("there is no operator yet".to_owned());
            roster.as_ref().map(|roster| &roster.operators).ok_or_else(none)
        };
        let policy = change.policy.as_ref().map(|it| it.verify(operators()?)).transpose()?;
        policy.as_ref().map(Policy::ensure_within_limits).transpose()?;
        let mut checkpoint = None;
        if let Some(contents) = &change.contents {
            checkpoint
                .insert(contents.checkpoint.verify(operators()?)?)
                .ensure_holds(&contents.fields)?;
        }
        for Wrap { recipient, key } in &change.wraps {
            let is_current =
                |it: &Checkpoint| it.vault_id == key.vault_id && it.dek_version == key.dek_version;
            let signer = operators()?.key(&key.signer_encryption_key_id);
            let is_sound = key.signer_type == SignerType::Operator
                && checkpoint.as_ref().is_some_and(is_current)
                && signer.is_some_and(|signer| key.is_signed_by(signer, recipient));
            if !is_sound {
                return Err(VaultError::Forged(format!("the wrapped key for {recipient}")));
            }
        }
        Ok(Self { change, roster, policy, checkpoint })
    }

    fn decide(&self, draft: &mut Draft<'_>, before: &Policy) -> Result<(), ApiError> {
        let Change { action, detail, succession, policy, contents, reset, .. } = &self.change;
        let after = self.policy.as_ref().unwrap_or(before);
        if let Some(signed) = policy {
            self.ensure_succeeds(before, after)?;
            for id in before.vaults.keys().filter(|id| !after.vaults.contains_key(id)) {
                destroy(draft, id)?;
            }
            draft.put_document(ONLY, &StoredPolicy(signed.clone()));
        }
        if let Some(roster) = self.roster.as_ref().filter(|_| succession.is_some()) {
            policy.as_ref().ok_or_else(|| ApiError::invalid("new operators need a new policy"))?;
            replace_roster(draft, roster, after)?;
        }
        if let Some((contents, checkpoint)) = contents.as_ref().zip(self.checkpoint.as_ref()) {
            self.store_wraps(draft, checkpoint, after)?;
            draft.put_document(checkpoint.vault_id.as_str(), contents);
        }
        if let Some(agent) = reset {
            Holder::of(draft, agent)?.reset(draft, agent)?;
        }
        let detail: String = detail.chars().take(MAX_DETAIL_CHARACTERS).collect();
        draft.log(&action.logged(detail), &[]);
        Ok(())
    }

    fn ensure_succeeds(&self, before: &Policy, after: &Policy) -> Result<(), ApiError> {
        let is_known = |id: &VaultId| {
            before.vaults.contains_key(id) || self.checkpoint.iter().any(|it| it.vault_id == *id)
        };
        let is_sound = before.revision.checked_add(1) == Some(after.revision)
            && self.roster.as_ref().is_some_and(|roster| roster.operators.anchor == after.anchor)
            && after.vaults.keys().all(is_known);
        is_sound
            .then_some(())
            .ok_or_else(|| ApiError::invalid("the policy does not follow the last"))
    }

    fn store_wraps(
        &self,
        draft: &mut Draft<'_>,
        checkpoint: &Checkpoint,
        policy: &Policy,
    ) -> Result<(), ApiError> {
        let Checkpoint { vault_id: id, name, .. } = checkpoint;
        let vault =
            policy.vaults.get(id).ok_or_else(|| ApiError::invalid("the vault is unknown"))?;
        let last = draft.document::<Contents>(id.as_str())?;
        let last = last.map(|contents| contents.checkpoint.unverified()).transpose()?;
        if last.as_ref().map_or(0, |last| last.revision).checked_add(1) != Some(checkpoint.revision)
        {
            return Err(conflict(format_args!("the vault {name} has changed")));
        }
        if last.is_some_and(|last| last.dek_commitment != checkpoint.dek_commitment) {
            Wrap::remove_all(draft, id)?;
        }
        for wrap in &self.change.wraps {
            if let Recipient::Agent(agent) = &wrap.recipient {
                let key = usable_key(draft, agent)?.filter(|_| policy.allows(vault, agent));
                // This is what keeps a grant and a rotation whole, whichever comes first.
                if key.is_none_or(|key| *key.id() != wrap.key.encryption_key_id) {
                    if self.change.skips_changed_keys {
                        continue;
                    }
                    return Err(conflict(format_args!("the key of {agent} has changed")));
                }
            }
            wrap.put(draft);
        }
        if !self.change.wraps.is_empty() && Wrap::all(draft, id)?.len() > MAX_WRAPS {
            return Err(ApiError::invalid(format_args!(
                "the key of {name} is wrapped {MAX_WRAPS} times; run `drawbridge vault rekey {name}`"
            )));
        }
        Ok(())
    }
}

/// An operator leaves only once every vault has a data key that they never had.
fn replace_roster(draft: &mut Draft<'_>, roster: &Roster, policy: &Policy) -> Result<(), ApiError> {
    let before = draft.document::<Roster>(ONLY)?.into_iter().flat_map(|it| it.operators.members);
    let before: BTreeSet<_> = before.map(|member| member.public_key.default_id()).collect();
    for leaver in before.iter().filter(|id| roster.operators.key(id).is_none()) {
        for (id, vault) in &policy.vaults {
            if Wrap::find(draft, id, &Recipient::Operator, leaver)?.is_some() {
                return Err(conflict(format_args!("the operator can still read {}", vault.name)));
            }
        }
    }
    draft.put_document(ONLY, roster);
    Ok(())
}

fn destroy(draft: &mut Draft<'_>, vault: &VaultId) -> Result<(), ApiError> {
    draft.remove_document::<Contents>(vault.as_str());
    Ok(Wrap::remove_all(draft, vault)?)
}

fn conflict(cause: impl Display) -> ApiError {
    ApiError::conflict(CONFLICT, format_args!("{cause} meanwhile; repeat the command"))
}
