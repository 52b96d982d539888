//! The queue in which nodes wait to decide a commit.
//!
//! It only saves work and keeps order: two nodes that both believed it their turn could still not
//! both append. So a ticket whose node has gone quiet is simply removed.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use etcd_client::{Compare, CompareOp, KeyValue, TxnOp};
use tokio_util::task::AbortOnDropHandle;

use super::etcd::Pace;
use super::space::{Found, TURNS, numbered};
use super::{Node, Problem, random_id};

/// How often a node shows that it is still waiting, or still at work on a large commit.
const REFRESH: Duration = Duration::from_millis(400);
/// A ticket that has not been refreshed for this long, while etcd answered, is removed.
const ABANDONED: Duration = Duration::from_millis(1500);
/// A longer time between two looks is an election, in which nobody could refresh anything.
const LONGEST_STEP: Duration = Duration::from_millis(100);
/// Bounds how long a node whose decision hangs keeps the others from committing. Revoking a million
/// credentials takes less.
const LONGEST_TURN: Duration = Duration::from_mins(2);

/// Dropping it leaves the queue.
pub(super) struct Turn {
    node: Arc<Node>,
    name: String,
    /// The ticket's place in the queue. A late copy of our request would get another.
    created: i64,
    /// The other tickets' revisions, and for how long each has stayed the same.
    quiet: HashMap<Vec<u8>, (i64, Duration)>,
    looked: Instant,
    is_over: bool,
    _refreshing: AbortOnDropHandle<()>,
}

impl Turn {
    pub(super) fn new(node: &Arc<Node>) -> Self {
        let name = numbered(TURNS, random_id());
        let refreshing = node.runtime.spawn(refresh(Arc::clone(node), name.clone()));
        Self {
            node: Arc::clone(node),
            name,
            created: 0,
            quiet: HashMap::new(),
            looked: Instant::now(),
            is_over: false,
            _refreshing: AbortOnDropHandle::new(refreshing),
        }
    }

    /// The conditions and changes that join the queue, or none once that is done.
    pub(super) fn joining(&self) -> (Vec<Compare>, Vec<TxnOp>) {
        let space = &self.node.space;
        match self.created {
            0 => (vec![space.holds(&self.name, None)], vec![space.put(&self.name, "")]),
            _ => (Vec::new(), Vec::new()),
        }
    }

    /// Whether ours is the first of the tickets. It also removes those that are abandoned.
    pub(super) fn has_come(&mut self, tickets: &Found) -> Result<bool, Problem> {
        let key = self.node.space.key(&self.name);
        let own = tickets.iter().find(|ticket| ticket.key() == key.as_bytes());
        self.created = own.ok_or(Problem::Overtaken)?.create_revision();
        let step = std::mem::replace(&mut self.looked, Instant::now()).elapsed().min(LONGEST_STEP);
        let ahead = tickets.iter().filter(|ticket| ticket.create_revision() < self.created);
        let before = std::mem::take(&mut self.quiet);
        for ticket in ahead {
            let same = before.get(ticket.key()).filter(|(then, _)| *then == ticket.mod_revision());
            let mut quiet = same.map_or(Duration::ZERO, |(_, quiet)| *quiet + step);
            if quiet >= ABANDONED {
                self.remove(ticket);
                quiet = Duration::ZERO;
            }
            self.quiet.insert(ticket.key().to_vec(), (ticket.mod_revision(), quiet));
        }
        Ok(self.quiet.is_empty())
    }

    pub(super) fn is_held(&self) -> Compare {
        Compare::create_revision(self.node.space.key(&self.name), CompareOp::Equal, self.created)
    }

    pub(super) fn ending(&self) -> TxnOp {
        self.node.space.delete(&self.name)
    }

    /// For a turn whose [`Self::ending`] has been carried out.
    pub(super) fn ended(mut self) {
        self.is_over = true;
    }

    fn remove(&self, ticket: &KeyValue) {
        let same = Compare::mod_revision(ticket.key(), CompareOp::Equal, ticket.mod_revision());
        self.node.write_later(vec![same], vec![TxnOp::delete(ticket.key(), None)]);
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        if !self.is_over {
            self.node.write_later(Vec::new(), vec![self.ending()]);
        }
    }
}

async fn refresh(node: Arc<Node>, name: String) {
    let (space, began) = (&node.space, Instant::now());
    while began.elapsed() < LONGEST_TURN {
        tokio::time::sleep(REFRESH).await;
        if node.is_writing.load(Ordering::Relaxed) {
            continue;
        }
        let exists = Compare::version(space.key(&name), CompareOp::Greater, 0);
        let _ = space.write(Pace::SMALL, vec![exists], vec![space.put(&name, "")], []).await;
    }
}
