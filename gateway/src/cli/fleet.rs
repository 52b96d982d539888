//! `fleet repair`, and what other commands print about a fleet.

use drawbridge_revocation::{AuditGap, Confirmation, FleetStatus, Store};

use super::client::{Admin, NotRunning};
use super::output::{self, or_dash, say};
use crate::admin::api::Failure;
use crate::admin::fleet::RepairRequest;

#[derive(Debug, clap::Subcommand)]
pub(super) enum Command {
    /// Write this node's state to an etcd that was restored from a backup, or emptied
    Repair {
        /// Even if another node has a higher commit, or this one finds nothing wrong
        #[arg(long)]
        force: bool,
    },
}

pub(super) async fn run(Command::Repair { force }: Command, admin: &Admin) -> anyhow::Result<()> {
    let done: serde_json::Value = admin.post("/v1/fleet/repair", &RepairRequest { force }).await?;
    admin.format.print(&done, |done| {
        say!("Repaired the fleet from this node's commit {}", done["from_commit"]);
        say!("Each node now copies that state, and serves again; see `drawbridge status`");
    });
    Ok(())
}

pub(super) fn print_confirmation(confirmation: Option<&Confirmation>) {
    let Some(confirmation) = confirmation else { return };
    output::table("", confirmation.sentences().into_iter().map(|sentence| [sentence]));
    for stale in &confirmation.stale {
        output::complain("warning", &stale.to_string());
    }
}

pub(super) fn status_fields(fleet: &FleetStatus) -> [(&'static str, Option<String>); 4] {
    let FleetStatus { id, node, serving, commit, lag, uncommitted, .. } = fleet;
    let state = if *serving { "serving" } else { "fenced" };
    let pending = format!("{uncommitted} withdrawals are in force on this node only");
    [
        ("fleet", Some(id.clone())),
        ("node", Some(format!("{node}, {state}, commit {commit}, lag {lag}"))),
        ("fleet problem", fleet.problem.clone()),
        ("not in etcd", (*uncommitted > 0).then_some(pending)),
    ]
}

pub(super) fn print_nodes(fleet: &FleetStatus) {
    let Some(as_of) = fleet.as_of else { return };
    let caveat = if fleet.problem.is_some() { ", which may be out of date" } else { "" };
    say!("\nNodes as of {as_of}{caveat}:");
    let rows = fleet.nodes.iter().map(|node| {
        let (commit, lag) = (or_dash(node.commit.as_ref()), or_dash(node.lag.as_ref()));
        [node.name.clone(), node.state.name().to_owned(), commit, lag]
    });
    output::headed(["NODE", "STATE", "COMMIT", "LAG"], rows);
}

/// A chain that verifies is not whole if the node never had some of it.
pub(super) async fn warn_of_audit_gaps(admin: &Admin) -> anyhow::Result<()> {
    let gaps: Vec<AuditGap> = match admin.get("/v1/audit/gaps", &()).await {
        Err(error) if error.is::<NotRunning>() => {
            Store::open(&admin.data_dir.store())?.audit_gaps()?
        }
        // An older gateway has no such route, and no gaps.
        Err(error) if error.downcast_ref().is_some_and(|it: &Failure| it.code == "invalid") => {
            Vec::new()
        }
        answer => answer?,
    };
    for AuditGap { first, last } in gaps {
        let text = format!(
            "this node lacks events {first} to {}, which had left etcd before it came; verify those on an older node",
            last.number
        );
        output::complain("warning", &text);
    }
    Ok(())
}
