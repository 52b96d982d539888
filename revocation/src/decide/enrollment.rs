//! What the registry keeps about enrollment tokens: their quotas, their agents, and who owns a name.

use drawbridge_certs::{AgentName, Scope, Sha256};
use serde::{Deserialize, Serialize};

use crate::audit::Mention;
use crate::draft::{Document, Draft};
use crate::record::{ATTACHED, CredentialId, Kind, Record, Terms};
use crate::state::Phase;
use crate::store::StoreError;

/// A token's counters. They live here, so no copy of the token can reset them.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Quota {
    pub used: u64,
    pub max_uses: Option<u64>,
    pub agents: u64,
    pub max_agents: Option<u64>,
}

/// The last word on one agent of a token. It outlives the agent's credentials, so that redeeming
/// the token again cannot undo a revocation, a suspension or narrowed scopes.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Enrollment {
    /// All credentials of one enrollment form one renewal line.
    pub line: CredentialId,
    pub phase: Phase,
    pub scopes: Vec<Scope>,
}

/// An agent's name has been used. Claims are never purged: origins key their data by the name.
#[derive(Serialize, Deserialize)]
struct NameClaim {
    /// Who may have a new certificate under it without an operator. See [`owner`].
    #[serde(default, skip_serializing_if = "Option::is_none")]
    owner: Option<String>,
}

/// The key of an enrolled agent's latest certificate.
#[derive(Serialize, Deserialize)]
struct BoundKey(Sha256);

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum SpendError {
    #[error("the enrollment token's quota of {0} is used up")]
    Exhausted(u64),
    #[error("the credential is {0}")]
    NotAdmitted(Phase),
    #[error("the store cannot be read: {0}")]
    Store(#[from] StoreError),
}

impl Draft<'_> {
    /// Counts `uses` against the quota of the token that minted a credential: all of them or none.
    pub fn spend(
        &mut self,
        holder: CredentialId,
        uses: u64,
        detail: &str,
    ) -> Result<(), SpendError> {
        let phase = self.phase(holder).unwrap_or(Phase::Expired);
        let record = self
            .record(holder)?
            .filter(|_| phase.is_admitted())
            .ok_or(SpendError::NotAdmitted(phase))?;
        let Some(allowance) = record.terms.as_ref().and_then(|terms| terms.allowance.as_ref())
        else {
            return Ok(());
        };
        let mut quota = self.quota(allowance.token)?;
        quota.used = quota.used.saturating_add(uses);
        if let Some(limit) = quota.max_uses.filter(|limit| quota.used > *limit) {
            return Err(SpendError::Exhausted(limit));
        }
        self.set_quota(allowance.token, &quota);
        self.audit("spend", Some(detail), &[Mention::from(&record)]);
        Ok(())
    }

    pub fn quota(&self, token: CredentialId) -> Result<Quota, StoreError> {
        self.document(&Quota::name(token))?.ok_or_else(|| StoreError::new("a token has no quota"))
    }

    pub fn set_quota(&mut self, token: CredentialId, quota: &Quota) {
        self.put_document(&Quota::name(token), quota);
    }

    pub fn enrollment(
        &self,
        token: CredentialId,
        agent: &AgentName,
    ) -> Result<Option<Enrollment>, StoreError> {
        self.document(&token.attached(format_args!("agent/{agent}")))
    }

    /// It follows renewals, so a key that was rotated away is no longer the agent's.
    pub fn bound_key(
        &self,
        token: CredentialId,
        agent: &AgentName,
    ) -> Result<Option<Sha256>, StoreError> {
        Ok(self.document(&token.attached(format_args!("key/{agent}")))?.map(|BoundKey(key)| key))
    }

    /// Names that differ only in case count as one, since many origins treat them so.
    pub fn is_name_taken(&self, agent: &AgentName) -> Result<bool, StoreError> {
        Ok(self.document::<NameClaim>(&agent.as_str().to_lowercase())?.is_some())
    }

    /// Whether the name is new, or has the same owner as before.
    pub fn is_name_free_for(&self, terms: &Terms) -> Result<bool, StoreError> {
        let claim = self.document::<NameClaim>(&terms.agent.as_str().to_lowercase())?;
        Ok(claim.is_none_or(|claim| claim.owner.is_some() && claim.owner == owner(terms)))
    }

    pub(super) fn claim_name(&mut self, terms: &Terms) -> Result<(), StoreError> {
        // Peers make up the last two, whose names have a colon and so are none that we issue.
        let is_exempt =
            matches!(terms.kind, Kind::EnrollmentToken | Kind::SelfIssued | Kind::Pseudonym);
        if !is_exempt && !self.is_name_taken(&terms.agent)? {
            self.put_document(
                &terms.agent.as_str().to_lowercase(),
                &NameClaim { owner: owner(terms) },
            );
        }
        Ok(())
    }

    /// Writes without reading, so that it works in a withdrawal even when the store has failed.
    pub(super) fn remember_enrollment(&mut self, record: &Record) {
        let Some(terms) = record.terms.as_ref().filter(|terms| terms.kind != Kind::EnrollmentToken)
        else {
            return;
        };
        let Some(token) = terms.allowance.as_ref().map(|allowance| allowance.token) else { return };
        let (agent, phase) = (&terms.agent, record.state.phase());
        // A key that a certificate enrolled shares its quota, but does not speak for the agent.
        let is_derived = terms.kind == Kind::Aauth && terms.ancestors.first() != Some(&token);
        if is_derived || matches!(phase, Phase::Superseded | Phase::Expired) {
            return;
        }
        let enrollment = Enrollment { line: record.line(), phase, scopes: terms.scopes.clone() };
        self.put_document(&token.attached(format_args!("agent/{agent}")), &enrollment);
        if let (Some(key), Phase::Active) = (terms.key, phase) {
            self.put_document(&token.attached(format_args!("key/{agent}")), &BoundKey(key));
        }
    }
}

impl Quota {
    /// The name of a token's document.
    pub fn name(token: CredentialId) -> String {
        token.attached("quota")
    }
}

impl Document for Quota {
    const COLLECTION: &'static str = ATTACHED;
}

impl Document for Enrollment {
    const COLLECTION: &'static str = ATTACHED;
}

impl Document for BoundKey {
    const COLLECTION: &'static str = ATTACHED;
}

impl Document for NameClaim {
    const COLLECTION: &'static str = "names";
}

/// Workloads, or the person who signed in to sponsor the agent.
fn owner(terms: &Terms) -> Option<String> {
    match terms.kind {
        Kind::Workload => Some("workloads".to_owned()),
        _ => terms.sponsor_id.as_deref().map(str::to_owned),
    }
}
