//! Withdrawals that have to wait: for etcd in a fleet, or behind a commit that is slow.
//!
//! Each is decided in its turn, so that no renewal can slip past it. If that takes long it is also
//! rehearsed, and what it would take away is barred in the index. The records stay as they are, so
//! the real decision finds all that came before it.

#[cfg(feature = "fleet")]
mod fleet;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Instant;

use drawbridge_certs::{Scope, Timestamp};

use crate::actor::{Again, Command, Decide, Reply, Settled, Verdict};
use crate::audit::Cause;
use crate::changes::Changes;
use crate::draft::Draft;
use crate::index::Standing;
use crate::ledger::Ledger;
use crate::nodes::{Confirmation, FleetError};
use crate::record::{CredentialId, Record};
use crate::state::{Phase, State};

#[derive(Default)]
pub(crate) struct Pending {
    pub(crate) withdrawals: Vec<Withdrawal>,
    /// What the first `rehearsed` of them would change.
    tentative: Changes,
    rehearsed: usize,
    bars: Bars,
}

#[cfg_attr(not(feature = "fleet"), expect(dead_code))]
pub(crate) struct Withdrawal {
    pub(crate) cause: Cause,
    pub(crate) again: Again,
    /// Connections that its bars have ended.
    pub(crate) severed: usize,
    origin: Origin,
    arrived: Instant,
    /// From the last rehearsal, until it is used.
    reply: Option<(Verdict, Reply)>,
    changes_nothing: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Origin {
    Command,
    /// See `fleet::carry`.
    #[cfg(feature = "fleet")]
    Repair,
}

/// What the index holds back. A later rehearsal can only add to it.
#[derive(Default)]
struct Bars {
    barred: BTreeMap<CredentialId, Phase>,
    narrowed: BTreeMap<CredentialId, Vec<Scope>>,
}

impl Pending {
    pub(crate) fn push(&mut self, cause: Cause, again: Again, origin: Origin) {
        let arrived = Instant::now();
        self.withdrawals.push(Withdrawal {
            cause,
            again,
            severed: 0,
            origin,
            arrived,
            reply: None,
            changes_nothing: false,
        });
    }

    /// Queues withdrawals. A command that only looks is answered now, and sees what is in force.
    pub(crate) fn take_in(&mut self, ledger: &Ledger, commands: Vec<Command>, now: Timestamp) {
        for Command { cause, decide: decision, again } in commands {
            if let Some(again) = again {
                self.push(cause, again, Origin::Command);
            } else {
                let staged = (&self.tentative, &Changes::default());
                let (_, _, reply) = decide(ledger, staged, &cause, decision, now);
                reply(settled(None));
            }
        }
    }

    /// Rehearses those that have not been. `granted` is being written, and may yet take effect.
    pub(crate) fn rehearse(&mut self, ledger: &mut Ledger, granted: &Changes, now: Timestamp) {
        for waiting in self.withdrawals.iter_mut().skip(self.rehearsed) {
            let (changes, verdict, reply) =
                decide(ledger, (&self.tentative, granted), &waiting.cause, (waiting.again)(), now);
            (waiting.reply, waiting.changes_nothing) = (Some((verdict, reply)), changes.is_empty());
            for record in changes.records.values().flatten() {
                waiting.severed += self.bars.raise(ledger, record);
            }
            self.tentative.extend(changes);
        }
        self.rehearsed = self.withdrawals.len();
    }

    /// For when every withdrawal has been decided in earnest, and applied.
    pub(crate) fn lower_bars(self, ledger: &mut Ledger) {
        self.bars.lower_to(&Bars::default(), ledger);
    }
}

impl Bars {
    /// Holds a credential to `record`, and returns how many attachments were told to end.
    fn raise(&mut self, ledger: &mut Ledger, record: &Record) -> usize {
        let (id, phase) = (record.id, record.state.phase());
        if let Some(terms) = record.terms.as_ref().filter(|_| phase.is_admitted()) {
            let left = self.narrowed.entry(id).or_insert_with(|| terms.scopes.clone());
            left.retain(|scope| terms.scopes.contains(scope));
            narrow(ledger, id, Some(left.clone()));
            return 0;
        }
        let worst = self.barred.entry(id).and_modify(|it| *it = phase.max(*it)).or_insert(phase);
        bar(ledger, id, *worst)
    }

    fn lower_to(self, remaining: &Self, ledger: &mut Ledger) {
        for id in self.narrowed.into_keys().filter(|id| !remaining.narrowed.contains_key(id)) {
            narrow(ledger, id, None);
        }
        for id in self.barred.into_keys().filter(|id| !remaining.barred.contains_key(id)) {
            ledger.index.bar(id, None);
        }
    }
}

/// The changes are empty unless the verdict is to keep them. Withdrawals are kept apart from
/// grants, since only those are searched for new members of a family.
pub(crate) fn decide(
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

/// For a command that only looks, and for a fleet. A node whose own disk fails is counted out, so
/// that is never the command's failure.
pub(crate) fn settled(fleet: Option<Result<Arc<Confirmation>, FleetError>>) -> Settled {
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

fn narrow(ledger: &mut Ledger, id: CredentialId, scopes: Option<Vec<Scope>>) {
    ledger.index.narrow(id, scopes);
    if let Standing::Live(live) = ledger.index.recorded(id) {
        ledger.apply(id, Some(&live.record()));
    }
}
