//! What the edge reads: every credential's standing, in memory. Only the actor writes to it.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};

use dashmap::{DashMap, Entry};
use drawbridge_certs::{Scope, Timestamp};
use tokio_util::sync::{CancellationToken, WaitForCancellationFutureOwned};
use tokio_util::task::TaskTracker;
use tokio_util::task::task_tracker::TaskTrackerToken;

use crate::record::{CredentialId, Record, Terms};
use crate::shelf::Shelf;
use crate::state::{Phase, State};

#[derive(Default)]
pub struct Index {
    /// What has not changed since start-up.
    shelf: Shelf,
    live: DashMap<CredentialId, Arc<Live>>,
    /// A dead credential costs 30 bytes here. The rest of its record stays on disk.
    dead: DashMap<CredentialId, Phase>,
    /// What is kept out while its withdrawal waits for etcd or for the disk.
    barred: DashMap<CredentialId, Phase>,
    /// The scopes that are left to a credential meanwhile.
    narrowed: DashMap<CredentialId, Vec<Scope>>,
    counts: [AtomicU64; Phase::ALL.len()],
    changes: AtomicU64,
}

pub type Counts = BTreeMap<Phase, u64>;

pub enum Standing {
    Live(Arc<Live>),
    /// Expired or revoked, or barred.
    Dead(Phase),
    Unknown,
}

/// One version of a credential that is not dead. A change publishes a new version and marks this
/// one stale, so a connection can keep it and pay one atomic load per request.
pub struct Live {
    pub id: CredentialId,
    pub state: State,
    pub terms: Arc<Terms>,
    /// The terms of its record, if a withdrawal that waits has left `terms` fewer scopes.
    recorded: Option<Arc<Terms>>,
    stale: AtomicBool,
    /// Made at first use, since most credentials of a large store have no connection.
    presence: OnceLock<Presence>,
}

/// Ties a connection or a stream to a credential. A revocation waits until it is dropped, so it
/// must be dropped only after the sockets that it stands for.
pub struct Attachment {
    severed: CancellationToken,
    _counted: TaskTrackerToken,
    _process: Option<TaskTrackerToken>,
}

/// Shared by the versions of a credential for as long as it stays admitted.
#[derive(Clone, Default)]
struct Presence {
    severed: CancellationToken,
    attached: TaskTracker,
    /// Those of `attached` that are no connections.
    processes: TaskTracker,
}

impl Index {
    /// For [`Self::load`], which is to be called with that many records.
    pub(crate) fn with_capacity(records: usize) -> Self {
        Self { shelf: Shelf::with_capacity(records), ..Self::default() }
    }

    /// Takes in the store's records, in the order of their ids.
    pub(crate) fn load(&mut self, record: &Record, row: &[u8]) {
        let phase = record.state.phase();
        if record.terms.is_some() && phase.is_live() {
            self.shelf.push(record.id, row);
        } else {
            self.dead.insert(record.id, phase);
        }
        *self.counts[phase as usize].get_mut() += 1;
    }

    pub fn standing(&self, id: CredentialId) -> Standing {
        // A bar goes up before the record is marked stale, and comes down after its successor is
        // published. So a version that was read before the bars is either barred or will be stale.
        let recorded = self.recorded(id);
        self.barred.get(&id).map_or(recorded, |phase| Standing::Dead(*phase))
    }

    /// It applies to the versions that are published from now on.
    pub(crate) fn narrow(&self, id: CredentialId, scopes: Option<Vec<Scope>>) {
        match scopes {
            Some(scopes) => _ = self.narrowed.insert(id, scopes),
            None => _ = self.narrowed.remove(&id),
        }
    }

    pub(crate) fn bar(&self, id: CredentialId, phase: Option<Phase>) {
        match phase {
            Some(phase) => _ = self.barred.insert(id, phase),
            None => _ = self.barred.remove(&id),
        }
        self.changes.fetch_add(1, Ordering::SeqCst);
    }

    /// Without regard to bars.
    pub(crate) fn recorded(&self, id: CredentialId) -> Standing {
        match self.recorded_live(id) {
            Some(live) => Standing::Live(live),
            None => self.dead.get(&id).map_or(Standing::Unknown, |phase| Standing::Dead(*phase)),
        }
    }

    pub fn live(&self, id: CredentialId) -> Option<Arc<Live>> {
        self.recorded_live(id).filter(|_| !self.barred.contains_key(&id))
    }

    /// A credential moves from the shelf to `live` and on to `dead`, and enters each before it
    /// leaves the last. So whoever looks in that order cannot miss it.
    fn recorded_live(&self, id: CredentialId) -> Option<Arc<Live>> {
        self.shelf.get(id).or_else(|| self.live.get(&id).map(|live| Arc::clone(&live)))
    }

    /// Does what start-up has put off, which makes searches faster and changes no answer. It takes
    /// about a second for a million credentials, and holds nobody up.
    pub fn warm_up(&self) {
        self.shelf.decode_all();
    }

    /// Grows after each change of any credential's standing or terms.
    pub fn changes(&self) -> u64 {
        self.changes.load(Ordering::SeqCst)
    }

    pub fn counts(&self) -> Counts {
        let count = |phase: Phase| (phase, self.counts[phase as usize].load(Ordering::Relaxed));
        Phase::ALL.map(count).into()
    }

    /// Visits every live credential, so its cost grows with their number.
    pub fn live_where(&self, wanted: impl Fn(&Live) -> bool) -> Vec<Arc<Live>> {
        let mut found = self.shelf.all_where(&wanted);
        let shelved = found.len();
        for live in self.live.iter().filter(|live| wanted(live)) {
            // It may have left the shelf during this search.
            match found[..shelved].binary_search_by_key(&live.id, |seen| seen.id) {
                Ok(place) => found[place] = Arc::clone(&live),
                Err(_) => found.push(Arc::clone(&live)),
            }
        }
        found
    }

    /// Publishes a record or its removal. Returns the version that it replaces, and the
    /// attachments that it has told to end.
    pub(crate) fn publish(
        &self,
        id: CredentialId,
        record: Option<&Record>,
    ) -> (Option<Arc<Live>>, Option<Severed>) {
        self.shelf.take(id, |live| _ = self.live.insert(id, live));
        let phase = record.map(|record| record.state.phase());
        let (previous, was_dead) = match record {
            Some(Record { state, terms: Some(terms), .. }) if state.phase().is_live() => {
                let version = |presence| {
                    let mut live =
                        Live { presence, ..Live::new(id, state.clone(), Arc::clone(terms)) };
                    if let Some(left) = self.narrowed.get(&id) {
                        live.recorded = Some(Arc::clone(terms));
                        Arc::make_mut(&mut live.terms).scopes.retain(|scope| left.contains(scope));
                    }
                    Arc::new(live)
                };
                match self.live.entry(id) {
                    Entry::Vacant(place) => {
                        place.insert(version(OnceLock::new()));
                        (None, None)
                    }
                    Entry::Occupied(mut place) => {
                        let still_admitted =
                            Some(place.get()).filter(|old| old.state.phase().is_admitted());
                        let presence = still_admitted.map(|old| old.presence().clone().into());
                        (Some(place.insert(version(presence.unwrap_or_default()))), None)
                    }
                }
            }
            Some(record) => {
                let was_dead = self.dead.insert(id, record.state.phase());
                (self.live.remove(&id).map(|(_, live)| live), was_dead)
            }
            None => (None, self.dead.remove(&id).map(|(_, phase)| phase)),
        };
        if let Some(before) = previous.as_ref().map(|live| live.state.phase()).or(was_dead) {
            self.counts[before as usize].fetch_sub(1, Ordering::Relaxed);
        }
        if let Some(phase) = phase {
            self.counts[phase as usize].fetch_add(1, Ordering::Relaxed);
        }
        let severed = previous.as_ref().and_then(|previous| {
            previous.stale.store(true, Ordering::SeqCst);
            let lost_access = previous.state.phase().is_admitted() && !phase?.is_admitted();
            lost_access.then(|| previous.presence().sever())
        });
        self.changes.fetch_add(1, Ordering::SeqCst);
        (previous, severed)
    }
}

impl Live {
    pub(crate) fn new(id: CredentialId, state: State, terms: Arc<Terms>) -> Self {
        Self {
            id,
            state,
            terms,
            recorded: None,
            stale: AtomicBool::new(false),
            presence: OnceLock::new(),
        }
    }

    /// Whether a newer version has been published. Look the credential up again if so.
    pub fn is_stale(&self) -> bool {
        self.stale.load(Ordering::SeqCst)
    }

    /// The renewal line, named by its first credential.
    pub fn line(&self) -> CredentialId {
        self.terms.renews.unwrap_or(self.id)
    }

    pub fn deadline(&self) -> Timestamp {
        self.state.deadline(self.terms.not_after)
    }

    /// Attach first and check [`Self::is_stale`] afterwards. Then either the check sees a
    /// revocation, or the revocation sees the attachment and waits for it.
    pub fn attach(&self) -> Attachment {
        let counted = self.presence().attached.token();
        std::sync::atomic::fence(Ordering::SeqCst);
        Attachment { severed: self.presence().severed.clone(), _counted: counted, _process: None }
    }

    /// For a process that works for the credential. A revocation waits for it, but does not count
    /// it among the connections.
    #[doc(hidden)]
    pub fn attach_process(&self) -> Attachment {
        Attachment { _process: Some(self.presence().processes.token()), ..self.attach() }
    }

    pub fn attachments(&self) -> usize {
        self.presence.get().map_or(0, Presence::connections)
    }

    pub fn record(&self) -> Record {
        let terms = Arc::clone(self.recorded.as_ref().unwrap_or(&self.terms));
        Record { id: self.id, state: self.state.clone(), terms: Some(terms) }
    }

    fn presence(&self) -> &Presence {
        self.presence.get_or_init(Presence::default)
    }
}

impl Attachment {
    /// Completes when the credential stops being admitted.
    pub fn severed(&self) -> WaitForCancellationFutureOwned {
        self.severed.clone().cancelled_owned()
    }

    pub fn is_severed(&self) -> bool {
        self.severed.is_cancelled()
    }
}

/// The attachments of one credential that were told to end.
pub(crate) struct Severed {
    pub(crate) count: usize,
    pub(crate) remaining: TaskTracker,
}

impl Presence {
    fn connections(&self) -> usize {
        self.attached.len().saturating_sub(self.processes.len())
    }

    fn sever(&self) -> Severed {
        std::sync::atomic::fence(Ordering::SeqCst);
        let count = self.connections();
        self.attached.close();
        self.severed.cancel();
        Severed { count, remaining: self.attached.clone() }
    }
}
