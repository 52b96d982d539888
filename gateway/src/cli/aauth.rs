//! `aauth rotate-key`.

use drawbridge_authority::aauth::{Overlap, Rotated};

use super::client::Admin;
use super::output::say;
use crate::admin::aauth::RotateRequest;

#[derive(Debug, clap::Subcommand)]
pub(super) enum Command {
    /// Sign agent tokens with a new key; the old one stays good until its tokens have expired
    RotateKey {
        /// Withdraw all earlier keys now, as after a leak; every agent must then refresh
        #[arg(long)]
        no_overlap: bool,
        /// Why, for the audit log
        #[arg(long)]
        reason: Option<String>,
    },
}

pub(super) async fn run(command: Command, admin: &Admin) -> anyhow::Result<()> {
    let Command::RotateKey { no_overlap, reason } = command;
    let overlap = if no_overlap { Overlap::None } else { Overlap::UntilTokensExpire };
    let rotated = admin.post("/v1/aauth/rotate-key", &RotateRequest { overlap, reason }).await?;
    admin.format.print(&rotated, |Rotated { key_id, overlap_ends }| {
        say!("Agent tokens are now signed with the key {key_id}");
        match overlap_ends {
            Some(end) => say!("Earlier tokens stay good until {end} at most"),
            None => say!("No earlier key is in force"),
        }
    });
    Ok(())
}
