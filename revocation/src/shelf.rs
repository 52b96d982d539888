//! The live credentials that start-up found. Each is decoded when it is first needed.
//!
//! Decoded, a record takes four times the memory, and filling that would be most of a start-up.
//! Nothing is ever added here: a credential's first change takes it off for good.

use std::sync::Arc;

use parking_lot::Mutex;

use crate::index::Live;
use crate::record::CredentialId;
use crate::store;

/// Ordered by id.
#[derive(Default)]
pub(crate) struct Shelf(Vec<(CredentialId, Mutex<Slot>)>);

enum Slot {
    Encoded(Box<[u8]>),
    /// Kept once it has been handed out, since a change must mark this very version stale.
    Decoded(Arc<Live>),
    Taken,
}

impl Shelf {
    /// Room that stays unused is never touched, and so costs no memory.
    pub(crate) fn with_capacity(rows: usize) -> Self {
        Self(Vec::with_capacity(rows))
    }

    /// Rows must come in the order of their ids.
    pub(crate) fn push(&mut self, id: CredentialId, row: &[u8]) {
        self.0.push((id, Mutex::new(Slot::Encoded(row.into()))));
    }

    pub(crate) fn get(&self, id: CredentialId) -> Option<Arc<Live>> {
        self.slot(id)?.lock().open_if(id, |_| true)
    }

    /// Decodes every row to ask about it, and keeps only those decoded that are wanted.
    pub(crate) fn all_where(&self, wanted: impl Fn(&Live) -> bool) -> Vec<Arc<Live>> {
        self.0.iter().filter_map(|(id, slot)| slot.lock().open_if(*id, &wanted)).collect()
    }

    pub(crate) fn decode_all(&self) {
        for (id, slot) in &self.0 {
            slot.lock().open_if(*id, |_| true);
        }
    }

    /// `keep` must put the version where readers look next. Until it has, they wait.
    pub(crate) fn take(&self, id: CredentialId, keep: impl FnOnce(Arc<Live>)) {
        let Some(mut slot) = self.slot(id).map(Mutex::lock) else { return };
        if let Some(live) = slot.open_if(id, |_| true) {
            keep(live);
        }
        *slot = Slot::Taken;
    }

    fn slot(&self, id: CredentialId) -> Option<&Mutex<Slot>> {
        let place = self.0.binary_search_by(|(shelved, _)| shelved.cmp(&id)).ok()?;
        Some(&self.0[place].1)
    }
}

impl Slot {
    fn open_if(&mut self, id: CredentialId, wanted: impl Fn(&Live) -> bool) -> Option<Arc<Live>> {
        match self {
            Self::Encoded(row) => {
                // Start-up has decoded these same bytes, so this does not fail.
                let record = store::decode(id, row).ok()?;
                let live = Some(Live::new(id, record.state, record.terms?)).filter(wanted)?;
                let live = Arc::new(live);
                *self = Self::Decoded(Arc::clone(&live));
                Some(live)
            }
            Self::Decoded(live) => wanted(live).then(|| Arc::clone(live)),
            Self::Taken => None,
        }
    }
}
