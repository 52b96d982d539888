//! `doctor`.

mod server;

use std::sync::Arc;

use drawbridge_agent::doctor::{Check, Examination, Finding, Report};
use drawbridge_agent::store::Directory;
use drawbridge_agent::{Agent, GatewayUrl};
use drawbridge_certs::Scope;
use drawbridge_certs::text::printable;
use serde::Serialize;

use self::server::Server;
use super::agent::identity::IdentityArg;
use super::output::{self, Format, counted, say};
use super::signing::Rejected;

#[derive(Debug, clap::Args)]
pub(super) struct DoctorArgs {
    /// The MCP server's https URL on the gateway [default: the gateway in meta.json]
    url: Option<GatewayUrl>,
    #[command(flatten)]
    identity: IdentityArg,
    /// Also check that this tool may be called; it is not called
    #[arg(long, value_name = "NAME")]
    tool: Option<String>,
    /// Also check that the identity has this scope; repeat for more
    #[arg(long = "scope", value_name = "SCOPE")]
    scopes: Vec<Scope>,
    /// Go on to the MCP server: initialize, and count the tools that this agent sees
    #[arg(long, requires = "url")]
    server: bool,
}

#[derive(Serialize)]
struct Diagnosis {
    #[serde(flatten)]
    report: Report,
    #[serde(skip_serializing_if = "Option::is_none")]
    server: Option<Server>,
}

pub(super) async fn run(args: DoctorArgs, format: Format) -> anyhow::Result<()> {
    let DoctorArgs { url, identity, tool, scopes, server } = args;
    let store = Arc::new(Directory::new(&identity.directory()?));
    let mut report = Examination { url: url.clone(), tool, scopes }.run(&*store).await;
    let mut examined = None;
    if server && report.ok {
        let examine =
            async { server::examine(Agent::open(store, url, Arc::new(drop)).await?).await };
        match examine.await {
            Ok(server) => examined = Some(server),
            Err(error) => {
                let advice = "The identity is in order. Check that the URL is the server's MCP endpoint; an operator sees its last error with `drawbridge status`.";
                let (detail, advice) = (format!("the server: {error:#}"), Some(advice.to_owned()));
                (report.ok, report.fault) =
                    (false, Some(Finding { check: Check::Route, detail, advice }));
            }
        }
    }
    let diagnosis = Diagnosis { report, server: examined };
    format.print(&diagnosis, print);
    match diagnosis.report.fault {
        Some(fault) => Err(Rejected(format!("{}: {}", fault.check, fault.detail)).into()),
        None => Ok(()),
    }
}

fn print(Diagnosis { report: Report { passed, fault, .. }, server }: &Diagnosis) {
    let row =
        |verdict: &str, it: &Finding| [verdict.to_owned(), it.check.to_string(), it.detail.clone()];
    let rows = passed.iter().map(|it| row("ok", it)).chain(fault.iter().map(|it| row("FAIL", it)));
    output::table("", rows);
    let advice = fault.as_ref().and_then(|fault| fault.advice.as_deref());
    let verdict = match server {
        Some(Server { name, protocol_version, tools }) => format!(
            "The server {name} speaks MCP {protocol_version}, and shows this agent {}.",
            counted(*tools, "tool")
        ),
        None => "The gateway would let this through. With --server, doctor also talks to the server behind it.".to_owned(),
    };
    say!("\n{}", printable(advice.unwrap_or(&verdict)));
}
