//! The expired certificates that have an offline window. They admit nobody, but each can still be
//! renewed, so they stay in memory, where a revocation finds them whatever the disk does.

use std::collections::BTreeMap;

use crate::record::{CredentialId, Kind, Record, Terms};
use crate::state::Phase;

#[derive(Default)]
pub(crate) struct Sleepers(BTreeMap<CredentialId, Record>);

impl Sleepers {
    /// Takes a record's new version, or its removal.
    pub(crate) fn note(&mut self, id: CredentialId, record: Option<&Record>) {
        match record.filter(|record| record.is_sleeper()) {
            Some(record) => self.0.insert(id, record.clone()),
            None => self.0.remove(&id),
        };
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &Record> {
        self.0.values()
    }
}

impl Record {
    /// It stays one when its window has passed, so a clock that steps back revives nothing that
    /// was revoked meanwhile.
    pub(crate) fn is_sleeper(&self) -> bool {
        let has_window = |terms: &Terms| terms.kind == Kind::Bridge && terms.has_offline_window();
        self.state.phase() == Phase::Expired && self.terms.as_deref().is_some_and(has_window)
    }
}
