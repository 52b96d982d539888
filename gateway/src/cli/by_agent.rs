//! `show`, `suspend`, `resume` and `set-scopes` with `--agent`, and `list --agents`.

use drawbridge_certs::{AgentName, Timestamp};
use drawbridge_revocation::Phase;

use super::client::Admin;
use super::credentials::{HEADING, row};
use super::output::{self, counted, joined, or_dash, say, text};
use crate::admin::agents::{AgentHold, AgentScopes, AgentStatus, OneAgent};
use crate::admin::search::{AgentRow, AgentsQuery};

pub(super) async fn show(agent: AgentName, admin: &Admin) -> anyhow::Result<()> {
    admin.format.print(&admin.get("/v1/agent", &OneAgent { agent, reason: None }).await?, print);
    Ok(())
}

/// `action` is `suspend` or `resume`.
pub(super) async fn hold(action: &str, request: &OneAgent, admin: &Admin) -> anyhow::Result<()> {
    let done: AgentHold = admin.post(&format!("/v1/agent/{action}"), request).await?;
    admin.format.print(&done, |done| {
        let changed = counted(done.changed.len(), "credential");
        let closed = counted(done.connections_closed, "connection");
        say!("{} is {}: changed {changed}, closed {closed}", done.status.agent, done.status.state);
        super::fleet::print_confirmation(done.fleet.as_deref());
    });
    Ok(())
}

pub(super) async fn set_scopes(request: &AgentScopes, admin: &Admin) -> anyhow::Result<()> {
    admin.format.print_warned(&admin.post("/v1/agent/scopes", request).await?, print);
    Ok(())
}

pub(super) async fn list(query: AgentsQuery, admin: &Admin) -> anyhow::Result<()> {
    let after = |last: &AgentRow| AgentsQuery { after: Some(last.agent.clone()), ..query.clone() };
    let row = |it: &AgentRow| {
        let can_renew = it.renewable_until.is_some_and(|end| Timestamp::now() < end);
        let is_offline = it.state == Phase::Expired && can_renew;
        [
            it.agent.to_string(),
            if is_offline { "offline".to_owned() } else { it.state.to_string() },
            it.sponsor.to_string(),
            or_dash(joined(&it.roles).as_ref()),
            or_dash(joined(&it.scopes).as_ref()),
            or_dash(it.last_seen.map(|at| Timestamp::from_seconds(at.seconds())).as_ref()),
        ]
    };
    let heading = ["AGENT", "STATE", "SPONSOR", "ROLES", "SCOPES", "LAST SEEN"];
    admin.print_pages("/v1/agents", query.clone(), after, (heading, row), "No agents.").await
}

fn print(status: &AgentStatus) {
    let limit = |scopes: &Vec<_>| joined(scopes).unwrap_or_else(|| "none".to_owned());
    output::fields([
        ("agent", text(Some(&status.agent))),
        ("state", text(Some(&status.state))),
        ("banned", status.banned.then(|| "yes".to_owned())),
        ("sponsor", text(status.sponsor.as_ref())),
        ("scopes", joined(&status.scopes)),
        ("scope limit", status.scope_limit.as_ref().map(limit)),
    ]);
    if !status.credentials.is_empty() {
        say!("");
        output::headed(HEADING, status.credentials.iter().map(row));
    }
}
