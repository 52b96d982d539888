//! Withdrawals that are not in etcd yet. Other nodes' commits may come first, or etcd may fail.

use std::time::Duration;

use drawbridge_certs::Timestamp;

use super::{Origin, Pending, settled};
use crate::actor::Verdict;
use crate::changes::Changes;
use crate::ledger::Ledger;
use crate::nodes::FleetError;

/// A healthy fleet commits long before, which saves deciding twice.
const REHEARSE_AFTER: Duration = Duration::from_millis(200);

impl Pending {
    pub(crate) fn is_carrying(&self) -> bool {
        self.withdrawals.iter().any(|waiting| waiting.origin == Origin::Repair)
    }

    /// How many connections the bars have ended since the last call.
    pub(crate) fn take_severed(&mut self) -> usize {
        self.withdrawals.iter_mut().map(|waiting| std::mem::take(&mut waiting.severed)).sum()
    }

    /// Rehearses those that have not been, once the oldest has waited long enough.
    pub(crate) fn enforce(&mut self, ledger: &mut Ledger) {
        if self.withdrawals.first().is_some_and(|first| first.arrived.elapsed() >= REHEARSE_AFTER) {
            self.rehearse_now(ledger);
        }
    }

    /// For when the state has changed under the rehearsals. The first `done` are in the log.
    pub(crate) fn rebase(&mut self, ledger: &mut Ledger, done: usize) {
        self.withdrawals.drain(..done);
        (self.tentative, self.rehearsed) = (Changes::default(), 0);
        if self.bars.barred.is_empty() && self.bars.narrowed.is_empty() {
            return;
        }
        // The new bars are up before the old ones come down.
        let before = std::mem::take(&mut self.bars);
        self.rehearse_now(ledger);
        before.lower_to(&self.bars, ledger);
    }

    /// Tells the callers that etcd does not have their change. Those that change something here
    /// stay, until it does.
    pub(crate) fn disappoint(&mut self, ledger: &mut Ledger, cause: &str) {
        self.rehearse_now(ledger);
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
    pub(crate) fn prune(&mut self) {
        let before = self.withdrawals.len();
        self.withdrawals
            .retain(|waiting| waiting.origin == Origin::Repair || !waiting.changes_nothing);
        self.rehearsed = self.rehearsed.saturating_sub(before - self.withdrawals.len());
    }

    fn rehearse_now(&mut self, ledger: &mut Ledger) {
        self.rehearse(ledger, &Changes::default(), Timestamp::now());
    }
}
