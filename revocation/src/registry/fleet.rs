//! A registry whose commits are ordered in etcd.

use std::sync::Arc;

use super::Registry;
use crate::fleet::{self, Keys, Node, Problem, RepairError, Repaired, Rivals, Settings};
use crate::ledger::Ledger;
use crate::store::Store;

impl Registry {
    /// Loads the index and starts to follow the fleet with this id. It does not wait for etcd: the
    /// fence stays closed until the node has caught up. It blocks.
    pub fn start_in_fleet(store: Store, settings: &Settings, id: &str) -> Result<Self, Problem> {
        let ledger = Ledger::load(store).map_err(Problem::local)?;
        let (node, actor) = fleet::prepare(&ledger, settings, id)?;
        let (inbox, fence) = (Arc::clone(&node.inbox), Arc::clone(&node.fence));
        let registry =
            Self::spawn(ledger, inbox, fence, |ledger, _, progress| actor.run(ledger, progress));
        let registry = registry.map_err(Problem::local)?;
        registry.0.node.get_or_init(|| node);
        Ok(registry)
    }

    /// Replaces what etcd holds with this node's state, after etcd has lost some of it.
    pub async fn repair_fleet(&self, keys: Keys, rivals: Rivals) -> Result<Repaired, RepairError> {
        let node: Arc<Node> = Arc::clone(self.0.node.get().ok_or(RepairError::NoFleet)?);
        let repair = tokio::task::spawn_blocking(move || fleet::repair(&node, keys, rivals));
        repair.await.map_err(Problem::local)?
    }
}
