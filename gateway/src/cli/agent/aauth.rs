//! `enroll --aauth`.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context as _, ensure};
use drawbridge_agent::KeyStore as _;
use drawbridge_agent::aauth::{Enrollment, Grounds, Profile, Refresh, publications};
use drawbridge_agent::store::{Directory, Slot};
use drawbridge_certs::aauth::ServerId;
use drawbridge_certs::files::{self, Readers};
use drawbridge_certs::{Identity, TokenUri};

use crate::cli::issue::ensure_writable;
use crate::cli::output::{Format, say};

/// In the identity directory of a hosted service.
const WELL_KNOWN: &str = "well-known";

#[derive(Debug, clap::Args)]
pub(super) struct Options {
    /// Sign requests with AAuth instead of holding a certificate; without a token, ask for approval
    #[arg(id = "aauth", long = "aauth", conflicts_with_all = ["login", "github", "id_token_file", "scopes", "ttl", "audience"])]
    pub(super) is_on: bool,
    /// With --aauth, have the bridge certificate in this identity directory vouch for the key
    #[arg(long, value_name = "DIR", group = "method", requires = "aauth")]
    with_identity: Option<PathBuf>,
    /// With --aauth, enroll nowhere: be a hosted service that issues its own tokens under this URL
    #[arg(long, value_name = "URL", group = "method", requires = "aauth", requires = "name")]
    self_issue: Option<ServerId>,
    /// With --aauth, the person server to name in the agent's tokens
    #[arg(long, value_name = "URL", requires = "aauth")]
    pub(super) person_server: Option<ServerId>,
    /// How AAuth tokens are refreshed: single-key or two-key [default: as enrolled, or two-key]
    #[arg(long, value_name = "MODE")]
    pub(super) refresh: Option<Refresh>,
}

impl Options {
    pub(super) fn grounds(&self) -> Option<Grounds> {
        let vouching = self.with_identity.as_deref().map(Directory::new);
        let vouching = vouching.map(|store| Grounds::Certificate(Arc::new(store)));
        vouching.or(self.self_issue.clone().map(Grounds::SelfIssued))
    }
}

pub(super) async fn enroll(
    enrollment: &Enrollment,
    out: &Path,
    token: Option<TokenUri>,
    may_replace: bool,
    format: Format,
) -> anyhow::Result<()> {
    ensure!(
        !out.join(Identity::CHAIN).exists(),
        "{} holds a certificate, and an AAuth identity needs a directory of its own",
        out.display()
    );
    ensure_writable(out, (!may_replace).then_some(Profile::FILE))?;
    let store = Directory::create(out)?.with_token(token);
    let profile = enrollment.run(&store, &super::to_standard_error()).await?;
    let published = out.join(WELL_KNOWN);
    if let Some(issuer) = &profile.self_issuer {
        let key = store.key(Slot::Durable(profile.key_id))?.context("the new key is gone")?;
        std::fs::create_dir_all(&published).with_context(|| published.display().to_string())?;
        for (name, json) in publications(issuer, key)? {
            files::write(&published.join(name), format!("{json:#}\n").as_bytes(), Readers::Anyone)?;
        }
    }
    format.print(&profile, |profile| {
        say!("Wrote {}, for {}", out.display(), profile.agent_id);
        super::print(&profile.summary());
        if let Some(issuer) = &profile.self_issuer {
            say!("Serve the files in {} under {issuer}/.well-known/", published.display());
        }
    });
    Ok(())
}
