//! The hidden subcommand that runs a stdio server for the edge. It has two stages.
//!
//! The *supervisor* stays beside the server, and kills all that descends from it. The second stage
//! confines itself and then becomes the server, which needs no `unsafe` code between fork and exec.

#[cfg(target_os = "linux")]
mod files;
#[cfg(target_os = "linux")]
mod mounts;
mod supervisor;
#[cfg(target_os = "linux")]
mod syscalls;

use std::ffi::OsString;
use std::io::ErrorKind;
use std::os::unix::process::CommandExt as _;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitCode, Stdio};
use std::sync::OnceLock;

use anyhow::{Context as _, anyhow, ensure};
use drawbridge_edge::internal::plan::{self, Confinement, Plan};

const SECOND_STAGE: &str = "exec";

/// `None` if the arguments are those of another command.
pub(crate) fn run(arguments: &[OsString]) -> Option<ExitCode> {
    let stage = match arguments {
        [name] if name == plan::SUBCOMMAND => supervisor::run,
        [name, stage] if name == plan::SUBCOMMAND && stage == SECOND_STAGE => become_server,
        _ => return None,
    };
    let read =
        || -> anyhow::Result<Plan> { Ok(serde_json::from_str(&std::env::var(plan::VARIABLE)?)?) };
    let outcome =
        read().context("only the gateway runs this command").and_then(|plan| stage(&plan));
    Some(ExitCode::from(outcome.unwrap_or_else(|error| {
        eprintln!("{error:#}");
        plan::CANNOT_RUN
    })))
}

/// This very program, even after an upgrade has replaced its file.
pub(crate) fn program() -> std::io::Result<PathBuf> {
    if cfg!(target_os = "linux") { Ok("/proc/self/exe".into()) } else { std::env::current_exe() }
}

/// Whether confinement here includes a mount namespace, or why there can be none at all. It is
/// tried out, because a kernel, a container and a security module can each refuse any step.
pub(crate) fn has_namespaces() -> anyhow::Result<bool> {
    static FOUND: OnceLock<bool> = OnceLock::new();
    if let Some(found) = FOUND.get() {
        return Ok(*found);
    }
    let found = match rehearse(true) {
        Ok(()) => true,
        Err(cause) => {
            rehearse(false)?;
            tracing::warn!(
                "stdio servers get no mount namespace here ({cause}). They cannot read or write \
                 the gateway's files, but can list them and change their modes"
            );
            false
        }
    };
    Ok(*FOUND.get_or_init(|| found))
}

/// Runs the second stage with no command.
fn rehearse(has_namespaces: bool) -> anyhow::Result<()> {
    let plan = Plan {
        command: Vec::new(),
        environment: Vec::new(),
        directory: "/".into(),
        home: "/dev/null".into(),
        confinement: Some(Confinement { has_namespaces, ..Confinement::default() }),
    };
    let mut stage = second_stage()?;
    stage.env_clear().env(plan::VARIABLE, serde_json::to_string(&plan)?).stdin(Stdio::null());
    let output = stage.output()?;
    match String::from_utf8_lossy(&output.stderr).trim() {
        _ if output.status.success() => Ok(()),
        "" => Err(anyhow!("the attempt ended with {}", output.status)),
        cause => Err(anyhow!("{cause}")),
    }
}

fn second_stage() -> std::io::Result<Command> {
    let mut command = Command::new(program()?);
    command.args([plan::SUBCOMMAND, SECOND_STAGE]);
    Ok(command)
}

/// Returns only if the command cannot be run, or there is none.
fn become_server(plan: &Plan) -> anyhow::Result<u8> {
    if let Some(confinement) = &plan.confinement {
        confine(plan, confinement)?;
    }
    #[cfg(target_os = "linux")]
    rustix::process::set_parent_process_death_signal(Some(rustix::process::Signal::KILL))?;
    // Only now, or the directory would still be the one from before the mounts.
    std::env::set_current_dir(&plan.directory)
        .with_context(|| format!("cannot enter {}", plan.directory.display()))?;
    let Some((program, arguments)) = plan.command.split_first() else { return Ok(0) };
    let error =
        Command::new(program).args(arguments).env_clear().envs(plan.environment.clone()).exec();
    eprintln!("cannot run {program}: {error}");
    Ok(if error.kind() == ErrorKind::NotFound { plan::NOT_FOUND } else { plan::CANNOT_RUN })
}

#[cfg(target_os = "linux")]
fn confine(plan: &Plan, confinement: &Confinement) -> anyhow::Result<()> {
    use rustix::thread::{self, CapabilitySet, CapabilitySets};

    let mut access = files::Access::resolve(plan, confinement)?;
    if confinement.has_namespaces {
        mounts::isolate(&mut access).context("cannot make a mount namespace")?;
    }
    // With this, not even root gets capabilities back by running a program.
    thread::set_no_new_privs(true)?;
    if !thread::capabilities(None)?.permitted.is_empty() {
        let none = CapabilitySet::empty();
        thread::set_capabilities(
            None,
            CapabilitySets { effective: none, permitted: none, inheritable: none },
        )
        .context("cannot give up capabilities")?;
    }
    files::restrict(&access, confinement.has_namespaces)?;
    syscalls::restrict().context("cannot install a seccomp filter")
}

#[cfg(not(target_os = "linux"))]
fn confine(_: &Plan, _: &Confinement) -> anyhow::Result<()> {
    Err(anyhow!("confinement needs Linux"))
}

/// Refuses a `writable` path through which a server could read, replace or move a protected one.
pub(crate) fn ensure_apart(writable: &Path, protected: &[PathBuf]) -> anyhow::Result<()> {
    let writable = resolve(writable);
    for path in protected {
        // Each directory and link on the way counts, since the server could swap it.
        let is_on_the_way = path.ancestors().any(|step| resolve(step).starts_with(&writable));
        ensure!(
            !is_on_the_way && !writable.starts_with(resolve(path)),
            "writable: {} overlaps {}, which a server must not touch; move one of them, or set confine = false",
            writable.display(),
            path.display(),
        );
    }
    Ok(())
}

/// Without symbolic links, as far as the path exists.
fn resolve(path: &Path) -> PathBuf {
    let existing =
        |base: &Path| Some(base.canonicalize().ok()?.join(path.strip_prefix(base).ok()?));
    path.ancestors().find_map(existing).unwrap_or_else(|| path.to_owned()).components().collect()
}
