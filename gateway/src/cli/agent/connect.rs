//! `drawbridge connect`.

use std::path::PathBuf;
use std::sync::Arc;

use drawbridge_agent::aauth::Grounds;
use drawbridge_agent::store::{Directory, Memory};
use drawbridge_agent::{Agent, GatewayUrl, KeyStore, Loopback, Proxy, stdio};
use serde_json::json;

use super::enroll::Application;
use crate::cli::Usage;
use crate::cli::output::{Format, say};

#[derive(Debug, clap::Args)]
pub(in crate::cli) struct ConnectArgs {
    /// The MCP server's https URL on the gateway
    url: GatewayUrl,
    /// The identity directory
    #[arg(long, value_name = "DIR", conflicts_with_all = ["ca", "method", "name", "key_type", "aauth"])]
    identity: Option<PathBuf>,
    /// Serve HTTP on this loopback address, instead of standard input and output
    #[arg(long, value_name = "ADDR")]
    listen: Option<Loopback>,
    /// Enroll with a key that stays in memory, and check the gateway against this CA
    #[arg(long, value_name = "FILE")]
    ca: Option<PathBuf>,
    #[command(flatten)]
    application: Application,
}

pub(super) async fn run(args: ConnectArgs, format: Format) -> anyhow::Result<()> {
    let ConnectArgs { url, identity, listen, ca, application } = args;
    // Bound first, so that a port that is taken costs no enrollment.
    let proxy = match listen {
        Some(address) => Some(Proxy::bind(address).await?),
        None => None,
    };
    let reporter = super::to_standard_error();
    let refresh = application.aauth.refresh;
    let store: Arc<dyn KeyStore> = match (identity, ca) {
        (Some(directory), _) => Arc::new(Directory::new(&directory)),
        (None, Some(ca)) if application.aauth.is_on => {
            let (memory, enrollment) =
                (Memory::default(), application.into_aauth(url.clone(), &ca, false)?);
            if matches!(enrollment.grounds, Grounds::SelfIssued(_)) {
                let advice = "a key that is to be published must last; use `enroll --self-issue`, then --identity";
                return Err(Usage(advice.into()).into());
            }
            enrollment.run(&memory, &reporter).await?;
            Arc::new(memory)
        }
        (None, Some(ca)) => {
            let memory = Memory::default();
            application.into_enrollment(url.clone(), &ca).await?.run(&memory, &reporter).await?;
            Arc::new(memory)
        }
        (None, None) => {
            return Err(Usage(
                "give --identity, or --ca with a way to enroll, such as --token".into(),
            )
            .into());
        }
    };
    if refresh.is_some() && store.profile()?.is_none() {
        return Err(Usage("--refresh is for an AAuth identity".into()).into());
    }
    let agent = Agent::open_refreshing(store, Some(url.clone()), refresh, reporter).await?;
    let stop = super::stop_signal()?;
    let summary = agent.summary();
    super::tell(&format!("Forwarding to {url} as {}", super::in_brief(&summary)));
    if let Some(proxy) = proxy {
        let local = proxy.url_of(&url)?;
        let started = json!({ "url": local, "agent": summary.agent });
        format.print(&started, |_| say!("Listening on {local}"));
        agent.renewing(stop.run_until_cancelled(proxy.serve(Arc::clone(&agent)))).await;
    } else {
        let (input, output) = (tokio::io::stdin(), tokio::io::stdout());
        agent.renewing(Box::pin(stdio::serve(Arc::clone(&agent), input, output, &stop))).await?;
    }
    Ok(())
}
