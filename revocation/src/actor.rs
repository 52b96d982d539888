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
use crate::store::StoreError;

/// Bounds how long a revocation can wait behind one group of grants.
pub(crate) const GRANTS_PER_COMMIT: usize = 512;
/// The longest sleep. It bounds how late the timer is after the wall clock steps forward, and
/// sets the pace at which a failed store is tried again.
pub(crate) const TICK: Duration = Duration::from_secs(1);

pub(crate) struct Command {
    pub(crate) cause: Cause,
    pub(crate) decide: Decide,
    /// Set on a withdrawal. A fleet decides one anew whenever other nodes' commits come first.
    #[cfg_attr(not(feature = "fleet"), expect(dead_code))]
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
}

impl Inbox {
    pub(crate) fn post(&self, change: impl FnOnce(&mut Queues)) {
        change(&mut self.queues.lock());
        self.arrived.notify_one();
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
        let replies = settle(&mut ledger, withdrawals, grants, Timestamp::now());
        announce(&ledger, progress);
        for (reply, settled) in replies {
            reply(settled);
        }
    }
}

pub(crate) fn announce(ledger: &Ledger, progress: &watch::Sender<Progress>) {
    let now = Progress { head: ledger.head, fault: ledger.fault.clone() };
    progress.send_if_modified(|before| {
        match (&before.fault, &now.fault) {
            (None, Some(fault)) => tracing::error!("the store cannot be written: {fault}"),
            (Some(_), None) => tracing::info!("the store is written again, and has caught up"),
            _ => {}
        }
        std::mem::replace(before, now.clone()) != now
    });
}

/// Decides and commits one group. None of its commands has been answered, so any order is fair:
/// withdrawals go first, and so never rest on a grant whose commit may yet fail.
pub(crate) fn settle(
    ledger: &mut Ledger,
    withdrawals: Vec<Command>,
    grants: Vec<Command>,
    now: Timestamp,
) -> Vec<(Reply, Settled)> {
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
    let recovered = if ledger.fault.is_some() { ledger.commit(Changes::default()) } else { Ok(()) };
    for command in grants {
        let (changes, reply) = decide(ledger, &staged, command, now);
        staged.extend(changes);
        replies.push((reply, 0));
    }
    let committed = recovered.and_then(|()| ledger.commit(staged));
    let closing = ledger.closing();
    let settled = |severed| Settled {
        committed: committed.clone(),
        severed,
        closing: closing.clone(),
        fleet: None,
    };
    replies.into_iter().map(|(reply, severed)| (reply, settled(severed))).collect()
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
