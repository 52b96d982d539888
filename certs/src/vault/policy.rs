//! Which vaults there are, who may read them, and with which key. Operators sign it as a whole,
//! and wrap a data key for nobody whom it does not name.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use serde::{Deserialize, Serialize};

use super::{Label, Statement, VaultError, VaultId, at_most};
use crate::{AgentName, Sha256};

/// A new data key is wrapped for all of them in one commit.
pub const MAX_AGENTS_PER_VAULT: usize = 200;
/// A rotation replaces all of an agent's wrapped keys in one commit.
pub const MAX_VAULTS_PER_AGENT: usize = 100;
const MAX_VAULTS: usize = 500;
/// It is read for every request. This holds about two thousand agents.
const MAX_BYTES: usize = 256 << 10;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Policy {
    /// Of the operators' chain, since one key may be an operator of several gateways.
    pub anchor: Sha256,
    pub revision: u64,
    pub vaults: BTreeMap<VaultId, Listing>,
    /// Grants on every vault of a project.
    pub projects: BTreeMap<Label, BTreeSet<Grantee>>,
    pub groups: BTreeMap<Label, BTreeSet<AgentName>>,
    /// The fingerprint of the newest key that an operator has accepted for each agent.
    pub keys: BTreeMap<AgentName, Sha256>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Listing {
    pub name: Label,
    pub project: Option<Label>,
    pub grants: BTreeSet<Grantee>,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Grantee {
    Agent(AgentName),
    Group(Label),
}

impl Statement for Policy {
    const PURPOSE: &'static str = "policy";
    const NAME: &'static str = "the list of vaults and grants";
}

impl Policy {
    pub fn find(&self, name: &str) -> Option<(&VaultId, &Listing)> {
        self.vaults.iter().find(|(_, listing)| listing.name.as_str() == name)
    }

    /// The grants that bear on a vault, each with the project through which it comes.
    pub fn grants<'a>(
        &'a self,
        vault: &'a Listing,
    ) -> impl Iterator<Item = (Option<&'a Label>, &'a Grantee)> {
        let project = vault.project.as_ref();
        let inherited = project.and_then(|name| self.projects.get(name)).into_iter().flatten();
        let direct = vault.grants.iter().map(|grantee| (None, grantee));
        direct.chain(inherited.map(move |grantee| (project, grantee)))
    }

    pub fn members<'a>(&'a self, grantee: &'a Grantee) -> impl Iterator<Item = &'a AgentName> {
        let (agent, group) = match grantee {
            Grantee::Agent(agent) => (Some(agent), None),
            Grantee::Group(group) => (None, self.groups.get(group)),
        };
        agent.into_iter().chain(group.into_iter().flatten())
    }

    pub fn readers(&self, vault: &Listing) -> BTreeSet<AgentName> {
        self.grants(vault).flat_map(|(_, grantee)| self.members(grantee)).cloned().collect()
    }

    pub fn allows(&self, vault: &Listing, agent: &AgentName) -> bool {
        self.grants(vault).any(|(_, grantee)| match grantee {
            Grantee::Agent(granted) => granted == agent,
            Grantee::Group(group) => self.groups.get(group).is_some_and(|it| it.contains(agent)),
        })
    }

    /// Removes an agent's grants, memberships and pin, so that its name passes nothing on.
    pub fn forget(&mut self, agent: &AgentName) {
        let grantee = Grantee::Agent(agent.clone());
        let of_vaults = self.vaults.values_mut().map(|vault| &mut vault.grants);
        for grants in of_vaults.chain(self.projects.values_mut()) {
            grants.remove(&grantee);
        }
        for members in self.groups.values_mut() {
            members.remove(agent);
        }
        self.keys.remove(agent);
    }

    /// Drops the projects and groups that nothing is left of.
    pub fn tidy(&mut self) {
        self.projects.retain(|_, grants| !grants.is_empty());
        let of_vaults = self.vaults.values().map(|vault| &vault.grants);
        let granted: BTreeSet<_> = of_vaults.chain(self.projects.values()).flatten().collect();
        self.groups.retain(|name, members| {
            !members.is_empty() || granted.contains(&Grantee::Group(name.clone()))
        });
    }

    pub fn ensure_within_limits(&self) -> Result<(), VaultError> {
        at_most(MAX_VAULTS, self.vaults.len(), "vaults")?;
        let bytes = serde_json::json!(self).to_string().len();
        at_most(MAX_BYTES >> 10, bytes.div_ceil(1024), "KiB of vaults, grants, groups and pins")?;
        let mut vaults_of = BTreeMap::<_, usize>::new();
        for vault in self.vaults.values() {
            let readers = self.readers(vault);
            at_most(MAX_AGENTS_PER_VAULT, readers.len(), format_args!("agents in {}", vault.name))?;
            for agent in readers {
                *vaults_of.entry(agent).or_default() += 1;
            }
        }
        vaults_of.into_iter().try_for_each(|(agent, count)| {
            at_most(MAX_VAULTS_PER_AGENT, count, format_args!("vaults for {agent}"))
        })
    }
}

impl fmt::Display for Grantee {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Agent(agent) => write!(f, "agent {agent}"),
            Self::Group(group) => write!(f, "group {group}"),
        }
    }
}
