//! `drawbridge enroll`, and the flags that it shares with `connect`.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use drawbridge_agent::aauth::{self as signed, Grounds, Profile};
use drawbridge_agent::store::Directory;
use drawbridge_agent::{Enrollment, GatewayUrl, Method, Requester, Wish};
use drawbridge_certs::{
    AgentName, Certificate, Identity, KeyType, Scope, SecretKind, Span, files, text,
};

use super::aauth;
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
    /// With --aauth, enroll the directory's present key again, as after its enrollment has expired
    #[arg(long, requires = "aauth", conflicts_with = "key_type")]
    keep_key: bool,
    #[command(flatten)]
    key_place: crate::cli::ca::TokenArgs,
    #[command(flatten)]
    application: Application,
}

// Who asks to be enrolled, and on what grounds.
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
    /// Their e-mail address [default: $EMAIL, else the login name and the host name]
    #[arg(long, value_name = "ADDRESS", requires = "approval")]
    requester_email: Option<String>,
    /// Why the agent needs access, for the approver
    #[arg(long, requires = "approval")]
    reason: Option<String>,
    /// ed25519, p256 or ml-dsa-65
    #[arg(long, default_value_t, value_name = "TYPE")]
    key_type: KeyType,
    #[command(flatten)]
    pub(super) aauth: aauth::Options,
}

pub(super) async fn run(args: EnrollArgs, format: Format) -> anyhow::Result<()> {
    let EnrollArgs { url, ca, out, force, keep_key, key_place, application } = args;
    let token = key_place.uri()?;
    if application.aauth.is_on {
        if keep_key && token.is_some() {
            return Err(
                Usage("--keep-key leaves the key where it is; drop --pkcs11".to_owned()).into()
            );
        }
        let enrollment = application.into_aauth(url, &ca, keep_key)?;
        return aauth::enroll(&enrollment, &out, token, force || keep_key, format).await;
    }
    if application.aauth.refresh.is_some() {
        return Err(Usage("--refresh needs --aauth".to_owned()).into());
    }
    let enrollment = application.into_enrollment(url, &ca).await?;
    let held = [Identity::CHAIN, Identity::KEY, Profile::FILE];
    ensure_writable(&out, held.into_iter().filter(|_| !force))?;
    let store = Directory::create(&out)?.with_token(token);
    let summary = enrollment.run(&store, &super::to_standard_error()).await?;
    format.print(&summary, |summary| {
        say!("Wrote {}", out.display());
        super::print(summary);
    });
    Ok(())
}

impl Application {
    /// Whether a flag asks to enroll, so that the user's own identity is not what is meant.
    pub(super) fn is_given(&self) -> bool {
        let is_named = self.token.is_some() || self.token_file.is_some() || self.name.is_some();
        let is_vouched = self.approval || self.login || self.github || self.id_token_file.is_some();
        is_named || is_vouched || self.aauth.is_on
    }

    pub(super) async fn into_enrollment(
        self,
        url: GatewayUrl,
        ca: &Path,
    ) -> anyhow::Result<Enrollment> {
        let method = if self.approval {
            Method::Approval(self.requester())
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
            Method::Token(self.token()?.ok_or_else(|| {
                Usage(format!("give --token, --token-file, ${TOKEN_VARIABLE}, --approval, --login, --github, --id-token-file or --aauth"))
            })?)
        };
        if self.name.is_some() && matches!(method, Method::IdToken(_)) {
            output::complain("warning", "--name is not used: the gateway's rule names a workload");
        }
        self.name.as_ref().map(AgentName::ensure_issuable).transpose()?;
        let roots = files::load(ca, Certificate::parse_all)?;
        Ok(Enrollment { url, roots, name: self.name, key_type: self.key_type, method })
    }

    /// With nothing that vouches for the key, an operator is asked.
    pub(super) fn into_aauth(
        self,
        url: GatewayUrl,
        ca: &Path,
        keeps_key: bool,
    ) -> anyhow::Result<signed::Enrollment> {
        if self.key_type == KeyType::MlDsa65 {
            return Err(Usage("--aauth takes an ed25519 or p256 key".to_owned()).into());
        }
        self.name.as_ref().map(AgentName::ensure_issuable).transpose()?;
        let grounds = match self.aauth.grounds() {
            Some(grounds) => grounds,
            None if self.approval => Grounds::Approval(self.requester()),
            None => {
                self.token()?.map_or_else(|| Grounds::Approval(self.requester()), Grounds::Token)
            }
        };
        Ok(signed::Enrollment {
            url,
            roots: files::load(ca, Certificate::parse_all)?,
            name: self.name,
            key_type: self.key_type,
            keeps_key,
            person_server: self.aauth.person_server,
            refresh: self.aauth.refresh.unwrap_or_default(),
            grounds,
        })
    }

    fn requester(&self) -> Requester {
        let user = variable(&["USER", "LOGNAME"])
            .or_else(|| uzers::get_current_username()?.into_string().ok())
            .unwrap_or_else(|| "unknown".to_owned());
        let host = variable(&["HOSTNAME"]).unwrap_or_else(|| "localhost".to_owned());
        let email =
            self.requester_email.clone().or_else(|| variable(&["EMAIL", "GIT_AUTHOR_EMAIL"]));
        let name = self.requester_name.clone().or_else(|| variable(&["GIT_AUTHOR_NAME"]));
        Requester {
            email: email.unwrap_or_else(|| format!("{user}@{host}")),
            name: name.unwrap_or(user),
            reason: self.reason.clone(),
        }
    }

    fn token(&self) -> anyhow::Result<Option<String>> {
        let in_file = self.token_file.as_ref().map(|path| files::load(path, text::decode));
        let token = self.token.clone().or(in_file.transpose()?);
        let token = token.or_else(|| variable(&[TOKEN_VARIABLE])).map(|it| it.trim().to_owned());
        anyhow::ensure!(token.as_deref() != Some(""), "the enrollment token is empty");
        token.map(token_in).transpose()
    }
}

/// Finds the token in all that `token mint` prints, as text or as JSON.
fn token_in(text: String) -> anyhow::Result<String> {
    let words = text.split(|c: char| !c.is_ascii_alphanumeric() && c != '_');
    let is_token = |word: &&str| SecretKind::EnrollmentToken.digest(word).is_some();
    let mut tokens: BTreeSet<_> = words.filter(is_token).map(str::to_owned).collect();
    anyhow::ensure!(tokens.len() <= 1, "there are {} enrollment tokens; give one", tokens.len());
    Ok(tokens.pop_first().unwrap_or(text))
}

/// The first of these environment variables that holds something.
fn variable(names: &[&str]) -> Option<String> {
    names.iter().filter_map(|name| std::env::var(name).ok()).find(|value| !value.trim().is_empty())
}
