//! Whose each MCP task is. Outside a session an origin cannot tell, and only one origin has it.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use dashmap::DashMap;
use drawbridge_certs::Sha256;

use crate::code::Code;
use crate::request::{Refusal, Route};

/// By a digest of origin and task: the owner. An entry lasts as long as its [`TaskBinding`].
#[derive(Default)]
pub(crate) struct TaskOwners {
    by_task: DashMap<Sha256, Sha256>,
    /// The map's own count takes a lock for each shard.
    count: AtomicUsize,
}

pub(crate) struct TaskBinding {
    owners: Arc<TaskOwners>,
    key: Sha256,
}

impl TaskOwners {
    /// `None` if the task has an owner already.
    pub(crate) fn bind(
        self: &Arc<Self>,
        task: &str,
        origin: Sha256,
        owner: Sha256,
    ) -> Option<TaskBinding> {
        let key = key(task, origin);
        let dashmap::Entry::Vacant(entry) = self.by_task.entry(key) else { return None };
        entry.insert(owner);
        self.count.fetch_add(1, Ordering::Relaxed);
        Some(TaskBinding { owners: Arc::clone(self), key })
    }

    pub(super) fn is_empty(&self) -> bool {
        self.count.load(Ordering::Relaxed) == 0
    }

    /// Which of the route's origins holds the task, if this node has seen it begin.
    pub(super) fn origin_of(
        &self,
        task: &str,
        route: &Route,
        owner: Sha256,
    ) -> Result<Option<usize>, Refusal> {
        let owners: Vec<_> = route
            .origin_ids
            .iter()
            .map(|id| self.by_task.get(&key(task, *id)).map(|it| *it))
            .collect();
        match owners.iter().position(|it| *it == Some(owner)) {
            None if owners.iter().any(Option::is_some) => {
                Err(Refusal::new(Code::TaskUnknown, "this agent has no such task"))
            }
            origin => Ok(origin),
        }
    }
}

impl Drop for TaskBinding {
    fn drop(&mut self) {
        self.owners.by_task.remove(&self.key);
        self.owners.count.fetch_sub(1, Ordering::Relaxed);
    }
}

fn key(task: &str, origin: Sha256) -> Sha256 {
    Sha256::of_parts(&[&origin.0, task.as_bytes()])
}
