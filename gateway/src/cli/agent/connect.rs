//! `drawbridge connect`.

use std::path::PathBuf;
use std::str::FromStr;
use std::sync::Arc;

use anyhow::bail;
use drawbridge_agent::aauth::Grounds;
use drawbridge_agent::store::Memory;
use drawbridge_agent::{Agent, GatewayUrl, KeyStore, Loopback, Proxy, stdio};
use drawbridge_edge::settings::ByteSize;
use serde_json::json;

use super::enroll::Application;
use super::identity;
use crate::cli::Usage;
use crate::cli::output::{Format, say};

#[derive(Debug, clap::Args)]
pub(in crate::cli) struct ConnectArgs {
    /// The MCP server: its https URL, or its path or name on the identity's gateway [default: the one server that the agent may use]
    #[arg(value_name = "URL")]
    server: Option<Target>,
    /// The identity directory [default: the one that `join` wrote]
    #[arg(long, value_name = "DIR", conflicts_with_all = ["ca", "method", "name", "key_type", "aauth"])]
    identity: Option<PathBuf>,
    /// Serve HTTP on this loopback address, instead of standard input and output
    #[arg(long, value_name = "ADDR")]
    listen: Option<Loopback>,
    /// The largest message to pass on, in either direction
    #[arg(long, value_name = "SIZE", default_value = "64MiB", value_parser = size)]
    max_message: usize,
    /// Enroll with a key that stays in memory, and check the gateway against this CA
    #[arg(long, value_name = "FILE")]
    ca: Option<PathBuf>,
    #[command(flatten)]
    application: Application,
}

#[derive(Clone, Debug)]
enum Target {
    Url(GatewayUrl),
    Path(String),
    /// As `join` lists it.
    Name(String),
}

pub(super) async fn run(args: ConnectArgs, format: Format) -> anyhow::Result<()> {
    let ConnectArgs { server, identity, listen, max_message, ca, application } = args;
    // Bound first, so that a port that is taken costs no enrollment.
    let proxy = match listen {
        Some(address) => Some(Proxy::bind(address).await?),
        None => None,
    };
    let reporter = super::to_standard_error();
    let refresh = application.aauth.refresh;
    let identity = match (&identity, &ca) {
        (None, None) if !application.is_given() => identity::usual(),
        _ => identity,
    };
    let given = server.as_ref().and_then(Target::url);
    let store: Arc<dyn KeyStore> = match (identity, ca.zip(given.clone())) {
        (Some(directory), _) => Arc::new(identity::open(&directory, given.as_ref()).await?),
        (None, Some((ca, url))) if application.aauth.is_on => {
            let (memory, enrollment) =
                (Memory::default(), application.into_aauth(url.clone(), &ca, false)?);
            if matches!(enrollment.grounds, Grounds::SelfIssued(_)) {
                let advice = "a key that is to be published must last; use `enroll --self-issue`, then --identity";
                return Err(Usage(advice.into()).into());
            }
            enrollment.run(&memory, &reporter).await?;
            Arc::new(memory)
        }
        (None, Some((ca, url))) => {
            let memory = Memory::default();
            application.into_enrollment(url.clone(), &ca).await?.run(&memory, &reporter).await?;
            Arc::new(memory)
        }
        (None, None) => {
            return Err(Usage(
                "run `drawbridge join`, or give --identity, or --ca with a URL and a way to enroll, such as --token".into(),
            )
            .into());
        }
    };
    if refresh.is_some() && store.profile()?.is_none() {
        return Err(Usage("--refresh is for an AAuth identity".into()).into());
    }
    let url = match server {
        Some(Target::Url(url)) => url,
        other => look_up(other, proxy.is_some(), Arc::clone(&store)).await?,
    };
    let agent = Agent::open_refreshing(store, Some(url.clone()), refresh, reporter).await?;
    agent.set_max_message(max_message);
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

/// A proxy reaches all of the gateway's paths, so it need not choose among several servers.
async fn look_up(
    wanted: Option<Target>,
    is_proxy: bool,
    store: Arc<dyn KeyStore>,
) -> anyhow::Result<GatewayUrl> {
    let agent = Agent::open(store, None, Arc::new(drop)).await?;
    let parse = |url: &str| url.parse().map_err(anyhow::Error::msg);
    let name = match wanted {
        Some(Target::Url(url)) => return Ok(url),
        Some(Target::Path(path)) => return parse(&(agent.url().origin() + &path)),
        Some(Target::Name(name)) => Some(name),
        None => None,
    };
    let servers = agent.servers().await?;
    let names = servers.iter().map(|server| server.name.as_str()).collect::<Vec<_>>().join(", ");
    let chosen = servers.iter().find(|server| Some(&server.name) == name.as_ref());
    match (chosen, &name, servers.as_slice()) {
        (Some(server), ..) | (None, None, [server]) => parse(&server.url),
        (None, None, _) if is_proxy => parse(&agent.url().origin()),
        (None, _, []) => bail!("this agent may use no server; ask its sponsor for a role"),
        (None, Some(name), _) => bail!("this agent has no server {name}; it may use {names}"),
        (None, None, _) => Err(Usage(format!("name one of this agent's servers: {names}")).into()),
    }
}

fn size(text: &str) -> Result<usize, String> {
    let written = text.parse::<u64>().map_or_else(|_| json!(text), |bytes| json!(bytes));
    let ByteSize(bytes) = serde_json::from_value(written).map_err(|error| error.to_string())?;
    Ok(usize::try_from(bytes).unwrap_or(usize::MAX))
}

impl Target {
    fn url(&self) -> Option<GatewayUrl> {
        if let Self::Url(url) = self { Some(url.clone()) } else { None }
    }
}

impl FromStr for Target {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let is_name = |c: char| c.is_ascii_alphanumeric() || "-_".contains(c);
        match text {
            _ if text.starts_with('/') => Ok(Self::Path(text.to_owned())),
            _ if !text.is_empty() && text.chars().all(is_name) => Ok(Self::Name(text.to_owned())),
            _ => text.parse().map(Self::Url),
        }
    }
}
