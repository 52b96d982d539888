//! The writer's thread in a fleet: it follows the log, and takes turns to add to it.

mod follow;
mod lead;

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use drawbridge_certs::Timestamp;
use tokio::runtime::Runtime;
use tokio::sync::{mpsc, watch};

use super::carry::{self, Carried};
use super::census::Waiter;
use super::lease::{RollCall, Source};
use super::log::{Mark, Position};
use super::node::Applied;
use super::replica::{POSITION, Replica, stored};
use super::{Node, Problem, Settings, random_id};
use crate::actor::{Command, Progress, TICK, announce};
use crate::changes::Changes;
use crate::ledger::Ledger;
use crate::nodes::FleetError;
use crate::pending::{Origin, Pending, decide, settled};
use crate::store::StoreError;

/// How often the actor looks for new withdrawals while it waits for etcd.
const ATTENTION: Duration = Duration::from_millis(50);
const AFTER_FAILURE: Duration = Duration::from_millis(250);
/// How long a node that is stopping still tries to commit what it has been given.
const LAST_EFFORT: Duration = Duration::from_secs(3);
/// The first node commits an expiry this long after it is due, the second after twice that, and
/// so on. The edge keeps the deadline itself, so this only gathers them into fewer commits.
const EXPIRY_DELAY: Duration = Duration::from_millis(250);

/// An actor that has no thread yet.
pub(crate) struct Prepared {
    node: Arc<Node>,
    runtime: Runtime,
    waiters: mpsc::UnboundedReceiver<Waiter>,
    carried: Option<Carried>,
}

struct Actor<'a> {
    node: Arc<Node>,
    replica: Replica,
    pending: Pending,
    grants: Vec<Command>,
    /// Changes whenever it is not certain that the log holds all that was appended under it.
    writer: u64,
    /// Whether the last read reached the head. A node takes no turn with a long way to go.
    is_near: bool,
    progress: &'a watch::Sender<Progress>,
    stopping_since: Option<Instant>,
}

pub(crate) fn prepare(
    ledger: &Ledger,
    settings: &Settings,
    id: &str,
) -> Result<(Arc<Node>, Prepared), Problem> {
    let (position, carried) = ledger
        .store
        .read(|reader| Ok((stored::<Position>(reader, POSITION)?, stored(reader, carry::NAME)?)))?;
    // It has been used without the fleet since.
    if position.is_some_and(|position| position.audit != ledger.head) {
        return Err(Problem::Unrelated);
    }
    let (runtime, (sender, waiters)) = (super::runtime()?, mpsc::unbounded_channel());
    let store = Arc::clone(&ledger.store);
    let node = Arc::new(Node::new(settings, id, store, runtime.handle().clone(), sender));
    node.applied.send_modify(|applied| applied.position = position.unwrap_or_default());
    Ok((Arc::clone(&node), Prepared { node, runtime, waiters, carried }))
}

impl Prepared {
    pub(crate) fn run(self, ledger: Ledger, progress: &watch::Sender<Progress>) {
        let Self { node, runtime, waiters, carried } = self;
        let mut actor = Actor {
            replica: Replica { ledger, position: node.position(), closed: Vec::new() },
            node: Arc::clone(&node),
            pending: Pending::default(),
            grants: Vec::new(),
            writer: random_id(),
            is_near: false,
            progress,
            stopping_since: None,
        };
        actor.carry(carried);
        actor.publish();
        let tasks = [
            runtime.spawn(Arc::clone(&node).keep_renewing()),
            runtime.spawn(Arc::clone(&node).keep_reporting()),
            runtime.spawn(Arc::clone(&node).keep_counting(waiters)),
            runtime.spawn(Arc::clone(&node).settle()),
            runtime.spawn(Arc::clone(&node).watch_head()),
            runtime.spawn(Arc::clone(&node).keep_small()),
        ];
        // A task ends only by a panic, and the gateway must not go on without it.
        actor.work(|| tasks.iter().any(tokio::task::JoinHandle::is_finished));
        runtime.block_on(async {
            for task in tasks {
                task.abort();
                let _ = task.await;
            }
            node.leave().await;
        });
        if !actor.pending.withdrawals.is_empty() {
            let fault = StoreError::new("withdrawals have not reached etcd");
            progress.send_modify(|progress| progress.fault = Some(fault));
        }
        runtime.shutdown_background();
    }
}

impl Actor<'_> {
    fn work(&mut self, is_broken: impl Fn() -> bool) {
        let mut retry_at = None::<Instant>;
        while !is_broken() {
            let now = Instant::now();
            self.collect(match retry_at {
                Some(at) => at.saturating_duration_since(now).min(ATTENTION),
                None if self.has_work() || !self.is_near => Duration::ZERO,
                None => self.until_expiry().unwrap_or(TICK).min(TICK),
            });
            let is_last = self.stopping_since.is_some();
            if is_last && self.pending.withdrawals.is_empty() && self.grants.is_empty() {
                return;
            }
            if !is_last && retry_at.is_some_and(|at| Instant::now() < at) {
                continue;
            }
            let problem = match self.step() {
                Err(Problem::Overtaken) => continue,
                outcome => outcome.err(),
            };
            retry_at = problem.as_ref().map(|_| Instant::now() + AFTER_FAILURE);
            self.node.note(Source::Actor, problem.clone());
            if let Some(problem) = problem {
                self.is_near = false;
                self.disappoint(&problem);
                self.pending.prune();
                if is_last {
                    return;
                }
            }
            let (node, count) = (&self.node, self.pending.withdrawals.len());
            node.uncommitted.store(count, Ordering::Relaxed);
        }
    }

    fn step(&mut self) -> Result<(), Problem> {
        if self.replica.ledger.needs_repair() {
            self.save()?;
        }
        if self.is_near && self.has_work() {
            self.lead()
        } else if !self.is_near || *self.node.heard.borrow() > self.replica.position.mark {
            self.catch_up()
        } else {
            Ok(())
        }
    }

    fn has_work(&self) -> bool {
        !self.pending.withdrawals.is_empty()
            || !self.grants.is_empty()
            || self.node.lease.lock().roll_call == RollCall::Wanted
            || self.until_expiry().is_some_and(|left| left.is_zero())
    }

    fn until_expiry(&self) -> Option<Duration> {
        let (deadline, _) = self.replica.ledger.deadlines().next()?;
        let rank = u32::try_from(self.node.rank()?).ok().filter(|_| self.node.fence.is_open())?;
        Some((deadline + EXPIRY_DELAY * (rank + 1)).since(Timestamp::now()))
    }

    /// Takes in new commands, and does for them what needs no etcd.
    fn collect(&mut self, patience: Duration) {
        let Some((withdrawals, grants)) = self.node.inbox.take(patience) else {
            self.stopping_since.get_or_insert_with(Instant::now);
            return;
        };
        self.grants.extend(grants);
        let ledger = &mut self.replica.ledger;
        self.pending.take_in(ledger, withdrawals, Timestamp::now());
        self.pending.enforce(ledger);
    }

    /// Waits for etcd, without letting it keep a withdrawal from taking effect here. `None` if the
    /// node is stopping.
    fn attend<T>(&mut self, request: impl Future<Output = T>) -> Option<T> {
        let (runtime, mut request) = (self.node.runtime.clone(), pin!(request));
        while self.stopping_since.is_none_or(|since| since.elapsed() < LAST_EFFORT) {
            let attempt = async { tokio::time::timeout(ATTENTION, &mut request).await };
            if let Ok(answer) = runtime.block_on(attempt) {
                return Some(answer);
            }
            self.collect(Duration::ZERO);
            if let Some(problem) = self.node.cut_off() {
                self.disappoint(&problem);
            }
        }
        None
    }

    fn ask<T>(&mut self, request: impl Future<Output = Result<T, Problem>>) -> Result<T, Problem> {
        self.attend(request).unwrap_or_else(|| Err(stopping()))
    }

    fn disappoint(&mut self, problem: &Problem) {
        let (ledger, cause) = (&mut self.replica.ledger, problem.to_string());
        self.pending.disappoint(ledger, &cause);
        self.node.uncommitted.store(self.pending.withdrawals.len(), Ordering::Relaxed);
        let staged = (&Changes::default(), &Changes::default());
        for grant in self.grants.drain(..) {
            // Deciding it is the only way to its reply.
            let (_, _, reply) =
                decide(ledger, staged, &grant.cause, grant.decide, Timestamp::now());
            reply(settled(Some(Err(FleetError::NotCommitted(cause.clone())))));
        }
    }

    /// Writes what has been applied to memory. Only then may the others hear that it is here.
    fn save(&mut self) -> Result<(), Problem> {
        self.replica.ledger.let_cuts_go_first();
        let (inbox, mut pending) =
            (Arc::clone(&self.node.inbox), std::mem::take(&mut self.pending));
        let saved = self.writing(|replica| {
            replica.ledger.commit(Changes::default(), &mut |ledger, _| {
                pending.take_in(ledger, inbox.take_withdrawals(), Timestamp::now());
                pending.enforce(ledger);
            })
        });
        self.pending = pending;
        announce(&self.replica.ledger, self.progress);
        saved?;
        self.publish();
        Ok(())
    }

    fn writing<T>(&mut self, write: impl FnOnce(&mut Replica) -> T) -> T {
        self.node.is_writing.store(true, Ordering::Relaxed);
        let written = write(&mut self.replica);
        self.node.is_writing.store(false, Ordering::Relaxed);
        written
    }

    fn publish(&mut self) {
        let Replica { ledger, position, closed } = &mut self.replica;
        // A node that has more to withdraw than a repair knew of is not in its era yet.
        let era = position.mark.era.saturating_sub(self.pending.is_carrying().into());
        self.node.applied.send_replace(Applied {
            position: *position,
            mark: Mark { era, ..position.mark },
            closed: closed.clone(),
            closing: ledger.closing(),
        });
    }

    fn carry(&mut self, carried: Option<Carried>) {
        if let Some(carried) = carried {
            let (cause, again) = carried.withdrawal();
            self.pending.push(cause, again, Origin::Repair);
        }
    }
}

fn stopping() -> Problem {
    Problem::Etcd("it did not answer before the gateway stopped".to_owned())
}
