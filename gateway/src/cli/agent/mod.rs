//! The commands that run beside an agent, not beside the gateway.

mod aauth;
mod clients;
mod connect;
mod enroll;
mod github;
pub(super) mod identity;
mod join;
mod renew;

use std::sync::Arc;

use drawbridge_agent::{Notice, Reporter, Summary};
use drawbridge_certs::Timestamp;
use tokio::signal::unix::{SignalKind, signal};
use tokio_util::sync::CancellationToken;

use super::output::{self, Format, tell};
use crate::admin::api::Failure;

#[derive(Debug, clap::Subcommand)]
#[command(defer = true)]
pub(super) enum Command {
    /// Accept an invitation, and set up the servers that you may use
    Join(join::JoinArgs),
    /// Get an agent its first certificate or an AAuth enrollment, and write an identity directory
    Enroll(Box<enroll::EnrollArgs>),
    /// Replace an identity's certificate with a fresh one
    Renew(renew::RenewArgs),
    /// Lend an identity to an MCP client, as a stdio server or a loopback HTTP proxy
    Connect(Box<connect::ConnectArgs>),
}

pub(super) async fn run(command: Command, format: Format) -> anyhow::Result<()> {
    let outcome = match command {
        Command::Join(args) => Box::pin(join::run(args, format)).await,
        Command::Enroll(args) => Box::pin(enroll::run(*args, format)).await,
        Command::Renew(args) => renew::run(args, format).await,
        Command::Connect(args) => Box::pin(connect::run(*args, format)).await,
    };
    outcome.map_err(with_gateway_code)
}

/// Gives `--json` the gateway's own code.
pub(super) fn with_gateway_code(error: anyhow::Error) -> anyhow::Error {
    match error.downcast_ref::<drawbridge_agent::Error>() {
        Some(cause) => Failure { code: cause.code().into(), message: format!("{error:#}") }.into(),
        None => error,
    }
}

fn to_standard_error() -> Reporter {
    Arc::new(report)
}

fn report(notice: Notice) {
    match notice {
        Notice::AwaitingApproval { id, key } => {
            tell("Waiting for approval. Give the approver these, to compare with what they see:");
            tell(&format!("  id:          {id}"));
            tell(&format!("  key SHA-256: {key}"));
        }
        Notice::AwaitingLogin { link, code, key } => {
            tell(
                "To sponsor this agent, open this link on any device, sign in, and enter the code:",
            );
            tell(&format!("  link:        {link}"));
            tell(&format!("  code:        {code}"));
            tell(&format!("  key SHA-256: {key}"));
        }
        Notice::Renewed(summary) => tell(&format!("Renewed {}", in_brief(&summary))),
        Notice::Trouble(trouble) => output::complain("drawbridge", &trouble),
    }
}

fn in_brief(Summary { agent, serial, expires_at, .. }: &Summary) -> String {
    match *expires_at {
        Timestamp::NEVER => format!("{agent} (serial {serial})"),
        end => format!("{agent} (serial {serial}, until {end})"),
    }
}

fn print(summary: &Summary) {
    output::fields([
        ("Agent", output::text(Some(&summary.agent))),
        ("Serial", output::text(Some(&summary.serial))),
        ("Scopes", output::joined(&summary.scopes)),
        ("Key SHA-256", output::text(Some(&summary.key_sha256))),
        ("Expires", output::text(Some(&summary.expires_at).filter(|end| **end < Timestamp::NEVER))),
    ]);
}

/// Cancelled by SIGINT or SIGTERM.
fn stop_signal() -> std::io::Result<CancellationToken> {
    let stop = CancellationToken::new();
    for kind in [SignalKind::interrupt(), SignalKind::terminate()] {
        let (mut signal, stop) = (signal(kind)?, stop.clone());
        tokio::spawn(async move {
            signal.recv().await;
            stop.cancel();
        });
    }
    Ok(stop)
}
