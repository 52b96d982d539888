//! `show`, `suspend`, `resume` and `set-scopes` with `--agent`.

use drawbridge_certs::AgentName;

use super::client::Admin;
use super::credentials::{HEADING, row};
use super::output::{self, counted, joined, say, text};
use crate::admin::agents::{AgentHold, AgentScopes, AgentStatus, OneAgent};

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
    admin.format.print(&admin.post("/v1/agent/scopes", request).await?, print);
    Ok(())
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
