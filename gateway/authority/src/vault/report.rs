//! What operators and the console can see: everything but values.

use drawbridge_certs::vault::{
    FieldName, Grantee, Label, Listing, Policy, Recipient, Signed, Succession, VaultId, WrappedKey,
};
use drawbridge_certs::{AgentName, Sha256, Timestamp};
use drawbridge_revocation::{Document, Draft};
use serde::{Deserialize, Serialize};

use super::refusal::not_found;
use super::stored::{
    self, ActiveKey, Contents, Holder, KeyRecord, ONLY, Roster, StoredPolicy, Wrap,
};
use crate::error::ApiError;
use crate::service::Service;

/// What operators have signed about the vaults as a whole. Empty before the first.
#[derive(Serialize, Deserialize)]
pub struct Setup {
    pub operators: Vec<Signed<Succession>>,
    pub policy: Option<Signed<Policy>>,
}

/// One vault, with all that an operator needs to open it.
#[derive(Serialize, Deserialize)]
pub struct Snapshot {
    /// The revision of the policy.
    pub basis: u64,
    pub contents: Contents,
    pub operator_keys: Vec<WrappedKey>,
    pub report: Report,
}

/// The gateway's own account of a vault. No data key is wrapped on its word.
#[derive(Serialize, Deserialize)]
pub struct Report {
    pub id: VaultId,
    pub name: Label,
    pub project: Option<Label>,
    pub dek_version: u64,
    pub fields: Vec<FieldName>,
    pub agents: Vec<Reader>,
    /// Why the data key should be replaced. Empty if it need not be.
    pub flags: Vec<String>,
}

#[derive(Serialize, Deserialize)]
pub struct Reader {
    pub agent: AgentName,
    pub access: Access,
    /// The grants through which it comes.
    pub through: Vec<String>,
    /// `None` until it has registered a key.
    pub fingerprint: Option<Sha256>,
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Access {
    Active,
    /// Granted, but the data key is not wrapped for it.
    Pending,
    Revoked,
}

#[derive(Serialize, Deserialize)]
pub struct AgentReport {
    pub agent: AgentName,
    pub state: KeyState,
    pub revoked_at: Option<Timestamp>,
    /// Oldest first.
    pub keys: Vec<KeyRecord>,
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum KeyState {
    /// It has never had a key, or the last one was reset.
    Unregistered,
    Active,
    Revoked,
}

/// A [`Holder`], read for its name alone.
#[derive(Serialize, Deserialize)]
struct Named {}

impl Document for Named {
    const COLLECTION: &'static str = Holder::COLLECTION;
}

impl Service {
    pub async fn vault_setup(&self) -> Result<Setup, ApiError> {
        self.look(|draft| {
            let operators = draft.document::<Roster>(ONLY)?.map(|it| it.chain).unwrap_or_default();
            Ok(Setup { operators, policy: draft.document(ONLY)?.map(|StoredPolicy(it)| it) })
        })
        .await
    }

    pub async fn vault(&self, name: Label) -> Result<Snapshot, ApiError> {
        self.look(move |draft| {
            let policy = stored::policy(draft)?;
            let unknown = || not_found("vault_not_found", format_args!("there is no vault {name}"));
            let (id, vault) = policy.find(name.as_str()).ok_or_else(unknown)?;
            let contents: Contents = draft.document(id.as_str())?.ok_or_else(unknown)?;
            let wraps = Wrap::all(draft, id)?.into_values();
            let (operators, agents): (Vec<_>, Vec<_>) =
                wraps.partition(|wrap| wrap.recipient == Recipient::Operator);
            let readers = policy.readers(vault).into_iter();
            let readers = readers.map(|agent| reader(draft, &policy, vault, &agents, agent));
            let flags = agents.iter().filter_map(|it| flag(draft, &policy, vault, it).transpose());
            let report = Report {
                id: id.clone(),
                name: name.clone(),
                project: vault.project.clone(),
                dek_version: contents.checkpoint.unverified()?.dek_version,
                fields: contents.fields.keys().cloned().collect(),
                agents: readers.collect::<Result<_, _>>()?,
                flags: flags.collect::<Result<_, _>>()?,
            };
            let operator_keys = operators.into_iter().map(|wrap| wrap.key).collect();
            Ok(Snapshot { basis: policy.revision, contents, operator_keys, report })
        })
        .await
    }

    /// Every vault, by name. Each is a look of its own, so that no revocation waits for all.
    pub async fn vault_reports(&self) -> Result<Vec<Report>, ApiError> {
        let mut reports = Vec::new();
        for vault in self.look(stored::policy).await?.vaults.into_values() {
            match self.vault(vault.name).await {
                Ok(snapshot) => reports.push(snapshot.report),
                Err(error) if error.code == "vault_not_found" => {}
                Err(error) => return Err(error),
            }
        }
        reports.sort_by(|one, other| one.name.cmp(&other.name));
        Ok(reports)
    }

    /// The agents that have ever registered a key.
    pub async fn vault_agents(&self) -> Result<Vec<AgentName>, ApiError> {
        self.ensure_vault()?;
        let holders = self.registry().documents::<Named>("").await?;
        Ok(holders.keys().filter_map(|name| name.parse().ok()).collect())
    }

    pub async fn vault_agent(&self, agent: AgentName) -> Result<AgentReport, ApiError> {
        self.look(move |draft| {
            let (active, revoked_at) = standing(draft, &agent)?;
            let state = match (&active, revoked_at) {
                (_, Some(_)) => KeyState::Revoked,
                (Some(_), None) => KeyState::Active,
                (None, None) => KeyState::Unregistered,
            };
            let mut keys = Holder::history(draft, &agent)?;
            keys.extend(active.map(|key| key.record));
            Ok(AgentReport { agent: agent.clone(), state, revoked_at, keys })
        })
        .await
    }

    async fn look<T: Send + 'static>(
        &self,
        read: impl Fn(&Draft<'_>) -> Result<T, ApiError> + Send + 'static,
    ) -> Result<T, ApiError> {
        self.ensure_vault()?;
        Ok(self.registry().inspect(move |draft| read(draft)).await?)
    }
}

impl Report {
    pub fn count(&self, access: Access) -> usize {
        self.agents.iter().filter(|reader| reader.access == access).count()
    }
}

impl Access {
    pub fn name(self) -> &'static str {
        match self {
            Self::Active => "active",
            Self::Pending => "pending",
            Self::Revoked => "revoked",
        }
    }
}

impl KeyState {
    pub fn name(self) -> &'static str {
        match self {
            Self::Unregistered => "unregistered",
            Self::Active => "active",
            Self::Revoked => "revoked",
        }
    }
}

impl AgentReport {
    /// Each key, with what became of it.
    pub fn fates(&self) -> impl DoubleEndedIterator<Item = (&KeyRecord, &'static str)> {
        self.keys.iter().enumerate().map(|(place, record)| {
            let is_continued = |next: &KeyRecord| next.key.previous_encryption_key_id.is_some();
            let fate = match record.retired_at {
                None => self.state.name(),
                Some(_) if self.keys.get(place + 1).is_some_and(is_continued) => "rotated",
                Some(_) => "reset",
            };
            (record, fate)
        })
    }
}

/// The agent's key, unless it has none or has been revoked.
pub(super) fn usable_key(
    draft: &Draft<'_>,
    agent: &AgentName,
) -> Result<Option<ActiveKey>, ApiError> {
    let (key, revoked_at) = standing(draft, agent)?;
    Ok(key.filter(|_| revoked_at.is_none()))
}

/// The agent's last key unless that was reset, and when it was revoked.
fn standing(
    draft: &Draft<'_>,
    agent: &AgentName,
) -> Result<(Option<ActiveKey>, Option<Timestamp>), ApiError> {
    let holder = Holder::of(draft, agent)?;
    let revoked_at = holder.revoked_at(draft)?;
    Ok((holder.active, revoked_at))
}

fn reader(
    draft: &Draft<'_>,
    policy: &Policy,
    vault: &Listing,
    wraps: &[Wrap],
    agent: AgentName,
) -> Result<Reader, ApiError> {
    let (key, revoked_at) = standing(draft, &agent)?;
    let recipient = Recipient::Agent(agent.clone());
    let is_wrapped = |key: &ActiveKey| {
        wraps
            .iter()
            .any(|wrap| wrap.recipient == recipient && wrap.key.encryption_key_id == *key.id())
    };
    let access = match revoked_at {
        Some(_) => Access::Revoked,
        None if key.as_ref().is_some_and(is_wrapped) => Access::Active,
        None => Access::Pending,
    };
    let grants = policy.grants(vault).filter(|(_, it)| policy.members(it).any(|it| *it == agent));
    let through = grants.map(|grant| match grant {
        (None, Grantee::Agent(_)) => "direct".to_owned(),
        (None, group) => group.to_string(),
        (Some(project), Grantee::Agent(_)) => format!("project {project}"),
        (Some(project), group) => format!("{group} in project {project}"),
    });
    let (through, fingerprint) = (through.collect(), key.map(|key| key.record.key.fingerprint));
    Ok(Reader { agent, access, through, fingerprint })
}

/// Whoever a data key was wrapped for may know it, so that is a reason once they may not read.
fn flag(
    draft: &Draft<'_>,
    policy: &Policy,
    vault: &Listing,
    wrap: &Wrap,
) -> Result<Option<String>, ApiError> {
    let Recipient::Agent(agent) = &wrap.recipient else { return Ok(None) };
    let id = &wrap.key.encryption_key_id;
    Ok(match standing(draft, agent)? {
        (_, Some(_)) => Some(format!("{agent} was revoked")),
        _ if !policy.allows(vault, agent) => Some(format!("{agent} no longer has access")),
        (Some(key), None) if key.id() == id => None,
        _ => Some(format!("the key {id} of {agent} is retired")),
    })
}
