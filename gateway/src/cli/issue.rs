//! `drawbridge issue`. The key is made here, and the gateway never sees it.

use std::path::{Path, PathBuf};

use anyhow::{Context as _, bail};
use drawbridge_agent::KeyStore as _;
use drawbridge_agent::aauth::Profile;
use drawbridge_agent::store::{Directory, Slot};
use drawbridge_certs::{
    AgentName, Certificate, Csr, DEFAULT_LIFETIME, Identity, IdentityMeta, KeyType, PrivateKey,
    Scope, Span, Sponsor, TokenUri, files,
};

use super::ca::TokenArgs;
use super::client::Admin;
use super::credentials;
use super::grant::GrantArgs;
use super::output::say;
use crate::admin::api::{IssueRequest, IssueResponse, Warned};
use crate::data_dir::DataDir;

#[derive(Debug, clap::Args)]
pub(super) struct IssueArgs {
    /// The agent's name
    agent: AgentName,
    /// The person who answers for the agent
    #[arg(long, value_name = "WHO")]
    sponsor: Sponsor,
    /// The identity directory to write
    #[arg(long, value_name = "DIR")]
    out: PathBuf,
    /// How long the certificate lives, at most 24h
    #[arg(long, default_value_t = DEFAULT_LIFETIME)]
    ttl: Span,
    /// A scope to grant; repeat for more
    #[arg(long = "scope", value_name = "SCOPE")]
    scopes: Vec<Scope>,
    #[command(flatten)]
    grant: GrantArgs,
    /// ed25519, p256 or ml-dsa-65
    #[arg(long, default_value_t, value_name = "TYPE", conflicts_with = "csr")]
    key_type: KeyType,
    #[command(flatten)]
    token: TokenArgs,
    /// Sign this certificate request instead of making a key
    #[arg(long, value_name = "FILE", conflicts_with = "pkcs11")]
    csr: Option<PathBuf>,
    /// Replace an identity that is already in the directory
    #[arg(long)]
    force: bool,
}

pub(super) async fn run(args: IssueArgs, admin: &Admin) -> anyhow::Result<()> {
    let IssueArgs { agent, sponsor, out, ttl, scopes, grant, key_type, token, csr, force } = args;
    agent.ensure_issuable()?;
    let (token, csr) = (token.uri()?, csr.map(|path| files::load(&path, Csr::parse)).transpose()?);
    let is_our_root = std::fs::read(out.join(Identity::ROOTS)).ok()
        == std::fs::read(admin.data_dir.root_certificate()).ok();
    let replaced = [
        Some(Identity::CHAIN),
        csr.is_none().then_some(Identity::KEY),
        Some(Identity::META),
        Some(Profile::FILE),
        (!is_our_root).then_some(Identity::ROOTS),
    ];
    ensure_writable(&out, replaced.into_iter().flatten().filter(|_| !force))?;

    let (csr, key) = if let Some(csr) = csr {
        (csr, None)
    } else {
        let key = PrivateKey::provide(key_type, token.as_ref())?;
        (Csr::new(&key)?, Some(key))
    };
    let request = IssueRequest {
        agent: agent.clone(),
        sponsor,
        csr: csr.to_pem(),
        ttl: Some(ttl),
        not_after: None,
        scopes,
        options: grant.into(),
    };
    let answer: Warned<IssueResponse> =
        admin.post("/v1/issue", &request).await.inspect_err(|_| {
            // Only a key that was made just now, and not one that the URI named.
            let made = key.as_ref().and_then(PrivateKey::token);
            let _ =
                made.filter(|_| !token.iter().any(TokenUri::is_disposable)).map(TokenUri::dispose);
        })?;
    let issued = &answer.granted;
    let identity = Identity {
        key,
        chain: Certificate::parse_all(issued.cert_pem.as_bytes())?,
        roots: Certificate::parse_all(issued.ca_pem.as_bytes())?,
        meta: IdentityMeta {
            agent,
            scopes: issued.credential.scopes.clone(),
            gateway_url: issued.gateway_url.clone(),
        },
    };
    let serial = issued.credential.serial;
    identity.save(&out).with_context(|| format!("{serial} was issued but not saved; revoke it"))?;
    // Keys of an identity that this one has replaced.
    for slot in [Slot::Dpop, Slot::Renewing] {
        Directory::new(&out).discard(slot)?;
    }
    admin.format.print_warned(&answer, |issued| {
        say!("Wrote {}", out.display());
        credentials::print(&issued.credential);
    });
    Ok(())
}

/// Finds out before anything is issued whether it could be saved, and without losing a file.
pub(super) fn ensure_writable<'a>(
    directory: &Path,
    kept: impl IntoIterator<Item = &'a str>,
) -> anyhow::Result<()> {
    if DataDir::new(directory)?.store().exists() {
        bail!(
            "{} is a gateway's data directory, where no agent's key belongs",
            directory.display()
        );
    }
    if let Some(present) =
        kept.into_iter().map(|name| directory.join(name)).find(|path| path.exists())
    {
        bail!(
            "{} already exists; choose another --out, or replace it with --force",
            present.display()
        );
    }
    let absolute = std::path::absolute(directory)?;
    let nearest = absolute.ancestors().find(|path| path.exists()).unwrap_or(&absolute);
    tempfile::tempfile_in(nearest)
        .with_context(|| format!("{} cannot be written", directory.display()))?;
    Ok(())
}
