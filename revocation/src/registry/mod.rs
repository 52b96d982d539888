//! The handle through which the rest of the gateway changes and reads credentials.

mod agents;
#[cfg(feature = "fleet")]
mod fleet;
mod overview;
mod reads;
mod revoke;
mod trust;

use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use drawbridge_certs::Timestamp;
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, oneshot, watch};

pub use self::overview::AgentOverview;
pub use self::reads::Filter;
use crate::actor::{self, Command, Decide, Inbox, Progress, Reply, Settled, Verdict};
use crate::audit::{AuditHead, Caller, Cause, MENTIONS_PER_EVENT};
use crate::draft::Draft;
use crate::fence::Fence;
use crate::index::Index;
use crate::ledger::Ledger;
use crate::nodes::{Confirmation, FleetError, FleetStatus};
use crate::store::{OpenError, Store, StoreError};

/// Commands in each of the two queues. Further callers wait their turn.
const QUEUE_LENGTH: usize = 4096;
/// Closing a connection takes microseconds. This only keeps a stuck worker from hanging a caller.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Clone)]
pub struct Registry(Arc<Shared>);

struct Shared {
    store: Arc<Store>,
    index: Arc<Index>,
    inbox: Arc<Inbox>,
    withdrawal_places: Arc<Semaphore>,
    grant_places: Arc<Semaphore>,
    progress: watch::Receiver<Progress>,
    thread: Mutex<Option<JoinHandle<()>>>,
    fence: Arc<Fence>,
    #[cfg(feature = "fleet")]
    node: std::sync::OnceLock<Arc<crate::fleet::Node>>,
}

/// The way back to a caller, and its place in the queue. The place travels with the command, so a
/// caller that gives up still counts.
struct Answer<T, E>(Arc<(Waiting<T, E>, OwnedSemaphorePermit)>);
type Waiting<T, E> = Mutex<Option<oneshot::Sender<(Result<T, E>, Settled)>>>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Effect {
    Apply,
    DryRun,
}

#[derive(Debug, Default)]
pub struct Withdrawn<T> {
    pub outcome: T,
    /// In a fleet, on all the nodes that confirmed.
    pub connections_closed: usize,
    pub fleet: Option<Arc<Confirmation>>,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum CommitError<E> {
    #[error("{0}")]
    Refused(E),
    #[error("the store cannot be written ({0}); nothing was changed")]
    NotGranted(StoreError),
    #[error(
        "the change is in force, but is not on disk ({0}), so it is not durable yet and a restart would undo it; the gateway keeps trying, so repeat the command until it succeeds"
    )]
    NotDurable(StoreError),
    #[error("the change is on disk, but some connections have not closed yet")]
    StillClosing,
    #[error("the gateway is shutting down")]
    Stopped,
    #[error(transparent)]
    Fleet(FleetError),
}

#[derive(Clone, Copy)]
enum Queue {
    Withdrawals,
    Grants,
}

impl Registry {
    /// Loads the index and starts the actor.
    pub fn start(store: Store) -> Result<Self, OpenError> {
        Self::spawn(Ledger::load(store)?, Arc::default(), Arc::new(Fence::for_ever()), actor::run)
    }

    fn spawn(
        ledger: Ledger,
        inbox: Arc<Inbox>,
        fence: Arc<Fence>,
        run: impl FnOnce(Ledger, &Inbox, &watch::Sender<Progress>) + Send + 'static,
    ) -> Result<Self, OpenError> {
        let (store, index) = (Arc::clone(&ledger.store), Arc::clone(&ledger.index));
        let (report, progress) =
            watch::channel(Progress { head: ledger.head, fault: None, shortage: None });
        let actor_inbox = Arc::clone(&inbox);
        let thread = std::thread::Builder::new().name("registry".to_owned());
        let thread = thread.spawn(move || run(ledger, &actor_inbox, &report));
        Ok(Self(Arc::new(Shared {
            store,
            index,
            inbox,
            withdrawal_places: Arc::new(Semaphore::new(QUEUE_LENGTH)),
            grant_places: Arc::new(Semaphore::new(QUEUE_LENGTH)),
            progress,
            thread: Mutex::new(Some(thread.map_err(|error| OpenError::Io(error.to_string()))?)),
            fence,
            #[cfg(feature = "fleet")]
            node: std::sync::OnceLock::new(),
        })))
    }

    /// Settles the commands that are queued, and ends the actor.
    pub fn stop(&self) {
        self.0.inbox.post(|queues| queues.closed = true);
        if let Some(thread) = self.0.thread.lock().take() {
            let _ = thread.join();
        }
    }

    /// Completes when the actor has ended. Nothing can be revoked after that.
    pub async fn stopped(&self) {
        let _ = self.0.progress.clone().wait_for(|_| false).await;
    }

    pub fn index(&self) -> &Index {
        &self.0.index
    }

    pub fn fence(&self) -> &Arc<Fence> {
        &self.0.fence
    }

    /// `None` on a single node.
    pub fn fleet_status(&self) -> Option<FleetStatus> {
        #[cfg(feature = "fleet")]
        if let Some(node) = self.0.node.get() {
            return Some(node.status());
        }
        None
    }

    pub fn audit_head(&self) -> AuditHead {
        self.0.progress.borrow().head
    }

    /// Why the store cannot be written, if it cannot: a write has failed, the disk hangs, or it was
    /// full and has no room yet.
    pub fn fault(&self) -> Option<StoreError> {
        self.unsaved().or_else(|| self.0.progress.borrow().shortage.clone())
    }

    /// Why the store may lack changes that are in force, if it may. A disk can be full without that.
    pub fn unsaved(&self) -> Option<StoreError> {
        self.0.progress.borrow().fault.clone().or_else(|| self.0.store.stall())
    }

    /// Runs a command that gives access. It takes effect only once it is on disk. In a fleet it
    /// returns once every node that serves has it too.
    pub async fn grant<T: Send + 'static, E: Send + 'static>(
        &self,
        cause: Cause,
        decide: impl FnOnce(&mut Draft<'_>) -> Result<T, E> + Send + 'static,
    ) -> Result<T, CommitError<E>> {
        let (outcome, settled) = self.run(Queue::Grants, Effect::Apply, cause, decide).await?;
        settled.committed.map(|()| outcome).map_err(CommitError::NotGranted)
    }

    /// Runs a command that takes access away. It takes effect at once, whatever the disk does, and
    /// succeeds once it is on disk and the connections that it ended are closed. One that has to wait
    /// is decided more than once, so it must change nothing but its draft.
    pub async fn withdraw<T: Send + 'static, E: Send + 'static>(
        &self,
        cause: Cause,
        decide: impl FnOnce(&mut Draft<'_>) -> Result<T, E> + Clone + Send + 'static,
    ) -> Result<Withdrawn<T>, CommitError<E>> {
        let command = |answer: Answer<T, E>| {
            let again = Box::new(move || answer.of(Effect::Apply, decide.clone()));
            Command { cause, decide: again(), again: Some(again) }
        };
        let (outcome, settled) = self.submit(Queue::Withdrawals, command).await?;
        let closed = tokio::time::timeout(CLOSE_TIMEOUT, async {
            // They close in order, so starting with the last takes one wake-up instead of one each.
            for attached in settled.closing.iter().rev() {
                attached.wait().await;
            }
        });
        let closed = closed.await;
        settled.committed.map_err(CommitError::NotDurable)?;
        closed.map_err(|_| CommitError::StillClosing)?;
        let fleet = settled.fleet.and_then(Result::ok);
        Ok(Withdrawn { outcome, connections_closed: settled.severed, fleet })
    }

    /// Runs a command and drops its changes. It sees changes that the disk has not taken yet.
    pub async fn inspect<T: Send + 'static, E: Send + 'static>(
        &self,
        decide: impl FnOnce(&mut Draft<'_>) -> Result<T, E> + Send + 'static,
    ) -> Result<T, CommitError<E>> {
        let cause = Caller::new("gateway", "inspection").into();
        Ok(self.run(Queue::Withdrawals, Effect::DryRun, cause, decide).await?.0)
    }

    /// Removes records that have been dead for `retention`, and returns how many.
    pub async fn purge(&self, retention: Duration) -> Result<usize, CommitError<StoreError>> {
        let cutoff = Timestamp::now() - retention;
        let candidates = self.ids_where(move |record| record.is_dead_since(cutoff)).await;
        let mut purged = 0;
        for chunk in candidates.map_err(CommitError::Refused)?.chunks(MENTIONS_PER_EVENT) {
            let chunk = chunk.to_vec();
            let cause = Caller::new("gateway", "retention").into();
            purged += self.grant(cause, move |draft| draft.purge(&chunk, cutoff)).await?;
        }
        Ok(purged)
    }

    /// Runs a command that is decided once.
    async fn run<T: Send + 'static, E: Send + 'static>(
        &self,
        queue: Queue,
        effect: Effect,
        cause: Cause,
        decide: impl FnOnce(&mut Draft<'_>) -> Result<T, E> + Send + 'static,
    ) -> Result<(T, Settled), CommitError<E>> {
        let command = |answer: Answer<T, E>| Command {
            cause,
            decide: answer.of(effect, decide),
            again: None,
        };
        self.submit(queue, command).await
    }

    async fn submit<T, E>(
        &self,
        queue: Queue,
        command: impl FnOnce(Answer<T, E>) -> Command,
    ) -> Result<(T, Settled), CommitError<E>> {
        let places = match queue {
            Queue::Withdrawals => &self.0.withdrawal_places,
            Queue::Grants => &self.0.grant_places,
        };
        let place = Arc::clone(places).acquire_owned().await.map_err(|_| CommitError::Stopped)?;
        let (caller, answered) = oneshot::channel();
        let command = command(Answer(Arc::new((Mutex::new(Some(caller)), place))));
        self.0.inbox.post(|queues| match queue {
            _ if queues.closed => {}
            Queue::Withdrawals => queues.withdrawals.push(command),
            Queue::Grants => queues.grants.push_back(command),
        });
        let (outcome, settled) = answered.await.map_err(|_| CommitError::Stopped)?;
        // It comes before a refusal, which a node that is out of touch has no grounds for.
        if let Some(Err(error)) = settled.fleet {
            return Err(CommitError::Fleet(error));
        }
        Ok((outcome.map_err(CommitError::Refused)?, settled))
    }
}

impl<T: Send + 'static, E: Send + 'static> Answer<T, E> {
    /// A decision that answers the caller, unless an earlier one has.
    fn of(
        &self,
        effect: Effect,
        decide: impl FnOnce(&mut Draft<'_>) -> Result<T, E> + Send + 'static,
    ) -> Decide {
        let shared = Arc::clone(&self.0);
        Box::new(move |draft: &mut Draft<'_>| {
            let outcome = decide(draft);
            let keep = outcome.is_ok() && effect == Effect::Apply;
            let reply: Reply = Box::new(move |settled| {
                drop(shared.0.lock().take().map(|caller| caller.send((outcome, settled))));
            });
            (if keep { Verdict::Keep } else { Verdict::Discard }, reply)
        })
    }
}
