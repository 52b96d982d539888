//! What a fleet tells its operator. A build without fleets has these too, to print them.

use std::fmt;

use drawbridge_certs::Timestamp;
use serde::{Deserialize, Serialize};

/// How each node came to stop serving what a commit took away.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Confirmation {
    pub commit: u64,
    /// They have it on disk, and have closed its streams.
    pub confirmed: Vec<String>,
    /// Their lease has ended, and they must catch up before they serve again.
    pub counted_out: Vec<String>,
    /// Those counted out that are set to serve stale, for which the promise does not hold yet.
    pub stale: Vec<StaleNode>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct StaleNode {
    pub node: String,
    pub until: Timestamp,
}

/// The fleet as one node sees it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct FleetStatus {
    pub id: String,
    pub node: String,
    pub serving: bool,
    pub problem: Option<String>,
    /// The newest commit that this node has applied.
    pub commit: u64,
    /// How many commits it knows of and has not applied.
    pub lag: u64,
    /// The size of all commits so far, as etcd stores them.
    pub log_bytes: u64,
    /// Withdrawals that are in force here, and not in etcd.
    pub uncommitted: usize,
    /// When `nodes` was read from etcd.
    pub as_of: Option<Timestamp>,
    pub nodes: Vec<NodeStatus>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct NodeStatus {
    pub name: String,
    pub state: NodeState,
    /// Neither is known of a lost node.
    pub commit: Option<u64>,
    pub lag: Option<u64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum NodeState {
    Serving,
    /// In touch with etcd, but closed: it is catching up, or has a problem.
    Fenced,
    /// Its lease has ended.
    Lost,
}

/// Each holds the cause.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum FleetError {
    #[error("nothing was changed: {0}")]
    NotCommitted(String),
    #[error("the change may or may not take effect: {0}")]
    Unknown(String),
    #[error(
        "the change is in force on this node only, and a restart would undo it: {0}. The node keeps trying; repeat the command here or on another node until it succeeds"
    )]
    OnlyHere(String),
    #[error("the change is committed, but the other nodes may not have it: {0}")]
    Unconfirmed(String),
}

impl Confirmation {
    /// For a person, one sentence each.
    pub fn sentences(&self) -> Vec<String> {
        let named =
            [("Confirmed by", &self.confirmed), ("Counted out, lease lost", &self.counted_out)];
        let named = named.into_iter().filter(|(_, nodes)| !nodes.is_empty());
        named.map(|(label, nodes)| format!("{label}: {}", nodes.join(", "))).collect()
    }
}

impl NodeState {
    pub const ALL: [Self; 3] = [Self::Serving, Self::Fenced, Self::Lost];

    pub fn name(self) -> &'static str {
        match self {
            Self::Serving => "serving",
            Self::Fenced => "fenced",
            Self::Lost => "lost",
        }
    }
}

impl fmt::Display for StaleNode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { node, until } = self;
        write!(f, "{node} is set to serve stale, and may ignore this change until {until}")
    }
}
