//! Where an operator's private key and pins are kept: anywhere but in the data directory.

use std::path::{Path, PathBuf};

use anyhow::{Context as _, ensure};
use drawbridge_certs::Sha256;
use drawbridge_certs::vault::{KeyBits, Keyring, VaultKey};

use crate::cli::agent::identity::{config_home, path_variable};
use crate::cli::client::Admin;
use crate::cli::output::complain;

pub(super) const KEY: &str = "operator.key";
const VARIABLE: &str = "DRAWBRIDGE_OPERATOR_DIR";

#[derive(Clone, Copy)]
pub(super) struct Home<'a> {
    pub(super) admin: &'a Admin,
    pub(super) key_dir: Option<&'a Path>,
}

impl Home<'_> {
    pub(super) fn keyring(self) -> anyhow::Result<Keyring> {
        let directory = (self.key_dir.map(Path::to_owned).or_else(|| path_variable(VARIABLE)))
            .or_else(|| Some(config_home()?.join("drawbridge/operator")))
            .context("you have no home directory; give --key-dir")?;
        ensure!(
            !resolved(&directory)?.starts_with(resolved(self.admin.data_dir.path())?),
            "{} is inside the data directory, where a stolen copy would hold the key to every vault; give --key-dir or set {VARIABLE}",
            directory.display()
        );
        Ok(Keyring::open(&directory)?)
    }

    /// The operator's key, which is made if there is none yet.
    pub(super) fn ensure_key(self) -> anyhow::Result<VaultKey> {
        let keyring = self.keyring()?;
        if let Some(key) = keyring.key(KEY)? {
            return Ok(key);
        }
        let key = keyring.generate(KEY, KeyBits::default())?;
        let path = keyring.path(KEY);
        complain(
            "note",
            &format!(
                "made your operator key, {}; back it up, apart from the data directory",
                path.display()
            ),
        );
        Ok(key)
    }

    /// One person may operate several gateways. The data directory's path tells them apart, since
    /// it is the operator's choice, where all that is in it is the gateway's.
    pub(super) fn pins_file(self) -> String {
        let path = self.admin.data_dir.path().as_os_str();
        format!("pins-{:.16}.json", Sha256::of(path.as_encoded_bytes()))
    }

    pub(super) fn trust(self, anchor: Sha256, forget: bool) -> anyhow::Result<()> {
        Ok(self.keyring()?.trust(&self.pins_file(), anchor, forget)?)
    }
}

/// Without links, as far as the path exists.
fn resolved(path: &Path) -> anyhow::Result<PathBuf> {
    let mut real = PathBuf::new();
    for part in std::path::absolute(path)?.components() {
        if part == std::path::Component::ParentDir {
            real.pop();
        } else {
            real.push(part);
            real = real.canonicalize().unwrap_or(real);
        }
    }
    Ok(real)
}
