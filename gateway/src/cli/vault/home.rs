//! Where an operator's private key and pins are kept: anywhere but in the data directory.

use std::path::{Path, PathBuf};

use anyhow::{Context as _, ensure};
use drawbridge_certs::Sha256;
use drawbridge_certs::vault::{KeyBits, Keyring, Pins, VaultKey};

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
        let variable = |name| std::env::var_os(name).filter(|it| !it.is_empty()).map(PathBuf::from);
        let config =
            || variable("XDG_CONFIG_HOME").or_else(|| Some(std::env::home_dir()?.join(".config")));
        let directory = (self.key_dir.map(Path::to_owned).or_else(|| variable(VARIABLE)))
            .or_else(|| Some(config()?.join("drawbridge/operator")))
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

    pub(super) fn trust(self, anchor: Sha256, forget: bool) -> anyhow::Result<()> {
        let (keyring, name) = (self.keyring()?, pins_of(anchor));
        if forget || keyring.pins(&name)?.is_none() {
            keyring.keep_pins(&name, &Pins::anchored_at(anchor))?;
        }
        Ok(())
    }
}

/// Pins are filed by anchor, since one person may operate several gateways, and nothing else that
/// names a gateway is beyond its power to change.
pub(super) fn pins_of(anchor: Sha256) -> String {
    format!("pins-{anchor}.json")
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
