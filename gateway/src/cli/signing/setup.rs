//! `drawbridge git setup`, and reading back what it wrote. All of it is inside `.git`.

use std::path::{Path, PathBuf};

use anyhow::Context as _;
use drawbridge_agent::git::Git;
use drawbridge_agent::store::Directory;
use drawbridge_agent::{GatewayUrl, KeyStore as _};
use drawbridge_certs::files::{self, Readers};
use drawbridge_certs::signing::Repository;
use drawbridge_certs::{Certificate, KeyType};
use serde_json::json;

use super::SignerArgs;
use super::trust::Trust;
use crate::cli::agent::identity::IdentityArg;
use crate::cli::output::{self, Format, say};

/// git hands this to the signing program.
const IDENTITY: &str = "user.signingKey";
const URL: &str = "drawbridge.url";
const REPOSITORY: &str = "drawbridge.repository";
const KEY_TYPE: &str = "drawbridge.keyType";
/// Copies, so that verification goes on when the identity is gone.
const ANCHORS: &str = "ca.crt";
const TLS_ROOTS: &str = "tls-ca.crt";

pub(super) fn run(args: SignerArgs, format: Format) -> anyhow::Result<()> {
    let identity = IdentityArg { identity: args.identity }.directory()?;
    let (git, identity) = (Git::open()?, std::path::absolute(identity)?);
    let (certified, _) = Directory::new(&identity).load()?;
    let trust = Trust::of_identity(&identity)?;
    let url = trust.url.context("the identity's meta.json holds no https URL of the gateway")?;
    let repository = args.repository.clone().map_or_else(|| git.origin(), Ok)?;

    files::create_private_directory(&git.private_path(""))?;
    for (name, certificates) in [(ANCHORS, trust.anchors), (TLS_ROOTS, trust.tls_roots)] {
        let pem: String = certificates.iter().map(Certificate::to_pem).collect();
        files::write(&git.private_path(name), pem.as_bytes(), Readers::Anyone)?;
    }
    git.set(URL, url.to_string())?;
    git.set(REPOSITORY, output::text(args.repository.as_ref()).unwrap_or_default())?;
    git.set(KEY_TYPE, output::text(args.key_type.as_ref()).unwrap_or_default())?;
    git.set(IDENTITY, &identity)?;
    git.set("gpg.x509.program", std::env::current_exe()?)?;
    git.set("gpg.format", "x509")?;

    let meta = &certified.meta;
    // Scopes can change at the gateway, so this file is only a hint.
    if !meta.scopes.iter().any(|scope| repository.is_covered_by(scope)) {
        let warning = format!("{} had no scope that covers sign:{repository}", meta.agent);
        output::complain("warning", &warning);
    }
    format.print(&json!({ "agent": meta.agent, "repository": repository }), |_| {
        say!("`git commit -S` and `git tag -s` now sign as {} for {repository}", meta.agent);
    });
    Ok(())
}

pub(super) fn identity(git: Option<&Git>) -> anyhow::Result<Option<PathBuf>> {
    let Some(git) = git.filter(|git| is_set_up(git)) else { return Ok(None) };
    Ok(git.setting(IDENTITY)?.map(PathBuf::from))
}

pub(super) fn repository(git: &Git) -> anyhow::Result<Repository> {
    match git.setting(REPOSITORY)? {
        Some(name) => name.parse().context(REPOSITORY),
        None => Ok(git.origin()?),
    }
}

pub(super) fn key_type(git: Option<&Git>) -> anyhow::Result<Option<KeyType>> {
    let name = git.map(|git| git.setting(KEY_TYPE)).transpose()?.flatten();
    name.map(|name| name.parse().context(KEY_TYPE)).transpose()
}

pub(super) fn trust(git: Option<&Git>) -> anyhow::Result<Option<Trust>> {
    let Some(git) = git.filter(|git| is_set_up(git)) else { return Ok(None) };
    let load = |path: &Path| files::load(path, Certificate::parse_all);
    let url = git.setting(URL)?.map(|url| url.parse::<GatewayUrl>()).transpose();
    Ok(Some(Trust {
        anchors: load(&git.private_path(ANCHORS))?,
        tls_roots: load(&git.private_path(TLS_ROOTS))?,
        url: url.map_err(anyhow::Error::msg).context(URL)?,
        identity: identity(Some(git))?,
    }))
}

fn is_set_up(git: &Git) -> bool {
    git.private_path(ANCHORS).exists()
}
