//! `drawbridge renew`.

use std::sync::Arc;

use drawbridge_agent::{Agent, GatewayUrl, KeyPolicy, Notice};
use drawbridge_certs::KeyType;

use super::identity::{self, IdentityArg};
use crate::cli::output::{Format, say};

#[derive(Debug, clap::Args)]
pub(in crate::cli) struct RenewArgs {
    #[command(flatten)]
    identity: IdentityArg,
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
    let directory = args.identity.directory()?;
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
    let store = identity::open(&directory, args.url.as_ref()).await?;
    let agent = Agent::open(Arc::new(store), args.url, reporter).await?;
    if args.daemon {
        let stop = super::stop_signal()?;
        super::tell(&format!("Keeping {} renewed", super::in_brief(&agent.summary())));
        agent.keep_renewed(policy, &stop).await?;
    } else {
        format.print(&agent.renew(policy).await?, |summary| {
            say!("Renewed {}", directory.display());
            super::print(summary);
        });
    }
    Ok(())
}
