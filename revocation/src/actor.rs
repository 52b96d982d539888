//! The writer's thread: it takes commands in groups, and makes one commit of each group.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use drawbridge_certs::Timestamp;
use parking_lot::{Condvar, Mutex};
use tokio::sync::watch;
use tokio_util::task::TaskTracker;

use crate::audit::{AuditHead, Caller, Cause};
use crate::changes::Changes;
use crate::draft::Draft;
use crate::ledger::Ledger;
use crate::nodes::{Confirmation, FleetError};
use crate::pending::Pending;
use crate::store::StoreError;

/// Bounds how long a revocation can wait behind one group of grants.
pub(crate) const GRANTS_PER_COMMIT: usize = 512;
/// The longest sleep. It bounds how late the timer is after the wall clock steps forward, and
/// sets the pace at which a failed store is tried again.
pub(crate) const TICK: Duration = Duration::from_secs(1);

pub(crate) struct Command {
    pub(crate) cause: Cause,
    pub(crate) decide: Decide,
    /// Set on a withdrawal. One that has to wait is rehearsed, and then decided anew.
    pub(crate) again: Option<Again>,
}

pub(crate) type Again = Box<dyn Fn() -> Decide + Send>;

/// Returns whether to keep the draft's changes, and how to answer once they are settled.
pub(crate) type Decide = Box<dyn FnOnce(&mut Draft<'_>) -> (Verdict, Reply) + Send>;
pub(crate) type Reply = Box<dyn FnOnce(Settled) + Send>;

pub(crate) enum Verdict {
    Keep,
    Discard,
}

pub(crate) struct Settled {
    pub(crate) committed: Result<(), StoreError>,
    pub(crate) severed: usize,
    pub(crate) closing: Arc<[TaskTracker]>,
    pub(crate) fleet: Option<Result<Arc<Confirmation>, FleetError>>,
}

/// Commands wait in two queues, so that no flood of grants can delay a withdrawal.
#[derive(Default)]
pub(crate) struct Inbox {
    queues: Mutex<Queues>,
    arrived: Condvar,
}

#[derive(Default)]
pub(crate) struct Queues {
    pub(crate) withdrawals: Vec<Command>,
    pub(crate) grants: VecDeque<Command>,
    pub(crate) closed: bool,
    /// There is work that is not a command.
    pub(crate) nudged: bool,
}

/// What the actor last did.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Progress {
    pub(crate) head: AuditHead,
    pub(crate) fault: Option<StoreError>,
    pub(crate) shortage: Option<StoreError>,
}

impl Inbox {
    pub(crate) fn post(&self, change: impl FnOnce(&mut Queues)) {
        change(&mut self.queues.lock());
        self.arrived.notify_one();
    }

    pub(crate) fn take_withdrawals(&self) -> Vec<Command> {
        std::mem::take(&mut self.queues.lock().withdrawals)
    }

    /// Waits for commands, up to `patience`. `None` once the inbox is closed and empty.
    pub(crate) fn take(&self, patience: Duration) -> Option<(Vec<Command>, Vec<Command>)> {
        let mut queues = self.queues.lock();
        if queues.withdrawals.is_empty() && queues.grants.is_empty() {
            if queues.closed {
                return None;
            }
            if !queues.nudged {
                self.arrived.wait_for(&mut queues, patience);
            }
        }
        queues.nudged = false;
        let count = queues.grants.len().min(GRANTS_PER_COMMIT);
        Some((std::mem::take(&mut queues.withdrawals), queues.grants.drain(..count).collect()))
    }
}

pub(crate) fn run(mut ledger: Ledger, inbox: &Inbox, progress: &watch::Sender<Progress>) {
    loop {
        let next_expiry = ledger.deadlines().next().map(|(at, _)| at.since(Timestamp::now()));
        let Some((withdrawals, grants)) = inbox.take(next_expiry.unwrap_or(TICK).min(TICK)) else {
            return;
        };
        let replies = settle(&mut ledger, inbox, withdrawals, grants, &Timestamp::now);
        announce(&ledger, progress);
        for (reply, settled) in replies {
            reply(settled);
        }
    }
}

pub(crate) fn announce(ledger: &Ledger, progress: &watch::Sender<Progress>) {
    let shortage = ledger.shortage.as_ref().map(|it| it.cause.clone());
    let now = Progress { head: ledger.head, fault: ledger.fault.clone(), shortage };
    progress.send_if_modified(|before| {
        match (&before.fault, &now.fault) {
            (None, Some(fault)) => tracing::error!("the store cannot be written: {fault}"),
            (Some(_), None) => tracing::info!("the store is written again, and has caught up"),
            _ => {}
        }
        if before.shortage.is_some() && now.shortage.is_none() {
            tracing::info!("the store's disk has room");
        }
        std::mem::replace(before, now.clone()) != now
    });
}

/// Decides and commits one group. None of its commands has been answered, so any order is fair:
/// withdrawals go first, and so never rest on a grant whose commit may yet fail.
pub(crate) fn settle(
    ledger: &mut Ledger,
    inbox: &Inbox,
    withdrawals: Vec<Command>,
    grants: Vec<Command>,
    clock: &dyn Fn() -> Timestamp,
) -> Vec<(Reply, Settled)> {
    let now = clock();
    let mut staged = Changes::default();
    let mut replies = Vec::new();
    for command in withdrawals {
        let (changes, reply) = decide(ledger, &staged, command, now);
        replies.push((reply, ledger.withdraw(changes)));
    }
    if ledger.deadlines().next().is_some_and(|(deadline, _)| deadline <= now) {
        let expired = expiries(ledger, now);
        ledger.withdraw(expired);
    }
    ledger.let_cuts_go_first();
    // Grants read the store, so it has to recover first. If it does not, they fail below.
    let mut recovered = Ok(());
    if ledger.needs_repair() {
        recovered = commit(ledger, inbox, Changes::default(), clock, &mut replies);
    }
    for command in grants {
        let (changes, reply) = decide(ledger, &staged, command, now);
        staged.extend(changes);
        replies.push((reply, 0));
    }
    let mut later = Vec::new();
    let committed = recovered.and_then(|()| commit(ledger, inbox, staged, clock, &mut later));
    if !later.is_empty() {
        inbox.post(|queues| _ = queues.withdrawals.splice(..0, later.into_iter().map(enforced)));
    }
    let closing = ledger.closing();
    let settled = |severed| Settled {
        committed: committed.clone(),
        severed,
        closing: closing.clone(),
        fleet: None,
    };
    replies.into_iter().map(|(reply, severed)| (reply, settled(severed))).collect()
}

/// Commits, and bars at once what is withdrawn meanwhile. Those withdrawals are decided in earnest
/// when the fate of the grants is known. Their replies go to `later`, to wait for the next commit.
fn commit(
    ledger: &mut Ledger,
    inbox: &Inbox,
    grants: Changes,
    clock: &dyn Fn() -> Timestamp,
    later: &mut Vec<(Reply, usize)>,
) -> Result<(), StoreError> {
    let mut pending = Pending::default();
    let committed = ledger.commit(grants, &mut |ledger, granted| {
        pending.take_in(ledger, inbox.take_withdrawals(), clock());
        pending.rehearse(ledger, granted, clock());
    });
    for waiting in std::mem::take(&mut pending.withdrawals) {
        let command = Command { cause: waiting.cause, decide: (waiting.again)(), again: None };
        let (changes, reply) = decide(ledger, &Changes::default(), command, clock());
        later.push((reply, waiting.severed + ledger.withdraw(changes)));
    }
    pending.lower_bars(ledger);
    committed
}

/// A command that only answers for a withdrawal which is in force already.
fn enforced((reply, severed): (Reply, usize)) -> Command {
    let reply: Reply = Box::new(move |settled| reply(Settled { severed, ..settled }));
    let cause = Caller::new("gateway", "commit").into();
    Command { cause, decide: Box::new(|_| (Verdict::Keep, reply)), again: None }
}

pub(crate) fn expiries(ledger: &Ledger, now: Timestamp) -> Changes {
    let (timer, staged) = (Cause::from(Caller::new("gateway", "timer")), Changes::default());
    let mut draft = Draft::new(ledger, &staged, &timer, now);
    draft.expire_due();
    draft.changes
}

fn decide(ledger: &Ledger, staged: &Changes, command: Command, now: Timestamp) -> (Changes, Reply) {
    let mut draft = Draft::new(ledger, staged, &command.cause, now);
    match (command.decide)(&mut draft) {
        (Verdict::Keep, reply) => (draft.changes, reply),
        (Verdict::Discard, reply) => (Changes::default(), reply),
    }
}
