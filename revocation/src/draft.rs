//! The view against which one command is decided, and the changes that it proposes.

use std::collections::{BTreeMap, BTreeSet};

use drawbridge_certs::Timestamp;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::audit::action::Action;
use crate::audit::{AuditEvent, Cause, MENTIONS_PER_EVENT, Mention};
use crate::changes::{Changes, DocumentKey};
use crate::index::Standing;
use crate::ledger::Ledger;
use crate::record::{CredentialId, Record};
use crate::state::{Event, Phase};
use crate::store::StoreError;

/// A command sees every command before it, committed or not. Its own changes take effect only if
/// it returns `Ok`. The rules that change credentials are in `decide`.
pub struct Draft<'a> {
    pub(crate) ledger: &'a Ledger,
    /// Earlier grants of the same group.
    pub(crate) staged: &'a Changes,
    /// Earlier withdrawals that wait for etcd, or behind a commit. The others are in the index.
    pub(crate) withdrawn: Option<&'a Changes>,
    pub(crate) changes: Changes,
    pub(crate) cause: &'a Cause,
    now: Timestamp,
}

/// State that is committed together with credentials, stored as JSON under a name.
pub trait Document: Serialize + DeserializeOwned {
    const COLLECTION: &'static str;
}

impl<'a> Draft<'a> {
    pub(crate) fn new(
        ledger: &'a Ledger,
        staged: &'a Changes,
        cause: &'a Cause,
        now: Timestamp,
    ) -> Self {
        Self { ledger, staged, withdrawn: None, changes: Changes::default(), cause, now }
    }

    pub fn now(&self) -> Timestamp {
        self.now
    }

    /// Only a dead credential is read from disk, so a failed store cannot hide a live one.
    pub fn record(&self, id: CredentialId) -> Result<Option<Record>, StoreError> {
        if let Some(record) = self.layers().find_map(|layer| layer.records.get(&id)) {
            return Ok(record.clone());
        }
        match self.ledger.index.recorded(id) {
            Standing::Live(live) => Ok(Some(live.record())),
            Standing::Dead(_) => self.ledger.read(move |reader| reader.record(id)),
            Standing::Unknown => Ok(None),
        }
    }

    /// Like [`Self::record`], but it never reads the disk, and it counts a late timer as fired.
    pub fn phase(&self, id: CredentialId) -> Option<Phase> {
        let current = |record: &Record| record.after(Event::Timer, self.now).state.phase();
        if let Some(record) = self.layers().find_map(|layer| layer.records.get(&id)) {
            return record.as_ref().map(current);
        }
        match self.ledger.index.recorded(id) {
            Standing::Live(live) => Some(current(&live.record())),
            Standing::Dead(phase) => Some(phase),
            Standing::Unknown => None,
        }
    }

    /// The live credentials of a renewal line, and all that derive from it. It searches the
    /// pending changes, so a large command calls it before it changes anything.
    pub fn family(&self, line: CredentialId) -> Vec<Record> {
        let pending = [&self.changes, self.staged].into_iter();
        let pending = pending.flat_map(|layer| layer.records.values().flatten());
        let is_member = |record: &&Record| {
            record.terms.as_ref().is_some_and(|terms| terms.families().any(|other| other == line))
        };
        let members = pending.filter(is_member).map(|record| record.id);
        let members: BTreeSet<_> = members.chain(self.ledger.family(line)).chain([line]).collect();
        let members = members.into_iter().filter(|id| self.phase(*id).is_some_and(Phase::is_live));
        members.filter_map(|id| self.record(id).ok().flatten()).collect()
    }

    pub fn document<T: Document>(&self, name: &str) -> Result<Option<T>, StoreError> {
        let key = key::<T>(name);
        let json = match self.layers().find_map(|layer| layer.documents.get(&key)) {
            Some(json) => json.clone(),
            None => self.ledger.read(move |reader| reader.document(&key))?,
        };
        Ok(json.map(|json| serde_json::from_slice(&json)).transpose()?)
    }

    /// The documents whose names start with `prefix`, by name.
    pub fn documents<T: Document>(&self, prefix: &str) -> Result<BTreeMap<String, T>, StoreError> {
        let (collection, start) = (T::COLLECTION, prefix.to_owned());
        let stored = self.ledger.read(move |reader| {
            let mut stored = Vec::new();
            reader.each_document(collection, &start, |name, json| {
                stored.push((name.to_owned(), json.to_vec()));
                Ok(())
            })?;
            Ok(stored)
        })?;
        let mut found = BTreeMap::new();
        for (name, json) in stored {
            found.insert(name, serde_json::from_slice(&json)?);
        }
        for layer in self.layers().rev() {
            for (name, json) in layer.documents_under(T::COLLECTION, prefix) {
                match json {
                    Some(json) => found.insert(name.to_owned(), serde_json::from_slice(json)?),
                    None => found.remove(name),
                };
            }
        }
        Ok(found)
    }

    pub fn put_document<T: Document>(&mut self, name: &str, value: &T) {
        let json =
            serde_json::to_vec(value).expect("a document is plain data, whose keys are text");
        self.changes.documents.insert(key::<T>(name), Some(json.into()));
    }

    pub fn remove_document<T: Document>(&mut self, name: &str) {
        self.changes.documents.insert(key::<T>(name), None);
    }

    /// Records what the command did in the audit chain.
    #[doc(hidden)]
    pub fn log(&mut self, action: &Action, credentials: &[Mention]) {
        self.audit(action.name(), action.detail().as_deref(), credentials);
    }

    /// Records an action in the audit chain, under any name. Replay skips one that it does not know.
    pub fn audit(&mut self, action: &str, detail: Option<&str>, credentials: &[Mention]) {
        let mut chunks = credentials.chunks(MENTIONS_PER_EVENT);
        let first = chunks.next().unwrap_or_default();
        self.changes.events.extend(std::iter::once(first).chain(chunks).map(|chunk| AuditEvent {
            number: 0,
            time: self.now,
            action: action.to_owned(),
            caller: self.cause.caller.clone(),
            reason: self.cause.reason.clone(),
            detail: detail.map(str::to_owned),
            credentials: chunk.to_vec(),
            hash: None,
        }));
    }

    /// The changes that the ledger has not applied, newest first.
    pub(crate) fn unapplied(&self) -> impl DoubleEndedIterator<Item = &Changes> {
        [&self.changes, self.staged].into_iter().chain(self.withdrawn)
    }

    /// Newest first.
    pub(crate) fn layers(&self) -> impl DoubleEndedIterator<Item = &Changes> {
        self.unapplied().chain([&*self.ledger.unsaved])
    }
}

pub(crate) fn key<T: Document>(name: &str) -> DocumentKey {
    DocumentKey { collection: T::COLLECTION.into(), name: name.to_owned() }
}

pub(crate) fn read_documents<T: Document>(
    reader: &crate::store::Reader,
    prefix: &str,
) -> Result<BTreeMap<String, T>, StoreError> {
    let mut found = BTreeMap::new();
    reader.each_document(T::COLLECTION, prefix, |name, json| {
        found.insert(name.to_owned(), serde_json::from_slice(json)?);
        Ok(())
    })?;
    Ok(found)
}
