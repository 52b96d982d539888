//! Landlock: what a server may read and write. It also keeps the server from tracing other
//! processes or reading their memory, and since Linux 6.12 from signalling them.

use std::os::unix::fs::MetadataExt as _;
use std::path::{Path, PathBuf};

use anyhow::{Context as _, bail};
use drawbridge_edge::internal::plan::{Confinement, Plan};
use landlock::{
    ABI, Access as _, AccessFs, LandlockStatus, Ruleset, RulesetAttr as _, RulesetCreatedAttr as _,
    Scope, path_beneath_rules,
};

/// The newest rights that are asked for. An older kernel enforces those that it knows.
const RIGHTS: ABI = ABI::V6;
/// The rest of `/dev` is closed, since root owns the disks and needs no capability to read them.
const DEVICES: [&str; 5] = ["/dev/null", "/dev/zero", "/dev/full", "/dev/random", "/dev/urandom"];

/// The paths of a plan, without symbolic links.
pub(super) struct Access {
    pub(super) hidden: Vec<PathBuf>,
    /// The home is one of them, and the only one that may lie in a hidden directory.
    pub(super) writable: Vec<PathBuf>,
}

impl Access {
    pub(super) fn resolve(plan: &Plan, confinement: &Confinement) -> anyhow::Result<Self> {
        let real = |path: &PathBuf| path.canonicalize().with_context(|| path.display().to_string());
        let hidden: Vec<_> = confinement.hidden.iter().map(|path| super::resolve(path)).collect();
        let mut writable: Vec<_> =
            confinement.writable.iter().map(real).collect::<Result<_, _>>()?;
        // The configuration was checked for this, but a link may have been changed since.
        for path in &writable {
            super::ensure_apart(path, &confinement.hidden)?;
        }
        writable.push(real(&plan.home)?);
        Ok(Self { hidden, writable })
    }
}

pub(super) fn restrict(access: &Access, is_read_only: bool) -> anyhow::Result<()> {
    let mut closed = access.hidden.clone();
    closed.push("/dev".into());
    let mut readable = Vec::new();
    gather(Path::new("/"), &closed, &mut readable);
    // A rule belongs to a file and not to its name, so one for a hard link would open the secret.
    let identity = |path: &PathBuf| path.metadata().ok().map(|file| (file.dev(), file.ino()));
    let secrets: Vec<_> = closed.iter().filter_map(identity).collect();
    readable.retain(|path| identity(path).is_some_and(|file| !secrets.contains(&file)));

    let writing = AccessFs::from_all(RIGHTS) & !(AccessFs::MakeBlock | AccessFs::MakeChar);
    let status = Ruleset::default()
        .handle_access(AccessFs::from_all(RIGHTS))?
        .scope(Scope::from_all(RIGHTS))?
        .create()?
        // Python cannot import from a directory that it cannot list, and the data directory often
        // lies beside the server's code.
        .add_rules(path_beneath_rules(["/"], AccessFs::ReadDir))?
        .add_rules(path_beneath_rules(readable, AccessFs::from_read(RIGHTS)))?
        .add_rules(path_beneath_rules(DEVICES, AccessFs::from_file(RIGHTS)))?
        .add_rules(path_beneath_rules(&access.writable, writing))?
        .restrict_self()?;
    match status.landlock {
        // Before its third version Landlock lets any file be truncated.
        LandlockStatus::Available { effective_abi, .. }
            if effective_abi >= ABI::V3 || is_read_only =>
        {
            Ok(())
        }
        LandlockStatus::Available { .. } => {
            bail!("a kernel before Linux 6.2 must also allow user namespaces")
        }
        LandlockStatus::NotEnabled | LandlockStatus::NotImplemented => {
            bail!(
                "Landlock is not in this kernel, is switched off, or is forbidden by a system call filter"
            )
        }
    }
}

/// Landlock can only allow. So this collects all that lies beside the way to each closed path.
/// What is created on that way later stays closed, such as the new file of a replaced secret.
fn gather(path: &Path, closed: &[PathBuf], readable: &mut Vec<PathBuf>) {
    if !closed.iter().any(|closed| closed.starts_with(path)) {
        readable.push(path.to_owned());
    } else if !closed.iter().any(|closed| closed == path) {
        for entry in path.read_dir().into_iter().flatten().flatten() {
            // A link needs no rule: what counts is where it leads.
            if entry.file_type().is_ok_and(|kind| kind.is_dir() || kind.is_file()) {
                gather(&entry.path(), closed, readable);
            }
        }
    }
}
