//! This node's copy of the fleet's state. It only ever holds what is in the log.

use serde::{Deserialize, Serialize};

use super::log::Position;
use super::space::{numbered, to_json};
use crate::audit::AuditGap;
use crate::changes::{Changes, DocumentKey};
use crate::draft::{Document, key};
use crate::ledger::Ledger;
use crate::store::{FLEET, Reader, StoreError};

pub(super) const POSITION: &str = "position";
pub(super) const WRITERS: &str = "writer/";
/// A report names this many commits that closed connections. A waiter that is slower than that
/// only prints too small a count.
const RECENT_CLOSINGS: usize = 8;

pub(super) struct Replica {
    pub(super) ledger: Ledger,
    /// How far memory is. While the ledger has a fault, the disk is behind.
    pub(super) position: Position,
    pub(super) closed: Vec<(u64, usize)>,
}

/// The last commit of one writer.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct LastCommit {
    pub(super) id: u64,
    pub(super) commit: u64,
}

impl Replica {
    /// Applies a commit to memory, grants and all, since etcd has it. The ledger's next commit
    /// writes it. `closed` connections were ended for its sake before.
    pub(super) fn apply(&mut self, mut changes: Changes, position: Position, closed: usize) {
        let writer = LastCommit { id: position.writer, commit: position.mark.number };
        let own = [(key::<Position>(POSITION), to_json(&position)), writer.row()];
        changes.documents.extend(own.map(|(key, json)| (key, Some(json.into()))));
        let closed = closed + self.ledger.withdraw(changes);
        if closed > 0 {
            self.closed.insert(0, (position.mark.number, closed));
            self.closed.truncate(RECENT_CLOSINGS);
        }
        self.position = position;
    }
}

impl LastCommit {
    pub(super) fn row(self) -> (DocumentKey, Vec<u8>) {
        (key::<Self>(&numbered(WRITERS, self.id)), to_json(&self))
    }
}

impl Document for Position {
    const COLLECTION: &'static str = FLEET;
}

impl Document for LastCommit {
    const COLLECTION: &'static str = FLEET;
}

/// Whether a collection stays out of snapshots.
pub(super) fn is_own(collection: &str) -> bool {
    [FLEET, AuditGap::COLLECTION].contains(&collection)
}

pub(super) fn stored<T: Document>(reader: &Reader, name: &str) -> Result<Option<T>, StoreError> {
    Ok(reader.document(&key::<T>(name))?.map(|json| serde_json::from_slice(&json)).transpose()?)
}
