//! `drawbridge renew`.

use std::path::PathBuf;
use std::sync::Arc;

use drawbridge_agent::store::Directory;
use drawbridge_agent::{Agent, GatewayUrl, KeyPolicy, Notice};
use drawbridge_certs::KeyType;

use crate::cli::output::{Format, say};

#[derive(Debug, clap::Args)]
pub(in crate::cli) struct RenewArgs {
    /// The identity directory
    #[arg(long, value_name = "DIR")]
    identity: PathBuf,
    /// Keep running, and renew each certificate half way through its life
    #[arg(long)]
    daemon: bool,
    /// The gateway's https URL [default: the one in meta.json]
    #[arg(long)]
    url: Option<GatewayUrl>,
    /// Certify the same key again, so that only agent.crt changes
    #[arg(long)]
    keep_key: bool,
    /// The new key's type: ed25519, p256 or ml-dsa-65 [default: that of the old key]
    #[arg(long, value_name = "TYPE", conflicts_with = "keep_key")]
    key_type: Option<KeyType>,
}

pub(super) async fn run(args: RenewArgs, format: Format) -> anyhow::Result<()> {
    let policy = match args.key_type {
        Some(key_type) => KeyPolicy::RotateTo(key_type),
        None if args.keep_key => KeyPolicy::Keep,
        None => KeyPolicy::Rotate,
    };
    let reporter = Arc::new(move |notice| match notice {
        Notice::Renewed(summary) => {
            format.print(&summary, |summary| say!("Renewed {}", super::in_brief(summary)));
        }
        other => super::report(other),
    });
    let agent = Agent::open(Arc::new(Directory::new(&args.identity)), args.url, reporter).await?;
    if args.daemon {
        let stop = super::stop_signal()?;
        super::tell(&format!("Keeping {} renewed", super::in_brief(&agent.summary())));
        agent.keep_renewed(policy, &stop).await?;
    } else {
        format.print(&agent.renew(policy).await?, |summary| {
            say!("Renewed {}", args.identity.display());
            super::print(summary);
        });
    }
    Ok(())
}
