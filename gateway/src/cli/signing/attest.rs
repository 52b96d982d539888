//! `drawbridge attest` and `drawbridge verify-attestation`.

use std::fs::File;
use std::io::Write as _;
use std::path::{Path, PathBuf};

use anyhow::{Context as _, bail, ensure};
use drawbridge_agent::git::{Git, GitError};
use drawbridge_certs::files::{self, FileError};
use drawbridge_certs::signing::attestation::{Link, Predicate, Statement, Subject};
use drawbridge_certs::signing::{Finding, Repository, Verdict};
use drawbridge_certs::{Sha256, text};
use serde::Serialize;
use serde_json::{Value, json};

use super::trust::TrustArgs;
use super::{Rejected, SignerArgs, print_findings, setup};
use crate::cli::output::{Format, complain, counted, say};

const DEFAULT_CHAIN: &str = "attestations.intoto.jsonl";
/// About 80,000 links with Ed25519 keys.
const MAX_CHAIN_BYTES: u64 = files::LARGE_FILE;

#[derive(Debug, clap::Args)]
pub(in crate::cli) struct AttestArgs {
    /// The files that the statement is about
    #[arg(value_name = "FILE", required_unless_present = "commit")]
    files: Vec<PathBuf>,
    /// A commit that the statement is about
    #[arg(long, value_name = "REVISION")]
    commit: Option<String>,
    /// The file of attestations to add to, one a line
    #[arg(long, value_name = "FILE", default_value = DEFAULT_CHAIN)]
    chain: PathBuf,
    /// JSON to sign along, such as test results
    #[arg(long, value_name = "FILE")]
    claims: Option<PathBuf>,
    #[command(flatten)]
    signer: SignerArgs,
}

#[derive(Debug, clap::Args)]
pub(in crate::cli) struct VerifyArgs {
    /// The chain: one file, or several in order
    #[arg(value_name = "FILE", default_value = DEFAULT_CHAIN)]
    chain: Vec<PathBuf>,
    /// The hash that `attest` printed for the last link. Without it, a chain that was cut short passes
    #[arg(long, value_name = "SHA256")]
    head: Option<Sha256>,
    /// A file whose present content must be attested
    #[arg(long, value_name = "FILE")]
    subject: Vec<PathBuf>,
    #[command(flatten)]
    trust: TrustArgs,
    /// Take the root and the gateway from this identity directory
    #[arg(long, value_name = "DIR")]
    identity: Option<PathBuf>,
    /// The name that links must be signed for [default: named by the origin remote, else by the first link]
    #[arg(long, value_name = "NAME")]
    repository: Vec<Repository>,
}

#[derive(Serialize)]
struct Checked<'a> {
    link: usize,
    #[serde(flatten)]
    finding: &'a Finding,
    /// Only of a good link.
    hash: Option<Sha256>,
    statement: Option<&'a Statement>,
}

pub(super) async fn attest(args: AttestArgs, format: Format) -> anyhow::Result<()> {
    let mut subjects = Vec::new();
    for path in &args.files {
        let digest = [("sha256".to_owned(), digest_of(path)?.to_string())].into();
        subjects.push(Subject { name: path.to_string_lossy().into_owned(), digest });
    }
    let claims = args.claims.map(|path| files::load(&path, parse_claims)).transpose()?;
    let git = if args.commit.is_some() { Some(Git::open()?) } else { Git::open().ok() };
    let signing = args.signer.open(git.as_ref()).await?;
    let repository = signing.repository.clone();
    if let Some((git, revision)) = git.zip(args.commit) {
        let digest = [("gitCommit".to_owned(), git.resolve(&revision)?)].into();
        subjects.push(Subject { name: repository.to_string(), digest });
    }
    // Before the file is made, so that a refusal leaves none behind.
    let signer = signing.signer().await?;

    let in_chain = |error| FileError::new(&args.chain, error);
    let mut file = File::options().create(true).append(true).open(&args.chain).map_err(in_chain)?;
    // Two writers would both follow the same link.
    file.lock().map_err(in_chain)?;
    let before = files::read(&args.chain, MAX_CHAIN_BYTES)?;
    let (count, previous) =
        end_of(&before, &repository).context(args.chain.display().to_string())?;
    let work_certificate = signer.certificate().digest();
    let predicate =
        Predicate { sequence: count + 1, previous, repository, work_certificate, claims };
    let envelope = signer.attest(&Statement::new(subjects, predicate)).await?;
    let separator = if before.last().is_some_and(|last| *last != b'\n') { "\n" } else { "" };
    let line = format!("{separator}{}\n", json!(envelope));
    let hash = Link::open(envelope).context("the claims are nested too deeply")?.hash();
    if let Err(error) = file.write_all(line.as_bytes()).and_then(|()| file.sync_all()) {
        // Half a line would spoil every later link.
        let _ = file.set_len(before.len() as u64);
        return Err(in_chain(error).into());
    }
    format.print(&json!({ "link": count + 1, "hash": hash }), |_| {
        say!("Added link {} to {}, with the hash {hash}", count + 1, args.chain.display());
    });
    Ok(())
}

pub(super) async fn verify(mut args: VerifyArgs, format: Format) -> anyhow::Result<()> {
    let mut links = Vec::new();
    for path in &args.chain {
        let text = text::decode(&files::read(path, MAX_CHAIN_BYTES)?);
        links.extend(Link::read_all(&text.map_err(|error| FileError::new(path, error))?));
    }
    ensure!(!links.is_empty(), "the chain holds no attestation");
    let git = if args.repository.is_empty() {
        Git::find().context("the repository is unknown; give --repository")?
    } else {
        Git::open().ok()
    };
    if args.repository.is_empty() {
        match git.as_ref().map(setup::repository) {
            Some(Ok(repository)) => args.repository.push(repository),
            Some(Err(error)) if !matches!(error.downcast_ref(), Some(GitError::NoOrigin)) => {
                return Err(error);
            }
            _ => {
                complain(
                    "warning",
                    "no repository is named, so any is accepted; give --repository",
                );
            }
        }
    }
    let (verifier, status) = args.trust.verifier(args.identity.as_deref(), git.as_ref()).await?;

    let mut findings = verifier.chain(&links, &args.repository);
    let good: Vec<_> =
        links.iter().zip(&findings).filter(|(_, it)| it.is_good()).flat_map(|it| it.0).collect();
    let head = good.last().map(|link| link.hash());
    if good.len() == links.len() && args.head.is_some_and(|expected| Some(expected) != head) {
        match good.iter().position(|link| Some(link.hash()) == args.head) {
            Some(at) => bail!("the chain goes on after --head, which is link {}", at + 1),
            None => findings.push(Finding::of(Verdict::Missing, "the chain ends before --head")),
        }
    }
    let mut fault = findings.last().filter(|last| !last.is_good()).map(|last| {
        let detail = last.detail.as_deref().unwrap_or_default();
        format!("link {} is {}: {detail}", findings.len(), last.verdict)
    });
    for path in &args.subject {
        let digest = digest_of(path)?.to_string();
        let mut subjects = good.iter().flat_map(|link| &link.statement.subject);
        if !subjects.any(|subject| subject.digest.get("sha256") == Some(&digest)) {
            fault.get_or_insert(format!("no link attests the content of {}", path.display()));
        }
    }

    let checked = findings.iter().enumerate().map(|(at, finding)| Checked {
        link: at + 1,
        finding,
        hash: good.get(at).map(|link| link.hash()),
        statement: good.get(at).map(|link| &link.statement),
    });
    let checked: Vec<_> = checked.collect();
    let report =
        json!({ "good": fault.is_none(), "fault": fault, "links": checked, "status": status });
    format.print(&report, |_| {
        print_findings("LINK", checked.iter().map(|it| (it.link.to_string(), it.finding)));
        say!("Checked {}; {status}", counted(checked.len(), "link"));
        if let (None, Some(head)) = (&fault, head) {
            say!("The chain ends at {head}");
        }
    });
    fault.map_or(Ok(()), |fault| Err(Rejected(fault).into()))
}

/// The number of links and the hash of the last. Their signatures are for a verifier to check.
fn end_of(chain: &[u8], repository: &Repository) -> anyhow::Result<(usize, Option<Sha256>)> {
    let text = std::str::from_utf8(chain).ok().filter(|text| !text.contains('\0'));
    let text = text.context("only a file in UTF-8 can be added to")?;
    let (links, mut previous) = (Link::read_all(text.trim_start_matches('\u{feff}')), None);
    for (place, link) in (1..).zip(&links) {
        let follows = |link: &&Link| link.statement.predicate.previous == previous;
        let Some(link) = link.as_ref().filter(follows) else {
            bail!("the chain is broken at link {place}; see `drawbridge verify-attestation`");
        };
        previous = Some(link.hash());
    }
    if let Some(Some(last)) = links.last() {
        let theirs = &last.statement.predicate.repository;
        ensure!(theirs == repository, "the chain is for {theirs}, not for {repository}");
    }
    Ok((links.len(), previous))
}

fn digest_of(path: &Path) -> Result<Sha256, FileError> {
    let in_file = |error| FileError::new(path, error);
    let file = File::open(path).map_err(in_file)?;
    if !file.metadata().map_err(in_file)?.is_file() {
        return Err(FileError::new(path, "it is not a regular file"));
    }
    Sha256::of_reader(file).map_err(in_file)
}

fn parse_claims(file: &[u8]) -> anyhow::Result<Value> {
    Ok(serde_json::from_str(&text::decode(file)?)?)
}
