//! Grants, groups and resets. Each changes the signed policy first, and wraps data keys after
//! that, so a command that is cut short leaves a grant pending and nothing worse.

use std::collections::BTreeSet;

use anyhow::{Context as _, bail, ensure};
use drawbridge_authority::vault::{Action, Change, KeyState};
use drawbridge_certs::vault::{Grantee, Label, Listing, Policy};
use drawbridge_certs::{AgentName, Sha256};

use super::home::Home;
use super::session::{Session, no_vault};
use super::show;
use crate::cli::Usage;
use crate::cli::output;
use crate::cli::output::joined;

#[derive(Debug, clap::Args)]
#[command(group = clap::ArgGroup::new("who").required(true).multiple(true).args(["agents", "groups"]))]
pub(super) struct Grants {
    /// The vault, unless --project is given
    #[arg(required_unless_present = "project")]
    vault: Option<Label>,
    /// Every vault of this project, also those made later
    #[arg(long, conflicts_with = "vault")]
    project: Option<Label>,
    /// An agent; repeat for more
    #[arg(long = "agent", value_name = "AGENT")]
    agents: Vec<AgentName>,
    /// A group; repeat for more
    #[arg(long = "group", value_name = "GROUP")]
    groups: Vec<Label>,
}

#[derive(Debug, clap::Args)]
pub(super) struct GrantArgs {
    #[command(flatten)]
    grants: Grants,
    #[command(flatten)]
    expected: Expected,
}

#[derive(Debug, clap::Subcommand)]
pub(super) enum GroupCommand {
    /// Add agents to a group, which is made if need be
    Add {
        #[command(flatten)]
        members: Members,
        #[command(flatten)]
        expected: Expected,
    },
    /// Remove agents from a group
    Remove(Members),
}

#[derive(Debug, clap::Args)]
pub(super) struct Members {
    group: Label,
    #[arg(required = true, value_name = "AGENT")]
    agents: Vec<AgentName>,
}

#[derive(Debug, clap::Args)]
pub(super) struct WrapArgs {
    /// Accept this agent's first key; repeat for more [default: only keys that are pinned]
    #[arg(long = "agent", value_name = "AGENT")]
    agents: Vec<AgentName>,
    #[command(flatten)]
    expected: Expected,
}

#[derive(Debug, clap::Args)]
pub(super) struct Expected {
    /// Refuse unless the agent's key is this one, as its `vault register` printed it
    #[arg(long, value_name = "SHA256")]
    fingerprint: Option<Sha256>,
}

pub(super) async fn grant(home: Home<'_>, args: &GrantArgs) -> anyhow::Result<()> {
    let GrantArgs { grants, expected } = args;
    let (expected, detail) = (expected.of(&grants.agents)?, grants.describe("to"));
    let mut session = Session::open(home).await?;
    let granted = session.edit(Action::Grant, &detail, async |session, policy| {
        if let Some(group) = grants.groups.iter().find(|group| !policy.groups.contains_key(group)) {
            bail!("there is no group {group}; make it with `drawbridge vault group add`");
        }
        grants.target(policy)?.extend(grants.grantees());
        admit(session, policy, &grants.agents, expected).await
    });
    granted.await?;
    let agents = grants.reach(&session.policy);
    settle(&mut session, &agents, &format!("Granted {detail}.")).await
}

pub(super) async fn withdraw(home: Home<'_>, grants: &Grants) -> anyhow::Result<()> {
    let detail = grants.describe("from");
    let mut session = Session::open(home).await?;
    let agents = grants.reach(&session.policy);
    let vaults = vaults_of(&session.policy, &agents);
    let withdrawn = session.edit(Action::Withdraw, &detail, async |_, policy| {
        let granted = grants.target(policy)?;
        for grantee in grants.grantees() {
            ensure!(
                granted.remove(&grantee),
                "the {grantee} has no such grant; see `drawbridge vault grants`"
            );
        }
        Ok(())
    });
    withdrawn.await?;
    let policy = &session.policy;
    let is_target = |vault: &&Listing| grants.vault.as_ref().is_none_or(|name| *name == vault.name);
    let named = policy.vaults.values().filter(|it| vaults.contains(&it.name)).filter(is_target);
    for vault in named {
        for agent in agents.iter().filter(|agent| policy.allows(vault, agent)) {
            let text = format!("{agent} still reads {}, by another grant", vault.name);
            output::complain("warning", &text);
        }
    }
    show::readers(home.admin, &vaults, |it| agents.contains(it), &format!("Withdrew {detail}."))
        .await
}

pub(super) async fn group(home: Home<'_>, command: &GroupCommand) -> anyhow::Result<()> {
    let (GroupCommand::Add { members, .. } | GroupCommand::Remove(members)) = command;
    let (group, names) = (&members.group, joined(&members.agents).unwrap_or_default());
    let agents: BTreeSet<_> = members.agents.iter().cloned().collect();
    let mut session = Session::open(home).await?;
    if let GroupCommand::Add { expected, .. } = command {
        let (expected, detail) =
            (expected.of(&members.agents)?, format!("{names} to the group {group}"));
        let added = session.edit(Action::Grant, &detail, async |session, policy| {
            policy.groups.entry(group.clone()).or_default().extend(agents.iter().cloned());
            admit(session, policy, &members.agents, expected).await
        });
        added.await?;
        return settle(&mut session, &agents, &format!("Added {detail}.")).await;
    }
    let (vaults, detail) =
        (vaults_of(&session.policy, &agents), format!("{names} from the group {group}"));
    let removed = session.edit(Action::Withdraw, &detail, async |_, policy| {
        for agent in &agents {
            let was_member = policy.groups.get_mut(group).is_some_and(|it| it.remove(agent));
            ensure!(was_member, "{agent} is not in the group {group}");
        }
        Ok(())
    });
    removed.await?;
    show::readers(home.admin, &vaults, |it| agents.contains(it), &format!("Removed {detail}."))
        .await
}

pub(super) async fn wrap(home: Home<'_>, args: &WrapArgs) -> anyhow::Result<()> {
    let expected = args.expected.of(&args.agents)?;
    let mut session = Session::open(home).await?;
    let policy = &session.policy;
    let mut agents: BTreeSet<_> =
        policy.vaults.values().flat_map(|it| policy.readers(it)).collect();
    let mut vaults: Vec<_> = policy.vaults.values().map(|vault| vault.name.clone()).collect();
    if !args.agents.is_empty() {
        if let Some(agent) = args.agents.iter().find(|agent| !agents.contains(agent)) {
            bail!("{agent} has no grant");
        }
        agents = args.agents.iter().cloned().collect();
        vaults = vaults_of(policy, &agents);
    }
    let pinned = session.edit(
        Action::Pin,
        "the keys of agents that have a grant",
        async |session, policy| {
            for agent in &agents {
                // Anyone may have taken a name since it was granted, so a first key must be asked for.
                if !args.agents.is_empty() || policy.keys.contains_key(agent) {
                    session.pin(policy, agent, expected).await?;
                }
            }
            Ok(())
        },
    );
    pinned.await?;
    for vault in &vaults {
        session.settle(vault).await?;
    }
    show::readers(home.admin, &vaults, |it| agents.contains(it), "Wrapped all that can be.").await
}

pub(super) async fn reset(home: Home<'_>, agent: &AgentName) -> anyhow::Result<()> {
    let (admin, reset) = (home.admin, Some(agent.clone()));
    let mut done = format!("Reset the key of {agent}. It can now run `drawbridge vault register`.");
    let before = show::agent(admin, agent).await?;
    ensure!(!before.keys.is_empty(), "{agent} has no vault key");
    if before.state == KeyState::Revoked {
        done += " Its key had ended with a revocation, so its grants and groups are gone too.";
    }
    if show::setup(admin).await?.operators.is_empty() {
        let change = Change { reset, ..Change::new(Action::Reset, agent, 0) };
        admin.post::<()>("/v1/vault/change", &change).await?;
        return show::readers(admin, &[], |_| false, &done).await;
    }
    let mut session = Session::open(home).await?;
    let vaults = vaults_of(&session.policy, &[agent.clone()].into());
    let unpin = async |session: &mut Session<'_>| {
        let mut policy = session.policy.clone();
        policy.keys.remove(agent);
        // Whoever has the name next is another agent.
        if show::agent(admin, agent).await?.state == KeyState::Revoked {
            policy.forget(agent);
        }
        let change = session.change_to(Action::Reset, agent.as_str(), policy)?;
        session.commit(Change { reset: reset.clone(), ..change }).await
    };
    session.retrying(unpin).await?;
    show::readers(admin, &vaults, |it| it == agent, &done).await
}

async fn admit(
    session: &Session<'_>,
    policy: &mut Policy,
    agents: &[AgentName],
    expected: Option<Sha256>,
) -> anyhow::Result<()> {
    for agent in agents {
        agent.ensure_issuable()?;
        ensure!(
            session.pin(policy, agent, expected).await? != KeyState::Revoked,
            "{agent} has been revoked; if another agent has the name now, run `drawbridge vault reset {agent}` first"
        );
    }
    Ok(())
}

async fn settle(
    session: &mut Session<'_>,
    agents: &BTreeSet<AgentName>,
    done: &str,
) -> anyhow::Result<()> {
    let vaults = vaults_of(&session.policy, agents);
    for vault in &vaults {
        session.settle(vault).await?;
    }
    show::readers(session.admin, &vaults, |it| agents.contains(it), done).await
}

fn vaults_of(policy: &Policy, agents: &BTreeSet<AgentName>) -> Vec<Label> {
    let vaults = policy.vaults.values().filter(|vault| !policy.readers(vault).is_disjoint(agents));
    vaults.map(|vault| vault.name.clone()).collect()
}

impl Grants {
    fn grantees(&self) -> BTreeSet<Grantee> {
        let agents = self.agents.iter().cloned().map(Grantee::Agent);
        agents.chain(self.groups.iter().cloned().map(Grantee::Group)).collect()
    }

    fn reach(&self, policy: &Policy) -> BTreeSet<AgentName> {
        self.grantees().iter().flat_map(|grantee| policy.members(grantee)).cloned().collect()
    }

    fn target<'a>(&self, policy: &'a mut Policy) -> anyhow::Result<&'a mut BTreeSet<Grantee>> {
        let Some(name) = &self.vault else {
            let project = self.project.clone().context("name a vault or a project")?;
            return Ok(policy.projects.entry(project).or_default());
        };
        let vault = policy.vaults.values_mut().find(|vault| vault.name == *name);
        Ok(&mut vault.with_context(|| no_vault(name))?.grants)
    }

    fn describe(&self, preposition: &str) -> String {
        let vault = self.vault.iter().map(|name| format!("the vault {name}"));
        let target: String =
            vault.chain(self.project.iter().map(|it| format!("the project {it}"))).collect();
        let grantees: Vec<_> = self.grantees().iter().map(ToString::to_string).collect();
        format!("{target} {preposition} {}", grantees.join(", "))
    }
}

impl Expected {
    fn of(&self, agents: &[AgentName]) -> Result<Option<Sha256>, Usage> {
        if self.fingerprint.is_some() && agents.len() != 1 {
            return Err(Usage("--fingerprint goes with exactly one agent".to_owned()));
        }
        Ok(self.fingerprint)
    }
}
