//! Starting afresh in the same process, so that a service manager sees no exit.

use std::os::unix::process::CommandExt as _;
use std::path::PathBuf;
use std::process::Command;

use anyhow::{Context as _, ensure};

pub(super) fn program() -> anyhow::Result<PathBuf> {
    let path = std::env::current_exe().context("its program cannot be found")?;
    ensure!(path.exists(), "its program has been replaced or removed since it started");
    Ok(path)
}

/// Returns only if it fails. Every descriptor closes, and with them the locks on the data
/// directory and the store.
pub(super) fn run() -> anyhow::Result<()> {
    let mut arguments = std::env::args_os();
    let name = arguments.next().unwrap_or_default();
    let error = Command::new(program()?).arg0(name).args(arguments).exec();
    Err(error).context("the gateway could not start again")
}
