//! `restore`: building a data directory from a backup and from what is left of the old one.

use std::fs::File;
use std::io::Seek as _;
use std::os::unix::fs::MetadataExt as _;

use std::path::{Path, PathBuf};

use anyhow::{Context as _, bail, ensure};
use drawbridge_certs::{Authority, Certificate, files};
use drawbridge_revocation::{
    AuditHead, Backup, Cause, Kinship, Knowledge, OpenError, Recovery, Registry, Restore, Store,
    Witness,
};
use serde::Serialize;

use super::checkpoints;
use super::files::{AUTHORITY, ROOT, write_all};
use super::swap::Staging;
use crate::data_dir::{BRIDGE_AUTHORITIES, DataDir, FLEET_ID, SESSION_SECRET};

#[derive(Serialize)]
pub(crate) struct Restored {
    #[serde(flatten)]
    pub(crate) recovery: Recovery,
    pub(crate) held: usize,
    /// Why it cannot be known what happened after the backup.
    pub(crate) doubt: Option<String>,
    /// Whether the directory's `ca/` stays. Later authorities are not there, but in the store.
    pub(crate) kept_ca: bool,
    pub(crate) replaced_files: Option<PathBuf>,
    pub(crate) warnings: Vec<String>,
}

/// A backup that has been read through and found whole.
pub(crate) struct Source<'a> {
    path: &'a Path,
    file: File,
    backup: Backup,
}

/// The store that is in the data directory.
enum Present {
    /// Its audit chain runs through the backup's and on to the last checkpoint.
    Later(Store, AuditHead),
    /// With the reason why it may lack something.
    Doubtful(Option<Store>, String),
}

impl<'a> Source<'a> {
    /// Nothing is created, and no gateway is interrupted, for a file that is no good.
    pub(crate) fn check(path: &'a Path, data_dir: &DataDir) -> anyhow::Result<Self> {
        let in_backup = || path.display().to_string();
        let mut file = File::open(path).with_context(in_backup)?;
        let backup = Backup::check(&mut file).with_context(in_backup)?;
        file.rewind().context("a backup is read twice, so it cannot come from a pipe")?;
        ensure_own(data_dir)?;
        Ok(Self { path, file, backup })
    }

    pub(crate) fn is_foreign_to(&self, data_dir: &DataDir) -> bool {
        Authority::open(&data_dir.authority())
            .is_ok_and(|own| !names_root(&self.backup, own.root()))
    }
}

/// `distrust` is a reason to treat even a sound later store as one that may lack something.
pub(crate) async fn restore(
    Source { path, file, .. }: Source<'_>,
    data_dir: &DataDir,
    distrust: Option<&str>,
    cause: Cause,
) -> anyhow::Result<Restored> {
    let in_backup = || path.display().to_string();
    let _lock = data_dir.lock().context("nothing was restored")?;

    let staging = Staging::new(data_dir)?;
    let imported = staging.scratch("backup.redb");
    let (backed_up, backup) = Store::from_backup(file, &imported).with_context(in_backup)?;
    let mut warnings = Vec::new();
    if let Err(error) = backed_up.verify_audit() {
        warnings.push(format!("the backup is whole, but {error} before it was made"));
    }
    let authority = Authority::open(&data_dir.authority()).ok();
    let has_same_root = authority.as_ref().is_some_and(|it| names_root(&backup, it.root()));
    let present = Present::examine(data_dir, &backup, has_same_root, distrust)?;

    let new_files = staging.new_files();
    let (store, made_at, head, knowledge, doubt) = match present {
        Present::Later(later, head) => {
            let copy = staging.scratch("later.redb");
            (later.copy_to(&copy)?, copy, head, Knowledge::Whole(Witness::of(&backed_up)?), None)
        }
        Present::Doubtful(old, doubt) => {
            let witness = old.and_then(|old| hear(&old, &backup, has_same_root, &mut warnings));
            (backed_up, imported, backup.audit, Knowledge::Partial(witness), Some(doubt))
        }
    };
    if let Some(unmet) = checkpoints::unmet(data_dir, &store)? {
        warnings.push(format!("a checkpoint shows that the audit log had reached event {unmet}"));
        staging.retire(checkpoints::FILE)?;
    }
    let restore = Restore { backup_at: backup.created_at, head, knowledge };
    let (recovery, on_hold) = decide(store, restore, cause).await.with_context(in_backup)?;
    files::rename(&made_at, &DataDir::new(&new_files)?.store())?;

    let kept_ca = authority.is_some() && (has_same_root || doubt.is_none());
    if authority.is_some() && !kept_ca {
        warnings.push("the backup is of another gateway, whose CA has replaced this one's".into());
    }
    if data_dir.fleet_id().exists() {
        warnings.push(
            "this is no longer a node of its fleet: start it without [fleet], or with a new fleet.prefix".into(),
        );
    }
    let mut wanted = if kept_ca { Vec::new() } else { vec![AUTHORITY, ROOT] };
    if doubt.is_some() {
        // A login that was ended after the backup would come back with the old secret.
        DataDir::new(&new_files)?.session_secret()?;
    } else if !data_dir.path().join(SESSION_SECRET).exists() {
        wanted.push(SESSION_SECRET);
    }
    write_all(&backup.files, &wanted, &new_files)?;
    ensure!(kept_ca || new_files.join(AUTHORITY).is_dir(), "the backup holds no CA");
    staging.retire(FLEET_ID)?;
    if !kept_ca {
        staging.retire(BRIDGE_AUTHORITIES)?;
    }
    let replaced_files = staging.commit(data_dir)?;
    Ok(Restored { recovery, held: on_hold, doubt, kept_ca, replaced_files, warnings })
}

impl Present {
    fn examine(
        data_dir: &DataDir,
        backup: &Backup,
        has_same_root: bool,
        distrust: Option<&str>,
    ) -> anyhow::Result<Self> {
        let unreadable = |cause: &str| Ok(Self::Doubtful(None, format!("the old store {cause}")));
        if !data_dir.store().exists() {
            return Ok(Self::Doubtful(None, "the directory had no store".to_owned()));
        }
        let store = match Store::open(&data_dir.store()) {
            Ok(store) => store,
            Err(error @ OpenError::InUse) => bail!("nothing was restored: {error}"),
            Err(OpenError::Damaged(_)) => return unreadable("is damaged"),
            Err(OpenError::Newer(_)) => return unreadable("has a newer format"),
            Err(error) => return unreadable(&format!("cannot be read ({error})")),
        };
        // Every chain runs through an empty one, even another gateway's.
        let is_related = backup.audit.number > 0 || has_same_root;
        let head = store.verify_audit();
        let doubt = if let Some(reason) = distrust {
            reason
        } else if data_dir.fleet_id().exists() {
            "the old store is one node's, and may be behind its fleet"
        } else if !is_related || store.has_event(backup.audit) != Ok(true) {
            "the old store does not continue the backup"
        } else if head.is_err() {
            "the old store's audit chain is broken"
        } else if !matches!(checkpoints::unmet(data_dir, &store), Ok(None)) {
            "the old store contradicts a checkpoint"
        } else {
            return Ok(Self::Later(store, head?));
        };
        Ok(Self::Doubtful(Some(store), doubt.to_owned()))
    }
}

/// Reads a store that may lack something, and warns of what cannot be carried over from it.
fn hear(
    old: &Store,
    backup: &Backup,
    has_same_root: bool,
    warnings: &mut Vec<String>,
) -> Option<(Witness, Kinship)> {
    let continues = old.has_event(backup.audit) == Ok(true);
    let kinship = match (continues, has_same_root) {
        (true, _) if has_same_root || backup.audit.number > 0 => Kinship::Later,
        (_, true) => Kinship::Related,
        (_, false) => Kinship::Foreign,
    };
    // A vault is what its operators have signed, so the gateway cannot merge two versions of it.
    let mut lost = Vec::from_iter(old.actions_after(backup.audit.number).unwrap_or_default());
    lost.retain(|action| action.starts_with("vault-"));
    if kinship != Kinship::Foreign && !lost.is_empty() {
        let lost = lost.join(", ");
        warnings.push(format!("the vaults are as in the backup; repeat what came after: {lost}"));
    }
    let witness = Witness::of(old).inspect_err(|error| {
        warnings.push(format!("nothing is carried over from the old store: {error}"));
    });
    Some((witness.ok()?, kinship))
}

/// Commits the restore to the new store, and closes it. Returns how many credentials are held.
async fn decide(store: Store, restore: Restore, cause: Cause) -> anyhow::Result<(Recovery, usize)> {
    let registry = Registry::start(store)?;
    let restore = std::sync::Arc::new(restore);
    let decided = registry.withdraw(cause, move |draft| draft.restore(&restore)).await;
    registry.stop();
    Ok((decided?.outcome, Recovery::held(registry.index()).len()))
}

fn names_root(backup: &Backup, root: &Certificate) -> bool {
    let files = backup.files.iter().filter(|file| file.name == ROOT);
    let mut roots =
        files.flat_map(|file| Certificate::parse_all(&file.content).unwrap_or_default());
    roots.any(|other| other.der() == root.der())
}

/// The gateway could not read what root had written for it.
fn ensure_own(data_dir: &DataDir) -> anyhow::Result<()> {
    let owner = data_dir.path().metadata().map_or(0, |directory| directory.uid());
    ensure!(
        owner == 0 || !rustix::process::geteuid().is_root(),
        "{} belongs to user {owner}; restore as that user, with `sudo -u '#{owner}'`",
        data_dir.path().display()
    );
    Ok(())
}
