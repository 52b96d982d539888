//! What the actor and the fleet's background tasks share.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::time::Duration;

use etcd_client::{Compare, TxnOp, WatchOptions};
use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio::sync::{Notify, mpsc, watch};
use tokio_util::task::TaskTracker;

use super::census::{Census, Waiter};
use super::etcd::Pace;
use super::lease::Lease;
use super::log::{Mark, Position};
use super::space::{HEAD, Space};
use super::{Settings, random_id};
use crate::actor::Inbox;
use crate::fence::Fence;
use crate::nodes::FleetStatus;
use crate::store::Store;

/// After a watch has failed. Until there is a new one, renewals find the new commits.
const REWATCH: Duration = Duration::from_millis(200);

pub(crate) struct Node {
    pub(crate) inbox: Arc<Inbox>,
    pub(crate) fence: Arc<Fence>,
    pub(super) id: String,
    /// Tells this run of the process from every other, even of a copied data directory.
    pub(super) process: u64,
    pub(super) settings: Settings,
    pub(super) space: Space,
    pub(super) store: Arc<Store>,
    pub(super) runtime: Handle,
    /// What is on disk and in the index.
    pub(super) applied: watch::Sender<Applied>,
    /// The same, once the connections that it ended are closed.
    pub(super) settled: watch::Sender<Applied>,
    /// The newest head that has been heard of.
    pub(super) heard: watch::Sender<Mark>,
    pub(super) lease: Mutex<Lease>,
    pub(super) renew_now: Notify,
    pub(super) report_now: Notify,
    pub(super) census: watch::Sender<Option<Arc<Census>>>,
    /// Each waiter holds places in the command queues, which bounds this.
    pub(super) waiters: mpsc::UnboundedSender<Waiter>,
    pub(super) uncommitted: AtomicUsize,
    /// Whether the actor is waiting for its disk, and so should not hold up the others.
    pub(super) is_writing: AtomicBool,
}

#[derive(Clone, Default)]
pub(super) struct Applied {
    pub(super) position: Position,
    /// What this node may tell the others that it has.
    pub(super) mark: Mark,
    /// The latest commits that ended connections here, and how many.
    pub(super) closed: Vec<(u64, usize)>,
    pub(super) closing: Arc<[TaskTracker]>,
}

impl Node {
    pub(super) fn new(
        settings: &Settings,
        id: &str,
        store: Arc<Store>,
        runtime: Handle,
        waiters: mpsc::UnboundedSender<Waiter>,
    ) -> Self {
        Self {
            inbox: Arc::default(),
            fence: Arc::new(Fence::closed()),
            id: id.to_owned(),
            process: random_id(),
            settings: settings.clone(),
            space: Space::new(settings, id),
            store,
            runtime,
            applied: watch::Sender::default(),
            settled: watch::Sender::default(),
            heard: watch::Sender::default(),
            lease: Mutex::default(),
            renew_now: Notify::new(),
            report_now: Notify::new(),
            census: watch::Sender::default(),
            waiters,
            uncommitted: AtomicUsize::new(0),
            is_writing: AtomicBool::new(false),
        }
    }

    pub(crate) fn status(&self) -> FleetStatus {
        let (own, census) = (self.position(), self.census.borrow().clone());
        FleetStatus {
            id: self.id.clone(),
            node: self.settings.name.clone(),
            serving: self.fence.is_open(),
            problem: self.problem().map(|problem| problem.to_string()),
            commit: own.mark.number,
            lag: self.heard.borrow().number.saturating_sub(own.mark.number),
            log_bytes: own.bytes,
            uncommitted: self.uncommitted.load(Ordering::Relaxed),
            as_of: census.as_ref().map(|census| census.at),
            nodes: census.map(|census| census.nodes()).unwrap_or_default(),
        }
    }

    pub(super) fn position(&self) -> Position {
        self.applied.borrow().position
    }

    /// Makes the actor read the log if it is behind `head`.
    pub(super) fn hear(&self, head: Mark) {
        // The watch and the reads overtake each other.
        self.heard.send_if_modified(|heard| std::mem::replace(heard, head.max(*heard)) < head);
        if head > self.position().mark {
            self.nudge();
        }
    }

    pub(super) fn nudge(&self) {
        self.inbox.post(|queues| queues.nudged = true);
    }

    /// For a write that someone will make again if this one fails.
    pub(super) fn write_later(self: &Arc<Self>, conditions: Vec<Compare>, changes: Vec<TxnOp>) {
        let node = Arc::clone(self);
        self.runtime.spawn(async move {
            let _ = node.space.write(Pace::SMALL, conditions, changes, []).await;
        });
    }

    /// Passes on what is applied once its connections are closed.
    pub(super) async fn settle(self: Arc<Self>) {
        let mut applied = self.applied.subscribe();
        loop {
            let latest = applied.borrow_and_update().clone();
            for attached in latest.closing.iter() {
                attached.wait().await;
            }
            self.settled.send_replace(latest);
            self.extend_fence();
            self.report_now.notify_one();
            if applied.changed().await.is_err() {
                return;
            }
        }
    }

    /// The watch only makes the node quick. Nothing rests on it, since it can lag or lose events
    /// without a sign.
    pub(super) async fn watch_head(self: Arc<Self>) {
        let (space, mut current) = (&self.space, self.space.etcd.current.subscribe());
        loop {
            let member = *current.borrow_and_update();
            let watching = async {
                let mut client = space.etcd.client(member).await?;
                let mut events = client.watch(space.key(HEAD), None::<WatchOptions>).await?;
                while let Some(news) = events.message().await?.filter(|news| !news.canceled()) {
                    match news.events().last().and_then(etcd_client::Event::kv) {
                        Some(head) => _ = space.open(head).map(|it: Position| self.hear(it.mark)),
                        // The watch has begun, and what came before it is not sent.
                        None => self.renew_now.notify_one(),
                    }
                }
                Ok::<_, etcd_client::Error>(())
            };
            tokio::select! {
                _ = watching => tokio::time::sleep(REWATCH).await,
                _ = current.changed() => {}
            }
        }
    }
}
