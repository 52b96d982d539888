//! `doctor`.

use std::path::PathBuf;

use drawbridge_agent::GatewayUrl;
use drawbridge_agent::doctor::{Examination, Finding, Report};
use drawbridge_agent::store::Directory;
use drawbridge_certs::Scope;
use drawbridge_certs::text::printable;

use super::output::{self, Format, say};
use super::signing::Rejected;

#[derive(Debug, clap::Args)]
pub(super) struct DoctorArgs {
    /// The MCP server's https URL on the gateway [default: the gateway in meta.json]
    url: Option<GatewayUrl>,
    /// The identity directory
    #[arg(long, value_name = "DIR")]
    identity: PathBuf,
    /// Also check that this tool may be called; it is not called
    #[arg(long, value_name = "NAME")]
    tool: Option<String>,
    /// Also check that the identity has this scope; repeat for more
    #[arg(long = "scope", value_name = "SCOPE")]
    scopes: Vec<Scope>,
}

pub(super) async fn run(args: DoctorArgs, format: Format) -> anyhow::Result<()> {
    let DoctorArgs { url, identity, tool, scopes } = args;
    let report = Examination { url, tool, scopes }.run(&Directory::new(&identity)).await;
    format.print(&report, print);
    match report.fault {
        Some(fault) => Err(Rejected(format!("{}: {}", fault.check, fault.detail)).into()),
        None => Ok(()),
    }
}

fn print(Report { passed, fault, .. }: &Report) {
    let row =
        |verdict: &str, it: &Finding| [verdict.to_owned(), it.check.to_string(), it.detail.clone()];
    let rows = passed.iter().map(|it| row("ok", it)).chain(fault.iter().map(|it| row("FAIL", it)));
    output::table("", rows);
    let advice = fault.as_ref().and_then(|fault| fault.advice.as_deref());
    let verdict = "The gateway would let this through. The server behind it was not contacted.";
    say!("\n{}", printable(advice.unwrap_or(verdict)));
}
