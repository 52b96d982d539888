//! Revoking stops the work. Closing a socket does not cancel a call that is part of a session, so
//! the gateway remembers each agent's sessions, calls and tasks, and tells the origin to end them.
//!
//! `watch` fills the `table` from requests and responses. A thread of its own, `stopper`, has
//! `review` go through it whenever a credential changes, and sends what that finds. The cut of a
//! connection never waits for any of this.

mod review;
mod stopper;
mod table;
mod watch;

use std::io;
use std::pin::Pin;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use bytes::Bytes;
use drawbridge_certs::Sha256;
use drawbridge_revocation::{Live, Registry};
use http::{Request, Response};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::{broadcast, mpsc, oneshot};

pub(super) use self::review::{Fate, follow};
use self::stopper::Batch;
use self::table::Table;
pub(crate) use self::watch::Watch;
use super::assertion::Signer;
use super::stdio::Servers;
use crate::net::wire::Outbox;
use crate::policy::{Policies, TaskOwners};

/// How long `revoke` waits for the origins' answers.
const PATIENCE: Duration = Duration::from_secs(1);
/// Reviews whose outcome a waiting command can still learn.
const REMEMBERED_BATCHES: usize = 1024;
/// Commands that wait for the stopper's thread.
const QUEUE_LENGTH: usize = 1024;

/// An upstream's way of cancelling work.
pub(crate) trait Destination: Send + Sync {
    /// The same across reloads, for as long as it is the same server.
    fn id(&self) -> Sha256;

    /// Sends a request of the gateway's own, in the name of `caller`.
    fn send<'a>(
        &'a self,
        request: Request<Bytes>,
        caller: &'a Arc<Live>,
        signer: &'a Signer,
        outbox: &'a Rc<Outbox>,
    ) -> Answering<'a>;
}

/// `None` if there was no answer.
pub(crate) type Answering<'a> = Pin<Box<dyn Future<Output = Option<Response<Bytes>>> + 'a>>;

/// What a review goes by.
pub(crate) struct Routing {
    pub(crate) policies: Arc<Policies>,
    /// By route.
    pub(crate) destinations: Vec<Vec<Arc<dyn Destination>>>,
    pub(crate) servers: Arc<Servers>,
}

pub(crate) struct Work {
    table: Table,
    tasks: Arc<TaskOwners>,
    routing: Mutex<Arc<Routing>>,
    /// Asks for a review, though no credential has changed since the last.
    is_due: AtomicBool,
    orders: mpsc::Sender<Order>,
    batches: broadcast::Sender<Arc<Batch>>,
}

/// Asks for a review now, and is answered once its requests have been started.
type Order = oneshot::Sender<()>;

/// Counts what is stopped from the moment it is made.
pub struct Stopping {
    orders: mpsc::Sender<Order>,
    batches: broadcast::Receiver<Arc<Batch>>,
}

/// What the origins were told to end.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stopped {
    /// Tasks are counted as calls.
    pub calls: usize,
    pub sessions: usize,
    /// Calls and sessions for which the origin has refused, or has not answered yet.
    pub unconfirmed: usize,
}

impl Work {
    /// Also starts the stopper's thread, which ends when the result is dropped.
    pub(crate) fn start(
        routing: Routing,
        tasks: Arc<TaskOwners>,
        registry: Registry,
        signer: Arc<Signer>,
    ) -> io::Result<Arc<Self>> {
        let (orders, inbox) = mpsc::channel(QUEUE_LENGTH);
        let work = Arc::new(Self {
            table: Table::default(),
            tasks,
            routing: Mutex::new(routing.into()),
            is_due: AtomicBool::new(false),
            orders,
            batches: broadcast::Sender::new(REMEMBERED_BATCHES),
        });
        stopper::start(Arc::downgrade(&work), inbox, registry, signer).map(|()| work)
    }

    pub(crate) fn reconfigure(&self, routing: Routing) {
        *self.routing.lock() = routing.into();
        self.is_due.store(true, Ordering::SeqCst);
    }

    pub(crate) fn stopping(&self) -> Stopping {
        Stopping { orders: self.orders.clone(), batches: self.batches.subscribe() }
    }
}

impl Stopping {
    /// To be called once the withdrawal is in force. Waits up to a second for the origins.
    pub async fn finish(mut self) -> Stopped {
        let deadline = tokio::time::Instant::now() + PATIENCE;
        let (started, reviewed) = oneshot::channel();
        let review = async {
            let _ = self.orders.send(started).await;
            reviewed.await
        };
        let _ = tokio::time::timeout_at(deadline, review).await;
        let mut batches = Vec::new();
        for _ in 0..self.batches.len() {
            batches.extend(self.batches.try_recv());
        }
        let mut stopped = Stopped::default();
        for batch in &batches {
            let _ = tokio::time::timeout_at(deadline, batch.requests.wait()).await;
        }
        for Stopped { calls, sessions, unconfirmed } in batches.iter().map(|it| *it.outcome.lock())
        {
            stopped.calls += calls;
            stopped.sessions += sessions;
            stopped.unconfirmed += unconfirmed;
        }
        stopped
    }
}
