//! What the edge and the launcher agree on.
//!
//! The edge starts the launcher with the server's input and output as its own, and a socket as its
//! standard error. The launcher copies the server's standard error to that socket. A byte from the
//! edge makes it send SIGTERM. The end of the edge's half, which a killed gateway also causes,
//! makes it kill the server and all that descends from it. It exits only when those are gone.

use std::path::PathBuf;

use rustix::process::Pid;
use serde::{Deserialize, Serialize};

/// The launcher's only argument. Any user can read arguments, so the plan is in a variable.
pub const SUBCOMMAND: &str = "stdio-launcher";
pub const VARIABLE: &str = "STDIO_LAUNCHER_PLAN";
/// The launcher's own exit statuses, which are those of a shell.
pub const CANNOT_RUN: u8 = 126;
pub const NOT_FOUND: u8 = 127;

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Plan {
    pub command: Vec<String>,
    pub environment: Vec<(String, String)>,
    pub directory: PathBuf,
    pub home: PathBuf,
    pub confinement: Option<Confinement>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Confinement {
    /// Files and directories that the server cannot read.
    pub hidden: Vec<PathBuf>,
    pub writable: Vec<PathBuf>,
    /// Whether this system lets the launcher make a mount namespace.
    pub has_namespaces: bool,
}

/// A living process, as `/proc` lists it.
pub struct Listed {
    pub pid: Pid,
    pub parent: i32,
    pub session: i32,
}

/// Empty on a system without `/proc`.
pub fn processes() -> impl Iterator<Item = Listed> {
    std::fs::read_dir("/proc").into_iter().flatten().flatten().filter_map(|entry| {
        let pid = Pid::from_raw(entry.file_name().to_str()?.parse().ok()?)?;
        let stat = std::fs::read(entry.path().join("stat")).ok()?;
        // The program's name comes first, in parentheses, and may hold anything.
        let fields = stat.rsplit(|byte| *byte == b')').next()?;
        let fields: Vec<_> = std::str::from_utf8(fields).ok()?.split_whitespace().collect();
        let [state, parent, _group, session, ..] = fields[..] else { return None };
        // A process whose first thread has ended is listed as a zombie while the others run.
        let is_dead = state == "Z" && fields.get(17) == Some(&"1");
        (!is_dead).then_some(Listed {
            pid,
            parent: parent.parse().ok()?,
            session: session.parse().ok()?,
        })
    })
}
