//! A decided commit: row changes and the audit events that explain them.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::sync::Arc;

use crate::audit::AuditEvent;
use crate::record::{CredentialId, Record};

/// `None` removes a row.
#[derive(Clone, Default)]
pub(crate) struct Changes {
    pub(crate) records: BTreeMap<CredentialId, Option<Record>>,
    pub(crate) documents: BTreeMap<DocumentKey, Option<Arc<[u8]>>>,
    /// Numbered and chained only when they are written, so a failed commit leaves no gap.
    pub(crate) events: Vec<AuditEvent>,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct DocumentKey {
    pub(crate) collection: Cow<'static, str>,
    pub(crate) name: String,
}

impl Changes {
    pub(crate) fn is_empty(&self) -> bool {
        self.records.is_empty() && self.documents.is_empty() && self.events.is_empty()
    }

    /// The changed documents of a collection whose names start with `prefix`.
    pub(crate) fn documents_under<'a>(
        &'a self,
        collection: &'static str,
        prefix: &'a str,
    ) -> impl Iterator<Item = (&'a str, Option<&'a [u8]>)> {
        let first = DocumentKey { collection: collection.into(), name: prefix.to_owned() };
        let from = self.documents.range(first..);
        from.take_while(move |(key, _)| {
            key.collection == collection && key.name.starts_with(prefix)
        })
        .map(|(key, json)| (key.name.as_str(), json.as_deref()))
    }

    /// Adds changes that come after these.
    pub(crate) fn extend(&mut self, later: Self) {
        if self.is_empty() {
            *self = later;
            return;
        }
        self.records.extend(later.records);
        self.documents.extend(later.documents);
        self.events.extend(later.events);
    }
}
