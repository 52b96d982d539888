//! What each agent holds of the gateway, so that one of them cannot take it from the others.

use std::cell::{Cell, OnceCell};
use std::num::NonZeroUsize;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use dashmap::DashMap;
use drawbridge_certs::Sha256;

use super::Config;

/// By default an agent gets one socket in this many toward its clients, and as many toward origins.
const SOCKET_SHARE: usize = 3;
/// Enough for real use, however few connections the gateway takes in all.
const MIN_SOCKETS: usize = 32;
/// A request this small is served even when other agents have used up the total.
const ALWAYS_BUFFERED: usize = 64 << 10;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Resource {
    Connection,
    Stream,
    OriginSocket,
    BufferedBytes,
}

#[derive(Clone, Copy)]
pub(crate) enum Exceeded {
    /// With the key in `[agent_limits]`.
    Own(&'static str),
    Total,
}

/// The accounts of the agents that hold anything, shared by all workers.
pub(crate) struct Budgets {
    by_owner: DashMap<Sha256, Arc<Counters>>,
    buffered: AtomicUsize,
    sockets: usize,
}

type Counters = [AtomicUsize; 4];

/// One worker's hold on an agent's counters. The last hold removes them.
pub(crate) struct Account {
    owner: Sha256,
    counters: Arc<Counters>,
    budgets: Arc<Budgets>,
}

/// What one connection or exchange has taken. Dropping it gives all of that back.
#[derive(Default)]
pub(super) struct Usage {
    /// Anonymous clients have none: they share a budget of their own.
    pub(super) account: OnceCell<Rc<Account>>,
    held: [Cell<usize>; 4],
}

impl Budgets {
    pub(super) fn new(sockets: usize) -> Self {
        Self { by_owner: DashMap::new(), buffered: AtomicUsize::new(0), sockets }
    }

    pub(super) fn account(self: &Arc<Self>, owner: Sha256) -> Rc<Account> {
        let counters = Arc::clone(&self.by_owner.entry(owner).or_default());
        Rc::new(Account { owner, counters, budgets: Arc::clone(self) })
    }

    /// The limit, and its key.
    fn limit(&self, resource: Resource, config: &Config) -> (usize, &'static str) {
        let limits = &config.agent_limits;
        let or_share = |set: Option<NonZeroUsize>, all: usize| {
            set.map_or((all / SOCKET_SHARE).max(MIN_SOCKETS), NonZeroUsize::get)
        };
        match resource {
            Resource::Connection => {
                let all = self.sockets.min(config.limits.connections.get());
                (or_share(limits.connections, all), "connections")
            }
            Resource::Stream => (limits.streams.get(), "streams"),
            Resource::OriginSocket => {
                (or_share(limits.origin_sockets, self.sockets), "origin_sockets")
            }
            Resource::BufferedBytes => (limits.buffered.as_usize(), "buffered"),
        }
    }
}

impl Account {
    pub(super) fn is_of(&self, owner: Sha256) -> bool {
        self.owner == owner
    }
}

impl Usage {
    pub(super) fn holds(&self, resource: Resource) -> usize {
        self.held[resource as usize].get()
    }

    pub(super) fn take(
        &self,
        resource: Resource,
        amount: usize,
        config: &Config,
    ) -> Result<(), Exceeded> {
        let held = &self.held[resource as usize];
        held.update(|held| held + amount);
        let Some(account) = self.account.get() else { return Ok(()) };
        let add = |counter: &AtomicUsize| counter.fetch_add(amount, Ordering::Relaxed) + amount;
        let (limit, key) = account.budgets.limit(resource, config);
        let is_over_own = add(&account.counters[resource as usize]) > limit;
        let is_over_total = resource == Resource::BufferedBytes
            && add(&account.budgets.buffered) > config.agent_limits.buffered_total.as_usize()
            && held.get() > ALWAYS_BUFFERED;
        if !is_over_own && !is_over_total {
            return Ok(());
        }
        self.give_back(resource, amount);
        Err(if is_over_own { Exceeded::Own(key) } else { Exceeded::Total })
    }

    pub(super) fn give_back(&self, resource: Resource, amount: usize) {
        let amount = amount.min(self.holds(resource));
        self.held[resource as usize].update(|held| held - amount);
        if let (Some(account), 1..) = (self.account.get(), amount) {
            account.counters[resource as usize].fetch_sub(amount, Ordering::Relaxed);
            if resource == Resource::BufferedBytes {
                account.budgets.buffered.fetch_sub(amount, Ordering::Relaxed);
            }
        }
    }
}

impl Drop for Usage {
    fn drop(&mut self) {
        use Resource::{BufferedBytes, Connection, OriginSocket, Stream};
        for resource in [Connection, Stream, OriginSocket, BufferedBytes] {
            self.give_back(resource, usize::MAX);
        }
    }
}

impl Drop for Account {
    fn drop(&mut self) {
        // Let go first: of two holds that end at once, one must see that it was the last.
        drop(std::mem::take(&mut self.counters));
        self.budgets
            .by_owner
            .remove_if(&self.owner, |_, counters| Arc::strong_count(counters) == 1);
    }
}
