//! The program that git runs as `gpg.x509.program`, with the arguments and status lines of gpgsm.

use std::ffi::OsString;
use std::io::Write as _;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use drawbridge_agent::git::Git;
use drawbridge_certs::files;
use drawbridge_certs::signing::{Finding, MAX_SIGNATURE_BYTES, Verdict};

use super::trust::TrustArgs;
use super::{SignerArgs, setup};
use crate::cli::output::{complain, or_dash, say};

/// Of a commit or a tag.
const MAX_CONTENT_BYTES: u64 = 16 << 20;

pub(crate) enum Invocation {
    Sign { identity: PathBuf },
    Verify { signature: PathBuf },
}

impl Invocation {
    /// No command of ours starts as git's calls do.
    pub(crate) fn recognise(arguments: &[OsString]) -> Option<Self> {
        match arguments {
            [status, sign, key] if status == "--status-fd=2" && sign == "-bsau" => {
                Some(Self::Sign { identity: key.into() })
            }
            [status, verify, file, input]
                if status == "--status-fd=1" && verify == "--verify" && input == "-" =>
            {
                Some(Self::Verify { signature: file.into() })
            }
            _ => None,
        }
    }

    pub(crate) fn run(self) -> ExitCode {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
        let outcome = runtime.map_err(Into::into).and_then(|runtime| match self {
            Self::Sign { identity } => runtime.block_on(sign(identity)).map(|()| true),
            Self::Verify { signature } => runtime.block_on(verify(&signature)).inspect_err(|_| {
                say!("[GNUPG:] NEWSIG\n[GNUPG:] ERRSIG -");
            }),
        });
        let failed = |error| complain("drawbridge", &format!("{error:#}"));
        if outcome.map_err(failed) == Ok(true) { ExitCode::SUCCESS } else { ExitCode::FAILURE }
    }
}

async fn sign(identity: PathBuf) -> anyhow::Result<()> {
    let content = content()?;
    let args = SignerArgs { identity: Some(identity), ..SignerArgs::default() };
    let signing = args.open(Some(&Git::open()?)).await?;
    let signer = signing.signer().await?;
    let mut output = std::io::stdout();
    output.write_all(signer.sign_detached(&content).await?.as_bytes())?;
    output.flush()?;
    // git looks for the second line only after a line break.
    let serial = signer.certificate().serial();
    Ok(writeln!(std::io::stderr(), "[GNUPG:] BEGIN_SIGNING\n[GNUPG:] SIG_CREATED D {serial}")?)
}

/// Standard output is for git, and standard error for the person.
async fn verify(signature: &Path) -> anyhow::Result<bool> {
    let (content, git) = (content()?, Git::open()?);
    let pem = files::read(signature, 8 * MAX_SIGNATURE_BYTES as u64)?;
    let (verifier, _) = TrustArgs::default().verifier(None, Some(&git)).await?;
    let finding = verifier.detached(&pem, &content, &[setup::repository(&git)?]);
    let Finding { verdict, agent, sponsor, repository, serial, signed_at, detail } = &finding;
    let serial = or_dash(serial.as_ref());
    // Names are printable, so none can start a status line of its own.
    let signer = format!("{} (sponsor {})", or_dash(agent.as_ref()), or_dash(sponsor.as_ref()));
    say!("[GNUPG:] NEWSIG");
    match verdict {
        Verdict::Good => {
            say!("[GNUPG:] GOODSIG {serial} {signer}");
            // `VALIDSIG` is last, since git reads past its end in search of gpg's other fields.
            say!("[GNUPG:] TRUST_FULLY 0 shell\n[GNUPG:] VALIDSIG {serial} -");
            let (repository, time) = (or_dash(repository.as_ref()), or_dash(signed_at.as_ref()));
            complain(
                "drawbridge",
                &format!("Good signature from {signer} for {repository} at {time}"),
            );
            return Ok(true);
        }
        Verdict::Revoked => say!("[GNUPG:] REVKEYSIG {serial} {signer}"),
        Verdict::Untrusted | Verdict::Unsigned => say!("[GNUPG:] ERRSIG {serial}"),
        _ => say!("[GNUPG:] BADSIG {serial} {signer}"),
    }
    let from = agent.as_ref().map(|_| format!(" from {signer}")).unwrap_or_default();
    complain(
        "drawbridge",
        &format!("BAD signature{from}: {verdict}: {}", or_dash(detail.as_ref())),
    );
    Ok(false)
}

fn content() -> anyhow::Result<Vec<u8>> {
    Ok(files::read(Path::new("/dev/stdin"), MAX_CONTENT_BYTES)?)
}
