//! What the passing of time does: expiry, and the purge of dead records.

use drawbridge_certs::Timestamp;

use crate::audit::Mention;
use crate::audit::action::Action;
use crate::draft::{Document, Draft};
use crate::record::{ATTACHED, CredentialId};
use crate::state::{Event, Phase};
use crate::store::StoreError;

/// Expiry goes in steps of this size, so that a revocation never waits long behind it.
const EXPIRIES_PER_COMMIT: usize = 2000;

/// Any document that belongs to a credential.
#[derive(serde::Serialize, serde::Deserialize)]
struct Attached(serde_json::Value);

impl Document for Attached {
    const COLLECTION: &'static str = ATTACHED;
}

impl Draft<'_> {
    pub(crate) fn expire_due(&mut self) {
        let due = self.ledger.deadlines().take_while(|(deadline, _)| *deadline <= self.now());
        let due = due.take(EXPIRIES_PER_COMMIT).filter_map(|(_, id)| self.ledger.index.live(id));
        let due: Vec<_> = due.map(|live| live.record()).collect();
        for record in &due {
            self.outlive_hold(record);
        }
        self.transition(&Action::Expire(None), due, &Event::Timer);
    }

    /// Removes those candidates that have been dead since `cutoff`. A record stays while anything
    /// in its renewal line or derived from it lives, since revoking it must still reach that.
    /// So does an expired one of a suspended line, which an operator may yet resume, and one
    /// that an agent needs within its offline window.
    pub(crate) fn purge(
        &mut self,
        candidates: &[CredentialId],
        cutoff: Timestamp,
    ) -> Result<usize, StoreError> {
        let (mut purged, awaited) = (Vec::new(), self.lines_with_open_windows());
        for id in candidates {
            let record = self.record(*id)?.filter(|record| record.is_dead_since(cutoff));
            let Some(record) = record else { continue };
            let is_held = record.state.phase() == Phase::Expired && self.has_hold(record.line())?;
            if !is_held
                && !awaited.contains(&record.line())
                && self.family(record.line()).is_empty()
            {
                purged.push(record);
            }
        }
        for record in &purged {
            self.leave_traces(record)?;
            for name in self.documents::<Attached>(&record.id.attached(""))?.keys() {
                self.remove_document::<Attached>(name);
            }
        }
        if !purged.is_empty() {
            self.changes.records.extend(purged.iter().map(|record| (record.id, None)));
            self.log(&Action::Purge(None), &purged.iter().map(Mention::from).collect::<Vec<_>>());
        }
        Ok(purged.len())
    }
}
