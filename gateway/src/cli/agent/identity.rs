//! Finding and opening the identity directory of an agent command.

use std::path::{Path, PathBuf};

use anyhow::Context as _;
use drawbridge_agent::aauth::Profile;
use drawbridge_agent::store::Directory;
use drawbridge_agent::{GatewayUrl, issuing_roots};
use drawbridge_certs::files::{self, Readers};
use drawbridge_certs::{Certificate, Identity};

use crate::cli::Usage;

const VARIABLE: &str = "DRAWBRIDGE_IDENTITY";

#[derive(Clone, Debug, Default, clap::Args)]
pub(in crate::cli) struct IdentityArg {
    /// The identity directory [default: $DRAWBRIDGE_IDENTITY, else the one that `join` wrote]
    #[arg(long, value_name = "DIR")]
    #[expect(clippy::doc_markdown, reason = "this is help text")]
    pub(in crate::cli) identity: Option<PathBuf>,
}

impl IdentityArg {
    pub(in crate::cli) fn directory(&self) -> Result<PathBuf, Usage> {
        self.identity.clone().or_else(usual).ok_or_else(|| {
            Usage("you have no identity yet; run `drawbridge join`, or give --identity DIR".into())
        })
    }
}

/// Where `join` writes.
pub(super) fn standard() -> Option<PathBuf> {
    path_variable(VARIABLE).or_else(|| Some(config_home()?.join("drawbridge/identity")))
}

/// The standard directory, if it is in use.
pub(in crate::cli) fn usual() -> Option<PathBuf> {
    let directory = standard()?;
    let is_in_use = path_variable(VARIABLE).is_some()
        || [Identity::CHAIN, Profile::FILE].iter().any(|name| directory.join(name).exists());
    is_in_use.then_some(directory)
}

pub(in crate::cli) fn config_home() -> Option<PathBuf> {
    path_variable("XDG_CONFIG_HOME").or_else(|| Some(std::env::home_dir()?.join(".config")))
}

pub(in crate::cli) fn path_variable(name: &str) -> Option<PathBuf> {
    std::env::var_os(name).filter(|value| !value.is_empty()).map(PathBuf::from)
}

/// The Cullis SDK writes no CA into its directory, so the first command that needs one finds it.
pub(in crate::cli) async fn open(
    path: &Path,
    url: Option<&GatewayUrl>,
) -> anyhow::Result<Directory> {
    if !Identity::roots_file(path).exists()
        && let Ok(Identity { chain, meta, .. }) = Identity::load_without_roots(path)
        && let Some(authority) = chain.get(1)
        && let Some(url) = url.cloned().or_else(|| meta.gateway_url.parse().ok())
    {
        let file = path.join(Identity::ROOTS);
        let roots = issuing_roots(&url, authority, system_cas).await;
        let roots = roots.with_context(|| format!("{} is missing", file.display()))?;
        let pem: String = roots.iter().map(Certificate::to_pem).collect();
        files::write(&file, pem.as_bytes(), Readers::Anyone)?;
    }
    Ok(Directory::new(path))
}

pub(in crate::cli) fn system_cas() -> Vec<Certificate> {
    let found = rustls_native_certs::load_native_certs().certs;
    found.iter().filter_map(|der| Certificate::from_der(der).ok()).collect()
}
