//! `drawbridge enroll`, and the flags that it shares with `connect`.

use std::path::{Path, PathBuf};

use drawbridge_agent::store::Directory;
use drawbridge_agent::{Enrollment, GatewayUrl, Method, Requester};
use drawbridge_certs::{AgentName, Certificate, Identity, KeyType, files, text};

use crate::cli::Usage;
use crate::cli::issue::ensure_writable;
use crate::cli::output::{Format, say};

const TOKEN_VARIABLE: &str = "DRAWBRIDGE_TOKEN";

#[derive(Debug, clap::Args)]
pub(in crate::cli) struct EnrollArgs {
    /// The gateway's https URL
    url: GatewayUrl,
    /// The CA that the gateway's server certificate is checked against
    #[arg(long, value_name = "FILE")]
    ca: PathBuf,
    /// The identity directory to write
    #[arg(long, value_name = "DIR")]
    out: PathBuf,
    /// Replace an identity that is already in the directory
    #[arg(long)]
    force: bool,
    #[command(flatten)]
    application: Application,
}

/// Who asks to be enrolled, and on what grounds.
#[derive(Debug, clap::Args)]
pub(super) struct Application {
    /// The agent's name; with --approval, a suggestion to the approver
    #[arg(long, value_name = "AGENT")]
    name: Option<AgentName>,
    /// Redeem this enrollment token [default: $DRAWBRIDGE_TOKEN, which `ps` does not show]
    #[arg(long, group = "method")]
    #[expect(clippy::doc_markdown, reason = "this is help text")]
    token: Option<String>,
    /// Redeem the enrollment token in this file
    #[arg(long, value_name = "FILE", group = "method")]
    token_file: Option<PathBuf>,
    /// Ask a person to approve the agent, and wait for the decision
    #[arg(long, group = "method")]
    approval: bool,
    /// Who is asking for approval [default: the user's name]
    #[arg(long, value_name = "NAME", requires = "approval")]
    requester_name: Option<String>,
    /// Their e-mail address [default: $EMAIL, else user@host]
    #[arg(long, value_name = "ADDRESS", requires = "approval")]
    requester_email: Option<String>,
    /// Why the agent needs access, for the approver
    #[arg(long, requires = "approval")]
    reason: Option<String>,
    /// ed25519, p256 or ml-dsa-65
    #[arg(long, default_value_t, value_name = "TYPE")]
    key_type: KeyType,
}

pub(super) async fn run(args: EnrollArgs, format: Format) -> anyhow::Result<()> {
    let EnrollArgs { url, ca, out, force, application } = args;
    let enrollment = application.into_enrollment(url, &ca)?;
    ensure_writable(&out, [Identity::CHAIN, Identity::KEY].into_iter().filter(|_| !force))?;
    let summary = enrollment.run(&Directory::create(&out)?, &super::to_standard_error()).await?;
    format.print(&summary, |summary| {
        say!("Wrote {}", out.display());
        super::print(summary);
    });
    Ok(())
}

impl Application {
    pub(super) fn into_enrollment(self, url: GatewayUrl, ca: &Path) -> anyhow::Result<Enrollment> {
        let method = if self.approval {
            let user = variable(&["USER", "LOGNAME"])
                .or_else(|| uzers::get_current_username()?.into_string().ok())
                .unwrap_or_else(|| "unknown".to_owned());
            let host = variable(&["HOSTNAME"]).unwrap_or_else(|| "localhost".to_owned());
            let email = self.requester_email.or_else(|| variable(&["EMAIL", "GIT_AUTHOR_EMAIL"]));
            let name = self.requester_name.or_else(|| variable(&["GIT_AUTHOR_NAME"]));
            Method::Approval(Requester {
                email: email.unwrap_or_else(|| format!("{user}@{host}")),
                name: name.unwrap_or(user),
                reason: self.reason,
            })
        } else {
            let in_file =
                self.token_file.map(|path| files::load(&path, text::decode)).transpose()?;
            let token = self.token.or(in_file).or_else(|| variable(&[TOKEN_VARIABLE]));
            let token = token.ok_or_else(|| {
                Usage(format!("give --token, --token-file, ${TOKEN_VARIABLE} or --approval"))
            })?;
            anyhow::ensure!(!token.trim().is_empty(), "the enrollment token is empty");
            Method::Token(token.trim().to_owned())
        };
        self.name.as_ref().map(AgentName::ensure_issuable).transpose()?;
        let roots = files::load(ca, Certificate::parse_all)?;
        Ok(Enrollment { url, roots, name: self.name, key_type: self.key_type, method })
    }
}

/// The first of these environment variables that holds something.
fn variable(names: &[&str]) -> Option<String> {
    names.iter().filter_map(|name| std::env::var(name).ok()).find(|value| !value.trim().is_empty())
}
