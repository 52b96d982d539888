//! `audit`, its `verify` and `checkpoint`, and `watch`.

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::Context as _;
use drawbridge_certs::AgentName;
use drawbridge_certs::signing::Envelope;
use drawbridge_certs::text::printable;
use drawbridge_revocation::{AuditEvent, AuditHead, Store};
use http::Method;

use super::client::{Admin, NotRunning, each_line};
use super::output::{self, Format, or_dash, say};
use super::progress::Progress;
use crate::admin::api::{AuditQuery, Status};
use crate::recovery::checkpoints;

#[derive(Debug, clap::Args)]
pub(super) struct AuditArgs {
    #[command(subcommand)]
    action: Option<Action>,
    /// Start after the event with this number
    #[arg(long, value_name = "NUMBER")]
    after: Option<u64>,
    /// Only the events that concern this agent
    #[arg(long)]
    agent: Option<AgentName>,
}

#[derive(Debug, clap::Subcommand)]
enum Action {
    /// Check every link of the hash chain, and its checkpoints; the gateway may be stopped
    Verify {
        /// Also hold the chain to the checkpoints in this file, or in this copy of the gateway's log
        #[arg(long = "checkpoint", value_name = "FILE")]
        checkpoints: Vec<PathBuf>,
    },
    /// Print a signed checkpoint of the newest event, to keep somewhere else
    Checkpoint,
}

pub(super) async fn run(args: AuditArgs, admin: &Admin) -> anyhow::Result<()> {
    match args.action {
        Some(Action::Verify { checkpoints }) => {
            verify(&checkpoints, admin).await?;
            return super::fleet::warn_of_audit_gaps(admin).await;
        }
        Some(Action::Checkpoint) => {
            output::print_json(&admin.get::<Envelope>("/v1/audit/checkpoint", &()).await?);
            return Ok(());
        }
        None => {}
    }
    let query = |after| AuditQuery { after, agent: args.agent.clone() };
    let after = |last: &AuditEvent| query(Some(last.number));
    let table = (["#", "TIME", "ACTION", "BY", "WHAT"], row);
    admin.print_pages("/v1/audit", query(args.after), after, table, "No events.").await
}

pub(super) async fn watch(admin: &Admin) -> anyhow::Result<()> {
    let body = admin.send(Method::GET, "/v1/watch", &(), Vec::new()).await?;
    if let Format::Text = admin.format {
        output::complain("watching", "changes appear here as they are committed");
    }
    each_line(body, |line| {
        let event: AuditEvent = serde_json::from_slice(line)?;
        Ok(match admin.format {
            Format::Json => output::print_json(&event),
            Format::Text => output::print_line(printable(&row(&event).join("  "))),
        })
    })
    .await
}

async fn verify(files: &[PathBuf], admin: &Admin) -> anyhow::Result<()> {
    // They are read before the chain, which by then is at least as long.
    let mut heads = checkpoints::own(&admin.data_dir)?;
    for file in files {
        heads.extend(checkpoints::read(file, &admin.data_dir)?);
    }
    let path = admin.data_dir.store();
    // A gateway that has been running since before there were checkpoints knows only the GET.
    let asking = async {
        if heads.is_empty() {
            admin.get("/v1/audit/verify", &()).await
        } else {
            admin.post("/v1/audit/verify", &heads).await
        }
    };
    let reached = async || {
        let status: Status = admin.get("/v1/status", &()).await.ok()?;
        Some(format!("event {} of {}", status.audit_verified?, status.audit.number))
    };
    let progress = || Progress::start("Verifying the audit log");
    let head: AuditHead = match progress().follow(asking, reached).await {
        Err(error) if error.is::<NotRunning>() && path.exists() => {
            let progress = progress();
            let store = Arc::new(Store::open(&path).with_context(|| path.display().to_string())?);
            let (read, heads) = (Arc::clone(&store), heads.clone());
            let work = tokio::task::spawn_blocking(move || checkpoints::verify(&read, &heads));
            progress
                .follow(work, async || Some(format!("event {}", store.audit_progress()?)))
                .await??
        }
        answer => answer?,
    };
    let covered = heads.iter().map(|checkpoint| checkpoint.number).max();
    let mut verdict =
        serde_json::json!({ "intact": true, "events": head.number, "head": head.hash });
    if !files.is_empty() {
        verdict["checkpoint"] = covered.into();
    }
    admin.format.print(&verdict, |_| {
        say!("The audit chain is intact: {} events, ending in {}", head.number, head.hash);
        if let Some(number) = covered {
            say!("Signed checkpoints cover it up to event {number}");
        }
    });
    if covered.is_none() && head.number > 0 {
        output::complain("warning", "there is no checkpoint, so a cut tail would not show");
    }
    Ok(())
}

fn row(event: &AuditEvent) -> [String; 5] {
    let credentials = match event.credentials.as_slice() {
        [] => None,
        [one] => Some(format!(
            "{} (agent {}, sponsor {})",
            one.serial,
            or_dash(one.agent.as_ref()),
            or_dash(one.sponsor.as_ref())
        )),
        many => Some(format!("{} credentials", many.len())),
    };
    let what = [
        credentials,
        event.detail.clone(),
        event.reason.as_ref().map(|reason| format!("reason: {reason}")),
    ];
    let what: Vec<_> = what.into_iter().flatten().collect();
    [
        event.number.to_string(),
        event.time.to_string(),
        event.action.clone(),
        event.caller.as_str().to_owned(),
        what.join("; "),
    ]
}
