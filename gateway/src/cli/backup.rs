//! `backup`.

use std::fs::File;
use std::io::{IsTerminal as _, Read as _, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context as _, ensure};
use drawbridge_certs::files;
use drawbridge_revocation::{Backup, Store};
use http::Method;
use http_body_util::BodyExt as _;
use serde_json::json;

use super::Usage;
use super::client::{Admin, NotRunning};
use super::output::{Format, say};
use crate::recovery::files_to_back_up;

#[derive(Debug, clap::Args)]
pub(super) struct BackupArgs {
    /// The file to write; `-` is standard output. It will hold the CA's private keys
    file: PathBuf,
}

pub(super) async fn run(
    BackupArgs { file: path }: BackupArgs,
    admin: &Admin,
) -> anyhow::Result<()> {
    if path.as_os_str() == "-" {
        let usage = || Usage("a backup is not for a terminal; name a file".to_owned());
        ensure!(!std::io::stdout().is_terminal(), usage());
        return fetch(admin, std::io::stdout()).await;
    }
    let named = || path.display().to_string();
    ensure_replaceable(&path).with_context(named)?;
    // Created with mode 0600, and removed if anything fails.
    let staging = tempfile::NamedTempFile::new_in(crate::config::directory_of(&path)?);
    let staging = staging.with_context(named)?;
    fetch(admin, staging.as_file()).await?;
    staging.as_file().sync_all().with_context(named)?;
    let backup = Backup::check(staging.reopen()?).with_context(named)?;
    files::rename(staging.path(), &path)?;
    describe(&path, &backup, admin.format);
    Ok(())
}

pub(super) fn describe(path: &Path, backup: &Backup, format: Format) {
    let Backup { created_at, audit, credentials, files } = backup;
    let names: Vec<_> = files.iter().map(|file| &file.name).collect();
    let summary = json!({ "created_at": created_at, "credentials": credentials, "audit": audit, "files": names });
    format.print(&summary, |_| {
        say!("{} is a whole backup, made at {created_at}", path.display());
        say!("  credentials:  {credentials}");
        say!("  audit events: {}", audit.number);
        say!("It holds the CA's private keys, so keep it secret.");
    });
}

/// From the running gateway, or else straight from its store.
async fn fetch(admin: &Admin, mut to: impl Write) -> anyhow::Result<()> {
    let store = admin.data_dir.store();
    let mut body = match admin.send(Method::GET, "/v1/backup", &(), Vec::new()).await {
        Err(error) if error.is::<NotRunning>() && store.exists() => {
            let _lock = admin.data_dir.lock()?;
            let store = Store::open(&store).with_context(|| store.display().to_string())?;
            let written = store.back_up(|| files_to_back_up(&admin.data_dir), to);
            return written.context("no backup was made");
        }
        answer => answer?,
    };
    while let Some(frame) = body.frame().await {
        let frame = frame.context("the gateway broke the backup off")?;
        to.write_all(&frame.into_data().unwrap_or_default()).context("no backup was made")?;
    }
    Ok(to.flush()?)
}

/// A slip of the hand must not replace a key or the store.
fn ensure_replaceable(path: &Path) -> anyhow::Result<()> {
    let Ok(metadata) = path.metadata() else { return Ok(()) };
    ensure!(metadata.is_file(), "it is not a file; name one, or `-` for standard output");
    let mut start = Vec::new();
    File::open(path)?.take(Backup::MAGIC.len() as u64).read_to_end(&mut start)?;
    ensure!(
        Backup::MAGIC.as_bytes().starts_with(&start),
        "it exists and is not a backup, so it is left alone"
    );
    Ok(())
}
