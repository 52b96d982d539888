//! The single writer's state: it applies decided changes to memory and to the store.
//!
//! Memory is the truth while the gateway runs. When a write fails, `unsaved` keeps what the disk
//! needs to catch up, and every later commit carries it until one succeeds.

mod commit;

use std::collections::BTreeSet;
use std::ops::ControlFlow;
use std::sync::Arc;
use std::time::{Duration, Instant};

use drawbridge_certs::{IssuerId, Timestamp};
use tokio_util::task::TaskTracker;

use self::commit::{Io, Shortage};
use crate::audit::AuditHead;
use crate::changes::Changes;
use crate::index::Index;
use crate::record::{CredentialId, Record};
use crate::sleepers::Sleepers;
use crate::spellings::Spellings;
use crate::store::{OpenError, Store, StoreError};

/// With more credentials than this being cut, a commit would take the workers' core from them.
const MASS_CUT: usize = 200;
/// How long it then stands back at most, and how often it looks.
const CUT_HEAD_START: Duration = Duration::from_millis(200);
const CUT_POLL: Duration = Duration::from_millis(5);

pub(crate) struct Ledger {
    pub(crate) store: Arc<Store>,
    pub(crate) index: Arc<Index>,
    /// Shared with the thread that writes it.
    pub(crate) unsaved: Arc<Changes>,
    pub(crate) issuers: BTreeSet<IssuerId>,
    pub(crate) spellings: Spellings,
    pub(crate) sleepers: Sleepers,
    pub(crate) head: AuditHead,
    /// Why the last write failed, until one succeeds.
    pub(crate) fault: Option<StoreError>,
    /// Set from a failed write until the disk has shown that it has room.
    pub(crate) shortage: Option<Shortage>,
    io: Io,
    /// Pairs of a renewal line and a live successor or descendant of it.
    families: BTreeSet<(CredentialId, CredentialId)>,
    /// The expiry timer. It is derived from the live records, so a restart rebuilds it.
    deadlines: BTreeSet<(Timestamp, CredentialId)>,
    /// Attachments that were told to end, and may not have yet.
    closing: Vec<TaskTracker>,
}

impl Ledger {
    pub(crate) fn load(store: Store) -> Result<Self, OpenError> {
        let store = Arc::new(store);
        let mut ledger = Self {
            store: Arc::clone(&store),
            index: Arc::default(),
            unsaved: Arc::default(),
            issuers: BTreeSet::new(),
            spellings: Spellings::default(),
            sleepers: Sleepers::default(),
            head: AuditHead::default(),
            fault: None,
            shortage: None,
            io: Io::start().map_err(|error| OpenError::Io(error.to_string()))?,
            families: BTreeSet::new(),
            deadlines: BTreeSet::new(),
            closing: Vec::new(),
        };
        // Building the timer from a whole list is several times faster than inserting into it.
        let mut deadlines = Vec::new();
        let loaded = store.read(|reader| {
            let mut index = Index::with_capacity(reader.record_count()?);
            deadlines.reserve(reader.record_count()?);
            reader.each_record_and_row(None, |record, row| {
                index.load(&record, row);
                ledger.sleepers.note(record.id, Some(&record));
                deadlines.extend(ledger.note(&record));
                ControlFlow::Continue(())
            })?;
            ledger.spellings.load(reader)?;
            Ok((Arc::new(index), reader.audit_head()?))
        });
        (ledger.index, ledger.head) = loaded.map_err(OpenError::damaged)?;
        // Stable, so the ids stay in order without being compared.
        deadlines.sort_by_key(|(deadline, _)| *deadline);
        ledger.deadlines = deadlines.into_iter().collect();
        store.accept()?;
        Ok(ledger)
    }

    /// Enforces changes that take access away, ahead of their commit. Returns how many
    /// attachments were told to end.
    pub(crate) fn withdraw(&mut self, changes: Changes) -> usize {
        let severed = self.apply_all(&changes);
        Arc::make_mut(&mut self.unsaved).extend(changes);
        severed
    }

    /// Closing streams is more urgent than the commit, and a command is answered only after both.
    pub(crate) fn let_cuts_go_first(&self) {
        let Some(nearly_last) = self.closing.len().checked_sub(MASS_CUT) else { return };
        let start = Instant::now();
        while !self.closing[nearly_last].is_empty() && start.elapsed() < CUT_HEAD_START {
            std::thread::sleep(CUT_POLL);
        }
    }

    /// The live successors and descendants of a renewal line.
    pub(crate) fn family(&self, line: CredentialId) -> impl Iterator<Item = CredentialId> {
        let members = self.families.range((line, CredentialId::MIN)..=(line, CredentialId::MAX));
        members.map(|(_, member)| *member)
    }

    /// Live credentials by the time at which they end.
    pub(crate) fn deadlines(&self) -> impl Iterator<Item = (Timestamp, CredentialId)> {
        self.deadlines.iter().copied()
    }

    /// Every attachment that has yet to end. A second revocation of one credential changes
    /// nothing, but must not return before the first one's streams are closed.
    pub(crate) fn closing(&mut self) -> Arc<[TaskTracker]> {
        self.closing.retain(|attached| !attached.is_empty());
        self.closing.as_slice().into()
    }

    /// Notes a record's issuer and relatives, and returns its entry for the timer if it is live.
    fn note(&mut self, record: &Record) -> Option<(Timestamp, CredentialId)> {
        self.issuers.insert(record.id.issuer);
        let terms = record.terms.as_ref().filter(|_| record.state.phase().is_live())?;
        self.families.extend(terms.families().map(|line| (line, record.id)));
        Some((record.deadline(), record.id))
    }

    fn apply_all(&mut self, changes: &Changes) -> usize {
        self.spellings.note(changes);
        changes.records.iter().map(|(id, record)| self.apply(*id, record.as_ref())).sum()
    }

    /// Changes memory alone, and returns how many attachments were told to end.
    pub(crate) fn apply(&mut self, id: CredentialId, record: Option<&Record>) -> usize {
        let (previous, severed) = self.index.publish(id, record);
        self.sleepers.note(id, record);
        if let Some(previous) = previous {
            self.deadlines.remove(&(previous.deadline(), id));
            for line in previous.terms.families() {
                self.families.remove(&(line, id));
            }
        }
        let deadline = record.and_then(|record| self.note(record));
        self.deadlines.extend(deadline);
        let Some(severed) = severed.filter(|severed| !severed.remaining.is_empty()) else {
            return 0;
        };
        self.closing.push(severed.remaining);
        severed.count
    }
}
