//! Whose each MCP task is. An origin may serve a task to whoever names it, and only one origin has it.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use dashmap::DashMap;
use drawbridge_certs::Sha256;

use crate::code::Code;
use crate::request::{Refusal, Route};

#[derive(Default)]
pub(crate) struct TaskOwners {
    /// How many bindings there are under each of [`keys`].
    bindings: DashMap<Sha256, usize>,
    /// Spares other requests the look-up while there is none.
    count: AtomicUsize,
}

/// Binds a task for as long as it is kept.
pub(crate) struct TaskBinding(Arc<TaskOwners>, [Sha256; 3]);

impl TaskOwners {
    /// An origin that numbers tasks within each session can give two agents the same id.
    pub(crate) fn bind(self: &Arc<Self>, task: &str, origin: Sha256, owner: Sha256) -> TaskBinding {
        let keys = keys(task, origin, owner);
        for key in keys {
            *self.bindings.entry(key).or_default() += 1;
        }
        self.count.fetch_add(1, Ordering::Relaxed);
        TaskBinding(Arc::clone(self), keys)
    }

    pub(super) fn has_any(&self, route: &Route) -> bool {
        self.count.load(Ordering::Relaxed) > 0
            && route.origin_ids.iter().any(|origin| self.bindings.contains_key(origin))
    }

    /// Which of the route's origins holds the task, if this node has seen it begin.
    pub(super) fn origin_of(
        &self,
        task: &str,
        route: &Route,
        owner: Sha256,
    ) -> Result<Option<usize>, Refusal> {
        let mut is_anothers = false;
        for (index, origin) in route.origin_ids.iter().enumerate() {
            let [_, is_known, is_own] =
                keys(task, *origin, owner).map(|key| self.bindings.contains_key(&key));
            if is_own {
                return Ok(Some(index));
            }
            is_anothers |= is_known;
        }
        if is_anothers {
            Err(Refusal::new(Code::TaskUnknown, "this agent has no such task"))
        } else {
            Ok(None)
        }
    }
}

impl Drop for TaskBinding {
    fn drop(&mut self) {
        self.0.count.fetch_sub(1, Ordering::Relaxed);
        for key in &self.1 {
            self.0.bindings.remove_if_mut(key, |_, count| {
                *count -= 1;
                *count == 0
            });
        }
    }
}

/// The origin, its task, and that task of this owner.
fn keys(task: &str, origin: Sha256, owner: Sha256) -> [Sha256; 3] {
    let task = Sha256::of_parts(&[&origin.0, task.as_bytes()]);
    [origin, task, Sha256::of_parts(&[&task.0, &owner.0])]
}
