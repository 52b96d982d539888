//! `drawbridge git verify` and `drawbridge git resign`.

use anyhow::{bail, ensure};
use drawbridge_agent::git::Git;
use drawbridge_certs::signing::{Finding, Repository, Verdict};
use serde::Serialize;
use serde_json::json;

use super::trust::TrustArgs;
use super::{Rejected, SignerArgs, print_findings, setup};
use crate::cli::output::{self, Format, counted, say};
use crate::cli::progress::Progress;

const EMPTY: &str = "the range holds no commit";
/// Enough to tell commits apart by eye. `--json` has all of an id.
const ID_DIGITS: usize = 12;

#[derive(Debug, clap::Subcommand)]
pub(in crate::cli) enum Command {
    /// Make this repository sign with an identity, and verify against its gateway
    Setup(SetupArgs),
    /// Check every commit of a range, and fail unless all are good
    Verify(VerifyArgs),
    /// Sign the unsigned commits of a range that ends at HEAD; it rewrites them and never pushes
    Resign(ResignArgs),
}

#[derive(Debug, clap::Args)]
#[command(mut_arg("identity", |arg| arg.help("The identity directory [default: the one that `join` wrote]")))]
pub(in crate::cli) struct SetupArgs {
    #[command(flatten)]
    signer: SignerArgs,
}

#[derive(Debug, clap::Args)]
pub(in crate::cli) struct VerifyArgs {
    /// Like origin/main..HEAD. One revision alone means all of its history
    #[arg(required = true)]
    range: Vec<String>,
    #[command(flatten)]
    trust: TrustArgs,
    /// The name that commits must be signed for; repeat it after a rename [default: named by the origin remote]
    #[arg(long, value_name = "NAME")]
    repository: Vec<Repository>,
    /// Pass a range that holds no commit
    #[arg(long)]
    allow_empty: bool,
}

#[derive(Debug, clap::Args)]
pub(in crate::cli) struct ResignArgs {
    /// Like origin/main..HEAD
    #[arg(required = true)]
    range: Vec<String>,
    #[command(flatten)]
    signer: SignerArgs,
    /// Also sign commits whose signature is altered, untrusted, out of scope or revoked
    #[arg(long)]
    force: bool,
}

#[derive(Serialize)]
struct Checked {
    commit: String,
    #[serde(flatten)]
    finding: Finding,
}

#[derive(Serialize)]
struct Replaced {
    old: String,
    new: String,
}

pub(super) async fn run(command: Command, format: Format) -> anyhow::Result<()> {
    match command {
        Command::Setup(args) => setup::run(args.signer, format),
        Command::Verify(args) => verify(args, format).await,
        Command::Resign(args) => Box::pin(resign(args, format)).await,
    }
}

async fn verify(mut args: VerifyArgs, format: Format) -> anyhow::Result<()> {
    let git = Git::open()?;
    let commits = git.commits(&args.range)?;
    let (verifier, status) = args.trust.verifier(None, Some(&git)).await?;
    if args.repository.is_empty() {
        args.repository.push(setup::repository(&git)?);
    }
    let (mut checked, progress) = (Vec::new(), Progress::start("Verifying"));
    for commit in commits {
        progress.note(format_args!("{} so far", counted(checked.len(), "commit")));
        let commit = commit?;
        let finding = commit.verify(&verifier, &args.repository);
        checked.push(Checked { commit: commit.id, finding });
    }
    drop(progress);
    ensure!(args.allow_empty || !checked.is_empty(), "{EMPTY}; --allow-empty passes that");

    let bad = checked.iter().filter(|it| !it.finding.is_good()).count();
    let all = counted(checked.len(), "commit");
    format.print(&json!({ "good": bad == 0, "commits": checked, "status": status }), |_| {
        let rows = checked.iter().map(|it| (format!("{:.ID_DIGITS$}", it.commit), &it.finding));
        print_findings("COMMIT", rows);
        say!("Checked {all}; {status}");
    });
    ensure!(bad == 0, Rejected(format!("{bad} of {all} failed verification")));
    Ok(())
}

async fn resign(args: ResignArgs, format: Format) -> anyhow::Result<()> {
    let git = Git::open()?;
    let mut history = git.begin_resigning(&args.range)?;
    let identity = args.signer.identity.clone();
    let signing = args.signer.open(Some(&git)).await?;
    let (verifier, _) = TrustArgs::default().verifier(identity.as_deref(), Some(&git)).await?;

    let (mut signer, mut replaced, mut kept) = (None, Vec::new(), 0);
    for commit in git.commits(&args.range)? {
        let commit = commit?;
        match commit.verify(&verifier, std::slice::from_ref(&signing.repository)).verdict {
            Verdict::Good if !history.has_moved(&commit) => {
                kept += 1;
                continue;
            }
            Verdict::Good | Verdict::Unsigned => {}
            _ if args.force => {}
            // A new signature would hide what is wrong with it.
            verdict => bail!(
                "the commit {} is {verdict}, and nothing was changed; review it, then use --force",
                commit.id
            ),
        }
        let current = match signer.take().filter(|it| !drawbridge_agent::Signer::is_half_spent(it))
        {
            Some(current) => current,
            None => signing.signer().await?,
        };
        let step = history.prepare(&commit);
        let new = history.replace(&step, &current.sign_detached(&step.payload).await?)?;
        replaced.push(Replaced { old: commit.id, new });
        signer = Some(current);
    }
    ensure!(kept + replaced.len() > 0, EMPTY);
    history.finish()?;
    format.print(&json!({ "replaced": replaced, "kept": kept }), |_| {
        say!("Re-signed {} and kept {kept}; nothing was pushed", counted(replaced.len(), "commit"));
        output::table(
            "  ",
            replaced.iter().map(|it| [it.old.clone(), "->".into(), it.new.clone()]),
        );
    });
    Ok(())
}
