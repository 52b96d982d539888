//! Withdrawals that are not in etcd yet.
//!
//! Each is decided in the fleet's order, so that no renewal on another node can slip past it. If
//! that takes long it is also rehearsed here, and what it would take away is barred in the index.
//! The records stay as they are, so the real decision finds all as the log has it.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use drawbridge_certs::Timestamp;

use crate::actor::{Again, Decide, Reply, Settled, Verdict};
use crate::audit::Cause;
use crate::changes::Changes;
use crate::draft::Draft;
use crate::index::Standing;
use crate::ledger::Ledger;
use crate::nodes::{Confirmation, FleetError};
use crate::record::{CredentialId, Record};
use crate::state::{Phase, State};

/// A healthy fleet commits long before, which saves deciding twice.
const REHEARSE_AFTER: Duration = Duration::from_millis(200);

#[derive(Default)]
pub(super) struct Pending {
    pub(super) withdrawals: Vec<Withdrawal>,
    /// What the first `rehearsed` of them would change.
    tentative: Changes,
    rehearsed: usize,
    barred: BTreeMap<CredentialId, Phase>,
    /// Connections that the bars have ended.
    pub(super) severed: usize,
}

pub(super) struct Withdrawal {
    pub(super) cause: Cause,
    pub(super) again: Again,
    origin: Origin,
    arrived: Instant,
    /// From the last rehearsal, until it is used.
    reply: Option<(Verdict, Reply)>,
    changes_nothing: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Origin {
    Command,
    /// See `carry`.
    Repair,
}

impl Pending {
    pub(super) fn push(&mut self, cause: Cause, again: Again, origin: Origin) {
        let arrived = Instant::now();
        self.withdrawals.push(Withdrawal {
            cause,
            again,
            origin,
            arrived,
            reply: None,
            changes_nothing: false,
        });
    }

    pub(super) fn is_carrying(&self) -> bool {
        self.withdrawals.iter().any(|waiting| waiting.origin == Origin::Repair)
    }

    /// For a command that only looks, and so should see what is in force here.
    pub(super) fn tentative(&self) -> &Changes {
        &self.tentative
    }

    /// Rehearses those that have not been, once the oldest has waited long enough.
    pub(super) fn enforce(&mut self, ledger: &mut Ledger) {
        if self.withdrawals.first().is_some_and(|first| first.arrived.elapsed() >= REHEARSE_AFTER) {
            self.rehearse(ledger);
        }
    }

    /// For when the state has changed under the rehearsals. The first `done` are in the log.
    pub(super) fn rebase(&mut self, ledger: &mut Ledger, done: usize) {
        self.withdrawals.drain(..done);
        (self.tentative, self.rehearsed) = (Changes::default(), 0);
        if self.barred.is_empty() {
            return;
        }
        // The new bars are up before the old ones come down.
        let before = std::mem::take(&mut self.barred);
        self.rehearse(ledger);
        for id in before.into_keys().filter(|id| !self.barred.contains_key(id)) {
            ledger.index.bar(id, None);
        }
    }

    /// Tells the callers that etcd does not have their change. Those that change something here
    /// stay, until it does.
    pub(super) fn disappoint(&mut self, ledger: &mut Ledger, cause: &str) {
        self.rehearse(ledger);
        for waiting in &mut self.withdrawals {
            let Some((verdict, reply)) = waiting.reply.take() else { continue };
            let error = match verdict {
                Verdict::Keep => FleetError::OnlyHere(cause.to_owned()),
                Verdict::Discard => {
                    // It keeps its place for now, and must not take effect after all.
                    waiting.again = Box::new(|| Box::new(|_| (Verdict::Discard, Box::new(drop))));
                    FleetError::NotCommitted(cause.to_owned())
                }
            };
            reply(settled(Some(Err(error))));
        }
    }

    /// Follows [`Self::disappoint`], and drops those that hold nothing in force. Not while some
    /// are being committed, since they are known by their place.
    pub(super) fn prune(&mut self) {
        let before = self.withdrawals.len();
        self.withdrawals
            .retain(|waiting| waiting.origin == Origin::Repair || !waiting.changes_nothing);
        self.rehearsed = self.rehearsed.saturating_sub(before - self.withdrawals.len());
    }

    fn rehearse(&mut self, ledger: &mut Ledger) {
        for waiting in self.withdrawals.iter_mut().skip(self.rehearsed) {
            let (decision, now) = ((waiting.again)(), Timestamp::now());
            let (changes, verdict, reply) = decide(
                ledger,
                (&self.tentative, &Changes::default()),
                &waiting.cause,
                decision,
                now,
            );
            (waiting.reply, waiting.changes_nothing) = (Some((verdict, reply)), changes.is_empty());
            for record in changes.records.values().flatten() {
                // One that only loses scopes is kept out whole, as if suspended.
                let phase = Some(record.state.phase()).filter(|phase| !phase.is_admitted());
                let phase = phase.unwrap_or(Phase::Suspended);
                self.barred.insert(record.id, phase);
                self.severed += bar(ledger, record.id, phase);
            }
            self.tentative.extend(changes);
        }
        self.rehearsed = self.withdrawals.len();
    }
}

/// The changes are empty unless the verdict is to keep them. Withdrawals are kept apart from
/// grants, since only those are searched for new members of a family.
pub(super) fn decide(
    ledger: &Ledger,
    (withdrawn, granted): (&Changes, &Changes),
    cause: &Cause,
    decision: Decide,
    now: Timestamp,
) -> (Changes, Verdict, Reply) {
    let mut draft = Draft::new(ledger, granted, cause, now);
    draft.withdrawn = Some(withdrawn);
    match decision(&mut draft) {
        (Verdict::Keep, reply) => (draft.changes, Verdict::Keep, reply),
        (Verdict::Discard, reply) => (Changes::default(), Verdict::Discard, reply),
    }
}

/// A node whose own disk fails is counted out, so that is never the command's failure.
pub(super) fn settled(fleet: Option<Result<Arc<Confirmation>, FleetError>>) -> Settled {
    Settled { committed: Ok(()), severed: 0, closing: Arc::default(), fleet }
}

/// Returns how many attachments were told to end.
fn bar(ledger: &mut Ledger, id: CredentialId, phase: Phase) -> usize {
    ledger.index.bar(id, Some(phase));
    let Standing::Live(live) = ledger.index.recorded(id) else { return 0 };
    let record = live.record();
    // Suspending and resuming it ends its connections, and makes the edge look it up again.
    let state = State::Suspended { holds: Vec::new(), superseded: record.state.supersession() };
    let severed = ledger.apply(id, Some(&Record { state, ..record.clone() }));
    ledger.apply(id, Some(&record));
    severed
}
