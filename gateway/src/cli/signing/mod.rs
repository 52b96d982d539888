//! Signing commits and attestations, and verifying them.

mod attest;
mod git;
mod gpg;
mod setup;
mod trust;

use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::Context as _;
use drawbridge_agent::Agent;
use drawbridge_agent::git::Git;
use drawbridge_agent::store::Directory;
use drawbridge_certs::KeyType;
use drawbridge_certs::files::{self, Readers};
use drawbridge_certs::signing::{Finding, Repository};
use serde_json::{Value, json};

pub(crate) use self::gpg::Invocation;
use super::client::Admin;
use super::output::{self, Format, or_dash, say};

#[derive(Debug, clap::Subcommand)]
#[command(defer = true)]
pub(super) enum Command {
    /// Sign a repository's commits and tags, and verify them
    #[command(subcommand)]
    Git(git::Command),
    /// Sign a statement about files or a commit, as the next link of a chain
    Attest(attest::AttestArgs),
    /// Check a chain of attestations, and name the first link that is not good
    VerifyAttestation(attest::VerifyArgs),
    /// Export the signed list of key compromises, for verifying signatures offline
    ExportStatus {
        /// Write it to this file instead of standard output
        #[arg(long, value_name = "FILE")]
        out: Option<PathBuf>,
    },
}

// Who signs. What is left out comes from `git setup`.
#[derive(Debug, Default, clap::Args)]
struct SignerArgs {
    /// The identity directory [default: the one from `git setup`, else from `join`]
    #[arg(long, value_name = "DIR")]
    identity: Option<PathBuf>,
    /// The repository, like github.com/acme/widgets [default: named by the origin remote]
    #[arg(long, value_name = "NAME")]
    repository: Option<Repository>,
    /// The signing key's type: ed25519, p256 or ml-dsa-65 [default: p256 if the identity's is, else ed25519]
    #[arg(long, value_name = "TYPE")]
    key_type: Option<KeyType>,
}

struct Signing {
    agent: Arc<Agent>,
    repository: Repository,
    key_type: Option<KeyType>,
}

/// The answer of a check that ran and found fault. Its report has been printed.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(super) struct Rejected(pub(super) String);

pub(super) async fn run(command: Command, admin: &Admin) -> anyhow::Result<()> {
    let format = admin.format;
    let outcome = match command {
        Command::Git(command) => git::run(command, format).await,
        Command::Attest(args) => attest::attest(args, format).await,
        Command::VerifyAttestation(args) => attest::verify(args, format).await,
        Command::ExportStatus { out } => export_status(out.as_deref(), admin).await,
    };
    outcome.map_err(super::agent::with_gateway_code)
}

async fn export_status(out: Option<&Path>, admin: &Admin) -> anyhow::Result<()> {
    let export: Value = admin.get("/v1/signing-status", &()).await?;
    match out {
        Some(path) => {
            files::write(path, format!("{export}\n").as_bytes(), Readers::Anyone)?;
            let written = json!({ "file": path.to_string_lossy() });
            admin.format.print(&written, |_| say!("Wrote {}", path.display()));
        }
        None => Format::Json.print(&export, |_| {}),
    }
    Ok(())
}

impl SignerArgs {
    async fn open(self, git: Option<&Git>) -> anyhow::Result<Signing> {
        let identity = match self.identity {
            Some(path) => path,
            None => setup::identity(git)?
                .or_else(super::agent::identity::usual)
                .context("give --identity, or run `drawbridge git setup` in the repository")?,
        };
        let repository = match (self.repository, git) {
            (Some(repository), _) => repository,
            (None, Some(git)) => setup::repository(git)?,
            (None, None) => anyhow::bail!("this is not a git repository; give --repository"),
        };
        let key_type = self.key_type.or(setup::key_type(git)?);
        Ok(Signing { agent: open_agent(&identity).await?, repository, key_type })
    }
}

impl Signing {
    async fn signer(&self) -> anyhow::Result<drawbridge_agent::Signer<'_>> {
        Ok(self.agent.signer(&self.repository, self.key_type).await?)
    }
}

/// Each trouble comes back as an error too, so none is reported on the side.
async fn open_agent(identity: &Path) -> Result<Arc<Agent>, drawbridge_agent::Error> {
    Agent::open(Arc::new(Directory::new(identity)), None, Arc::new(drop)).await
}

/// A row for each finding, under the name of what it is about.
fn print_findings<'a>(about: &str, findings: impl Iterator<Item = (String, &'a Finding)>) {
    let rows = findings.map(|(name, finding)| {
        let detail = finding.detail.as_ref().map(|detail| format!(": {detail}"));
        [
            name,
            or_dash(finding.agent.as_ref()),
            or_dash(finding.sponsor.as_ref()),
            or_dash(finding.repository.as_ref()),
            or_dash(finding.signed_at.as_ref()),
            format!("{}{}", finding.verdict, detail.unwrap_or_default()),
        ]
    });
    output::headed([about, "AGENT", "SPONSOR", "REPOSITORY", "SIGNED", "VERDICT"], rows);
}
