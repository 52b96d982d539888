//! Several gateways with one state. etcd holds a sealed log, and each node applies it to its own
//! store and index.
//!
//! Two rules keep the promise of revocation, and neither trusts a timer of etcd's:
//!
//! 1. A node serves only until a lease after it *asked* etcd for the head of the log, and only
//!    once it has applied that head (`lease`).
//! 2. A command returns only once each node on the roster has reported its commit, or a whole
//!    lease has passed on the waiting node's own clock (`census`).
//!
//! A node that asked before a commit is closed a lease after it, and one that asked later has it.
//!
//! Any request to etcd may be sent twice, or land after its sender has given up. So every write
//! is conditional, and its outcome is read back.

mod actor;
mod alarm;
mod carry;
mod census;
mod charter;
mod etcd;
mod install;
mod lease;
mod log;
mod node;
mod replica;
mod roster;
mod rows;
mod seal;
mod seat;
mod snapshot;
mod space;
mod turn;
mod upkeep;

use std::fmt::Display;
use std::time::Duration;

use drawbridge_certs::random_bytes;
use tokio::runtime::Runtime;

pub(crate) use self::actor::prepare;
pub(crate) use self::charter::repair;
pub use self::charter::{Charter, Keys, Newcomer, RepairError, Repaired, Rivals};
pub(crate) use self::node::Node;
use crate::store::StoreError;

/// It has no `Debug`, since it holds secrets.
#[derive(Clone)]
pub struct Settings {
    pub endpoints: Vec<String>,
    /// Every key starts with it.
    pub prefix: String,
    pub secret: Vec<u8>,
    pub tls: Option<Tls>,
    /// The name and the password.
    pub user: Option<(String, String)>,
    pub name: String,
    pub lease: Duration,
    /// How long past its lease the node goes on serving.
    pub serve_stale: Duration,
    /// The bytes of log that make a snapshot due, unless the last snapshot was far larger.
    pub snapshot_after: u64,
    pub compaction: Compaction,
}

/// All in PEM.
#[derive(Clone)]
pub struct Tls {
    pub roots: String,
    /// The certificate chain and its key.
    pub identity: Option<(String, String)>,
}

/// Whether to discard old versions of etcd's keys. That affects every user of the cluster.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Compaction {
    IfAlone,
    Always,
    Never,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Problem {
    #[error("etcd cannot be used ({0})")]
    Etcd(String),
    #[error("another node took this one's turn to commit")]
    Overtaken,
    #[error(
        "`{0}` in etcd was not sealed by this fleet: the secret differs, another fleet has the prefix, or the value was altered"
    )]
    Foreign(String),
    #[error("`{0}` in etcd was written by a newer version; upgrade this node")]
    Newer(String),
    #[error(
        "etcd has lost the fleet's {0}; run `drawbridge fleet repair` on the node with the highest commit"
    )]
    Missing(&'static str),
    #[error(
        "etcd lacks commits that {node} has, up to {commit}, as after a restore from a backup; run `drawbridge fleet repair` on the node with the highest commit"
    )]
    Rewound { node: String, commit: u64 },
    #[error(
        "this node's store cannot be matched with the fleet's log; stop the node and remove store.redb, and it copies the fleet's state"
    )]
    Unrelated,
    #[error("the store failed ({0})")]
    Store(#[from] StoreError),
    #[error("{0}")]
    Local(String),
}

impl Problem {
    pub(crate) fn local(cause: impl Display) -> Self {
        Self::Local(cause.to_string())
    }

    /// Whether the node knows that it cannot follow the log, rather than only not hearing of it.
    fn closes_fence(&self) -> bool {
        !matches!(self, Self::Etcd(_) | Self::Overtaken)
    }
}

pub fn host_name() -> String {
    rustix::system::uname().nodename().to_string_lossy().into_owned()
}

/// One of its own, so that no load on the rest of the gateway can delay a renewal.
fn runtime() -> Result<Runtime, Problem> {
    let mut builder = tokio::runtime::Builder::new_multi_thread();
    builder.worker_threads(1).thread_name("fleet").enable_all().build().map_err(Problem::local)
}

fn random_id() -> u64 {
    u64::from_be_bytes(random_bytes())
}
