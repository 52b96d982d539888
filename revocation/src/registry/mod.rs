//! The handle through which the rest of the gateway changes and reads credentials.

mod reads;
mod revoke;

use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use drawbridge_certs::Timestamp;
use parking_lot::Mutex;
use tokio::sync::{Semaphore, oneshot, watch};

pub use self::reads::Filter;
use crate::actor::{self, Command, Inbox, Progress, Reply, Settled, Verdict};
use crate::audit::{AuditHead, Caller, Cause, MENTIONS_PER_EVENT};
use crate::decide::{Rescope, ScopeError};
use crate::draft::Draft;
use crate::index::Index;
use crate::ledger::Ledger;
use crate::record::Record;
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
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Effect {
    Apply,
    DryRun,
}

#[derive(Debug, Default)]
pub struct Withdrawn<T> {
    pub outcome: T,
    pub connections_closed: usize,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum CommitError<E> {
    #[error("{0}")]
    Refused(E),
    #[error("the store cannot be written ({0}); nothing was changed")]
    NotGranted(StoreError),
    #[error(
        "the change is in force, but is not on disk ({0}) and a restart would undo it; the gateway keeps trying, so repeat the command until it succeeds"
    )]
    NotDurable(StoreError),
    #[error("the change is on disk, but some connections have not closed yet")]
    StillClosing,
    #[error("the gateway is shutting down")]
    Stopped,
}

#[derive(Clone, Copy)]
enum Queue {
    Withdrawals,
    Grants,
}

impl Registry {
    /// Loads the index and starts the actor.
    pub fn start(store: Store) -> Result<Self, OpenError> {
        let ledger = Ledger::load(store)?;
        let (store, index) = (Arc::clone(&ledger.store), Arc::clone(&ledger.index));
        let (report, progress) = watch::channel(Progress { head: ledger.head, fault: None });
        let inbox = Arc::new(Inbox::default());
        let actor_inbox = Arc::clone(&inbox);
        let thread = std::thread::Builder::new().name("registry".to_owned());
        let thread = thread.spawn(move || actor::run(ledger, &actor_inbox, &report));
        Ok(Self(Arc::new(Shared {
            store,
            index,
            inbox,
            withdrawal_places: Arc::new(Semaphore::new(QUEUE_LENGTH)),
            grant_places: Arc::new(Semaphore::new(QUEUE_LENGTH)),
            progress,
            thread: Mutex::new(Some(thread.map_err(|error| OpenError::Io(error.to_string()))?)),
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

    pub fn audit_head(&self) -> AuditHead {
        self.0.progress.borrow().head
    }

    /// Why the store cannot be written, if it cannot.
    pub fn fault(&self) -> Option<StoreError> {
        self.0.progress.borrow().fault.clone()
    }

    /// Runs a command that gives access. It takes effect only once it is on disk.
    pub async fn grant<T: Send + 'static, E: Send + 'static>(
        &self,
        cause: Cause,
        decide: impl FnOnce(&mut Draft<'_>) -> Result<T, E> + Send + 'static,
    ) -> Result<T, CommitError<E>> {
        let (outcome, settled) = self.run(Queue::Grants, Effect::Apply, cause, decide).await?;
        settled.committed.map(|()| outcome).map_err(CommitError::NotGranted)
    }

    /// Runs a command that takes access away. It takes effect at once, whatever the disk does, and
    /// succeeds once it is on disk and the connections that it ended are closed.
    pub async fn withdraw<T: Send + 'static, E: Send + 'static>(
        &self,
        cause: Cause,
        decide: impl FnOnce(&mut Draft<'_>) -> Result<T, E> + Send + 'static,
    ) -> Result<Withdrawn<T>, CommitError<E>> {
        let (outcome, settled) = self.run(Queue::Withdrawals, Effect::Apply, cause, decide).await?;
        let closed = tokio::time::timeout(CLOSE_TIMEOUT, async {
            for attached in settled.closing.iter() {
                attached.wait().await;
            }
        });
        let closed = closed.await;
        settled.committed.map_err(CommitError::NotDurable)?;
        closed.map_err(|_| CommitError::StillClosing)?;
        Ok(Withdrawn { outcome, connections_closed: settled.severed })
    }

    /// Runs a command and drops its changes. It sees changes that the disk has not taken yet.
    pub async fn inspect<T: Send + 'static, E: Send + 'static>(
        &self,
        decide: impl FnOnce(&mut Draft<'_>) -> Result<T, E> + Send + 'static,
    ) -> Result<T, CommitError<E>> {
        let cause = Caller::new("gateway", "inspection").into();
        Ok(self.run(Queue::Withdrawals, Effect::DryRun, cause, decide).await?.0)
    }

    /// What goes is gone at once, whatever the disk does. What is added counts after its commit.
    pub async fn set_scopes(
        &self,
        cause: Cause,
        wanted: Rescope,
    ) -> Result<Record, CommitError<ScopeError>> {
        let kept = wanted.clone();
        self.withdraw(cause.clone(), move |draft| draft.narrow_scopes(&kept)).await?;
        self.grant(cause, move |draft| {
            draft.widen_scopes(&wanted)?;
            Ok(draft.find(wanted.serial, wanted.issuer)?)
        })
        .await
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

    async fn run<T: Send + 'static, E: Send + 'static>(
        &self,
        queue: Queue,
        effect: Effect,
        cause: Cause,
        decide: impl FnOnce(&mut Draft<'_>) -> Result<T, E> + Send + 'static,
    ) -> Result<(T, Settled), CommitError<E>> {
        let places = match queue {
            Queue::Withdrawals => &self.0.withdrawal_places,
            Queue::Grants => &self.0.grant_places,
        };
        // The place travels with the command, so a caller that gives up still counts.
        let place = Arc::clone(places).acquire_owned().await.map_err(|_| CommitError::Stopped)?;
        let (answer, answered) = oneshot::channel();
        let decide = Box::new(move |draft: &mut Draft<'_>| {
            let outcome = decide(draft);
            let keep = outcome.is_ok() && effect == Effect::Apply;
            let reply: Reply =
                Box::new(move |settled| drop((answer.send((outcome, settled)), place)));
            (if keep { Verdict::Keep } else { Verdict::Discard }, reply)
        });
        let command = Command { cause, decide };
        self.0.inbox.post(|queues| match queue {
            _ if queues.closed => {}
            Queue::Withdrawals => queues.withdrawals.push(command),
            Queue::Grants => queues.grants.push_back(command),
        });
        let (outcome, settled) = answered.await.map_err(|_| CommitError::Stopped)?;
        Ok((outcome.map_err(CommitError::Refused)?, settled))
    }
}
