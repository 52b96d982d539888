//! `drawbridge enroll`, and the flags that it shares with `connect`.

use std::path::{Path, PathBuf};

use drawbridge_agent::store::Directory;
use drawbridge_agent::{Enrollment, GatewayUrl, Method, Requester, Wish};
use drawbridge_certs::{AgentName, Certificate, Identity, KeyType, Scope, Span, files, text};

use crate::cli::Usage;
use crate::cli::issue::ensure_writable;
use crate::cli::output::{self, Format, say};

/// clap takes `requires` as met by any other member of the group, so these name the others.
const NOT_GITHUB: [&str; 5] = ["token", "token_file", "approval", "login", "id_token_file"];
const NOT_LOGIN: [&str; 5] = ["token", "token_file", "approval", "github", "id_token_file"];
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
    key_place: crate::cli::ca::TokenArgs,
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
    /// Have a person sign in at the organisation's identity provider, and sponsor the agent
    #[arg(long, group = "method")]
    login: bool,
    /// A scope to ask the sponsor for; repeat for more
    #[arg(long = "scope", value_name = "SCOPE", requires = "login", conflicts_with_all = NOT_LOGIN)]
    scopes: Vec<Scope>,
    /// The certificate lifetime to ask the sponsor for [default: 8h, or less by rule]
    #[arg(long, requires = "login", conflicts_with_all = NOT_LOGIN)]
    ttl: Option<Span>,
    /// Use the ID token of this GitHub Actions job
    #[arg(long, group = "method")]
    github: bool,
    /// The audience to ask for with --github [default: the gateway's URL]
    #[arg(long, requires = "github", conflicts_with_all = NOT_GITHUB)]
    audience: Option<String>,
    /// Use the ID token in this file; `-` is standard input
    #[arg(long, value_name = "FILE", group = "method")]
    id_token_file: Option<PathBuf>,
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
    let EnrollArgs { url, ca, out, force, key_place, application } = args;
    let token = key_place.uri()?;
    let enrollment = application.into_enrollment(url, &ca).await?;
    ensure_writable(&out, [Identity::CHAIN, Identity::KEY].into_iter().filter(|_| !force))?;
    let store = Directory::create(&out)?.with_token(token);
    let summary = enrollment.run(&store, &super::to_standard_error()).await?;
    format.print(&summary, |summary| {
        say!("Wrote {}", out.display());
        super::print(summary);
    });
    Ok(())
}

impl Application {
    pub(super) async fn into_enrollment(
        self,
        url: GatewayUrl,
        ca: &Path,
    ) -> anyhow::Result<Enrollment> {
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
        } else if self.login {
            Method::Login(Wish { scopes: self.scopes, ttl: self.ttl })
        } else if self.github {
            Method::IdToken(
                super::github::id_token(&self.audience.unwrap_or_else(|| url.origin())).await?,
            )
        } else if let Some(path) = &self.id_token_file {
            let path = if path.as_os_str() == "-" { Path::new("/dev/stdin") } else { path };
            Method::IdToken(drawbridge_authority::oidc::read_secret(path)?)
        } else {
            let in_file =
                self.token_file.map(|path| files::load(&path, text::decode)).transpose()?;
            let token = self.token.or(in_file).or_else(|| variable(&[TOKEN_VARIABLE]));
            let token = token.ok_or_else(|| {
                Usage(format!("give --token, --token-file, ${TOKEN_VARIABLE}, --approval, --login, --github or --id-token-file"))
            })?;
            anyhow::ensure!(!token.trim().is_empty(), "the enrollment token is empty");
            Method::Token(token.trim().to_owned())
        };
        if self.name.is_some() && matches!(method, Method::IdToken(_)) {
            output::complain("warning", "--name is not used: the gateway's rule names a workload");
        }
        self.name.as_ref().map(AgentName::ensure_issuable).transpose()?;
        let roots = files::load(ca, Certificate::parse_all)?;
        Ok(Enrollment { url, roots, name: self.name, key_type: self.key_type, method })
    }
}

/// The first of these environment variables that holds something.
fn variable(names: &[&str]) -> Option<String> {
    names.iter().filter_map(|name| std::env::var(name).ok()).find(|value| !value.trim().is_empty())
}
